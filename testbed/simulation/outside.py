"""The user's own simulator, in place of the scenario's process."""

import importlib
import math
import os
import runpy
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import located, shown, suggestion
from testbed.model.scenario import Scenario
from testbed.simulation.processes import Nonlinear

# The simulator is back at rest if each reading is within this share of its largest deviation,
BACK_AT_REST = 1e-2
# or within this share of its value, which is rounding in single precision.
ROUNDING = 1e-6
# These come from a slip in the code, and not from a plant that was taken too far.
SLIPS = AttributeError, ImportError, NameError


class SimulatorError(InputError):
    """The user's simulator failed in a step. A search may take that as a run that ran away."""


def open_simulator(simulator: Any, scenario: Scenario) -> Any:
    """An object with ``reset()`` and ``step(inputs)``, or None for None.

    ``simulator`` is such an object, a class or function that gives one, ``"MODULE:NAME"`` for
    either, or the path of an FMU. Open it once, and pass the result on to each run.
    """
    if isinstance(simulator, str | os.PathLike):
        text = os.fspath(simulator)
        if text.lower().endswith(".fmu"):
            from testbed.simulation.fmu import Fmu

            return Fmu(Path(text), scenario)
        simulator = _imported(text)
    if isinstance(simulator, type) or (callable(simulator) and not hasattr(simulator, "step")):
        with _users_code(f"{getattr(simulator, '__name__', 'the function')}()"):
            simulator = simulator()
    elif simulator is None:
        return None
    for method in ("reset", "step"):
        if not callable(getattr(simulator, method, None)):
            raise InputError(
                f"the simulator is {shown(simulator)}, which has no method {method}(). It needs "
                "reset() and step(inputs), and both must return the readings by name."
            )
    return simulator


def _imported(text: str) -> Any:
    """``MODULE:NAME``. The module is a ``.py`` file, or is found from the current folder."""
    module, _, name = text.rpartition(":")
    if not (module and name.isidentifier()):
        raise InputError(
            f"the simulator is {shown(text)}. Give FILE.fmu, or MODULE:NAME, as in plant:Tank for "
            "the class Tank in plant.py."
        )
    is_file = module.endswith(".py")
    # It stays on the path, as the simulator may import its neighbours when it is first stepped.
    if (folder := str((Path(module).parent if is_file else Path()).resolve())) not in sys.path:
        sys.path.insert(0, folder)
    with _users_code(f"importing {module}"):
        importlib.invalidate_caches()
        names = runpy.run_path(module) if is_file else vars(importlib.import_module(module))
    if names.get(name) is None:
        public = [known for known in names if not known.startswith("_")]
        raise InputError(f"the simulator: {module} has no {name}. {suggestion(name, public)}")
    return names[name]


@contextmanager
def _users_code(doing: str, error_type: type[InputError] = InputError) -> Iterator[None]:
    """Name what the user's code was doing if it fails, and keep its prints out of the results."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        error_type = InputError if isinstance(error, SLIPS) else error_type
        raise error_type(
            f"the simulator failed in {doing}, with {type(error).__name__}: {error}"
        ) from error


class Outside(Nonlinear):
    """It rests where its first ``reset()`` leaves it, with the scenario's actuator values."""

    def __init__(self, scenario: Scenario, values: Array, simulator: Any) -> None:
        super().__init__(scenario, "an outside simulator")
        if len(values) != 1:
            raise InputError(
                f"an outside simulator is one plant, and {len(values)} were asked for. Leave out "
                "the simulator to sample the scenario's uncertain plants."
            )
        self.simulator, actuators = open_simulator(simulator, scenario), scenario.actuator_names
        self.state_at_rest = np.zeros((1, 0))
        self.inputs_at_rest = scenario.at_rest(actuators, values)
        self._inputs = dict(zip(actuators, self.inputs_at_rest[0].tolist(), strict=True))
        self.readings_at_rest = self._call("reset()", InputError, self.simulator.reset)[None]
        with located("after the simulator's reset()"):
            remedy = "Does reset() restore every state, and return own values, not deviations?"
            scenario.bands(values, self.rest, remedy)  # This refuses ends that leave its rest out.
        self._now = self._largest = np.zeros(len(self.readings))

    def read(self, plant: int, k: int, state: Array) -> Array:
        if k == 0:
            own = self._call("reset()", InputError, self.simulator.reset)
            self._now = own - self.readings_at_rest[0]
            self._largest = np.abs(self._now)
        return self._now

    def step(self, plant: int, k: int, state: Array, inputs: Array) -> int:
        given = dict(zip(self._inputs, (self.inputs_at_rest[0] + inputs).tolist(), strict=True))
        try:
            own = self._call(f"step {k}", SimulatorError, self.simulator.step, dict(given))
        except SimulatorError as error:
            values = ", ".join(f"{name} = {value:.6g}" for name, value in given.items())
            raise SimulatorError(f"{error} (It was given {values}.)") from error.__cause__
        self._now = own - self.readings_at_rest[0]
        self._largest = np.maximum(self._largest, np.abs(self._now))
        return -1

    @property
    def is_back_at_rest(self) -> bool:
        room = BACK_AT_REST * self._largest + ROUNDING * np.abs(self.readings_at_rest[0])
        return bool((np.abs(self._now) <= room).all())

    def _call(
        self, doing: str, error_type: type[InputError], method: Callable[..., Any], *given: Any
    ) -> Array:
        """The readings that a method returns, in their own values."""
        with _users_code(doing, error_type):
            returned = method(*given)
        if not hasattr(returned, "keys"):
            raise InputError(
                f"the simulator returned {shown(returned)} from {doing}. It must return the "
                f'readings by name, as in {{"{self.readings[0]}": 1.5}}.'
            )
        readings = np.empty(len(self.readings))
        for index, name in enumerate(self.readings):
            if name not in self._inputs and name not in returned:
                raise InputError(
                    f"the simulator gave no {shown(name)} in {doing}, and must give every sensor "
                    f"and output. {suggestion(name, [str(key) for key in dict(returned)])}"
                )
            value = self._inputs[name] if name in self._inputs else returned[name]
            try:
                readings[index] = np.asarray(value, float).item()
            except (TypeError, ValueError):
                readings[index] = math.nan
            if not math.isfinite(readings[index]):
                raise error_type(
                    f"the simulator gave {name} = {shown(value)} in {doing}, where a finite number "
                    "is needed. If its inputs took it too far, give the actuators [ranges]."
                )
        return readings
