"""How a result shows itself: in a terminal, in a notebook, and as JSON."""

import html
import math
from collections.abc import Sequence
from typing import Any


def figure(value: float, digits: int = 9) -> str:
    """A number for people to read, written out in full up to a million.

    Examples
    --------
    >>> figure(386.2, 2), figure(3.862e7, 2)
    ('390', '3.9e+07')
    """
    if value == math.inf:
        return "infinite"
    text = f"{value:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(float(text)) < 1e6 else text


def percent(share: float, digits: int = 3) -> str:
    return f"{figure(100 * share, digits)}%"


def with_unit(value: float, unit: str, digits: int = 6) -> str:
    return figure(value, digits) + (f" {unit}" if unit and math.isfinite(value) else "")


def channel_list(channels: Sequence[str]) -> str:
    """A list of channels. A name that could be read as no channel, or as two, is quoted."""
    return ", ".join(f'"{c}"' if c == "none" or "," in c else c for c in channels) or "none"


def printable(text: str) -> str:
    """Text with its control characters escaped, so that no terminal or parser acts on them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class Result:
    """A result that prints as labelled rows, followed by its notes."""

    def rows(self) -> list[tuple[str, str]]:
        """The result for people: a label and a text for each line."""
        raise NotImplementedError

    def to_json(self) -> dict[str, Any]:
        """The result for programs: what its command prints with ``--json``."""
        raise NotImplementedError

    def _json(self, *names: str) -> dict[str, Any]:
        """These attributes by name, and then the notes."""
        return {name: getattr(self, name) for name in names} | {"notes": getattr(self, "notes", ())}

    def _lines(self) -> list[tuple[str, str]]:
        return self.rows() + [("note", note) for note in getattr(self, "notes", ())]

    def __repr__(self) -> str:
        rows = [(printable(label), printable(text)) for label, text in self._lines()]
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:{width}}  {text}" for label, text in rows)

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (
            f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(text))}</tr>"
            for label, text in self._lines()
        )
        return f"<table>{''.join(rows)}</table>"
