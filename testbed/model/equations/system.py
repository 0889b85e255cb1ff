"""A process's equations as functions of its states, its actuators and the parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.blocks import Process
from testbed.model.checks import listed, located, shown, suggestion
from testbed.model.entries.definitions import Definitions
from testbed.model.entries.expressions import Expression
from testbed.model.equations.functions import Functions, UserFunction
from testbed.model.equations.tape import Tape


class Values(NamedTuple):
    """The derivative of the state, or in discrete time its next value; readings; and outputs."""

    f: Array
    y: Array
    p: Array


class Jacobians(NamedTuple):
    """The slopes of ``f``, ``y`` and ``p`` by the states and by the actuators, before sampling."""

    A: Array
    B: Array
    C: Array
    D: Array
    CJ: Array
    DJ: Array


class NonlinearSystem:
    """Evaluates a process's equations, in the signals' own values.

    ``x``, ``u`` and ``values`` have the states, the actuators and the parameters on their last
    axis, and broadcast over the others. Outside the equations' domain, results are not finite.

    Attributes
    ----------
    states, actuators, sensors, outputs, parameters
        The names.
    start, sizes
        The guess for each state and actuator, and its size, which is 1 for a guess of 0.
    tape
        The instructions of expressions. A Python function has none.
    """

    def __init__(
        self,
        process: Process,
        parameters: Sequence[str],
        definitions: Definitions,
        guess: Mapping[str, float],
    ) -> None:
        self.states, self.actuators = process.states, process.actuators
        self.sensors, self.outputs = process.sensors, process.outputs
        self.parameters, self.is_continuous = tuple(parameters), process.time == "continuous"
        self.variables: tuple[str, ...] = self.states + self.actuators
        self.start = np.array([guess.get(name, 0.0) for name in self.variables])
        self.sizes = np.where(self.start == 0, 1, np.abs(self.start))
        is_code = callable(process.equations)
        known = [*self.variables, *self.sensors, *(() if is_code else definitions)]
        for name in self.outputs:
            if name not in known:
                raise InputError(
                    f"process.outputs: there is no state, sensor, actuator or definition "
                    f"{shown(name)}. {suggestion(name, dict.fromkeys(known))}"
                )
        self.tape = None if is_code else self._tape(process, definitions)
        self._model: Tape | Functions = self.tape or self._functions(process)

    def __call__(self, x: Array, u: Array, values: Array) -> Values:
        """The right-hand side, the readings and the outputs."""
        results = self._broadcast(self._model.values, x, u, values)
        return Values(*np.split(results, self._ends, axis=-1))

    def right_hand_side(self, u: Array, values: Array) -> Callable[[Array], Array]:
        """``f`` at one input and one plant, as a function of the state."""
        if isinstance(self._model, Functions):
            return partial(self._model.right_hand_side, u, values.tolist())
        return lambda x: self(x, u, values).f

    def jacobians(self, x: Array, u: Array, values: Array) -> Jacobians:
        """Their slopes: exact for expressions, and by differences for a function."""
        slopes = np.split(self._broadcast(self._model.jacobian, x, u, values), self._ends, axis=-2)
        return Jacobians(*(M for rows in slopes for M in np.split(rows, [len(self.states)], -1)))

    def why_undefined(self, x: Array, u: Array, values: Array) -> str | None:
        """Which expression has no finite value at one point, if any."""
        point = np.concatenate([x, u])
        if isinstance(self._model, Functions):
            try:
                with np.errstate(all="ignore"):
                    self._model.at(point, values.tolist())
            except (ArithmeticError, ValueError) as error:
                return f"the process's function raises {error!r} at {self.describe(point)}."
        results = self._model.values(point[None], values[None])[0]
        for row in np.flatnonzero(~np.isfinite(results)).tolist():
            return f"{self.key(row)} is {results[row]} at {self.describe(point)}."
        return None

    def key(self, row: int) -> str:
        """What a scenario calls one row of ``[f; y; p]``."""
        tables = {"equations": self.states, "readings": self.sensors, "outputs": self.outputs}
        return [f"process.{key}.{name}" for key, names in tables.items() for name in names][row]

    def describe(self, point: Array) -> str:
        """The states and the actuators, for a message."""
        return listed(f"{k} = {v:.6g}" for k, v in zip(self.variables, point, strict=True))

    @property
    def _ends(self) -> list[int]:
        return [len(self.states), len(self.states) + len(self.sensors)]

    def _broadcast(
        self, function: Callable[[Array, Array], Array], x: Array, u: Array, values: Array
    ) -> Array:
        parts = [np.asarray(part, float) for part in (x, u, values)]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        widths = len(self.states), len(self.actuators), len(self.parameters)
        x, u, values = (
            np.broadcast_to(part, (*shape, width)).reshape(int(np.prod(shape)), width)
            for part, width in zip(parts, widths, strict=True)
        )
        results = function(np.hstack([x, u]), values)
        return results.reshape(*shape, *results.shape[1:])

    def _tape(self, process: Process, definitions: Definitions) -> Tape:
        if shared := [name for name in self.variables if name in self.parameters]:
            raise InputError(
                f"parameters.{shared[0]} has the name of a state or an actuator. Rename one."
            )
        readings = process.readings or {}
        signals = [readings.get(name) or Expression(name) for name in self.sensors + self.outputs]
        trees = []
        for row, given in enumerate([*process.equations.values(), *signals]):
            with located(self.key(row)):
                expression = definitions.expand(given)
                known = [*self.variables, *self.parameters, *definitions]
                expression.check_names(known, "a state, an actuator or a parameter")
            trees.append(expression.tree)
            is_reading = self._ends[0] <= row < self._ends[1]
            if is_reading and (direct := expression.names.intersection(self.actuators)):
                raise self.feedthrough_error(row, min(direct))
        return Tape(trees, len(self.states), self.variables, self.parameters)

    def feedthrough_error(self, row: int, actuator: str) -> InputError:
        return InputError(
            f"{self.key(row)} depends on the actuator {actuator}, and a reading may use only the "
            "states. Give the actuator or the sensor a short lag, as a state of its own."
        )

    def _functions(self, process: Process) -> Functions:
        known, names, readings = self.parameters, self.variables, None
        equations = UserFunction(process.equations, "process.equations", self.states, known)
        if process.readings is not None:
            readings = UserFunction(process.readings, "process.readings", self.sensors, known)
            names += self.sensors
        place = {name: index for index, name in enumerate(names)}
        picks = [place[name] for name in self.sensors + self.outputs]
        return Functions(equations, readings, picks, len(self.states), self.sizes)
