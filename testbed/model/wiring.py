"""Fitting a controller and a detector to a process."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.model.blocks import ALARMS, TIME_BASES, Controller, Detector, Process
from testbed.model.checks import check_choice, check_keys, positive, shown
from testbed.model.design import LQG, Kalman
from testbed.model.immutable import already_checked
from testbed.model.loop import LOOP_LAYOUT, LOOP_SETTINGS, fit_loop
from testbed.model.realisation import BLOCK_KEYS, Realiser
from testbed.model.shapes import Size, fit, zeros
from testbed.model.signals import default_names, signal_names
from testbed.model.systems import is_system, system_fields

#: Two sample times that agree this closely are one number, typed or computed differently.
SAMPLE_TIME_TOLERANCE = 1e-9

#: The matrix of a closed loop that stands for each matrix of the process.
LOOP_AS_PROCESS = {"A": "A", "B": "B", "C": "Cr", "D": "Dr", "CJ": "Cp", "DJ": "Dp"}
_LOOP_KEYS = {field: f"closed_loop.{key}" for field, key in LOOP_AS_PROCESS.items()}


def agreed_sample_time(process: Process, given: float | None) -> float:
    """The scenario's sample time, or else the process's, or else 1. It is 0 in continuous time."""
    if process.time == "continuous" and (given is None or (type(given) is float and not given)):
        return process.sample_time or 0.0
    if given is None:
        return process.sample_time or 1.0
    period = positive(given, "sample_time")
    if not math.isclose(period, process.sample_time or period, rel_tol=SAMPLE_TIME_TOLERANCE):
        raise InputError(
            f"sample_time is {period:g}, but the process is sampled at {process.sample_time:g}. "
            "Leave sample_time out, or give a continuous process."
        )
    return period


def as_controller(controller: Any, sample_time: float) -> Any:
    """None or a discrete system as a ``Controller``. ``wire`` judges anything else."""
    if not is_system(controller):
        return Controller() if controller is None else controller
    fields = system_fields(controller, "controller")
    if not fields["A"].size:
        return Controller(D=fields["D"])
    period = fields["sample_time"] or sample_time
    if fields["time"] == "continuous" or abs(period / sample_time - 1) > SAMPLE_TIME_TOLERANCE:
        raise InputError(
            f"controller: the system must be discrete, with the loop's sample time of "
            f"{sample_time:g}. Discretise it, as with control.c2d."
        )
    return Controller(*(fields[key] for key in "ABCD"))


def wire(
    process: Process,
    controller: Controller | LQG,
    detector: Detector | Kalman,
    *,
    function: Callable[..., Any] | None,
    nominal: Mapping[str, float],
    sample_time: float,
) -> Realiser:
    """The realiser of three blocks, with their sizes checked and their designs carried out."""
    if not isinstance(controller, Controller | LQG):
        raise InputError(f"controller is {shown(controller)}. Give a Controller(...) or LQG().")
    if not isinstance(detector, Detector | Kalman):
        raise InputError(f"detector is {shown(detector)}. Give a Detector(...) or Kalman().")
    if not sample_time:
        raise InputError("sample_time is missing, and a continuous process needs it.")
    matrices = {key: getattr(process, key) for key in Process.LAYOUT}
    hold = sample_time if process.time == "continuous" and sample_time else None
    alone = Realiser(dict(matrices), BLOCK_KEYS, tuple(nominal), hold)
    point = np.array([list(nominal.values())])
    sizes = {
        "actuator": Size(process.B.shape[1], "process.B"),
        "sensor": Size(process.C.shape[0], "process.C"),
    }
    for prefix, suffix, block in (("controller.", "c", controller), ("detector.", "e", detector)):
        if isinstance(block, LQG | Kalman):
            plant = alone(point)
            block = block.design(*(plant[k][0] if plant[k].ndim == 3 else plant[k] for k in "ABCD"))
        fitted = fit(prefix, block.LAYOUT, vars(block), sizes)
        matrices |= {key + suffix: matrix for key, matrix in fitted.items()}
    realiser = replace(alone, matrices=matrices, function=function, nominal=process)
    realiser(point)
    return realiser


def wire_loop(
    given: Mapping[str, Any], parameters: tuple[str, ...]
) -> tuple[Process, Detector, Realiser]:
    """A closed loop as a process, no controller, and a detector ``y_r = y``."""
    check_keys(given, [*LOOP_LAYOUT, *LOOP_SETTINGS], "closed_loop.")
    loop = fit_loop(given, "closed_loop.")
    time, alarm = given.get("time", "discrete"), given.get("alarm", "total")
    check_choice(time, TIME_BASES, "closed_loop.time")
    check_choice(alarm, ALARMS, "closed_loop.alarm")
    residuals, channels = loop["Dr"].shape
    identity = np.eye(residuals)
    identity.flags.writeable = False
    stateless, from_sensors = zeros(0, 0), zeros(0, residuals)
    matrices = {field: loop[key] for field, key in LOOP_AS_PROCESS.items()} | {
        "Ac": stateless,
        "Bc": from_sensors,
        "Cc": zeros(channels, 0),
        "Dc": zeros(channels, residuals),
        "Ae": stateless,
        "Be": zeros(0, channels),
        "Ke": from_sensors,
        "Ce": zeros(residuals, 0),
        "De": zeros(residuals, channels),
        "Ee": identity,
    }

    def names(kind: str, count: int, matrix: str) -> tuple[str, ...]:
        return signal_names(given.get(f"{kind}s"), kind, count, "closed_loop", matrix)

    actuators = names("actuator", channels, "B")
    sensors = default_names("sensor", residuals)
    while not set(sensors).isdisjoint(actuators):
        sensors = tuple(f"{name}'" for name in sensors)
    process = already_checked(
        Process,
        **{key: matrices[key] for key in Process.LAYOUT},
        time=time,
        actuators=actuators,
        sensors=sensors,
        outputs=names("output", loop["Cp"].shape[0], "Cp"),
        harm_keys=("CJ", "DJ"),
    )
    detector = already_checked(
        Detector,
        E=identity,
        threshold=positive(given.get("threshold", 1.0), "closed_loop.threshold"),
        residuals=names("residual", residuals, "Cr"),
        alarm=alarm,
    )
    return process, detector, Realiser(matrices, _LOOP_KEYS, parameters)
