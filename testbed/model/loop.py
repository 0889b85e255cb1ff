"""The attacked loop as one linear system."""

from collections.abc import Mapping
from dataclasses import dataclass

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.linear.system import Matrices
from testbed.model.blocks import ALARMS, TIME_BASES, Alarm, Time
from testbed.model.checks import check_choice, positive
from testbed.model.entries.matrix import Matrix, MatrixLike, UncertainMatrix
from testbed.model.entries.shapes import Layout, fit
from testbed.model.immutable import set_fields
from testbed.model.sizes import MAX_STATES

LOOP_LAYOUT: Layout = {
    "A": ("state", "state"),
    "B": ("state", "channel"),
    "Cp": ("performance output", "state"),
    "Dp": ("performance output", "channel"),
    "Cr": ("residual", "state"),
    "Dr": ("residual", "channel"),
}

#: What else describes a loop that is given as a mapping, or as ``[closed_loop]`` in a file.
LOOP_SETTINGS = ("threshold", "time", "alarm", "window", "actuators", "outputs", "residuals")


def fit_loop(given: Mapping[str, MatrixLike], prefix: str = "") -> dict[str, Matrix]:
    """The six matrices of a loop, checked against each other."""
    return fit(prefix, LOOP_LAYOUT, given, max_states=MAX_STATES)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ClosedLoop:
    """``x+ = A x + B a``, ``y_p = Cp x + Dp a``, ``y_r = Cr x + Dr a``.

    The matrices are checked and copied. Stability is left to the analysis.

    Parameters
    ----------
    A, B, Cp, Dp, Cr, Dr
        Arrays, lists or scalars. ``None`` is a zero matrix, and so is 0 for ``Dp`` and ``Dr``.
    threshold
        The residual energy above which the alarm is raised.
    time
        With ``"continuous"``, ``x+`` is the derivative, and energies are integrals over time.
    alarm
        ``"total"`` puts the threshold on the residuals' summed energy. With ``"each"``, every
        residual has the threshold to itself.

    Examples
    --------
    >>> ClosedLoop(0.5, 1, 1, 0, 0, 1)
    ClosedLoop(states=1, channels=1, threshold=1.0)
    """

    A: Array
    B: Array
    Cp: Array
    Dp: Array
    Cr: Array
    Dr: Array
    threshold: float
    time: Time
    alarm: Alarm

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        Cp: MatrixLike,
        Dp: MatrixLike,
        Cr: MatrixLike,
        Dr: MatrixLike,
        *,
        threshold: float = 1.0,
        time: Time = "discrete",
        alarm: Alarm = "total",
    ) -> None:
        check_choice(time, TIME_BASES, "time")
        check_choice(alarm, ALARMS, "alarm")
        matrices = fit_loop({"A": A, "B": B, "Cp": Cp, "Dp": Dp, "Cr": Cr, "Dr": Dr})
        for key, matrix in matrices.items():
            if isinstance(matrix, UncertainMatrix):
                raise InputError(
                    f"{key} depends on parameters, which a ClosedLoop does not have. "
                    "Give numbers, or use Scenario.from_loop."
                )
        set_fields(self, **matrices, threshold=positive(threshold, "threshold"))
        set_fields(self, time=time, alarm=alarm)

    @property
    def matrices(self) -> Matrices:
        """The six matrices as a tuple."""
        return Matrices(self.A, self.B, self.Cp, self.Dp, self.Cr, self.Dr)

    def __repr__(self) -> str:
        states, channels = self.B.shape
        time = "" if self.time == "discrete" else f", time={self.time!r}"
        alarm = "" if self.alarm == "total" else f", alarm={self.alarm!r}"
        return f"ClosedLoop({states=}, {channels=}, threshold={self.threshold}{time}{alarm})"
