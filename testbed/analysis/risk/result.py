"""A risk estimate, with its intervals and the samples behind it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from testbed.analysis.gain import Outcome, Structure, escape_note, realised
from testbed.analysis.risk import statistics
from testbed.files.results import provenance
from testbed.model.arrays import Array
from testbed.model.scenario import Scenario
from testbed.options import Terminal
from testbed.summary import Summary, channel_list, figure

if TYPE_CHECKING:
    import xarray as xr

# The samples searched for an unstable zero: those at evenly spaced ranks, and the extremes.
ESCAPE_SAMPLES = 24


@dataclass(frozen=True)
class Settings:
    """What was asked for, with the number of samples and their accuracy settled."""

    beta: float
    accuracy: float
    confidence: float
    samples: int
    bound: statistics.Bound
    seed: int
    terminal: Terminal
    energy: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Risk(Summary):
    """Risk figures, all of them impacts.

    Attributes
    ----------
    value_at_risk
        The order statistic ``⌈N(1 − β)⌉``. With the stated ``confidence``, the share of plants
        that it covers is within ``accuracy`` of ``1 − β``.
    interval, upper_bound
        An exact two-sided interval and a one-sided bound for the true VaR, at that confidence.
    cvar
        The mean of the worst share ``β`` of the samples.
    largest_impact, largest_at
        The sample maximum and its parameters. Plants that were not drawn may be worse.
    unbounded, unstable, undecided, failed
        Counts of the samples taken as infinite, by cause.
    """

    value_at_risk: float
    interval: tuple[float, float]
    upper_bound: float
    cvar: float
    largest_impact: float
    largest_at: dict[str, float]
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

    @cached_property
    def data(self) -> "xr.Dataset":
        """Each sample's ``parameters``, ``impact``, ``frequency`` and ``outcome``."""
        import xarray as xr

        settings = self._settings
        figures = ("value_at_risk", "upper_bound", "cvar", "beta", "accuracy", "confidence")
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
                **{name: getattr(self, name) for name in figures},
                "interval_low": self.interval[0],
                "interval_high": self.interval[1],
                "bound": settings.bound,
                "terminal": settings.terminal,
                "energy": settings.energy or math.inf,
            },
        )

    def curve(self) -> "xr.Dataset":
        """The VaR and its interval against ``beta``, from 0.005 to 0.995."""
        return var_against_beta(self._records["impact"], self._records["outcome"], self.confidence)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the figures should know."""
        notes = []
        if self.value_at_risk == math.inf:
            finite = int(np.isfinite(self._records["impact"]).sum())
            needed = statistics.var_rank(self.samples, self.beta)
            notes.append(
                f"The VaR is infinite. For it to be finite, {needed} of the {self.samples} plants "
                f"must have a bounded impact, and {finite} do: {self.unbounded} are unbounded, and "
                f"{self.unstable} are unstable."
            )
        if self.undecided:
            notes.append(
                f"{self.undecided} sample(s) have a zero too close to the unit circle to decide in "
                "double precision. They count as infinite."
            )
        if self.failed:
            notes.append(
                f"The numerics failed on {self.failed} sample(s). They count as infinite, so the "
                "figures may be too high."
            )
        if not self._scenario.parameters:
            notes.append("No parameter is uncertain, so every sample is the nominal plant.")
        elif self.samples > 1 and self.largest_impact < self._records["impact"].min() * (1 + 1e-8):
            notes.append("Every sample has the same impact: the parameters do not affect it.")
        if self._settings.terminal == "rest" and self._settings.energy is None:
            notes += self._escape_notes()
        return tuple(notes)

    def _escape_notes(self) -> list[str]:
        impacts = self._records["impact"]
        finite = np.flatnonzero((impacts > 0) & (impacts < math.inf))
        if not finite.size:
            return []
        ranked, values = finite[np.argsort(impacts[finite])], self._values[finite]
        spaced = ranked[np.linspace(0, len(ranked) - 1, ESCAPE_SAMPLES).astype(int)]
        extremes = finite[np.concatenate([values.argmin(axis=0), values.argmax(axis=0)])]
        found = set()
        for point in np.unique(self._values[[*spaced, *extremes[:ESCAPE_SAMPLES]]], axis=0):
            with realised(self._scenario, point) as loop:
                note = escape_note(Structure(loop), self._scenario.channels)
            if note is not None:
                found.add(note + (f" (At {_listed(self._scenario, point)}.)" if point.size else ""))
                if note.startswith("Warning"):
                    break
        return [max(found, key=lambda note: (note.startswith("Warning"), note))] if found else []

    def _rows(self) -> list[tuple[str, str]]:
        low, high = (figure(end, 6) for end in self.interval)
        sure = f"{100 * self.confidence:g}%"
        largest = figure(self.largest_impact, 6)
        if self.largest_at:
            largest += " at " + _listed(self._scenario, np.array(list(self.largest_at.values())))
        return [
            ("open channels", channel_list(self._scenario.channels)),
            (f"VaR at β = {self.beta:g}", figure(self.value_at_risk, 6)),
            (f"{sure} interval", f"{low} to {high}"),
            (f"{sure} upper bound", figure(self.upper_bound, 6)),
            ("CVaR", figure(self.cvar, 6)),
            ("largest sample", largest),
            ("samples", f"{self.samples} ({self.unbounded} unbounded, {self.unstable} unstable)"),
            ("certified", f"accuracy {self.accuracy:.3g} at {sure} ({self._settings.bound} bound)"),
        ]


def _listed(scenario: Scenario, point: Array) -> str:
    pairs = zip(scenario.parameters, point, strict=True)
    return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)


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


def summarise(scenario: Scenario, settings: Settings, values: Array, records: Array) -> Risk:
    beta, risk = settings.beta, 1 - settings.confidence
    lows, highs = _ordered(records["impact"], records["outcome"])
    counts = np.bincount(records["outcome"], minlength=len(Outcome))
    largest = values[records["impact"].argmax()]
    return Risk(
        value_at_risk=float(statistics.value_at_risk(highs, beta)),
        interval=(
            statistics.lower_limit(lows, beta, risk / 2),
            statistics.upper_limit(highs, beta, risk / 2),
        ),
        upper_bound=statistics.upper_limit(highs, beta, risk),
        cvar=float(statistics.conditional_value_at_risk(highs, beta)),
        largest_impact=float(highs[-1]),
        largest_at=dict(zip(scenario.parameters, largest.tolist(), strict=True)),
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
    )
