"""The filter with the least gain on the worst of some plants, by cutting planes.

Only ``Φ = Q* Q`` matters. For a bank ``F`` it is ``F* X F`` plus the share of the old residual that
is kept. A sinusoid that does unit harm and leaves the residual ``r`` is a cut: ``r* Φ r`` must be
at least 1. A grid of frequencies finds most cuts, and the exact gain finds the rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from testbed.analysis.hardening.bank import Bank, banks
from testbed.analysis.hardening.filters import Filter
from testbed.analysis.hardening.limit import FLOOR, Limit, reduced
from testbed.analysis.hardening.program import least_trace
from testbed.analysis.reach import factored, responses
from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import gains
from testbed.linear.solvers.peak import find_peak
from testbed.linear.system import Matrices
from testbed.progress import Progress

#: The search for an order stops this near the limit,
NEAR = 1.05
# or, on uncertain plants, when so many longer banks in turn have gained less than this,
PATIENCE, WORTHWHILE = 4, 1.03
#: or at this many states in the filter.
MOST_STATES = 240
# Cuts are added until no sinusoid beats the program's level by more than this.
SETTLED = 1.01
MOST_ROUNDS = 60
# A cut with this much to spare is dropped.
SLACK = 1.3
# This much of the old residual is always kept, so that the filter has an inverse.
LEAST_KEPT = 1e-6
# The constraints are watched at one in so many of the quadrature's frequencies.
STRIDE = 2


def _triangle(M: Array) -> Array:
    """``R`` with ``R* R = M* M``, and no more rows than columns."""
    return np.asarray(np.linalg.qr(M, mode="r"))


class _Sinusoids:
    """Each plant at each frequency: a basis ``U`` of the residuals, and the harm ``H`` of each."""

    def __init__(self, cores: list[Matrices], frequencies: Array) -> None:
        self.cores, self.frequencies = cores, frequencies
        self.U, self.H = self._at(frequencies)

    def _at(self, frequencies: Array) -> tuple[Array, Array]:
        width, bases, harms = max(core.B.shape[1] for core in self.cores), [], []
        for core in self.cores:
            Gp, Gr = responses(core, frequencies)
            U, R = factored(Gr)
            # A plant with fewer directions is filled up with harmless ones.
            filled = np.linalg.qr(U, mode="complete")[0][..., U.shape[2] : width]
            bases.append(np.concatenate([U, filled], axis=2))
            harms.append(np.pad(Gp @ np.linalg.inv(R), ((0, 0), (0, 0), (0, filled.shape[2]))))
        return np.array(bases), _triangle(np.array(harms))

    def add(self, frequencies: Array) -> None:
        every = np.concatenate([self.frequencies, frequencies])
        self.frequencies, order = np.unique(every, return_index=True)
        self.U, self.H = (
            np.concatenate(parts, axis=1)[:, order]
            for parts in zip((self.U, self.H), self._at(frequencies), strict=True)
        )

    def ideal(self, W: Array) -> Array:
        """``Φ`` of each plant's best filter, for the whitening ``W`` of the noise."""
        Q, R = np.linalg.qr(W @ self.U)
        estimator = self.H @ np.linalg.solve(R, Q.conj().mT @ W)
        return estimator.conj().mT @ estimator

    def worst(self, Q: Array, level: float, most: int) -> tuple[float, Array, Array]:
        """The largest ratio through the filter, and cuts at its local peaks above ``level``."""
        inverse = np.linalg.inv(_triangle(_triangle(Q) @ self.U))
        through = self.H @ inverse
        ratios = np.linalg.eigvalsh(through.conj().mT @ through)
        # Plants that are alike would give the same cut many times, so only the worst one counts.
        highest = ratios.max(axis=0)
        padded = np.pad(highest, ((1, 1), (0, 0)))
        peaks = np.argwhere((highest >= np.maximum(padded[2:], padded[:-2])) & (highest > level))
        at, rank = peaks[np.argsort(-highest[*peaks.T], kind="stable")[:most]].T
        plant = ratios[:, at, rank].argmax(axis=0)
        chosen = through[plant, at]
        v = np.linalg.eigh(chosen.conj().mT @ chosen)[1][np.arange(len(at)), :, rank]
        residuals = (self.U[plant, at] @ inverse[plant, at] @ v[..., None])[..., 0]
        cuts = residuals / np.sqrt(ratios[plant, at, rank])[:, None]
        return float(ratios.max()), self.frequencies[at], cuts


@dataclass(frozen=True, eq=False)
class Design:
    """A filter at equal noise, and its exact gain on the worst plant."""

    filter: Filter
    bank: Bank
    gain: float


