"""Reading a user's attack signal, with its columns matched to the open channels by name."""

import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.files.results.netcdf import opened
from testbed.files.results.trace_columns import (
    ONE_RUN,
    Trace,
    channel_order,
    check_steps,
    is_time,
    time_step,
)
from testbed.files.results.trace_tables import trace_in_table
from testbed.files.tables import (
    ARCHIVE_SUFFIXES,
    TABLE_SUFFIXES,
    Archive,
    check_entries,
    split_part,
)
from testbed.linear.arrays import Array
from testbed.model.checks import checked_names, listed, located, real_array, vector
from testbed.model.time_units import time_factor

Read = Callable[[str], Array]


def read_trace(path: str | os.PathLike[str], channels: Sequence[str]) -> Array:
    """The attack in a CSV, Excel, NPZ, MAT or netCDF file, shaped (time, channel).

    The file holds a variable ``a`` shaped (time, channel), with names in ``channel`` if it has any,
    or a column or variable for each channel. Columns with no names are taken in order.

    Parameters
    ----------
    path
        The file, whose suffix gives its format. ``trace.xlsx:Sheet`` names a workbook's sheet.
    channels
        The open channels, as in ``scenario.channels``. The file must have each of them, and no
        other.
    """
    return _read(path, channels)[0]


def read_timed_trace(
    path: str | os.PathLike[str], channels: Sequence[str], time_unit: str = ""
) -> tuple[Array, float | None]:
    """The signal of :func:`read_trace`, and its step in ``time_unit``, if the file tells."""
    signal, step = _read(path, channels)
    if step is None:
        return signal, None
    if (factor := time_factor(step.unit, time_unit)) != 1:
        warnings.warn(
            f"the trace's step of {step.length:g} {step.unit} is {step.length * factor:g} "
            f"{time_unit}, in the scenario's time_unit.",
            stacklevel=2,
        )
    return signal, step.length * factor


def _read(path: str | os.PathLike[str], channels: Sequence[str]) -> Trace:
    path, part = split_part(Path(path))
    suffix, names = path.suffix.lower(), list(checked_names(channels, "channels"))
    with located(listed([path.name])):
        if suffix in TABLE_SUFFIXES:
            signal, step = trace_in_table(path, part, names)
        elif suffix in ARCHIVE_SUFFIXES:
            signal, step = _from_archive(path, names)
        elif suffix == ".nc":
            signal, step = _from_netcdf(path, names)
        else:
            raise InputError("a trace's file name must end in .csv, .xlsx, .npz, .mat or .nc.")
        check_steps(len(signal))
        return np.array(real_array(signal, "the trace")), step


def _from_archive(path: Path, channels: list[str]) -> Trace:
    archive = Archive(path)
    shapes = {name: stored.shape for name, stored in archive.variables.items()}
    is_result = {"format_version", "sample_time"} <= shapes.keys()
    sample_time = archive.read("sample_time") if is_result else None
    return _from_arrays(shapes, archive.read, channels, sample_time)


def _from_netcdf(path: Path, channels: list[str]) -> Trace:
    with opened(path) as dataset:
        if dataset.sizes.get("run") == 1:
            dataset = dataset.isel(run=0, drop=True)
        if "a" in dataset and dataset["a"].ndim == 2:
            dataset = dataset.transpose("time", ..., "channel", missing_dims="ignore")
            labels = dataset["a"].dims[1]
            if labels != "channel" and labels in dataset.coords and "channel" not in dataset:
                dataset = dataset.rename({labels: "channel"})
        if "run" in dataset.dims:
            raise InputError(f"it holds several runs. {ONE_RUN}")
        shapes = {str(name): variable.shape for name, variable in dataset.variables.items()}
        sample_time = dataset.attrs.get("sample_time")
        return _from_arrays(shapes, lambda name: dataset[name].to_numpy(), channels, sample_time)


def _from_arrays(
    shapes: Mapping[str, tuple[int, ...]], read: Read, channels: list[str], sample_time: object
) -> Trace:
    times = [name for name in shapes if is_time(name, channels)]
    rest = [name for name in shapes if name not in times and name != "channel"]
    lone = rest[0] if len(rest) == 1 and re.fullmatch(r"arr_0|attack|signal", rest[0]) else "a"
    if lone in shapes and (lone not in channels or "channel" in shapes or channels == [lone]):
        names = _labels(read("channel")) if "channel" in shapes else None
        signal = _read_signal(lone, shapes[lone], read, len(channels if names is None else names))
        signal = signal[:, channel_order(names, signal.shape[1], channels)]
    else:
        series = [name for name in rest if name in channels or max(shapes[name], default=1) > 1]
        if not series:
            raise InputError(f"it holds no variable a, and none for a channel: {listed(shapes)}.")
        chosen = [series[index] for index in channel_order(series, len(series), channels)]
        check_steps(max(max(shapes[name], default=1) for name in chosen))
        columns = [vector(read(name), name) for name in chosen]
        if len({len(column) for column in columns}) > 1:
            raise InputError(
                f"{listed(chosen)} differ in length. Give each a value for every step."
            )
        signal = np.column_stack(columns)
    steps = []
    for name in times:
        if name in ("time", "step") or max(shapes[name], default=0) == len(signal) > 1:
            check_steps(max(shapes[name], default=1))
            steps.append(time_step(read(name), name, len(signal), sample_time))
    return signal, next(filter(None, steps), None)


def _read_signal(name: str, shape: tuple[int, ...], read: Read, width: int) -> Array:
    if len(shape) > 3 or (len(shape) == 3 and shape[0] != 1):
        raise InputError(f"{name} has shape {shape}, not (time, channel). {ONE_RUN}")
    check_steps(max(shape, default=1))
    check_entries(name, shape)
    signal = np.asarray(read(name)).reshape(shape[-2:])
    is_row = signal.ndim == 2 and len(signal) == 1 and width == 1  # As MATLAB holds a vector.
    return signal.reshape(-1, 1) if signal.ndim < 2 or is_row else signal


def _labels(values: Array) -> list[str]:
    cells = values.reshape(-1).tolist()
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]
