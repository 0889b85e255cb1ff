"""One attack against many plants: what the all-knowing adversary's knowledge is worth."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from attacks.result import Attack
from testbed.analysis.running.statistics import clopper_pearson
from testbed.errors import InputError
from testbed.files.results import provenance
from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario, as_scenario
from testbed.model.sizes import MAX_SAMPLES
from testbed.model.stability import instability
from testbed.options import Model, whole
from testbed.progress import Progress, silent
from testbed.result import Result, percent
from testbed.simulation.clock import moment
from testbed.simulation.conditions import attack_signal, attack_step
from testbed.simulation.simulate import outcomes
from testbed.simulation.simulator import Simulator

CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Exposure(Result):
    """How an attack fares on sampled plants. The figures leave out the ``unstable`` ones.

    Attributes
    ----------
    detection_probability, interval
        The share of plants that raise an alarm, and its 95% Clopper–Pearson interval.
    time_to_alarm
        The median time of the first alarm where there is one, or NaN. It is a step, or a time if
        the loop is continuous.
    harm_before_alarm
        The mean of ``‖y_p‖²`` before the alarm, or in all where there is none.
    data
        Each sample's parameters and measurements.
    """

    detection_probability: float
    interval: tuple[float, float]
    time_to_alarm: float
    harm_before_alarm: float
    unstable: int
    data: xr.Dataset
    _scenario: Scenario

    def to_dataset(self) -> xr.Dataset:
        return self.data

    def to_json(self) -> dict[str, Any]:
        names = "detection_probability interval time_to_alarm harm_before_alarm unstable"
        return {name: getattr(self, name) for name in names.split()}

    def rows(self) -> list[tuple[str, str]]:
        share, low, high = map(percent, (self.detection_probability, *self.interval))
        return [
            ("sampled plants", f"{self.data.sizes['sample']} ({self.unstable} unstable)"),
            ("detected", f"{share} ({low} to {high})"),
            ("median alarm", moment(self._scenario, self.time_to_alarm)),
            ("mean harm before it", f"{self.harm_before_alarm:.6g}"),
        ]


def across_plants(
    model: Model,
    attack: Attack | ArrayLike,
    *,
    samples: int = 600,
    seed: int = 0,
    tail: bool | None = None,
    step: float | None = None,
    linear: bool | None = None,
    progress: Progress = silent,
) -> Exposure:
    """Run one signal, without noise, on plants drawn from the scenario's uncertainty.

    ``tail``, ``step`` and ``linear`` are as in :func:`testbed.simulate`. An ``Attack`` brings its
    own.

    Examples
    --------
    >>> import attacks, testbed
    >>> scenario = testbed.load("paper")
    >>> attacks.across_plants(scenario, attacks.worst_case(scenario)).detection_probability > 0.3
    True
    """
    scenario = as_scenario(model)
    if tail is None:
        tail = attack.tail if isinstance(attack, Attack) else True
    if linear is None:
        linear = isinstance(attack, Attack) and attack._conditions.get("linear", False)
    signal = attack_signal(scenario, attack)
    if signal.ndim != 2:
        raise InputError("Give one signal, shaped (time, channel).")
    rng = np.random.default_rng(whole("seed", seed, 0))
    values = scenario.draw(whole("samples", samples, 1, MAX_SAMPLES), rng)
    step = attack_step(scenario, attack, step)
    return exposure(
        scenario,
        values,
        signal,
        tail=tail,
        step=step,
        linear=bool(linear),
        seed=seed,
        progress=progress,
    )


def exposure(
    scenario: Scenario,
    values: Array,
    signal: Array,
    *,
    tail: bool,
    step: float | None,
    linear: bool,
    seed: int,
    progress: Progress,
) -> Exposure:
    """Run a checked signal on the plant at each row of ``values``."""
    samples = len(values)
    size, parts = max(1, min(256, 10**6 // (scenario.states + 1) ** 2)), []
    for start in range(0, samples, size):
        simulator = Simulator(scenario, values[start : start + size], step, linear=linear)
        runs = simulator.run(signal, tail=tail)
        parts.append({**outcomes(runs), "stable": simulator.radius < 1})
        progress("plants", start + simulator.count, samples)
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    stable = found["stable"]
    if not stable.any():
        raise instability(scenario, values[0])
    alarms = found["alarm_time"][stable & ~found["stealthy"]]
    data = xr.Dataset(
        {"parameters": (("sample", "parameter"), values)}
        | {name: ("sample", column) for name, column in found.items()},
        coords={"parameter": np.array(list(scenario.parameters), str)},
        attrs=provenance(scenario, seed=seed),
    )
    return Exposure(
        detection_probability=len(alarms) / int(stable.sum()),
        interval=clopper_pearson(len(alarms), int(stable.sum()), 1 - CONFIDENCE),
        time_to_alarm=float(np.median(alarms)) if alarms.size else math.nan,
        harm_before_alarm=float(found["harm_before_alarm"][stable].mean()),
        unstable=int((~stable).sum()),
        data=data,
        _scenario=scenario,
    )
