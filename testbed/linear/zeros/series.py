"""Taylor series of a transfer matrix, with a bound on each entry's rounding error.

A value counts as zero when it is small beside its own bound. A change of units scales the value and
its bound alike, so no decision depends on the units.
"""

import cmath
from dataclasses import dataclass, replace

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.response import response, stepped, summed_terms
from testbed.linear.scaling import outputs
from testbed.linear.system import Matrices

# A singular value is zero if a relative change of the data by this much could make it so.
RANK_TOLERANCE = 1e-12
# A response may grow this much after its first sample before that sample is hard to tell from zero.
MOST_GROWTH = 1e8


@dataclass(frozen=True, eq=False)
class Series:
    """``G(point + step δ) = Σ terms[k] δ^k``, and at infinity ``G(1 / (step δ))``.

    If every entry of the matrices changes by a share ε, ``terms`` change by at most ``ε noise``.
    ``columns`` holds the inputs' scale: an input ``v`` here is ``columns * v`` in the loop.
    """

    terms: Array
    noise: Array
    step: float
    columns: Array

    def rows(self, which: slice) -> "Series":
        return replace(self, terms=self.terms[:, which], noise=self.noise[:, which])

    def equilibrated(self) -> "Series":
        """The series with its units taken out: the bounds are alike, and their norm is 1."""
        size = self.noise.sum(axis=0)
        rows, columns = np.ones(size.shape[0]), np.ones(size.shape[1])
        for _ in range(8):
            rows = _reciprocal(size @ columns)
            columns = _reciprocal(rows @ size)
        factor = np.outer(rows, columns)
        if size.any():
            factor /= np.linalg.norm(size * factor, 2)
        return Series(self.terms * factor, self.noise * factor, self.step, self.columns * columns)

    def toeplitz(self, length: int, *, derivative: bool = False) -> Array:
        """The map from a chain of inputs to the first ``length`` terms of its response."""
        terms = self.terms
        if derivative:
            terms = terms[1:] * np.arange(1, len(terms))[:, None, None]
        _, p, m = terms.shape
        T = np.zeros((length, p, length, m), terms.dtype)
        for column in range(length):
            T[column:, :, column] = terms[: length - column]
        return T.reshape(length * p, length * m)


def _reciprocal(values: Array) -> Array:
    return 1 / np.where(values > 0, values, 1.0)


def smallest_first(M: Array) -> Array:
    """One singular value for each column, in rising order."""
    values = np.linalg.svd(M, compute_uv=False)[::-1]
    return np.concatenate([np.zeros(M.shape[1] - len(values)), values])


def null_vectors(M: Array, size: int) -> Array:
    """The ``size`` orthonormal directions that ``M`` shrinks most."""
    right = np.linalg.svd(M, full_matrices=len(M) < M.shape[1])[2]
    return right[len(right) - size :].conj().T


def plain(point: complex) -> complex:
    """A real point as a float, so that the arithmetic at it stays real."""
    return point.real if point.imag == 0 else point


def _step_at_infinity(noise: Array) -> float:
    """A step that keeps each entry's later terms from dwarfing its first one.

    At the far end of a long chain, the first sample of the response is tiny beside the rest.
    """
    first = (noise > 0).argmax(axis=0)[None]
    later = np.arange(len(noise))[:, None, None] - first
    with np.errstate(all="ignore"):
        room = (MOST_GROWTH * np.take_along_axis(noise, first, axis=0) / noise) ** (1 / later)
    # The floor keeps the step's powers from underflowing.
    return max(float(room[(later > 0) & (noise > 0)].min(initial=1.0)), 1e-100 ** (1 / len(noise)))


def expand(loop: Matrices, point: complex, count: int) -> Series:
    """The first ``count`` terms of ``[Gr; Gp]`` at a point that is no pole, or at infinity."""
    A, B = loop.A, loop.B
    if not cmath.isinf(point):
        terms, noise, step, _ = response(loop, plain(complex(point)), count)
        return Series(terms, noise, float(step), np.ones(B.shape[1]))
    # At infinity the terms are the samples of the impulse response.
    states, sinks, slack = [np.zeros_like(B), B], [outputs(loop)[0]], [np.zeros_like(B), np.abs(B)]
    size = np.abs(A)
    for _ in range(count - 2):
        slack.append(size @ np.abs(states[-1]))
        states.append(A @ states[-1])
        sinks.append(sinks[-1] @ A)
    terms, noise = summed_terms(loop, states[:count], [*sinks, sinks[-1]], slack)
    step = np.asarray(_step_at_infinity(noise))
    return Series(*stepped(terms, noise, step, len(loop.Cr)), float(step), np.ones(B.shape[1]))
