"""The impact when the attack's own energy is limited too.

It is the least, over ``μ`` in [0, 1], of the gain from ``[√((1−μ)/threshold) y_r; √(μ/E) a]``.
A sinusoid that does unit harm spends shares ``r`` and ``e`` of the two limits, and the inverse of
that gain is the lower envelope of the lines ``(1−μ) r + μ e``. Cutting planes find its top.
"""

import math
from dataclasses import dataclass

import numpy as np

from testbed.analysis.gain.batch import Gains, Outcome, gains
from testbed.analysis.gain.response import best_direction, respond
from testbed.model.arrays import Array
from testbed.model.loop import Matrices

# The gap between the bound above and the mixture of two sinusoids below.
ENERGY_TOLERANCE = 1e-8
# Each cut divides the gap by about four, after the cuts that find the weight's decade.
MAX_CUTS = 80


@dataclass(frozen=True, eq=False)
class Limited(Gains):
    """``value`` is the impact and ``weight`` its ``μ``. The rest are shaped (loop, 2, …): the two
    sinusoids, of which the first spends more energy and the second more residual, and their
    ``(r, e)``. One that is not needed has a NaN frequency.
    """

    weight: Array
    frequencies: Array
    directions: Array
    spending: Array


def stacked(loops: Matrices, weight: Array, threshold: float, energy: float) -> Matrices:
    """The loops with the attack itself as a further residual."""
    count, n, m = loops.B.shape
    own = np.sqrt((1 - weight) / threshold)[:, None, None]
    added = np.sqrt(weight / energy)[:, None, None] * np.eye(m)
    return loops._replace(
        Cr=np.concatenate([own * loops.Cr, np.zeros((count, m, n))], axis=1),
        Dr=np.concatenate([own * loops.Dr, added], axis=1),
    )


def limited_impacts(loops: Matrices, threshold: float, energy: float) -> Limited:
    count, _, m = loops.B.shape
    value, weight, best_weight = np.full(count, math.inf), np.ones(count), np.ones(count)
    frequency, outcome = np.full(count, math.nan), np.full(count, Outcome.FAILED, np.int8)
    frequencies, spending = np.full((count, 2), math.nan), np.full((count, 2, 2), math.nan)
    directions = np.zeros((count, 2, m), complex)
    active = np.arange(count)
    for cut in range(MAX_CUTS):
        both = stacked(loops.pick(active), weight[active], threshold, energy)
        found = gains(both)
        if cut == 0:
            outcome[found.outcome == Outcome.UNSTABLE] = Outcome.UNSTABLE
            outcome[found.value == 0], value[found.value == 0] = Outcome.BOUNDED, 0.0
        usable = (found.value > 0) & (found.value < math.inf)
        active, both, gain = active[usable], both.pick(usable), found.value[usable]
        if not active.size:
            break
        at = found.frequency[usable]
        v = best_direction(*respond(both, at))[1]
        harm, alarm = (
            (np.abs(G @ v[..., None]) ** 2).sum(axis=(1, 2))
            for G in respond(loops.pick(active), at)
        )
        r, e = alarm / (threshold * harm), (np.abs(v) ** 2).sum(axis=1) / (energy * harm)
        side = (e < r).astype(int)
        frequencies[active, side], directions[active, side] = at, v
        spending[active, side] = np.column_stack([r, e])
        better = gain < value[active]
        improved = active[better]
        value[improved], frequency[improved] = gain[better], at[better]
        best_weight[improved] = weight[improved]

        (r0, e0), (r1, e1) = spending[active].transpose(1, 2, 0)
        crossing = (r1 - r0) / ((e0 - r0) - (e1 - r1))
        top = np.where(np.isnan(r0), r1, np.where(np.isnan(r1), e0, r0 + crossing * (e0 - r0)))
        weight[active] = np.where(np.isnan(r0), weight[active] / 100, np.clip(crossing, 0, 1))
        done = (top * value[active] <= 1 + ENERGY_TOLERANCE) | np.isnan(r1)
        outcome[active[done]] = Outcome.BOUNDED
        active = active[~done]
        if not active.size:
            break
    value[outcome != Outcome.BOUNDED] = math.inf
    return Limited(value, frequency, outcome, best_weight, frequencies, directions, spending)
