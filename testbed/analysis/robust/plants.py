"""Many plants under one attack: what they hide in common, and their frequency responses.

A frequency is an angle from 0 to π. For continuous plants it stands for ``rate tan(angle / 2)``.
"""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.bilinear import bilinear, images
from testbed.linear.integrators import poles_of
from testbed.linear.response import best_direction, respond, respond_at, whitening
from testbed.linear.scaling import scale
from testbed.linear.solvers.batch import Outcome
from testbed.linear.solvers.peak import Peak, find_peak
from testbed.linear.system import Matrices

# A zero is examined at these distances from it, in rad.
BESIDE = np.array([1e-3, 1e-5, 1e-7])
# A plant does not share a zero if it answers there with this many times the others' energy.
UNSHARED = 1e3
# A response with less than this share of its usual energy is rounding.
ROUNDING = 1e-24
# The places in a gap at which the ratio is read, as shares of its width.
INSIDE = np.geomspace(1, 1e-6, 13)
# Angles at which nothing special happens.
ORDINARY = np.array([0.013, 0.41, 1.93])
# Rounding is measured by perturbing each entry by up to this share, which is a few roundings.
PERTURBATION = 1e-15
# One perturbation may show this many times less rounding than there is.
UNDERESTIMATE = 10
# The square of a response under this is about to underflow.
TINY = 1e-120
# A ratio with more rounding than this is not used.
MOST_ROUNDING = 1e-2
# Responses are found for this many matrix entries at a time.
PIECE = 2**20


def side_by_side(loops: Matrices) -> Matrices:
    """One loop in which the same attack drives every loop of a stack."""
    count = len(loops.A)
    A, Cp, Cr = (
        np.einsum("ij,irc->irjc", np.eye(count), M).reshape(count * M.shape[1], count * M.shape[2])
        for M in (loops.A, loops.Cp, loops.Cr)
    )
    B, Dp, Dr = (np.concatenate(M) for M in (loops.B, loops.Dp, loops.Dr))
    return Matrices(A, B, Cp, Dp, Cr, Dr)


