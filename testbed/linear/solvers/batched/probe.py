"""The response of each loop of a stack at one point, as a share of its rounding error's bound."""

from dataclasses import dataclass

import numpy as np

from testbed.linear.arrays import EPSILON, Array
from testbed.linear.response import best_direction, response
from testbed.linear.system import Matrices

# A singular value is plainly zero below the first, and plainly not above the second. The tolerances
# of `linear/zeros` lie between them.
NOTHING, SOMETHING = 3e-14, 1e-9


@dataclass(frozen=True, eq=False)
class Probe:
    """``[Gr; Gp]`` at a point, and ``step`` times its derivative there if that was asked for.

    A relative change ε of the data moves them by at most ``ε noise``. ``states`` is the response
    of the state, and ``step`` is about the distance to the nearest pole.
    """

    value: Array
    slope: Array
    noise: Array
    step: Array
    states: Array

    def weights(self, rows: slice) -> tuple[Array, Array]:
        """Factors that even out the noise in these rows at a norm of 1, and the columns' part."""
        noise = self.noise[:, rows]
        across = np.ones((len(noise), 1, noise.shape[2]))
        for _ in range(4):
            down = _reciprocal(noise @ across.mT)
            across = _reciprocal(down.mT @ noise)
        # Every column now sums to 1 and the rows have like sums, which fixes the norm closely.
        factors = down * across
        norm = np.sqrt((noise * factors).sum(axis=2).max(axis=1, initial=0.0))
        return factors * _reciprocal(norm)[:, None, None], across[:, 0]

    def singular_values(self, rows: slice) -> Array:
        """The relative changes of the data that would lower the rank, one for each column."""
        value = self.value[:, rows] * self.weights(rows)[0]
        found = np.zeros((len(value), value.shape[2]))
        if min(value.shape[1:]) <= 1:
            found[:, 0] = np.linalg.norm(value, axis=(1, 2))
        else:
            found[:, : min(value.shape[1:])] = np.linalg.svd(value, compute_uv=False)
        return found


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1.0)


def probe(loops: Matrices, points: complex | Array, *, slope: bool = False) -> Probe:
    """The response of each loop at its point. At a pole it is given as zero."""
    terms, noise, step, states = response(loops, points, 2 if slope else 1)
    noise = noise.sum(axis=0)
    is_finite = np.isfinite(noise).all(axis=(1, 2), keepdims=True)
    terms, noise = np.where(is_finite, terms, 0), np.where(is_finite, noise, 0)
    return Probe(terms[0], terms[1] if slope else np.zeros_like(terms[0]), noise, step, states)


def ratios(loops: Matrices, points: Array) -> tuple[Array, Array]:
    """Each ratio and a bound on its relative error, which is infinite if it is near rounding."""
    found, split = probe(loops, points), loops.Cr.shape[1]
    residual, harm = (found.singular_values(rows) for rows in (slice(split), slice(split, None)))
    least = np.minimum(residual[:, -1], harm[:, 0])
    ratio, clear = np.full(len(least), np.nan), least > SOMETHING
    ratio[clear] = best_direction(found.value[clear, split:], found.value[clear, :split])[0]
    return ratio, np.where(clear, 2 * EPSILON / least, np.inf)
