"""Peaks under a limit on the residual at every step, on a long period by FFT.

An output is the residual passed through any two-sided ``h`` with ``h Gr = g``, so its peak is the
least ``Σ_k ‖h[k]‖``. A square ``Gr`` has one such ``h``. For a tall one this is a cone program.
"""

import numpy as np

from testbed.analysis.reach.integral import best_residual, factored, responses
from testbed.analysis.reach.tails import sum_with_tails
from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.system import Matrices

# Where a response is under this share of its largest, the FFT's rounding would show in it.
WEAK = 1e-5
# The period is long enough once its far half holds this share of the tolerance.
FAR_SHARE = 1e-3
# From this period on, the modes that outlast it are identified and summed apart.
SLOW_PERIOD = 4096
# Steps × entries of the response at one frequency: some 250 MB in all.
MOST_ENTRIES = 2**23
# The step of the cone program's solver as a share of h's typical size, and its over-relaxation.
STEP, RELAXATION = 0.1, 1.7
# Iterations × entries of h that the solver may spend: a few seconds.
CONE_WORK = 1e8
# On each of many plants with a period this long, the solver stops at this gap. It starts on a
# shorter period, whose far half holds no more than this share of the filter of least energy.
LONG_PERIOD, SAMPLE_GAP, SHORT_FAR_SHARE = 2048, 0.012, 0.05


def longest_period(loop: Matrices) -> int:
    entries = (len(loop.Cr) + len(loop.Cp)) * max(loop.B.shape[1], len(loop.Cp))
    return max(4096, 2 ** int(np.log2(MOST_ENTRIES / entries)))


def pivots(Gr: Array) -> Array:
    """At each frequency, the response to each channel that the earlier channels cannot cancel."""
    return np.abs(np.asarray(np.linalg.qr(Gr, mode="r")).diagonal(axis1=1, axis2=2))


def on_period(loop: Matrices, period: int) -> tuple[Array, Array]:
    """``Gp`` and ``Gr`` at the frequencies of a real FFT. ``period`` is a power of two."""
    A, B, Cp, Dp, Cr, Dr = loop
    # The impulse response, wrapped round the period, as a product of long and short strides.
    near, far, power = B[None], np.vstack([Cp, Cr])[None], A
    while len(near) * len(far) < period:
        if len(near) ** 2 < period:
            near = np.concatenate([near, power @ near])
        else:
            far = np.concatenate([far, far @ power])
        power = power @ power
    far = far @ np.linalg.inv(np.eye(len(A)) - power)
    pulses = np.tensordot(far, near, (2, 1)).swapaxes(1, 2).reshape(period, far.shape[1], -1)
    G = np.fft.rfft(np.roll(pulses, 1, axis=0), axis=0) + np.vstack([Dp, Dr])
    Gp, Gr = G[:, : len(Cp)], G[:, len(Cp) :]
    weak = np.flatnonzero((pivots(Gr) < WEAK * np.abs(Gr).max(initial=0.0)).any(axis=1))
    if weak.size:
        Gp[weak], Gr[weak] = responses(loop, 2 * np.pi / period * weak)
    return Gp, Gr


def sizes(signal: Array) -> Array:
    """The length of a signal shaped (time, row, output), at each step and for each output."""
    return np.sqrt(np.einsum("kri,kri->ki", signal, signal))[:, None]


def least_sum(Q: Array, h: Array, tolerance: float, work: float) -> tuple[Array, Array, Array]:
    """Solve the cone program by Douglas–Rachford splitting, from the filter ``h`` of least energy.

    Returns a better ``h``, the residual that it calls for, and the peak that this residual proves.
    """
    # Time is the last axis here, which makes products of many tiny matrices several times quicker.
    projector, h = (np.moveaxis(stack, 0, -1).copy() for stack in (Q @ Q.conj().mT, h))

    def attainable(signal: Array) -> Array:
        return np.fft.irfft(np.einsum("abf,bif->aif", projector, np.fft.rfft(signal)))

    def lengths(signal: Array) -> Array:
        return np.sqrt(np.einsum("rik,rik->ik", signal, signal))

    def total(signal: Array) -> Array:
        return lengths(signal).sum(axis=1, keepdims=True)

    tiny = np.finfo(float).tiny
    step = STEP * (h**2).sum(axis=(0, 2))[:, None] / (total(h) + tiny) + tiny
    state, best, loudest, lower = h, h, np.zeros_like(h), np.zeros_like(step)
    for _ in range(int(np.clip(work / h.size / 10, 3, 500))):
        for _ in range(10):
            residual = state / np.maximum(lengths(state), step)
            shrunk = state - step * residual
            mirrored = 2 * shrunk - state
            trial = mirrored - attainable(mirrored) + h
            state = state + RELAXATION * (trial - shrunk)
        best = np.where(total(trial) < total(best), trial, best)
        residual = attainable(residual)
        residual /= lengths(residual).max(axis=1, keepdims=True) + tiny
        proved = (h * residual).sum(axis=(0, 2))[:, None]
        loudest, lower = np.where(proved > lower, residual, loudest), np.maximum(proved, lower)
        if (total(best) <= lower * (1 + tolerance)).all():
            break
    return np.moveaxis(best, -1, 0), np.moveaxis(loudest, -1, 0), lower[:, 0]


