"""The least ``tr X`` over ``X ⪰ 0`` with ``gᵢ* X gᵢ + cᵢ tr X ≥ 1`` for every cut ``i``.

A general solver stores a dense matrix for each cut, and takes minutes once ``X`` has fifty rows.
Each cut has rank two, so an interior-point step needs only the inner products of the ``gᵢ``. This
is Mehrotra's predictor and corrector, in the direction of Helmberg, Kojima and Monteiro.
"""

import numpy as np
import scipy.linalg

from testbed.linear.arrays import Array

# The relative gap to the dual at which to stop. Stopping early leaves room for the next cuts.
GAP = 2e-3
MOST_STEPS = 60
# A step goes this share of the way to the edge of the cone.
DAMPING = 0.9


def _room(M: Array, change: Array, slack: Array, slack_change: Array) -> float:
    """The step, at most 1, that keeps a matrix positive definite and a vector positive."""
    least = scipy.linalg.eigh(change, M, eigvals_only=True, subset_by_index=[0, 0])[0]
    return DAMPING / max(DAMPING, -least, -(slack_change / slack).min())


class _Program:
    """The cuts scaled to a trace of 1, and an interior point of the program and of its dual."""

    def __init__(self, cuts: Array, shares: Array) -> None:
        count, size = cuts.shape
        traces = (np.abs(cuts) ** 2).sum(axis=1) + size * shares
        self.G = np.vstack([part / np.sqrt(traces)[:, None] for part in (cuts.real, cuts.imag)])
        self.shares, self.unit = shares / traces, 1 / traces.min()
        self.bounds = 1 / traces / self.unit
        self.X, self.y = 2 * np.eye(size), np.full(count, 0.5 / count)

    def apply(self, M: Array) -> Array:
        """Each cut's inner product with a matrix."""
        halves = ((self.G @ M) * self.G).sum(axis=1).reshape(2, -1)
        return halves.sum(axis=0) + self.shares * np.trace(M)

    def combine(self, y: Array) -> Array:
        """The sum of the cuts' matrices with these weights."""
        return (self.G.T * np.tile(y, 2)) @ self.G + (self.shares @ y) * np.eye(len(self.X))

    def step(self) -> None:
        X, y, G, c = self.X, self.y, self.G, self.shares
        Z, slack = np.eye(len(X)) - self.combine(y), self.apply(X) - self.bounds
        inverse = np.linalg.inv(Z)
        GX, GZ = G @ X, G @ inverse
        schur = ((GX @ G.T) * (GZ @ G.T)).reshape(2, len(y), 2, len(y)).sum(axis=(0, 2))
        cross = (GX * GZ).sum(axis=1).reshape(2, -1).sum(axis=0) + c * np.vdot(X, inverse) / 2
        schur += np.outer(cross, c) + np.outer(c, cross) + np.diag(slack / y)
        factor = scipy.linalg.cho_factor(schur)

        def direction(pull: Array, push: Array) -> tuple[Array, Array, Array, Array, float, float]:
            dy = scipy.linalg.cho_solve(factor, self.bounds - self.apply(pull) + push)
            dZ = -self.combine(dy)
            dX = pull - X - X @ dZ @ inverse
            dX = (dX + dX.T) / 2
            ds = self.apply(dX)
            return dX, ds, dZ, dy, _room(X, dX, slack, ds), _room(Z, dZ, y, dy)

        gap = np.vdot(X, Z) + slack @ y
        dX, ds, dZ, dy, primal, dual = direction(0 * X, 0 * y)
        left = np.vdot(X + primal * dX, Z + dual * dZ) + (slack + primal * ds) @ (y + dual * dy)
        aim = (left / gap) ** 2 * gap / (len(X) + len(y))
        pull = (aim * np.eye(len(X)) - dX @ dZ) @ inverse
        dX, _, _, dy, primal, dual = direction(pull, (aim - ds * dy) / y)
        self.X, self.y = X + primal * dX, y + dual * dy


def least_trace(cuts: Array, shares: Array) -> Array:
    """``X`` for the rows ``gᵢ`` of ``cuts`` and the ``shares`` ``cᵢ``. It meets every cut."""
    program = _Program(cuts, shares)
    for _ in range(MOST_STEPS):
        if np.trace(program.X) <= (1 + GAP) * program.bounds @ program.y:
            break
        try:
            program.step()
        except np.linalg.LinAlgError:
            break  # Rounding has reached the cone's edge. The last point still meets every cut.
    return program.X * program.unit
