"""The three blocks of a loop.

Any entry may be an expression in the parameters, and any matrix may be
``{"nominal": matrix, "terms": {expression: matrix}}``. An omitted matrix is zero.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.model.checks import check_choice, checked_names, positive, shown, suggestion
from testbed.model.entries.matrix import Matrix, MatrixLike, as_matrix, pick_rows
from testbed.model.entries.shapes import Layout, fit
from testbed.model.equations.given import equation_fields, nonlinear_system_fields
from testbed.model.immutable import set_fields
from testbed.model.signals import checked_outputs, signal_names
from testbed.model.sizes import MAX_STEPS
from testbed.model.transfer.systems import is_nonlinear, is_system, system_fields

Time: TypeAlias = Literal["discrete", "continuous"]
Alarm: TypeAlias = Literal["total", "each", "none"]
TIME_BASES = ("discrete", "continuous")
ALARMS = ("total", "each", "none")


@dataclass(frozen=True, eq=False)
class Process:
    """``x+ = A x + B ũ``, ``y = C x + D ũ``, ``y_p = CJ x + DJ ũ``.

    Parameters
    ----------
    A, B, C, D, CJ, DJ
        ``CJ`` defaults to ``C``. ``DJ`` defaults to zero, whatever ``D`` is.
    transfer
        In place of the matrices: a row for each sensor, of expressions in ``s`` (or in ``z``, in
        discrete time) and the parameters. ``exp(-d*s)`` is a dead time.
    equations, readings
        In place of the matrices: an expression by state, for its derivative or its next value, and
        one by sensor. Or two functions ``(x, u, **parameters)`` that return those as arrays. All
        are in the signals' own values. Without ``readings``, the ``sensors`` are states.
    guess
        By name, where the search for the steady state starts. It is 0 by default. For a function,
        it also names the states, in the order of ``x``.
    linearised
        Whether simulations run the linearisation of the equations, as the analyses do.
    time
        In a loop that has a sample time, a continuous process is sampled by zero-order hold.
    actuators, sensors
        Names for the columns of ``B`` and the rows of ``C``; by default ``A1…`` and ``S1…``.
    outputs
        Names for the rows of ``y_p``; by default the sensors' names, or ``P1…`` with ``CJ``.
        Without ``CJ``, each name picks a sensor's true value ``y`` or an actuator's input ``ũ``.
        With equations, it may also pick a state or a definition.
    sample_time
        The period that the process comes with, if any.
    hidden_states
        Whether the states mean nothing to the user, as for a transfer function. Process noise is
        then added to the actuators, and an LQG's ``Q`` weighs the sensors.

    Examples
    --------
    >>> tank = Process(equations={"h": "pump - sqrt(h)"}, actuators=["pump"], time="continuous")
    >>> tank.states, tank.sensors
    (('h',), ('h',))
    """

    LAYOUT: ClassVar[Layout] = {
        "A": ("state", "state"),
        "B": ("state", "actuator"),
        "C": ("sensor", "state"),
        "D": ("sensor", "actuator"),
        "CJ": ("performance output", "state"),
        "DJ": ("performance output", "actuator"),
    }

    A: MatrixLike = None
    B: MatrixLike = None
    C: MatrixLike = None
    D: MatrixLike = None
    CJ: MatrixLike = None
    DJ: MatrixLike = None
    _: KW_ONLY
    transfer: MatrixLike = None
    equations: Any = None
    readings: Any = None
    guess: Any = None
    linearised: bool = False
    time: Time = "discrete"
    actuators: Any = None
    sensors: Any = None
    outputs: Any = None
    sample_time: float | None = None
    hidden_states: bool = False
    #: Which of ``CJ``, ``DJ`` and ``outputs`` were given, and not filled in.
    harm_keys: tuple[str, ...] = field(init=False, repr=False)
    #: The names of the states of equations.
    states: tuple[str, ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        check_choice(self.time, TIME_BASES, "process.time")
        given = {key: getattr(self, key) for key in ("CJ", "DJ", "outputs")}
        set_fields(self, harm_keys=tuple(key for key in given if given[key] is not None))
        for key in ("hidden_states", "linearised"):
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"process.{key} must be true or false.")
        if self.sample_time is not None:
            set_fields(self, sample_time=positive(self.sample_time, "process.sample_time"))
        if self.equations is None:
            self._read_linear()
        else:
            set_fields(self, **equation_fields(self))
        if shared := [name for name in self.actuators if name in self.sensors]:
            raise InputError(
                f"process.actuators and process.sensors both hold {shared[0]!r}. Rename one."
            )

    def _read_linear(self) -> None:
        for key in ("readings", "guess"):
            if getattr(self, key) is not None:
                raise InputError(f"process.{key} needs process.equations. Give them, or remove it.")
        if self.transfer is None:
            self._fit_matrices()
            (sensors, actuators), sources = self.D.shape, ["B", "C"]
        else:
            _read_transfer(self, "process.")
            layout = {"transfer": ("sensor", "actuator")}
            set_fields(self, **fit("process.", layout, vars(self)), hidden_states=True)
            (sensors, actuators), sources = self.transfer.shape, ["transfer"] * 2
        set_fields(
            self,
            actuators=signal_names(self.actuators, "actuator", actuators, "process", sources[0]),
            sensors=signal_names(self.sensors, "sensor", sensors, "process", sources[1]),
        )
        if "CJ" in self.harm_keys:
            names = signal_names(self.outputs, "output", self.CJ.shape[0], "process", "CJ")
            set_fields(self, outputs=names)
        elif self.outputs is None:
            set_fields(self, outputs=self.sensors)
        else:
            self._pick_outputs()

    def _fit_matrices(self) -> None:
        for key, axis in (("B", "column for each actuator"), ("C", "row for each sensor")):
            if getattr(self, key) is None and self.D is None:
                raise InputError(f"process.{key} is missing. Give it, with a {axis}.")
        if self.CJ is None:
            plant = {key: self.LAYOUT[key] for key in "ABCD"}
            set_fields(self, **fit("process.", plant, vars(self)))
            set_fields(self, CJ=self.C)
        set_fields(self, **fit("process.", self.LAYOUT, vars(self)))

    def _pick_outputs(self) -> None:
        if "DJ" in self.harm_keys:
            raise InputError(
                "process.DJ needs process.CJ beside it, as process.outputs alone picks whole "
                "signals. Give CJ too, or remove DJ."
            )
        set_fields(self, outputs=checked_outputs(self.outputs))
        signals = self.sensors + self.actuators
        for name in self.outputs:
            if name not in signals:
                raise InputError(
                    f"process.outputs: there is no sensor or actuator {shown(name)}. "
                    + suggestion(name, signals)
                )
        if self.transfer is None:
            set_fields(self, **self.picked_outputs(self.C, self.D))

    def picked_outputs(self, C: Matrix, D: Matrix) -> dict[str, Matrix]:
        """``CJ`` and ``DJ`` for outputs that are named after sensors and actuators."""
        row = {name: index for index, name in enumerate(self.sensors + self.actuators)}
        rows, actuators = [row[name] for name in self.outputs], len(self.actuators)
        return {
            "CJ": pick_rows(C, np.zeros((actuators, C.shape[-1])), rows),
            "DJ": pick_rows(D, np.eye(actuators), rows),
        }

    @classmethod
    def from_system(
        cls,
        system: Any,
        *,
        CJ: MatrixLike = None,
        DJ: MatrixLike = None,
        outputs: Any = None,
        guess: Any = None,
    ) -> "Process":
        """A python-control or SciPy system as a process, with its ``dt`` and signal names.

        A transfer function gets well-scaled states that are hidden from the designs. With ``CJ``,
        it keeps the states that its own library gives it, to which ``CJ`` must refer.

        A ``NonlinearIOSystem`` gives equations, which are read at time 0. The scenario's parameters
        go in its ``params``, and ``guess`` is by its states' labels, or in their order.
        """
        if is_nonlinear(system):
            fields = nonlinear_system_fields(system, guess)
        else:
            fields = system_fields(system, keep_states=CJ is not None) | {"guess": guess}
        return cls(**fields, CJ=CJ, DJ=DJ, outputs=outputs)


@dataclass(frozen=True, eq=False)
class Controller:
    """``z+ = A z + B ỹ``, ``u = C z + D ỹ``, with no implied minus sign.

    With ``time="continuous"``, ``z+`` is the derivative. A loop that has a sample time samples such
    a controller by Tustin's rule. In place of the matrices, ``transfer`` may give a row for each
    actuator, as for a ``Process``.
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
    transfer: MatrixLike = None
    time: Time = "discrete"

    def __post_init__(self) -> None:
        if self.transfer is not None:
            _read_transfer(self, "controller.")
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
        residual has the threshold to itself. With ``"none"``, their energy raises no alarm.
    window
        The energy is summed over this many of the latest steps. By default it is over all of them.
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
    window: int | None = None

    def __post_init__(self) -> None:
        _read_matrices(self, "detector.")
        read_alarm(self)


