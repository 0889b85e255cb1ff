"""What is asked: of which plants, under which alarm, and on which model of the process."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from testbed.analysis.reach import ALARM_NAMES, Plant, SampledPeaks, chosen_alarm, record_type
from testbed.analysis.running.runner import Runner
from testbed.analysis.running.sampling import Sampling, Settings
from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.noise import Noise
from testbed.model.scenario import Scenario, as_scenario
from testbed.options import At, Model
from testbed.result import channel_list
from testbed.simulation.outside import open_simulator


def chosen_process(scenario: Scenario, simulator: Any, *, linear: bool) -> Scenario:
    """The scenario with its own process, or with that process's linearisation."""
    if linear and simulator is not None:
        raise InputError(
            "linear asks for the linear model, and simulator for the user's own. Give one of them."
        )
    return scenario.linearised() if linear else scenario


@dataclass(frozen=True, eq=False)
class Question:
    """The checked options of :func:`testbed.reach`.

    ``plant`` is the nominal one, and ``values`` are the parameters of the sampled ones.
    """

    plant: Plant
    values: Array
    sampling: Sampling
    settings: Settings
    simulator: Any

    @classmethod
    def of(
        cls,
        model: Model,
        *,
        alarm: Literal["energy", "chi2", "cusum"] = "energy",
        false_alarm_rate: float | None = None,
        alarm_rate: float | None = None,
        noise: Noise | None = None,
        at: At = None,
        simulator: Any = None,
        linear: bool = False,
        **options: Any,
    ) -> "Question":
        if "terminal" in options:
            raise InputError(
                "terminal does not apply to reach, which gives both the peak of attacks that end "
                "and how far an output goes before the alarm."
            )
        sampling = Sampling(**options)
        scenario = chosen_process(as_scenario(model), simulator, linear=linear)
        wanted = sampling.samples != 0
        settings = (sampling if wanted else replace(sampling, samples=None)).settings()
        point, seed = scenario.point(at), settings.seed
        rates = false_alarm_rate, alarm_rate
        watching = chosen_alarm(
            scenario, point, alarm, *rates, noise, seed, sampling.progress, settings.energy
        )
        values = np.empty((0, len(point)))
        if wanted and scenario.parameters:
            values = scenario.draw(settings.samples, np.random.default_rng(seed))
        plant = Plant(scenario, point, watching)
        simulator = open_simulator(simulator, scenario)
        return cls(plant, values, sampling, settings, simulator)

    @property
    def is_linear(self) -> bool:
        """Whether the process is a linear model, and neither equations nor a simulator."""
        return self.simulator is None and self.plant.scenario.equations is None

    @property
    def is_search(self) -> bool:
        """Whether there are attacks, which must be searched for as the process is not linear."""
        return bool(self.plant.scenario.channels) and not self.is_linear

    @property
    def is_linearised(self) -> bool:
        """Whether attacks are judged on the linearisation of equations."""
        scenario = self.plant.scenario
        return self.simulator is None and scenario.is_linearised

    @cached_property
    def judged_plant(self) -> Plant:
        """The nominal plant as the verdict's bounds see it, where noise may saturate a signal."""
        plant = self.plant
        return replace(plant, counts_noise=True) if plant.has_noise else plant

    def running(self) -> AbstractContextManager[Runner]:
        """A runner for the sampled peaks, with the workers and the checkpoint."""
        scenario, sampling = self.plant.scenario, self.sampling
        if not len(self.values):
            sampling = Sampling(progress=sampling.progress)
        work = SampledPeaks(self.plant.alarm)
        return sampling.running(scenario, work=work, record=record_type(scenario))

    @property
    def model(self) -> str:
        """The model of the process, in words."""
        if self.simulator is not None:
            return "the user's simulator"
        if self.plant.scenario.equations is not None:
            return "the nonlinear equations"
        return "the linearised equations" if self.is_linearised else "the linear model"

    @property
    def alarm(self) -> str:
        """Every alarm that the attacker evades, in words."""
        scenario, alarm, parts = self.plant.scenario, self.plant.alarm, []
        if alarm.shift is not None:
            parts.append(
                f"{ALARM_NAMES[alarm.kind]}, at {alarm.false_alarm_rate:g} of the steps without an "
                f"attack and {alarm.alarm_rate:g} with one (a shift of {alarm.shift:.4g} σ)"
            )
        elif scenario.alarm != "none":
            each = " for each residual" if scenario.alarm == "each" else ""
            window = f" in any {scenario.window} steps" if scenario.window else ""
            parts.append(f"energy, with a threshold of {scenario.threshold:g}{each}{window}")
        watched = scenario.actuator_names + scenario.sensor_names + scenario.residual_names
        if names := [name for name in scenario.alarms if name in watched]:
            parts.append(f"high and low, on {channel_list(names)}")
        words = "; ".join(parts) or "none"
        if alarm.energy is not None:
            words += f"; the attack's energy is at most {alarm.energy:g}"
        return words
