"""The most harm under several limits ``‖y_i‖² ≤ 1``, by cutting planes.

For weights ``λ`` that sum to 1, the gain from the stacked ``√λ_i y_i`` is a bound above, and its
worst sinusoid is a cut. The best mixture of the sinusoids found so far is a bound below, and its
prices are the next weights. For attacks that end, the two bounds meet.
"""

import cmath
import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.response import best_direction, unit, whitening
from testbed.linear.solvers.batch import Gains, Outcome
from testbed.linear.solvers.mixing import best_mixture, best_spectra

# The relative gap between the two bounds at which the search stops.
TOLERANCE = 1e-8
# Where rounding keeps the bounds farther apart than this, the search has failed.
WORST_GAP = 1e-5
# A cut has stalled if it leaves this share of the gap. So many of those in a row mean rounding.
STALLED, PATIENCE = 0.9, 10
MAX_CUTS = 100
# Further frequencies to try beside a new peak, as shares of its distance from the mixture's own.
FLANKS = np.array([0, -0.75, -0.5, -0.25, 0.25, 0.5, 0.75])
# A shared zero this near a sinusoid shapes its band, and needs a smoother taper.
NEARBY_ZERO = 0.3


class Problems(Protocol):
    """A stack of problems. ``member[row, limit]`` is 1 where a row counts toward a limit."""

    @property
    def member(self) -> Array: ...

    def peaks(self, active: Array, weights: Array) -> Gains:
        """The gain from the rows, each multiplied by the root of its limit's weight."""

    def hints(self, active: Array) -> Array:
        """Further frequencies worth a cut after the last peaks, shaped (problem, frequency)."""

    def respond(self, active: Array, frequencies: Array) -> tuple[Array, Array]:
        """The harm's and the rows' responses, shaped (problem, frequency, row, channel)."""


@dataclass(frozen=True, eq=False)
class Sinusoid:
    """``exp(i frequency k)`` through ``taps``, shaped (delay, channel), doing a ``share`` of the
    harm. ``zeros`` counts the shared zeros near it.
    """

    frequency: float
    taps: Array
    share: float
    zeros: int


@dataclass(frozen=True, eq=False)
class Bracket(Gains):
    """For each problem: the bound above as ``value``, and its ``weights``; the bound below as
    ``lower``, and its mixture. That has a place for one sinusoid per limit, each with its share of
    the harm. An empty place has a NaN frequency.
    """

    weights: Array
    lower: Array
    frequencies: Array
    directions: Array
    shares: Array

    @classmethod
    def empty(cls, weights: Array, channels: int) -> "Bracket":
        count, limits = weights.shape
        return cls(
            value=np.full(count, math.inf),
            frequency=np.full(count, math.nan),
            outcome=np.zeros(count, np.int8),
            weights=weights.copy(),
            lower=np.zeros(count),
            frequencies=np.full((count, limits), math.nan),
            directions=np.zeros((count, limits, channels), complex),
            shares=np.zeros((count, limits)),
        )

    def merged(self, problems: Problems, tolerance: float = TOLERANCE) -> "Bracket":
        """The same, with the first problem's mixture as one sinusoid if that does about as well.

        The search often ends on near neighbours, which would make an attack twice as long.
        """
        used = self.shares[0] > 0
        if used.sum() < 2:
            return self
        shares, directions = self.shares[0, used], self.directions[0, used]
        frequency = min(float(shares @ self.frequencies[0, used]), math.pi)
        Gp, Gy = (G[0, 0] for G in problems.respond(np.zeros(1, int), np.array([[frequency]])))
        harms = directions @ Gp.T
        phases = np.sign(harms.conj() @ harms[0])
        direction = (shares * phases / np.linalg.norm(harms, axis=1)) @ directions
        spent = (np.abs(Gy @ direction) ** 2 @ problems.member).max()
        if not np.linalg.norm(Gp @ direction) ** 2 > spent * self.lower[0] * (1 - 5 * tolerance):
            return self
        return replace(
            self,
            frequencies=np.array([[frequency]]),
            directions=direction[None, None],
            shares=np.ones((1, 1)),
        )

    def mixture(self, taps: Array, zeros: tuple[complex, ...]) -> list[Sinusoid]:
        """The first problem's sinusoids, the largest share first.

        Its input reaches the channels through ``taps``, which take out these shared ``zeros``.
        """
        shares, found = self.shares[0], []
        for place in np.argsort(-shares)[: np.count_nonzero(shares)]:
            frequency = float(self.frequencies[0, place])
            direction = unit(self.directions[0, place])
            near = sum(abs(cmath.exp(1j * frequency) - zero) < NEARBY_ZERO for zero in zeros)
            found.append(Sinusoid(frequency, taps @ direction, float(shares[place]), near))
        return found


