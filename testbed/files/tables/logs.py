"""A plant's log: its commands and readings by name, in their own values, with any gaps."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.files.tables.reading import read_table, split_part
from testbed.files.tables.summaries import data_rows
from testbed.files.tables.table import Table
from testbed.files.tables.times import signal_headings, time_unit_of, timestamp_columns
from testbed.linear.arrays import Array
from testbed.model.checks import listed, located, shown, suggestion
from testbed.model.headings import split_unit
from testbed.model.sizes import MAX_STEPS


class Log(NamedTuple):
    """A row for each sample that was logged.

    Attributes
    ----------
    values
        Shaped (row, signal), with NaN for a cell that is empty or holds a word such as ``Bad``.
    times, time_unit
        With no column of times, the rows are counted, and the unit is None.
    """

    name: str
    values: Array
    times: Array
    time_unit: str | None


def read_log(source: Any, names: Sequence[str]) -> Log:
    """These signals, from a file, or from a data frame or a mapping of columns."""
    part = ""
    if isinstance(source, str | os.PathLike):
        source, part = split_part(Path(source).expanduser())
    name = listed([source.name]) if isinstance(source, Path) else "the log"
    with located(name):
        table = read_table(
            source if isinstance(source, Path) else _as_table(source, name),
            lambda table: len(table.header(names) or ()) >= len(names),
            max_rows=MAX_STEPS,
            part=part,
            names=names,
        )
        return _columns(replace(table, has_gaps=True), name, names)


def _as_table(source: Any, name: str) -> Table:
    import pandas as pd

    if not isinstance(source, pd.DataFrame | Mapping):
        raise InputError(f"it is {shown(source)}. Give a file, a data frame or columns by name.")
    try:
        frame = pd.DataFrame(source)
    except ValueError:
        raise InputError("its columns must be lists of one length.") from None
    if frame.index.name or frame.index.dtype.kind in "mM":
        frame = frame.reset_index(names=frame.index.name or "time", allow_duplicates=True)
    for column in frame.select_dtypes("timedelta"):
        frame[column] += pd.Timestamp(0)
    # The first column tells the header from the data, even where signals are named by numbers.
    lines = frame.reset_index(drop=True).to_csv(index_label="row", lineterminator="\n")
    return Table(lines.split("\n"), 0, ",", name, is_declared=True)


def _clocks(table: Table, headings: Mapping[int, str]) -> list[int]:
    """The columns that could be the time, the likeliest first. ``T`` is sooner a temperature."""
    units = {i: time_unit_of(h) for i, h in headings.items() if split_unit(h)[0] not in ("T", "K")}
    return [
        *(index for index, unit in units.items() if unit not in (None, "step")),
        *reversed(timestamp_columns(table)),
        *(index for index, heading in headings.items() if heading.lower() == "timestamp"),
        *(index for index, unit in units.items() if unit == "step"),
    ]


def _columns(table: Table, name: str, names: Sequence[str]) -> Log:
    header = table.header(names) or {}
    if not header:
        raise InputError(
            f"its columns have no names. Give each a heading, with {listed(names)} among them."
        )
    found, column = signal_headings(names, header.values()), {h: i for i, h in header.items()}
    for signal in names:
        if signal not in found:
            raise InputError(f"there is no column {shown(signal)}. {suggestion(signal, column)}")
    others = {index: h for index, h in header.items() if h not in found.values()}
    clocks = _clocks(table, others)[:1]
    values = data_rows(table, [column[found[signal]] for signal in names], clocks)
    if clocks:
        unit = (
            "s" if clocks[0] in timestamp_columns(table) else time_unit_of(header[clocks[0]]) or ""
        )
        return Log(name, values[:, :-1], values[:, -1], unit)
    lines = [line for line, _ in table.rows()][: len(values)]
    return Log(name, values, np.arange(len(lines)) + np.searchsorted(table.gaps(), lines), None)
