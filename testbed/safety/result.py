"""Each output's largest deviation, with the attack behind it and its spread over the plants."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.analysis.reach import ALARM_NAMES, Plant, Push
from testbed.analysis.running.sampling import Settings
from testbed.files.results import provenance
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.units import mixed_residuals
from testbed.result import Result, channel_list, with_unit
from testbed.safety.verdict import Safety, Verdict

if TYPE_CHECKING:
    import xarray as xr

# A peak whose error is larger than this says so.
NOTED_ERROR = 1e-3
# An attack that works where the residual responds this much less than at its best is said to be
# out of an actuator's range.
HARDLY_HEARD = 1e-5


@dataclass(frozen=True, eq=False)
class Deviation:
    """How far a stealthy attack can push one output, in that output's ``unit``.

    Attributes
    ----------
    peak, error
        On the nominal plant, and its relative error.
    limit
        The deviation that the scenario calls unsafe, or None.
    value_at_risk, interval, share_over_limit
        The peak that a share ``beta`` of the plants exceeds, its interval, and the share of the
        sampled plants that can be pushed past the limit. None if no plants were sampled.
    """

    name: str
    unit: str
    peak: float
    error: float
    limit: float | None
    value_at_risk: float | None
    interval: tuple[float, float] | None
    share_over_limit: float | None
    _plant: Plant
    _index: int

    def __repr__(self) -> str:
        shown = ("name", "unit", "peak", "limit", "value_at_risk")
        return f"Deviation({', '.join(f'{key}={getattr(self, key)!r}' for key in shown)})"

    @cached_property
    def _best(self) -> Push | None:
        return self._plant.attack(self._index, self.peak)

    @property
    def _attack(self) -> Push | None:
        return self._best if self._best and self._best.deviation >= 0.99 * self.peak else None

    @property
    def attack_size(self) -> dict[str, float] | None:
        """The largest value on each channel of the attack that reaches the peak.

        None if the peak is zero or infinite, the loop is continuous, or the attack is very long.
        """
        if self._attack is None:
            return None
        largest = np.abs(self._attack.signal).max(axis=0).tolist()
        return dict(zip(self._plant.scenario.channels, largest, strict=True))

    @property
    def attack_energy(self) -> float | None:
        return None if self._attack is None else float((self._attack.signal**2).sum())

    @property
    def attack_steps(self) -> int | None:
        return None if self._attack is None else len(self._attack.signal)

    @cached_property
    def reason(self) -> str | None:
        """Why the peak is infinite, if it is."""
        return self._plant.why_infinite(self._index) if self.peak == math.inf else None

    def _size_in_words(self) -> str:
        if not (sizes := self.attack_size):
            return "–"
        # Sizes in different units cannot be compared, so the largest in each unit is given.
        units = self._plant.scenario.units
        largest = {units.get(name, ""): name for name in sorted(sizes, key=sizes.__getitem__)}
        parts = [f"{with_unit(sizes[name], unit, 3)} on {name}" for unit, name in largest.items()]
        return f"up to {' and '.join(parts)}, over {self.attack_steps} steps"


@dataclass(frozen=True, eq=False, repr=False)
class Reach(Result):
    """The largest deviation of each output under a stealthy attack.

    Attributes
    ----------
    outputs
        A ``Deviation`` for each output. ``result["level"]`` picks one by name.
    false_alarm_rate, alarm_rate, shift
        The share of the steps with an alarm, without and with the attack, and how far the attack
        may move the residual, in standard deviations. None for the energy alarm.
    samples, beta
        The plants behind each VaR, which is 0 if none were drawn, and the VaR's level.
    """

    outputs: tuple[Deviation, ...]
    alarm: str
    false_alarm_rate: float | None
    alarm_rate: float | None
    shift: float | None
    samples: int
    beta: float
    verdict: Verdict
    _plant: Plant
    _settings: Settings
    _values: Array
    _records: Array

    def __getitem__(self, name: str) -> Deviation:
        return {output.name: output for output in self.outputs}[name]

    @property
    def safety(self) -> Safety:
        return self.verdict.safety

    @property
    def channels(self) -> tuple[str, ...]:
        return self._plant.scenario.channels

    @cached_property
    def data(self) -> "xr.Dataset":
        """The figures by ``output``, each sample's peaks, and the peaks against the alarm rate."""
        import xarray as xr

        scenario, alarm, outputs = self._plant.scenario, self._plant.alarm, self.outputs

        def column(name: str) -> tuple[str, Array]:
            return "output", np.array([getattr(output, name) for output in outputs], float)

        names = ["peak", "error", "limit", "attack_energy", "attack_steps"]
        names += ["value_at_risk", "share_over_limit"] * bool(self.samples)
        variables: dict[str, Any] = {name: column(name) for name in names}
        variables["unit"] = "output", np.array([output.unit for output in outputs], str)
        unknown = dict.fromkeys(self.channels, math.nan)
        sizes = [list((output.attack_size or unknown).values()) for output in outputs]
        variables["attack_size"] = ("output", "channel"), np.array(sizes)
        labels = {"output": scenario.output_names, "channel": self.channels}
        attrs = {**provenance(scenario, seed=self._settings.seed), "alarm": self.alarm}
        attrs |= {f"at_{k}": v for k, v in zip(scenario.parameters, self._plant.point, strict=True)}
        if self.samples:
            labels["parameter"] = tuple(scenario.parameters)
            variables["parameters"] = ("sample", "parameter"), self._values
            variables["sample_peak"] = ("sample", "output"), self._records["peak"].copy()
            variables["outcome"] = ("sample", "output"), self._records["outcome"].copy()
            attrs |= {k: getattr(self._settings, k) for k in ("beta", "accuracy", "confidence")}
        coords = {axis: np.array(names, str) for axis, names in labels.items()}
        if alarm.noise is None or self.shift is None:
            return xr.Dataset(variables, coords, attrs | {"threshold": scenario.threshold})
        coords["accepted_rate"], shifts = alarm.curve()
        with np.errstate(invalid="ignore"):
            curve = np.outer(shifts / self.shift, column("peak")[1])
        variables["peak_at_rate"] = ("accepted_rate", "output"), curve
        attrs |= {k: getattr(self, k) for k in ("false_alarm_rate", "alarm_rate", "shift")}
        attrs |= {f"{k}_noise": getattr(alarm.noise, k) for k in ("process", "measurement")}
        return xr.Dataset(variables, coords, attrs)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the figures should know, and why any of them is infinite."""
        scenario, outputs = self._plant.scenario, self.outputs
        notes = [f"The peak of {o.name} is infinite. {o.reason}" for o in outputs if o.reason]
        finite = [o for o in outputs if 0 < o.peak < math.inf]
        if finite:
            notes.append(self._plant.escape([output._index for output in finite]) or "")
        for output in finite:
            if output.error > NOTED_ERROR:
                notes.append(f"The peak of {output.name} is known to {output.error:.1%} only.")
        if absurd := [o.name for o in finite if o._attack and o._attack.heard < HARDLY_HEARD]:
            notes.append(
                f"The attack on {channel_list(absurd)} is very large, as it works where the "
                "residual hardly responds. A real channel would saturate long before that peak."
            )
        for output in (o for o in finite if o._best and not o._attack):
            best = output._best
            assert best is not None
            cause = "very long" if best.is_growing else "too large for double precision"
            notes.append(
                f"The attack that reaches the peak of {output.name} is {cause}. One of "
                f"{len(best.signal):,} steps reaches {with_unit(best.deviation, output.unit, 4)}."
            )
        if finite and scenario.is_continuous:
            notes.append(
                "In continuous time, an attack's size depends on how quickly it may change. "
                "`oog attack --kind peak` builds one."
            )
        elif finite and self._plant.is_split:
            notes.append(
                "Sampling has split a zero that the outputs share, by less than double precision "
                "can show. An attack of millions of steps may push further than these peaks."
            )
        return tuple(filter(None, notes + self._alarm_notes() + self._sample_notes()))

    def _alarm_notes(self) -> list[str]:
        notes: list[str] = []
        alarm = self._plant.alarm
        if self.alarm == "energy":
            notes += mixed_residuals(self._plant.scenario)
        if self.alarm == "cusum":
            notes.append(
                "These peaks are for a steady shift of the residual, sized by simulation to a few "
                "percent. Short bursts may push further under CUSUM, so they are lower bounds."
                + " Every sampled plant is allowed the same shift."
                * bool(self.samples)
            )
        if alarm.noise is not None and (unwatched := len(self._plant.loop.Cr) - alarm.directions):
            notes.append(
                f"No noise reaches {unwatched} direction(s) of the residual, so this alarm does "
                "not watch them. Give every sensor some noise to have them watched."
            )
        return notes

    def _sample_notes(self) -> list[str]:
        if not self.samples:
            return []
        notes: list[str] = list(self._settings.notes)
        outcomes = self._records["outcome"]
        causes = {
            Outcome.UNBOUNDED: "have an output that can be pushed without bound",
            Outcome.UNSTABLE: "are unstable",
            Outcome.UNDECIDED: "have a zero too close to the unit circle to decide",
            Outcome.FAILED: "have a peak that could not be computed, so the VaR may be too high",
        }
        for outcome, cause in causes.items():
            if count := int((outcomes == outcome).any(axis=1).sum()):
                notes.append(
                    f"{count} of the {self.samples} plants {cause}. Those peaks count as infinite."
                )
        if (error := np.quantile(self._records["error"], 0.9, axis=0).max()) > 3 * NOTED_ERROR:
            notes.append(f"The sampled peaks, and so the VaR, may be up to {error:.1%} too high.")
        return notes

    def _heading(self) -> list[tuple[str, str]]:
        scenario = self._plant.scenario
        alarm = f"energy, with a threshold of {scenario.threshold:g}"
        alarm += " for each residual" * (scenario.alarm == "each")
        if self.shift is not None:
            alarm = (
                f"{ALARM_NAMES[self.alarm]}, at {self.false_alarm_rate:g} of the steps without an "
                f"attack and {self.alarm_rate:g} with one (a shift of {self.shift:.4g} σ)"
            )
        rows = [("open channels", channel_list(self.channels)), ("alarm", alarm)]
        if self.samples:
            sure = (
                f"± {self._settings.accuracy:.3g}, with {self._settings.confidence:.0%} confidence"
            )
            rows.append(("samples", f"{self.samples} plants, which fix β to {sure}"))
        return rows

    def _table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the cells of a table with a row for each output."""
        columns = {"output": [o.name for o in self.outputs]}
        columns["peak"] = [with_unit(o.peak, o.unit) for o in self.outputs]
        if self.samples:
            at_risk = [with_unit(o.value_at_risk or 0.0, o.unit) for o in self.outputs]
            columns[f"VaR at β = {self.beta:g}"] = at_risk
        if any(output.limit is not None for output in self.outputs):
            columns["limit"] = list(map(_against_limit, self.outputs))
        columns["attack"] = [output._size_in_words() for output in self.outputs]
        return list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)]

    def rows(self) -> list[tuple[str, str]]:
        header, rows = self._table()
        return self._heading() + [
            (name, "; ".join(map(": ".join, zip(header[1:], cells, strict=True))))
            for name, *cells in rows
        ]


def _against_limit(output: Deviation) -> str:
    if output.limit is None:
        return "–"
    verdict = "can be passed" if output.peak > output.limit else "holds"
    if output.share_over_limit == 0 and verdict == "holds":
        verdict = "holds on every sample"
    if (share := output.share_over_limit) is not None and share != (output.peak > output.limit):
        verdict = f"can be passed on {100 * share:.3g}% of the plants"
    return f"{with_unit(output.limit, output.unit)}, {verdict}"
