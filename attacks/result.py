"""An attack, with what the simulator measured for it."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from testbed.files.results import provenance
from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario
from testbed.notes import Note, merged
from testbed.result import Result, channel_list, figure
from testbed.simulation.clock import duration, times

if TYPE_CHECKING:
    import xarray as xr

Shortfall = Literal["horizon", "precision", "step", "range", "process"]
LINEAR = "the linear model"


@dataclass(frozen=True, eq=False, repr=False)
class Attack(Result):
    """A signal for the open channels.

    Attributes
    ----------
    signal, step
        Shaped (time, channel), and the time for which each row is held.
    performance_energy, residual_energy
        As simulated: with the tail, or up to the last step if ``tail`` is False. Where each
        residual has a threshold of its own, the second is the largest of their energies.
    predicted
        The impact that theory allows, or None for a classic attack.
    reached
        Whether it does the harm that was asked for.
    horizon_needed
        If it does not, the horizon that would, where that is known.
    shortfall
        If it does not, what stopped it: ``"horizon"``, ``"precision"``, a ``"step"`` that was
        given and is too long, a ``"range"`` or alarm, or a nonlinear ``"process"``. None if nothing
        explains it, which casts doubt on the prediction.
    clipped, process
        Whether a range clipped any signal, and what it was measured on: ``"the linear model"``,
        ``"the equations"`` or ``"the simulator"``.
    """

    kind: str
    source: str
    signal: Array
    performance_energy: float
    residual_energy: float
    tail: bool
    predicted: float | None
    reached: bool
    horizon_needed: int | None
    notes: tuple[Note, ...]
    _scenario: Scenario
    _point: Array
    #: The noise, seed and initial state under which it was measured, as options of ``simulate``.
    _conditions: dict[str, Any]
    _: KW_ONLY
    shortfall: Shortfall | None = None
    clipped: bool = False
    process: str = LINEAR
    _step: float | None = None
    _is_stealthy: bool = True

    @property
    def channels(self) -> tuple[str, ...]:
        return self._scenario.channels

    @property
    def horizon(self) -> int:
        return len(self.signal)

    @property
    def is_continuous(self) -> bool:
        """Whether it is for a continuous loop, whose energies are integrals over time."""
        return self._scenario.is_continuous

    @property
    def step(self) -> float:
        return self._step or self._scenario.sample_time

    @property
    def energy(self) -> float:
        """The attack's own energy."""
        return float(np.vdot(self.signal, self.signal)) * (self.step if self.is_continuous else 1)

    @property
    def stealthy(self) -> bool:
        """Whether it was measured to raise no alarm of any kind."""
        return self._is_stealthy

    def with_notes(self, *notes: Note) -> Self:
        """The same attack, with those of these notes that it does not have yet."""
        return replace(self, notes=merged(self.notes, notes))

    def simulate(self) -> "xr.Dataset":
        """Every signal of the run in which this attack was measured."""
        from testbed.simulation.simulate import simulate

        at = self._scenario.named(self._point)
        return simulate(
            self._scenario, self.signal, at=at, tail=self.tail, step=self.step, **self._conditions
        )

    def to_dataset(self) -> "xr.Dataset":
        """The signal as ``a``, with the measurements and the provenance as attributes."""
        import xarray as xr

        scenario = self._scenario
        shown = ("kind", "source", "process", "horizon", "performance_energy", "residual_energy")
        flags = ("stealthy", "tail", "reached", "clipped")
        noise = self._conditions.get("noise")
        attrs = {
            **provenance(scenario, seed=self._conditions.get("seed")),
            **{name: getattr(self, name) for name in shown},
            **{name: int(getattr(self, name)) for name in flags},
            **{f"at_{name}": value for name, value in scenario.named(self._point).items()},
            "threshold": scenario.threshold,
            "sample_time": self.step,
        }
        if noise is not None:
            attrs |= {"process_noise": noise.process, "measurement_noise": noise.measurement}
        if self._conditions.get("initial_state") is not None:
            attrs["initial_state"] = self._conditions["initial_state"]
        time = times(scenario, self.step, self.horizon)
        coords = {"time": time, "channel": np.array(self.channels, str)}
        return xr.Dataset({"a": (("time", "channel"), self.signal)}, coords, attrs)

    def to_json(self) -> dict[str, Any]:
        names = (
            "kind horizon performance_energy residual_energy stealthy energy predicted reached "
            "horizon_needed shortfall step tail source channels clipped process notes"
        )
        return {name: getattr(self, name) for name in names.split()}

    def rows(self) -> list[tuple[str, str]]:
        harm = figure(self.performance_energy, 7)
        if self.predicted is not None and 0 < self.predicted < math.inf:
            harm += f" ({self.performance_energy / self.predicted:.4%} of {self.predicted:.7g})"
        scenario = self._scenario
        length = duration(scenario, self.horizon, self.step)
        residual = figure(self.residual_energy, 7)
        if scenario.alarm != "none":
            residual += f" of {scenario.threshold:g}"
        if scenario.window:
            residual += f", the most in any {scenario.window} steps"
        if scenario.alarm == "each":
            residual += ", the largest of any residual"
        rows = [
            ("kind", f"{self.kind}, {self.source}"),
            ("open channels", channel_list(self.channels)),
            ("horizon", length + ("" if self.tail else ", with no tail")),
            ("harm ‖y_p‖²", harm),
        ]
        if scenario.residual_names:
            rows.append(("residual ‖y_r‖²", residual))
        rows.append(("energy ‖a‖²", figure(self.energy, 7)))
        if self.process != LINEAR or scenario.equations is not None:
            rows.append(("measured on", self.process))
        if scenario.ranges:
            rows.append(("fits the ranges", "no" if self.clipped else "yes"))
        return [*rows, ("stealthy", "yes" if self.stealthy else "no")]
