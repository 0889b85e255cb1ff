"""The three blocks of a loop.

Any entry may be an expression in the parameters, and any matrix may be
``{"nominal": matrix, "terms": {expression: matrix}}``. An omitted matrix is zero.
"""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.model.checks import check_choice, checked_names, positive, shown, suggestion
from testbed.model.immutable import set_fields
from testbed.model.matrix import MatrixLike, as_matrix, stack_rows
from testbed.model.shapes import Layout, fit
from testbed.model.signals import signal_names
from testbed.model.systems import system_fields

Time: TypeAlias = Literal["discrete", "continuous"]
Alarm: TypeAlias = Literal["total", "each"]
TIME_BASES = ("discrete", "continuous")
ALARMS = ("total", "each")


@dataclass(frozen=True, eq=False)
class Process:
    """``x+ = A x + B ũ``, ``y = C x + D ũ``, ``y_p = CJ x + DJ ũ``.

    Parameters
    ----------
    A, B, C, D, CJ, DJ
        ``CJ`` defaults to ``C``. ``DJ`` defaults to zero, whatever ``D`` is.
    time
        A continuous process is discretised by zero-order hold, one realisation at a time.
    actuators, sensors
        Names for the columns of ``B`` and the rows of ``C``; by default ``A1…`` and ``S1…``.
    outputs
        Names for the rows of ``y_p``; by default the sensors' names, or ``P1…`` with ``CJ``.
        Without ``CJ``, each name picks a sensor's true value ``y`` or an actuator's input ``ũ``.
    sample_time
        The period that the process comes with, if any.
    hidden_states
        Whether the states mean nothing to the user, as for a transfer function. Process noise is
        then added to the actuators, and an LQG's ``Q`` weighs the sensors.
    """

    LAYOUT: ClassVar[Layout] = {
        "A": ("state", "state"),
        "B": ("state", "actuator"),
        "C": ("sensor", "state"),
        "D": ("sensor", "actuator"),
        "CJ": ("performance output", "state"),
        "DJ": ("performance output", "actuator"),
    }

    A: MatrixLike
    B: MatrixLike
    C: MatrixLike
    D: MatrixLike = None
    CJ: MatrixLike = None
    DJ: MatrixLike = None
    _: KW_ONLY
    time: Time = "discrete"
    actuators: Any = None
    sensors: Any = None
    outputs: Any = None
    sample_time: float | None = None
    hidden_states: bool = False
    #: Which of ``CJ``, ``DJ`` and ``outputs`` were given, and not filled in.
    harm_keys: tuple[str, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        check_choice(self.time, TIME_BASES, "process.time")
        for key, axis in (("B", "column for each actuator"), ("C", "row for each sensor")):
            if getattr(self, key) is None and self.D is None:
                raise InputError(f"process.{key} is missing. Give it, with a {axis}.")
        given = {key: getattr(self, key) for key in ("CJ", "DJ", "outputs")}
        set_fields(self, harm_keys=tuple(key for key in given if given[key] is not None))
        if self.CJ is None:
            plant = {key: self.LAYOUT[key] for key in "ABCD"}
            set_fields(self, **fit("process.", plant, vars(self)))
            set_fields(self, CJ=self.C)
        set_fields(self, **fit("process.", self.LAYOUT, vars(self)))
        sensors, actuators = self.D.shape
        set_fields(
            self,
            actuators=signal_names(self.actuators, "actuator", actuators, "process", "B"),
            sensors=signal_names(self.sensors, "sensor", sensors, "process", "C"),
        )
        if shared := [name for name in self.actuators if name in self.sensors]:
            raise InputError(
                f"process.actuators and process.sensors both hold {shared[0]!r}. Rename one."
            )
        if self.sample_time is not None:
            set_fields(self, sample_time=positive(self.sample_time, "process.sample_time"))
        if "CJ" in self.harm_keys:
            names = signal_names(self.outputs, "output", self.CJ.shape[0], "process", "CJ")
            set_fields(self, outputs=names)
        elif self.outputs is None:
            set_fields(self, outputs=self.sensors)
        else:
            self._pick_outputs()

    def _pick_outputs(self) -> None:
        """Write ``CJ`` and ``DJ`` for outputs that are named after sensors and actuators."""
        if "DJ" in self.harm_keys:
            raise InputError(
                "process.DJ needs process.CJ beside it, as process.outputs alone picks whole "
                "signals. Give CJ too, or remove DJ."
            )
        names = checked_names(self.outputs, "process.outputs")
        if not names:
            raise InputError("process.outputs is empty. Name the signals whose energy is the harm.")
        states, actuators = self.B.shape
        no_state, identity = np.zeros((1, states)), np.eye(actuators)
        rows = {name: ((self.C, row), (self.D, row)) for row, name in enumerate(self.sensors)}
        rows |= {name: ((no_state, 0), (identity, row)) for row, name in enumerate(self.actuators)}
        for name in names:
            if name not in rows:
                raise InputError(
                    f"process.outputs: there is no sensor or actuator {shown(name)}. "
                    + suggestion(name, rows)
                )
        set_fields(
            self,
            outputs=names,
            CJ=stack_rows([rows[name][0] for name in names], states),
            DJ=stack_rows([rows[name][1] for name in names], actuators),
        )

    @classmethod
    def from_system(cls, system: Any, *, CJ: MatrixLike = None, DJ: MatrixLike = None) -> "Process":
        """A python-control or SciPy system as a process, with its ``dt`` and signal names."""
        return cls(**system_fields(system), CJ=CJ, DJ=DJ)


@dataclass(frozen=True, eq=False)
class Controller:
    """``z+ = A z + B ỹ``, ``u = C z + D ỹ``, with no implied minus sign.

    With ``time="continuous"``, ``z+`` is the derivative. A loop that has a sample time samples such
    a controller by Tustin's rule.
    """

    LAYOUT: ClassVar[Layout] = {
        "A": ("state", "state"),
        "B": ("state", "sensor"),
        "C": ("actuator", "state"),
        "D": ("actuator", "sensor"),
    }

    A: MatrixLike = None
    B: MatrixLike = None
    C: MatrixLike = None
    D: MatrixLike = None
    _: KW_ONLY
    time: Time = "discrete"

    def __post_init__(self) -> None:
        _read_matrices(self, "controller.")


@dataclass(frozen=True, eq=False)
class Detector:
    """``s+ = A s + B u + K ỹ``, ``y_r = C s + D u + E ỹ``.

    Parameters
    ----------
    A, B, K, C, D, E
        The matrices.
    threshold
        The residual energy above which the alarm is raised.
    time
        As for a ``Controller``.
    residuals
        Names for the rows of ``y_r``; by default ``R1…``.
    alarm
        ``"total"`` puts the threshold on the residuals' summed energy. With ``"each"``, every
        residual has the threshold to itself.
    """

    LAYOUT: ClassVar[Layout] = {
        "A": ("state", "state"),
        "B": ("state", "actuator"),
        "K": ("state", "sensor"),
        "C": ("residual", "state"),
        "D": ("residual", "actuator"),
        "E": ("residual", "sensor"),
    }

    A: MatrixLike = None
    B: MatrixLike = None
    K: MatrixLike = None
    C: MatrixLike = None
    D: MatrixLike = None
    E: MatrixLike = None
    threshold: float = 1.0
    _: KW_ONLY
    time: Time = "discrete"
    residuals: Any = None
    alarm: Alarm = "total"

    def __post_init__(self) -> None:
        _read_matrices(self, "detector.")
        read_alarm(self)


def read_alarm(detector: Any) -> None:
    """Check what every kind of detector has. The number of residuals waits for the process."""
    set_fields(detector, threshold=positive(detector.threshold, "detector.threshold"))
    check_choice(detector.alarm, ALARMS, "detector.alarm")
    if detector.residuals is not None:
        set_fields(detector, residuals=checked_names(detector.residuals, "detector.residuals"))


def _read_matrices(block: Controller | Detector, prefix: str) -> None:
    """Check the entries. The sizes wait for the process."""
    check_choice(block.time, TIME_BASES, prefix + "time")
    for key in block.LAYOUT:
        if (value := getattr(block, key)) is not None:
            set_fields(block, **{key: as_matrix(value, prefix + key)})
