"""Reading python-control and SciPy systems, without importing either library."""

import sys
from typing import Any, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import located, real_array
from testbed.model.transfer.cascade import cascade, factors_with_roots
from testbed.model.transfer.rational import Polynomial, degree, ratio
from testbed.model.transfer.response import check_response, probing_points, response
from testbed.model.transfer.state_space import (
    Discretisation,
    memory_needed,
    realise,
    with_whole_delay,
    without_idle_states,
)

#: Two computed roots that are conjugate to this share of their size are a pair.
_CONJUGATE = 1e-12

#: Coefficients that another library computed are taken to be off by this share. Whatever that does
#: to the response, a mode that is further than ``_LARGEST_ERROR`` from being hidden is kept.
_ROUNDING, _LARGEST_ERROR = 1e-13, 1e-6

_Ratio: TypeAlias = tuple[list[Polynomial], list[Polynomial]]


def is_system(value: object) -> bool:
    """Whether this is a python-control or SciPy system."""
    return _is_a(value, "control", "InputOutputSystem") or _is_scipy(value)


def system_fields(
    system: Any, block: str = "process", *, keep_states: bool = False
) -> dict[str, Any]:
    """The matrices, time base and signal names of a system, as arguments for a ``Process``.

    With ``keep_states``, a transfer function is realised by its own library.
    """
    fields = signal_fields(system)
    kind = f"{block}: a {type(system).__name__}"
    if _is_a(system, "control", "StateSpace") or _is_a(system, "control", "TransferFunction"):
        dt = system.dt
    elif _is_scipy(system):
        dt = 0 if system.dt is None else system.dt
    else:
        raise InputError(
            f"{kind} has no state-space form. "
            f"Give a proper linear system, or a {block.title()}(...)."
        )
    if hasattr(system, "A"):
        matrices = [getattr(system, key) for key in "ABCD"]
    else:
        with located(kind, " "), np.errstate(all="ignore"):
            matrices = _realised(system, dt == 0, keep_states)
        fields["hidden_states"] = not keep_states
    time = time_fields(dt, block, is_dynamic=bool(matrices[0].size))
    return fields | dict(zip("ABCD", matrices, strict=True)) | time


def is_nonlinear(system: object) -> bool:
    """Whether this is python-control's ``NonlinearIOSystem``, and not its linear subclass."""
    return _is_a(system, "control", "NonlinearIOSystem") and not _is_a(system, "control", "LTI")


def time_fields(dt: float | bool | None, block: str, *, is_dynamic: bool) -> dict[str, Any]:
    """A system's ``dt``, as arguments for a ``Process``."""
    if dt is None and is_dynamic:
        raise InputError(
            f"{block}: the system's dt is None, so it could be continuous or discrete. "
            "Set dt to 0 or to the sample time."
        )
    return {
        "time": "continuous" if dt == 0 else "discrete",
        "sample_time": None if dt is True or not dt else dt,
    }


def improper_entries(system: Any) -> Array | None:
    """The entries of a continuous transfer function as expressions in ``s``, if one is improper."""
    kinds = [("control", "TransferFunction"), ("scipy.signal", "lti")]
    if hasattr(system, "A") or not any(_is_a(system, *kind) for kind in kinds) or system.dt:
        return None
    rows = _factors(system)
    if all(degree(top) <= degree(bottom) for row in rows for top, bottom in row):
        return None

    def product(factors: list[Polynomial]) -> str:
        sums = (" + ".join(f"{c!r}*s^{k}" for k, c in enumerate(f[0].tolist())) for f in factors)
        return "*".join(f"({text})" for text in sums) or "1"

    return np.array([[f"{product(a)}/({product(b)})" for a, b in row] for row in rows], object)


def signal_fields(system: Any) -> dict[str, Any]:
    """The names that a system gives its inputs and outputs, as arguments for a ``Process``."""
    if _is_scipy(system):
        return {"actuators": None, "sensors": None}
    inputs, outputs = _chosen(system.input_labels, "u"), _chosen(system.output_labels, "y")
    return {"actuators": inputs, "sensors": outputs}


