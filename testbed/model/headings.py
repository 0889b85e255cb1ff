"""Finding a table's column by name, under a heading that may have a unit or another case."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from testbed.errors import InputError
from testbed.model.checks import listed, shown

_WITH_UNIT = re.compile(r"(.*?\S)(?:\s*[(（]([^()]*)[)）]|\s*\[([^\[\]]*)\]|(?: / | in )(\S+))")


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


def headings_for(names: Iterable[str], headings: Iterable[str]) -> dict[str, str]:
    """For each name, the heading that is that name, or is so but for a unit, or for its case too.

    A heading that spells one of the names serves no other, as ``m`` and ``M`` may be two masses.
    """
    wanted, found = dict.fromkeys(names), dict[str, str]()
    exact, bare, alike = (defaultdict[str, list[str]](list) for _ in range(3))
    for heading in headings:
        name = split_unit(heading)[0]
        if heading in wanted:
            exact[heading].append(heading)
        elif name in wanted:
            bare[name].append(heading)
        else:
            for form in {folded(heading), folded(name)}:
                alike[form].append(heading)
    for name in wanted:
        fitting = exact[name] or bare[name] or alike[folded(name)]
        if len(fitting) > 1:
            raise InputError(
                f"it has two columns for {shown(name)} ({listed(fitting)}). Rename one."
            )
        if fitting and (exact[name] or bare[name] or fitting[0] not in found.values()):
            found[name] = fitting[0]
    return found


def heading_for(name: str, headings: Iterable[str]) -> str | None:
    """The same for one name."""
    return headings_for([name], headings).get(name)