class _Designer:
    def __init__(self, limit: Limit, loops: Matrices, keep: float) -> None:
        self.limit, self.loops, self.keep = limit, loops, max(keep, LEAST_KEPT)
        cores = [reduced(find_peak(loops.pick(index))) for index in range(len(loops.A))]
        nodes, weights = limit.quadrature
        self.nodes = nodes[STRIDE // 2 :: STRIDE]
        self.weights = weights.reshape(-1, STRIDE).sum(axis=1)
        self.sinusoids = _Sinusoids(cores, self.nodes)
        Gn = responses(limit.noise_loop, self.nodes)[1]
        ideal = self.sinusoids.ideal(limit.whitening(Gn))
        deviations, self.energy = np.sqrt(limit.variances), limit.variances.sum()
        self.wanted = ideal.mean(axis=0) * np.outer(deviations, deviations)
        needs = np.einsum("sfij,fji->sf", ideal, Gn @ Gn.conj().mT).real @ self.weights
        #: No filter does better on the worst plant. The first plant is the nominal one.
        self.bound = limit.gain * float(needs.max() / needs[0])
        self.sinusoids.add(np.array([0, np.pi]))
        self.width = len(deviations)
        unfiltered = np.tile(np.eye(self.width), (len(self.sinusoids.frequencies), 1, 1))
        _, self.at, self.cuts = self.sinusoids.worst(unfiltered, 0.0, 50)

    def _whitening(self, bank: Bank) -> Array:
        """``T`` such that the bank's outputs ``T F y_r`` have unit covariance under noise."""
        A, B = bank.matrices(self.width)
        outputs = np.eye(len(A) + self.width)
        every = Filter(A, B, outputs[:, self.width :], outputs[:, : self.width])
        variances = np.maximum(self.limit.variances, FLOOR**2 * self.energy)
        floor = np.diag(FLOOR * np.sqrt(np.tile(variances, bank.order + 1)))
        factor = np.hstack([every.on_noise(self.limit.noise).factor, floor])
        return np.linalg.inv(_triangle(factor.T)).T

    def _solve(self, bank: Bank, T: Array) -> tuple[Array, float]:
        """The rows that weigh the bank's outputs, and their gain on the cuts."""
        g = (bank.response(self.at)[:, :, None] * self.cuts[:, None]).reshape(len(self.at), -1)
        kept = self.keep / (1 - self.keep) / self.energy
        X = least_trace(g @ T.T, kept * (np.abs(self.cuts) ** 2).sum(axis=1))
        values, vectors = np.linalg.eigh(X)
        old = math.sqrt(kept * np.trace(X)) * np.eye(self.width, len(T))
        rows = _triangle(np.vstack([old, (vectors * np.sqrt(values.clip(0))).T @ T]))
        tight = (np.abs(g @ rows.T) ** 2).sum(axis=1) < SLACK
        self.at, self.cuts = self.at[tight], self.cuts[tight]
        level = float(np.trace(X)) / (1 - self.keep) / self.energy
        return rows / math.sqrt(level), level

    def _exact(self, bank: Bank, rows: Array) -> tuple[Design, Array, Array]:
        added = Filter(*bank.matrices(self.width), rows[:, self.width :], rows[:, : self.width])
        added = added.square().at_equal_noise(self.limit.noise)
        found = gains(added.on_loops(self.loops))
        return Design(added, bank, float(found.value.max())), found.value, found.frequency

    def design(self, bank: Bank, to_beat: float) -> Design | None:
        """The best filter on a bank, or None once the cuts show that it is no improvement."""
        T, best = self._whitening(bank), None
        for rounds in range(1, MOST_ROUNDS + 1):
            rows, level = self._solve(bank, T)
            if level > to_beat:
                break
            F = bank.response(self.sinusoids.frequencies)
            Q = np.einsum("rkp,fk->frp", rows.reshape(len(rows), -1, self.width), F, optimize=True)
            most = max(30, 2 * len(T))
            highest, at, cuts = self.sinusoids.worst(Q, level, most)
            self.at, self.cuts = np.append(self.at, at), np.vstack([self.cuts, cuts])
            if highest > SETTLED * level and rounds < MOST_ROUNDS:
                continue
            try:
                design, values, peaks = self._exact(bank, rows)
            except np.linalg.LinAlgError:
                break
            best = design if best is None or design.gain < best.gain else best
            missed = peaks[(values > SETTLED * highest) & np.isfinite(peaks)]
            if not missed.size:
                break
            self.sinusoids.add(missed)
        return best


def best_filter(
    limit: Limit, loops: Matrices, keep: float, order: int | None, progress: Progress
) -> Design:
    """The best filter of an order, or of one that comes near the limit.

    ``loops`` have finite, positive gains, and the first is the plant of ``limit``.
    """
    designer = _Designer(limit, loops, keep)
    most = MOST_STATES // designer.width if order is None else order
    best, idle, next_order = None, 0, order or 0
    for bank in banks(designer.nodes, designer.weights, designer.wanted, limit.poles, most):
        if bank.order < min(next_order, most):
            continue
        progress("poles in the filter", bank.order, order)
        to_beat = math.inf if best is None else best.gain / WORTHWHILE
        design = designer.design(bank, to_beat)
        idle, next_order = idle + 1, math.floor(1.4 * bank.order) + 1
        if design is not None and design.gain < to_beat:
            best, idle = design, 0
        is_stalled = idle >= PATIENCE and len(loops.A) > 1
        if best is not None and (best.gain * (1 - keep) <= NEAR * designer.bound or is_stalled):
            break
    if best is None:
        raise NumericalError("no filter could be designed in double precision")
    return best
