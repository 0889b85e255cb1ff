"""Matrices as users write them: of numbers, of expressions, or as a sum of terms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array, frozen
from testbed.model.checks import check_keys, entry_name, located, number, real_array, shown
from testbed.model.entries.expressions import Expression
from testbed.model.entries.literal import split_literal
from testbed.model.sizes import MAX_STATES


@dataclass(frozen=True, eq=False)
class UncertainMatrix:
    """A matrix that depends on parameters.

    Attributes
    ----------
    constant
        The entries that are numbers, with zero in place of the others.
    entries
        The others, each with its index in the flattened matrix.
    terms
        Products ``expression × matrix``, which are added.
    """

    constant: Array
    entries: tuple[tuple[int, Expression], ...] = ()
    terms: tuple[tuple[Expression, Array], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    def reshape(self, shape: tuple[int, ...]) -> "UncertainMatrix":
        """The same entries in another shape."""
        terms = tuple((factor, matrix.reshape(shape)) for factor, matrix in self.terms)
        return UncertainMatrix(self.constant.reshape(shape), self.entries, terms)

    def expressions(self, key: str) -> Iterator[tuple[str, Expression]]:
        """Each expression, after the name of its place."""
        for index, expression in self.entries:
            yield entry_name(key, np.unravel_index(index, self.shape)), expression
        for factor, _ in self.terms:
            yield f"{key}.terms", factor

    def evaluate(self, parameters: Mapping[str, Array], count: int) -> Array:
        """The matrix at each of ``count`` samples, which may not be finite."""
        flat = np.tile(self.constant.reshape(1, -1), (count, 1))
        for index, expression in self.entries:
            flat[:, index] = expression(parameters)
        with np.errstate(all="ignore"):
            for factor, matrix in self.terms:
                flat += factor(parameters).reshape(-1, 1) * matrix.reshape(1, -1)
        return flat.reshape(count, *self.shape)


Matrix: TypeAlias = Array | UncertainMatrix

#: Whatever :func:`as_matrix` accepts.
MatrixLike: TypeAlias = Any


def as_matrix(value: MatrixLike, key: str) -> Matrix:
    """Check a matrix. A scalar or a flat list keeps its shape, until its neighbours settle it.

    Parameters
    ----------
    value
        A dense or sparse array; a number or an expression; a list of them, or a list of rows;
        text such as ``"[1 0; 0 1]"``; or ``{"nominal": matrix, "terms": {expression: matrix}}``.
    key
        What errors call it.
    """
    if isinstance(value, UncertainMatrix):
        return value
    if isinstance(value, Mapping):
        return _from_terms(value, key)
    if isinstance(value, str) and value.lstrip().startswith("["):
        value = split_literal(value, key)
    if hasattr(value, "toarray"):
        check_shape(value.shape, key)
        value = value.toarray()
    if not isinstance(value, list | tuple) and hasattr(value, "__array__"):
        array = np.asanyarray(value)
        check_shape(array.shape, key)
        if array.dtype.kind not in "OU":
            return real_array(array, key)
        value = array.tolist()
    return _from_entries(value, key)


def pick_rows(top: Matrix, bottom: Array, rows: list[int]) -> Matrix:
    """Some rows of one matrix above another. The upper one may be a stack, or uncertain."""
    if isinstance(top, np.ndarray):
        below = np.broadcast_to(bottom, (*top.shape[:-2], *bottom.shape))
        return frozen(np.concatenate([top, below], axis=-2)[..., rows, :])
    width, place = top.shape[1], {row: index for index, row in enumerate(rows)}
    entries = tuple(
        (place[index // width] * width + index % width, expression)
        for index, expression in top.entries
        if index // width in place
    )
    terms = tuple((factor, np.vstack([term, 0 * bottom])[rows]) for factor, term in top.terms)
    constant = frozen(np.vstack([top.constant, bottom])[rows])
    return UncertainMatrix(constant, entries, terms) if entries or terms else constant


def as_constant(value: MatrixLike, key: str) -> Array:
    """Check a matrix that may not depend on parameters."""
    matrix = settled(as_matrix(value, key), key)
    if isinstance(matrix, UncertainMatrix):
        raise InputError(f"{key} cannot depend on parameters. Give numbers.")
    return matrix


def settled(matrix: Matrix, key: str) -> Matrix:
    """The numbers of a matrix whose expressions use no parameter. Any other stays as it is."""
    if not isinstance(matrix, UncertainMatrix):
        return matrix
    if any(expression.names for _, expression in matrix.expressions(key)):
        return matrix
    return real_array(matrix.evaluate({}, 1)[0], key)


def check_shape(shape: tuple[int, ...], key: str) -> None:
    """Refuse what is no matrix, or too large a one, before any memory is spent on it."""
    if len(shape) > 2:
        raise InputError(f"{key} has {len(shape)} axes. Give a matrix, with rows and columns only.")
    if max(shape, default=0) > MAX_STATES:
        size = "×".join(f"{length:,}" for length in shape)
        raise InputError(
            f"{key} has size {size}, past the limit of {MAX_STATES:,} a side. Reduce the model."
        )


def _flatten(value: object, key: str) -> tuple[tuple[int, ...], list[Any]]:
    if not isinstance(value, list | tuple):
        return (), [value]
    rows = [row.tolist() if isinstance(row, np.ndarray) else row for row in value]
    nested = [isinstance(row, list | tuple) for row in rows]
    if not any(nested):
        return (len(rows),), rows
    if not all(nested):
        raise InputError(f"{key} mixes rows and lone entries. Put each row in brackets.")
    for index, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{key} has rows of different lengths: {len(rows[0])} in row 1, and {len(row)} "
                f"in row {index + 1}. Give every row the same length."
            )
    check_shape((len(rows), len(rows[0])), key)
    return (len(rows), len(rows[0])), [entry for row in rows for entry in row]


def _from_entries(value: object, key: str) -> Matrix:
    shape, flat = _flatten(value, key)
    check_shape(shape, key)
    entries = []
    for index, entry in enumerate(flat):
        if type(entry) is float or (type(entry) is int and entry.bit_length() < 64):
            continue
        place = entry_name(key, np.unravel_index(index, shape))
        if isinstance(entry, str):
            with located(place):
                expression = Expression(entry)
            if expression.names:
                entries.append((index, expression))
            entry = 0.0 if expression.names else expression({})
        elif isinstance(entry, complex):
            raise InputError(f"{place} is complex. Give real numbers.")
        flat[index] = number(entry, place)
    constant = real_array(np.array(flat, dtype=float).reshape(shape), key)
    return UncertainMatrix(constant, tuple(entries)) if entries else constant


def _from_terms(table: Mapping[str, Any], key: str) -> Matrix:
    check_keys(table, ("nominal", "terms"), f"{key}.")
    given = table.get("terms", {})
    if not isinstance(given, Mapping) or not (given or "nominal" in table):
        raise InputError(
            f"{key}.terms must pair expressions with matrices, as in terms = {{ gain = [[1]] }}, "
            f"not {shown(given)}."
        )
    terms = []
    for text, value in given.items():
        with located(f"{key}.terms"):
            factor = Expression(str(text))
        terms.append((factor, as_constant(value, f"{key}.terms.{text}")))
    if "nominal" not in table:
        nominal = as_matrix(np.zeros(terms[0][1].shape), key)
    elif isinstance(table["nominal"], Mapping):
        raise InputError(f"{key}.nominal must be a matrix. List every term in {key}.terms.")
    else:
        nominal = as_matrix(table["nominal"], f"{key}.nominal")
    if not terms:
        return nominal
    base = nominal if isinstance(nominal, UncertainMatrix) else UncertainMatrix(nominal)
    shape = max([base.shape, *(matrix.shape for _, matrix in terms)], key=len)
    for name, part in [("nominal", base.constant), *((f"terms.{f.text}", m) for f, m in terms)]:
        is_flat_form = part.ndim < 2 and part.size == np.prod(shape) == max(shape, default=1)
        if part.shape != shape and not is_flat_form:
            raise InputError(
                f"{key}.{name} has shape {part.shape}, but another part of {key} has {shape}. "
                "Give the nominal matrix and every term the same shape."
            )
    return UncertainMatrix(base.constant, base.entries, (*base.terms, *terms)).reshape(shape)
