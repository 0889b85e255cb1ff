"""Controllers and detectors designed for the nominal process, in the time base of the loop."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.linear.regulator import stabilising_gain, uncoupled_mode
from testbed.model.blocks import Alarm, Controller, Detector, Time, read_alarm
from testbed.model.entries.matrix import MatrixLike, as_constant, as_matrix
from testbed.model.immutable import set_fields

#: Asymmetry or a negative eigenvalue of a weight below this share of its norm is rounding.
WEIGHT_TOLERANCE = 1e-10


class _Plant(NamedTuple):
    """What a design needs to know of the nominal process."""

    A: Array
    B: Array
    C: Array
    D: Array
    time: Time
    hidden_states: bool

    @property
    def dual(self) -> "_Plant":
        """The process whose regulator is this one's predictor, transposed."""
        return self._replace(A=self.A.T, B=self.C.T, C=self.B.T, D=self.D.T)


class _Wording(NamedTuple):
    """The names of the weights and signals of a regulator, or of a predictor seen as one."""

    state_weight: str
    input_weight: str
    input: str
    output: str
    failure: str


_REGULATOR = _Wording("Q", "R", "actuator", "sensor", "stabilised (it is not stabilisable)")
_PREDICTOR = _Wording(
    "W", "V", "sensor", "actuator", "stabilised from its sensors (it is not detectable)"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class LQG:
    """A linear-quadratic regulator on the estimate of a Kalman predictor.

    ``z+ = A z + B u + K (ỹ − C z − D u)`` and ``u = −F z``, where ``F`` minimises
    ``Σ xᵀQx + uᵀRu``. In a continuous loop, ``z+`` is the derivative and the sum an integral.

    Parameters
    ----------
    Q, R
        The weights of the state and of the input: a number, a diagonal, or a matrix. For a
        transfer function, ``Q`` weighs the sensors.
    W, V
        The covariances of process and measurement noise that ``K`` is designed for, likewise. For
        a transfer function, the process noise is added to the actuators.
    """

    Q: MatrixLike = 1.0
    R: MatrixLike = 1.0
    W: MatrixLike = 1.0
    V: MatrixLike = 1.0

    def __post_init__(self) -> None:
        _read_weights(self, "controller")

    def design(
        self,
        A: Array,
        B: Array,
        C: Array,
        D: Array,
        *,
        time: Time = "discrete",
        hidden_states: bool = False,
    ) -> Controller:
        """The controller for a process, in the same time base."""
        plant = _Plant(A, B, C, D, time, hidden_states)
        F = _optimal_gain(plant, self, "controller", _REGULATOR)
        K = _optimal_gain(plant.dual, self, "controller", _PREDICTOR).T
        return Controller(A=A - B @ F - K @ (C - D @ F), B=K, C=-F, time=time)


@dataclass(frozen=True, eq=False, kw_only=True)
class Kalman:
    """A detector whose residual is the innovation of a Kalman predictor.

    ``s+ = A s + B u + K y_r`` and ``y_r = ỹ − C s − D u``.

    Parameters
    ----------
    W, V
        The covariances of process and measurement noise: a number, a diagonal, or a matrix. For a
        transfer function, the process noise is added to the actuators.
    threshold
        The residual energy above which the alarm is raised.
    residuals, alarm, window
        As for a ``Detector``. There is a residual for each sensor.
    """

    W: MatrixLike = 1.0
    V: MatrixLike = 1.0
    threshold: float = 1.0
    residuals: Any = None
    alarm: Alarm = "total"
    window: int | None = None

    def __post_init__(self) -> None:
        _read_weights(self, "detector")
        read_alarm(self)

    def design(
        self,
        A: Array,
        B: Array,
        C: Array,
        D: Array,
        *,
        time: Time = "discrete",
        hidden_states: bool = False,
    ) -> Detector:
        """The detector for a process, in the same time base."""
        K = _optimal_gain(
            _Plant(A, B, C, D, time, hidden_states).dual, self, "detector", _PREDICTOR
        ).T
        matrices = (A - K @ C, B - K @ D, K, -C, -D, np.eye(len(C)))
        alarm = {key: getattr(self, key) for key in ("residuals", "alarm", "window")}
        return Detector(*matrices, self.threshold, time=time, **alarm)


def weight_names(design: type[LQG | Kalman]) -> list[str]:
    """The weights that a design takes."""
    return [field.name for field in fields(design) if field.name.isupper()]


def _read_weights(design: LQG | Kalman, block: str) -> None:
    for key in weight_names(type(design)):
        set_fields(design, **{key: as_matrix(getattr(design, key), f"{block}.{key}")})


def _weight(weight: MatrixLike, key: str, size: int, noun: str, *, is_inverted: bool) -> Array:
    """A weight as a full matrix. It may be singular, unless the design inverts it."""
    given = as_constant(weight, key)
    if given.size == 1 or given.shape in ((size,), (1, size), (size, 1)):
        given = np.eye(size) * given.reshape(-1)
    if given.shape != (size, size):
        raise InputError(
            f"{key} has shape {given.shape}. Give one number, a list with one for each {noun} "
            f"({size}), or a {size}×{size} matrix."
        )
    rounding = WEIGHT_TOLERANCE * np.abs(given).max(initial=0)
    lowest = np.linalg.eigvalsh(given).min(initial=np.inf)
    is_definite = lowest > 0 if is_inverted else lowest >= -rounding
    if not is_definite or np.abs(given - given.T).max(initial=0) > rounding:
        kind = "definite" if is_inverted else "semidefinite"
        raise InputError(f"{key} must be symmetric and positive {kind}.")
    return given / 2 + given.T / 2


def _optimal_gain(plant: _Plant, design: LQG | Kalman, block: str, wording: _Wording) -> Array:
    """The ``F`` of ``u = −F x``, or an error that says why there is none."""
    A, B, C, D = plant[:4]
    size, noun = (len(C), wording.output) if plant.hidden_states else (len(A), "state")
    first, second = wording.state_weight, wording.input_weight
    Q = _weight(getattr(design, first), f"{block}.{first}", size, noun, is_inverted=False)
    R = _weight(
        getattr(design, second), f"{block}.{second}", B.shape[1], wording.input, is_inverted=True
    )
    offset = np.zeros(B.T.shape)
    if plant.hidden_states:
        # The cost of y = C x + D u has a cross term, which the feedback ``offset`` takes out.
        weighted = D.T @ Q
        offset = np.linalg.solve(R + weighted @ D, weighted @ C)
        rest = C - D @ offset
        Q, R = rest.T @ Q @ rest + offset.T @ R @ offset, R + weighted @ D
        Q, R = Q / 2 + Q.T / 2, R / 2 + R.T / 2
    is_continuous = plant.time == "continuous"
    if (gain := stabilising_gain(A - B @ offset, B, Q, R, is_continuous)) is not None:
        return gain + offset
    if (mode := uncoupled_mode(A, B, is_continuous)) is not None:
        shared = " If entries of a transfer matrix share this pole, give it to full precision."
        raise InputError(
            f"{block}.design: the process cannot be {wording.failure}. Its mode at "
            f"{'s' if is_continuous else 'z'} = {mode if mode.imag else mode.real:.6g} does not "
            f"decay, and no {wording.input} is coupled to it. Add one that is, remove the mode "
            "from the model, or, for a sampled process, try another sample_time."
            + (shared if plant.hidden_states else "")
        )
    raise InputError(
        f"{block}.design found no stabilising gain. Give {block}.{first} weight on every mode "
        "that does not decay, bring the states to like units, or try another sample_time."
    )
