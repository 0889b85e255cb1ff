"""Sinusoids and exponentials under an envelope, passed through a short vector filter."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from testbed.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Tone:
    """``a = Re(taps ∗ envelope · z^k)``, with ``taps`` shaped (delay, channel)."""

    z: complex
    taps: Array
    power: int = 1

    def tapered(self, horizon: int) -> Array:
        """Under a half sine to the ``power``. Its band is ``π / horizon`` wide, so the loss at a
        peak falls as ``horizon⁻²``, and a zero of order ``power`` removes it to that order.
        """
        length = max(1, horizon - len(self.taps) + 1)
        envelope = np.sin(np.pi / (length + 1) * np.arange(1, length + 1)) ** self.power
        return self._filtered(envelope)[:horizon]

    def growing(self, horizon: int) -> Array:
        """Under ``k^(power−1) |z|^k``, which a zero of order ``power`` hides after the start."""
        steps = np.arange(1, horizon + 1)
        envelope = (steps / horizon) ** (self.power - 1) * abs(self.z) ** (steps - float(horizon))
        return self._filtered(envelope)[:horizon]

    def _filtered(self, envelope: Array) -> Array:
        length = len(envelope)
        # The phase is zero in the middle, so a short signal does not vanish.
        phase = np.angle(self.z) * (np.arange(length) - length // 2)
        carrier = np.column_stack([envelope * np.cos(phase), -envelope * np.sin(phase)])
        signal = np.zeros((length + len(self.taps) - 1, self.taps.shape[1]))
        for delay, tap in enumerate(self.taps):
            signal[delay : delay + length] += carrier @ np.array([tap.real, tap.imag])
        return signal


def through(taps: Array, lag: int, build: Callable[[int], Array], horizon: int) -> Array:
    """A signal through a matrix filter that holds its effect back by ``lag`` steps."""
    inner = build(max(1, horizon - lag))
    signal = np.zeros((len(inner) + len(taps) - 1, taps.shape[1]))
    for delay, tap in enumerate(taps):
        signal[delay : delay + len(inner)] += inner @ tap.T
    return signal[:horizon]


def chain_tone(z: complex, chain: Array) -> Tone:
    """The tone that follows a zero's whole chain, ``Σ chain[j] (q − z)^j`` in the shift ``q``."""
    taps = np.zeros(chain.shape, complex)
    for order, vector in enumerate(chain):
        for power in range(order + 1):
            taps[-1 - power] += math.comb(order, power) * (-z) ** (order - power) * vector
    lead = chain[0][np.abs(chain[0]).argmax()]
    return Tone(z, taps / lead, len(chain))