class _Pool:
    """The sinusoids found so far for the problems still open, and the best mixture of them."""

    def __init__(self, count: int, member: Array, channels: int) -> None:
        limits = member.shape[1]
        self.member = member
        self.arrays = {
            "harm": np.zeros((count, limits)),
            "spending": np.tile(np.eye(limits), (count, 1, 1)),
            "frequencies": np.full((count, limits), math.nan),
            "directions": np.zeros((count, limits, channels), complex),
        }
        self.basis = np.tile(np.arange(limits), (count, 1))

    def keep(self, kept: Array) -> None:
        self.arrays = {name: array[kept] for name, array in self.arrays.items()}
        self.basis = self.basis[kept]

    def extend(self, **more: Array) -> None:
        for name, array in more.items():
            known = self.arrays.get(name, array[:, :0])
            self.arrays[name] = np.concatenate([known, array], axis=1)

    def add(self, frequencies: Array, directions: Array, Gp: Array, Gy: Array) -> None:
        """Add sinusoids, each scaled to its tightest limit. ``directions`` are columns."""
        count, m = len(frequencies), directions.shape[2]
        harm = (np.abs(Gp @ directions) ** 2).sum(axis=2)
        spending = (np.abs(Gy @ directions) ** 2).mT @ self.member
        most = spending.max(axis=-1)
        most = np.where(most > 0, most, math.inf)
        self.extend(
            harm=(harm / most).reshape(count, -1),
            spending=(spending / most[..., None]).reshape(count, -1, self.member.shape[1]),
            frequencies=np.repeat(frequencies, directions.shape[3], axis=1),
            directions=directions.mT.reshape(count, -1, m),
        )

    def add_every_direction(self, frequencies: Array, Gp: Array, Gy: Array) -> Array:
        """Add the best sinusoids over all directions at all known frequencies, and price them."""
        inverse = whitening(Gy)
        self.extend(known=frequencies, inverse=inverse, Gp=Gp, Gy=Gy)
        known, inverse, Gp, Gy = (self.arrays[name] for name in ("known", "inverse", "Gp", "Gy"))
        spectra, prices = best_spectra(Gp @ inverse, Gy @ inverse, self.member)
        self.add(known, inverse @ np.linalg.eigh(spectra)[1], Gp, Gy)
        return prices

    def chosen(self, name: str) -> Array:
        return self.arrays[name][np.arange(len(self.basis))[:, None], self.basis]

    def mix(self) -> tuple[Array, Array]:
        """The harm that each sinusoid does in the best mixture, and the limits' prices."""
        harm, spending = self.arrays["harm"], self.arrays["spending"]
        self.basis, amounts, prices = best_mixture(harm, spending, self.basis)
        is_sinusoid = self.basis >= self.member.shape[1]  # The first rows are unspent limits.
        amounts = np.where(is_sinusoid, amounts, 0.0)
        spent = (amounts[:, None] @ self.chosen("spending")).max(axis=2)
        return amounts * self.chosen("harm") / spent, prices

    def around(self, peak: Array) -> Array:
        distance = np.abs(self.chosen("frequencies") - peak[:, None])
        nearest = np.fmin.reduce(np.where(distance > 0, distance, math.nan), axis=1, initial=1.0)
        return np.clip(peak[:, None] + nearest[:, None] * FLANKS, 0, math.pi)


