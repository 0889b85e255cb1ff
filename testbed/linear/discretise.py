"""From continuous to discrete time: the zero-order hold, and Tustin's rule."""

import math

import numpy as np

from testbed.linear.arrays import Array

#: The series of the exponential stops at the 12th power, so at this norm it errs by 3e-22.
_SERIES_NORM = 1 / 8

#: An entry that joins two states k links apart starts at the kth power. Four short steps for each
#: link keep it exact. Past this many links it is under 1e-35 of its neighbours on the diagonal.
_LINKS = 32


def zero_order_hold(A: Array, B: Array, sample_time: float | Array) -> tuple[Array, Array]:
    """``exp(A T)`` and ``∫₀ᵀ exp(A t) dt B``, for one pair of matrices or for stacks of them.

    A pair's result does not depend on its neighbours in the stack. ``T`` may differ between them,
    shaped (pair, 1, 1). Where the exponential overflows, the result is not finite.

    Examples
    --------
    >>> zero_order_hold(np.zeros((1, 1)), np.ones((1, 1)), 0.5)
    (array([[1.]]), array([[0.5]]))
    """
    states, inputs = B.shape[-2:]
    stack = np.broadcast_shapes(A.shape[:-2], B.shape[:-2], np.shape(sample_time)[:-2])
    joint = np.zeros((*stack, states + inputs, states + inputs))
    with np.errstate(all="ignore"):
        # Inputs in large units would cause needless squarings.
        units = np.ldexp(1.0, np.frexp(np.abs(B).max(axis=-2, keepdims=True, initial=0))[1])
        joint[..., :states, :states] = A * sample_time
        joint[..., :states, states:] = B / units
        flat = joint.reshape(math.prod(stack), *joint.shape[-2:])
        held = _exponential(flat).reshape(joint.shape)[..., :states, :]
        return held[..., :states].copy(), held[..., states:] * units * sample_time


def _exponential(M: Array) -> Array:
    """``exp(M)`` for a stack, by a Taylor series over a short step, which is then squared.

    SciPy's ``expm`` is accurate beside the largest entry only. That loses the small entries of a
    companion form, and those that carry the response of a long, finely sampled chain. Here only
    products and sums are used, which round alike in any scaling of the states, so the result is
    that of the best balancing. The diagonal is carried as its distance from 1 while it is near 1,
    so further squarings cost no digits.
    """
    size = M.shape[-1]
    norms = np.abs(M).sum(axis=-1).max(axis=-1, initial=0)
    squarings = np.frexp(np.maximum(norms / _SERIES_NORM, 4 * min(size, _LINKS) - 1))[1]
    step = np.ldexp(M, -squarings[:, None, None])
    powers = [step, step @ step]
    powers += [powers[1] @ step, powers[1] @ powers[1]]

    def four_terms(first: int) -> Array:
        return np.asarray(sum(powers[k] / math.factorial(first + k) for k in (3, 2, 1, 0)))

    result = four_terms(1) + powers[3] @ (four_terms(5) + powers[3] @ four_terms(9))
    index = np.arange(size)
    excess = result[:, index, index]
    result[:, index, index] = 1 + excess
    for done in range(squarings.max(initial=0)):
        rows = slice(None) if done < squarings.min() else np.flatnonzero(squarings > done)
        factor = result[rows]
        square = factor @ factor
        factor[:, index, index] = 0
        grown = excess[rows] * (2 + excess[rows]) + (factor * factor.swapaxes(1, 2)).sum(axis=2)
        is_near_one = np.abs(grown) < 0.5
        excess[rows] = np.where(is_near_one, grown, square[:, index, index] - 1)
        square[:, index, index] = np.where(is_near_one, 1 + grown, square[:, index, index])
        result[rows] = square
    return result


def tustin(
    A: Array, B: Array, C: Array, D: Array, sample_time: float
) -> tuple[Array, Array, Array, Array]:
    """The system with ``s = (2/T) (z − 1)/(z + 1)``. A pole at ``2/T`` makes it not finite.

    Examples
    --------
    >>> [matrix.item() for matrix in tustin(*np.array([0.0, 1, 1, 0]).reshape(4, 1, 1), 0.5)]
    [1.0, 0.5, 1.0, 0.25]
    """
    identity = np.eye(A.shape[-1])
    implicit = identity - A * (sample_time / 2)
    is_singular = (np.linalg.slogdet(implicit).sign == 0)[..., None, None]
    inverse = np.where(
        is_singular, np.nan, np.linalg.inv(np.where(is_singular, identity, implicit))
    )
    entering = inverse @ B * sample_time
    return identity + inverse @ A * sample_time, entering, C @ inverse, D + C @ entering / 2
