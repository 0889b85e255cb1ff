"""Processes that are not given by matrices, as the stepping loop needs them."""

from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.equations.resting import Equations
from testbed.model.scenario import Scenario
from testbed.simulation.integrator import integrate, workspace


class Nonlinear:
    """A process that gives its *readings* at each step: the sensors' values, then the outputs'.

    All that passes in and out is a deviation from rest. The kernel steps the process by itself if
    it is ``compiled``. Otherwise :meth:`read` and :meth:`step` are called in turn.
    """

    states: tuple[str, ...] = ()
    compiled: tuple[Any, ...] | None = None
    #: Own values, each shaped (plant, signal).
    state_at_rest: Array
    inputs_at_rest: Array
    readings_at_rest: Array

    def __init__(self, scenario: Scenario, what: str) -> None:
        if scenario.is_continuous:
            raise InputError(
                f"{scenario.name} is in continuous time, and {what} is run from sample to sample. "
                "Give the scenario a sample_time: the period at which its controller acts."
            )
        self.scenario, self.readings = scenario, scenario.sensor_names + scenario.output_names

    def read(self, plant: int, k: int, state: Array) -> Array:
        """The readings at the start of step ``k``."""
        raise NotImplementedError

    def step(self, plant: int, k: int, state: Array, inputs: Array) -> int:
        """Move ``state`` on by a step. Returns the state that made this impossible, or else −1."""
        raise NotImplementedError

    @property
    def rest(self) -> dict[str, Array]:
        """Those values by name."""
        names = self.states + self.scenario.actuator_names + self.readings
        own = np.hstack([self.state_at_rest, self.inputs_at_rest, self.readings_at_rest])
        return dict(zip(names, own.T, strict=True))

    def wiring(self) -> tuple[Array, Array, Array]:
        """``C``, ``D`` and ``[A B; CJ DJ]`` on ``[readings; x; u]``, which only pass signals on.

        An output that is an actuator follows it at once. The state is left as it is.
        """
        s, count, n = self.scenario, len(self.readings), len(self.states)
        sensors, actuators = len(s.sensor_names), s.actuator_names
        outputs = [
            count + n + actuators.index(name) if name in actuators else sensors + index
            for index, name in enumerate(s.output_names)
        ]
        signals = np.eye(count + n + len(actuators))
        update = signals[[*range(count, count + n), *outputs]]
        return signals[:sensors, : count + n], np.zeros((sensors, len(actuators))), update


class Integrated(Nonlinear):
    """The scenario's equations, with each plant at its own steady state."""

    def __init__(self, scenario: Scenario, equations: Equations, values: Array) -> None:
        super().__init__(scenario, "a process with equations")
        self.states, self._equations, self._values = equations.states, equations, values
        rest = equations.rest(values)
        self.state_at_rest, self.inputs_at_rest = rest.x, rest.u
        self.readings_at_rest = np.hstack([rest.y, rest.p])
        self._period = float(scenario.sample_time) if equations.is_continuous else 0.0
        self._work = workspace(len(self.states))
        if tape := equations.tape:
            registers, whole = tape.registers(values), np.ascontiguousarray(np.hstack(rest))
            programs = (*tape.dynamics, *tape.signals)
            self.compiled = (*programs, registers, whole, self._work, self._period)

    def read(self, plant: int, k: int, state: Array) -> Array:
        own = self.state_at_rest[plant] + state
        _, sensors, outputs = self._equations(own, self.inputs_at_rest[plant], self._values[plant])
        return np.asarray(np.concatenate([sensors, outputs]) - self.readings_at_rest[plant])

    def step(self, plant: int, k: int, state: Array, inputs: Array) -> int:
        own, rest = self.inputs_at_rest[plant] + inputs, self.state_at_rest[plant]
        rates = self._equations.right_hand_side(own, self._values[plant])
        with np.errstate(all="ignore"):
            return int(
                integrate(None, None, rest.copy(), rates, self._work, rest, self._period, state)
            )
