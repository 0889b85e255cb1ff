"""Arithmetic in named values, evaluated in floats and never run as code."""

import ast
import re
from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import shown, suggestion
from testbed.model.entries.tokens import GRAMMAR, NAME, tokenise
from testbed.model.sizes import MAX_EXPRESSION_DEPTH

FUNCTIONS: dict[str, np.ufunc] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "abs": np.absolute,
    "min": np.minimum,
    "max": np.maximum,
}

#: The other functions' names are free, as format 1 lets a parameter have them.
_RESERVED = ("pi", "sqrt", "exp", "log", "sin", "cos")

_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.float_power,  # np.power has shortcuts that depend on the batch's size.
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
TOO_DEEP = f"is nested more than {MAX_EXPRESSION_DEPTH} operations deep. Simplify it."

#: A number, a name, or a function followed by its operands.
Node: TypeAlias = float | str | tuple[Any, ...]


class Expression:
    """A parsed expression. ``^`` is a power, and binds as ``**`` does.

    Attributes
    ----------
    text, written
        The expression as it was written, and the operations of that.
    tree, names
        Its operations and the names that they use, once a scenario has put its definitions in.

    Examples
    --------
    >>> float(Expression("1 + 2*x^2")({"x": np.float64(3)}))
    19.0
    """

    def __init__(self, text: str) -> None:
        self.text = text
        try:
            source, leaves = tokenise(text)
            self.written = self.tree = _convert(_parse(source), leaves, depth=0)
        except InputError as error:
            raise InputError(f"{shown(text)} {error}") from None
        self.names = names_in(self.tree)

    def __call__(self, parameters: Mapping[str, Array]) -> Array:
        """The value for each sample. Overflow and domain errors give ``inf`` and ``nan``."""
        with np.errstate(all="ignore"):
            return np.asarray(evaluate(self.tree, parameters))

    def check_names(self, known: Collection[str], kind: str = "a parameter") -> None:
        """Refuse a name that is none of those known."""
        for name in sorted(self.names.difference(known)):
            if name in FUNCTIONS:
                raise InputError(f"{shown(self.text)} gives {name} no argument. Write {name}(...).")
            hint = suggestion(name, known) if known else ""
            if name == "e":
                hint = "For a power of e, write exp(...) or e^(...)."
            elif name.endswith("s") and name[:-1] in known:
                hint = f"For a product, write {name[:-1]}*s."
            raise InputError(
                f"{shown(self.text)} uses {name!r}, which is not {kind}. "
                f"Declare it as [parameters.{name}], or in [definitions]. {hint}".rstrip()
            )

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


def check_name(name: object, key: str) -> None:
    """Refuse a name that no expression could use."""
    if not (isinstance(name, str) and re.fullmatch(NAME, name)) or name in _RESERVED:
        raise InputError(
            f"{key}: an expression could not use the name {shown(name)}. Use letters, "
            "digits and _, start with a letter, and avoid pi and the names of functions."
        )


def _parse(source: str) -> ast.expr:
    try:
        return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(TOO_DEEP) from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise InputError(TOO_DEEP) from None
        raise InputError(f"is not a complete expression. {GRAMMAR}") from None


def _convert(node: ast.expr, leaves: Mapping[str, float | str], depth: int) -> Node:
    """Keep the arithmetic of a syntax tree, and refuse all else."""
    if depth > MAX_EXPRESSION_DEPTH:
        raise InputError(TOO_DEEP)
    match node:
        case ast.Name(id=placeholder):
            return np.pi if leaves[placeholder] == "pi" else leaves[placeholder]
        case ast.BinOp(left=left, op=binary, right=right) if type(binary) in _OPERATORS:
            function, operands = _OPERATORS[type(binary)], [left, right]
        case ast.UnaryOp(op=unary, operand=operand) if type(unary) in _OPERATORS:
            function, operands = _OPERATORS[type(unary)], [operand]
        case ast.Call(func=ast.Name(id=placeholder), args=operands, keywords=[]):
            function = _function(leaves[placeholder], len(operands))
            depth += max(len(operands) - 2, 0)  # min(a, b, c) is min(min(a, b), c).
        case ast.Tuple(elts=[_, *_]):
            raise InputError("holds ',' outside min and max. Write decimals with a point.")
        case _:
            raise InputError(f"is not arithmetic. {GRAMMAR}")
    parts = [_convert(operand, leaves, depth + 1) for operand in operands]
    if len(parts) == 1:
        return function, parts[0]
    return reduce(lambda left, right: (function, left, right), parts)


def _function(name: float | str, arguments: int) -> np.ufunc:
    if not isinstance(name, str) or name not in FUNCTIONS:
        raise InputError(
            f"calls {shown(name)}, which is not a function; a product needs its *. "
            + suggestion(name, FUNCTIONS)
        )
    function = FUNCTIONS[name]
    if function.nin == 1 and arguments != 1:
        raise InputError(f"must give {name} one argument. Write decimals with a point.")
    if function.nin == 2 and arguments < 2:
        raise InputError(f"must give {name} two or more arguments, as in {name}(level, 0).")
    return function


def names_in(node: Node) -> frozenset[str]:
    """The names that an expression's tree uses."""
    if isinstance(node, tuple):
        return frozenset().union(*map(names_in, node[1:]))
    return frozenset([node] if isinstance(node, str) else [])


def evaluate(node: Node, parameters: Mapping[str, Array]) -> Array | float:
    """The value of an expression's tree, or of a part of it."""
    if isinstance(node, tuple):
        return node[0](*[evaluate(operand, parameters) for operand in node[1:]])
    return parameters[node] if isinstance(node, str) else node
