"""Bounds that hold at every horizon, from multipliers that need not be exact.

With ``λ[k] = Aᵀ λ[k+1] − Cᵀ μ[k] + c[k]`` and ``Bᵀ λ[k+1] − Dᵀ μ[k] + d[k] = 0`` at every step, the
objective ``Σ c·x + d·a`` of any run equals ``Σ μ·signals``, which the constraints bound. A solver's
multipliers ``μ`` meet these equations only roughly, and only back to the start of its horizon. Here
a feedback on the costate ``λ`` makes them exact, and carries them on into the whole past.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from testbed.analysis.program.constraints import Constraints
from testbed.analysis.program.interior import Solution
from testbed.analysis.program.remainder import Remainder, states_of
from testbed.linear.arrays import Array, spectral_radius
from testbed.linear.regulator import stabilising_gain

# In the scaled loop, a coupling below the first is rounding, and one above the second is real.
ROUNDING, REAL = 1e-11, 1e-7
# The share of their terms to which the multipliers must meet their equations.
CHECKED = 1e-9
# Without a solver, the multipliers are written out for 2 to this power of steps.
DOUBLINGS = 7
# A zero this near the circle counts as on it, as a double zero is known little better.
ON_CIRCLE = 1e-6


def _split(matrix: Array, weakest: float = ROUNDING) -> tuple[Array, Array]:
    """Orthonormal bases of the columns' span, and of the rest."""
    left, values, _ = np.linalg.svd(matrix)
    rank = np.count_nonzero(values > weakest)
    return left[:, :rank], left[:, rank:]


def _decaying(A: Array, B: Array, weakest: float) -> Array:
    """A basis of the states that the inputs can bring to rest, in the end."""
    reached, rest = _split(B, weakest)
    while rest.size and (more := _split(rest.T @ A @ reached, weakest))[0].size:
        reached, rest = np.hstack([reached, rest @ more[0]]), rest @ more[1]
    if not rest.size:
        return reached
    _, vectors, count = scipy.linalg.schur(
        rest.T @ A @ rest, sort=lambda real, imaginary: math.hypot(real, imaginary) < 1 - ON_CIRCLE
    )
    return np.hstack([reached, rest @ vectors[:, :count]])


class _Feedback(NamedTuple):
    """From the costate: the multipliers, and the costate a step earlier.

    ``free_part`` projects multipliers on those that the equations leave free.
    """

    gain: Array
    free_part: Array
    back: Array
    remainder: Remainder


