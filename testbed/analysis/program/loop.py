"""One linear loop's program, over a horizon that grows until its attack meets its bound."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from testbed.analysis.program.certificate import Certificate, with_implied_ends
from testbed.analysis.program.constraints import Constraints
from testbed.analysis.program.ending import EndingCertificate
from testbed.analysis.program.interior import Iterate, Solution, Stages, solve
from testbed.analysis.program.remainder import gramian, states_of
from testbed.linear.arrays import Array
from testbed.linear.integrators import integrators
from testbed.linear.paths import driven_states
from testbed.linear.solvers.batch import Outcome, gains
from testbed.linear.system import Matrices

# An attack stays this share inside every limit, so that another order of rounding sounds no alarm.
MARGIN = 1e-6
# A signal may also be off by this share of the terms that it sums.
SUM_ROUNDING = 1e-15
# The solver's own gap is at most this, as all of it passes into the bound.
SOLVER_GAP = 3e-3
# The horizon grows by this factor, from the first to the last of these.
GROWTH, SHORTEST, LONGEST = 1.6, 24, 40_000
# It grows by that factor squared until the bound is within this many times the attack's value.
NEAR = 2.0
# It also stops growing at this many steps times squared states, which take some seconds to solve.
MOST_WORK = 1.5e7
# Below this share of the objective's row, a value is rounding.
NOTHING = 1e-10
# Rounding cannot have moved a zero from the circle to within this radius.
PLAINLY_INSIDE = 1 - 1e-4
# An end is far off if its signal moves this much less, beside it, than another beside its own.
FAR = 1e-4
# An attack that uses under this share of every real limit is held back by LEAST_ROOM alone.
HELD_BY_ROOM = 1e-2
UNBOUNDED = ("unseen", "unstable_zero", "unstable_loop")


class Push(NamedTuple):
    """An attack that keeps to the constraints, the value it reaches at ``step``, and a bound."""

    reached: float
    bound: float = math.inf
    attack: Array | None = None
    step: int = 0
    reason: str = ""
    solution: Solution | None = None

    @property
    def after(self) -> int:
        """The steps past ``step`` for which the constraints were kept."""
        return 0 if self.attack is None else len(self.attack) - 1 - self.step


def matrices(step: Array, outputs: Array, rows: Array) -> Matrices:
    """Matrices on ``[input; state]`` as a loop, with ``rows`` for its residual."""
    inputs = step.shape[1] - len(step)
    parts = (part for M in (step, outputs, rows) for part in (M[:, inputs:], M[:, :inputs]))
    return Matrices(*(np.array(part, order="C") for part in parts))


class Loop:
    """A loop that nothing clips. ``step`` and ``rows`` act on ``[input; state]``."""

    def __init__(self, step: Array, rows: Array, constraints: Constraints) -> None:
        self.step, self.rows = np.array(step, order="C"), np.array(rows, order="C")
        self.constraints, self.inputs = constraints, step.shape[1] - len(step)
        memory = sum(window or 1 for window in constraints.windows)
        self._longest = min(LONGEST, MOST_WORK / (step.shape[1] ** 2 + memory**2 / 4))

    @cached_property
    def _two_sided(self) -> Constraints:
        return with_implied_ends(self.step, self.rows, self.constraints)

    @cached_property
    def certificate(self) -> Certificate:
        return Certificate(self.step, self.rows, self._two_sided)

    @cached_property
    def _ending_certificate(self) -> EndingCertificate | None:
        try:
            return EndingCertificate(self.step, self.rows, self._two_sided)
        except ValueError:
            return None

    @cached_property
    def _is_driven(self) -> Array:
        """Which of ``[input; state]`` can be anything but zero."""
        B, A = np.hsplit(self.step, [self.inputs])
        return np.concatenate([np.ones(self.inputs, bool), driven_states(A, B)])

    @cached_property
    def _integrators(self) -> tuple[Array, Array]:
        return integrators(self.step[:, self.inputs :], continuous=False)

    @cached_property
    def ending(self) -> Array:
        """Once the attack stops, ``x @ ending @ x`` bounds the squared share of any limit."""
        A, C, limits = self.step[:, self.inputs :], self.rows[:, self.inputs :], self.constraints
        nearer = np.where(limits.is_grouped, 1, np.minimum(limits.high, -limits.low))
        V, W = self._integrators
        # The floor keeps a signal that rests on an end from outweighing all the others.
        C = C / np.maximum(nearer, 1e-3)[:, None]
        return gramian(A - V @ W, C.T @ C) + W.T @ W

    @cached_property
    def _narrow(self) -> "Loop | None":
        """The loop without the ends that are so far off that they only cost a bound its digits."""
        sizes = np.linalg.norm(self.rows, axis=1) / self._two_sided.extent
        is_far = (sizes > 0) & (sizes < FAR * sizes.max(initial=0)) & ~self.constraints.is_grouped
        return (
            Loop(self.step, self.rows * ~is_far[:, None], self.constraints)
            if is_far.any()
            else None
        )

    def obstacle(self, row: Array, ends: bool) -> str:
        """Why ``row`` has no bound, or nothing. ``ends`` says whether the attack must end."""
        ending = self._ending_certificate if ends else None
        if (ending and ending.radius < PLAINLY_INSIDE) or not (
            reason := self.certificate.obstacle(row)
        ):
            return ""
        is_two_sided = np.isfinite(self._two_sided.extent).all()
        sizes = np.linalg.norm(self.rows, axis=1, keepdims=True)
        rows = self.rows / np.where(sizes > 0, sizes, 1)
        if not ends:
            # It is unbounded if it would be so with both ends on every signal.
            boxed = Constraints.within(np.ones(len(rows)))
            return (
                reason
                if is_two_sided
                else Certificate(self.step, rows, boxed).obstacle(row) or "one_sided"
            )
        # The peak is finite exactly when the gain from all these signals to this row is.
        loop = matrices(self.step, row[None], rows).pick(None)
        if not rows.any() or (outcome := gains(loop).outcome[0]) == Outcome.UNBOUNDED:
            return "unseen"
        if ending and outcome == Outcome.BOUNDED:
            return ""
        return "numerical" if is_two_sided else "one_sided"

    def bound(self, row: Array, push: Push, ends: bool, enough: float = 0.0) -> float:
        """The bound that the multipliers behind ``push`` give here, whichever loop it came from."""
        bound, ending = math.inf, self._ending_certificate if ends else None
        if self._narrow and not self._narrow.obstacle(row, ends):
            bound = self._narrow.bound(row, push, ends, enough)
        if ending and push.solution:
            bound = min(bound, ending.bound(row, push.solution, push.after))
            if ending.radius < PLAINLY_INSIDE:
                return bound
        # Near the start of its horizon a solver leans on the loop's being at rest.
        for skipped in (push.step // 3, 0):
            if bound > enough:
                solution = push.solution and push.solution.from_step(skipped)
                bound = min(bound, self.certificate.bound(row, solution, push.after))
        return bound

    def at_horizon(
        self,
        row: Array,
        step: int,
        after: int,
        ends: bool,
        tolerance: float,
        start: Iterate | None = None,
        enough: float = math.inf,
    ) -> Push:
        """The best attack on ``row`` at ``step``, within the constraints ``after`` steps more."""
        objective = np.zeros((step + 1 + after, len(row)))
        objective[step] = row
        stages = Stages(
            self.step[None], self.rows[None], self.constraints, self.ending if ends else None
        )
        solution = solve(
            stages, objective, min(tolerance / 3, SOLVER_GAP), start=start, enough=enough
        )
        # The solver's own record of the run is not trusted.
        (B, A), attack = np.hsplit(self.step, [self.inputs]), solution.inputs
        if ends and (W := self._integrators[1]).size:
            # An integrator must end exactly at rest, or its offset would sound the alarm in time.
            attack = attack - attack.mean(axis=0) @ (np.linalg.pinv(W @ B) @ W @ B)
        states = states_of(A, np.vstack([np.zeros(len(A)), attack @ B.T]))
        run = np.hstack([attack, states[:-1]])
        signals, value = run @ self.rows.T, run[step] @ row
        # A huge attack may keep to its limits only by terms that cancel.
        rounding = SUM_ROUNDING * np.abs(run) @ np.abs(self.rows.T)
        left = states[-1] @ self.ending @ states[-1] if ends else 0.0

        def share_of(limits: Constraints) -> float:
            # An attack that nothing shows could be of any size, so what is asked of it sizes it.
            used = np.sqrt(np.square(limits.share(signals)) + left)
            used += max(limits.share(rounding), limits.share(-rounding))
            return float(max(used / (1 - MARGIN), value / (2 * enough)))

        share, is_real = share_of(self.constraints), True
        if self.constraints.has_resting_end:
            # An attack that only that signal's room holds back would shrink away with the room.
            is_real = share_of(self.constraints.without_resting_ends) >= HELD_BY_ROOM * share
        if not (value > 0 and is_real and 0 < share < math.inf):
            return Push(0.0, math.inf, np.zeros_like(attack), step, "", solution)
        return Push(float(value / share), math.inf, attack / share, step, "", solution)

    def furthest(
        self,
        row: Array,
        ends: bool,
        tolerance: float,
        guide: Callable[[], Push] | None = None,
        enough: float | None = None,
    ) -> Push:
        """The most that ``row`` can be pushed, or just on which side of ``enough`` that lies.

        ``guide`` gives the answer on a neighbouring loop, from which this one starts.
        """
        if not row[self._is_driven].any():
            return Push(0.0, 0.0, np.zeros((1, self.inputs)))
        reason = self.obstacle(row, ends)
        if reason in UNBOUNDED:
            return Push(math.inf, reason=reason)
        nothing = NOTHING * float(np.linalg.norm(row))
        step, start, best = SHORTEST + len(self.step), None, Push(0.0)
        if guide and (near := guide()).solution and near.reason == reason:
            step, start = near.step, near.solution.start
            if enough is not None and not reason and near.bound < enough:
                best = Push(0.0, self.bound(row, near, ends, enough))
        longest = self._longest / (1 + ends / 3)
        while enough is None or best.reached <= enough <= best.bound:
            after = step // 3 + len(self.step) if ends else int(reason == "no_range")
            most = math.inf if enough is None else enough
            push, last = self.at_horizon(row, step, after, ends, tolerance, start, most), best
            close = push.reached * (1 + tolerance) + nothing
            bound = math.inf if reason else min(last.bound, self.bound(row, push, ends, close))
            best = (push if push.reached >= last.reached else last)._replace(bound=bound)
            # With no bound to close on, the horizon grows until that brings next to nothing.
            has_settled = last.solution and push.reached <= last.reached * (1 + tolerance / 10)
            is_stuck = has_settled and not bound < last.bound * (1 - tolerance / 10)
            if bound <= best.reached * (1 + tolerance) + nothing or is_stuck or step > longest:
                break
            growth = GROWTH if bound < NEAR * best.reached else GROWTH**2
            step, start = math.ceil(min(step * growth, longest * GROWTH)), None
        if best.bound < best.reached:  # Rounding has spoilt one of them.
            best = best._replace(bound=best.reached if best.reached < nothing else math.inf)
        return best._replace(reason=reason or ("numerical" if best.bound == math.inf else ""))

    def soonest(self, row: Array, level: float, tolerance: float) -> Push | None:
        """The shortest attack that takes ``row`` just past ``level`` before any alarm."""
        known = self.furthest(row, False, tolerance, enough=level)
        if known.reached <= level:
            return None
        after, short, step = int(self.certificate.needs_next_reading(row)), -1, 0
        found = None if known.attack is None else known
        while step <= self._longest if found is None else found.step > short + 1:
            step = step if found is None else (short + found.step) // 2
            push = self.at_horizon(row, step, after, False, tolerance, enough=level)
            if push.reached > level:
                found = push
            else:
                short, step = step, 2 * step + 1
        if found is None or found.attack is None:
            return None
        size = min(1.0, level * (1 + tolerance) / found.reached)
        return found._replace(
            reached=found.reached * size,
            attack=found.attack * size,
            bound=known.bound,
            reason=known.reason,
        )
