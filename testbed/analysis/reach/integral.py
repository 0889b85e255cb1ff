"""Peaks under the energy alarm for one loop, as an integral over frequency.

With ``g`` an output's row of ``Gp``, that output is the residual passed through the two-sided
filter ``h = g Gr⁺``. Its peak is the size of ``h``. Nothing is squared on the way, so this keeps
its digits where the Riccati equation does not.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.response import respond
from testbed.linear.system import Matrices

NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
#: From a panel's values to its last Legendre coefficients, which show what it leaves unresolved.
UNRESOLVED = np.linalg.inv(np.polynomial.legendre.legvander(NODES, len(NODES) - 1))[-3:]
TOLERANCE = 1e-7
# Splitting cannot remove rounding noise, so it stops after this many panels.
MOST_SPLITS = 400
# The first panels are graded toward any pole this near the circle, so that its peak is seen.
SHARP = 1e-3
# The search for the residuals' weights takes some 15 Newton steps, and is given up after this many.
WEIGHT_ROUNDS = 60
# Entries of the matrices that are solved at once: some 4 MB, which a processor's cache holds.
BATCH = 250_000


def responses(loop: Matrices, frequencies: Array) -> tuple[Array, Array]:
    """``Gp`` and ``Gr`` at many frequencies, in bounded memory."""
    count = min(len(frequencies), len(frequencies) * loop.A.size // BATCH)
    pieces = np.array_split(frequencies, max(1, count))
    Gp, Gr = zip(*(respond(loop, piece) for piece in pieces), strict=True)
    return np.concatenate(Gp), np.concatenate(Gr)


def factored(Gr: Array) -> tuple[Array, Array]:
    """``Gr = Q R`` at each frequency. Weak rows keep their digits, as the strong ones go first."""
    order = np.argsort(-np.abs(Gr).sum(axis=(0, 2)))
    Q, R = np.linalg.qr(Gr[:, order])
    return Q[:, np.argsort(order)], R


def best_residual(Gp: Array, Q: Array, R: Array) -> Array:
    """``h*``: the residual that moves each output most. Shaped (frequency, residual, output)."""
    return Q @ np.linalg.solve(R.conj().mT, Gp.conj().mT)


def first_edges(loop: Matrices, hint: float | None) -> Array:
    """The panels to start from. ``hint`` is a frequency at which the integrand may be sharp."""
    poles = np.linalg.eigvals(loop.A)
    sharp = poles[(np.abs(poles) > 1 - SHARP) & (poles.imag >= 0)]
    flanks = np.outer(1 - np.abs(sharp), [-900, -30, -1, 1, 30, 900]) + np.angle(sharp)[:, None]
    edges = [0, 0.01, 0.05, 0.2, 0.7, 1.5, 2.5, np.pi, hint or 0, *flanks.flat]
    return np.unique(np.clip(edges, 0, np.pi))


def panel_nodes(edges: Array) -> tuple[Array, Array]:
    """The nodes of these panels, and weights that give a mean over frequency."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS / np.pi).ravel()


def mean_over_frequency(
    integrand: Callable[[Array], Array], edges: Array, tolerance: float = TOLERANCE
) -> tuple[Array, Array, Array]:
    """The mean of each column over frequency, its error, and the panels' edges that resolve it."""

    def measure(low: Array, high: Array) -> Array:
        half = (high - low)[:, None] / 2
        values = integrand((low[:, None] + half * (1 + NODES)).ravel())
        values = values.reshape(len(low), len(NODES), -1)
        return np.stack([WEIGHTS @ values, np.abs(UNRESOLVED @ values).sum(axis=1)]) * half / np.pi

    low, high, splits = edges[:-1], edges[1:], 0
    parts = measure(low, high)
    while True:
        total, error = parts.sum(axis=1)
        shares = (parts[1] / np.where(total > 0, total, 1.0)).max(axis=1)
        if not (error > tolerance * total).any() or splits >= MOST_SPLITS:
            return total, error, np.union1d(low, high)
        split = shares >= max(shares.max() / 30, min(shares.max(), tolerance / len(shares)))
        middle = (low + high)[split] / 2
        halves = np.concatenate([low[split], middle]), np.concatenate([middle, high[split]])
        parts = np.concatenate([parts[:, ~split], measure(*halves)], axis=1)
        low, high = np.concatenate([low[~split], halves[0]]), np.append(high[~split], halves[1])
        splits += max(1, len(middle))


