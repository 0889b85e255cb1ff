"""Reading a user's attack signal, with its columns matched to the open channels by name."""

import json
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.files.results.flat import OTHER_COLUMNS, sidecar
from testbed.files.results.netcdf import opened
from testbed.files.tables import (
    ARCHIVE_SUFFIXES,
    TABLE_SUFFIXES,
    Archive,
    Table,
    check_entries,
    read_table,
)
from testbed.model.arrays import Array
from testbed.model.checks import counted, listed, located, real_array, shown, suggestion, vector
from testbed.model.limits import MAX_STEPS

#: How far a step in time may be from the usual one. Times rounded to two digits of the step stay
#: inside it, and a missing or repeated row is far outside.
SPACING_TOLERANCE = 0.05

_TIME = re.compile(r"(?:time|step|t|k)(?:_s|\s*\(.*\)|\s*\[.*\])?", re.IGNORECASE)
_LABELLED = re.compile(r"([^\[]+)\[(.*)\]")
_ONE_RUN = "Save one run, as with dataset.isel(run=0)."


def read_trace(path: str | os.PathLike[str], channels: Sequence[str]) -> Array:
    """The attack in a CSV, NPZ, MAT or netCDF file, shaped (time, channel).

    The file holds a variable ``a`` shaped (time, channel), with names in ``channel`` if it has any,
    or a column or variable for each channel. Columns with no names are taken in order.

    Parameters
    ----------
    path
        The file, whose suffix gives its format.
    channels
        The open channels. The file must have each of them, and no other.
    """
    path = Path(path)
    readers = {
        **dict.fromkeys(TABLE_SUFFIXES, _from_table),
        **dict.fromkeys(ARCHIVE_SUFFIXES, _from_archive),
        ".nc": _from_netcdf,
    }
    with located(listed([path.name])):
        if path.suffix.lower() not in readers:
            raise InputError("a trace's file name must end in .csv, .npz, .mat or .nc.")
        signal = readers[path.suffix.lower()](path, list(channels))
        _check_steps(len(signal))
        return np.array(real_array(signal, "the trace"))


def _check_steps(steps: int) -> None:
    if not 0 < steps <= MAX_STEPS:
        raise InputError(f"it has {steps:,} steps. Give from 1 to the limit of {MAX_STEPS:,}.")


def _is_time(name: str, channels: list[str]) -> bool:
    return name not in channels and bool(_TIME.fullmatch(name))


def _check_time(values: Array, name: str, steps: int) -> None:
    if values.dtype.kind in "mM":
        values = (values - values.flat[0]) / np.timedelta64(1, "s")
    gaps = np.diff(vector(values, name))
    if len(gaps) + 1 != steps:
        raise InputError(
            f"{name} has {len(gaps) + 1:,} values, but the attack has {steps:,} steps."
        )
    usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 1.0
    wrong = (gaps <= 0) if (gaps <= 0).any() else np.abs(gaps - usual) > SPACING_TOLERANCE * usual
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(
            f"{name} goes from {values.flat[row]:g} to {values.flat[row + 1]:g} at row {row + 2} "
            "of the data. It must be increasing and evenly spaced, with one row for each step."
        )


def _order(names: list[str] | None, count: int, channels: list[str]) -> list[int]:
    """Which of ``count`` columns holds each open channel."""
    if names is None or (names == [str(i) for i in range(count)] and set(names) != set(channels)):
        if count != len(channels):
            raise InputError(
                f"it has {counted(count, 'unnamed column')}, but the open channels are "
                f"{listed(channels)}. Give a row for each step and a column for each channel."
            )
        return list(range(count))
    if len(names) != count:
        raise InputError(f"channel has {len(names)} names, but a has {counted(count, 'column')}.")
    folded = {channel.casefold(): channel for channel in channels}
    if len(folded) == len(channels):
        names = [folded.get(name.casefold(), name) for name in names]
    for channel in channels:
        if channel not in names:
            raise InputError(
                f"it has no column for the open channel {shown(channel)}; it has {listed(names)}. "
                "Add one, or choose the open channels with --actuators and --sensors."
            )
    for name in names:
        if name not in channels:
            raise InputError(
                f"it has a column {shown(name)}, which is not an open channel. Remove it, or open "
                f"it with --actuators or --sensors. {suggestion('', channels)}"
            )
        if names.count(name) > 1:
            raise InputError(f"it has two columns for {shown(name)}. Remove one.")
    return [names.index(channel) for channel in channels]


