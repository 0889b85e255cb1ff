"""The invariant zeros and the null space of either output."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from testbed.analysis.scaling import scale
from testbed.analysis.structure.local import count_chains
from testbed.analysis.structure.pencil import (
    Candidate,
    candidates,
    mixing,
    normal_ranks,
    system_matrix,
    with_unit_rows,
)
from testbed.analysis.structure.series import (
    RANK_TOLERANCE,
    Series,
    expand,
    kernel,
    smallest_first,
)
from testbed.analysis.structure.verdict import SPURIOUS
from testbed.errors import InputError
from testbed.model.arrays import Array, frozen
from testbed.model.assembly import closed_loop
from testbed.model.loop import Matrices
from testbed.model.scenario import as_scenario
from testbed.options import At, Model, choice


@dataclass(frozen=True, eq=False)
class Chain:
    """Rows with ``A x_j + B a_j = z x_j + x_(j−1)`` and ``C x_j + D a_j = 0``, from ``x_(−1) = 0``.

    The first rows are the zero's state and input directions.
    """

    states: Array
    inputs: Array


@dataclass(frozen=True, eq=False)
class Zero:
    """An invariant zero, with one chain for each of its directions, the longest first."""

    value: complex
    chains: tuple[Chain, ...] = field(repr=False)

    @property
    def multiplicity(self) -> int:
        return sum(len(chain.states) for chain in self.chains)


@dataclass(frozen=True, eq=False)
class ZeroStructure:
    """The finite invariant zeros, largest first, and the rank at every other point."""

    zeros: tuple[Zero, ...]
    normal_rank: int
    channels: tuple[str, ...]
    _loop: Matrices = field(repr=False)

    @property
    def nullity(self) -> int:
        """The number of input directions that the output misses at every ``z``."""
        return len(self.channels) - self.normal_rank

    def null_space(self, z: complex) -> Array:
        """An orthonormal basis of those directions at a ``z`` that is no pole or zero."""
        return null_space(self._loop, z, self.nullity)


def null_space(loop: Matrices, z: complex, nullity: int) -> Array:
    """An orthonormal basis of the inputs that ``Gr(z)`` maps to zero."""
    scaled = scale(loop)
    series = expand(scaled.loop, z, 1).rows(slice(len(loop.Cr))).equilibrated()
    if not np.isfinite(series.terms).all():
        raise InputError(f"z = {z} is a pole. Ask for the null space at another point.")
    basis = kernel(series.terms[0], nullity)
    return np.linalg.qr((scaled.channels * series.columns)[:, None] * basis)[0]


def zeros(
    model: Model, *, output: Literal["residual", "performance"] = "residual", at: At = None
) -> ZeroStructure:
    """The points where ``[[A − zI, B], [C, D]]`` falls below its normal rank.

    The system may be square, tall, wide or rank-deficient. Hidden modes that lower the rank are
    invariant zeros too. Where there is a null space, a direction is one of many.

    Examples
    --------
    >>> import testbed
    >>> loop = testbed.ClosedLoop([[0]], [[1]], [[0]], [[1]], [[-2]], [[1]])  # Gr = 1 - 2/z
    >>> [(zero.value, zero.multiplicity) for zero in testbed.zeros(loop).zeros]
    [((2+0j), 1)]
    """
    choice("output", output, ("residual", "performance"))
    loop = closed_loop(model, at=at).matrices
    C, D = (loop.Cr, loop.Dr) if output == "residual" else (loop.Cp, loop.Dp)
    loop = Matrices(loop.A, loop.B, C[:0], D[:0], C, D)
    scaled = scale(loop)
    full = with_unit_rows(scaled.loop)
    (n, m), rank = loop.B.shape, normal_ranks(full)[0]
    inputs = mixing(m, rank)
    tall = full.through(inputs)
    norm = max(1.0, float(np.linalg.norm(system_matrix(full), 1)))
    found = []
    for candidate in candidates(tall):
        z = candidate.point
        if candidate.size == 1 and candidate.miss > SPURIOUS:
            continue
        # Choosing fewer inputs adds zeros that the whole system does not have.
        lost = candidate.size
        if rank < m:
            values = smallest_first(system_matrix(full, z))[m - rank :]
            lost = int((values <= RANK_TOLERANCE * norm).sum())
        vectors = _chains(tall, candidate, norm) if lost else []
        lifted = [
            (chain[:, :n] * scaled.states, chain[:, n:] @ inputs.T * scaled.channels)
            for chain in vectors
        ]
        for conjugate in (False, True) if z.imag else (False,):
            chains = tuple(_normalised(*chain, conjugate) for chain in lifted)
            if chains:
                found.append(Zero(z.conjugate() if conjugate else z, chains))
    found.sort(key=lambda zero: -abs(zero.value))
    return ZeroStructure(tuple(found), rank, tuple(as_scenario(model).channels), loop)


def _normalised(states: Array, inputs: Array, conjugate: bool) -> Chain:
    """The chain with a unit input direction whose largest entry is real and positive."""
    hidden = np.linalg.norm(inputs[0]) <= RANK_TOLERANCE * np.linalg.norm(states[0])
    head = states[0] if hidden else inputs[0]
    factor = np.linalg.norm(head) * np.sign(head[np.abs(head).argmax()])
    parts = (np.conj(part / factor) if conjugate else part / factor for part in (states, inputs))
    return Chain(*(frozen(np.real_if_close(part)) for part in parts))


def _chains(loop: Matrices, candidate: Candidate, norm: float) -> list[Array]:
    """A canonical set of Jordan chains of the pencil, or none if the candidate is no zero."""
    if candidate.size == 1 and candidate.miss <= RANK_TOLERANCE:
        return [candidate.vector[None]]
    n = len(loop.A)
    pencil = system_matrix(loop, candidate.point) / norm
    terms = np.zeros((candidate.size + 2, *pencil.shape), complex)
    terms[0], terms[1, :n, :n] = pencil, -np.eye(n) / norm
    series = Series(terms, terms.real, 1.0, np.ones(pencil.shape[1]))
    nullities = count_chains(series, candidate.size)
    at_least = [*np.diff([0, *nullities]), 0]
    chains: list[Array] = []
    for length in range(len(nullities), 0, -1):
        if count := at_least[length - 1] - at_least[length]:
            options = kernel(series.toeplitz(length), nullities[length - 1])
            heads = options[: pencil.shape[1]]
            if chains:
                taken = np.linalg.qr(np.array([chain[0] for chain in chains]).T)[0]
                heads = heads - taken @ (taken.conj().T @ heads)
            for weights in np.linalg.svd(heads)[2][:count].conj():
                chains.append((options @ weights).reshape(length, -1))
    return chains
