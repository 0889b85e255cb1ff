"""The one time base of a loop whose blocks each bring their own."""

import math

from testbed.errors import InputError
from testbed.model.blocks import Controller, Detector, Process
from testbed.model.checks import positive
from testbed.model.entries.matrix import UncertainMatrix

#: Two sample times that agree this closely are one number, typed or computed differently.
SAMPLE_TIME_TOLERANCE = 1e-9


def agreed_sample_time(
    given: float | None,
    process: Process,
    controller: object = None,
    detector: object = None,
    dt: float | bool | None = None,
) -> float:
    """The sample time that is given, or else a block's own, or else 1. It is 0 in continuous time.

    Designed blocks, and blocks with no state, fit any time base. But a controller that came as a
    system is held to its ``dt``, which is True for discrete time with any step.
    """
    controller_period = None if dt is True or not dt else positive(dt, "controller.dt")
    if process.time == "continuous" and type(given) is float and given == 0:
        given = None  # As read from a continuous scenario.
    period = None if given is None else positive(given, "sample_time")
    if period and _differ(period, process.sample_time):
        raise InputError(
            f"sample_time is {period:g}, but the process is sampled at {process.sample_time:g}. "
            "Leave sample_time out, or give a continuous process."
        )
    period = period or process.sample_time or controller_period
    if period and _differ(period, controller_period):
        raise InputError(
            f"controller: the system must be discrete, with the loop's sample time of {period:g}, "
            f"or continuous. It is sampled at {controller_period:g}."
        )
    if period:
        return period
    if dt is True and process.time == "continuous":
        raise InputError(
            "sample_time is missing: the process is continuous and the controller is discrete, "
            "with dt = True. Give sample_time, or the controller's own dt."
        )
    for key, block in (("controller", controller), ("detector", detector)):
        if (
            isinstance(block, Controller | Detector)
            and block.time != process.time
            and _is_dynamic(block)
        ):
            raise InputError(
                f"sample_time is missing: the process is {process.time} and the {key} is "
                f"{block.time}, and only a sample time can join them. Give it, or set "
                f'{key}.time = "{process.time}".'
            )
    return 0.0 if process.time == "continuous" else 1.0


def _differ(period: float, other: float | None) -> bool:
    return not math.isclose(period, other or period, rel_tol=SAMPLE_TIME_TOLERANCE)


def _is_dynamic(block: Controller | Detector) -> bool:
    if isinstance(block, Controller) and isinstance(block.transfer, UncertainMatrix):
        variable = "s" if block.time == "continuous" else "z"
        return any(variable in expression.names for _, expression in block.transfer.entries)
    on_states = [getattr(block, key) for key, axes in block.LAYOUT.items() if "state" in axes]
    return any(matrix is not None and 0 not in matrix.shape for matrix in on_states)
