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
from testbed.errors import NumericalError, UnstableLoopError
from testbed.linear.arrays import Array, energy_factor
from testbed.linear.response import best_direction, respond, unit
from testbed.linear.scaling import scale
from testbed.linear.solvers.finite_horizon import best_of_length
from testbed.linear.system import Matrices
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
# A supremum at infinite frequency is sought at these frequencies, in rad for each step. Making and
# simulating a signal adds white noise of about this share of its size. A tone whose residual is
# more than this share such noise is held back by double precision.
FAST, ROUNDING, ROUNDED = np.geomspace(math.pi, 0.02, 12), 1e-15, 0.01
# A sinusoid that needs more steps than this hides by a cancellation between channels. That holds in
# a narrow band only, unless the direction follows the frequency, as the optimal attack's does.
NARROW = 1e4
# Past this many states × channels, a design takes seconds and is reported as progress.
NOTICED_SIZE = 500
# The attack does not reach an integrator that gets less than this share of what it feeds the state.
UNREACHED = 1e-10


def held_loop(simulator: Simulator, inputs: Array) -> tuple[Matrices, Array, Array]:
    """A stable discrete loop, the taps that turn its input into an attack that ends at rest, and K.

    The attack is ``inputs`` times that input, less whatever the step before fed the integrators.
    That part is ``K x``.
    """
    loop = simulator.held[0].loop.through(inputs)
    V, W = simulator.flows[0].integrators
    if not len(W):
        return loop, inputs[None], np.zeros((len(inputs), len(loop.A)))
    fed, floor = W @ loop.B, UNREACHED * (np.abs(W).max() * np.abs(loop.B).sum(axis=0)).max()
    left, values, right = np.linalg.svd(fed, full_matrices=False)
    undo = (right.T[:, values > floor] / values[values > floor]) @ left.T[values > floor]
    A, B, Cp, Dp, Cr, Dr = loop
    K, unreached = -undo @ W, V @ (W - fed @ undo @ W)
    stable = Matrices(A + B @ K - unreached, B, Cp + Dp @ K, Dp, Cr + Dr @ K, Dr)
    return stable, np.array([inputs, -inputs @ undo @ fed]), inputs @ K


def _steps(first: float) -> Iterator[float]:
    step = round_step(first)
    for _ in range(STEPS_TRIED):
        yield step
        step = round_step(0.6 * step)


def _independent_inputs(simulator: Simulator) -> Array:
    """As many mixtures of the channels as the residual can tell apart."""
    flow, n = simulator.flows[0], simulator.scenario.states
    outputs = simulator.split(flow.signals.T)
    # One Euler step has the same transfer matrix in another variable, and so the same rank.
    motion = np.eye(*flow.motion.shape) + flow.motion / (2 * flow.speed or 1.0)
    whole = (motion, outputs["y_p"].T, outputs["y_r"].T)
    structure = Structure(Matrices(*(part for M in whole for part in (M[:, :n], M[:, n:]))))
    return structure.whole.taps[0]


def held_design(
    scenario: Scenario,
    point: Array,
    gain: Gain,
    goal: float,
    step: float | None,
    progress: Progress = silent,
) -> tuple[Design, Simulator]:
    """The design for a continuous ``gain``, at this step or at one that reaches the goal."""
    simulator = Simulator(scenario, point[None], step)
    (slowest, quickest), m = simulator.flows[0].pace, len(scenario.channels)
    rate = max(slowest, quickest if gain.frequency == math.inf else gain.frequency or 0.0)
    inputs = _independent_inputs(simulator) if gain.energy is None and gain.value else np.eye(m)
    is_null = inputs.shape[1] < m and not gain.bounded and gain.frequency is None
    inputs = np.eye(m) if is_null or inputs.shape[1] == m else inputs
    is_single = gain.energy is None and (simulator.alarms == 1 or not gain.bounded)
    is_fast = is_single and gain.frequency == math.inf
    enough = gain.impact - HOLDING * (gain.impact - goal) if gain.bounded else HEADROOM * goal
    best: tuple[Design, Simulator] | None = None
    impacts, failure, error = [0.0, 0.0], None, math.inf
    for tried, length in enumerate([step] if step else _steps(FIRST_TURN / rate)):
        if scenario.states * m > NOTICED_SIZE:
            progress("lengths of step tried", tried, None)
        simulator = Simulator(scenario, point[None], length)
        try:
            if is_null:
                design = _in_null_space(simulator, goal, tried, tail=gain.terminal == "rest")
            elif is_fast:
                design = _fast_tone(simulator, inputs, bounded=gain.bounded)
            else:
                design = _at_step(simulator, inputs, gain, goal)
        except (NumericalError, UnstableLoopError, np.linalg.LinAlgError) as raised:
            failure = raised
            continue
        assert design.ratio is not None
        impacts.append(design.ratio * scenario.threshold)
        if best is None or impacts[-1] > max(impacts[:-1]) * (1 + (1e-6 if gain.bounded else 0.2)):
            best = design, simulator
        if impacts[-1] >= enough:
            best, error = (design, simulator), design.error
            break
        # Once a step resolves every mode, what holding costs falls at least as its square.
        is_stuck = abs(impacts[-1] - impacts[-3]) < 0.01 * min(enough - impacts[-1], impacts[-1])
        if is_stuck and length * max(rate, quickest) < 0.01:
            error = design.error
            break
    if best is None:
        raise NumericalError(f"no attack held over steps could be designed, as {failure}")
    design, simulator = best
    error = max(error, gain.error) if gain.decided else math.inf
    if not gain.bounded and not is_null:
        where = "on the imaginary axis" if gain.frequency is not None else "in the right half-plane"
        where = "at infinite frequency" if gain.frequency == math.inf else where
        design = replace(design, kind="zero", source=f"near the residual's zero {where}", rate=None)
    return replace(design, error=error), simulator


