"""A risk estimate, with its intervals and the samples behind it."""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.analysis.risk.notes import listed, risk_notes
from testbed.analysis.risk.worst import Worst
from testbed.analysis.running import statistics
from testbed.analysis.running.sampling import Settings
from testbed.files.results import provenance
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.result import Result, channel_list, figure

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Risk(Result):
    """Risk figures, all of them impacts.

    Attributes
    ----------
    value_at_risk
        The order statistic ``⌈N(1 − β)⌉``. With the stated ``confidence``, the share of plants
        that it covers is within ``accuracy`` of ``1 − β``.
    interval, upper_bound
        An exact two-sided interval and a one-sided bound for the true VaR, at that confidence.
    cvar, cvar_interval
        The mean of the worst share ``β`` of the samples, and an interval for the true CVaR. It is
        infinite if the worst plant's impact is, even where every sample's is finite.
    largest_impact, largest_at
        The largest impact among the samples, and its parameters.
    worst_impact, worst_at
        The worst plant that a search of the parameters' whole range found. It is not a proof.
    unbounded, unstable, undecided, failed
        Counts of the samples taken as infinite, by cause.
    """

    value_at_risk: float
    interval: tuple[float, float]
    upper_bound: float
    cvar: float
    largest_impact: float
    largest_at: dict[str, float]
    worst_impact: float
    worst_at: dict[str, float]
    samples: int
    unbounded: int
    unstable: int
    undecided: int
    failed: int
    beta: float
    accuracy: float
    confidence: float
    _settings: Settings
    _scenario: Scenario
    _values: Array
    _records: Array
    _worst: Worst

    @cached_property
    def cvar_interval(self) -> tuple[float, float]:
        """An interval for the true CVaR, at the stated confidence."""
        lows, highs = _ordered(self._records["impact"], self._records["outcome"])
        risk = 1 - self.confidence
        low, high = statistics.cvar_interval(lows, highs, self.worst_impact, self.beta, risk)
        return min(low, self.cvar), max(high, self.cvar)

    @cached_property
    def data(self) -> "xr.Dataset":
        """Each sample's ``parameters``, ``impact``, ``frequency`` and ``outcome``."""
        import xarray as xr

        settings = self._settings
        figures = "value_at_risk upper_bound cvar worst_impact beta accuracy confidence"
        meanings = {
            "flag_values": np.array(list(Outcome), np.int8),
            "flag_meanings": " ".join(outcome.name.lower() for outcome in Outcome),
        }
        return xr.Dataset(
            {
                "parameters": (("sample", "parameter"), self._values),
                "impact": ("sample", self._records["impact"].copy()),
                "frequency": ("sample", self._records["frequency"].copy()),
                "outcome": ("sample", self._records["outcome"].copy(), meanings),
            },
            coords={"parameter": np.array(list(self._scenario.parameters), str)},
            attrs={
                **provenance(self._scenario, seed=settings.seed),
                **{name: getattr(self, name) for name in figures.split()},
                "interval_low": self.interval[0],
                "interval_high": self.interval[1],
                "cvar_low": self.cvar_interval[0],
                "cvar_high": self.cvar_interval[1],
                "worst_at": json.dumps(self.worst_at),
                "bound": settings.bound,
                "terminal": settings.terminal,
                "energy": settings.energy or math.inf,
            },
        )

    def to_dataset(self) -> "xr.Dataset":
        return self.data

    def to_json(self) -> dict[str, Any]:
        names = (
            "value_at_risk interval upper_bound cvar cvar_interval largest_impact largest_at "
            "worst_impact worst_at samples unbounded unstable undecided failed beta accuracy "
            "confidence"
        )
        return {**self._json(*names.split()), "seed": self._settings.seed}

    def curve(self) -> "xr.Dataset":
        """The VaR and its interval against ``beta``, from 0.005 to 0.995."""
        return var_against_beta(self._records["impact"], self._records["outcome"], self.confidence)

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """What a reader of the figures should know."""
        return tuple(risk_notes(self))

    def rows(self) -> list[tuple[str, str]]:
        sure, cvar = f"{100 * self.confidence:g}%", figure(self.cvar, 6)
        if self.cvar < math.inf:
            cvar += f" ({sure} interval {_span(self.cvar_interval)})"
        worst = _plant(self.worst_impact, self.worst_at)
        if self._worst.outcome > Outcome.UNBOUNDED:
            worst += f" ({self._worst.outcome.name.lower()})"
        elif self.worst_impact < math.inf and not self._worst.is_proven:
            worst += " (found by a search, not proven the worst)"
        return [
            *attack_rows(self._scenario),
            (f"VaR at β = {self.beta:g}", figure(self.value_at_risk, 6)),
            (f"{sure} interval", _span(self.interval)),
            (f"{sure} upper bound", figure(self.upper_bound, 6)),
            ("CVaR", cvar),
            ("largest sample", _plant(self.largest_impact, self.largest_at)),
            ("worst plant", worst),
            ("samples", f"{self.samples} ({self.unbounded} unbounded, {self.unstable} unstable)"),
            ("certified", f"accuracy {self.accuracy:.3g} at {sure} ({self._settings.bound} bound)"),
        ]


