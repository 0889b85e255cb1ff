"""Whether an outside simulator behaves as the scenario's model says, on a small probe."""

from typing import Any

import numpy as np

from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.result import figure
from testbed.simulation.conditions import stable_simulator
from testbed.simulation.outside import ROUNDING
from testbed.simulation.simulator import Simulator

# On the model, the probe uses this share of the tightest alarm, range or limit,
SHARE = 0.05
# and it lasts for about four time constants of the loop, within these numbers of steps.
SHORTEST, LONGEST = 40, 600
# Two responses agree if they differ by no more than this share of the larger.
AGREEMENT = 0.1
# A pulse so small that nothing clips, from which the probe's size is scaled.
TINY = 1e-9


def probe(scenario: Scenario, simulator: Any, point: Array | None = None) -> Note:
    """Push each actuator a little, in the closed loop, on the model and on the simulator.

    The code is ``"simulator-agrees"``, ``"simulator-disagrees"``, or ``"simulator-unclear"`` where
    the simulator's own noise hides the answer. Runs with no push are subtracted first.
    """
    pushed = scenario.with_channels(scenario.actuator_names)
    point = scenario.point() if point is None else point
    model, real = (
        stable_simulator(pushed, point),
        Simulator(pushed, point[None], simulator=simulator),
    )
    pulses, names = _pulses(model), scenario.sensor_names + scenario.output_names
    quiet = np.zeros((2, *pulses.shape[1:]))
    expected, found = _responses(model, pulses), _responses(real, np.concatenate([quiet, pulses]))
    drift, noise, found = found[0], found[1] - found[0], found[2:] - found[0]

    rest, stated = real.at_rest(names)[0], model.at_rest(names)[0]
    floor = np.maximum(ROUNDING * np.abs(rest), np.finfo(float).tiny)
    sizes = np.maximum(np.maximum(_rms(expected), _rms(found)), floor)
    # Noise adds to the gap, so only the gap beyond twice the noise is the model's fault.
    gaps, blur = _rms(found - expected) / sizes, _rms(noise[None]) / sizes
    worst = int(np.argmax(gaps - 2 * blur))
    findings = []
    if gaps[worst] - 2 * blur[worst] > AGREEMENT:
        ratio = _rms(found)[worst] / max(_rms(expected)[worst], floor[worst])
        is_opposite = np.vdot(found[..., worst], expected[..., worst]) < 0
        findings.append(
            f"{names[worst]} responds {figure(ratio, 3)} times as much as the model says"
            f"{', the opposite way,' if is_opposite else ','} and the two responses differ by "
            f"{gaps[worst]:.0%}"
        )
    is_stated = np.array([name in scenario.operating_point for name in names])
    off = is_stated * np.abs(rest - stated) / (sizes + 3 * _rms(drift[None]))
    if off[index := off.argmax()] > 1:
        findings.append(f"{names[index]} rests at {rest[index]:.6g}, not {stated[index]:.6g}")
    moved = np.abs(drift).max(axis=0)
    if (is_moving := moved > sizes * (1 + 5 * blur)).any():
        index = (is_moving * moved / sizes).argmax()
        findings.append(f"{names[index]} moves by {figure(moved[index], 3)} with no attack")
    if findings:
        return Note(
            f"The simulator and the model disagree on a small probe: {'; '.join(findings)}. "
            "Figures from the model may not hold for the simulator, and an attack designed on the "
            "model may do far less than is possible. Check the names, the units, the sample time "
            "and the operating point. A dead band can also swallow the probe.",
            "simulator-disagrees",
            "warning",
        )
    if max(gaps.max(), blur.max()) > AGREEMENT:
        return Note(
            f"The simulator does not repeat itself, and its noise on {names[blur.argmax()]} hides "
            "whether it agrees with the model. An attack that was stealthy in one run may not be "
            "in the next. Turn its noise off, or seed it in reset().",
            "simulator-unclear",
            "caution",
        )
    text = f"The simulator agrees with the model on a small probe, to {gaps.max():.1%}."
    return Note(text, "simulator-agrees")


def _pulses(model: Simulator) -> Array:
    """A pulse on each actuator in turn, towards the side with more room: (run, time, actuator)."""
    scenario = model.scenario
    steps = min(max(model.settling // 5, SHORTEST), LONGEST) + scenario.states
    low, high = (ends[0] for ends in model.bands.actuator_range)
    sides = np.diag(np.where(high >= -low, 1.0, -1.0))
    unit = sides[:, None] * (np.arange(steps) < steps // 2)[:, None]
    runs = Simulator(scenario, model.values, linear=True).run(TINY * unit, tail=False)
    energies = len(model.watch.energy_alarms)
    shares = np.hstack([runs.alarm_use.shares, runs.range_use.shares, runs.limit_use.shares])
    shares[:, :energies] = np.sqrt(shares[:, :energies])
    used = shares.max(axis=1, where=np.isfinite(shares), initial=0.0) / TINY
    # Nor does it move an actuator by more than that share of its value at rest, where it has one.
    rest = np.abs(model.at_rest(scenario.actuator_names)[0])
    used = np.maximum(used, 1 / np.where(rest > 0, rest, np.inf))
    return np.asarray(unit * (SHARE / np.where(used > 0, used, 1.0))[:, None, None])


def _responses(simulator: Simulator, signals: Array) -> Array:
    found = simulator.run(signals, tail=False, keep=True).signals
    return np.nan_to_num(np.concatenate([found["y"], found["y_p"]], axis=-1))


def _rms(responses: Array) -> Array:
    return np.asarray(np.sqrt((responses**2).mean(axis=(0, 1))))
