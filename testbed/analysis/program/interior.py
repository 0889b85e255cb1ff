"""The program over a fixed horizon, by Mehrotra's interior-point method.

Nothing that is reported relies on this converging: its attack is simulated and scaled to fit, and
its multipliers are repaired before they give a bound.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.analysis.program.constraints import Constraints
from testbed.analysis.program.sweeps import factorise, substitute
from testbed.linear.arrays import Array

MOST_ITERATIONS = 60
# A step goes this share of the way to the boundary.
STEP_SHARE = 0.99
# A neighbouring program starts from the first iterate whose relative gap is under this. A later one
# lies too near the boundary to move away from it.
WARM_GAP = 0.03
# The penalty on the last state, in units of the objective. It is a little over the price that the
# limits would put on what comes after.
END_PENALTY = 4.0


class Stages(NamedTuple):
    """A linear system from rest. Its matrices act on ``[input; state]``.

    Attributes
    ----------
    step, rows
        The next state and the signals, with a leading axis over the steps, or of length 1.
    ending
        The last state is drawn to where this quadratic form is small.
    offset, damping
        Shaped (step, signal). The first is added to the signals. Half the second, times their
        squares, is taken off the objective, in its own ``unit``.
    unit
        The size of the objective, if it is known.
    """

    step: Array
    rows: Array
    constraints: Constraints
    ending: Array | None = None
    offset: Array | float = 0.0
    damping: Array | float = 0.0
    unit: float = 0.0


class Iterate(NamedTuple):
    """The signals, each constraint's slack and price, and the objective's unit."""

    signals: Array
    slack: Array
    price: Array
    unit: float


class Solution(NamedTuple):
    """The inputs, the signals' multipliers, the windows' weights, and a start for a neighbour."""

    inputs: Array
    multipliers: Array
    weights: Array
    start: Iterate | None

    def from_step(self, step: int) -> "Solution":
        return self._replace(multipliers=self.multipliers[step:], weights=self.weights[step:])


def _times(matrices: Array, vectors: Array) -> Array:
    """Each step's matrix times its vector."""
    return (
        vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[..., None])[..., 0]
    )


class _Newton:
    """The constraints as ``values(signals) <= room``, ends first, and their Newton equations."""

    def __init__(self, stages: Stages, steps: int) -> None:
        self.stages, self.limits = stages, stages.constraints
        ends, identity = np.r_[self.limits.high, -self.limits.low], np.eye(len(self.limits.low))
        self.signs = np.hstack([identity, -identity])[:, np.isfinite(ends)]
        self.ends, groups = self.signs.shape[1], len(self.limits.windows)
        self.room = np.r_[ends[np.isfinite(ends)], np.ones(groups)]
        self.is_summed = self.limits.sums(np.ones((steps, groups))) > 0
        group, moves = list(range(groups)), [-1] * groups
        for index, window in enumerate(self.limits.windows):
            latest = index
            if window is None or window >= steps:
                moves[index] = index
            for _ in range(window - 1 if window and window < steps else 0):
                moves[latest] = latest = len(moves)
                group.append(index)
                moves.append(-1)
        self.group, self.moves = np.array(group, np.int64), np.array(moves, np.int64)
        states, width = stages.step.shape[1:]
        self.factors = np.empty((steps, width - states, width + len(moves)))

    def values(self, signals: Array, squares: Array) -> Array:
        energies = self.limits.sums(squares @ self.limits.members)
        return np.concatenate([signals @ self.signs, energies], axis=1)

    def change(self, moved: Array) -> Array:
        """The change in the values, to first order, as the signals move."""
        return self.values(moved, self.doubled * moved)

    def on_signals(self, price: Array) -> Array:
        """The transpose of :meth:`change`."""
        return price[:, : self.ends] @ self.signs.T + self.doubled * self.on_squares(price)

    def on_squares(self, price: Array) -> Array:
        return self.limits.spread(price[:, self.ends :]) @ self.limits.members.T

    def prepare(self, signals: Array, price: Array, stiffness: Array, final: Array) -> None:
        step, rows = self.stages[:2]
        self.doubled, self.curvature = 2 * signals, 2 * self.on_squares(price) + self.stages.damping
        weights = self.curvature + stiffness[:, : self.ends] @ np.abs(self.signs.T)
        self.slopes = np.empty((len(signals), len(self.limits.windows), step.shape[2]))
        for index, member in enumerate(self.limits.members.T):
            self.slopes[:, index] = _times(rows.swapaxes(1, 2) * member, self.doubled)
        sums = np.ascontiguousarray(stiffness[:, self.ends :] * self.is_summed)
        factorise(
            step, rows, weights, self.slopes, sums, self.group, self.moves, final, self.factors
        )

    def run(self, pull: Array) -> Array:
        substitute(self.stages.step, self.slopes, self.moves, self.factors, pull)
        return pull


