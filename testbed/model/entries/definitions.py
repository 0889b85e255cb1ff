"""Named numbers and expressions, which any other expression may use."""

import copy
import graphlib
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import check_keys, located, number, shown
from testbed.model.entries.expressions import TOO_DEEP, Expression, Node, check_name, names_in
from testbed.model.entries.matrix import Matrix, UncertainMatrix
from testbed.model.entries.tokens import RAISED_DIGITS, VARIABLES
from testbed.model.immutable import FrozenMapping, set_fields
from testbed.model.sizes import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_OPERATIONS

Block = TypeVar("Block")


class _Expanded(NamedTuple):
    """A tree with the definitions put in. It shares their trees, so it is measured as it grows."""

    tree: Node
    names: frozenset[str] = frozenset()
    depth: int = 0
    operations: int = 0


class Definitions(FrozenMapping[float | str]):
    """Each definition as it was given: a number, or the text of an expression.

    Parameters
    ----------
    given
        In any order. One may use another.
    variables
        The other names that they may use, beside ``s`` and ``z``.

    Examples
    --------
    >>> definitions = Definitions({"area": "width^2", "width": 3}, ["level"])
    >>> volume = definitions.expand(Expression("area * level"))
    >>> set(volume.names), float(volume({"level": np.float64(2)}))
    ({'level'}, 18.0)
    """

    def __init__(self, given: object, variables: Collection[str]) -> None:
        super().__init__({name: _checked(name, v, variables) for name, v in _table(given).items()})
        self._variables = frozenset(variables)
        self._expanded = {k: _Expanded(v) for k, v in self.items() if isinstance(v, float)}
        parsed = {}
        for name, text in self.items():
            if isinstance(text, str):
                with located(f"definitions.{name}"):
                    parsed[name] = Expression(text)
        for name in self._in_order_of_use(parsed):
            with located(f"definitions.{name}"):
                expression = self.expand(parsed[name])
                if expression.names.difference(variables, VARIABLES):
                    expression.check_names([*variables, *self, *VARIABLES], "defined")
            self._expanded[name] = self._expand(expression.written)
            if not expression.names:
                self._expanded[name] = _Expanded(number(expression({}), f"definitions.{name}"))

    def _in_order_of_use(self, parsed: Mapping[str, Expression]) -> list[str]:
        uses = {k: sorted(self._stem(name) for name in e.names) for k, e in parsed.items()}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            circle = " uses ".join(reversed(error.args[1][-6:]))
            raise InputError(f"definitions go round in a circle: {circle}. Change one.") from None
        return [name for name in order if name in parsed]

    def expand(self, expression: Expression) -> Expression:
        """The expression with these definitions put in, in place of any that it had before."""
        expanded, result = self._expand(expression.written), copy.copy(expression)
        if expanded.depth > MAX_EXPRESSION_DEPTH:
            raise InputError(f"{shown(expression.text)}, with its definitions, {TOO_DEEP}")
        if expanded.operations > MAX_EXPRESSION_OPERATIONS:
            raise InputError(
                f"{shown(expression.text)} has more than {MAX_EXPRESSION_OPERATIONS:,} operations "
                "with its definitions written out. Simplify them."
            )
        result.tree, result.names = expanded.tree, expanded.names
        return result

    def expand_matrix(self, matrix: Matrix) -> Matrix:
        """The same for every expression of a matrix."""
        if not isinstance(matrix, UncertainMatrix):
            return matrix
        entries = tuple((index, self.expand(entry)) for index, entry in matrix.entries)
        terms = tuple((self.expand(factor), term) for factor, term in matrix.terms)
        return replace(matrix, entries=entries, terms=terms)

    def expand_block(self, block: Block) -> Block:
        """The same for every matrix of a process, a controller or a detector."""
        fields = getattr(block, "__dict__", {})
        changed = {
            k: self.expand_matrix(v) for k, v in fields.items() if type(v) is UncertainMatrix
        }
        if changed:
            block = copy.copy(block)
            set_fields(block, **changed)
        return block

    def at(self, point: Mapping[str, float]) -> dict[str, float]:
        """These values of the parameters, and of each definition that uses nothing else."""
        columns: dict[str, Array] = {name: np.array(value) for name, value in point.items()}
        known = [name for name, part in self._expanded.items() if part.names <= point.keys()]
        return {**point, **{name: float(self.expand(Expression(name))(columns)) for name in known}}

    def _is_known(self, name: str) -> bool:
        return name in self._variables or name in self._items

    def _stem(self, name: str) -> str:
        """``ω`` for ``ω²``, unless that is a name itself."""
        return name if self._is_known(name) else name.rstrip(RAISED_DIGITS)

    def _expand(self, node: Node) -> _Expanded:
        if isinstance(node, str) and (stem := self._stem(node)) != node:
            node = (np.float_power, stem, float(unicodedata.normalize("NFKC", node[len(stem) :])))
        if not isinstance(node, tuple):
            leaf = _Expanded(node, names_in(node))
            return self._expanded.get(node, leaf) if isinstance(node, str) else leaf
        if node[:2] == (np.float_power, "e") and not self._is_known("e"):
            node = (np.exp, node[2])
        trees, names, depths, counts = zip(*map(self._expand, node[1:]), strict=True)
        used = frozenset().union(*names)
        return _Expanded((node[0], *trees), used, 1 + max(depths), 1 + sum(counts))


def overridden(given: object, changes: object) -> dict[str, object]:
    """Definitions with new values for some of them."""
    check_keys(_table(changes), list(_table(given)), "definitions.")
    return {**_table(given), **_table(changes)}


def _table(given: object) -> Mapping[str, object]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"definitions is {shown(given)}. Give values by name, as in area = 28.")
    return given or {}


def _checked(name: str, value: object, variables: Collection[str]) -> float | str:
    check_name(name, "definitions")
    if name in variables:
        raise InputError(
            f"definitions.{name} has the name of a parameter, a state or an actuator. Rename one."
        )
    if name in VARIABLES:
        raise InputError(f"definitions.{name}: s and z belong to transfer functions. Rename it.")
    return value if isinstance(value, str) else number(value, f"definitions.{name}")
