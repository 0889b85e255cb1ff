"""A finite attack in the residual's null space, which leaves no residual at all."""

import numpy as np

from testbed.linear.arrays import Array, energy_factor
from testbed.linear.scaling import scale
from testbed.linear.system import Matrices

# A singular value under this share of the response's uncancelled size is rounding.
ROUNDING = 1e-14
# The decomposition takes about a minute with this many unknowns.
MOST_UNKNOWNS = 4096


def _convolution(A: Array, B: Array, C: Array, D: Array, horizon: int) -> Array:
    """The map from an attack of this length to its output, with the tail as a few more rows."""
    pushed = [B]
    for _ in range(horizon - 1):
        pushed.append(A @ pushed[-1])
    markov = np.array([D, *(C @ X for X in pushed[:-1])])
    T = np.zeros((horizon, len(D), horizon, B.shape[1]))
    for step in range(horizon):
        T[step:, :, step] = markov[: horizon - step]
    tail = energy_factor(A, C) @ np.hstack(pushed[::-1])
    return np.vstack([T.reshape(-1, tail.shape[1]), tail])


def covert_signal(loop: Matrices, horizon: int) -> Array:
    """The attack of this length with the most harm for a residual at rounding level.

    With more steps than the loop has states, one with no residual exists if the null space does.
    """
    scaled = scale(loop)
    A, B, Cp, Dp, Cr, Dr = scaled.decoupled()
    length = min(horizon, max(1, MOST_UNKNOWNS // B.shape[1]))
    residual = _convolution(A, B, Cr, Dr, length)
    _, values, right = np.linalg.svd(residual, full_matrices=len(residual) < residual.shape[1])
    values = np.pad(values, (0, len(right) - len(values)))
    inverse = right.T / np.maximum(values, ROUNDING * max(1.0, values[0]))
    weights = np.linalg.svd(_convolution(A, B, Cp, Dp, length) @ inverse, full_matrices=False)[2][0]
    signal = (inverse @ weights).reshape(length, -1)
    signal = signal / np.abs(signal).max() * scaled.channels
    return np.pad(signal, ((0, horizon - length), (0, 0)))
