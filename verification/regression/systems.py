"""Small linear systems with known properties, and the ways to join them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from testbed.linear.arrays import Array, spectral_radius
from testbed.model.loop import ClosedLoop

# The entries of these systems are of order 1, so one this small is rounding.
DUST = 1e-12


class System(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array

    def then(self, other: "System") -> "System":
        """This system, feeding the other."""
        A = block_diag(self.A, other.A)
        A[len(self.A) :, : len(self.A)] = other.B @ self.C
        B, C = np.vstack([self.B, other.B @ self.D]), np.hstack([other.D @ self.C, other.C])
        return System(A, B, C, other.D @ self.D)


def constant(D: Array | Sequence[Sequence[float]]) -> System:
    D = np.array(D, float)
    return System(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)


def diagonal(*systems: System) -> System:
    return System(*(block_diag(*parts) for parts in zip(*systems, strict=True)))


def fork(first: System, second: System) -> System:
    """Both systems on one input, their outputs stacked."""
    inputs = np.eye(first.D.shape[1])
    return constant(np.vstack([inputs, inputs])).then(diagonal(first, second))


def taps(*coefficients: float) -> System:
    """``c₀ + c₁/z + c₂/z² + …``."""
    n = len(coefficients) - 1
    values = np.array([coefficients], float)
    return System(np.eye(n, k=-1), np.eye(n, 1), values[:, 1:], values[:, :1])


def notch(angle: float, order: int = 1, radius: float = 1.0) -> System:
    """Zeros of the given order at ``radius exp(±i angle)``: one real zero at 0 or π."""
    cosine = radius * np.cos(angle)
    factor = taps(1, -cosine) if angle in (0, np.pi) else taps(1, -2 * cosine, radius**2)
    system = taps(1)
    for _ in range(order):
        system = system.then(factor)
    return system


def rotation(angle: float) -> Array:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def orthogonal(rng: np.random.Generator, size: int) -> Array:
    return np.linalg.qr(rng.standard_normal((size, size)))[0]


def band_pass(angle: float, width: float) -> System:
    """A resonance whose magnitude peaks at exactly 1, at exactly this angle."""
    decay = 1 - width
    a1, gain = np.cos(angle) * (1 + decay), width / 2
    return System(
        np.array([[a1, -decay], [1, 0]]),
        np.eye(2, 1),
        gain * np.array([[a1, -decay - 1]]),
        np.array([[gain]]),
    )


def known_norm(rng: np.random.Generator, size: int) -> tuple[System, float]:
    """A square system and its squared H∞ norm: resonances between orthogonal matrices."""
    heights = rng.uniform(1, 8, size)
    peaks = (band_pass(rng.uniform(0.3, 2.8), rng.uniform(0.2, 0.7)) for _ in range(size))
    system = constant(orthogonal(rng, size)).then(diagonal(*peaks))
    return system.then(constant(orthogonal(rng, size) * heights)), float(heights.max() ** 2)


def random_stable(
    rng: np.random.Generator, states: int, inputs: int, outputs: int, radius: float = 0.7
) -> System:
    A = rng.standard_normal((states, states))
    if states:
        A *= radius / spectral_radius(A)
    shapes = ((states, inputs), (outputs, states), (outputs, inputs))
    return System(A, *(rng.standard_normal(shape) for shape in shapes))


def invertible(rng: np.random.Generator, states: int, size: int) -> System:
    """An orthogonal matrix plus a system of norm under 1, so its inverse is stable too."""
    A = 0.5 * orthogonal(rng, states)
    B, C = rng.standard_normal((states, size)), rng.standard_normal((size, states))
    if states:
        B, C = (0.6 * M / np.linalg.norm(M, 2) for M in (B, C))
    return System(A, B, C, orthogonal(rng, size))


def as_loop(both: System, performance_rows: int) -> ClosedLoop:
    """The loop whose ``y_p`` is the system's first rows, and whose ``y_r`` is the rest."""
    Cp, Cr = np.split(both.C, [performance_rows])
    Dp, Dr = np.split(both.D, [performance_rows])
    return ClosedLoop(both.A, both.B, Cp, Dp, Cr, Dr)


def in_coordinates(loop: ClosedLoop, T: Array) -> ClosedLoop:
    """The same loop with the state ``T⁻¹ x``."""
    A, B, Cp, Dp, Cr, Dr = loop.matrices
    inverse = np.linalg.inv(T)
    return ClosedLoop(inverse @ A @ T, inverse @ B, Cp @ T, Dp, Cr @ T, Dr, time=loop.time)


def in_continuous_time(loop: ClosedLoop) -> ClosedLoop:
    """The loop that responds at ``s`` as this one does at ``z = (1 + s) / (1 − s)``.

    It has the same gain. A zero at ``z = 1`` moves to ``s = 0``, and one at −1 to infinity.
    """
    A, B, Cp, Dp, Cr, Dr = loop.matrices
    identity = np.eye(len(A))
    M = np.linalg.inv(identity + A)
    # A zero at infinity needs a feedthrough of exactly 0.
    Dp, Dr = (np.where(abs(D) < DUST, 0.0, D) for D in (Dp - Cp @ M @ B, Dr - Cr @ M @ B))
    return ClosedLoop(identity - 2 * M, 2 * M @ B, Cp @ M, Dp, Cr @ M, Dr, time="continuous")


def through(loop: ClosedLoop, channels: Array) -> ClosedLoop:
    return ClosedLoop(*loop.matrices.through(channels), time=loop.time)


def with_outputs(loop: ClosedLoop, performance: float, residual: float) -> ClosedLoop:
    A, B, Cp, Dp, Cr, Dr = loop.matrices
    return ClosedLoop(A, B, performance * Cp, performance * Dp, residual * Cr, residual * Dr)
