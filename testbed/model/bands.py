"""The low and high ends that a scenario sets on its signals: ranges, alarms and limits."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import number, positive, shown
from testbed.model.immutable import FrozenMapping
from testbed.model.signals import by_signal
from testbed.notes import Note

#: A deviation either way from the operating point, or ``(low, high)`` in the signal's own values.
Ends: TypeAlias = float | tuple[float, float]


class Band(NamedTuple):
    """Ends as deviations, each shaped (plant, signal). An end that is not set is infinite."""

    low: Array
    high: Array

    @property
    def is_set(self) -> Array:
        """For each signal, whether it has an end."""
        return np.asarray((np.isfinite(self.low) | np.isfinite(self.high)).any(axis=0))


class Bands(NamedTuple):
    """Every end that a scenario sets.

    Attributes
    ----------
    actuator_range, sensor_range
        The command is clipped to the first. So is each signal, after the attack is added.
    actuator_alarm, sensor_alarm, residual_alarm
        On the command, the reading as received, and the watched residuals.
    limit
        What counts as unsafe, for each output.
    """

    actuator_range: Band
    sensor_range: Band
    actuator_alarm: Band
    sensor_alarm: Band
    residual_alarm: Band
    limit: Band


def band(table: Mapping[str, Ends], names: Sequence[str], rest: Array) -> Band:
    """The ends that ``table`` gives these signals, which rest at ``rest`` (plant, signal)."""
    low, high = np.full(rest.shape, -math.inf), np.full(rest.shape, math.inf)
    for index, name in enumerate(names):
        ends = table.get(name, math.inf)
        if isinstance(ends, tuple):
            low[:, index], high[:, index] = ends[0] - rest[:, index], ends[1] - rest[:, index]
        else:
            low[:, index], high[:, index] = -ends, ends
    return Band(low, high)


def checked_operating_point(given: object, signals: Iterable[str]) -> Mapping[str, float]:
    """The value at rest of each signal that has one."""
    table = by_signal(given, "operating_point", signals, "{ level = 12.4 }")
    return FrozenMapping({k: number(v, f"operating_point.{k}") for k, v in table.items()})


def checked_ends(given: object, key: str, signals: Iterable[str]) -> Mapping[str, Ends]:
    """The table ``ranges``, ``alarms`` or ``limits``."""
    table = by_signal(given, key, signals, "{ level = [2, 15] }")
    return FrozenMapping({name: _ends(value, f"{key}.{name}") for name, value in table.items()})


def _ends(value: object, key: str) -> Ends:
    if not isinstance(value, list | tuple | np.ndarray) or np.ndim(np.array(value, object)) == 0:
        return positive(value, key)
    if len(value) == 2:  # JSON has no infinity, and holds null in its place.
        value = [
            sign * math.inf if v is None else v for sign, v in zip((-1, 1), value, strict=True)
        ]
    if len(value) != 2 or not all(isinstance(v, Real) and not isinstance(v, bool) for v in value):
        raise InputError(
            f"{key} must be two numbers, [low, high], not {shown(value)}. Write inf or -inf, "
            "without quotes, for an end that it does not have. In JSON, write null."
        )
    low, high = (float(v) if v in (-math.inf, math.inf) else number(v, key) for v in value)
    if not low < high:
        raise InputError(
            f"{key} is [{low:g}, {high:g}]. Give the low end first, then a higher one."
        )
    if -low == high == math.inf:
        raise InputError(f"{key} is [-inf, inf], which has no end. Give one, or remove it.")
    return low, high


def leaves_out(key: str, low: Array | float, high: Array | float) -> Array:
    """Whether these deviations leave out 0. A signal may rest on an end of its range."""
    margin = np.minimum(np.negative(low), high)
    return np.asarray(margin < 0 if key == "ranges" else margin <= 0)


def check_inside(table: Mapping[str, Ends], key: str, rest: Mapping[str, float], hint: str) -> None:
    """Refuse ends that leave out the operating point."""
    for name, ends in table.items():
        if not isinstance(ends, tuple):
            continue
        (low, high), value = ends, rest.get(name, 0.0)
        if leaves_out(key, low - value, high - value):
            remedy = "Change one of them" if name in rest else f"Give operating_point.{name}"
            raise InputError(
                f"{key}.{name} is [{low:g}, {high:g}], which leaves out the operating point: "
                f"{name} rests at {value:.7g}. {remedy}. A pair is in the signal's own values, and "
                f"a single number is a deviation.{hint}"
            )


def meant_as_values(
    tables: Mapping[str, Mapping[str, Ends]], rest: Mapping[str, float]
) -> Iterator[Note]:
    """A note on each single number above its signal's rest, which looks like a high end."""
    for key, table in tables.items():
        for name, ends in table.items():
            if not isinstance(ends, tuple) and 0 < (value := rest.get(name, 0.0)) < ends:
                text = (
                    f"{key}.{name} is a deviation either way, so its high end is "
                    f"{value + ends:.7g}. For a high end of {ends:g}, write [-inf, {ends:g}]."
                )
                yield Note(text, "deviation-or-value", "caution")
