"""Choose a tone's taper and length from the loop's response on both sides of its frequency.

A half sine has the narrowest band of any taper, but its corners leak into every frequency. Where
the residual answers far more strongly somewhere else, as in a chain of lags, that leak spends the
whole threshold. Rounding the corners stops it, at the price of a slightly wider band.
"""

import cmath
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from attacks.worst.waveforms import Corners, Tone
from testbed.linear.arrays import Array
from testbed.linear.response import respond
from testbed.linear.system import Matrices

# The response is looked up at these offsets from the tone, in rad/sample,
OFFSETS = np.r_[np.geomspace(1e-13, 1e-2, 20), np.geomspace(0.02, math.pi, 10)]
# at these frequencies, where a finely sampled plant has all its dynamics,
SLOW = np.r_[0.0, np.geomspace(1e-5, 0.5, 11)]
# and around this many of the sharpest resonances.
RESONANCES = 4
# The corners that are tried: how smooth they are, and the share of the horizon that they take.
POWERS, SHARES = np.array([2, 4, 8, 16, 32]), np.r_[np.geomspace(1e-5, 0.1, 14), 0.2, 0.35, 0.6, 1]
# Corners stay sharp unless this share of the loss lies more than so many cycles from the tone.
LEAK, MAIN_LOBE = 0.3, 3
# A taper's spectrum is summed at these cycles over its length, and then at geometric steps up to π.
NEAR, FAR = np.r_[1e-3, 0.125:4:0.125], np.linspace(0, 1, 80)
# No longer horizon is considered, as the smallest offset no longer resolves its band.
LONGEST = 1e14
# This stands in for zero under a logarithm.
TINY = 1e-300


def _log_spectrum(power: Array | int, steps: Array | float, offsets: Array) -> Array:
    """The logarithm of the energy spectrum of a half sine to a power. Its ripple is averaged."""
    half, sides = np.asarray(power) / 2, []
    for offset in (offsets, 2 * np.pi - offsets):  # Sampling folds the second onto the first.
        cycles = offset * (np.asarray(steps) + 1) / (2 * np.pi)
        near = cycles < half + 0.75
        mirrored = gammaln(np.where(near, half + 1 - cycles, cycles - half))
        mirrored = np.where(near, -mirrored, mirrored - math.log(math.pi * math.sqrt(2)))
        sides.append(2 * (2 * gammaln(half + 1) - gammaln(half + 1 + cycles) + mirrored))
    return np.logaddexp(*sides)


