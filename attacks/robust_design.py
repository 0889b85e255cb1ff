"""The family of signals that is stealthy on many plants, before it has a length or a size."""

import math
from dataclasses import dataclass, replace

import numpy as np

from attacks.worst.attack import CONTRADICTION, IMPACT
from attacks.worst.continuous import FIRST_TURN, HEADROOM, HOLDING
from attacks.worst.designs import Design, mixture, witness
from attacks.worst.fitting import Fitter
from testbed.analysis.problem import Limits, Problem
from testbed.analysis.robust.bound import Robust, robust_impact
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.linear.integrators import integrators, may_integrate
from testbed.linear.response import respond
from testbed.linear.system import Matrices
from testbed.model.scenario import Scenario
from testbed.model.sizes import MAX_STEPS
from testbed.model.stability import instability
from testbed.progress import Progress, silent
from testbed.simulation.clock import round_step
from testbed.simulation.conditions import natural_step
from testbed.simulation.simulator import Simulator
from testbed.threads import threads_for

# Each step is simulated on every plant, so the default asks for a shorter attack than the worst.
FRACTION = 0.99
# Steps × plants × (states + 10)² of one simulation: some twenty seconds.
MOST_WORK = 5e10
# The design holds every plant's matrices at once: plants × states² entries, some 3 GB in all.
MOST_ENTRIES = 5e7
# For continuous plants, this many steps are tried, each a third of the last or less.
STEPS_TRIED = 8
# If sampling has split a zero out of sight on this many plants, it is taken to have on all.
EXAMINED = 8
# The ratio on a shared zero is taken this far beside it, in rad/sample.
BESIDE = 1e-4


def stable_rows(scenario: Scenario, values: Array) -> Array:
    """The parameter values at which the loop is stable. Raises if there are none."""
    if len(values) * scenario.states**2 > MOST_ENTRIES:
        most = int(MOST_ENTRIES / scenario.states**2)
        raise InputError(
            f"{scenario.name}: {len(values):,} plants of {scenario.states} states would take too "
            f"much memory. Design the robust attack on at most {most:,} samples."
        )
    stable = Simulator(scenario, values, natural_step(scenario, values[0])).radius < 1
    if not stable.any():
        raise instability(scenario, values[0])
    return values[stable]


