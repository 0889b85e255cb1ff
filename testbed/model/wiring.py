"""Fitting a controller and a detector to a process."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.model.blocks import Controller, Detector, Process
from testbed.model.checks import positive, shown
from testbed.model.design import LQG, Kalman
from testbed.model.matrix import Matrix
from testbed.model.realisation import BLOCK_KEYS, Realiser
from testbed.model.shapes import Size, fit, zeros
from testbed.model.systems import is_system, system_fields

#: Two sample times that agree this closely are one number, typed or computed differently.
SAMPLE_TIME_TOLERANCE = 1e-9

#: The matrix of a closed loop that stands for each matrix of the process.
LOOP_AS_PROCESS = {"A": "A", "B": "B", "C": "Cr", "D": "Dr", "CJ": "Cp", "DJ": "Dp"}
_LOOP_KEYS = {field: f"closed_loop.{key}" for field, key in LOOP_AS_PROCESS.items()}


def agreed_sample_time(process: Process, given: float | None) -> float:
    """The scenario's sample time, or else the process's, or else 1 for a discrete process."""
    if given is None:
        if process.sample_time is None and process.time == "continuous":
            raise InputError(
                "sample_time is missing, and a continuous process needs it. Give it in seconds."
            )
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
    matrices = {key: getattr(process, key) for key in Process.LAYOUT}
    hold = sample_time if process.time == "continuous" else None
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


def wire_loop(loop: Mapping[str, Matrix], parameters: tuple[str, ...]) -> Realiser:
    """The realiser of a closed loop: a process, no controller, and a detector ``y_r = y``."""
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
    return Realiser(matrices, _LOOP_KEYS, parameters)
