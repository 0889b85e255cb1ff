"""What a run must keep to: ends on some signals, and a limit on the energy of groups of others."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.linear.arrays import Array

# The steps that stand for the whole run, where its energy is weighed against a signal's ends.
LONG_RUN = 1e4
# A signal that rests on an end is given this share of its other end as room, which a solver needs.
LEAST_ROOM = 1e-7


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each signal lies between ``low`` and ``high``, or else belongs to one group.

    Attributes
    ----------
    low, high
        They have 0 strictly between them, and are infinite for a group's signals.
    members
        Shaped (signal, group), with 1 where a signal belongs.
    windows
        For each group, the steps over which its energy is at most 1. None is the whole run.
    """

    low: Array
    high: Array
    members: Array
    windows: tuple[int | None, ...]

    def only(self, kept: Array) -> "Constraints":
        """The constraints on some of the signals."""
        return Constraints(self.low[kept], self.high[kept], self.members[kept], self.windows)

    @classmethod
    def within(cls, sizes: Array) -> "Constraints":
        """Each signal is at most this far from 0."""
        return cls(-sizes, sizes, np.zeros((len(sizes), 0)), ())

    @cached_property
    def has_resting_end(self) -> bool:
        return bool((np.minimum(self.high, -self.low) <= LEAST_ROOM).any())

    @cached_property
    def without_resting_ends(self) -> "Constraints":
        """The same, less each end on which a signal rests."""
        low = np.where(self.low < -LEAST_ROOM, self.low, -np.inf)
        high = np.where(self.high > LEAST_ROOM, self.high, np.inf)
        return Constraints(low, high, self.members, self.windows)

    @cached_property
    def is_grouped(self) -> Array:
        return np.asarray(self.members.any(axis=1))

    @cached_property
    def extent(self) -> Array:
        """The largest size that each signal can have."""
        return np.where(self.is_grouped, 1.0, np.maximum(self.high, -self.low))

    @cached_property
    def costs(self) -> Array:
        """Roughly what a lasting multiplier on each signal adds to a bound at each step."""
        spans = [min(window or LONG_RUN, LONG_RUN) for window in self.windows]
        return np.asarray(self.extent / np.maximum(self.members @ np.sqrt(spans), 1))

    def sums(self, energies: Array) -> Array:
        """The sum over the window that ends at each step. The whole run ends at the last only."""
        sums = np.zeros_like(energies)
        for group, window in enumerate(self.windows):
            if window is None:
                sums[-1, group] = energies[:, group].sum()
            else:
                sums[:, group] = np.convolve(energies[:, group], np.ones(window))[: len(sums)]
        return sums

    def spread(self, weights: Array) -> Array:
        """The transpose of :meth:`sums`: at each step, the weights of the windows that hold it."""
        spread = np.empty_like(weights)
        for group, window in enumerate(self.windows):
            if window is None:
                spread[:, group] = weights[-1, group]
            else:
                spread[:, group] = np.convolve(weights[:, group], np.ones(window))[window - 1 :]
        return spread

    def share(self, signals: Array) -> float:
        """The factor by which a run, shaped (step, signal), must shrink to just keep to all."""
        ends = np.maximum(signals / self.high, signals / self.low).max(initial=0)
        energy = self.sums(signals**2 @ self.members).max(initial=0)
        return float(np.maximum(ends, np.sqrt(energy)))

    def steps_kept(self, signals: Array) -> int:
        """For how many steps a run keeps every group's energy within its limit."""
        energies = signals**2 @ self.members
        is_total = np.array([window is None for window in self.windows], bool)
        sums = np.where(is_total, energies.cumsum(axis=0), self.sums(energies))
        return int(np.logical_and.accumulate((sums <= 1).all(axis=1)).sum())

    def most(self, multipliers: Array) -> Array:
        """A quick bound on ``|Σ multipliers × signals|``, for multipliers (case, step, signal)."""
        total = (np.abs(multipliers) @ (self.extent * ~self.is_grouped)).sum(axis=1)
        for window, energies in zip(self.windows, (multipliers**2 @ self.members).T, strict=True):
            total += _block_lengths(energies, window).sum(axis=0)
        return np.asarray(total)

    def support(self, multipliers: Array, outside: Array, hint: tuple[Array, Array]) -> float:
        """A bound on ``Σ multipliers × signals`` over all runs, where no end is missing.

        ``outside`` is the energy of further multipliers in each group that has no window.
        Overlapping windows need a ``hint`` to be tight: multipliers near these, and the weights of
        the windows that go with them.
        """
        low, high = (np.where(self.is_grouped, 0.0, end) for end in (self.low, self.high))
        total = np.maximum(multipliers * high, multipliers * low).sum()
        energies = multipliers**2 @ self.members
        energies[0] += outside
        for group, window in enumerate(self.windows):
            best = _block_lengths(energies[:, group], window).sum()
            if window not in (None, 1):
                # By Cauchy and Schwarz, any weights give a bound. Those of windows side by side
                # are added, to carry what the hint leaves over.
                left_over = (multipliers - hint[0]) ** 2 @ self.members[:, group]
                blocks = _block_lengths(left_over, window) / 2 + np.finfo(float).tiny
                carried = self.spread(hint[1])[:, group] + blocks.repeat(window)[: len(energies)]
                weight = hint[1][:, group].sum() + blocks.sum()
                best = min(best, math.sqrt(weight * (energies[:, group] / carried).sum()))
            total += best
        return float(total)


def _block_lengths(energies: Array, window: int | None) -> Array:
    """The root of the energy in windows that lie side by side."""
    return np.sqrt(np.add.reduceat(energies, np.arange(0, len(energies), window or len(energies))))