class Certificate:
    """The bounds that some of a loop's signals give.

    Parameters
    ----------
    step, rows
        The next state and the signals, as matrices on ``[input; state]``.
    constraints
        The signals that lack an end are not used.
    """

    def __init__(self, step: Array, rows: Array, constraints: Constraints) -> None:
        sizes = np.linalg.norm(rows, axis=1)
        self._used = np.isfinite(constraints.extent) & (sizes > 0)
        self._step, self._inputs = step, step.shape[1] - len(step)
        self._rows, self._constraints = rows[self._used], constraints.only(self._used)
        # Ranks are judged on rows of length 1, so that a wide range still counts as one.
        self._sizes = sizes[self._used]
        self._unit_rows = self._rows / self._sizes[:, None]
        # The directions in which the attack can move the state before any signal shows it.
        self._unseen = np.zeros((len(step), 0))
        while True:
            silent = _split(self._given(self._unseen) @ self._unit_rows.T)[1]
            unseen, seen = _split(step @ self._given(self._unseen).T @ silent)
            if unseen.shape[1] <= self._unseen.shape[1]:
                break
            self._unseen = unseen
        # To those are added the directions in which it can make the state last or grow unseen.
        feedback, freedom = self._solutions(self._unseen)
        back = (step.T - self._unit_rows.T @ feedback)[self._inputs :]
        steered = self._unit_rows.T[self._inputs :] @ freedom
        # Rounding may let the multipliers seem to steer a mode on the circle. They then fail to.
        for weakest in (ROUNDING, REAL):
            self._settle(seen @ _decaying(seen.T @ back @ seen, seen.T @ steered, weakest))
            if self._feedback:
                break

    def _given(self, hidden: Array) -> Array:
        """The equations on each step: for its inputs, and for the ``hidden`` part of its state."""
        given = np.zeros((self._inputs + hidden.shape[1], self._step.shape[1]))
        given[: self._inputs, : self._inputs] = np.eye(self._inputs)
        given[self._inputs :, self._inputs :] = hidden.T
        return given

    def _solutions(self, hidden: Array) -> tuple[Array, Array]:
        """Multipliers of the unit rows that meet them, ``feedback @ costate + freedom @ any``."""
        given = self._given(hidden)
        inverse, freedom = _inverse(given @ self._unit_rows.T)
        return inverse @ given @ self._step.T, freedom

    def _miss(self, row: Array, hidden: Array, *, one_more: bool = False) -> float:
        """The share of ``row`` that can be moved unseen at its step, and maybe at one more."""
        given = self._given(hidden)
        silent = given.T @ _split(given @ self._unit_rows.T)[1]
        if one_more:
            D, C = np.hsplit(self._unit_rows, [self._inputs])
            silent = silent @ _split((_split(D)[1].T @ C @ self._step @ silent).T)[1]
        return float(np.linalg.norm(row @ silent) / (np.linalg.norm(row) or 1.0))

    def obstacle(self, row: Array) -> str:
        """Why these signals do not bound ``row``, or all of several. Nothing if they do."""
        if (miss := self._miss(row, self._hidden)) < REAL:
            return "" if miss < ROUNDING and self._feedback else "numerical"
        one_more = self.needs_next_reading(row)
        if one_more and self._miss(row, self._hidden, one_more=True) < REAL:
            return "no_range"
        is_unseen = self._miss(row, self._unseen, one_more=one_more) > REAL
        return "unseen" if is_unseen else "unstable_zero"

    def needs_next_reading(self, row: Array) -> bool:
        """Whether only the last inputs, which no signal shows yet, leave ``row`` with no bound."""
        silent = _split(self._unit_rows[:, : self._inputs].T)[1]
        rest = row.copy()
        rest[..., : self._inputs] -= row[..., : self._inputs] @ silent @ silent.T
        return self._miss(rest, self._hidden) < ROUNDING < self._miss(row, self._hidden)

    def _settle(self, basis: Array) -> None:
        """Find the cheapest feedback that keeps the costate in ``basis``, and lets it decay."""
        self._bounded, self._hidden = basis, _split(basis)[1]
        costs = self._constraints.costs[:, None]
        gain, freedom = (M / self._sizes[:, None] for M in self._solutions(self._hidden))
        # Make the freedom orthonormal in what a multiplier costs, and the gain normal to it.
        spans, triangle = np.linalg.qr(costs * freedom)
        freedom = np.linalg.solve(triangle.T, freedom.T).T
        free_part = freedom @ (spans * costs).T
        gain = (gain - free_part @ gain) @ basis
        A, C = (basis.T @ M[:, self._inputs :].T for M in (self._step, self._rows))
        # Without the small weight, an integrator that costs nothing would be left alone.
        weight = (costs * gain).T @ (costs * gain)
        weight += ROUNDING * np.trace(weight) * np.eye(len(weight))
        steering = stabilising_gain(
            A @ basis - C @ gain, -C @ freedom, weight, np.eye(len(triangle)), False, quickly=True
        )
        self._feedback: _Feedback | None = None
        if steering is None:
            return
        gain = gain - freedom @ steering
        if spectral_radius(back := A @ basis - C @ gain) < 1 - ON_CIRCLE:
            remainder = Remainder(back, gain, self._constraints)
            self._feedback = _Feedback(gain, free_part, back, remainder)

    def bound(
        self,
        row: Array,
        solution: Solution | None = None,
        after: int = 0,
        loose: tuple[Array, Array] | None = None,
    ) -> float:
        """The most that ``row`` can be, at any step, if the constraints hold ``after`` steps more.

        ``loose`` has the columns of further inputs that act at the last step only: in the signals,
        and in ``row``.
        """
        if self._feedback is None:
            return math.inf
        feedback, free_part, back, remainder = self._feedback
        inputs, basis = self._inputs, self._bounded
        A, C = self._step[:, inputs:], self._rows[:, inputs:]
        # Time runs backward here, and on past the solver's start for as long again.
        steps = 32 + len(A) if solution is None else len(solution.multipliers)
        rough = np.zeros((2 * steps, len(self._used)))
        weights = np.zeros((2 * steps, len(self._constraints.windows)))
        if solution is not None:
            rough[:steps] = solution.multipliers[::-1]
            weights[:steps] = solution.weights[::-1]
        rough = rough[:, self._used]
        forcing = -rough[:steps] @ C
        forcing[after] += row[inputs:]
        # What is not fed back is the solver's own choice, within the freedom that there is.
        chosen = rough.copy()
        chosen[1:steps] -= states_of(A.T, forcing)[:-1] @ (basis @ feedback.T)
        own = self._own_step(row, chosen[after], loose)
        if own is None:
            return math.inf
        chosen = chosen @ free_part.T
        chosen[after] = own
        forcing = -chosen @ (C @ basis)
        forcing[after] += row[inputs:] @ basis
        costates = states_of(back, forcing)
        chosen[1:] += costates[:-1] @ feedback.T
        # The equations are checked as they stand, in case a rank was misjudged.
        terms = chosen @ self._rows
        left = -terms
        left[after] += row
        left[1:] += costates[:-1] @ (basis.T @ self._step)
        left[:, inputs:] -= costates @ basis.T
        if not np.abs(left).max() <= CHECKED * (np.abs(terms).max() + np.abs(row).max()):
            return math.inf
        hint, earlier = (rough[::-1], weights[::-1]), remainder.energies(costates[-1])
        total = self._constraints.support(chosen[::-1], earlier, hint)
        total += remainder.others(costates[-1])
        return total if total >= 0 else math.inf

    def sizes(self, rows: Array) -> Array:
        """Bounds on the size of many rows at once, with no solver. None may have an obstacle."""
        if self._feedback is None:
            return np.full(len(rows), math.inf)
        gain, free_part, back, remainder = self._feedback
        given = self._given(self._hidden)
        own = rows @ (_inverse(given @ self._unit_rows.T)[0] @ given).T / self._sizes
        own -= own @ free_part.T
        costates = (rows - own @ self._rows)[:, self._inputs :] @ self._bounded
        for _ in range(DOUBLINGS):
            gain, back = np.vstack([gain, gain @ back]), back @ back
        earlier = np.hstack([own, costates @ gain.T]).reshape(len(rows), 1 + 2**DOUBLINGS, -1)
        sizes = self._constraints.most(earlier) + remainder.whole(costates @ back.T)
        return np.where(sizes >= 0, sizes, math.inf)

    def _own_step(
        self, row: Array, rough: Array, loose: tuple[Array, Array] | None
    ) -> Array | None:
        """The multipliers nearest to ``rough`` that meet the equations at the objective's step."""
        given = self._given(self._hidden)
        matrix, wanted = given @ self._unit_rows.T, given @ row
        if loose is not None:
            matrix = np.vstack([matrix, loose[0][self._used].T / self._sizes])
            wanted = np.r_[wanted, loose[1]]
        inverse, freedom = _inverse(matrix)
        size = np.linalg.norm(row)
        if np.linalg.norm(matrix @ (inverse @ wanted) - wanted) > ROUNDING * size:
            return None
        exact, freedom = inverse @ wanted / self._sizes, freedom / self._sizes[:, None]
        extent = self._constraints.costs
        nearest = np.linalg.lstsq(extent[:, None] * freedom, extent * (rough - exact))[0]
        return exact + freedom @ nearest


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """The pseudo-inverse, and a basis of the null space."""
    left, values, right = np.linalg.svd(matrix)
    rank = np.count_nonzero(values > ROUNDING)
    return right[:rank].T @ (left[:, :rank] / values[:rank]).T, right[rank:].T


def with_implied_ends(step: Array, rows: Array, constraints: Constraints) -> Constraints:
    """The constraints, with each missing end that the other signals imply."""
    if np.isfinite(constraints.extent).all():
        return constraints
    others, low, high = Certificate(step, rows, constraints), constraints.low, constraints.high
    implied = np.full(len(rows), math.inf)
    for index in np.flatnonzero(np.isinf(constraints.extent)):
        implied[index] = 1 + others.bound(rows[index] * (1 if np.isinf(high[index]) else -1))
    low, high = np.where(np.isinf(low), -implied, low), np.where(np.isinf(high), implied, high)
    return Constraints(low, high, constraints.members, constraints.windows)