def _realised(system: Any, is_continuous: bool, keep_states: bool) -> list[Array]:
    """The matrices of a transfer function, checked against its own frequency response."""
    rows = _factors(system)
    shape, entries = (len(rows), len(rows[0])), {}
    known: list[Polynomial] = []
    for row, column in np.ndindex(shape):
        top, bottom = rows[row][column]
        terms = ratio(top, [_as_known(factor, known) for factor in bottom])
        known += bottom
        if any(term.relative_degree < 0 for term in terms):
            raise InputError(
                "has no state-space form: it is improper, with a numerator of a higher degree "
                "than its denominator."
            )
        entries[row, column] = terms if is_continuous else list(map(with_whole_delay, terms))
    poles = [
        cascade([term], is_continuous).poles[0] for terms in entries.values() for term in terms
    ]
    points = probing_points(np.hstack([[], *poles]), is_continuous)
    if keep_states:
        matrices = _library_matrices(system)
    else:
        first = np.array([0])
        memory = memory_needed(entries, shape[1], first)
        stacks = realise(
            entries,
            shape,
            memory,
            Discretisation(is_continuous),
            first,
            _rounding_error(rows, points),
        )
        matrices = without_idle_states(*(stack[0] for stack in stacks))
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError("has coefficients that overflow. Change its unit of time.")

    def product(factors: list[Polynomial]) -> Array:
        return np.prod(
            [np.ones_like(points), *(np.polyval(f[0, ::-1], points) for f in factors)], 0
        )

    wanted = np.array([[product(top) / product(bottom) for top, bottom in row] for row in rows])
    check_response(response(matrices, points), wanted.transpose(2, 0, 1))
    return matrices


def _as_known(factor: Polynomial, known: list[Polynomial]) -> Polynomial:
    """The first factor that only rounding tells from this one, so that entries share its poles."""
    alike = np.array([*(other for other in known if other.shape == factor.shape), factor])
    return alike[np.isclose(alike, factor, _ROUNDING, 0).all(axis=(1, 2)).argmax()]


def _rounding_error(rows: list[list[_Ratio]], points: Array) -> float:
    """The share by which rounded coefficients can change a denominator at these points.

    It is large for a multiplied-out polynomial in ``z`` with several poles near 1.
    """
    bottoms = [factor[0, ::-1] for row in rows for _, bottom in row for factor in bottom]
    growth = [
        np.polyval(np.abs(f), np.abs(points)) / np.abs(np.polyval(f, points)) for f in bottoms
    ]
    return float(min(_ROUNDING * np.nan_to_num(growth).max(initial=0), _LARGEST_ERROR))


def _factors(system: Any) -> list[list[_Ratio]]:
    """The factors of each entry's numerator and denominator, row by row."""

    def polynomial(coefficients: Any) -> list[Polynomial]:
        return [real_array(np.atleast_1d(coefficients), "coefficients")[None, ::-1]]

    if _is_a(system, "scipy.signal", "ZerosPolesGain"):
        rows, bottom = np.atleast_2d(system.zeros), factors_with_roots(_paired(system.poles))
        return [
            [(polynomial(gain) + factors_with_roots(_paired(zeros)), bottom)]
            for gain, zeros in zip(np.broadcast_to(system.gain, len(rows)), rows, strict=True)
        ]
    if _is_scipy(system):
        return [[(polynomial(top), polynomial(system.den))] for top in np.atleast_2d(system.num)]
    return [
        [(polynomial(top), polynomial(bottom)) for top, bottom in zip(*row, strict=True)]
        for row in zip(system.num, system.den, strict=True)
    ]


def _paired(roots: Array) -> Array:
    """Roots of a real polynomial, with no imaginary part that is only rounding."""
    roots = np.ravel(roots).astype(complex)
    rounding = _CONJUGATE * np.abs(roots)
    roots = np.where(np.abs(roots.imag) <= rounding, roots.real, roots)
    nearest = np.abs(roots[:, None] - roots.conj()).min(axis=1, initial=np.inf)
    if not np.all(nearest <= rounding) or np.sign(roots.imag).sum():
        raise InputError("is complex. Give its poles and zeros in conjugate pairs.")
    return roots


def _library_matrices(system: Any) -> list[Array]:
    try:
        model = system.to_ss() if _is_scipy(system) else sys.modules["control"].ss(system)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"has no state-space form in its own library ({error}).") from None
    return [np.asarray(getattr(model, key)) for key in "ABCD"]


def _is_a(value: object, module: str, name: str) -> bool:
    """An instance can exist only if its library has been imported."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _is_scipy(value: object) -> bool:
    return _is_a(value, "scipy.signal", "lti") or _is_a(value, "scipy.signal", "dlti")


def _chosen(labels: list[str], letter: str) -> list[str] | None:
    """The labels, unless they are python-control's own ``u[0]``, ``u[1]``, …"""
    return None if labels == [f"{letter}[{i}]" for i in range(len(labels))] else labels