def most_harm(
    problems: Problems,
    start: Array,
    channels: int,
    tolerance: float = TOLERANCE,
    *,
    first: Gains | None = None,
) -> Bracket:
    """Close the two bounds, from weights ``start`` whose gain is finite if any weights' is.

    ``first`` is that gain, if it is already known.
    """
    count, limits = start.shape
    found = Bracket.empty(start, channels)
    active, weights = np.arange(count), start
    peaks = first or problems.peaks(active, weights)
    found.value[:], found.frequency[:] = peaks.value, peaks.frequency
    found.outcome[:] = peaks.outcome
    searched = (peaks.value > 0) & (peaks.value < math.inf)
    active, weights, at = active[searched], weights[searched], peaks.frequency[searched]
    pool = _Pool(len(active), problems.member, channels)
    gaps = np.full((count, MAX_CUTS + PATIENCE), math.inf)
    for cut in range(MAX_CUTS):
        if not active.size:
            break
        harms, prices = _cut(problems, pool, active, weights, at)
        lower = harms.sum(axis=1)
        rose = lower > found.lower[active] * (1 + tolerance)
        found.lower[active], found.shares[active] = lower, harms / lower[:, None]
        found.frequencies[active] = np.where(harms > 0, pool.chosen("frequencies"), math.nan)
        found.directions[active] = pool.chosen("directions")
        gap = gaps[active, cut] = found.value[active] / lower - 1
        going = (gap > tolerance) & (gap < STALLED * gaps[active, cut - PATIENCE])
        active, last = active[going], weights[going]
        pool.keep(going)
        # A limit with no weight could leave an attack unseen, so each keeps a little. That costs
        # the bound as much, so it is cut to the least once the mixture has stopped improving.
        floor = np.where(rose, np.clip(gap, 0, 1) / 100, 0.0)[going].clip(tolerance / 2)
        weights = _normalised(np.maximum(_normalised(prices[going]), floor[:, None] / limits))
        # Prices can creep in from an extreme for many cuts. Halfway to the best weights so far,
        # a cut either lowers the bound above or raises the one below.
        stalled = gaps[active, cut] > STALLED * gaps[active, cut - 1]
        weights[stalled] = (weights[stalled] + found.weights[active[stalled]]) / 2
        value, at = _peaks_near(problems, active, weights, last)
        better = value < found.value[active]
        improved = active[better]
        found.value[improved], found.frequency[improved] = value[better], at[better]
        found.weights[improved] = weights[better]
        going = np.isfinite(value) & (found.value[active] > found.lower[active] * (1 + tolerance))
        active, weights, at = active[going], weights[going], at[going]
        pool.keep(going)
    failed = searched & ~(np.abs(found.value / found.lower - 1) <= max(WORST_GAP, tolerance))
    found.value[failed], found.frequency[failed] = math.inf, math.nan
    found.outcome[failed] = Outcome.FAILED
    return found


def _normalised(weights: Array) -> Array:
    return weights / weights.sum(axis=1, keepdims=True)


def _peaks_near(
    problems: Problems, active: Array, weights: Array, last: Array
) -> tuple[Array, Array]:
    """The gains and their frequencies. Weights too uneven for double precision are moved, in
    place, toward the ``last`` ones.
    """
    value, at = np.full(len(active), math.inf), np.full(len(active), math.nan)
    lost = np.arange(len(active))
    for _ in range(4):
        if not lost.size:
            break
        peaks = problems.peaks(active[lost], weights[lost])
        value[lost], at[lost] = peaks.value, peaks.frequency
        lost = lost[~(peaks.value < math.inf)]
        weights[lost] = _normalised(np.maximum(weights[lost], np.sqrt(weights[lost] * last[lost])))
    return value, at


def _cut(
    problems: Problems, pool: _Pool, active: Array, weights: Array, at: Array
) -> tuple[Array, Array]:
    """Add the sinusoids at a new peak to the pool, and mix again."""
    member, single = problems.member, pool.arrays["directions"].shape[2] == 1
    # Between two limits each cut halves the range of the one free weight. Among more, cuts along
    # single directions would take hundreds of gains, so all directions are searched at once.
    every = not single and member.shape[1] > 2
    frequencies = pool.around(at) if single or every else at[:, None]
    frequencies = np.hstack([frequencies, problems.hints(active)])
    Gp, Gy = problems.respond(active, frequencies)
    if single:
        directions = np.ones((*frequencies.shape, 1))
    else:
        directions = best_direction(Gp, np.sqrt(weights @ member.T)[:, None, :, None] * Gy)[1]
    pool.add(frequencies, directions[..., None], Gp, Gy)
    if not every:
        return pool.mix()
    prices = pool.add_every_direction(frequencies, Gp, Gy)
    return pool.mix()[0], prices
