"""A bank of orthonormal filters (Takenaka and Malmquist), and the choice of its poles."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.linear.arrays import Array

# Beside the loop's own poles, these many angles are tried, each with several dampings.
ANGLES = 40
DAMPINGS = np.array([0.03, 0.1, 0.3, 1.0])


def _section(pole: complex) -> Array:
    """``[A, B; C, D]`` of the all-pass filter with a real pole or a pair. It is orthogonal."""
    if pole.imag == 0:
        rest = np.sqrt(1 - pole.real**2)
        return np.array([[pole.real, rest], [rest, -pole.real]])
    c = -(abs(pole) ** 2)
    b = 2 * pole.real / (1 - c)
    rb, rc = abs(1 - pole) * abs(1 + pole) / (1 - c), np.sqrt(1 - c**2)
    return np.array([[b, c * rb, rb * rc], [rb, -b * c, -b * rc], [0, rc, -c]])


@dataclass(frozen=True, eq=False)
class Bank:
    """A signal itself, and the states of a chain of all-pass filters that it drives.

    A complex pole stands for its pair.
    """

    poles: tuple[complex, ...] = ()

    @cached_property
    def _system(self) -> Array:
        system = np.ones((1, 1))
        for section in map(_section, self.poles):
            n, added = len(system) - 1, len(section) - 1
            # The earlier chain, with room for the new states; then the new section on its output.
            kept = [*range(n), n + added]
            first, second = np.eye(n + added + 1), np.eye(n + added + 1)
            first[np.ix_(kept, kept)], second[n:, n:] = system, section
            system = second @ first
        return system

    @property
    def order(self) -> int:
        return len(self._system) - 1

    def matrices(self, signals: int) -> tuple[Array, Array]:
        """``A`` and ``B`` for as many signals, each with its own copy of the bank."""
        A, B = self._system[:-1, :-1], self._system[:-1, -1:]
        return np.kron(A, np.eye(signals)), np.kron(B, np.eye(signals))

    def response(self, frequencies: Array) -> Array:
        """Shaped (frequency, filter). The first filter passes the signal as it is."""
        A, B = self.matrices(1)
        z = np.exp(1j * frequencies)[:, None, None]
        states = np.linalg.solve(z * np.eye(len(A)) - A, B + 0 * z)
        return np.hstack([np.ones((len(z), 1)), states[..., 0]])

    def passed(self, frequencies: Array) -> Array:
        """The response at the chain's end, which the next section would be fed."""
        return self.response(frequencies) @ np.roll(self._system[-1], 1)


def _candidates(frequencies: Array, known: Array) -> Array:
    """The known poles, and others all round the circle that the frequencies can resolve."""
    angles = np.quantile(frequencies, np.linspace(0, 1, ANGLES + 2)[1:-1])
    widths = np.outer(np.minimum(angles, np.pi - angles), DAMPINGS)
    spacing = np.interp(angles, frequencies, np.gradient(frequencies))
    pairs = np.exp(1j * angles[:, None] - np.maximum(widths, 3 * spacing[:, None]))
    slow, fast = (
        np.exp(-np.geomspace(min(30 * gap, 0.1), 3, 20))
        for gap in (frequencies[0], np.pi - frequencies[-1])
    )
    # Rounding splits a repeated real pole into pairs, which are as good as real.
    known = np.where(known.imag < 1e-3 * (1 - np.abs(known)), known.real, known)
    return np.concatenate([known, pairs.ravel(), slow, -fast, [0.0]])


def _explained(features: Array, basis: Array, target: Array) -> Array:
    """How much of what ``basis`` leaves of ``target`` each candidate's two features explain."""
    basis = np.linalg.qr(basis)[0]
    target = target - basis @ (basis.T @ target)
    total, earlier = np.zeros(len(features[0].T)), None
    for feature in features:
        size = np.linalg.norm(feature, axis=0)
        feature = feature - basis @ (basis.T @ feature)
        if earlier is not None:
            feature = feature - earlier * (earlier * feature).sum(axis=0)
        earlier = feature / (np.linalg.norm(feature, axis=0) + 1e-9 * size + 1e-300)
        total += ((earlier.T @ target) ** 2).sum(axis=1)
    return total


def banks(
    frequencies: Array, weights: Array, wanted: Array, known: Array, most: int
) -> Iterator[Bank]:
    """Longer and longer banks, each with the pole that best helps to fit the spectrum ``wanted``.

    ``wanted`` is ``Q* Q`` of the ideal filter, shaped (frequency, residual, residual).
    """
    size = np.trace(wanted, axis1=1, axis2=2).real
    # This weight makes an error in Q* Q count as the error in Q that causes it.
    scale = np.sqrt(weights / (size + weights @ size))[:, None]
    target = scale * wanted[:, *np.triu_indices(wanted.shape[1])]
    poles, z = _candidates(frequencies, known), np.exp(1j * frequencies)[:, None]
    is_pair = poles.imag != 0
    first = 1 / (z - poles) / np.where(is_pair, z - poles.conj(), 1)
    added, bank = np.stack([first, first * (z - poles.real) * is_pair]), Bank()
    while True:
        yield bank
        if bank.order >= most:
            return
        basis = scale * bank.response(frequencies)
        features = scale * bank.passed(frequencies)[:, None] * added
        gained = _explained(features.real, basis.real, target.real)
        gained += _explained(features.imag, basis.imag[:, 1:], target.imag)
        gained = np.where(is_pair, gained / 2 if bank.order + 2 <= most else -1, gained)
        bank = Bank((*bank.poles, complex(poles[gained.argmax()])))
