"""Sinusoids and exponentials under an envelope, passed through a short vector filter."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from testbed.linear.arrays import Array

# Past this many products, a convolution goes through the FFT, which is quicker and less exact.
DIRECT_PRODUCTS = 3e8


class Corners(NamedTuple):
    """Round a taper's corners, by convolving it with a short half sine to a ``power``."""

    power: int
    steps: int


def _half_sine(power: int, steps: int) -> Array:
    counts = np.arange(1, steps + 1)
    return np.sin(np.pi / (steps + 1) * np.minimum(counts, counts[::-1])) ** power


def _convolve(first: Array, second: Array) -> Array:
    if len(first) * len(second) <= DIRECT_PRODUCTS:
        return np.convolve(first, second)
    length = len(first) + len(second) - 1
    size = 1 << length.bit_length()
    return np.fft.irfft(np.fft.rfft(first, size) * np.fft.rfft(second, size))[:length]


@dataclass(frozen=True, eq=False)
class Tone:
    """``a = Re(taps ∗ envelope · z^k)``, with ``taps`` shaped (delay, channel)."""

    z: complex
    taps: Array
    power: int = 1

    def tapered(self, horizon: int, corners: Corners | None = None) -> Array:
        """Under a half sine to the ``power``. Its band is ``π / horizon`` wide, so the loss at a
        peak falls as ``horizon⁻²``, and a zero of order ``power`` removes it to that order.
        """
        length = max(1, horizon - len(self.taps) + 1)
        if corners is None:
            envelope = _half_sine(self.power, length)
        else:
            rounding = _half_sine(*corners)
            inner = _half_sine(self.power, length + 1 - corners.steps)
            envelope = _convolve(inner, rounding / rounding.sum())
        return self._filtered(envelope)[:horizon]

    def growing(self, horizon: int) -> Array:
        """Under ``k^(power−1) |z|^k``, which a zero of order ``power`` hides after the start."""
        steps = np.arange(1, horizon + 1)
        envelope = (steps / horizon) ** (self.power - 1) * abs(self.z) ** (steps - float(horizon))
        return self._filtered(envelope)[:horizon]

    def _filtered(self, envelope: Array) -> Array:
        length = len(envelope)
        # The phase is zero in the middle, so a short signal does not vanish. It is counted in 2⁻⁶⁴
        # of a turn, where whole turns drop out exactly and so add no rounding.
        turn = np.uint64(round(cmath.phase(self.z) / math.pi * 2**63) % 2**64).view(np.int64)
        phase = turn * (np.arange(length, dtype=np.int64) - length // 2) * (math.pi / 2**63)
        carrier = np.column_stack([envelope * np.cos(phase), -envelope * np.sin(phase)])
        signal = np.zeros((length + len(self.taps) - 1, self.taps.shape[1]))
        for delay, tap in enumerate(self.taps):
            signal[delay : delay + length] += carrier @ np.array([tap.real, tap.imag])
        return signal


def filtered(taps: Array, signal: Array) -> Array:
    """A signal through a matrix filter, whose ``taps`` are shaped (delay, output, input)."""
    result = np.zeros((len(signal) + len(taps) - 1, taps.shape[1]))
    for delay, tap in enumerate(taps):
        result[delay : delay + len(signal)] += signal @ tap.T
    return result


def through(taps: Array, lag: int, build: Callable[[int], Array], horizon: int) -> Array:
    """A signal of this length, through a filter that holds its effect back by ``lag`` steps."""
    return filtered(taps, build(max(1, horizon - lag)))[:horizon]


def chain_tone(z: complex, chain: Array) -> Tone:
    """The tone that follows a zero's whole chain, ``Σ chain[j] (q − z)^j`` in the shift ``q``."""
    taps = np.zeros(chain.shape, complex)
    for order, vector in enumerate(chain):
        for power in range(order + 1):
            taps[-1 - power] += math.comb(order, power) * (-z) ** (order - power) * vector
    lead = chain[0][np.abs(chain[0]).argmax()]
    return Tone(z, taps / lead, len(chain))
