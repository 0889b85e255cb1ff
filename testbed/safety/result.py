"""The result of reach: the peaks, the verdict, and what a reader of them should know."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.analysis.reach import WORST_ERROR, Plant
from testbed.files.results import provenance
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.model.scenario import Scenario
from testbed.model.units import mixed_residuals
from testbed.notes import Note, merged
from testbed.result import Result, channel_list, with_unit
from testbed.safety.deviation import Deviation
from testbed.safety.evidence import behind_peak
from testbed.safety.question import Question
from testbed.safety.verdict import Safety, Verdict
from testbed.safety.witness import Witness

if TYPE_CHECKING:
    import xarray as xr

# A peak whose error is larger than this says so.
NOTED_ERROR = 1e-3
# The same for the gap between the cone program's attack and its bound.
NOTED_GAP = 5e-3
# The same for the sampled peaks, which aim for 1%.
NOTED_SAMPLE_ERROR = 0.015
# An attack that works where the residual responds this much less than at its best is said to be
# out of an actuator's range.
WEAK_RESPONSE = 1e-5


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
    verdict, safety
        Whether an output can be pushed past its limit before any alarm, and that in one word.
    """

    outputs: tuple[Deviation, ...]
    alarm: str
    false_alarm_rate: float | None
    alarm_rate: float | None
    shift: float | None
    samples: int
    beta: float
    verdict: Verdict
    _question: Question
    _records: Array

    def __getitem__(self, name: str) -> Deviation:
        return {output.name: output for output in self.outputs}[name]

    @property
    def safety(self) -> Safety:
        return self.verdict.safety

    @property
    def scenario(self) -> Scenario:
        return self._plant.scenario

    @property
    def _plant(self) -> Plant:
        return self._question.plant

    @cached_property
    def witness(self) -> Witness | None:
        """The attack that comes closest to a limit, or else the one behind the largest peak."""
        if (closest := self.verdict.closest) is not None:
            return closest.witness
        finite = [output for output in self.outputs if 0 < output.peak < math.inf]
        top = max(finite, key=lambda output: output.peak, default=None)
        return behind_peak(self._plant, top._index, top.peak, top._best) if top else None

    @property
    def channels(self) -> tuple[str, ...]:
        return self._plant.scenario.channels

    @cached_property
    def data(self) -> "xr.Dataset":
        """The figures by ``output``, each sample's peaks, and the witness of the verdict."""
        import xarray as xr

        scenario, settings, outputs = self._plant.scenario, self._question.settings, self.outputs

        def column(name: str) -> tuple[str, Array]:
            return "output", np.array([getattr(output, name) for output in outputs], float)

        names = ["peak", "error", "limit", "attack_energy", "attack_steps"]
        if self.samples:
            names += ["value_at_risk", "share_over_limit"]
        variables: dict[str, Any] = {name: column(name) for name in names}
        variables["unit"] = "output", np.array([output.unit for output in outputs], str)
        unknown = dict.fromkeys(self.channels, math.nan)
        sizes = [list((output.attack_size or unknown).values()) for output in outputs]
        variables["attack_size"] = ("output", "channel"), np.array(sizes)
        labels = {"output": scenario.output_names, "channel": self.channels}
        attrs = {**provenance(scenario, seed=settings.seed), "alarm": self.alarm}
        attrs |= {f"at_{name}": value for name, value in self._plant.at.items()}
        attrs |= {"safety": self.safety, "why": str(self.verdict.why), "model": self.verdict.model}
        if settings.energy is not None:
            attrs["energy"] = settings.energy
        if self.samples:
            labels["parameter"] = tuple(scenario.parameters)
            variables["parameters"] = ("sample", "parameter"), self._question.values
            variables["sample_peak"] = ("sample", "output"), self._records["peak"].copy()
            variables["outcome"] = ("sample", "output"), self._records["outcome"].copy()
            attrs |= {k: getattr(settings, k) for k in ("beta", "accuracy", "confidence")}
        coords = {axis: np.array(names, str) for axis, names in labels.items()}
        data = self._with_alarm(xr.Dataset(variables, coords, attrs))
        if self.verdict.findings:
            data = self._with_findings(data)
        if (self.verdict.findings or not data.attrs["scales"]) and self.witness is not None:
            data = data.merge(self.witness.to_dataset(), combine_attrs="drop_conflicts")
        return data

    def _with_alarm(self, data: "xr.Dataset") -> "xr.Dataset":
        """With the alarm's settings. ``scales`` says that the peaks are in proportion to them."""
        alarm, scales = self._plant.alarm, self._plant.is_plain and self._plant.alarm.energy is None
        data = data.assign_attrs(scales=int(scales))
        if alarm.noise is None or self.shift is None:
            return data.assign_attrs(threshold=self._plant.scenario.threshold)
        if scales:
            rates, shifts = alarm.curve()
            with np.errstate(invalid="ignore"):
                curve = np.outer(shifts / self.shift, data["peak"].values)
            data = data.assign_coords(accepted_rate=rates)
            data["peak_at_rate"] = ("accepted_rate", "output"), curve
        settings = {k: getattr(self, k) for k in ("false_alarm_rate", "alarm_rate", "shift")}
        noise = {f"{k}_noise": getattr(alarm.noise, k) for k in ("process", "measurement")}
        return data.assign_attrs(settings | noise)

    def _with_findings(self, data: "xr.Dataset") -> "xr.Dataset":
        """With each output's verdict. These figures are deviations from ``rest``."""
        scenario, outputs = self._plant.scenario, self.outputs
        rest = scenario.at_rest(scenario.output_names, self._plant.point[None])[0]
        rest = np.array(
            [o.finding.rest if o.finding else r for o, r in zip(outputs, rest, strict=True)]
        )
        bounds = np.array([output.bound or (math.nan, math.nan) for output in outputs])
        own = {k: np.array([getattr(o, k) for o in outputs], float) for k in ("highest", "lowest")}
        own |= {"low_bound": bounds[:, 0], "high_bound": bounds[:, 1]}
        columns = {name: values - rest for name, values in own.items()} | {"rest": rest}
        columns["time_to_limit"] = np.array([output.time_to_limit for output in outputs], float)
        columns["safety"] = np.array([output.safety or "" for output in outputs], str)
        return data.assign({name: ("output", values) for name, values in columns.items()})

    def to_dataset(self) -> "xr.Dataset":
        return self.data

    def to_json(self) -> dict[str, Any]:
        names = "alarm false_alarm_rate alarm_rate shift channels samples beta"
        settings = self._question.settings
        document = self.verdict.to_json() | {"outputs": [one.to_json() for one in self.outputs]}
        document |= {name: getattr(self, name) for name in names.split()}
        return document | {"energy": settings.energy, "seed": settings.seed, "notes": self.notes}

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """What a reader of the figures should know, and why any of them is infinite."""
        groups = self._peak_notes(), self._model_notes(), self._alarm_notes(), self._sample_notes()
        return merged(*groups, self.verdict.notes)

    def _peak_notes(self) -> Iterator[Note]:
        for output in (output for output in self.outputs if output.reason):
            text = f"The peak of {output.name} is infinite. {output.reason}"
            yield Note(text, "infinite-peak", "warning")
        if stuck := [o.name for o in self.outputs if o.peak == 0 and o.error == math.inf]:
            yield Note(
                f"The peak of {channel_list(stuck)} is 0 only because a signal rests on an end of "
                "its range, and the peaks leave out attacks that saturate it. The verdict on a "
                "limit counts those too.",
                "may-saturate",
                "caution",
            )
        finite = [output for output in self.outputs if 0 < output.peak < math.inf]
        if finite and (escape := self._plant.escape([output._index for output in finite])):
            yield escape
        for output in (output for output in finite if output.error > self._noted_error):
            text = f"The peak of {output.name} is known to {output.error:.1%} only."
            if output.error > 1:
                bound = "no bound" if output.error == math.inf else "no bound near it"
                text = f"The peak of {output.name} is that of the best attack found, with {bound}."
            yield Note(text, "rough-peak", "caution")
        if huge := [o.name for o in finite if o._attack and o._attack.response < WEAK_RESPONSE]:
            yield Note(
                f"The attack on {channel_list(huge)} is very large, as it works where the "
                "residual hardly responds. A real channel would saturate long before that peak.",
                "huge-attack",
            )
        for output in finite:
            if (best := output._best) and not output._attack:
                cause = "very long" if best.is_growing else "too large for double precision"
                reached = with_unit(best.deviation, output.unit, 4)
                yield Note(
                    f"The attack that reaches the peak of {output.name} is {cause}. One of "
                    f"{len(best.signal):,} steps reaches {reached}.",
                    "peak-out-of-reach",
                )

    @property
    def _noted_error(self) -> float:
        return NOTED_ERROR if self._plant.is_plain else NOTED_GAP

    def _model_notes(self) -> Iterator[Note]:
        plant = self._plant
        has_finite = any(0 < output.peak < math.inf for output in self.outputs)
        if has_finite and plant.scenario.is_continuous:
            yield Note(
                "In continuous time, an attack's size depends on how quickly it may change. "
                "`oog attack --kind peak` builds one.",
                "continuous-size",
            )
        elif has_finite and plant.is_plain and plant.is_split:
            yield Note(
                "Sampling has split a zero that the outputs share, by less than double precision "
                "can show. An attack of millions of steps may push further than these peaks.",
                "split-peak",
                "caution",
            )
        if self._question.is_search:
            found = f"`oog attack --kind peak` searches for attacks on {self.verdict.model}."
            if self.verdict.findings:
                found = (
                    "What is reached before any alarm comes from a search on "
                    f"{self.verdict.model}, and a better attack may exist."
                )
            yield Note(f"The peaks are those of the linear model. {found}", "search", "caution")

    def _alarm_notes(self) -> Iterator[Note]:
        scenario, alarm = self._plant.scenario, self._plant.alarm
        if self.alarm == "energy":
            yield from mixed_residuals(scenario)
        if self.alarm == "cusum":
            same = " Every sampled plant is allowed the same shift." if self.samples else ""
            yield Note(
                "These peaks are for a steady shift of the residual, sized by simulation to a few "
                f"percent. Short bursts may push further under CUSUM, so they are lower "
                f"bounds.{same}",
                "cusum",
                "caution",
            )
        if alarm.noise and (unwatched := len(scenario.residual_names) - alarm.directions):
            yield Note(
                f"No noise reaches {unwatched} direction(s) of the residual, so this alarm does "
                "not watch them. Give every sensor some noise to have them watched.",
                "unwatched",
                "caution",
            )

    def _sample_notes(self) -> Iterator[Note]:
        if not self.samples:
            return
        yield from self._question.settings.notes
        causes = {
            Outcome.UNBOUNDED: "have an output that can be pushed without bound",
            Outcome.UNSTABLE: "are unstable",
            Outcome.UNDECIDED: "have a zero too close to the unit circle to decide",
            Outcome.FAILED: "have a peak that could not be computed, so the VaR may be too high",
        }
        for outcome, cause in causes.items():
            if count := int((self._records["outcome"] == outcome).any(axis=1).sum()):
                yield Note(
                    f"{count} of the {self.samples} plants {cause}. Those peaks count as infinite.",
                    f"peaks-{outcome.name.lower()}",
                    "caution",
                )
        error = np.quantile(self._records["error"], 0.9, axis=0, method="higher").max()
        if error > NOTED_SAMPLE_ERROR:
            way = "high" if error <= WORST_ERROR else "low"
            much = f"up to {error:.1%} " if error < math.inf else ""
            text = f"The sampled peaks, and so the VaR, may be {much}too {way}."
            yield Note(text, "rough-samples", "caution")

    def heading(self) -> list[tuple[str, str]]:
        """What the figures hold for, as labelled lines."""
        rows = [("open channels", channel_list(self.channels)), ("alarm", self.verdict.alarm)]
        if self.verdict.findings or self._question.is_search:
            rows.append(("model", self.verdict.model))
        if self.samples:
            settings = self._question.settings
            sure = f"± {settings.accuracy:.3g}, with {settings.confidence:.0%} confidence"
            rows.append(("samples", f"{self.samples} plants, which fix β to {sure}"))
        if self._plant.scenario.limits:
            rows.append(("safety", self.safety))
        return rows

    def tables(self) -> list[list[dict[str, str]]]:
        """The peaks, and then the limits if there are any. Each row maps headings to cells."""
        scenario, peaks = self._plant.scenario, []
        rests = scenario.at_rest(scenario.output_names, self._plant.point[None])[0]
        for output, rest in zip(self.outputs, rests, strict=True):
            cells = {"output": output.name}
            if rests.any():
                cells["at rest"] = with_unit(rest, output.unit, 5)
            figures = {"peak": output.peak, f"VaR at β = {self.beta:g}": output.value_at_risk}
            for heading, value in figures.items():
                if value is not None:
                    either_way = "± " if rests.any() and value < math.inf else ""
                    cells[heading] = either_way + with_unit(value, output.unit, self._digits)
            peaks.append(cells | {"attack": output._size_in_words()})
        limits = [finding.cells(scenario.time_unit) for finding in self.verdict.findings]
        return [peaks, limits] if limits else [peaks]

    @property
    def _digits(self) -> int:
        """The cone program stops at a gap of 0.1%."""
        return 6 if self._plant.is_plain else 4

    def reasons(self) -> list[tuple[str, str]]:
        """The reason for each verdict, if there are limits."""
        return self.verdict.reasons() if self._plant.scenario.limits else []

    def rows(self) -> list[tuple[str, str]]:
        lines = [
            (row["output"], "; ".join(f"{k}: {v}" for k, v in row.items() if k != "output"))
            for table in self.tables()
            for row in table
        ]
        return self.heading() + lines + self.reasons()
