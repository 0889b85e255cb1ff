"""The witness for the limit on any detector: an attack that moves the residual as noise does."""

import numpy as np
from scipy import special

from testbed.analysis.hardening.limit import Limit
from testbed.analysis.reach import on_period
from testbed.linear.arrays import Array

#: The share of the limit that the attack aims for.
FRACTION = 0.99
SHORTEST = 256
# A period of this many times the slowest time constant resolves every peak.
RESOLVED = 50
# The attack is long enough once its ends, which are faded out, cause this share of its amplitude.
AT_THE_ENDS = 2e-3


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
        # The attack and the noise may share a zero at z = ±1, so those two points are left out.
        Gp, Gr, _, Gn = (G[1:-1] for L in (loop, limit.noise_loop) for G in on_period(L, period))
        Gr = limit.whitening(Gn) @ Gr
        _, values, right = np.linalg.svd(Gr, full_matrices=False)
        harms = (np.abs(Gp @ right.conj().mT) ** 2).sum(axis=1)
        if period * (1 - np.abs(limit.poles).max(initial=0.0)) > RESOLVED:
            # These frequencies miss nothing, so a limit that they do not reach is wrong.
            goal = min(goal, (1 + FRACTION) / period * (harms / values**2).sum())
        for regularisation in values.max() * np.geomspace(1, 1e-15, 91):
            if 2 / period * (harms / (values**2 + regularisation**2)).sum() >= goal:
                # The symmetric square root is smooth in frequency, so it is short in time.
                root = right.conj().mT / np.hypot(values, regularisation)[:, None] @ right
                ends = (4 * root[[0, -1]] - root[[1, -2]]).real / 3
                whole = np.fft.irfft(np.concatenate([ends[:1], root, ends[1:]]), axis=0)
                whole, faded = np.fft.fftshift(whole, 0), _faded(period)[:, None, None]
                cut = np.fft.rfft(whole * (1 - faded), axis=0)[1:-1]
                norm = np.linalg.norm
                if all(norm(G @ cut) <= AT_THE_ENDS * norm(G @ root) for G in (Gp, Gr)):
                    return np.moveaxis(inputs @ whole * faded, 2, 0)
                break
        period *= 2
    return None
