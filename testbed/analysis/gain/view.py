"""A loop as the discrete-time core sees it, and the way back to the user's terms."""

import cmath
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.analysis.gain.scaling import scale
from testbed.model.arrays import Array
from testbed.model.loop import Matrices


@dataclass(frozen=True, eq=False)
class View:
    """A discrete loop, which needs no translation. ``Image`` is the view of a continuous one.

    Attributes
    ----------
    given
        The loop in the user's own states, channels and time.
    loop
        The discrete loop to analyse, which has the same energies.
    attack
        ``(C, D)`` if the attack is ``C x + D v`` and not the input ``v`` of ``loop`` itself.
    """

    given: Matrices
    loop: Matrices
    attack: tuple[Array, Array] | None = None

    @property
    def unseen(self) -> bool:
        """Whether the gain is already known to be infinite, from the highest frequencies."""
        return False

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
        return P

    @cached_property
    def channel_units(self) -> Array:
        """An amount of each channel that moves the loop about as much as the others' do."""
        return scale(self.given).channels

    @cached_property
    def slowest_decay(self) -> float:
        """The rate at which the slowest mode dies away, in each step or unit of time."""
        return 1 - float(np.abs(np.linalg.eigvals(self.given.A)).max(initial=0.0))
