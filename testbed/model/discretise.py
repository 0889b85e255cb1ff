"""Zero-order hold."""

import numpy as np

from testbed.model.arrays import Array


def zero_order_hold(A: Array, B: Array, sample_time: float) -> tuple[Array, Array]:
    """``exp(A T)`` and ``∫₀ᵀ exp(A t) dt B``, for one pair of matrices or for stacks of them.

    Each pair is scaled and squared on its own, so its result does not depend on its neighbours.
    Where the exponential overflows, the result is not finite.

    Examples
    --------
    >>> zero_order_hold(np.zeros((1, 1)), np.ones((1, 1)), 0.5)
    (array([[1.]]), array([[0.5]]))
    """
    from scipy.linalg import expm

    states, inputs = B.shape[-2:]
    stack = np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    joint = np.zeros((*stack, states + inputs, states + inputs))
    with np.errstate(all="ignore"):
        # Inputs in large units would cause needless squarings, each of which loses digits.
        units = np.ldexp(1.0, np.frexp(np.abs(B).max(axis=-2, keepdims=True, initial=0))[1])
        joint[..., :states, :states] = A * sample_time
        joint[..., :states, states:] = B / units
        held = expm(joint)[..., :states, :] if joint.size else joint[..., :states, :]
        return held[..., :states].copy(), held[..., states:] * units * sample_time
