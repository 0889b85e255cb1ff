"""The witness for the limit on any detector: an attack that moves the residual as noise does."""

import numpy as np
from scipy import special

from testbed.analysis.defence import Limit
from testbed.analysis.reach import on_period
from testbed.model.arrays import Array

#: The share of the limit that the attack aims for.
FRACTION = 0.99
SHORTEST = 256
# The attack is long enough once its ends, which are faded out, hold this share of its effect.
AT_THE_ENDS = 1e-5


def _faded(period: int) -> Array:
    """1 in the middle half, and so smooth that it leaks into no other frequency."""
    inside = np.minimum(np.arange(period), np.arange(period)[::-1]) / period
    return (1 + special.erf(48 * (inside - 0.125))) / 2


def noise_like_signals(limit: Limit, longest: int) -> Array | None:
    """Signals shaped (run, time, channel), whose spectra add up to ``(Gr* N⁻¹ Gr + ε²)⁻¹``.

    ``ε`` is as large as the aim allows: with none, the attack along a shared zero would never end.
    None if the signals would last more than ``longest`` steps.
    """
    inputs = limit.peak.structure.whole.taps[0]
    loop, goal = limit.loop.through(inputs), (1 + FRACTION) / 2 * limit.gain * limit.variances.sum()
    period = max(SHORTEST, 2 ** (8 * len(loop.A)).bit_length())
    while period <= longest:
        Gp, Gr = on_period(loop, period)
        Gr = limit.whitening(on_period(limit.noise_loop, period)[1]) @ Gr
        _, values, right = np.linalg.svd(Gr, full_matrices=False)
        harms = (np.abs(Gp @ right.conj().mT) ** 2).sum(axis=1)
        harms[[0, -1]] /= 2
        for softness in values.max() * np.geomspace(1, 1e-15, 91):
            if is_enough := 2 / period * (harms / (values**2 + softness**2)).sum() >= goal:
                break
        # The symmetric square root is smooth in frequency, so it is short in time.
        root = right.conj().mT / np.hypot(values, softness)[:, None] @ right
        ends = 1 - _faded(period)[:, None, None]
        effects = (np.fft.fftshift(np.fft.irfft(G @ root, axis=0), 0) for G in (Gp, Gr))
        if is_enough and all(
            ((y * ends) ** 2).sum() <= AT_THE_ENDS * (y**2).sum() for y in effects
        ):
            signals = inputs @ np.fft.fftshift(np.fft.irfft(root, axis=0), 0) * (1 - ends)
            return np.moveaxis(signals, 2, 0)
        period *= 2
    return None
