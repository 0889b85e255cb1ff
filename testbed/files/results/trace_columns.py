"""What every trace must have: a column for each open channel, and evenly spaced times."""

import warnings
from typing import NamedTuple, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.files.tables import is_timestamp, signal_headings, time_unit_of
from testbed.linear.arrays import Array
from testbed.model.checks import counted, listed, shown, suggestion, vector
from testbed.model.sizes import MAX_STEPS


class Step(NamedTuple):
    """The spacing of a trace's times, and its unit, or ``""`` if the file gives none."""

    length: float
    unit: str


#: A signal shaped (time, channel), and its step if the file tells.
Trace: TypeAlias = tuple[Array, Step | None]

#: How far a step in time may be from the usual one. Times rounded to two digits of the step stay
#: inside it, and a missing or repeated row is far outside.
SPACING_TOLERANCE = 0.05

ONE_RUN = "Save one run, as with dataset.isel(run=0)."


def check_steps(steps: int) -> None:
    if not 0 < steps <= MAX_STEPS:
        raise InputError(f"it has {steps:,} steps. Give from 1 to the limit of {MAX_STEPS:,}.")


def is_time(name: str, channels: list[str]) -> bool:
    return name not in channels and time_unit_of(name) is not None


def time_step(
    values: Array, name: str, steps: int, sample_time: object = None, unit: str = ""
) -> Step | None:
    """The even spacing of a trace's times. A count of steps has none.

    A result's own ``time`` counts its steps, whose length is its attribute ``sample_time``.
    """
    unit = unit or time_unit_of(name) or ""
    if values.dtype.kind in "mM":
        values, unit = (values - values.flat[0]) / np.timedelta64(1, "s"), "s"
    if values.dtype.kind == "U" and values.size and is_timestamp(values.flat[0]):
        raise InputError(
            f"{name} holds timestamps as text, such as {shown(values.flat[0])}. Give the time "
            "since the start as a number, or save the trace as CSV."
        )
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
    if (
        (gaps == 1).all()
        and sample_time is not None
        and (step := vector(sample_time, "sample_time")[0]) > 0
    ):
        return Step(float(step), "")
    return Step(float(gaps.mean()), unit) if len(gaps) and unit != "step" else None


def as_channels(headings: list[str], channels: list[str]) -> list[str]:
    """The headings, with a channel's own name in place of one with a unit or in another case."""
    named = {heading: name for name, heading in signal_headings(channels, headings).items()}
    return [named.get(heading, heading) for heading in headings]


def channel_order(names: list[str] | None, count: int, channels: list[str]) -> list[int]:
    """Which of ``count`` columns holds each open channel."""
    if names is None or (names == [str(i) for i in range(count)] and set(names) != set(channels)):
        if count != len(channels):
            raise InputError(
                f"it has {counted(count, 'unnamed column')}, but the open channels are "
                f"{listed(channels)}. Give a row for each step and a column for each channel."
            )
        if names and set(names) & set(channels):
            warnings.warn(
                f"the columns {listed(names)} are taken in order, as the attack on "
                f"{listed(channels)}. If their headings name nodes, open those nodes.",
                stacklevel=2,
            )
        return list(range(count))
    if len(names) != count:
        raise InputError(f"channel has {len(names)} names, but a has {counted(count, 'column')}.")
    names = as_channels(names, channels)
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
