"""Finding what divides the cells of a text file."""

import re
from itertools import islice
from pathlib import Path

from testbed.errors import InputError
from testbed.files.tables.table import SAMPLE, Table, content
from testbed.files.text import read_text
from testbed.model.checks import listed
from testbed.model.sizes import MAX_FILE_BYTES

#: A line that is one number with a decimal comma, or two whole numbers.
PAIR = re.compile(r"\s*[-+−]?[0-9]+(?:,([0-9]+)(?:[eE][-+]?[0-9]+)?)?\s*")

#: Characters of one line: room for a row of the largest loop, or of its result, in full precision.
MAX_LINE = 1_000_000

_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*$')


def read_delimited(path: Path) -> Table:
    """Every row of a file whose cells are divided by commas, semicolons, tabs, bars or spaces."""
    text = read_text(path, MAX_FILE_BYTES)
    lines = text.split("\n")
    if (longest := max(map(len, lines))) > MAX_LINE:
        raise InputError(
            f"it has a line of {longest:,} characters, past the limit of {MAX_LINE:,}. Give each "
            "row of the table a line of its own, and save a long list as a column."
        )
    if '"' in text:
        _join_quoted(lines)
    name = listed([path.name])
    if declared := re.fullmatch(r'"?sep=([,;|\t ])"?[\s,;]*', lines[0], re.IGNORECASE):
        lines[0] = ""
        return Table(lines, 0, declared[1], name, is_declared=True)
    if not any(";" in line.rstrip("; ") for line in lines[:SAMPLE]) and ";" in text:
        lines = [line.rstrip("; ") for line in lines]  # They end the rows, as in MATLAB.
    return Table(lines, 0, _delimiter([line for _, line in islice(content(lines), SAMPLE)]), name)


def _join_quoted(lines: list[str]) -> None:
    """Bring a quoted cell that spans lines onto one, and leave the line numbers as they are."""
    for first, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            later = range(first + 1, min(first + SAMPLE, len(lines)))
            last = next((index for index in later if lines[index].count('"') % 2), first)
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]


def _delimiter(sample: list[str]) -> str:
    """Judged by the last line of the sample, as titles stand first."""
    texts = [re.sub(r'"[^"]*"', "x", text) for text in ["", "", *sample][-2:]]
    before, line = (re.sub(r",\s+|\s+,(?![0-9])", ",", text) for text in texts)
    found = [delimiter for delimiter in ";\t|," if delimiter in line.strip()]
    if found:  # A remark on the last line may hold one that divides nothing.
        is_stray = len(sample) > 2 and found[0] not in before and found[-1] in before
        return found[-1] if is_stray else found[0]
    is_one_cell = len(line.split()) < 2
    if is_one_cell and line.endswith("\t"):
        return "\t"
    has_pairs = any("," in text and PAIR.fullmatch(text) for text in sample)
    return "," if is_one_cell or has_pairs else " "
