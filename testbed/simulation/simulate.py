"""A simulation as a dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from testbed.errors import InputError, NumericalError
from testbed.files.results import provenance
from testbed.model.noise import Noise
from testbed.model.scenario import Scenario, as_scenario
from testbed.options import Model, whole
from testbed.simulation import conditions
from testbed.simulation.monitors import Monitor
from testbed.simulation.simulator import Runs, Simulator

#: The axis of each signal, after time.
AXES = {
    "a": "channel",
    "x": "process_state",
    "z": "controller_state",
    "s": "detector_state",
    "u": "actuator",
    "u_received": "actuator",
    "y": "sensor",
    "y_received": "sensor",
    "y_p": "performance_output",
    "y_r": "residual_output",
}


def labels(scenario: Scenario, widths: Mapping[str, int]) -> dict[str, Any]:
    """The coordinates of every axis but run and time."""
    coords: dict[str, Sequence[str]] = {
        axis: [str(i + 1) for i in range(widths[name])] for name, axis in AXES.items()
    }
    coords.update(channel=scenario.channels, parameter=list(scenario.parameters))
    coords.update(actuator=scenario.actuator_names, sensor=scenario.sensor_names)
    return {axis: np.array(names, str) for axis, names in coords.items()}


def outcomes(runs: Runs, threshold: float) -> dict[str, Any]:
    """What was measured in each run."""
    return {
        "performance_energy": runs.performance,
        "residual_energy": runs.residual,
        "stealthy": runs.residual <= threshold,
        "alarm_time": runs.alarm,
        "harm_before_alarm": runs.harm_before_alarm,
    }


def describe_noise(noise: Noise) -> dict[str, Any]:
    return {"process_noise": noise.process, "measurement_noise": noise.measurement}


def simulate(
    model: Model,
    signal: Any,
    *,
    at: Mapping[str, ArrayLike] | None = None,
    tail: bool = True,
    noise: Noise | bool = False,
    initial_state: ArrayLike | None = None,
    monitors: Sequence[Monitor] = (),
    seed: int = 0,
    signals: bool = True,
) -> xr.Dataset:
    """Step the process, the controller and the detector under an attack.

    Parameters
    ----------
    signal
        Shaped (time, channel), or (run, time, channel) for many attacks. An ``Attack``, a pandas
        table or xarray data is matched to the open channels by name.
    at
        Parameter values. Lists of values give many realisations, along the axis ``run``.
    tail
        Go on after the attack until the loop is at rest, and count that energy too.
    noise
        True for the scenario's own. It acts while the signal lasts, and not in the tail.
    initial_state
        Of the process, or of all three blocks.
    monitors
        From :func:`calibrate`. Each adds its statistic and its alarm time.
    signals
        False keeps the energies and the alarm time alone, in constant memory.

    Examples
    --------
    >>> import testbed
    >>> run = testbed.simulate(testbed.load("paper"), [[0.1, 0.0]])
    >>> bool(run.stealthy), run.y_r.dims
    (True, ('time', 'residual_output'))
    """
    scenario = as_scenario(model)
    attack = conditions.attack_signal(scenario, signal)
    values, many = conditions.realisations(scenario, at)
    if many and attack.ndim == 3 and len(attack) != len(values):
        raise InputError(f"there are {len(attack)} signals for {len(values)} realisations.")
    kinds = [getattr(monitor, "kind", None) for monitor in monitors]
    if None in kinds or len(set(kinds)) < len(kinds):
        raise InputError("monitors must come from testbed.calibrate, at most one of each kind.")
    simulator = (
        Simulator(scenario, values) if many else conditions.stable_simulator(scenario, values[0])
    )
    count = len(attack) if attack.ndim == 3 else len(values)
    levels, rng = (
        conditions.chosen_noise(scenario, noise),
        np.random.default_rng(whole("seed", seed, 0)),
    )
    runs = simulator.run(
        attack,
        tail=tail,
        keep=signals or bool(monitors),
        noise=conditions.draw_noise(simulator, levels, rng, count, attack.shape[-2]),
        initial=conditions.starting_state(simulator, initial_state),
    )
    stable = np.broadcast_to(simulator.radius < 1, count)
    if not np.isfinite((runs.performance + runs.residual)[stable]).all():
        raise NumericalError(f"{scenario.name}: the energies overflow. Scale the signal down.")

    variables: dict[str, tuple[tuple[str, ...], Any]] = {}
    if signals:
        variables = {name: (("time", axis), runs.signals[name]) for name, axis in AXES.items()}
        for column, name in enumerate(("running_performance_energy", "running_residual_energy")):
            variables[name] = ("time",), runs.signals["energies"][..., column]
    variables |= {name: ((), value) for name, value in outcomes(runs, scenario.threshold).items()}
    variables["stable"] = (), stable
    variables["parameters"] = ("parameter",), np.broadcast_to(values, (count, values.shape[1]))
    attrs = {
        **provenance(scenario, seed=seed),
        **describe_noise(levels),
        "horizon": attack.shape[-2],
        "tail": int(tail),
        "threshold": scenario.threshold,
        "sample_time": scenario.sample_time,
    }
    for monitor in monitors:
        if monitor.whitening.shape[1] != simulator.widths["y_r"]:
            raise InputError(f"the {monitor.kind} monitor was calibrated for another residual.")
        statistic = monitor.statistic(runs.signals["y_r"])
        if signals:
            variables[f"{monitor.kind}_statistic"] = ("time",), statistic
        variables[f"{monitor.kind}_alarm_time"] = (), monitor.alarm_time(statistic)
        attrs[f"{monitor.kind}_threshold"] = monitor.threshold
    coords = {**labels(scenario, simulator.widths), "time": np.arange(runs.signals["a"].shape[1])}
    if many or attack.ndim == 3:
        variables = {name: (("run", *axes), data) for name, (axes, data) in variables.items()}
    else:
        variables = {name: (axes, data[0]) for name, (axes, data) in variables.items()}
    used = {axis for axes, _ in variables.values() for axis in axes}
    return xr.Dataset(variables, {k: v for k, v in coords.items() if k in used}, attrs)