def _from_table(path: Path, channels: list[str]) -> Array:
    def fits(table: Table) -> bool:
        header = table.header(channels)
        if header is not None:  # A lone 0 above the data starts many a signal.
            return list(header.values()) != ["0"] and len(header) == len(channels)
        is_wide_enough = len(table.columns()) == len(channels) or len(channels) == 1
        return is_wide_enough and not _mentions(table, channels)

    table = read_table(path, fits)
    if gaps := table.gaps():
        warnings.warn(
            f"{path.name}: {counted(len(gaps), 'row')} of empty cells, from line {gaps[0]}, "
            "skipped. If those are steps, the later ones now come too early: write zeros in them.",
            stacklevel=3,
        )
    header = table.header(channels)
    if header is None:
        if _mentions(table, channels):
            raise InputError(
                "the line that names the channels does not line up with the data. Give it a name "
                "for each column, divided as the numbers are. Decimal commas need semicolons."
            )
        columns = table.columns()
        return table.numbers([columns[i] for i in _order(None, len(columns), channels)])
    times = [index for index, name in header.items() if _is_time(name, channels)]
    runs = [index for index, name in header.items() if name == "run" and name not in channels]
    remarks = [index for index in table.text_columns() if header.get(index) not in channels]
    rest = {index: name for index, name in header.items() if index not in times + runs + remarks}
    attack = _attack_columns(rest, channels, _other_columns(path))
    order = [list(attack)[i] for i in _order(list(attack.values()), len(attack), channels)]
    values = table.numbers(runs + times + order)
    if np.ptp(values[:, : len(runs)], axis=0).any():
        raise InputError(f"it holds several runs. {_ONE_RUN}")
    for position, index in enumerate(times, len(runs)):
        _check_time(values[:, position], listed([header[index]]), len(values))
    return values[:, len(runs + times) :]


def _mentions(table: Table, channels: list[str]) -> bool:
    """Whether a line above the data names a channel, so that the columns' order is in doubt."""
    text = "\n".join(table.lines[: table.start])
    return any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text, re.I) for name in channels)


def _other_columns(path: Path) -> list[str] | None:
    """The columns that a result's sidecar says are not the attack."""
    try:
        if os.path.isfile(sidecar(path)):
            return list(json.loads(sidecar(path).read_bytes())[OTHER_COLUMNS])
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        pass  # The columns are then judged by their names alone, which is stricter.
    return None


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


def _from_archive(path: Path, channels: list[str]) -> Array:
    archive = Archive(path)
    return _from_arrays({k: v.shape for k, v in archive.variables.items()}, archive.read, channels)


def _from_netcdf(path: Path, channels: list[str]) -> Array:
    with opened(path) as dataset:
        if dataset.sizes.get("run") == 1:
            dataset = dataset.isel(run=0, drop=True)
        if "a" in dataset and dataset["a"].ndim == 2:
            dataset = dataset.transpose("time", ..., "channel", missing_dims="ignore")
            labels = dataset["a"].dims[1]
            if labels != "channel" and labels in dataset.coords and "channel" not in dataset:
                dataset = dataset.rename({labels: "channel"})
        if "run" in dataset.dims:
            raise InputError(f"it holds several runs. {_ONE_RUN}")
        shapes = {str(name): variable.shape for name, variable in dataset.variables.items()}
        return _from_arrays(shapes, lambda name: dataset[name].to_numpy(), channels)


def _from_arrays(shapes: Mapping[str, tuple[int, ...]], read: Any, channels: list[str]) -> Array:
    times = [name for name in shapes if _is_time(name, channels)]
    rest = [name for name in shapes if name not in times and name != "channel"]
    lone = rest[0] if len(rest) == 1 and re.fullmatch(r"arr_0|attack|signal", rest[0]) else "a"
    if lone in shapes and (lone not in channels or "channel" in shapes or channels == [lone]):
        names = _labels(read("channel")) if "channel" in shapes else None
        signal = _read_signal(lone, shapes[lone], read, len(channels if names is None else names))
        signal = signal[:, _order(names, signal.shape[1], channels)]
    else:
        series = [name for name in rest if name in channels or max(shapes[name], default=1) > 1]
        if not series:
            raise InputError(f"it holds no variable a, and none for a channel: {listed(shapes)}.")
        chosen = [series[index] for index in _order(series, len(series), channels)]
        _check_steps(max(max(shapes[name], default=1) for name in chosen))
        columns = [vector(read(name), name) for name in chosen]
        if len({len(column) for column in columns}) > 1:
            raise InputError(
                f"{listed(chosen)} differ in length. Give each a value for every step."
            )
        signal = np.column_stack(columns)
    for name in times:
        if name in ("time", "step") or max(shapes[name], default=0) == len(signal) > 1:
            _check_steps(max(shapes[name], default=1))
            _check_time(read(name), name, len(signal))
    return signal


def _read_signal(name: str, shape: tuple[int, ...], read: Any, width: int) -> Array:
    if len(shape) > 3 or (len(shape) == 3 and shape[0] != 1):
        raise InputError(f"{name} has shape {shape}, not (time, channel). {_ONE_RUN}")
    _check_steps(max(shape, default=1))
    check_entries(name, shape)
    signal = np.asarray(read(name)).reshape(shape[-2:])
    is_row = signal.ndim == 2 and len(signal) == 1 and width == 1  # As MATLAB holds a vector.
    return signal.reshape(-1, 1) if signal.ndim < 2 or is_row else signal


def _labels(values: Array) -> list[str]:
    cells = values.reshape(-1).tolist()
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]
