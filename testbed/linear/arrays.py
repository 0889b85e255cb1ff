"""Array types and the few array operations that every layer needs."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
EPSILON = float(np.finfo(float).eps)


def frozen(values: Array) -> Array:
    """A read-only copy."""
    copy = np.array(values, order="C")
    copy.flags.writeable = False
    return copy


def without_rounding(total: Array, size: Array) -> Array:
    """A sum, with zero wherever it is only the rounding error of terms of the given ``size``."""
    return np.where(np.abs(total) < 8 * EPSILON * size, 0, total)


def inverses(stack: Array) -> Array:
    """The inverses, with NaN in place of any that does not exist."""
    try:
        return np.linalg.inv(stack)
    except np.linalg.LinAlgError:
        if len(stack) == 1:
            return np.full_like(stack, np.nan)
        return np.concatenate([inverses(half) for half in np.array_split(stack, 2)])


def spectral_radius(A: Array) -> Array:
    """The largest eigenvalue modulus of a matrix, or of each in a stack."""
    return np.abs(np.linalg.eigvals(A)).max(axis=-1, initial=0.0)


def spectral_abscissa(A: Array) -> Array:
    """The largest real part of an eigenvalue of a matrix, or of each in a stack."""
    return np.linalg.eigvals(A).real.max(axis=-1, initial=-np.inf)


def energy_factor(A: Array, C: Array) -> Array:
    """``L`` with ``|L x|² = Σ_k |C A^k x|²``, for a stable ``A``.

    The factor is doubled in place of the Gramian, so an energy that is small beside ``|x|²``
    keeps its digits.
    """
    factor, power = C, A
    for _ in range(64):  # 2**64 steps outlast every pole that double precision calls stable.
        later = factor @ power
        if np.all(np.abs(later).sum(axis=0) <= 1e-17 * np.abs(factor).sum(axis=0)):
            break
        factor = np.asarray(np.linalg.qr(np.vstack([factor, later]), mode="r"))
        power = power @ power
    return factor
