"""The three blocks as one system from the attack to ``y_p`` and ``y_r``.

The simulator never imports this, so that an error here shows as a failed check.
"""

from collections.abc import Mapping

import numpy as np

from testbed.linear.arrays import Array
from testbed.linear.system import Matrices
from testbed.model.blocks import Time
from testbed.model.loop import ClosedLoop
from testbed.model.realisation import Blocks
from testbed.model.scenario import Scenario, as_scenario


def assemble(scenario: Scenario, values: Array) -> Matrices:
    """The loop at each row of ``values``, with state ``[x; z; s]`` and the open channels as inputs.

    Every matrix is a C-contiguous stack, with a leading axis over the rows.
    """
    blocks = scenario.realise_compactly(values)
    return connect(blocks, scenario.open_actuators, scenario.open_sensors, len(values))


def closed_loop(
    scenario: Scenario | ClosedLoop, *, at: Mapping[str, float] | None = None
) -> ClosedLoop:
    """One realisation of a scenario, as a single system.

    Parameters
    ----------
    scenario
        The loop. The result's state is that of the process, the controller and the detector, in
        this order, and its inputs are ``scenario.channels``.
    at
        Parameter values, where they are not the nominal ones.
    """
    scenario = as_scenario(scenario)
    matrices = assemble(scenario, scenario.point(at)[None]).pick(0)
    time: Time = "continuous" if scenario.is_continuous else "discrete"
    return ClosedLoop(*matrices, threshold=scenario.threshold, time=time, alarm=scenario.alarm)


def connect(blocks: Blocks, actuators: Array, sensors: Array, count: int) -> Matrices:
    """Write each signal as a matrix on ``[x; z; s; a]``. What is constant is computed once."""
    b = blocks
    ends = np.cumsum([b.A.shape[-1], b.Ac.shape[-1], b.Ae.shape[-1]]).tolist()
    x, z, s = slice(0, ends[0]), slice(ends[0], ends[1]), slice(ends[1], ends[2])
    states, (outputs, inputs) = ends[2], b.D.shape[-2:]
    width = states + len(actuators) + len(sensors)

    def plus(signal: Array, matrix: Array, columns: slice) -> Array:
        """Add ``matrix`` in some columns, in place if ``signal`` has a row for every sample."""
        if matrix.ndim > signal.ndim:
            signal = np.repeat(signal[None], count, axis=0)
        signal[..., columns] += matrix
        return signal

    on_actuators, on_sensors = np.zeros((inputs, width)), np.zeros((outputs, width))
    on_actuators[actuators, states + np.arange(len(actuators))] = 1
    on_sensors[sensors, states + len(actuators) + np.arange(len(sensors))] = 1

    # ỹ = C x + D (u + attack) + attack and u = Cc z + Dc ỹ, solved for u.
    received = plus(b.D @ on_actuators + on_sensors, b.C, x)
    command = plus(b.Dc @ received, b.Cc, z)
    if b.D.ndim == 3 or b.D.any():
        if b.D.ndim == 3 or b.Dc.ndim == 3 or b.Dc.any():
            command = np.linalg.solve(np.eye(inputs) - b.Dc @ b.D, command)
        received = received + b.D @ command
    applied = command + on_actuators

    A, B = np.empty((count, states, states)), np.empty((count, states, width - states))
    for rows, signal, matrix in (
        (x, b.B @ applied, b.A),
        (z, b.Bc @ received, b.Ac),
        (s, b.Be @ command + b.Ke @ received, b.Ae),
    ):
        update = plus(signal, matrix, rows)
        A[:, rows], B[:, rows] = update[..., :states], update[..., states:]
    performance = plus(b.DJ @ applied, b.CJ, x)
    residual = plus(b.De @ command + b.Ee @ received, b.Ce, s)
    parts = [part for signal in (performance, residual) for part in np.split(signal, [states], -1)]
    return Matrices(A, B, *(np.broadcast_to(M, (count, *M.shape[-2:])).copy() for M in parts))