def attack_rows(scenario: Scenario) -> list[tuple[str, str]]:
    """The open channels, and the residuals and the alarm where they are not the usual ones."""
    rows = [("open channels", channel_list(scenario.channels))]
    if scenario.residual_names != scenario.all_residual_names:
        rows.append(("residuals", channel_list(scenario.residual_names)))
    if scenario.alarm == "each":
        rows.append(("alarm", "each residual has the threshold to itself"))
    return rows


def _span(interval: tuple[float, float]) -> str:
    return " to ".join(figure(end, 6) for end in interval)


def _plant(impact: float, at: dict[str, float]) -> str:
    return figure(impact, 6) + (f" at {listed(at)}" if at else "")


def _ordered(impacts: Array, outcomes: Array) -> tuple[Array, Array]:
    """The sorted impacts, with those in doubt taken as zero, and as infinite."""
    doubtful, highs = outcomes >= Outcome.UNDECIDED, np.sort(impacts)
    return np.sort(np.where(doubtful, 0.0, impacts)) if doubtful.any() else highs, highs


def var_against_beta(impacts: Array, outcomes: Array, confidence: float) -> "xr.Dataset":
    import xarray as xr

    betas, risk = np.arange(1, 200) / 200, (1 - confidence) / 2
    lows, highs = _ordered(impacts, outcomes)
    columns = {
        "value_at_risk": [highs[statistics.var_rank(len(highs), beta) - 1] for beta in betas],
        "low": [statistics.lower_limit(lows, beta, risk) for beta in betas],
        "high": [statistics.upper_limit(highs, beta, risk) for beta in betas],
    }
    return xr.Dataset({k: ("beta", v) for k, v in columns.items()}, coords={"beta": betas})


def summarise(
    scenario: Scenario, settings: Settings, values: Array, records: Array, worst: Worst
) -> Risk:
    beta, risk = settings.beta, 1 - settings.confidence
    lows, highs = _ordered(records["impact"], records["outcome"])
    counts = np.bincount(records["outcome"], minlength=len(Outcome))
    largest = values[records["impact"].argmax()]
    cvar = float(statistics.conditional_value_at_risk(highs, beta))
    return Risk(
        value_at_risk=float(statistics.value_at_risk(highs, beta)),
        interval=(
            statistics.lower_limit(lows, beta, risk / 2),
            statistics.upper_limit(highs, beta, risk / 2),
        ),
        upper_bound=statistics.upper_limit(highs, beta, risk),
        cvar=cvar if worst.impact < math.inf else math.inf,
        largest_impact=float(highs[-1]),
        largest_at=scenario.named(largest),
        worst_impact=worst.impact,
        worst_at=scenario.named(worst.point),
        samples=len(records),
        unbounded=int(counts[Outcome.UNBOUNDED]),
        unstable=int(counts[Outcome.UNSTABLE]),
        undecided=int(counts[Outcome.UNDECIDED]),
        failed=int(counts[Outcome.FAILED]),
        beta=beta,
        accuracy=settings.accuracy,
        confidence=settings.confidence,
        _settings=settings,
        _scenario=scenario,
        _values=values,
        _records=records,
        _worst=worst,
    )
