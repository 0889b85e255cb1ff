"""Arithmetic in the parameters, evaluated in floats and never run as code."""

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import shown, suggestion
from testbed.model.sizes import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH

FUNCTIONS = {"sqrt": np.sqrt, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos}
CONSTANTS = {"pi": np.pi}
NAME = r"[^\W\d]\w*"

_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.float_power,  # np.power has shortcuts that depend on the batch's size.
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME})|(?P<operator>\*\*|[-+*/^()])|(?P<other>\S)"
)
_GRAMMAR = "Use numbers, parameters, + - * / ** ^, brackets, pi, and sqrt, exp, log, sin or cos."
_TOO_DEEP = f"is nested more than {MAX_EXPRESSION_DEPTH} operations deep. Simplify it."

#: A number, a parameter's name, or a function followed by its operands.
Node: TypeAlias = float | str | tuple[Any, ...]


class Expression:
    """A parsed expression. ``^`` is a power, and binds as ``**`` does.

    Attributes
    ----------
    text
        The expression as it was written.
    names
        The parameters that it uses.
    tree
        Its operations.

    Examples
    --------
    >>> float(Expression("1 + 2*x^2")({"x": np.float64(3)}))
    19.0
    """

    def __init__(self, text: str) -> None:
        self.text = text
        try:
            source, leaves = _tokenise(text)
            used: set[str] = set()
            self.tree = _convert(_parse(source), leaves, used, depth=0)
        except InputError as error:
            raise InputError(f"{shown(text)} {error}") from None
        self.names = frozenset(used)

    def __call__(self, parameters: Mapping[str, Array]) -> Array:
        """The value for each sample. Overflow and domain errors give ``inf`` and ``nan``."""
        with np.errstate(all="ignore"):
            return np.asarray(evaluate(self.tree, parameters))

    def check_names(self, parameters: Collection[str]) -> None:
        """Refuse a name that is none of the parameters."""
        for name in sorted(self.names.difference(parameters)):
            choices = suggestion(name, parameters) if parameters else ""
            choices = "For a power of e, write exp(...)." if name == "e" else choices
            raise InputError(
                f"{shown(self.text)} uses {name!r}, which is not a parameter. "
                f"Declare it as [parameters.{name}]. {choices}".rstrip()
            )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Expression, (self.text,)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


def _tokenise(text: str) -> tuple[str, dict[str, float | str]]:
    """Python source in which every number and name is a placeholder, and what those stand for.

    Python's parser then sees only operators, and a parameter may be called ``lambda``.
    """
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(f"is longer than {MAX_EXPRESSION_LENGTH:,} characters. Shorten it.")
    words: list[str] = []
    leaves: dict[str, float | str] = {}
    previous = ""
    for token in _TOKEN.finditer(text.replace("−", "-")):
        word = token.group()
        if token.lastgroup == "other":
            remedy = "Write decimals with a point." if word == "," else _GRAMMAR
            raise InputError(f"holds {word!r}, which is not arithmetic. {remedy}")
        follows_value = previous == ")" or (words and words[-1] in leaves)
        is_call = word == "(" and re.fullmatch(NAME, previous)
        if follows_value and (token.lastgroup != "operator" or word == "(") and not is_call:
            raise InputError(
                f"has nothing between {shown(previous)} and {shown(word)}. A product needs its *."
            )
        previous = word
        if token.lastgroup == "operator":
            words.append("**" if word == "^" else word)
        else:
            words.append(f"v{len(leaves)}")
            leaves[words[-1]] = float(word) if token.lastgroup == "number" else word
    return " ".join(words), leaves


def _parse(source: str) -> ast.expr:
    try:
        return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(_TOO_DEEP) from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise InputError(_TOO_DEEP) from None
        raise InputError(f"is not a complete expression. {_GRAMMAR}") from None


def _convert(node: ast.expr, leaves: dict[str, float | str], used: set[str], depth: int) -> Node:
    """Keep the arithmetic of a syntax tree, and refuse all else."""
    if depth > MAX_EXPRESSION_DEPTH:
        raise InputError(_TOO_DEEP)
    match node:
        case ast.Name(id=placeholder):
            leaf = leaves[placeholder]
            if isinstance(leaf, float):
                return leaf
            if leaf in FUNCTIONS:
                raise InputError(f"gives {leaf} no argument. Write {leaf}(...).")
            if leaf in CONSTANTS:
                return CONSTANTS[leaf]
            used.add(leaf)
            return leaf
        case ast.BinOp(left=left, op=binary, right=right) if type(binary) in _OPERATORS:
            function, operands = _OPERATORS[type(binary)], [left, right]
        case ast.UnaryOp(op=unary, operand=operand) if type(unary) in _OPERATORS:
            function, operands = _OPERATORS[type(unary)], [operand]
        case ast.Call(func=ast.Name(id=placeholder), args=[operand], keywords=[]):
            name = leaves[placeholder]
            if not isinstance(name, str) or name not in FUNCTIONS:
                raise InputError(
                    f"calls {shown(name)}, which is not a function; a product needs its *. "
                    + suggestion(name, FUNCTIONS)
                )
            function, operands = FUNCTIONS[name], [operand]
        case _:
            raise InputError(f"is not arithmetic. {_GRAMMAR}")
    return (function, *[_convert(operand, leaves, used, depth + 1) for operand in operands])


def evaluate(node: Node, parameters: Mapping[str, Array]) -> Array | float:
    """The value of an expression's tree, or of a part of it."""
    if isinstance(node, tuple):
        return node[0](*[evaluate(operand, parameters) for operand in node[1:]])
    return parameters[node] if isinstance(node, str) else node
