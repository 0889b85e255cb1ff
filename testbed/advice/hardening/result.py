"""A hardened detector, what it gains and what it costs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from testbed.advice.hardening.false_alarms import BeforeAfter
from testbed.advice.hardening.witness import NO_FILTER, LimitWitness
from testbed.analysis.hardening.costs import FALSE_ALARM_RATE
from testbed.analysis.hardening.filters import Filter
from testbed.analysis.risk import Risk
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.result import Result, channel_list, figure, percent, with_unit
from testbed.safety import Verdict

if TYPE_CHECKING:
    import xarray as xr

# The summary names this many of the channels that are heard less, and of the sensors and outputs.
NAMED = 4


@dataclass(frozen=True, eq=False, repr=False)
class Hardening(Result):
    """The result of :func:`harden`.

    Attributes
    ----------
    scenario, filter
        The scenario with the new detector, and the filter's ``A, B, C, D``, whose input is the old
        residual. Where no filter helps, they are the scenario as it was, and None.
    before, after, limit
        The nominal impacts. No linear filter with the same noise energy gets under ``limit``.
    order
        The number of the filter's poles. It has as many states for each residual.
    var_before, var_after
        The VaR on the ``samples`` plants that the filter was designed for.
    fresh_before, fresh_after
        The risk on other plants. These four are None if nothing is uncertain.
    improvement_at_equal_rate
        What is left of ``before / after`` if both detectors alarm on ``‖y_r[k]‖²`` at 1% of steps.
    heard
        For every channel, the least share of a sinusoid's old residual energy that is still heard.
    free_before, free_after
        The impacts of an attack that need not end, at the same threshold.
    recalibrated, threshold_factor
        The new scenario with a threshold this many times higher. That gives both detectors equal
        false alarms, where the old one has a chance of ``false_alarm_rate`` in ``window`` steps.
    peaks, verdict_before, verdict_after
        Each output's peak, and the verdicts if there are limits, with that higher threshold.
    offsets
        The constant offset of each sensor that doubles that chance.
    witness
        What a simulated attack did against the limit.
    protect
        Where the impact is infinite, channels whose protection would make it finite.
    data
        The filter, and the curves behind these figures.
    """

    scenario: Scenario
    filter: Filter | None
    before: float
    after: float
    limit: float
    data: "xr.Dataset"
    order: int = 0
    samples: int = 0
    var_before: float | None = None
    var_after: float | None = None
    fresh_before: Risk | None = None
    fresh_after: Risk | None = None
    improvement_at_equal_rate: float = 1.0
    heard: Mapping[str, float] | None = None
    protect: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    free_before: float | None = None
    free_after: float | None = None
    recalibrated: Scenario | None = None
    threshold_factor: float | None = None
    false_alarm_rate: float | None = None
    window: int | None = None
    peaks: tuple[BeforeAfter, ...] = ()
    verdict_before: Verdict | None = None
    verdict_after: Verdict | None = None
    offsets: tuple[BeforeAfter, ...] = ()
    witness: LimitWitness | None = None

    @property
    def improvement(self) -> float:
        """How many times smaller the nominal impact is."""
        return self.before / self.after if 0 < self.after < math.inf else 1.0

    def to_dataset(self) -> "xr.Dataset":
        return self.data

    def to_json(self) -> dict[str, Any]:
        names = (
            "before after limit improvement improvement_at_equal_rate order samples var_before "
            "var_after heard protect free_before free_after threshold_factor false_alarm_rate "
            "window"
        )
        return self._json(*names.split()) | {
            "fresh_var_before": self.fresh_before and self.fresh_before.value_at_risk,
            "fresh_var_after": self.fresh_after and self.fresh_after.value_at_risk,
            "witness": self.witness
            and {"name": NO_FILTER, **self.witness._asdict(), "powerless": False},
            "peaks": [peak._asdict() for peak in self.peaks],
            "offsets": [offset._asdict() for offset in self.offsets],
            "safety_before": self.verdict_before and self.verdict_before.safety,
            "safety": self.verdict_after and self.verdict_after.safety,
        }

    def rows(self) -> list[tuple[str, str]]:
        rows = [("open channels", channel_list(self.scenario.channels))]
        if self.filter is None:
            rows += [("impact", figure(self.before, 6)), ("filter", "none helps")]
            return [*rows, ("protect", channel_list(self.protect))] if self.protect else rows
        rows += [
            ("impact", f"{_change(self.before, self.after)}, {_times(self.improvement)}"),
            ("limit", f"{self.limit:.6g}: no linear filter gets the impact under this"),
            ("filter", f"order {self.order}, with {len(self.filter.A)} states"),
        ]
        if self.var_before is not None and self.var_after is not None:
            change = _change(self.var_before, self.var_after)
            rows.append(("VaR", f"{change}, on the {self.samples} plants of the design"))
        if self.fresh_before and self.fresh_after:
            change = _change(self.fresh_before.value_at_risk, self.fresh_after.value_at_risk)
            rows.append(("VaR, fresh", f"{change}, on {self.fresh_after.samples} other plants"))
        if self.free_before is not None and self.free_after is not None:
            rows.append(("free impact", _change(self.free_before, self.free_after)))
        left = f"{_times(self.improvement_at_equal_rate)} impact"
        rows.append(
            (
                "per-step alarms",
                f"{left}, if each step is tested alone, at {FALSE_ALARM_RATE:.0%} false alarms",
            )
        )
        rows += [("hears less of", self._heard_less()), *self._at_equal_false_alarms()]
        if self.witness is not None:
            verdict = {True: "passed", False: "FAILED", None: "skipped"}[self.witness.passed]
            rows.append(("the limit's witness", f"{verdict}. {self.witness.detail}"))
        return rows

    def _heard_less(self) -> str:
        # Shares that look the same stay in the channels' order, which rounding cannot upset.
        least = sorted((self.heard or {}).items(), key=lambda item: float(f"{item[1]:.2g}"))
        parts = [
            f"{channel_list([name])} down to {percent(share, 2)}"
            for name, share in least
            if share < 0.995
        ]
        return f"{_first(parts, ', ')}, each at its worst frequency" if parts else "no channel"

    def _at_equal_false_alarms(self) -> list[tuple[str, str]]:
        if self.threshold_factor is None or self.false_alarm_rate is None:
            return []
        rate = f"{percent(self.false_alarm_rate)} of false alarms in {self.window} steps"
        rows = [
            ("threshold needed", f"{figure(self.threshold_factor, 3)} times as high, for {rate}"),
            ("peaks then", _changes(sorted(self.peaks, key=lambda peak: -_ratio(peak)))),
        ]
        if self.verdict_before and self.verdict_after:
            was, now = (
                f"{verdict.safety} ({figure(verdict.share or 0.0, 3)} of a limit)"
                for verdict in (self.verdict_before, self.verdict_after)
            )
            rows.append(("safety then", f"{was} before, {now} after"))
        offsets = f"{_changes(sorted(self.offsets, key=_ratio))}. These double the false alarms"
        return [*rows, ("sensor offsets", offsets if self.offsets else "none is heard for long")]


def _ratio(figures: BeforeAfter) -> float:
    if figures.after == figures.before:
        return 1.0
    return figures.after / figures.before if figures.before else math.inf


def _first(parts: list[str], between: str) -> str:
    named = between.join(parts[:NAMED])
    return named if len(parts) <= NAMED else f"{named} and {len(parts) - NAMED} more"


def _changes(signals: list[BeforeAfter]) -> str:
    parts = [
        f"{name} {with_unit(before, unit, 4)} before, {with_unit(after, unit, 4)} after"
        for name, unit, before, after in signals
    ]
    return _first(parts, "; ")


def _times(improvement: float) -> str:
    size = max(improvement, 1 / improvement)
    factor = f"{size:.3g}" if size < 999 else f"{size:,.0f}"
    return f"{factor} times {'less' if improvement >= 1 else 'more'}"


def _change(before: float, after: float) -> str:
    return f"{figure(before, 6)} before, {figure(after, 6)} after"
