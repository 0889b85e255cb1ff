"""The three blocks of a loop.

Any entry may be an expression in the parameters, and any matrix may be
``{"nominal": matrix, "terms": {expression: matrix}}``. An omitted matrix is zero.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

from testbed.errors import InputError
from testbed.model.checks import checked_names, counted, positive, shown, suggestion
from testbed.model.immutable import set_fields
from testbed.model.matrix import MatrixLike, as_matrix
from testbed.model.shapes import Layout, fit
from testbed.model.systems import system_fields

TIME_BASES = ("discrete", "continuous")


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
    sample_time
        The period that the process comes with, if any, in seconds.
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
    time: Literal["discrete", "continuous"] = "discrete"
    actuators: Any = None
    sensors: Any = None
    sample_time: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.time, str) or self.time not in TIME_BASES:
            raise InputError(
                f"process.time is {shown(self.time)}. {suggestion(self.time, TIME_BASES)}"
            )
        for key, axis in (("B", "column for each actuator"), ("C", "row for each sensor")):
            if getattr(self, key) is None and self.D is None:
                raise InputError(f"process.{key} is missing. Give it, with a {axis}.")
        if self.CJ is None:
            plant = {key: self.LAYOUT[key] for key in "ABCD"}
            set_fields(self, **fit("process.", plant, vars(self)))
            set_fields(self, CJ=self.C)
        set_fields(self, **fit("process.", self.LAYOUT, vars(self)))
        set_fields(
            self,
            actuators=_channel_names(self.actuators, "actuator", self.B.shape[1], "B"),
            sensors=_channel_names(self.sensors, "sensor", self.C.shape[0], "C"),
        )
        if shared := [name for name in self.actuators if name in self.sensors]:
            raise InputError(
                f"process.actuators and process.sensors both hold {shared[0]!r}. Rename one."
            )
        if self.sample_time is not None:
            set_fields(self, sample_time=positive(self.sample_time, "process.sample_time"))

    @classmethod
    def from_system(cls, system: Any, *, CJ: MatrixLike = None, DJ: MatrixLike = None) -> "Process":
        """A python-control or SciPy system as a process, with its ``dt`` and signal names."""
        return cls(**system_fields(system), CJ=CJ, DJ=DJ)


@dataclass(frozen=True, eq=False)
class Controller:
    """``z+ = A z + B ỹ``, ``u = C z + D ỹ``, in discrete time and with no implied minus sign."""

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

    def __post_init__(self) -> None:
        _read_matrices(self, "controller.")


@dataclass(frozen=True, eq=False)
class Detector:
    """``s+ = A s + B u + K ỹ``, ``y_r = C s + D u + E ỹ``, in discrete time.

    The alarm is raised when the energy of ``y_r`` passes ``threshold``.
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

    def __post_init__(self) -> None:
        _read_matrices(self, "detector.")
        set_fields(self, threshold=positive(self.threshold, "detector.threshold"))


def default_names(kind: str, count: int) -> tuple[str, ...]:
    """``A1…`` for actuators, ``S1…`` for sensors."""
    letter = kind[0].upper()
    return tuple([f"{letter}{index + 1}" for index in range(count)])


def _channel_names(given: object, kind: str, count: int, matrix: str) -> tuple[str, ...]:
    if given is None:
        return default_names(kind, count)
    chosen = checked_names(given, f"process.{kind}s")
    if len(chosen) != count:
        raise InputError(
            f"process.{kind}s has {counted(len(chosen), 'name')}, but process.{matrix} has "
            f"{counted(count, kind)}. Name them all here; the open ones go in attack.{kind}s."
        )
    return chosen


def _read_matrices(block: Controller | Detector, prefix: str) -> None:
    """Check the entries. The sizes wait for the process."""
    for key in block.LAYOUT:
        if (value := getattr(block, key)) is not None:
            set_fields(block, **{key: as_matrix(value, prefix + key)})
