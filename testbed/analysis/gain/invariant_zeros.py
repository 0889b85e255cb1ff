"""The invariant zeros and the null space of either output."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array, frozen, spectral_radius
from testbed.linear.scaling import scale
from testbed.linear.system import Matrices
from testbed.linear.zeros.local import count_chains
from testbed.linear.zeros.pencil import (
    Candidate,
    candidates,
    mixing,
    normal_ranks,
    system_matrix,
    with_unit_rows,
)
from testbed.linear.zeros.series import RANK_TOLERANCE, Series, expand, null_vectors, plain
from testbed.linear.zeros.verdict import SPURIOUS
from testbed.model.assembly import closed_loop
from testbed.model.scenario import as_scenario
from testbed.options import At, Model, choice
from testbed.result import Result

if TYPE_CHECKING:
    import xarray as xr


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


@dataclass(frozen=True, eq=False, repr=False)
class ZeroStructure(Result):
    """The finite invariant zeros, least stable first, and the rank at every other point.

    They are values of ``z``, or of ``s`` if the loop is ``continuous``. ``signals`` names the rows
    of the output.
    """

    zeros: tuple[Zero, ...]
    normal_rank: int
    channels: tuple[str, ...]
    signals: tuple[str, ...]
    continuous: bool
    _loop: Matrices = field(repr=False)
    _rate: float = field(repr=False)

    @property
    def nullity(self) -> int:
        """The number of input directions that the output misses at every ``z``."""
        return len(self.channels) - self.normal_rank

    def null_space(self, z: complex) -> Array:
        """An orthonormal basis of those directions at a ``z`` that is no pole or zero."""
        return null_space(self._loop, z / self._rate, self.nullity)

    def rows(self) -> list[tuple[str, str]]:
        rows = [("normal rank", f"{self.normal_rank} on {len(self.channels)} channel(s)")]
        for zero in self.zeros:
            size = "" if self.continuous else f"modulus {abs(zero.value):.10g}, "
            size += f"multiplicity {zero.multiplicity}"
            rows.append(("zero", f"{plain(zero.value):.10g} ({size})"))
        return rows if self.zeros else [*rows, ("zeros", "none")]

    def to_json(self) -> dict[str, Any]:
        zeros = [{"value": zero.value, "multiplicity": zero.multiplicity} for zero in self.zeros]
        return {"zeros": zeros, "normal_rank": self.normal_rank}

    def to_dataset(self) -> "xr.Dataset":
        """Each ``zero``'s ``value`` and ``multiplicity``."""
        import xarray as xr

        columns = {
            "value": ("zero", np.array([zero.value for zero in self.zeros], complex)),
            "multiplicity": ("zero", np.array([zero.multiplicity for zero in self.zeros], int)),
        }
        attrs = {"normal_rank": self.normal_rank, "plane": "s" if self.continuous else "z"}
        return xr.Dataset(columns, attrs=attrs)


def null_space(loop: Matrices, z: complex, nullity: int) -> Array:
    """An orthonormal basis of the inputs that ``Gr(z)`` maps to zero."""
    scaled = scale(loop)
    series = expand(scaled.decoupled(), z, 1).rows(slice(len(loop.Cr))).equilibrated()
    if not np.isfinite(series.terms).all():
        raise InputError("That point is a pole. Ask for the null space at another one.")
    basis = null_vectors(series.terms[0], nullity)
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
    scenario = as_scenario(model)
    loop, rate = closed_loop(scenario, at=at).matrices, 1.0
    if scenario.is_continuous:  # In this unit of time the poles are as large as discrete ones.
        rate = float(np.ldexp(1.0, np.frexp(spectral_radius(loop.A))[1] + 1))
        loop = loop._replace(A=loop.A / rate, B=loop.B / rate)
    C, D = (loop.Cr, loop.Dr) if output == "residual" else (loop.Cp, loop.Dp)
    loop = Matrices(loop.A, loop.B, C[:0], D[:0], C, D)
    scaled = scale(loop)
    full = with_unit_rows(scaled.loop)
    (n, m), rank = loop.B.shape, normal_ranks(with_unit_rows(scaled.decoupled()))[0]
    found = []
    for candidate in candidates(full.through(mixing(m, rank))):
        z = candidate.point
        if candidate.size == 1 and candidate.miss > SPURIOUS:
            continue
        vectors = [candidate.vector[None]]
        if rank < m or candidate.size > 1 or candidate.miss > RANK_TOLERANCE:
            vectors = _chains(full, candidate, m - rank)
        vectors = [v / rate ** np.arange(len(v))[:, None] for v in vectors]
        lifted = [(v[:, :n] * scaled.states, v[:, n:] * scaled.channels) for v in vectors]
        for conjugate in (False, True) if z.imag else (False,):
            chains = tuple(_normalised(*chain, conjugate) for chain in lifted)
            if chains:
                found.append(Zero(rate * (z.conjugate() if conjugate else z), chains))
    found.sort(key=lambda zero: -zero.value.real if scenario.is_continuous else -abs(zero.value))
    signals = scenario.residual_names if output == "residual" else scenario.output_names
    return ZeroStructure(
        tuple(found), rank, scenario.channels, signals, scenario.is_continuous, loop, rate
    )


def _normalised(states: Array, inputs: Array, conjugate: bool) -> Chain:
    """The chain with a unit input direction whose largest entry is real and positive."""
    hidden = np.linalg.norm(inputs[0]) <= RANK_TOLERANCE * np.linalg.norm(states[0])
    head = states[0] if hidden else inputs[0]
    factor = np.linalg.norm(head) * np.sign(head[np.abs(head).argmax()])
    parts = (np.conj(part / factor) if conjugate else part / factor for part in (states, inputs))
    return Chain(*(frozen(np.real_if_close(part)) for part in parts))


def _chains(loop: Matrices, candidate: Candidate, nullity: int) -> list[Array]:
    """A canonical set of Jordan chains of the pencil, or none if the candidate is no zero.

    A null space of dimension ``nullity`` gives chains at every point. Those are not counted.
    """
    n, width = len(loop.A), sum(loop.B.shape)
    norm = max(1.0, float(np.linalg.norm(system_matrix(loop), 1)))
    pencil = system_matrix(loop, plain(candidate.point)) / norm
    terms = np.zeros((candidate.size + 2, *pencil.shape), pencil.dtype)
    terms[0], terms[1, :n, :n] = pencil, -np.eye(n) / norm
    series = Series(terms, terms.real, 1.0, np.ones(width))
    nullities = count_chains(series, candidate.size, free=nullity)
    if not nullities:
        return []
    totals = [*nullities, nullities[-1]]
    at_least = np.diff([0, *totals])
    chains: list[Array] = []
    longer = np.zeros((width, 0))  # The span of the heads of longer chains.
    for length in range(len(totals), 0, -1):
        options = null_vectors(series.toeplitz(length), totals[length - 1] + length * nullity)
        heads = options[:width]
        if length < len(totals):
            best = np.linalg.svd(heads - longer @ (longer.conj().T @ heads))[2].conj()
            count = at_least[length - 1] - at_least[length]
            chains += [(options @ weights).reshape(length, -1) for weights in best[:count]]
        longer = np.linalg.svd(heads, full_matrices=False)[0][:, : at_least[length - 1] + nullity]
    return chains
