"""A simulation as a dataset."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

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
from testbed.simulation.clock import times
from testbed.simulation.monitors import Monitor
from testbed.simulation.notes import noise_note, run_notes
from testbed.simulation.outside import open_simulator
from testbed.simulation.probe import probe
from testbed.simulation.simulator import Runs, Simulator

#: By name, the axes after ``run``, and the values.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], Any]]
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
    if scenario.equations is not None and widths["x"]:
        coords["process_state"] = scenario.equations.states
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


def outcomes(runs: Runs) -> dict[str, Any]:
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
    linear: bool = False,
    simulator: Any = None,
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
        Of the process, or of all three blocks, as a deviation from rest.
    monitors
        From :func:`calibrate`. Each adds its statistic and its alarm time.
    signals
        False keeps the energies and the alarm time alone, in constant memory.
    step
        For a continuous loop, the time for which each row of the signal is held. By default an
        ``Attack``'s own, or the spacing of the signal's ``time``.
    linear
        Run the linearisation of a process that is given by equations.
    simulator
        Your own simulator, in place of the process: an object with ``reset()`` and
        ``step(inputs)``, ``"MODULE:NAME"`` of what makes one, or the path of an FMU.

    Returns
    -------
    Dataset
        Its signals are deviations. ``attrs["operating_point"]`` has their values at rest, and
        ``attrs["notes"]`` what else to know of the run, both as JSON.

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
    how = {"linear": linear, "simulator": open_simulator(simulator, scenario)}
    if many:
        loop = Simulator(scenario, values, step, **how)
    else:
        loop = conditions.stable_simulator(scenario, values[0], step, **how)
    notes = [] if simulator is None else [probe(scenario, how["simulator"], values[0])]
    count = len(attack) if attack.ndim == 3 else len(values)
    levels = conditions.chosen_noise(scenario, noise)
    rng = np.random.default_rng(whole("seed", seed, 0))
    drawn = conditions.draw_noise(loop, levels, rng, count, attack.shape[-2])
    runs = loop.run(
        attack,
        tail=tail,
        keep=signals or bool(monitors),
        noise=drawn,
        initial=conditions.starting_state(loop, initial_state),
    )
    stable = np.broadcast_to(loop.radius < 1, count)
    if not np.isfinite((runs.performance + runs.residual)[stable & runs.at_rest]).all():
        raise NumericalError(f"{scenario.name}: the energies overflow. Scale the signal down.")
    notes += [*scenario.notes, *run_notes(scenario, runs)]

    variables = _signals(scenario, runs) if signals else {}
    variables |= _measurements(loop, runs, tail=tail)
    if not is_quiet(levels):
        false_alarms = noise_alarms(loop, runs, drawn)
        variables["noise_alarm_time"] = (), false_alarms
        if count == 1 and not math.isnan(false_alarms[0]):
            notes.append(noise_note(scenario, runs.alarm[0], false_alarms[0]))
    variables["stable"] = (), stable
    variables["parameters"] = ("parameter",), np.broadcast_to(values, (count, values.shape[1]))
    attrs = {
        **provenance(scenario, seed=seed),
        **describe_noise(levels),
        "horizon": attack.shape[-2],
        "tail": int(tail),
        "threshold": scenario.threshold,
        "sample_time": loop.step,
        "output_names": json.dumps(scenario.output_names),
        "residual_names": json.dumps(scenario.residual_names),
    }
    if scenario.operating_point or loop.process is not None:
        groups = _named(scenario, loop)
        for signal, names in groups.items():
            own = np.broadcast_to(loop.at_rest(names), (count, len(names)))
            variables[f"{signal}_at_rest"] = (AXES[signal],), own
        if not many:
            rest = {n: loop.at_rest([n]).item() for names in groups.values() for n in names}
            attrs["operating_point"] = json.dumps(rest)
    if scenario.alarm == "none":
        attrs["alarm"] = "none"
    if scenario.window:
        attrs["window"] = scenario.window
    if notes:
        attrs["notes"] = json.dumps(notes, ensure_ascii=False)
    for monitor in monitors:
        if monitor.whitening.shape[1] != loop.widths["y_r"]:
            raise InputError(f"the {monitor.kind} monitor was calibrated for another residual.")
        statistic = monitor.statistic(runs.signals["y_r"])
        if signals:
            variables[f"{monitor.kind}_statistic"] = ("time",), statistic
        variables[f"{monitor.kind}_alarm_time"] = (), monitor.alarm_time(statistic)
        attrs[f"{monitor.kind}_threshold"] = monitor.threshold
    coords = labels(scenario, loop.widths)
    coords["time"] = times(scenario, loop.step, runs.signals["a"].shape[1])
    if loop.watch.has_ends:
        coords.update(alarm=np.array(runs.alarm_use.names), range=np.array(runs.range_use.names))
    if many or attack.ndim == 3:
        variables = {name: (("run", *axes), data) for name, (axes, data) in variables.items()}
    else:
        variables = {name: (axes, data[0]) for name, (axes, data) in variables.items()}
    used = {axis for axes, _ in variables.values() for axis in axes}
    return xr.Dataset(variables, {k: v for k, v in coords.items() if k in used}, attrs)


def _named(scenario: Scenario, loop: Simulator) -> dict[str, tuple[str, ...]]:
    """The signals that have a value at rest."""
    states = {"x": loop.process.states} if loop.process and loop.process.states else {}
    return states | {
        "u": scenario.actuator_names,
        "y": scenario.sensor_names,
        "y_p": scenario.output_names,
    }


def _is_each(scenario: Scenario) -> bool:
    return scenario.alarm == "each" and bool(scenario.residual_names)


def _signals(scenario: Scenario, runs: Runs) -> Variables:
    variables: Variables = {n: (("time", axis), runs.signals[n]) for n, axis in AXES.items()}
    harm, counted = runs.signals["energies"][..., 0], runs.signals["energies"][..., 1:]
    variables["running_performance_energy"] = ("time",), harm
    variables["running_residual_energy"] = ("time",), counted.max(axis=-1)
    if _is_each(scenario):
        variables["running_residual_energies"] = ("time", AXES["y_r"]), counted
    return variables


def _measurements(loop: Simulator, runs: Runs, *, tail: bool) -> Variables:
    """What was measured in each run, less what cannot happen in this scenario."""
    scenario, outputs = loop.scenario, (AXES["y_p"],)
    variables: Variables = {name: ((), value) for name, value in outcomes(runs).items()}
    if _is_each(scenario):
        variables["residual_energies"] = (AXES["y_r"],), runs.residuals
        variables["alarm_times"] = (AXES["y_r"],), runs.alarms
    if scenario.alarms:
        variables["alarm_share"] = ("alarm",), runs.alarm_use.shares
        variables["sounded_at"] = ("alarm",), runs.alarm_use.times
    if scenario.ranges:
        variables["clipped"] = (), runs.clipped
        variables["range_share"] = ("range",), runs.range_use.shares
        variables["clipped_at"] = ("range",), runs.range_use.times
    is_nonlinear = loop.watch.has_ends or loop.process is not None
    if is_nonlinear or scenario.limits:
        passed = np.full(runs.highest.shape, math.nan)
        passed[:, loop.bands.limit.is_set] = runs.limit_use.times
        variables["lowest"], variables["highest"] = (outputs, runs.lowest), (outputs, runs.highest)
        variables["limit_passed_at"] = outputs, passed
    if is_nonlinear:
        variables["blow_up_time"] = (), runs.blow_up
    if tail and (is_nonlinear or scenario.window or scenario.is_continuous or loop.has_integrators):
        variables["at_rest"] = (), runs.at_rest
    return variables
