"""An attack of finite length that all but reaches one output's peak.

The ideal attack is two-sided, and along a shared or a slow zero it hardly decays. So the attack is
made to count a little toward its own limit. This regularisation shortens it and keeps it small.
The length is doubled and the regularisation lowered until the goal is met.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from testbed.analysis.reach.integral import balanced, best_residual, factored
from testbed.analysis.reach.periodic import (
    far_share,
    least_sum,
    longest_period,
    on_period,
    sizes,
)
from testbed.linear.arrays import Array, spectral_radius
from testbed.linear.scaling import scale
from testbed.linear.solvers.batch import gains
from testbed.linear.system import Matrices
from testbed.progress import Progress, silent

#: The share of a finite peak that an attack aims for.
FRACTION = 0.995
SHORTEST = 8
# The regularisation is a share of the residual's largest response, between these two.
MOST_REGULARISATION, LEAST_REGULARISATION = 0.1, 1e-15
# The period leaves room for the loop to settle to this share, but for no more than so many steps.
SETTLED, LONGEST_SETTLING = 1e-3, 2**14
# The weights of the residuals are balanced on about this many frequencies.
BALANCING_NODES = 400
# On a period longer than this, the search skips regularisations that gain nothing.
QUICK_PERIOD = 4096
# The far half of a filter that has died away holds less than this share of it.
DIED_AWAY = 1e-7
# The relative error of each value of an attack, which the loop responds to like any other input.
ROUNDING = 2e-16
# Iterations × entries that one cone program may spend.
CONE_WORK = 2e7


@dataclass(frozen=True, eq=False)
class Push:
    """An attack, shaped (time, channel), that just meets the limit, and the deviation it causes.

    Attributes
    ----------
    response, least_response
        The residual's response to this attack, and its least response to any attack of that size.
        Both are shares of its largest response.
    is_growing
        Whether longer attacks still gained when the search ended.
    """

    signal: Array
    deviation: float
    response: float = 1.0
    is_growing: bool = False
    least_response: float = 1.0

    def through(self, taps: Array) -> "Push":
        """The attack that comes out of this filter, shaped (delay, channel, input)."""
        delayed = (np.pad(self.signal, ((k, len(taps) - 1 - k), (0, 0))) for k in range(len(taps)))
        return replace(self, signal=sum(map(np.matmul, delayed, taps.mT)))


def spent(residual: Array, groups: Array | None) -> float:
    """The share of a limit of 1 that a residual uses, as an amplitude.

    Rows in the same one of the ``groups`` share an energy limit. With None, the limit is on the
    residual's length at every step.
    """
    squares = residual**2
    used = squares.sum(axis=1) if groups is None else np.bincount(groups, squares.sum(axis=0))
    return math.sqrt(used.max(initial=0.0))


def push(
    loop: Matrices,
    groups: Array | None,
    goal: float,
    *,
    horizon: int | None = None,
    longest: float = math.inf,
    loss: float = 1 - FRACTION,
    least_regularisation: float = LEAST_REGULARISATION,
    patience: float = math.inf,
    progress: Progress = silent,
) -> Push:
    """The first attack that moves the loop's one output by ``goal``, or else the best one found.

    ``groups`` is as in :func:`spent`. The attack lasts ``horizon`` steps, or by default as long as
    it needs, up to ``longest``. ``loss`` is the share of the peak that the design may give away.
    The search also ends once it has made the attack ``patience`` times longer for nothing.
    """
    scaled = scale(loop)
    core, unit = scaled.decoupled(), math.sqrt(scaled.gain_unit)
    settling = _settling_steps(core.A[np.ix_(scaled.roles == 3, scaled.roles == 3)])
    longest = min(longest, longest_period(core) / 2)
    best, start = Push(np.zeros((1, loop.B.shape[1])), 0), MOST_REGULARISATION
    steps, period = horizon or SHORTEST, None
    while True:
        progress("steps of the attack", steps, None)
        needed = steps + max(steps, settling)
        if period is None or period.length < needed:
            length = 2 ** (needed - 1).bit_length()
            period = _Period(length, core, *on_period(core, length), groups, loss)
        regularisation, tries_without_gain = start, 0
        least = max(least_regularisation, period.least_response / 100)
        while best.deviation < goal:
            trial = period.best_of_length(steps, regularisation)
            deviation = unit * trial.deviation
            tries_without_gain += 1
            if deviation > best.deviation * (1 + loss / 100) or deviation >= goal:
                signal = trial.signal * scaled.residual * scaled.channels
                best = Push(signal, deviation, trial.response)
                start, tries_without_gain = regularisation, 0
            if regularisation <= least * 1.01:
                break
            # The deviation may dip on the way down, so the least regularisation is always tried.
            is_futile = tries_without_gain > 1 and period.length > QUICK_PERIOD
            regularisation = least if is_futile else max(least, regularisation / 10)
        is_stalled = steps >= max(patience * len(best.signal), settling)
        if best.deviation >= goal or horizon or 2 * steps > longest or is_stalled:
            break
        steps *= 2
    falls_short = best.deviation < goal < math.inf
    gained_lately = 4 * len(best.signal) >= steps and not is_stalled
    is_growing = falls_short and (gained_lately or period.is_too_short)
    return replace(best, is_growing=is_growing, least_response=period.least_response)


def _settling_steps(A: Array) -> int:
    slowest = np.clip(spectral_radius(A), 0.1, 1 - 1e-9)
    return min(LONGEST_SETTLING, math.ceil(math.log(SETTLED, slowest))) + len(A)


@dataclass(frozen=True, eq=False)
class _Period:
    """A loop's responses on a period, on which attacks are designed and tried."""

    length: int
    loop: Matrices
    Gp: Array
    Gr: Array
    groups: Array | None
    loss: float

    @cached_property
    def reduced(self) -> Matrices | None:
        """The loop without its shared zeros and null space, if its peak is finite and above 0."""
        if not 0 < (found := gains(self.loop.pick(None))).value[0] < math.inf:
            return None
        return found.reduced[0][1].pick(0) if found.reduced else self.loop

    @cached_property
    def largest(self) -> float:
        return float(np.abs(self.Gr).max(initial=0.0)) or 1.0

    @cached_property
    def least_response(self) -> float:
        """The least response of the residual, as a share of the largest."""
        _, rows, channels = self.Gr.shape
        if rows < channels:
            return 0.0
        return float(np.linalg.svd(self.Gr, compute_uv=False).min()) / self.largest

    def _filter(self, reduced: Matrices) -> tuple[Array, Array]:
        """``Q``, and the filter ``h`` from the residual to the output."""
        Gp, Gr = on_period(reduced, self.length)
        Q, R = factored(Gr)
        return Q, np.fft.irfft(best_residual(Gp, Q, R), axis=0)

    @property
    def is_too_short(self) -> bool:
        """Whether the output recalls the residual for longer than this period.

        A zero very near the circle does that, while it adds next to nothing to a short attack.
        """
        return self.reduced is None or far_share(self._filter(self.reduced)[1])[0] > DIED_AWAY

    @cached_property
    def ideal(self) -> Array:
        """The spectrum of the residual that reaches the peak under a limit at every step."""
        assert self.reduced is not None
        Q, h = self._filter(self.reduced)
        if Q.shape[1] > Q.shape[2]:
            return np.fft.rfft(least_sum(Q, h, self.loss / 2, CONE_WORK)[1], axis=0)
        # It stays at its limit along h, and fades where h no longer matters.
        lengths = np.sort(sizes(h).ravel())
        faint = lengths[np.searchsorted(lengths.cumsum(), self.loss / 4 * lengths.sum())]
        return np.fft.rfft(h / (np.hypot(sizes(h), faint / 2) + np.finfo(float).tiny), axis=0)

    def attacks(self, regularisation: float) -> list[Array]:
        """One period of the best attack for an energy limit, and of one toward the ideal."""
        count, rows, channels = self.Gr.shape
        own = np.broadcast_to(
            regularisation * self.largest * np.eye(channels), (count, channels, channels)
        )
        stacked = np.hstack([self.Gr, own])
        if self.groups is not None and self.groups.any():
            edges = np.unique(np.geomspace(1, count + 1, BALANCING_NODES).astype(int)) - 1
            nodes = (edges[:-1] + edges[1:] - 1) // 2
            measure = np.diff(edges) - np.isin(nodes, [0, count - 1]) / 2
            Q, R = factored(stacked[nodes])
            best = best_residual(self.Gp[nodes], Q, R)[..., 0]
            groups = np.append(self.groups, np.full(channels, self.groups.max() + 1))
            stacked *= np.sqrt(balanced(Q, best, measure, groups, self.loss / 10)[0])[:, None]
        Q, R = factored(stacked)
        targets = [np.linalg.solve(R.conj().mT, self.Gp.conj().mT)]
        if self.groups is None and self.reduced is not None:
            targets.append(Q[:, :rows].conj().mT @ self.ideal)
        return [np.fft.irfft(np.linalg.solve(R, target)[..., 0], axis=0) for target in targets]

    def best_of_length(self, steps: int, regularisation: float) -> Push:
        """The better of those attacks, once each is cut to this length and sized to its limit."""
        trials = [self.sized(_cut(attack, steps)) for attack in self.attacks(regularisation)]
        return max(trials, key=lambda trial: trial.deviation)

    def sized(self, signal: Array) -> Push:
        """The signal at its limit. What rounding could add is counted against it."""
        spectrum = np.fft.rfft(signal[..., None], self.length, axis=0)
        output, residual = (
            np.fft.irfft((G @ spectrum)[..., 0], axis=0) for G in (self.Gp, self.Gr)
        )
        rounding = ROUNDING * np.abs(signal).max()
        size = spent(residual, self.groups) + rounding * self.largest or 1.0
        deviation = max(0.0, np.abs(output).max() - rounding * np.abs(self.Gp).max()) / size
        response = float(np.linalg.norm(residual) / (np.linalg.norm(signal) or 1.0) / self.largest)
        return Push(signal / size, deviation, response)


def _cut(periodic: Array, steps: int) -> Array:
    """The stretch that holds most of a periodic attack, with ends that fade smoothly."""
    period, inside = len(periodic), (np.arange(steps) + 0.5) / steps
    window = (1 + special.erf(24 * (np.minimum(inside, 1 - inside) - 0.17))) / 2
    power = np.fft.rfft(np.linalg.norm(periodic, axis=1))
    starts = np.arange(-steps + 1, 1)  # The peak is at step 0, and must be among them.
    held = np.fft.irfft(power * np.fft.rfft(window, period).conj())[starts]
    # Among stretches that are all but equal, the middle one.
    start = int(np.median(starts[held >= held.max() * (1 - 1e-6)]))
    return periodic[np.arange(start, start + steps)] * window[:, None]
