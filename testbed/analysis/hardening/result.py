"""A hardened detector, what it gains and what it costs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from testbed.analysis.hardening.costs import FALSE_ALARM_RATE
from testbed.analysis.hardening.filters import Filter
from testbed.analysis.risk import Risk
from testbed.model.scenario import Scenario
from testbed.result import Result, channel_list, figure

if TYPE_CHECKING:
    import xarray as xr

# The summary names this many of the channels that are heard less.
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
    notes: tuple[str, ...] = ()

    @property
    def improvement(self) -> float:
        """How many times smaller the nominal impact is."""
        return self.before / self.after if 0 < self.after < math.inf else 1.0

    def rows(self) -> list[tuple[str, str]]:
        rows = [("open channels", channel_list(self.scenario.channels))]
        if self.filter is None:
            rows += [("impact", figure(self.before, 6)), ("filter", "none helps")]
            return rows + [("protect", channel_list(self.protect))] * bool(self.protect)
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
        left = f"{_times(self.improvement_at_equal_rate)} impact"
        rows.append(
            (
                "per-step alarms",
                f"{left}, if each step is tested alone, at {FALSE_ALARM_RATE:.0%} false alarms",
            )
        )
        # Shares that look the same stay in the channels' order, which rounding cannot upset.
        least = sorted((self.heard or {}).items(), key=lambda item: float(f"{item[1]:.2g}"))
        parts = [
            f"{channel_list([name])} down to {100 * share:.2g}%"
            for name, share in least
            if share < 0.995
        ]
        more = f" and {len(parts) - NAMED} more" * (len(parts) > NAMED)
        deaf = f"{', '.join(parts[:NAMED])}{more}, each at its worst frequency"
        return [*rows, ("hears less of", deaf if parts else "no channel")]


def _times(improvement: float) -> str:
    size = max(improvement, 1 / improvement)
    factor = f"{size:.3g}" if size < 999 else f"{size:,.0f}"
    return f"{factor} times {'less' if improvement >= 1 else 'more'}"


def _change(before: float, after: float) -> str:
    return f"{figure(before, 6)} before, {figure(after, 6)} after"
