"""A scenario's limited signals, as rows on the attack and on the loop's state."""

from typing import NamedTuple

import numpy as np

from testbed.analysis.program.constraints import LEAST_ROOM, Constraints
from testbed.linear.arrays import Array
from testbed.model.assembly import connect
from testbed.model.bands import Bands
from testbed.model.realisation import Blocks
from testbed.model.scenario import Scenario


class Loops(NamedTuple):
    """A stack of loops, with matrices on ``[attack; clipping; state]``.

    Clipping is what a range adds to a signal that the attacker cannot set at will.

    Attributes
    ----------
    step
        The next state.
    signals
        The actuators as applied and as commanded, the sensors as received, the residuals, and the
        attack.
    outputs
        The rows of the blocks' ``CJ`` and ``DJ``.
    unclipped, clipped
        For each clipping, its signal as it would be with none and with no attack on it, and that
        signal's place in ``signals``.
    """

    step: Array
    signals: Array
    outputs: Array
    unclipped: Array
    clipped: Array

    def pick(self, index: int) -> "Loops":
        return Loops._make([*(stack[index] for stack in self[:-1]), self.clipped])


def loops_of(scenario: Scenario, blocks: Blocks, count: int, *, all_sensors: bool) -> Loops:
    """Join the blocks. With ``all_sensors``, an open sensor has its clipping too."""
    actuators, sensors = len(scenario.actuator_names), len(scenario.sensor_names)
    commands = [i for i, name in enumerate(scenario.actuator_names) if name in scenario.ranges]
    readings = [
        index
        for index, name in enumerate(scenario.sensor_names)
        if name in scenario.ranges and (all_sensors or index not in scenario.open_sensors)
    ]

    def grown(matrix: Array, rows: int, columns: int, ones: int | None = None) -> Array:
        """With more rows and columns. An identity starts in the column ``ones`` of the new rows."""
        matrix = np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, rows), (0, columns)])
        if ones is not None:
            matrix[..., matrix.shape[-2] - rows :, :] += np.eye(rows, matrix.shape[-1], ones)
        return matrix

    # A command's clipping enters as a further sensor, which the controller passes straight on. The
    # applied inputs come out as further outputs, and commands and readings as further residuals.
    b, more = blocks, actuators + sensors
    wider = b._replace(
        C=grown(b.C, actuators, 0),
        D=grown(b.D, actuators, 0),
        Bc=grown(b.Bc, 0, actuators),
        Dc=grown(b.Dc, 0, actuators) + np.eye(actuators, more, sensors),
        Ke=grown(b.Ke, 0, actuators),
        CJ=grown(b.CJ, actuators, 0),
        DJ=grown(b.DJ, actuators, 0, 0),
        Ce=grown(b.Ce, more, 0),
        De=grown(grown(b.De, actuators, 0, 0), sensors, 0),
        Ee=grown(grown(b.Ee, actuators, actuators), sensors, 0, 0),
    )
    added = np.r_[scenario.open_sensors, sensors + np.array(commands), readings].astype(int)
    A, B, Cp, Dp, Cr, Dr = connect(wider, scenario.open_actuators, added, count)
    step, seen, heard = (np.concatenate(pair, axis=2) for pair in ((B, A), (Dp, Cp), (Dr, Cr)))
    attack = np.tile(np.eye(len(scenario.channels), step.shape[2]), (count, 1, 1))
    signals = np.hstack([seen[:, -actuators:], heard[:, -more:], heard[:, :-more], attack])
    clipped = actuators + np.r_[commands, actuators + np.array(readings)].astype(int)
    # Take off what is added to each: its clipping, and the attack on an open sensor.
    acts_on = np.r_[scenario.open_actuators, 2 * actuators + scenario.open_sensors, clipped]
    unclipped = signals[:, clipped] - grown(clipped[:, None] == acts_on, 0, A.shape[-1])
    return Loops(step, signals, seen[:, :-actuators], unclipped, clipped)


class Watched(NamedTuple):
    """For one plant: the matrix from its signals to the limited ones, and their constraints.

    ``ranges`` has the low and the high end of the range of each of the plant's signals.
    """

    picker: Array
    constraints: Constraints
    ranges: Array


def watched(
    scenario: Scenario, bands: Bands, energy: float | None, whitening: Array | None
) -> list[Watched]:
    """What limits the signals of :func:`loops_of`, on each plant of ``bands``."""
    actuators, residuals = len(scenario.actuator_names), len(scenario.residual_names)
    ranges: Array = np.concatenate([bands.actuator_range] * 2 + [bands.sensor_range], axis=2)
    alarms = np.concatenate([bands.actuator_alarm, bands.sensor_alarm], axis=2)
    ends = np.concatenate([ranges, bands.residual_alarm], axis=2)
    both = slice(actuators, ranges.shape[2])
    ends[0, :, both] = np.maximum(ends[0, :, both], alarms[0])
    ends[1, :, both] = np.minimum(ends[1, :, both], alarms[1])
    is_limited = np.isfinite(ends).any(axis=(0, 1))
    # A protected actuator applies its command, which has a row of its own.
    is_limited[:actuators] &= np.isin(np.arange(actuators), scenario.open_actuators)
    identity = np.eye(ends.shape[2] + len(scenario.channels))
    residual, attack = identity[ranges.shape[2] :][:residuals], identity[ends.shape[2] :]
    found = []
    for plant in range(ends.shape[1]):
        groups: list[tuple[Array, int | None]] = []
        if whitening is not None:
            groups = [(whitening[plant] @ residual, 1)]
        elif scenario.alarm != "none" and residuals:
            sets = residual[:, None] if scenario.alarm == "each" else residual[None]
            groups = [(rows / scenario.threshold**0.5, scenario.window) for rows in sets]
        if energy is not None:
            groups.append((attack / energy**0.5, None))
        low, high = ends[:, plant, is_limited]
        # Each signal is measured in its nearer end.
        unit = np.where([low < 0, high > 0], [-low, high], np.inf).min(axis=0)
        unit[np.isinf(unit)] = 1.0
        owner = np.repeat(np.arange(-1, len(groups)), [len(unit), *(len(g[0]) for g in groups)])
        no_end = np.full(len(owner) - len(unit), np.inf)
        constraints = Constraints(
            np.r_[np.minimum(low / unit, -LEAST_ROOM), -no_end],
            np.r_[np.maximum(high / unit, LEAST_ROOM), no_end],
            (owner[:, None] == np.arange(len(groups))).astype(float),
            tuple(window for _, window in groups),
        )
        boxed = identity[np.flatnonzero(is_limited)] / unit[:, None]
        picker = np.vstack([boxed, *(rows for rows, _ in groups)])
        found.append(Watched(picker, constraints, ranges[:, plant]))
    return found
