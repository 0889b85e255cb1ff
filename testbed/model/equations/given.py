"""Checking the equations, readings and guess of a ``Process``."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import check_keys, checked_names, located, number, shown, vector
from testbed.model.entries.expressions import Expression, check_name
from testbed.model.immutable import FrozenMapping
from testbed.model.signals import checked_outputs, signal_names
from testbed.model.sizes import MAX_EQUATIONS
from testbed.model.transfer.systems import signal_fields, time_fields


def equation_fields(process: Any) -> dict[str, Any]:
    """The checked fields of a process that has equations. Their names wait for the scenario."""
    for key in (*process.LAYOUT, "transfer"):
        if getattr(process, key) is not None:
            remedy = "Name the harmed signals in process.outputs" if "J" in key else "Remove one"
            raise InputError(
                f"process.equations stands in place of the matrices, but process.{key} is given "
                f"too. {remedy}."
            )
    if process.actuators is None or not (
        actuators := checked_names(process.actuators, "process.actuators")
    ):
        raise InputError('process.actuators is missing. Name the inputs, as in ["pump"].')
    equations, guess = process.equations, process.guess
    if callable(equations):
        states = _states_of_function(guess, actuators)
    else:
        equations = _expressions(equations, "process.equations", "state")
        states = tuple(equations)
        for key, names in (("process.equations", states), ("process.actuators", actuators)):
            for name in names:
                check_name(name, key)
    if len(states) > MAX_EQUATIONS:
        raise InputError(
            f"process.equations has {len(states):,} states, past the limit of {MAX_EQUATIONS}. "
            "Reduce the model, or give its linearisation."
        )
    if shared := [name for name in actuators if name in states]:
        raise InputError(f"{shared[0]!r} is both a state and an actuator. Rename one.")
    readings, sensors = _readings(process, states)
    return {
        "equations": equations,
        "readings": readings,
        "guess": _guess(guess, states, actuators),
        "states": states,
        "actuators": actuators,
        "sensors": sensors,
        "outputs": sensors if process.outputs is None else checked_outputs(process.outputs),
        "hidden_states": True,
    }


def _expressions(given: object, key: str, noun: str) -> Mapping[str, Expression]:
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f'{key} is {shown(given)}. Give an expression for each {noun} by name, as in h = "-h".'
        )
    table = {}
    for name, value in zip(checked_names(list(given), key), given.values(), strict=True):
        text = value.text if isinstance(value, Expression) else value
        if not isinstance(text, str):
            text = repr(number(text, f"{key}.{name}, if it is no expression in quotes,"))
        with located(f"{key}.{name}"):
            table[name] = Expression(text)
    return FrozenMapping(table)


def _states_of_function(guess: object, actuators: tuple[str, ...]) -> tuple[str, ...]:
    if not isinstance(guess, Mapping):
        count = 0 if guess is None else len(vector(guess, "process.guess"))
        guess = dict.fromkeys(f"x{index + 1}" for index in range(count))
    if states := [name for name in guess if name not in actuators]:
        return checked_names(states, "process.guess")
    raise InputError(
        "process.guess is missing. For a function it names the states, in the order of x, as in "
        '{"level": 12, "temperature": 300}.'
    )


def _guess(given: Any, states: tuple[str, ...], actuators: tuple[str, ...]) -> Mapping[str, float]:
    if not isinstance(given, Mapping | None):
        values = vector(given, "process.guess")
        if len(values) != len(states):
            raise InputError(f"process.guess needs a number for each of the {len(states)} states.")
        given = dict(zip(states, values, strict=True))
    check_keys(given or {}, states + actuators, "process.guess.")
    return FrozenMapping({k: number(v, f"process.guess.{k}") for k, v in (given or {}).items()})


def _readings(process: Any, states: tuple[str, ...]) -> tuple[Any, tuple[str, ...]]:
    """The readings and the sensors' names. With no readings, each sensor is a state."""
    readings, sensors = process.readings, process.sensors
    sensors = None if sensors is None else checked_names(sensors, "process.sensors")
    if readings is None:
        check_keys(sensors or (), states, "With no process.readings, a sensor is a state: ")
        return None, sensors or states
    if callable(readings) != callable(process.equations):
        raise InputError(
            "process.equations and process.readings must both be expressions, or both functions."
        )
    if callable(readings):
        if not sensors:
            raise InputError("process.sensors is missing. Name what process.readings returns.")
        return readings, sensors
    readings = _expressions(readings, "process.readings", "sensor")
    if sensors is not None and set(sensors) != set(readings):
        raise InputError("process.sensors differs from the names in process.readings. Remove it.")
    for name in set(readings).intersection(states):
        if readings[name].tree != name:
            raise InputError(
                f"process.readings.{name} has the name of a state, but not its value. Rename it."
            )
    return readings, sensors or tuple(readings)


def nonlinear_system_fields(system: Any, guess: Any) -> dict[str, Any]:
    """A ``NonlinearIOSystem`` as arguments for a ``Process``. The parameters go in its params."""
    if not (system.nstates and system.ninputs and system.noutputs):
        raise InputError(
            "process: the NonlinearIOSystem must say what its states, inputs and outputs are, and "
            "have some of each."
        )
    states = tuple(system.state_labels)
    named = signal_fields(system)
    actuators = signal_names(named["actuators"], "actuator", system.ninputs)
    return time_fields(system.dt, "process", is_dynamic=True) | {
        "equations": partial(_at_time_zero, system.dynamics),
        "readings": partial(_at_time_zero, system.output),
        "guess": dict.fromkeys(states, 0.0) | dict(_guess(guess, states, actuators)),
        "actuators": actuators,
        "sensors": signal_names(named["sensors"], "sensor", system.noutputs),
    }


def _at_time_zero(method: Any, x: Array, u: Array, /, **parameters: float) -> Any:
    return method(0.0, x, u, parameters)
