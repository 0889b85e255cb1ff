"""What a reader should know beside a figure."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

#: ``info`` explains, ``caution`` limits how far a figure holds, and ``warning`` is harm that the
#: figure leaves out.
Severity: TypeAlias = Literal["info", "caution", "warning"]


class Note(str):
    """A sentence for people, with a ``code`` and a ``severity`` for programs.

    Logic reads the code, and never the words. Notes that say the same thing share a code.

    Examples
    --------
    >>> note = Note("The attack was clipped.", "clipped", "caution")
    >>> note.code, note == "The attack was clipped."
    ('clipped', True)
    """

    code: str
    severity: Severity

    def __new__(cls, text: str, code: str, severity: Severity = "info") -> "Note":
        note = super().__new__(cls, text)
        note.code, note.severity = code, severity
        return note

    def __reduce__(self) -> tuple[type, tuple[str, str, str]]:
        return Note, (str(self), self.code, self.severity)

    def after(self, lead: str) -> "Note":
        """The same note, with some words before it."""
        return Note(lead + self, self.code, self.severity)


def merged(*groups: Iterable[Note]) -> tuple[Note, ...]:
    """The notes of several results, less those whose code an earlier result already has."""
    kept: list[Note] = []
    for group in groups:
        said = {note.code for note in kept}
        kept += [note for note in group if note.code not in said]
    return tuple(kept)
