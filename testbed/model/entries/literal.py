"""Matrices typed as in MATLAB: ``"[1 0; 0 1]"``."""

import re

from testbed.errors import InputError
from testbed.model.checks import shown

#: Space that MATLAB does not take for a gap between entries: around a binary operator.
_AROUND_OPERATOR = re.compile(r" ?([*/^]) ?| ?([-+]) ")


def split_literal(text: str, key: str) -> list[list[str]]:
    """The entries of a bracketed matrix, row by row.

    Examples
    --------
    >>> split_literal("[1 -2; 1 - d, 4]", "A")
    [['1', '-2'], ['1-d', '4']]
    """
    body = text.strip().removesuffix(";").rstrip().replace("−", "-")
    if not body.endswith("]") or "[" in body[1:] or "]" in body[:-1]:
        raise InputError(
            f"{key} is {shown(text)}, which is not a matrix. "
            'Write "[1 0; 0 1]" in quotes, or [[1, 0], [0, 1]] without them.'
        )
    lines = re.split(r"[;\r\n]", re.sub(r"\.\.\.[ \t]*\r?\n", " ", body[1:-1]))
    return [_split_row(line, key) for line in lines if line.strip()]


def _split_row(line: str, key: str) -> list[str]:
    tight = _AROUND_OPERATOR.sub(lambda match: match[1] or match[2], " ".join(line.split()))
    entries = _split(tight, ",")
    if len(entries) == 1:
        return _split(tight, " ")
    entries = [entry.strip() for entry in _split(tight.removesuffix(","), ",")]
    if any(len(_split(entry, " ")) > 1 for entry in entries):
        raise InputError(
            f"{key} has the row {shown(line.strip())}, in which both commas and spaces divide the "
            "entries, so a comma could be a decimal mark. Use one of them, and decimal points."
        )
    return entries


def _split(row: str, separator: str) -> list[str]:
    """Split at the separators outside round brackets."""
    entries: list[str] = []
    depth = 0
    for word in row.split(separator):
        if depth > 0:
            entries[-1] += separator + word
        else:
            entries.append(word)
        depth += word.count("(") - word.count(")")
    return entries