def solve(
    stages: Stages,
    objective: Array,
    tolerance: float,
    *,
    start: Iterate | None = None,
    enough: float = math.inf,
) -> Solution:
    """Maximise ``Σ objective × [input; state]`` to a relative gap, or until past ``enough``."""
    step, rows, limits = stages[:3]
    steps, states = len(objective), step.shape[1]
    newton = _Newton(stages, steps)
    final = np.zeros((states, states)) if stages.ending is None else END_PENALTY * stages.ending
    run, multipliers = np.zeros(objective.shape), np.zeros((steps, rows.shape[1]))
    signals, slack, price, unit = start or _cold_start(newton, objective, final)
    warm, lag = None, stages.offset - signals
    for _ in range(MOST_ITERATIONS if unit > 0 else 0):
        stiffness = price / slack
        newton.prepare(signals, price, stiffness, final)
        pull = objective / unit
        pull[-1] -= step[-1] @ run[-1] @ final @ step[-1]
        excess = newton.values(signals, signals**2) + slack - newton.room
        # ``lag`` is how far the signals of ``run`` are from those at which the slopes were taken.
        known, bent = excess + newton.change(lag), newton.curvature * lag + stages.damping * signals
        gap = np.vdot(slack, price)
        aim = second_order = np.zeros_like(slack)
        for is_corrector in (False, True):
            forces = newton.on_signals(aim + stiffness * (known + second_order)) + bent
            d_run = newton.run(pull - _times(rows.swapaxes(1, 2), forces))
            d_signals = _times(rows, d_run) + lag
            d_slack = -(excess + second_order + newton.change(d_signals))
            d_price = aim - price - stiffness * d_slack
            fastest = -min((d_slack / slack).min(initial=0), (d_price / price).min(initial=0))
            length = STEP_SHARE / max(fastest, STEP_SHARE)
            if not is_corrector:
                left = np.vdot(slack + length * d_slack, price + length * d_price) / gap
                aim = (left**3 * gap / slack.size - length * d_slack * d_price) / slack
                second_order = length * newton.values(0 * d_signals, d_signals**2)
        if not np.isfinite(d_run.sum() + d_price.sum()):
            break
        # These meet the dual's equations exactly, however short the step that is taken.
        multipliers = newton.on_signals(price + d_price) + newton.curvature * d_signals
        run, signals = run + length * d_run, signals + length * d_signals
        slack, price, lag = slack + length * d_slack, price + length * d_price, lag * (1 - length)
        value, share = np.vdot(objective, run), limits.share(signals + lag)
        gap = (np.vdot(slack, price) + abs(np.vdot(multipliers, lag))) * unit
        error = gap / (abs(value) + stages.unit + 1e-9 * unit) + max(share - 1, 0)
        if warm is None and error < WARM_GAP:
            warm = Iterate(signals, slack, price, unit)
        if (
            (error < tolerance and length > 0.5)
            or error < tolerance / 100
            or value > enough * share
        ):
            break
    weights = unit * price[:, newton.ends :] * newton.is_summed
    return Solution(run[:, : -states or None], unit * multipliers, weights, warm)


def _cold_start(newton: _Newton, objective: Array, final: Array) -> Iterate:
    """At rest, with the objective in units of its value under one limit on all signals' energy."""
    steps = len(objective)
    signals = np.zeros((steps, len(newton.signs))) + newton.stages.offset
    slack = np.tile(np.maximum(newton.room, 1.0), (steps, 1))
    price = 1 / (slack * math.sqrt(steps))
    for group, window in enumerate(newton.limits.windows, newton.ends):
        price[:, group] /= math.sqrt(min(window or steps, steps))
        if window is None:
            price[-1, group] = 1.0
    if newton.stages.unit:
        return Iterate(signals, slack, price, newton.stages.unit)
    newton.prepare(signals, price, price / slack, final)
    size = np.vdot(objective, newton.run(objective.copy()))
    return Iterate(signals, slack, price, math.sqrt(size) if size > 0 else 0.0)
