"""The words of an expression, with the products that a transfer function leaves unwritten."""

import re
from typing import NamedTuple

from testbed.errors import InputError
from testbed.model.checks import shown
from testbed.model.sizes import MAX_EXPRESSION_LENGTH

NAME = r"[^\W\d]\w*"
GRAMMAR = (
    "Use numbers, names, + - * / ** ^, brackets, pi, and sqrt, exp, log, sin, cos, tan, tanh, "
    "abs, min or max."
)
RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"

#: The variables of a transfer function.
VARIABLES = ("s", "z")

_TYPOGRAPHY = str.maketrans("−–·⋅∙×{}", "--****()")
_LOWERED = str.maketrans("⁻" + RAISED_DIGITS, "-0123456789")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<raised>⁻?[{RAISED_DIGITS}]+)"
    rf"|(?P<name>{NAME})"
    r"|(?P<operator>\*\*|[-+*/^(),])|(?P<other>\S)"
)


class _Token(NamedTuple):
    kind: str
    text: str

    @property
    def is_variable(self) -> bool:
        return self.text.rstrip(RAISED_DIGITS) in VARIABLES

    @property
    def ends_value(self) -> bool:
        return self.kind != "operator" or self.text == ")"

    @property
    def starts_value(self) -> bool:
        return self.kind in ("number", "name") or self.text == "("


def tokenise(text: str) -> tuple[str, dict[str, float | str]]:
    """Python source in which every number and name is a placeholder, and what those stand for.

    Python's parser then sees only operators, and a parameter may be called ``lambda``. Errors read
    on from the expression's text.

    Examples
    --------
    >>> tokenise("12s^2")
    ('v0 * v1 ** v2', {'v0': 12.0, 'v1': 's', 'v2': 2.0})
    """
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(f"is longer than {MAX_EXPRESSION_LENGTH:,} characters. Shorten it.")
    found = [_Token(str(m.lastgroup), m[0]) for m in _TOKEN.finditer(text.translate(_TYPOGRAPHY))]
    words: list[str] = []
    leaves: dict[str, float | str] = {}
    for kind, word in _with_products(found):
        if kind == "operator":
            words.append("**" if word == "^" else word)
            continue
        placeholder = f"v{len(leaves)}"
        leaves[placeholder] = word if kind == "name" else float(word.translate(_LOWERED))
        words += ["**", placeholder] if kind == "raised" else [placeholder]
    return " ".join(words), leaves


def _with_products(tokens: list[_Token]) -> list[_Token]:
    """Put ``*`` between two values, where a transfer function can mean nothing else."""
    is_transfer = any(token.is_variable for token in tokens)
    result = [_Token("operator", "(")]
    # For each open bracket, its operators since the last one that starts a plain factor.
    pending = [""]
    for token in tokens:
        previous = result[-1]
        if token.kind == "other":
            raise InputError(f"holds {token.text!r}, which is not arithmetic. {GRAMMAR}")
        is_call = token.text == "(" and previous.kind == "name" and not previous.is_variable
        if previous.ends_value and token.starts_value and not is_call:
            if not is_transfer or token.kind == "number":
                raise InputError(
                    f"has nothing between {shown(previous.text)} and {shown(token.text)}. "
                    "A product needs its *."
                )
            _check_one_meaning(previous, token, pending[-1])
            result.append(_Token("operator", "*"))
            pending[-1] = ""
        if token.text == "(":
            pending.append("")
        elif token.text == ")":
            pending = pending[:-1] or [""]
        elif token.text in ("*", ",") or (token.text in ("+", "-") and previous.ends_value):
            pending[-1] = ""
        elif token.kind == "operator":
            pending[-1] += "^" if token.text == "**" else token.text
        result.append(token)
    return result[1:]


def _check_one_meaning(left: _Token, right: _Token, pending: str) -> None:
    """Refuse ``1/2s``, ``e^-2s`` and ``18.9e-3s``, which people read in two ways."""
    place = f"is ambiguous where {shown(right.text)} follows {shown(left.text)}"
    if "/" in pending:
        raise InputError(
            f"{place}: it could be above or below the /. Add brackets, as in 1/(2s) or (1/2)s."
        )
    if "^" in pending and left.text != ")" and (right.text != "(" or "-" in pending):
        raise InputError(
            f"{place}: it could be in the exponent or not. Add brackets, as in e^(-2s), or a *."
        )
    if left.kind == "number" and "-" in left.text and right.text == "s":
        gain, _, delay = left.text.lower().partition("e")
        raise InputError(f"{place}. Write {left.text}*s, or for a dead time {gain}e^({delay}s).")
