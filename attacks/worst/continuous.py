"""Witnesses for a continuous loop, which are held over steps.

Under a held attack the loop is exactly a discrete one, whose own worst attack is known. Its impact
rises to the continuous loop's as the step shrinks, so the step is shortened until it is enough.
Nothing here uses the map by which the prediction was made.
"""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from attacks.worst.designs import Design, design_for, optimal, tapered
from attacks.worst.tapers import Band
from attacks.worst.waveforms import Tone
from testbed.analysis.gain import Gain
from testbed.analysis.problem import Limits, solve_view
from testbed.errors import NumericalError, UnstableLoopError
from testbed.linear.arrays import Array, energy_factor
from testbed.linear.response import best_direction, respond, unit
from testbed.linear.scaling import scale
from testbed.linear.solvers.finite_horizon import best_of_length
from testbed.linear.steady import steady
from testbed.linear.system import Matrices
from testbed.linear.view import View
from testbed.linear.zeros.verdict import Structure
from testbed.model.scenario import Scenario
from testbed.progress import Progress, silent
from testbed.simulation.clock import round_step
from testbed.simulation.simulator import Simulator

# The first step tried turns the worst sinusoid, or the slowest mode, by at most this many rad.
FIRST_TURN = 0.5
# Each step tried is about half the one before, so these span eight decades.
STEPS_TRIED = 24
# Holding may cost this share of what a finite impact may lose. The taper gets the rest.
HOLDING = 0.4
# Where the impact has no limit, the held loop must allow this multiple of the goal.
HEADROOM = 3
# An attack in a null space takes at first and at most this many steps.
SHORTEST, LONGEST = 32, 512
# A supremum at infinite frequency is sought at these frequencies, in rad for each step.
FAST = np.geomspace(math.pi, 0.02, 12)
# Making and simulating a signal adds white noise of about this share of its size.
ROUNDING = 1e-15
# Double precision holds a sinusoid back if that noise is more than this share of its residual.
ROUNDED = 0.01
# A shorter step is kept only if it raises a finite impact, or an infinite one, by this share.
FINITE_RISE, UNBOUNDED_RISE = 1e-6, 0.2
# Steps are shortened no further once two halvings have gained less than this share of what is
# missing, and the quickest mode turns by less than this many rad in a step.
STALLED, RESOLVED_TURN = 0.01, 0.01
# A sinusoid that needs more steps than this hides by a cancellation between channels. That holds in
# a narrow band only, unless the direction follows the frequency, as the optimal attack's does.
NARROW = 1e4
# Past this many states × channels, a design takes seconds and is reported as progress.
NOTICED_SIZE = 500


def held_loop(simulator: Simulator, inputs: Array) -> tuple[Matrices, Array, Array]:
    """A stable discrete loop, the taps that turn its input into an attack that ends at rest, and K.

    The attack is ``inputs`` times that input, less whatever the step before fed the integrators.
    That part is ``K x``.
    """
    loop = simulator.held[0].loop.through(inputs)
    V, W = simulator.flows[0].integrators
    if not len(W):
        return loop, inputs[None], np.zeros((len(inputs), len(loop.A)))
    found = steady(loop, V, W)
    return found.loop, inputs @ found.taps, inputs @ found.K


def _steps(first: float) -> Iterator[float]:
    step = round_step(first)
    for _ in range(STEPS_TRIED):
        yield step
        step = round_step(0.6 * step)


def _independent_inputs(simulator: Simulator) -> Array:
    """As many mixtures of the channels as the residual can tell apart."""
    flow = simulator.flows[0]
    n = simulator.scenario.states
    outputs = simulator.split(flow.signals.T)
    # One Euler step has the same transfer matrix in another variable, and so the same rank.
    motion = np.eye(*flow.motion.shape) + flow.motion / (2 * flow.speed or 1.0)
    Yp, Yr = outputs["y_p"].T, outputs["y_r"].T
    loop = Matrices(motion[:, :n], motion[:, n:], Yp[:, :n], Yp[:, n:], Yr[:, :n], Yr[:, n:])
    return Structure(loop).whole.taps[0]


def held_design(
    scenario: Scenario,
    point: Array,
    gain: Gain,
    goal: float,
    step: float | None,
    progress: Progress = silent,
) -> tuple[Design, Simulator]:
    """The design for a continuous ``gain``, at this step or at one that reaches the goal."""
    simulator = Simulator(scenario, point[None], step, small_signal=True)
    slowest, quickest = simulator.flows[0].pace
    rate = max(slowest, quickest if gain.frequency == math.inf else gain.frequency or 0.0)
    inputs, in_null_space = _inputs(simulator, gain)
    enough = gain.impact - HOLDING * (gain.impact - goal) if gain.bounded else HEADROOM * goal
    rise = FINITE_RISE if gain.bounded else UNBOUNDED_RISE
    best: tuple[Design, Simulator] | None = None
    impacts = [0.0, 0.0]
    failure = None
    error = math.inf  # Unless the search ends by itself, rounding may be what stopped it.
    for tried, length in enumerate([step] if step else _steps(FIRST_TURN / rate)):
        if scenario.states * len(scenario.channels) > NOTICED_SIZE:
            progress("lengths of step tried", tried, None)
        simulator = Simulator(scenario, point[None], length, small_signal=True)
        try:
            if in_null_space:
                design = _in_null_space(simulator, goal, tried, tail=gain.terminal == "rest")
            else:
                design = _at_step(simulator, inputs, gain, goal)
        except (NumericalError, UnstableLoopError, np.linalg.LinAlgError) as raised:
            failure = raised
            continue
        assert design.ratio is not None
        impact = design.ratio * scenario.threshold
        if best is None or impact >= enough or impact > max(impacts) * (1 + rise):
            best = design, simulator
        # Once a step resolves every mode, what holding costs falls at least as its square.
        has_stalled = abs(impact - impacts[-2]) < STALLED * min(enough - impact, impact)
        if impact >= enough or (has_stalled and length * max(rate, quickest) < RESOLVED_TURN):
            error = design.error
            break
        impacts.append(impact)
    if best is None:
        raise NumericalError(f"no attack held over steps could be designed, as {failure}")
    design, simulator = best
    if not gain.bounded and not in_null_space:
        source = f"near the residual's zero {_place_of_zero(gain)}"
        design = replace(design, kind="zero", source=source, rate=None)
    return replace(design, error=max(error, gain.error) if gain.decided else math.inf), simulator


