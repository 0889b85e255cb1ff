"""A table's column of times: numbers, dates, or times of day."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from testbed.errors import InputError
from testbed.files.tables.cells import is_timestamp
from testbed.files.tables.table import Table
from testbed.linear.arrays import Array
from testbed.model.checks import shown
from testbed.model.headings import folded, headings_for, split_unit

DAY = 86_400
#: The years 1995 to 2064, as a spreadsheet counts their days.
SERIAL_DATES = (35_000, 60_000)

_TIME = re.compile(r"(time|elapsed(?: time)?|zeit|t|step|k)(?:_(ms|s|sec|min|h))?")
_TIME_OF_DAY = re.compile(r"([0-9]{1,4}):([0-9]{2}):([0-9]{2}(?:\.[0-9]*)?)(?: ?([AP])M)?", re.I)


def time_unit_of(heading: str) -> str | None:
    """For a heading of times, their unit: ``"step"`` for a count, and ``""`` if it gives none."""
    name, unit = split_unit(heading)
    if match := _TIME.fullmatch(folded(name)):
        return "step" if match[1] in ("step", "k") else unit or match[2] or ""
    return None


def signal_headings(names: Sequence[str], headings: Iterable[str]) -> dict[str, str]:
    """The heading of each signal that has one. The time ``t`` is no temperature ``T``."""
    eligible = [h for h in headings if time_unit_of(h) is None or {h, split_unit(h)[0]} & {*names}]
    return headings_for(names, eligible)


def timestamp_columns(table: Table) -> list[int]:
    return [index for index, cell in enumerate(next(table.rows())[1]) if is_timestamp(cell)]


def read_times(table: Table, column: int) -> Array:
    """A column of numbers as it is, or one of timestamps as seconds since the first."""
    if column not in timestamp_columns(table):
        times = replace(table, has_gaps=False).numbers([column])[:, 0]
        start, step = times[0], times[min(1, len(times) - 1)] - times[0]
        is_bare = not split_unit((table.header() or {}).get(column, ""))[1]
        if is_bare and SERIAL_DATES[0] < start < SERIAL_DATES[1] and 0 < step < 1:
            table.note(
                f"the times start at {start:.6f}. If they are a spreadsheet's dates, head their "
                "column time (d)."
            )
        return times
    rows = [(line, "".join(cells[column : column + 1])) for line, cells in table.rows()]
    cells = [re.sub(r"(?<=:[0-9]{2}),", ".", cell) for _, cell in rows]
    seconds = _of_day(cells) if _TIME_OF_DAY.fullmatch(cells[0]) else _of_dates(cells)
    if np.isnan(seconds).any():
        line, cell = rows[int(np.isnan(seconds).argmax())]
        raise InputError(
            f"{table.place(line, column)} holds {shown(cell)}, which cannot be read as a "
            "timestamp. Write each as 2024-05-01 08:00:00 or 08:00:00, or give a number."
        )
    return np.round(seconds - seconds[0], 9)


def _of_day(cells: list[str]) -> Array:
    """A step back of more than half a day has passed midnight."""
    seconds = np.full(len(cells), np.nan)
    for index, match in enumerate(map(_TIME_OF_DAY.fullmatch, cells)):
        if match:
            hours = int(match[1]) % 12 + 12 * (match[4] in "Pp") if match[4] else int(match[1])
            seconds[index] = 3600 * hours + 60 * int(match[2]) + float(match[3])
    return seconds + DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)


def _of_dates(cells: list[str]) -> Array:
    """Where the day could come before or after the month, the shorter span is the true one."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    with warnings.catch_warnings(action="ignore"):
        guessed = [guess_datetime_format(cells[0], dayfirst=first) for first in (True, False)]
    readings = []
    for form in filter(None, ["ISO8601", *guessed]):
        moments = pd.to_datetime(cells, format=form, utc=True, errors="coerce")
        readings.append(np.array((moments - moments[0]).total_seconds(), float))
    return min(readings, key=lambda s: (np.isnan(s).sum(), np.nansum(np.abs(np.diff(s)))))
