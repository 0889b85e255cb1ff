"""A loop as the discrete-time core sees it, and the way back to the user's terms."""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.bilinear import AT_INFINITY, MappedGroup
from testbed.linear.copies import without_copies
from testbed.linear.scaling import projected, scale
from testbed.linear.steady import Steady, steady_form
from testbed.linear.system import Matrices

# Directions at s = 0 and s = ∞ are limits, and are taken this far from those points.
LIMIT = 1e-8


@dataclass(frozen=True, eq=False)
class View:
    """A discrete loop, which needs no translation. ``BilinearMap`` is the view of a continuous one.

    Attributes
    ----------
    given
        The loop in the user's own states, channels and time.
    loop
        The discrete loop to analyse, which has the same energies.
    attack
        ``(C, D)`` if the attack is ``C x + D v`` and not the input ``v`` of ``loop`` itself.
    given_attack
        The same for ``given``.
    rotation
        If the view has been ``rotated``, the matrix that takes the states of ``loop`` back.
    """

    given: Matrices
    loop: Matrices
    attack: tuple[Array, Array] | None = None
    given_attack: tuple[Array, Array] | None = None
    rotation: Array | None = None

    def rotated(self) -> "View":
        """The same view, with every state of ``loop`` a mixture of all the present ones."""
        Q = np.linalg.qr(np.random.default_rng(0).standard_normal(self.loop.A.shape))[0]
        attack = self.attack and (self.attack[0] @ Q, self.attack[1])
        return replace(self, loop=projected(self.loop, Q.T, Q), attack=attack, rotation=Q)

    @property
    def unseen(self) -> bool:
        """Whether the gain is already known to be infinite, from the highest frequencies."""
        return False

    @property
    def integrator(self) -> str | None:
        """Where the loop has a mode that does not decay, if it has one."""
        return None

    @property
    def taps(self) -> Array:
        """The filter from the input of ``loop`` to a discrete attack: (delay, channel, input)."""
        return np.eye(self.loop.B.shape[1])[None]

    def frequency(self, angle: float) -> float:
        """The user's frequency for an angle on the unit circle of ``loop``."""
        return angle

    def angle(self, frequency: float) -> float:
        """The inverse of ``frequency``."""
        return frequency

    def point(self, z: complex) -> complex:
        """Where ``given`` responds as ``loop`` does at ``z``."""
        return z

    def point_at(self, frequency: float) -> complex:
        """Where ``given`` responds to a sinusoid of the user's frequency."""
        return cmath.exp(1j * frequency)

    def direction(self, z: complex, v: Array) -> Array:
        """The user's channels in the input ``v`` of ``loop`` at ``z``, up to a factor."""
        return v

    def storage(self, P: Array) -> Array:
        """A storage matrix of ``loop`` as one of ``given``."""
        return P if self.rotation is None else self.rotation @ P @ self.rotation.T

    @cached_property
    def channel_units(self) -> Array:
        """An amount of each channel that moves the loop about as much as the others' do."""
        return scale(self.given).channels

    @cached_property
    def slowest_decay(self) -> float:
        """The rate at which the slowest mode dies away, in each step or unit of time."""
        return 1 - float(np.abs(np.linalg.eigvals(self.loop.A)).max(initial=0.0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Steadied(View):
    """The view of a discrete loop without its integrators, or without copies of its states."""

    steady: Steady
    has_integrator: bool

    @property
    def integrator(self) -> str | None:
        return "z = 1" if self.has_integrator else None

    @property
    def taps(self) -> Array:
        return self.steady.taps

    def direction(self, z: complex, v: Array) -> Array:
        if cmath.isinf(z) or len(self.taps) == 1:
            return v
        z = z if abs(z - 1) > LIMIT * self.slowest_decay else 1 + 1j * LIMIT * self.slowest_decay
        return complex(z) ** -np.arange(len(self.taps)) @ (self.taps @ v)

    def storage(self, P: Array) -> Array:
        return self.steady.kept.T @ super().storage(P) @ self.steady.kept


def discrete_view(given: Matrices) -> View:
    """The view of any discrete loop."""
    merged, states = without_copies(given.pick(None))
    loop, (n, m) = merged.pick(0), given.B.shape
    found = steady_form(loop)
    if found is None and len(states) == n:
        return View(given, given)
    steady = found or Steady(loop, np.zeros((m, len(states))), np.eye(m)[None], np.eye(len(states)))
    kept = np.zeros((len(states), n))
    kept[:, states] = steady.kept
    steady = steady._replace(kept=kept)
    attack = (steady.K, np.eye(m)) if steady.K.any() else None
    return Steadied(given, steady.loop, attack, steady=steady, has_integrator=found is not None)


@dataclass(frozen=True, eq=False, kw_only=True)
class BilinearMap(View):
    """The view of one continuous loop, which is the only loop of ``group``."""

    group: MappedGroup

    @property
    def rate(self) -> float:
        return float(self.group.prepared.rate[0])

    @property
    def unseen(self) -> bool:
        return self.group.stairs.unseen is not None

    @property
    def integrator(self) -> str | None:
        return "s = 0" if self.group.prepared.marginal[0] else None

    def frequency(self, angle: float) -> float:
        return float(self.group.frequencies(np.array([angle]))[0])

    def angle(self, frequency: float) -> float:
        return 2 * math.atan(frequency / self.rate)

    def point(self, z: complex) -> complex:
        if cmath.isinf(z):
            return self.rate
        return math.inf if abs(z + 1) < AT_INFINITY else self.rate * (z - 1) / (z + 1)

    def point_at(self, frequency: float) -> complex:
        return complex(0, frequency)

    def direction(self, z: complex, v: Array) -> Array:
        group, s = self.group, self.point(z) / self.rate
        if not cmath.isfinite(s):
            s = 1j / LIMIT
        elif self.integrator and abs(s) < LIMIT * group.prepared.decay[0]:
            s = 1j * LIMIT * group.prepared.decay[0]
        A, B = group.steady.A[0], group.steady.B[0]
        x = np.linalg.solve(s * np.eye(len(A)) - A, B @ v)
        a = group.stairs.lift(np.array([s]), x[:, None], (group.F[0] @ x + v)[:, None])[1]
        return a[:, 0] * group.prepared.channels

    def storage(self, P: Array) -> Array:
        prepared = self.group.prepared
        onto = np.zeros((len(P), len(self.given.A)))
        onto[:, prepared.kept] = self.group.stairs.projection() / prepared.states
        return onto.T @ super().storage(P) @ onto / self.rate

    @cached_property
    def channel_units(self) -> Array:
        return self.group.prepared.channels

    @cached_property
    def slowest_decay(self) -> float:
        return float(self.group.prepared.decay[0]) * self.rate
