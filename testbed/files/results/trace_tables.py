"""An attack signal in a CSV file or a workbook, which may hold other columns too."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.files.results.flat import OTHER_COLUMNS, sidecar
from testbed.files.results.trace_columns import (
    ONE_RUN,
    SPACING_TOLERANCE,
    Trace,
    as_channels,
    channel_order,
    is_time,
    time_step,
)
from testbed.files.tables import (
    Table,
    counts_the_rows,
    data_rows,
    names_the_rows,
    read_table,
    read_times,
    timestamp_columns,
)
from testbed.linear.arrays import Array
from testbed.model.checks import counted, listed, shown
from testbed.model.sizes import MAX_STEPS

_LABELLED = re.compile(r"([^\[]+)\[(.*)\]")


def trace_in_table(path: Path, part: str, channels: list[str]) -> Trace:
    """The trace in a table. ``part`` is a workbook's sheet or range, and may be empty."""

    def fits(table: Table) -> bool:
        header = table.header(channels)
        if header is not None:  # A lone 0 above the data starts many a signal.
            return list(header.values()) != ["0"] and len(header) == len(channels)
        is_wide_enough = len(table.columns()) == len(channels) or len(channels) == 1
        return is_wide_enough and not _mentions(table, channels)

    table = read_table(path, fits, max_rows=MAX_STEPS, part=part, names=channels)
    if gaps := table.gaps():
        table.note(
            f"{counted(len(gaps), 'row')} of empty cells, from {table.place(gaps[0])}, skipped. "
            "If those are steps, the later ones now come too early: write zeros in them."
        )
    header = table.header(channels)
    if header is None:
        return _unnamed_columns(table, channels), None
    notes = _sidecar(path)
    if not notes:  # A result's own x[1] is no x with a unit.
        header = dict(zip(header, as_channels(list(header.values()), channels), strict=True))
    spare = {index: name for index, name in header.items() if name not in channels}
    times = [index for index, name in spare.items() if is_time(name, channels)]
    runs = [index for index, name in spare.items() if name == "run"]
    texts, stamped = table.text_columns(), set(timestamp_columns(table)) & set(spare)
    asides = [i for i, name in spare.items() if i in texts or names_the_rows(table, i, name)]
    rest = {index: name for index, name in header.items() if index not in times + runs + asides}
    attack = _attack_columns(rest, channels, notes.get(OTHER_COLUMNS))
    order = [list(attack)[i] for i in channel_order(list(attack.values()), len(attack), channels)]
    signal, run, clocks = np.hsplit(
        data_rows(table, order, runs + times), [len(order), len(order + runs)]
    )
    if np.ptp(run, axis=0).any():
        raise InputError(f"it holds several runs. {ONE_RUN}")
    for index in stamped.difference(times):
        _note_uneven_timestamps(table, index, header[index])
    steps = [
        time_step(
            clock,
            listed([header[index]]),
            len(signal),
            notes.get("sample_time"),
            "s" if index in stamped else "",
        )
        for index, clock in zip(times, clocks.T, strict=True)
    ]
    return signal, next(filter(None, steps), None)


def _unnamed_columns(table: Table, channels: list[str]) -> Array:
    """The columns in order. What pandas adds to them looks like a signal, and gets a note."""
    columns, (first, *rows) = table.columns(), table.sample()
    if timestamp_columns(table):
        raise InputError(
            f"it has timestamps and no header. Add one, as in time,{listed(channels)}."
        )
    if _mentions(table, channels):
        raise InputError(
            "the line that names the channels does not line up with the data. Give it a name "
            "for each column, divided as the numbers are. Decimal commas need semicolons."
        )
    if len(columns) > 1 and len(rows) > 1 and counts_the_rows(table, columns[0]):
        if len(columns) == len(channels) + 1:
            raise InputError(
                f"it has {len(columns)} unnamed columns, of which the first counts the rows. "
                f"Remove it, or add the header step,{','.join(channels)}."
            )
        table.note(
            f"the first column counts up by one, and is read as the attack on {channels[0]}. If it "
            "only numbers the rows, a channel's column is missing."
        )
    values = [cell for row in rows for cell in row if cell]
    if list(filter(None, first)) == ["0"] and values and all("." in cell for cell in values):
        doubt = f"{table.place(table.start + 1)} could be a step, or the header that pandas writes"
        if "0.0" in values:
            raise InputError(
                f"{doubt}. Write it as 0.0 if it is a step, and else as {channels[0]}."
            )
        table.note(f"{doubt}. It is read as a step; if it is a header, write {channels[0]} there.")
    return data_rows(table, [columns[i] for i in channel_order(None, len(columns), channels)])


def _note_uneven_timestamps(table: Table, column: int, name: str) -> None:
    """A column of text is ignored, but one of timestamps can show that steps are missing."""
    try:
        gaps = np.diff(read_times(table, column))
    except InputError:
        return
    # A coarse clock, or a date, repeats itself.
    if len(gaps) and gaps.all() and np.ptp(gaps) > 2 * SPACING_TOLERANCE * gaps.min():
        table.note(
            f"the timestamps in {shown(name)} are not evenly spaced, but each row is read as one "
            "step. Add any rows that are missing."
        )


def _mentions(table: Table, channels: list[str]) -> bool:
    """Whether a line above the data names a channel, so that the columns' order is in doubt."""
    text = "\n".join(table.lines[: table.start])
    return any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text, re.I) for name in channels)


def _sidecar(path: Path) -> dict[str, Any]:
    """The attributes beside a result's CSV file, which list the columns that are not the attack."""
    try:
        if os.path.isfile(sidecar(path)):
            notes = json.loads(sidecar(path).read_bytes())
            return notes | {OTHER_COLUMNS: list(notes[OTHER_COLUMNS])}
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        pass  # The columns are then judged by their names alone, which is stricter.
    return {}


def _attack_columns(
    header: Mapping[int, str], channels: list[str], others: list[str] | None
) -> dict[int, str]:
    """Leave out a result's other variables.

    They are the ``name[label]`` columns, and those that the sidecar lists. With no sidecar, they
    are those to the right of a ``name[label]`` column that are not named as channels are.
    """
    parts = {index: _LABELLED.fullmatch(name) for index, name in header.items()}
    labels = {part[2] for part in parts.values() if part}
    stems = {channel.partition("[")[0] for channel in channels if "[" in channel}
    attack = {index: part[2] for index, part in parts.items() if part and part[1] == "a"}
    attack = {index: label for index, label in attack.items() if header[index] not in channels}
    spelled_out, is_beyond = set(attack.values()), False
    for index, name in header.items():
        part = parts[index]
        if index in attack or name in spelled_out:
            continue
        if name in channels or (part and part[1] in stems and name not in (others or ())):
            attack[index] = name
        elif part:
            is_beyond = True
        elif others is not None:
            attack |= {} if name in others else {index: name}
        elif not is_beyond or name in labels or re.fullmatch(r"[AS][0-9]+", name):
            attack[index] = name
    return dict(sorted(attack.items()))