def _squares(loop: Matrices, weights: Array, frequencies: Array) -> Array:
    """``|h|²`` for each output, where the residuals' energies are summed with these weights."""
    Gp, Gr = responses(loop, frequencies)
    best = best_residual(Gp, *factored(np.sqrt(weights)[:, None] * Gr))
    return (np.abs(best) ** 2).sum(axis=1)


def total_peaks(loop: Matrices, hint: float | None, tolerance: float) -> tuple[Array, Array]:
    """The peaks for a total residual energy of 1, and their relative errors.

    ``Gr`` must keep its rank on the circle.
    """
    total, error, _ = mean_over_frequency(
        partial(_squares, loop, np.ones(len(loop.Cr))), first_edges(loop, hint), tolerance
    )
    return np.sqrt(total), error / np.where(total == 0, 1.0, 2 * total)


def balanced(
    Q: Array, best: Array, measure: Array, groups: Array, tolerance: float
) -> tuple[Array, float]:
    """The weights on the rows that turn a limit on each group's energy into one on their sum.

    Any weights that sum to 1 over the groups bound the peak above, and their attack, scaled to its
    loudest group, bounds it below. An interior-point search brings the two together. Returns the
    weights and that lower bound. ``best`` is one output's column of :func:`best_residual`.
    """
    members = np.eye(groups.max() + 1)[groups]
    weights = slack = kept = np.ones(members.shape[1])
    size = np.sqrt(measure @ (np.abs(best) ** 2).sum(axis=1) / len(weights))
    if not size:
        return kept[groups] / len(kept), 0.0
    target, lower, closest = Q.conj().mT @ best[..., None] / size, 0.0, np.inf
    grams = np.array([Q[:, rows].conj().mT @ Q[:, rows] for rows in members.T > 0])
    for _ in range(WEIGHT_ROUNDS):
        inverse = np.linalg.inv(np.tensordot(weights, grams, 1))
        attack = inverse @ target
        pulls = (grams @ attack)[..., 0].transpose(1, 2, 0)
        energies = measure @ np.abs(Q @ attack)[..., 0] ** 2 @ members
        square = weights @ energies
        lower = max(lower, square / np.sqrt(energies.max()))
        gap = np.sqrt(energies.max() * weights.sum() / square) - 1
        if gap < closest:
            kept, closest = weights, gap
        if gap <= tolerance or weights.min() < 1e-13 * weights.max():
            break
        # Newton's step toward energies + slack = 1 and weights × slack = a small number.
        curvature = 2 * np.tensordot(measure, (pulls.conj().mT @ inverse @ pulls).real, 1)
        aim = max(weights @ slack, weights @ np.abs(1 - energies - slack)) / len(weights) / 10
        change = np.linalg.solve(curvature + np.diag(slack / weights), energies - 1 + aim / weights)
        loosening = (aim - slack * change) / weights - slack
        share = 0.9 / max(0.9, (-change / weights).max(), (-loosening / slack).max())
        weights, slack = weights + share * change, slack + share * loosening
    return kept[groups] / kept.sum(), lower * size


def each_peaks(
    loop: Matrices, groups: Array, hint: float | None, tolerance: float
) -> tuple[Array, Array]:
    """As :func:`total_peaks`, with an energy of 1 for each of the ``groups`` of rows."""
    start = mean_over_frequency(
        partial(_squares, loop, np.ones(len(groups))), first_edges(loop, hint), tolerance
    )[2]
    found = np.zeros((2, len(loop.Cp)))
    for output in range(len(loop.Cp)):
        single, edges = loop._replace(Cp=loop.Cp[[output]], Dp=loop.Dp[[output]]), start
        # Other weights sharpen the integrand in other places, so the panels are fitted again.
        for _ in range(4):
            nodes, measure = panel_nodes(edges)
            Gp, Gr = responses(single, nodes)
            Q, R = factored(Gr)
            weights, lower = balanced(
                Q, best_residual(Gp, Q, R)[..., 0], measure, groups, tolerance
            )
            (square,), (error,), edges = mean_over_frequency(
                partial(_squares, single, weights), edges, tolerance
            )
            upper = np.sqrt(square)
            gap = abs(1 - lower / upper) + error / (2 * square) if upper else 0.0
            found[:, output] = upper, gap
            if gap <= 3 * tolerance or len(nodes) == len(NODES) * (len(edges) - 1):
                break
    return found[0], found[1]