def read_alarm(detector: Any) -> None:
    """Check what every kind of detector has. The number of residuals waits for the process."""
    set_fields(detector, threshold=positive(detector.threshold, "detector.threshold"))
    check_choice(detector.alarm, ALARMS, "detector.alarm")
    if detector.window is not None:
        set_fields(detector, window=checked_window(detector.window, detector.alarm, "detector"))
    if detector.residuals is not None:
        set_fields(detector, residuals=checked_names(detector.residuals, "detector.residuals"))


def checked_window(window: object, alarm: str, table: str) -> int:
    """The steps over which the energy alarm sums."""
    steps = positive(window, f"{table}.window")
    if not steps.is_integer() or steps > MAX_STEPS:
        raise InputError(f"{table}.window is {steps:g}. Give whole steps, up to {MAX_STEPS:,}.")
    if alarm == "none":
        raise InputError(
            f'{table}.window belongs to the energy alarm, but alarm = "none". Remove one of them.'
        )
    return int(steps)


def _read_matrices(block: Controller | Detector, prefix: str) -> None:
    """Check the entries. The sizes wait for the process."""
    check_choice(block.time, TIME_BASES, prefix + "time")
    for key in block.LAYOUT:
        if (value := getattr(block, key)) is not None:
            set_fields(block, **{key: as_matrix(value, prefix + key)})


def _read_transfer(block: Process | Controller, prefix: str) -> None:
    for key in block.LAYOUT:
        if getattr(block, key) is not None:
            remedy = "Pick the harmed signals with process.outputs" if "J" in key else "Remove one"
            raise InputError(
                f"{prefix}transfer stands in place of the matrices, but {prefix}{key} is given "
                f"too. {remedy}."
            )
    if isinstance(block.transfer, Mapping) or is_system(block.transfer):
        raise InputError(f'{prefix}transfer must be rows of expressions, as in [["1/(s + 1)"]].')
    set_fields(block, transfer=as_matrix(block.transfer, prefix + "transfer"))
    if 0 in block.transfer.shape:
        raise InputError(f"{prefix}transfer is empty. Give it rows of expressions.")
