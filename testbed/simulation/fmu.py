"""A Functional Mock-up Unit for co-simulation, as an outside simulator. It needs FMPy."""

import shutil
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.model.checks import listed, shown, suggestion
from testbed.model.scenario import Scenario

_NUMBER_TYPES = ("Real", "Float64", "Float32")


class Fmu:
    """An FMU of FMI 2 or 3, whose variables bear the names of the scenario's signals.

    ``reset()`` starts it afresh, with its inputs at the scenario's operating point.
    """

    def __init__(self, path: Path, scenario: Scenario) -> None:
        try:
            import fmpy
        except ImportError:
            raise InputError(f"{path}: an FMU is run by FMPy. Run: pip install fmpy") from None
        if not path.is_file():
            raise InputError(f"{path}: there is no such file.")
        try:
            self._description = found = fmpy.read_model_description(path, validate=False)
            platforms = fmpy.supported_platforms(path)
        except Exception as error:
            raise InputError(f"{path} cannot be read as an FMU: {error}") from None
        if found.coSimulation is None or found.fmiVersion.startswith("1"):
            raise InputError(f"{path}: export it again for co-simulation, in FMI 2 or 3.")
        if fmpy.platform not in platforms:
            raise InputError(
                f"{path} is built for another platform ({listed(platforms) or 'none'}), and this "
                f"one is {fmpy.platform}. Export it again for {fmpy.platform}."
            )
        numbers = {
            named.name: variable
            for variable in found.modelVariables
            for named in (variable, *variable.aliases)
            if variable.type in _NUMBER_TYPES
        }
        inputs = {name: v for name, v in numbers.items() if v.causality == "input"}
        actuators = scenario.actuator_names
        readings = [n for n in scenario.sensor_names + scenario.output_names if n not in actuators]
        for names, known, kind in ((actuators, inputs, "input"), (readings, numbers, "variable")):
            for name in names:
                if name not in known:
                    raise InputError(
                        f"{path} has no real {kind} {shown(name)}. The scenario's signals must "
                        f"bear the FMU's names. {suggestion(name, known)}"
                    )
        self._variables, self._readings = numbers, dict.fromkeys(readings)
        rest = scenario.at_rest(actuators, scenario.point()[None])[0].tolist()
        self._rest, self._period = dict(zip(actuators, rest, strict=True)), scenario.sample_time
        self._start = float(getattr(found.defaultExperiment, "startTime", None) or 0)
        self._folder, self._steps = fmpy.extract(path), 0
        self._running: list[Any] = []
        weakref.finalize(self, _close, self._running, self._folder)

    def reset(self) -> dict[str, float]:
        import fmpy

        # Not every FMU can be reset, so each run gets a new instance of the one library.
        if self._running:
            unit = self._running[0]
            _free(unit)
            unit.instantiate()
        else:
            unit = fmpy.instantiate_fmu(self._folder, self._description, "CoSimulation")
            self._running.append(unit)
        if self._description.fmiVersion.startswith("2"):
            unit.setupExperiment(startTime=self._start)
            unit.enterInitializationMode()
        else:
            unit.enterInitializationMode(startTime=self._start)
        self._set(self._rest)
        unit.exitInitializationMode()
        self._steps = 0
        return self._get()

    def step(self, inputs: Mapping[str, float]) -> dict[str, float]:
        self._set(inputs)
        flags = self._running[0].doStep(self._start + self._steps * self._period, self._period)
        if isinstance(flags, tuple) and flags[1]:  # FMI 3 says so here, and FMI 2 by an error.
            raise RuntimeError("the FMU asked to end the simulation.")
        self._steps += 1
        return self._get()

    def _set(self, inputs: Mapping[str, float]) -> None:
        for name, value in inputs.items():
            variable = self._variables[name]
            getattr(self._running[0], f"set{variable.type}")([variable.valueReference], [value])

    def _get(self) -> dict[str, float]:
        return {name: self._read(self._variables[name]) for name in self._readings}

    def _read(self, variable: Any) -> float:
        return getattr(self._running[0], f"get{variable.type}")([variable.valueReference])[0]


def _free(unit: Any) -> None:
    """Free an instance, and keep its library loaded."""
    free = getattr(unit, "fmi2FreeInstance", None) or unit.fmi3FreeInstance
    if unit.component:
        free(unit.component)
    unit.component = None


def _close(running: list[Any], folder: str) -> None:
    for unit in running:
        _free(unit)
    shutil.rmtree(folder, ignore_errors=True)