class Band:
    """A tone on a loop. Its *loss* is ``level / ratio − 1``, or ``1 / ratio`` at an infinite level.

    Parameters
    ----------
    tone
        What is played.
    loop, taps, zeros
        A loop with the same ratio, the tone's taps as an input of that loop, and the shared zeros
        that were divided out of it.
    level
        The ratio that the tone tends to. By default that at its own frequency.
    """

    def __init__(
        self,
        tone: Tone,
        loop: Matrices,
        taps: Array,
        zeros: Sequence[complex] = (),
        level: float | None = None,
    ) -> None:
        self.tone, self._loop, self._taps, self._level = tone, loop, taps, level
        finite = [zero for zero in zeros if not cmath.isinf(zero)]
        self._zeros = np.array(finite + [z.conjugate() for z in finite if z.imag], complex)

    def _energies(self, frequencies: Array) -> Array:
        """Of ``y_p`` and of ``y_r``, for a sinusoid at each frequency."""
        pieces = 1 + len(frequencies) * len(self._loop.A) ** 2 // 10**6
        found = []
        for part in np.array_split(frequencies, min(pieces, len(frequencies))):
            v = np.exp(-1j * np.outer(part, np.arange(len(self._taps)))) @ self._taps
            found.append(
                [(abs(G @ v[..., None]) ** 2).sum((1, 2)) for G in respond(self._loop, part)]
            )
        return np.hstack(found)

    @cached_property
    def _response(self) -> tuple[Array, Array, Array]:
        """The logarithms of the offsets, of the harm there, and of the loss's numerator there."""
        centre, poles = cmath.phase(self.tone.z), np.linalg.eigvals(self._loop.A)
        poles = poles[(poles.imag > 0) | (poles.real < 0)]
        poles = poles[np.argsort(-np.abs(poles))[:RESONANCES]]
        marks = np.angle(poles) + np.outer([-10, -2, 0, 2, 10], 1 - np.abs(poles))
        marks = np.r_[SLOW, -SLOW, marks.ravel()]
        offsets = np.abs(np.angle(np.exp(1j * (marks - abs(centre)))))
        offsets = np.unique(np.r_[OFFSETS, offsets[offsets > SLOW[1]]].round(14))
        frequencies = centre + np.r_[0, -offsets, offsets]
        harm, alarm = self._energies(frequencies)
        level = self._level or harm[0] / alarm[0]
        lack = alarm if level == math.inf else level * alarm - harm
        damping = (abs(np.exp(1j * frequencies)[:, None] - self._zeros) ** 2).prod(axis=1)
        harm, lack = (
            np.log(np.fmax((side * damping)[1:].reshape(2, -1).sum(axis=0), TINY))
            for side in (harm, lack)
        )
        return np.log(offsets), harm, lack

    def _terms(self, horizon: float) -> tuple[Array, Array, Array]:
        """Offsets that resolve a taper of this length, with the two integrands' logarithms."""
        known, harm, lack = self._response
        cycle = 2 * math.pi / (horizon + 1)
        far = 4 * cycle * (math.pi / 4 / cycle) ** FAR
        offsets = np.concatenate([cycle * NEAR, far, np.exp(known[known > math.log(cycle)])])
        offsets = np.unique(offsets[offsets <= math.pi])
        gaps = np.diff(offsets, prepend=0, append=math.pi)
        weights = np.log(np.fmax(gaps[1:] + gaps[:-1], TINY))
        harm, lack = (np.interp(np.log(offsets), known, side) + weights for side in (harm, lack))
        return offsets, harm, lack

    def corners(self, horizon: float) -> tuple[Corners | None, float]:
        """The corners that lose the least at this length, if any are needed, and that loss."""
        length, power = max(1.0, horizon - len(self.tone.taps) + 1), self.tone.power
        offsets, harm, lack = self._terms(length)
        with np.errstate(all="ignore"):
            sharp = _log_spectrum(power, length, offsets)
            lost = np.exp(sharp + lack) / np.exp(sharp + harm).sum()
            far = offsets * length > 2 * math.pi * (MAIN_LOBE + power)
            if not lost[far].sum() > LEAK * lost.sum():
                return None, float(lost.sum())
            steps = np.unique(np.clip(np.ceil(SHARES * length), 2, length))[:, None]
            shapes = _log_spectrum(power, length + 1 - steps, offsets)
            shapes = shapes + _log_spectrum(POWERS[:, None, None], steps, offsets)
            losses = np.exp(shapes + lack).sum(axis=-1) / np.exp(shapes + harm).sum(axis=-1)
        # The spectrum above is that of a smooth curve, which so few samples do not follow.
        losses[np.isnan(losses) | (POWERS[:, None] > steps.T)] = math.inf
        row, column = np.unravel_index(losses.argmin(), losses.shape)
        if not losses[row, column] < lost.sum():
            return None, float(lost.sum())
        return Corners(int(POWERS[row]), int(steps[column, 0])), float(losses[row, column])

    def build(self, horizon: int) -> Array:
        return self.tone.tapered(horizon, self.corners(horizon)[0])

    def horizon(self, loss: float) -> float:
        """About the least length with this loss. It is infinite if no length has it."""
        low, high = 0.0, 16.0
        while not (found := self.corners(high)[1]) <= loss:
            if high >= LONGEST:
                return math.inf
            low, high = high, min(LONGEST, high * min(max(2.0, math.sqrt(found / loss)), 30))
        while low and high > 1.02 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if self.corners(middle)[1] <= loss else (middle, high)
        return high