def robust_fitter(
    scenario: Scenario,
    values: Array,
    fraction: float = FRACTION,
    impact: float = IMPACT,
    energy: float | None = None,
    step: float | None = None,
    progress: Progress = silent,
) -> tuple[Fitter, Robust]:
    """The design for the stable plants at ``values``, and the bounds on its mean harm."""
    limits = Limits.of(scenario, energy=energy)
    if energy is None:
        limits.need_alarm("the robust attack, unless its own energy is limited,")
    distinct, first, counts = np.unique(values, axis=0, return_index=True, return_counts=True)
    solve = _Solver(scenario, counts, limits, progress)
    with threads_for(scenario.states), np.errstate(all="ignore"):
        try:
            loops = Problem.of(scenario, distinct, energy=energy).given
            if scenario.is_continuous:
                bounds = solve(loops, continuous=True)
            else:
                loops, attack, taps = _ending_at_rest(loops, _modes(loops.A), 1.0)
                bounds = solve(loops, attack if len(taps) > 1 else None)
            goal = impact if bounds.value == math.inf else fraction * bounds.value
            if scenario.is_continuous:
                design, simulator = _held(solve, values, first, bounds, goal, step)
            else:
                simulator = Simulator(scenario, values, small_signal=True)
                design = _design(bounds, simulator, 1 - fraction, taps)
                examined = Problem.of(scenario, values[:EXAMINED], energy=energy)
                if 0 < bounds.value < math.inf and examined.is_split.all():
                    # As for the gain, a bound that rests on the rounding of sampling is undecided.
                    bounds, goal = replace(bounds, value=math.inf), impact
                    design = replace(design, error=math.inf)
        except (NumericalError, np.linalg.LinAlgError) as error:
            raise NumericalError(f"{scenario.name}: {error}") from error
    limit = int(np.clip(MOST_WORK / len(values) / (scenario.states + 10) ** 2, 2000, MAX_STEPS))
    found = Fitter(design, simulator, scenario.point(), bounds.value, goal, energy, limit)
    return replace(found, effort=limit // 2, is_step_given=step is not None), bounds


@dataclass(frozen=True, eq=False)
class _Solver:
    scenario: Scenario
    counts: Array
    limits: Limits
    progress: Progress

    def __call__(
        self, loops: Matrices, attack: tuple[Array, Array] | None = None, continuous: bool = False
    ) -> Robust:
        return robust_impact(
            loops,
            self.counts,
            self.limits.threshold,
            self.limits.energy,
            alarms=self.limits.alarms,
            attack=attack,
            continuous=continuous,
            progress=self.progress,
        )


def _design(found: Robust, simulator: Simulator, loss: float, taps: Array) -> Design:
    if found.peak is not None:
        return witness(found.joint, found.peak, dual=False).through(taps, len(taps) - 1)
    main, level = found.sinusoids[0], None
    if main.zeros:
        at = main.frequency + BESIDE
        direction = np.exp(-1j * at * np.arange(len(main.taps))) @ main.taps
        harm, alarm = (np.linalg.norm(G @ direction) for G in respond(found.joint, at))
        level = float(harm / alarm) ** 2
    design = mixture(found.sinusoids, simulator, loss, found.joint, level=level, taps=taps)
    design = replace(design, ratio=found.lower / simulator.scenario.threshold)
    return design.through(taps, len(taps) - 1)


def _held(
    solve: _Solver, values: Array, first: Array, bounds: Robust, goal: float, step: float | None
) -> tuple[Design, Simulator]:
    """The design for continuous plants, on their held loops at a step that is short enough."""
    scenario, bound = solve.scenario, bounds.value
    slowest, quickest = Simulator(scenario, values[:1]).flows[0].pace
    rate = max([slowest, *(min(tone.frequency, 10 * quickest) for tone in bounds.sinusoids)])
    enough = bound - HOLDING * (bound - goal) if bound < math.inf else HEADROOM * goal
    length, best = step or round_step(FIRST_TURN / rate), None
    for _ in range(1 if step else STEPS_TRIED):
        simulator = Simulator(scenario, values, length, small_signal=True)
        held = Matrices(*map(np.stack, zip(*(simulator.held[i].loop for i in first), strict=True)))
        if not solve.limits.has_alarm:
            held = held._replace(Cr=held.Cr[:, :0], Dr=held.Dr[:, :0])
        modes = np.stack([np.matmul(*simulator.flows[i].integrators) for i in first])
        loops, attack, taps = _ending_at_rest(held, modes, length)
        try:
            found = solve(loops, attack)
        except NumericalError:
            if best is None:
                raise
            break
        if best is not None and not best[0].lower < found.lower <= bound * (1 + CONTRADICTION):
            break
        best = found, simulator, taps
        if found.value >= enough:
            break
        length = round_step(length / 3)
    assert best is not None
    found, simulator, taps = best
    loss = (1 - HOLDING) * (1 - goal / bound) if 0 < bound < math.inf else 0.5
    return _design(found, simulator, loss, taps), simulator


def _modes(stack: Array) -> Array:
    """The projection on the integrators of each discrete loop."""
    modes = np.zeros_like(stack)
    for row in np.flatnonzero(may_integrate(stack)):
        modes[row] = np.matmul(*integrators(stack[row], continuous=False))
    return modes


def _ending_at_rest(
    loops: Matrices, modes: Array, step: float
) -> tuple[Matrices, tuple[Array, Array], Array]:
    """Stable loops, the attack's energy as their output, and the taps from input to attack.

    ``modes`` project on each discrete loop's integrators, and ``step`` weighs the energy.

    With integrators the attack is the change in the input, so that it sums to zero on every plant.
    Feedback would do the same for one plant, but would make the attack depend on the plant.
    """
    count, n, m = loops.B.shape
    root = math.sqrt(step)
    if not modes.any():
        return loops, (np.zeros((m, n)), root * np.eye(m)), np.eye(m)[None]
    A, B, Cp, Dp, Cr, Dr = loops
    # The last input is a further state. The integrators then hold just that input's share, so
    # taking their modes out of A changes nothing.
    top = np.concatenate([A - modes, modes @ B - B], axis=2)
    differenced = Matrices(
        np.pad(top, ((0, 0), (0, m), (0, 0))),
        np.concatenate([B, np.tile(np.eye(m), (count, 1, 1))], axis=1),
        np.concatenate([Cp, -Dp], axis=2),
        Dp,
        np.concatenate([Cr, -Dr], axis=2),
        Dr,
    )
    attack = -root * np.eye(m, n + m, n), root * np.eye(m)
    return differenced, attack, np.array([np.eye(m), -np.eye(m)])
