"""The response of each loop of a stack at one point, as a share of its rounding error's bound."""

from dataclasses import dataclass

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.hamiltonian import inverses
from testbed.linear.scaling import outputs
from testbed.linear.system import Matrices
from testbed.linear.zeros.series import DUST, EPSILON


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
    """What ``series.expand`` finds for one loop. At a pole the response is given as zero."""
    A, B = loops.A, loops.B
    C, D = outputs(loops)
    z = np.asarray(points)[..., None, None]
    shifted, size = z * np.eye(A.shape[1]) - A, np.abs(A)
    inverse = inverses(shifted)

    def solve(source: Array) -> tuple[Array, Array]:
        X = inverse @ source
        X += inverse @ (source - shifted @ X)
        moved = np.abs(X)
        miss = np.abs(source - shifted @ X) / EPSILON
        return X, size @ moved + np.abs(z) * moved + np.abs(source) + miss

    (X, slack), sink = solve(B), C @ inverse
    value, noise = C @ X + D, np.abs(C) @ np.abs(X) + np.abs(D) + np.abs(sink) @ slack
    change, step = np.zeros_like(value), np.ones(len(A))
    if slope:
        later, later_slack = solve(-X)
        more = np.abs(C) @ np.abs(later) + np.abs(sink) @ later_slack
        more += np.abs(sink @ inverse) @ slack
        step = np.fmin(1.0, noise.sum(axis=(1, 2)) / more.sum(axis=(1, 2)))
        change, noise = C @ later * step[:, None, None], noise + more * step[:, None, None]
    solid = np.empty(noise.shape, bool)
    for rows in (slice(loops.Cr.shape[1]), slice(loops.Cr.shape[1], None)):
        solid[:, rows] = noise[:, rows] > DUST * noise[:, rows].max(1, keepdims=True, initial=0.0)
    solid &= np.isfinite(noise).all(axis=(1, 2), keepdims=True)
    value, change, noise = (np.where(solid, part, 0) for part in (value, change, noise))
    return Probe(value, change, noise, step, X)
