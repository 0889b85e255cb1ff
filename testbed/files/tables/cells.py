"""Single cells of a table: numbers as people write them, and text that must stay text."""

import re
from collections.abc import Callable

from testbed.errors import InputError
from testbed.model.checks import shown

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]+|\.)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")

#: The typographic minus, and the full-width forms that East Asian keyboards type.
_TO_ASCII = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")

#: Also what was meant as a number and is none. Taking its row for a title would drop it in silence.
_MEANT_AS_NUMBER = re.compile(
    r"['(=$€£]*[-+−–]?\s*(?:[.,]?[0-9][-+.,'\s0-9]*\S{0,6}|[Ol][.,][0-9]+|nan|inf|infinity|pi)"
    r"|na|n/a|null|none|true|false|#(?:n/a|[a-z/0]+[!?])",
    re.IGNORECASE,
)

#: A date, a time of day, or both.
_TIMESTAMP = re.compile(
    r"(?:[0-9]{1,4}([-/.])(?:[0-9]{1,2}|[a-z]{3})\1[0-9]{1,4}|[0-9]{1,2}:[0-9]{2})(?:[T :,].*)?"
    r"|[0-9]{1,2}:[0-9]{2}\.[0-9]+|.*[0-9]:[0-9]{2}:[0-9]{2}.*",
    re.IGNORECASE,
)

#: A number whose mark could as well set off thousands.
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")

#: A spreadsheet runs a cell that starts so. Apostrophes are included so that they can be undone.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


def neutralise(text: str) -> str:
    """Text that a spreadsheet will show, not run.

    Examples
    --------
    >>> neutralise("=1+1"), restore(neutralise("=1+1"))
    ("'=1+1", '=1+1')
    """
    return "'" + text if _FORMULA.match(text) else text


def restore(text: str) -> str:
    """Undo :func:`neutralise`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.translate(_TO_ASCII)))


def as_number(cell: str) -> float:
    """The value of a cell that :func:`is_number`."""
    return float(cell.translate(_TO_ASCII).replace(",", "."))


def last_digit(cell: str) -> float:
    """The worth of a number's last decimal, or 0 for a whole number, which is taken as exact.

    Examples
    --------
    >>> last_digit("1,25"), last_digit("2.5e-2"), last_digit("40")
    (0.01, 0.001, 0.0)
    """
    digits, _, power = cell.translate(_TO_ASCII).replace(",", ".").lower().partition("e")
    exponent = float(power or 0) - len(digits.partition(".")[2])
    return 10.0**exponent if exponent < 0 else 0.0


def is_meant_as_number(cell: str) -> bool:
    """Whether a cell belongs to the data, and not to a title or a header."""
    return is_number(cell) or bool(_MEANT_AS_NUMBER.fullmatch(cell))


def is_timestamp(cell: str) -> bool:
    """Whether a cell is a date or a time of day.

    Examples
    --------
    >>> [is_timestamp(cell) for cell in ("2024-05-01T08:00:00Z", "1/5/24", "8:30", "10.0.0.1")]
    [True, True, True, False]
    """
    return bool(_TIMESTAMP.fullmatch(cell))


class NumberReader:
    """Reads the numbers of one file, which must agree on their decimal mark."""

    def __init__(self, delimiter: str, place: Callable[..., str]) -> None:
        self._place = place
        self._usual = "," if delimiter == ";" else "."
        self._first: dict[str, tuple[str, int]] = {}
        self._is_settled = False

    def __call__(self, cell: str, line: int, column: int) -> float:
        text = cell.translate(_TO_ASCII)
        if not _NUMBER.fullmatch(text):
            if is_timestamp(cell):
                raise InputError(
                    f"{self._place(line, column)} holds {shown(cell)}, which is a date or a time "
                    "of day. If a spreadsheet made it from a number, type the number again."
                )
            problem = f"holds {shown(cell)}, which is not a number" if cell else "is empty"
            raise InputError(
                f"{self._place(line, column)} {problem}. "
                "Give a finite number, with no unit and no thousands separator."
            )
        mark = "," if "," in text else "." if "." in text else None
        if mark:
            self._first.setdefault(mark, (cell, line))
            self._is_settled = self._is_settled or not _GROUPED.fullmatch(text)
        return float(text.replace(",", "."))

    def finish(self) -> None:
        """Refuse the file if its marks could be read in two ways."""
        examples = [f"{shown(cell)} on {self._place(n)}" for cell, n in self._first.values()]
        if len(examples) > 1:
            raise InputError(
                f"it has both {' and '.join(examples)}, so one mark may set off thousands. "
                "Use one decimal mark, and no thousands separator."
            )
        mark = next(iter(self._first), None)
        if mark and not self._is_settled and mark != self._usual:
            raise InputError(
                f"in {examples[0]}, the {mark!r} could be a decimal mark or set off thousands. "
                "Save the file with commas between the cells and decimal points."
            )
