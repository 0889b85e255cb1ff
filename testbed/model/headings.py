"""Finding a table's column by name, under a heading that may have a unit or another case."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from testbed.errors import InputError
from testbed.model.checks import listed, shown

_WITH_UNIT = re.compile(r"(.*?\S)(?:\s*\(([^()]*)\)|\s*\[([^\[\]]*)\]|(?: / | in )(\S+))")


def split_unit(heading: str) -> tuple[str, str]:
    """The name in a heading, and its unit if it has one.

    Examples
    --------
    >>> split_unit("T1 (degC)"), split_unit("flow[m3/h]"), split_unit("level")
    (('T1', 'degC'), ('flow', 'm3/h'), ('level', ''))
    """
    match = _WITH_UNIT.fullmatch(heading) if len(heading) < 200 else None
    return (match[1], match[match.lastindex or 0].strip()) if match else (heading, "")


def folded(name: str) -> str:
    """A name without its case, and with full-width characters as ordinary ones."""
    return unicodedata.normalize("NFKC", name).casefold()


def heading_for(name: str, headings: Iterable[str]) -> str | None:
    """The heading that is this name, or else is so but for a unit, or else but for its case too."""
    bare = [(heading, split_unit(heading)[0]) for heading in headings]
    for found in (
        [heading for heading, _ in bare if heading == name],
        [heading for heading, own in bare if own == name],
        [heading for heading, own in bare if folded(name) in (folded(heading), folded(own))],
    ):
        if len(found) > 1:
            raise InputError(f"it has two columns for {shown(name)} ({listed(found)}). Rename one.")
        if found:
            return found[0]
    return None


def headings_for(names: Sequence[str], headings: Iterable[str]) -> dict[str, str]:
    """The heading of each name that has one. A heading that spells one name serves no other."""
    owned = [(h, h if h in names else split_unit(h)[0]) for h in headings]
    found = {
        name: heading_for(name, [h for h, owner in owned if owner == name or owner not in names])
        for name in names
    }
    return {name: heading for name, heading in found.items() if heading is not None}
