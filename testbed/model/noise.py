"""The noise that a simulation may add."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.model.checks import counted, vector
from testbed.model.immutable import set_fields


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard deviations, per step, of independent white Gaussian noise.

    Parameters
    ----------
    process
        On the process's next state: one number, or one for each state. For a transfer function
        it is added to the actuators instead.
    measurement
        On the measurement: one number, or one for each sensor.
    """

    process: Any = 0.0
    measurement: Any = 0.0

    def __post_init__(self) -> None:
        for key in ("process", "measurement"):
            levels = vector(getattr(self, key), f"noise.{key}")
            if levels.min() < 0:
                raise InputError(f"noise.{key} is a standard deviation, so it cannot be negative.")
            set_fields(self, **{key: levels if np.ndim(getattr(self, key)) else levels.item()})

    def check_sizes(self, driven: int, kind: str, sensors: int) -> None:
        """Refuse a list that does not match the ``driven`` states or actuators, or the sensors."""
        for key, count, noun in (("process", driven, kind), ("measurement", sensors, "sensor")):
            levels = getattr(self, key)
            if not isinstance(levels, float) and len(levels) != count:
                raise InputError(
                    f"noise.{key} has {counted(len(levels), 'number')}, but the process has "
                    f"{counted(count, noun)}. Give one number, or a list with one for each {noun}."
                )


def is_quiet(noise: Noise) -> bool:
    return not (np.any(noise.process) or np.any(noise.measurement))