def pieces(items: Array, size: int) -> list[Array]:
    """The items in runs that take little memory, if each takes ``size`` entries."""
    length = max(1, PIECE // max(1, size))
    return [items[first : first + length] for first in range(0, len(items), length)]


@dataclass(frozen=True, eq=False)
class Shared:
    """The structure of a few plants side by side.

    ``peak`` is their gain, or None if it is unbounded at infinite frequency. Their residual
    vanishes at the angles ``zeros``, and has the given ``rank`` elsewhere. For continuous plants
    the gain is that of a discrete image, which has its own ``rate``.
    """

    members: list[int]
    peak: Peak | None
    zeros: list[float]
    rank: int
    rate: float | None = None

    @property
    def bounded(self) -> bool:
        return self.peak is not None and self.peak.value < math.inf

    def rise(self, angle: float, width: float) -> float:
        """By what share their ratio rises within ``width`` of a shared zero.

        It is read with the zero divided out, which shows a peak too narrow for any response.
        """
        assert self.peak is not None
        angles = np.abs(angle + width * np.r_[-INSIDE, 0, INSIDE])
        if self.rate is not None:
            angles = 2 * np.arctan(np.tan(angles / 2) / self.rate)
        ratios = best_direction(*respond(self.peak.structure.reduction.loop, angles))[0]
        edge = max(ratios[0], ratios[len(INSIDE) + 1])
        return float(ratios.max() / edge - 1) if edge > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Gap:
    """Frequencies within ``width`` of a shared zero are moved aside.

    That costs the share ``error`` of the peak, and the ratio may ``rise`` by a share in there.
    """

    angle: float
    width: float
    error: float
    rise: float


@dataclass(frozen=True, eq=False)
class Plants:
    """A stack of stable loops, whose attack is an input passed through ``taps``.

    The matrices of continuous loops have their time scaled by ``rate``. It is None if discrete.
    """

    loops: Matrices
    poles: Array
    rate: float | None
    taps: Array
    gaps: tuple[Gap, ...] = ()

    @classmethod
    def of(cls, loops: Matrices, *, continuous: bool) -> "Plants":
        found = poles_of(loops.A, continuous=continuous)
        poles, taps = found.values.astype(complex), np.eye(loops.B.shape[2])[None]
        if not continuous:
            return cls(loops, poles, None, taps)
        sizes, moving = np.abs(poles), ~found.is_integrator
        rate = math.sqrt(sizes[moving].min() * sizes.max()) if moving.any() else 1.0
        # An integrator is a pole of both outputs, and so none of their ratio.
        poles = np.where(moving, (rate + poles) / (rate - poles), 0.0)
        return cls(loops._replace(A=loops.A / rate, B=loops.B / rate), poles, rate, taps)

    def frequency(self, angle: float) -> float:
        """In the plants' own terms."""
        if self.rate is None:
            return angle
        at_end = any(gap.angle == math.pi < angle + gap.width for gap in self.gaps)
        return math.inf if at_end else self.rate * math.tan(angle / 2)

    def discrete(self, members: list[int]) -> Matrices:
        """The members side by side, as a discrete loop with the same rank as their inputs."""
        joint = side_by_side(self.loops.pick(np.array(members)))
        return (joint if self.rate is None else bilinear(joint)).through(self.taps[0])

    def respond(self, angles: Array, members: list[int] | None = None) -> tuple[Array, Array]:
        """``Gp`` and ``Gr`` of the members or of all, shaped (frequency, plant, row, input)."""
        for gap in self.gaps:
            is_below = (angles < gap.angle) | (gap.angle == math.pi)
            aside = gap.angle + np.where(is_below, -gap.width, gap.width)
            angles = np.where(np.abs(angles - gap.angle) < gap.width, aside, angles)
        points = np.exp(1j * angles) if self.rate is None else 1j * np.tan(angles / 2)
        delays = np.exp(-1j * angles[:, None] * np.arange(len(self.taps)))
        inputs = np.einsum("fd,dci->fci", delays, self.taps)[:, None]
        chosen = np.arange(len(self.poles)) if members is None else np.array(members)
        parts = [
            respond_at(self.loops.pick(some), points[:, None])
            for some in pieces(chosen, len(angles) * self.loops.A[0].size)
        ]
        Gp, Gr = (np.concatenate(G, axis=1) @ inputs for G in zip(*parts, strict=True))
        return Gp, Gr

    @cached_property
    def shared(self) -> Shared:
        """A few plants that have no null space or zero on the circle beyond those of all."""
        found = self._structure([0])
        while (another := self._not_sharing(found)) is not None:
            found = self._structure([*found.members, another])
        return found

    def _structure(self, members: list[int]) -> Shared:
        joint, rate = side_by_side(self.loops.pick(np.array(members))), None
        if self.rate is not None:
            group = next(images(joint.pick(None), limited=False), None)
            if group is None or group.outcome[0] == Outcome.FAILED:
                raise NumericalError("the plants' responses are lost in rounding")
            if group.outcome[0] != Outcome.BOUNDED:
                return Shared(members, None, [math.pi], 0)
            joint, rate = group.loops.pick(0), float(group.prepared.rate[0])
        peak = find_peak(joint)
        if peak.blindness is None:
            points = peak.structure.reduction.removed
        elif peak.blindness.zero is None:
            points = ()
        else:
            points = (peak.blindness.zero.point,)
        zeros = [abs(cmath.phase(z)) for z in points]
        if rate is not None:
            zeros = [0.0, math.pi, *(2 * math.atan(rate * math.tan(a / 2)) for a in zeros)]
        zeros = sorted({min(round(angle, 12), math.pi) for angle in zeros})
        return Shared(members, peak, zeros, peak.structure.rank, rate)

    def _not_sharing(self, found: Shared) -> int | None:
        """A plant that answers an attack which the members barely feel, if there is one."""
        if not found.zeros and found.rank == self.taps.shape[2]:
            return None
        beside = [np.abs(angle - BESIDE) for angle in found.zeros]
        Gp, Gr = self.respond(np.concatenate([ORDINARY, *beside]))
        channels = scale(self.discrete([0])).channels
        # If the members' gain is infinite, only a residual that sees the attack can change that.
        responses = [Gp * channels, Gr * channels] if found.bounded else [Gr * channels]
        G = np.concatenate([_over_usual_size(response) for response in responses], axis=2)
        # Every plant is tried along the members' singular directions, of which some are null.
        of_members = G[:, found.members].reshape(len(G), -1, G.shape[3])
        directions = np.linalg.svd(np.linalg.qr(of_members, mode="r"))[2].conj().mT
        energy = (np.abs(G @ directions[:, None]) ** 2).sum(axis=2)
        members_energy = energy[:, found.members].max(axis=1, keepdims=True)
        floor = ROUNDING * np.maximum(1.0, energy.max(axis=(1, 2), keepdims=True))
        excess = (energy / (members_energy + floor)).max(axis=(0, 2))
        return int(excess.argmax()) if excess.max() > UNSHARED else None

    def reduced(self) -> "Plants":
        """The plants without their shared null space, and with a gap round each shared zero."""
        found = self.shared
        assert found.peak is not None
        taps = found.peak.structure.reduction.taps
        if self.rate is not None:
            channels = scale(self.discrete([0])).channels
            mixture = np.random.default_rng(0).standard_normal((len(channels), found.rank))
            taps = np.diag(channels)[None]
            taps = taps if found.rank == len(channels) else taps @ mixture
        plants = replace(self, taps=taps)
        return replace(plants, gaps=tuple(plants._gap(angle, found) for angle in found.zeros))

    def _gap(self, angle: float, found: Shared) -> Gap:
        """On a shared zero the ratio is only a limit. Go as near as the rounding is worth.

        The ratio is smooth there, so stopping short costs the square of the distance, as a share of
        that to the nearest pole. It costs more if the ratio is seen to change nearer in.
        """
        to_pole = float(np.abs(self.poles - cmath.exp(1j * angle)).min(initial=1.0))
        shares = np.geomspace(0.1, 1e-8, 15)
        angles = np.abs(angle - to_pole * shares)
        usable, ratios, rounding = self._ratios_and_rounding(angles, found)
        shares = shares[usable]
        # The change in the ratio between each two distances, beyond what rounding explains.
        changes = np.abs(ratios - ratios[:, None]) - rounding
        changes[:, rounding > MOST_ROUNDING] = 0.0
        errors = rounding + np.maximum(shares**2, np.triu(changes).max(axis=1))
        width = to_pole * float(shares[errors.argmin()])
        return Gap(angle, width, float(errors.min()), found.rise(angle, width))

    def _ratios_and_rounding(self, angles: Array, found: Shared) -> tuple[Array, Array, Array]:
        """Which angles can be used, and at those the members' ratio and its rounding.

        Both are shares of the peak. The angles approach a zero, so the rounding can only grow.
        """
        assert found.peak is not None
        peak = found.peak.value or 1.0
        rng = np.random.default_rng(0)
        exact = self.loops.pick(np.array(found.members))
        perturbed = Matrices(*(M * (1 + PERTURBATION * rng.uniform(-1, 1, M.shape)) for M in exact))

        def joint_responses(loops: Matrices) -> list[Array]:
            both = replace(self, loops=loops).respond(angles, list(range(len(found.members))))
            return [G.reshape(len(G), -1, G.shape[3]) for G in both]

        Gp, Gr = joint_responses(exact)
        Hp, Hr = joint_responses(perturbed)
        usable = np.linalg.svd(Gr, compute_uv=False)[:, -1] > TINY
        if not usable.any():
            raise NumericalError("the plants' responses are lost in rounding")
        W = whitening(Gr[usable])

        def size(G: Array) -> Array:
            return np.asarray(np.linalg.norm(G[usable] @ W, axis=(1, 2)))

        change = 2 * (size(Gr - Hr) + size(Gp - Hp) / math.sqrt(peak))
        return usable, size(Gp) ** 2 / peak, UNDERESTIMATE * np.maximum.accumulate(change)


def _over_usual_size(G: Array) -> Array:
    """Responses over the largest at the ordinary angles, which come first."""
    return G / (np.abs(G[: len(ORDINARY)]).max(initial=0.0) or 1.0)