def _by_shorter_period(Q: Array, h: Array, tolerance: float, work: float) -> tuple[Array, Array]:
    """As :func:`least_sum`, which is first tried on a fraction of the period.

    The filter of least sum is often far shorter than that of least energy. Once padded, it is
    corrected to be a filter on the whole period, and a residual with a shorter period is one too.
    """
    period, short = len(h), 64
    while short < period and far_share(_wrapped(h, short)).max() > SHORT_FAR_SHARE:
        short *= 2
    if short < period:
        best, _, lower = least_sum(Q[:: period // short], _wrapped(h, short), 0.9 * tolerance, work)
        padded = np.insert(best, [short // 2] * (period - short), 0.0, axis=0)
        best = padded - np.fft.irfft(Q @ (Q.conj().mT @ np.fft.rfft(padded, axis=0)), axis=0) + h
        if (sizes(best).sum(axis=(0, 1)) <= lower * (1 + tolerance)).all():
            return best, lower
    best, _, lower = least_sum(Q, h, tolerance, work)
    return best, lower


def _wrapped(h: Array, period: int) -> Array:
    return np.asarray(h.reshape(-1, period, *h.shape[1:]).sum(axis=0))


def far_share(h: Array) -> Array:
    """For each output, the share of ``Σ ‖h[k]‖`` in the half of the period far from step 0."""
    lengths = sizes(h)[:, 0]
    far = lengths[len(h) // 4 : -len(h) // 4].sum(axis=0)
    return far / (lengths.sum(axis=0) + np.finfo(float).tiny)


def _is_noise(h: Array) -> Array:
    """Whether the far half holds many frequencies, as rounding does and a slow mode does not."""
    power = sizes(np.abs(np.fft.rfft(h[len(h) // 4 : -len(h) // 4], axis=0)))[:, 0] ** 2
    return power.max(axis=0) <= 0.05 * power.sum(axis=0)


def step_peaks(loop: Matrices, tolerance: float, effort: float = 1.0) -> tuple[Array, Array]:
    """The peaks for a residual of length at most 1 at every step, and their relative errors.

    ``Gr`` must keep its rank on the circle. ``effort`` is the share of the usual work to allow.
    """
    longest = max(4096, effort * longest_period(loop))
    # A dead time could otherwise wrap right round the period.
    period, is_tall = max(64, 2 ** (4 * len(loop.A)).bit_length()), len(loop.Cr) > loop.B.shape[1]
    while True:
        Gp, Gr = on_period(loop, period)
        Q, R = factored(Gr)
        h = np.fft.irfft(best_residual(Gp, Q, R), axis=0)
        far, last = far_share(h), 2 * period > longest
        if ((far <= FAR_SHARE * tolerance) | (far <= tolerance) & _is_noise(h)).all():
            lower = sizes(h).sum(axis=(0, 1))
            if is_tall and effort < 1 and period >= LONG_PERIOD:
                h, lower = _by_shorter_period(Q, h, SAMPLE_GAP, effort * CONE_WORK)
            elif is_tall:
                h, _, lower = least_sum(Q, h, tolerance, effort * CONE_WORK)
            upper, far = sizes(h).sum(axis=(0, 1)), far_share(h)
            if last or far.max() <= tolerance:
                return upper, (upper - lower) / np.where(upper > 0, upper, 1.0) + far
        elif period >= SLOW_PERIOD and not is_tall:
            sums, errors = np.transpose([sum_with_tails(one) for one in np.moveaxis(h, 2, 0)])
            if (errors <= 10 * tolerance).all():
                return sums, errors
        if last:
            raise NumericalError(
                f"the attack with the highest peak lasts more than {period:,} steps, as the "
                "residual has a zero very near the unit circle, or is lost in rounding. The energy "
                "alarm has no such limit."
            )
        period *= 4 if far.max() > 0.01 and 4 * period <= longest else 2