def _at_step(simulator: Simulator, inputs: Array, gain: Gain, goal: float) -> Design:
    loop, taps, feedback = held_loop(simulator, inputs)
    root = math.sqrt(simulator.step)
    design = design_for(
        loop,
        simulator,
        alarms=simulator.alarms
        if gain.bounded
        else 1,  # What hides from their sum hides from each.
        free=gain.terminal == "free",
        energy=gain.energy,
        loss=(1 - HOLDING) * (1 - goal / gain.impact) if 0 < gain.impact < math.inf else 0.5,
        dual=False,
        attack=None if gain.energy is None else (root * feedback, root * inputs),
        taps=taps,
    )
    if gain.bounded and design.ratio == math.inf:
        raise NumericalError("the held loop's residual is lost in rounding")
    return design.through(taps, len(taps) - 1 if design.tail else 0)


def _fast_tone(simulator: Simulator, inputs: Array, *, bounded: bool) -> Design:
    """The best of the sinusoids that are fast beside the step, allowing for their own rounding."""
    loop, taps, _ = held_loop(simulator, inputs)
    seen = np.vstack([energy_factor(loop.A, loop.Cr) @ loop.B, loop.Dr])
    rounding = ROUNDING * np.diag(np.linalg.norm(seen, axis=0))
    Gp, Gr = respond(loop, FAST)
    ratios, directions = best_direction(Gp, np.hstack([Gr, np.tile(rounding, (len(FAST), 1, 1))]))
    best = int(ratios.argmax())
    tone = Tone(cmath.exp(1j * FAST[best]), unit(directions[best])[None])
    lost, heard = (np.linalg.norm(G @ directions[best]) ** 2 for G in (rounding, Gr[best]))
    design = tapered(Band(tone, loop, tone.taps), "fast, as the supremum is at infinite frequency")
    if not bounded and inputs.shape[1] > 1 and design.estimate(0.5) > NARROW:
        return _short_optimum(loop, taps, LONGEST // 4, tail=True)
    error = float(lost / heard) if lost < ROUNDED * heard else math.inf
    design = replace(design, ratio=float(ratios[best]), error=error, frequency=float(FAST[best]))
    return design.through(taps, len(taps) - 1)


def _in_null_space(simulator: Simulator, goal: float, tried: int, *, tail: bool) -> Design:
    """The best short attack. A held signal can follow the null space only to within its step."""
    loop, taps, _ = held_loop(simulator, np.eye(simulator.widths["a"]))
    (n, m), units = loop.B.shape, scale(loop).channels
    # A charge on the attack's size keeps it no larger than it need be. It falls with each try.
    harm = np.vstack([energy_factor(loop.A, loop.Cp) @ loop.B, loop.Dp]) * units
    aim = goal / simulator.scenario.threshold
    charge = np.linalg.norm(harm) / math.sqrt(aim * 10.0 ** (2 + tried)) * np.diag(1 / units)
    loop = loop._replace(Cr=np.vstack([loop.Cr, np.zeros((m, n))]), Dr=np.vstack([loop.Dr, charge]))
    design = _short_optimum(loop, taps, min(SHORTEST * 2**tried, LONGEST), tail=tail)
    return replace(design, kind="null" if tail else "zero", source="in the residual's null space")


def _short_optimum(loop: Matrices, taps: Array, horizon: int, *, tail: bool) -> Design:
    best = best_of_length(loop, horizon, tail=tail)
    design = replace(optimal(loop, math.inf, tail=tail), estimate=lambda aim: horizon)
    design = replace(design, ratio=best.ratio, error=0.0 if best.exact else math.inf)
    return design.through(taps, len(taps) - 1 if tail else 0)
