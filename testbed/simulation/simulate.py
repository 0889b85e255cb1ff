"""A simulation as a dataset."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from testbed.errors import InputError, NumericalError
from testbed.files.results import provenance
from testbed.linear.arrays import Array
from testbed.model.noise import Noise, is_quiet
from testbed.model.scenario import Scenario, as_scenario
from testbed.model.signals import default_names
from testbed.options import Model, whole
from testbed.simulation import conditions
from testbed.simulation.clock import moment, times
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
#: What to tell the user about a run that is not ``at_rest``.
OFFSET = (
    "The loop has an integrator, and this attack leaves it with an offset for ever, so an output "
    "that sees the offset has infinite energy. An attack that ends at rest feeds it a sum of zero."
)


def labels(scenario: Scenario, widths: Mapping[str, int]) -> dict[str, Any]:
    """The coordinates of every axis but run and time."""
    coords: dict[str, Sequence[str]] = {
        axis: [str(i + 1) for i in range(widths[name])] for name, axis in AXES.items()
    }
    coords.update(channel=scenario.channels, parameter=list(scenario.parameters))
    coords.update(actuator=scenario.actuator_names, sensor=scenario.sensor_names)
    if _is_named(scenario):
        coords.update(
            performance_output=scenario.output_names, residual_output=scenario.residual_names
        )
    return {axis: np.array(names, str) for axis, names in coords.items()}


def _is_named(scenario: Scenario) -> bool:
    """Whether ``y_p`` and ``y_r`` are labelled by name.

    A sampled loop of matrices or systems that names neither has them numbered, as released.
    """
    is_typed_transfer = getattr(scenario.process, "transfer", None) is not None
    if scenario.is_continuous or is_typed_transfer or scenario.alarm == "each":
        return True
    outputs, residuals = scenario.output_names, scenario.residual_names
    usual = default_names("output", len(outputs)), scenario.sensor_names
    return outputs not in usual or residuals != default_names("residual", len(residuals))


def noise_alarms(
    simulator: Simulator, runs: Runs, noise: tuple[Array | None, Array | None]
) -> Array:
    """For each run with an alarm, when its noise raises one with no attack. NaN for the others."""
    alarmed, drawn = ~np.isnan(runs.alarm), [part for part in noise if part is not None]
    if not (drawn and alarmed.any()):
        return np.full(len(alarmed), math.nan)
    silence = np.zeros((*drawn[0].shape[:2], simulator.widths["a"]))
    return np.where(alarmed, simulator.run(silence, noise=noise, tail=False).alarm, math.nan)


def noise_note(scenario: Scenario, time: float) -> str:
    """What to tell the user about a value of :func:`noise_alarms`."""
    return (
        f"The noise alone raises this alarm, at {moment(scenario, time)}, so it is no sign that "
        "the attack was detected. `oog calibrate` with --window gives a threshold that noise "
        "seldom reaches."
    )


def outcomes(runs: Runs, threshold: float) -> dict[str, Any]:
    """What was measured in each run."""
    return {
        "performance_energy": runs.performance,
        "residual_energy": runs.residual,
        "stealthy": runs.stealthy,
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
    step: float | None = None,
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
    step
        For a continuous loop, the time for which each row of the signal is held. By default an
        ``Attack``'s own, or the spacing of the signal's ``time``.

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
    step = conditions.attack_step(scenario, signal, step)
    if many:
        simulator = Simulator(scenario, values, step)
    else:
        simulator = conditions.stable_simulator(scenario, values[0], step)
    count = len(attack) if attack.ndim == 3 else len(values)
    levels, rng = (
        conditions.chosen_noise(scenario, noise),
        np.random.default_rng(whole("seed", seed, 0)),
    )
    drawn = conditions.draw_noise(simulator, levels, rng, count, attack.shape[-2])
    runs = simulator.run(
        attack,
        tail=tail,
        keep=signals or bool(monitors),
        noise=drawn,
        initial=conditions.starting_state(simulator, initial_state),
    )
    stable = np.broadcast_to(simulator.radius < 1, count)
    if not np.isfinite((runs.performance + runs.residual)[stable & runs.at_rest]).all():
        raise NumericalError(f"{scenario.name}: the energies overflow. Scale the signal down.")

    variables: dict[str, tuple[tuple[str, ...], Any]] = {}
    is_each = scenario.alarm == "each" and bool(scenario.residual_names)
    if signals:
        variables = {name: (("time", axis), runs.signals[name]) for name, axis in AXES.items()}
        harm, counted = runs.signals["energies"][..., 0], runs.signals["energies"][..., 1:]
        variables["running_performance_energy"] = ("time",), harm
        variables["running_residual_energy"] = ("time",), counted.max(axis=-1)
        if is_each:
            variables["running_residual_energies"] = ("time", AXES["y_r"]), counted
    variables |= {name: ((), value) for name, value in outcomes(runs, scenario.threshold).items()}
    if is_each:
        variables["residual_energies"] = (AXES["y_r"],), runs.residuals
        variables["alarm_times"] = (AXES["y_r"],), runs.alarms
    if not is_quiet(levels):
        variables["noise_alarm_time"] = (), noise_alarms(simulator, runs, drawn)
    if scenario.is_continuous and tail:
        variables["at_rest"] = (), runs.at_rest
    variables["stable"] = (), stable
    variables["parameters"] = ("parameter",), np.broadcast_to(values, (count, values.shape[1]))
    attrs = {
        **provenance(scenario, seed=seed),
        **describe_noise(levels),
        "horizon": attack.shape[-2],
        "tail": int(tail),
        "threshold": scenario.threshold,
        "sample_time": simulator.step,
        "output_names": json.dumps(scenario.output_names),
        "residual_names": json.dumps(scenario.residual_names),
    }
    for monitor in monitors:
        if monitor.whitening.shape[1] != simulator.widths["y_r"]:
            raise InputError(f"the {monitor.kind} monitor was calibrated for another residual.")
        statistic = monitor.statistic(runs.signals["y_r"])
        if signals:
            variables[f"{monitor.kind}_statistic"] = ("time",), statistic
        variables[f"{monitor.kind}_alarm_time"] = (), monitor.alarm_time(statistic)
        attrs[f"{monitor.kind}_threshold"] = monitor.threshold
    coords = labels(scenario, simulator.widths)
    coords["time"] = times(scenario, simulator.step, runs.signals["a"].shape[1])
    if many or attack.ndim == 3:
        variables = {name: (("run", *axes), data) for name, (axes, data) in variables.items()}
    else:
        variables = {name: (axes, data[0]) for name, (axes, data) in variables.items()}
    used = {axis for axes, _ in variables.values() for axis in axes}
    return xr.Dataset(variables, {k: v for k, v in coords.items() if k in used}, attrs)
