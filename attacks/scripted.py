"""The classic attacks, which know nothing of the loop."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from attacks.result import Attack
from attacks.witness import Bench, Trial, largest_size
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.model.noise import Noise, is_quiet
from testbed.model.scenario import Scenario
from testbed.model.sizes import MAX_STEPS
from testbed.model.stability import instability
from testbed.notes import Note
from testbed.options import At, Model, between, choice, whole, with_open_channels
from testbed.result import figure
from testbed.simulation import conditions, stepping
from testbed.simulation.clock import round_step
from testbed.simulation.notes import OFFSET, noise_note
from testbed.simulation.simulate import noise_alarms
from testbed.simulation.simulator import Tamper

Classic = Literal["bias", "ramp", "sinusoid", "replay", "dos", "scaling"]
ADDITIVE = ("bias", "ramp", "sinusoid")
TAMPERING = {"replay": stepping.REPLAY, "dos": stepping.HOLD, "scaling": stepping.SCALE}
CLASSIC = (*ADDITIVE, *TAMPERING)
#: The kinds that each of these options shapes.
SETTINGS = {"amplitude": ADDITIVE, "frequency": ("sinusoid",), "factor": ("scaling",)}

# The share of the threshold that an attack scaled to stay stealthy leaves unused.
MARGIN = 1e-6
# By default, a continuous loop's sinusoid turns by at most this many rad in a step.
SMOOTH = 0.3


def script(kind: str, horizon: int, start: int, end: int, channels: int, frequency: float) -> Array:
    """An additive attack of amplitude 1 on every channel, or zeros for any other kind."""
    signal, steps = np.zeros((horizon, channels)), np.arange(end - start)[:, None]
    if kind == "bias":
        signal[start:end] = 1
    elif kind == "ramp":
        signal[start:end] = (steps + 1) / (end - start)
    elif kind == "sinusoid":
        signal[start:end] = np.cos(frequency * steps)
    return signal


def run_script(
    bench: Bench, kind: str, unit: Array, window: range, size: float, *, keep: bool = False
) -> Trial:
    """Run a script at a size: its amplitude, or for scaling the factor less 1."""
    tamper = Tamper(TAMPERING.get(kind, stepping.ADD), window.start, window.stop, 1 + size)
    return bench.trial(size * unit, tamper=tamper, keep=keep)


def classic(
    model: Model,
    kind: Classic,
    *,
    horizon: int = 200,
    start: int | None = None,
    end: int | None = None,
    amplitude: float = 1.0,
    frequency: float = 0.3,
    factor: float = 1.5,
    stealthy: bool = False,
    noise: Noise | bool = False,
    initial_state: ArrayLike | None = None,
    seed: int = 0,
    at: At = None,
    step: float | None = None,
    linear: bool = False,
    simulator: Any = None,
) -> Attack:
    """A scripted attack on every open channel, over the steps ``start <= k < end``.

    ``"bias"``, ``"ramp"`` and ``"sinusoid"`` add a signal of peak ``amplitude``. ``"replay"`` loops
    what the channels carried just before the start, ``"dos"`` holds their last value, and
    ``"scaling"`` multiplies them by ``factor``. These three need noise or an initial state to act
    on, and the result's signal is what they added.

    Parameters
    ----------
    start, end
        By default a quarter of the horizon, and the horizon.
    frequency
        Of the sinusoid, in rad/sample, or in rad per unit of time for a continuous loop.
    stealthy
        Scale the amplitude, or the factor's distance from 1, to just fit every alarm and range.
    step
        For a continuous loop, the length of a step. By default it suits the loop and the sinusoid.
    linear, simulator
        As in :func:`testbed.simulate`.

    Examples
    --------
    >>> import attacks, testbed
    >>> attack = attacks.classic(testbed.load("paper"), "bias", stealthy=True)
    >>> attack.stealthy, round(attack.residual_energy, 4)
    (True, 1.0)
    """
    choice("kind", kind, CLASSIC)
    horizon = whole("horizon", horizon, 1, MAX_STEPS)
    start = horizon // 4 if start is None else whole("start", start, 0)
    end = horizon if end is None else whole("end", end)
    if not start < end <= horizon:
        raise InputError(f"start {start}, end {end} and horizon {horizon} must rise in this order.")
    for name, value in (("amplitude", amplitude), ("frequency", frequency), ("factor", factor)):
        between(name, value, -math.inf)
    scenario = with_open_channels(model)
    point, levels = scenario.point(at), conditions.chosen_noise(scenario, noise)
    step = conditions.attack_step(scenario, None, step)
    if scenario.is_continuous:
        step, frequency = _held(scenario, point, kind, step, frequency)
    bench = Bench.on(scenario, point[None], step, linear=linear, simulator=simulator)
    if not bench.simulator.radius[0] < 1:
        raise instability(scenario, point)
    initial = conditions.starting_state(bench.simulator, initial_state)
    if kind in TAMPERING:
        _check_tampering(kind, start, stealthy, is_quiet(levels) and initial is None)
    rng = np.random.default_rng(whole("seed", seed, 0))
    drawn = conditions.draw_noise(bench.simulator, levels, rng, 1, horizon)
    unit = script(kind, horizon, start, end, len(scenario.channels), frequency)
    replay = {**bench.replay, "noise": levels, "initial_state": initial, "seed": seed}
    bench = replace(bench, noise=drawn, initial=initial, replay=replay)
    run = partial(run_script, kind=kind, unit=unit, window=range(start, end))
    size, notes = amplitude if kind in ADDITIVE else factor - 1, []
    if stealthy:
        largest = _stealthy_share(bench, run, size)
        if largest is None:
            text = "No size of this attack comes near an alarm, so it was not scaled."
            notes.append(Note(text, "not-scaled"))
        size *= largest or 1.0
    trial = run(bench, size=size, keep=kind in TAMPERING)
    runs = trial.runs
    if not _leaves_offset(trial) and not np.isfinite(trial.harm + trial.residual):
        raise NumericalError(f"{scenario.name}: the loop overflows under this attack. Shorten it.")
    if not math.isnan(alarm := noise_alarms(bench.simulator, runs, drawn)[0]):
        notes.append(noise_note(scenario, runs.alarm[0], alarm))
    source = f"from step {start} to {end}"
    if kind in ADDITIVE or kind == "scaling":
        source += f", amplitude {size:.6g}" if kind in ADDITIVE else f", factor {1 + size:.6g}"
    if kind in TAMPERING:
        trial = replace(trial, signal=runs.signals["a"][0, :horizon])
    return bench.attack(trial, Attack, kind=kind, source=source, notes=tuple(notes))


def _leaves_offset(trial: Trial) -> bool:
    return bool(trial.runs.settled[0] and not trial.runs.at_rest[0])


def _stealthy_share(bench: Bench, run: Callable[..., Trial], size: float) -> float | None:
    """The multiple of ``size`` that just fits the alarms, and the ranges too if any does."""
    if bench.simulator.has_integrators:
        trial = run(bench, size=size)
        if _leaves_offset(trial) and trial.spent == math.inf:
            raise InputError(f"No size of this attack is stealthy. {OFFSET}")

    def largest(within: Bench) -> float | None:
        return largest_size(lambda share: run(within, size=share * size).spent, MARGIN)

    share = largest(bench)
    if share == 0 and bench.simulator.scenario.ranges:
        share = largest(replace(bench, in_range=False))
    if share == 0:
        raise InputError(
            "The noise or the initial state alone raises the alarm, so no attack can be stealthy. "
            "Lower them, shorten the horizon, or raise detector.threshold."
        )
    return share


def _held(
    scenario: Scenario, point: Array, kind: str, step: float | None, frequency: float
) -> tuple[float, float]:
    """The step for a continuous loop, and the frequency in rad for each step."""
    if kind in TAMPERING:
        raise InputError(
            f"{scenario.name} is in continuous time, and the kind {kind} acts on samples. Use "
            f"{', '.join(ADDITIVE)}, or give the loop as a process with a sample_time."
        )
    rate = abs(frequency) if kind == "sinusoid" else 0.0
    if step is None:
        step = conditions.natural_step(scenario, point)
        step = round_step(SMOOTH / rate) if rate * step > SMOOTH else step
    if rate * step > math.pi:
        raise InputError(
            f"a step of {step:g} is too long for a sinusoid of frequency {frequency:g}. Give at "
            f"most {figure(math.pi / rate, 3)}."
        )
    return step, frequency * step


def _check_tampering(kind: str, start: int, stealthy: bool, at_rest: bool) -> None:
    if at_rest:
        raise InputError(
            f"The kind {kind} changes nothing in a loop at rest. Give it noise or an initial state."
        )
    if kind != "scaling" and start == 0:
        raise InputError(f"The kind {kind} needs a start of at least 1, to have a value to repeat.")
    if kind != "scaling" and stealthy:
        raise InputError(f"The kind {kind} has no size to scale. Shorten it to keep it stealthy.")