def _inputs(simulator: Simulator, gain: Gain) -> tuple[Array, bool]:
    """The mixtures of the channels to attack, and whether the attack hides in a null space."""
    channels = np.eye(len(simulator.scenario.channels))
    if gain.energy is not None or gain.value == 0:
        return channels, False
    independent = _independent_inputs(simulator)
    if independent.shape[1] == len(channels):
        return channels, False
    if not gain.bounded and gain.frequency is None:
        return channels, True
    return independent, False


def _place_of_zero(gain: Gain) -> str:
    if gain.frequency is None:
        return "in the right half-plane"
    return "at infinite frequency" if gain.frequency == math.inf else "on the imaginary axis"


def _at_step(simulator: Simulator, inputs: Array, gain: Gain, goal: float) -> Design:
    # What hides from the sum of the residuals hides from each of them.
    alarms = simulator.alarms if gain.bounded else 1
    if gain.frequency == math.inf and gain.energy is None and alarms == 1:
        return _fast_tone(simulator, inputs, bounded=gain.bounded)
    loop, taps, feedback = held_loop(simulator, inputs)
    limits = replace(Limits.of(simulator.scenario, gain.terminal, gain.energy), alarms=alarms)
    if not limits.has_alarm:
        loop = loop._replace(Cr=loop.Cr[:0], Dr=loop.Dr[:0])
    root = math.sqrt(simulator.step)
    attack = None if gain.energy is None else (root * feedback, root * inputs)
    loss = (1 - HOLDING) * (1 - goal / gain.impact) if 0 < gain.impact < math.inf else 0.5
    solution = solve_view(View(loop, loop, attack, given_attack=attack), limits)
    design = design_for(solution, simulator, taps, loss=loss)
    if gain.bounded and design.ratio == math.inf:
        raise NumericalError("the held loop's residual is lost in rounding")
    return design


def _fast_tone(simulator: Simulator, inputs: Array, *, bounded: bool) -> Design:
    """The best of the sinusoids that are fast beside the step, allowing for their own rounding."""
    loop, taps, _ = held_loop(simulator, inputs)
    # White noise on a channel reaches the residual as strongly as a pulse on it does.
    pulse_response = np.vstack([energy_factor(loop.A, loop.Cr) @ loop.B, loop.Dr])
    rounding = ROUNDING * np.diag(np.linalg.norm(pulse_response, axis=0))
    Gp, Gr = respond(loop, FAST)
    ratios, directions = best_direction(Gp, np.hstack([Gr, np.tile(rounding, (len(FAST), 1, 1))]))
    best = int(ratios.argmax())
    tone = Tone(cmath.exp(1j * FAST[best]), unit(directions[best])[None])
    design = tapered(Band(tone, loop, tone.taps), "fast, as the supremum is at infinite frequency")
    if not bounded and inputs.shape[1] > 1 and design.estimate(0.5) > NARROW:
        return _short_optimum(loop, taps, LONGEST // 4, tail=True)
    from_rounding = np.linalg.norm(rounding @ directions[best]) ** 2
    from_tone = np.linalg.norm(Gr[best] @ directions[best]) ** 2
    error = float(from_rounding / from_tone) if from_rounding < ROUNDED * from_tone else math.inf
    design = replace(design, ratio=float(ratios[best]), error=error, frequency=float(FAST[best]))
    return design.through(taps, len(taps) - 1)


def _in_null_space(simulator: Simulator, goal: float, tried: int, *, tail: bool) -> Design:
    """The best short attack. A held signal can follow the null space only to within its step."""
    loop, taps, _ = held_loop(simulator, np.eye(simulator.widths["a"]))
    n, m = loop.B.shape
    units = scale(loop).channels
    # The attack's size counts as a further residual, which keeps it no larger than it need be.
    # That penalty falls with each try.
    harm = np.vstack([energy_factor(loop.A, loop.Cp) @ loop.B, loop.Dp]) * units
    aim = goal / simulator.scenario.threshold
    penalty = np.linalg.norm(harm) / math.sqrt(aim * 10.0 ** (2 + tried)) * np.diag(1 / units)
    loop = loop._replace(
        Cr=np.vstack([loop.Cr, np.zeros((m, n))]), Dr=np.vstack([loop.Dr, penalty])
    )
    design = _short_optimum(loop, taps, min(SHORTEST * 2**tried, LONGEST), tail=tail)
    return replace(design, kind="null" if tail else "zero", source="in the residual's null space")


def _short_optimum(loop: Matrices, taps: Array, horizon: int, *, tail: bool) -> Design:
    best = best_of_length(loop, horizon, tail=tail)
    design = replace(optimal(loop, math.inf, tail=tail), estimate=lambda aim: horizon)
    design = replace(design, ratio=best.ratio, error=0.0 if best.exact else math.inf)
    return design.through(taps, len(taps) - 1 if tail else 0)
