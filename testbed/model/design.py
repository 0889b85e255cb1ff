"""Controllers and detectors designed for the nominal, discretised process."""

import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.model.arrays import Array, spectral_radius
from testbed.model.blocks import Alarm, Controller, Detector, read_alarm
from testbed.model.immutable import set_fields
from testbed.model.matrix import MatrixLike, as_constant

#: A designed pole nearer than this to the unit circle is one that feedback did not move: rounding
#: alone puts a pole on the circle to either side of it.
STABILITY_MARGIN = 1e-12

#: Asymmetry or a negative eigenvalue of a weight below this share of its norm is rounding.
WEIGHT_TOLERANCE = 1e-10

#: A mode whose coupling to the inputs is below this share is cut off from them. It is the square
#: root of the rounding unit, as a double eigenvalue is known no better.
COUPLING_TOLERANCE = 1e-8

#: Above this order doubling is tried first, as the QZ algorithm in SciPy's solver grows slow.
DOUBLING_STATES = 150


@dataclass(frozen=True, eq=False, kw_only=True)
class LQG:
    """A linear-quadratic regulator on the estimate of a Kalman predictor.

    ``z+ = A z + B u + K (ỹ − C z − D u)`` and ``u = −F z``, where ``F`` minimises
    ``Σ xᵀQx + uᵀRu``.

    Parameters
    ----------
    Q, R
        The weights of the state and of the input: a number, a diagonal, or a matrix.
    W, V
        The covariances of process and measurement noise that ``K`` is designed for, likewise.
    """

    Q: MatrixLike = 1.0
    R: MatrixLike = 1.0
    W: MatrixLike = 1.0
    V: MatrixLike = 1.0

    def __post_init__(self) -> None:
        _read_weights(self, "controller")

    def design(self, A: Array, B: Array, C: Array, D: Array) -> Controller:
        """The controller for a discrete-time process."""
        Q = _weight(self.Q, "controller.Q", len(A), "state")
        R = _weight(self.R, "controller.R", B.shape[1], "actuator")
        F = _stabilising_gain(A, B, Q, R)
        if F is None:
            raise _failure(
                "controller", A, B, "stabilised (it is not stabilisable)", "actuator", "Q"
            )
        K = _predictor_gain(self, "controller", A, C)
        return Controller(A=A - B @ F - K @ (C - D @ F), B=K, C=-F)


@dataclass(frozen=True, eq=False, kw_only=True)
class Kalman:
    """A detector whose residual is the innovation of a Kalman predictor.

    ``s+ = A s + B u + K y_r`` and ``y_r = ỹ − C s − D u``.

    Parameters
    ----------
    W, V
        The covariances of process and measurement noise: a number, a diagonal, or a matrix.
    threshold
        The residual energy above which the alarm is raised.
    residuals, alarm
        As for a ``Detector``. There is a residual for each sensor.
    """

    W: MatrixLike = 1.0
    V: MatrixLike = 1.0
    threshold: float = 1.0
    residuals: Any = None
    alarm: Alarm = "total"

    def __post_init__(self) -> None:
        _read_weights(self, "detector")
        read_alarm(self)

    def design(self, A: Array, B: Array, C: Array, D: Array) -> Detector:
        """The detector for a discrete-time process."""
        K = _predictor_gain(self, "detector", A, C)
        return Detector(A - K @ C, B - K @ D, K, -C, -D, np.eye(len(C)), self.threshold)


def weight_names(design: type[LQG | Kalman]) -> list[str]:
    """The weights that a design takes."""
    return [field.name for field in fields(design) if field.name.isupper()]


def _read_weights(design: LQG | Kalman, block: str) -> None:
    for key in weight_names(type(design)):
        set_fields(design, **{key: as_constant(getattr(design, key), f"{block}.{key}")})


def _weight(given: Array, key: str, size: int, noun: str) -> Array:
    """A weight as a full matrix. Those of states may be singular; the others are inverted."""
    if given.size == 1 or given.shape in ((size,), (1, size), (size, 1)):
        given = np.eye(size) * given.reshape(-1)
    if given.shape != (size, size):
        raise InputError(
            f"{key} has shape {given.shape}. Give one number, a list with one for each {noun} "
            f"({size}), or a {size}×{size} matrix."
        )
    rounding = WEIGHT_TOLERANCE * np.abs(given).max(initial=0)
    lowest = np.linalg.eigvalsh(given).min(initial=np.inf)
    is_definite = lowest >= -rounding if noun == "state" else lowest > 0
    if not is_definite or np.abs(given - given.T).max(initial=0) > rounding:
        kind = "semidefinite" if noun == "state" else "definite"
        raise InputError(f"{key} must be symmetric and positive {kind}.")
    return given / 2 + given.T / 2


def _predictor_gain(design: LQG | Kalman, block: str, A: Array, C: Array) -> Array:
    W = _weight(design.W, f"{block}.W", len(A), "state")
    V = _weight(design.V, f"{block}.V", len(C), "sensor")
    gain = _stabilising_gain(A.T, C.T, W, V)
    if gain is None:
        raise _failure(
            block, A.T, C.T, "stabilised from its sensors (it is not detectable)", "sensor", "W"
        )
    return gain.T


def _stabilising_gain(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """The optimal ``F`` of ``u = −F x``, or ``None`` if there is none that stabilises."""
    from scipy.linalg import solve_discrete_are

    if B.size == 0:
        return np.zeros(B.T.shape) if spectral_radius(A) < 1 - STABILITY_MARGIN else None
    solvers = [solve_discrete_are, _riccati_by_doubling]
    for solve in solvers[::-1] if len(A) > DOUBLING_STATES else solvers:
        try:
            with warnings.catch_warnings(action="ignore"):
                P = solve(A, B, Q, R)
                F = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
                if spectral_radius(A - B @ F) < 1 - STABILITY_MARGIN:
                    return F
        except ValueError:
            continue
    return None


def _riccati_by_doubling(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The cost over 2, 4, 8, … steps, until it stops changing.

    It also copes where SciPy's solver fails, as on a stiff plant sampled slowly, whose ``A`` is all
    but zero.
    """
    G, P = B @ np.linalg.solve(R, B.T), Q
    for _ in range(64):  # 2**64 steps outlast every pole that double precision calls stable.
        step, spread = np.hsplit(np.linalg.solve(np.eye(len(A)) + G @ P, np.hstack([A, G])), 2)
        later = P + A.T @ P @ step
        if np.array_equal(later, P):
            return P
        A, G, P = A @ step, G + A @ spread @ A.T, later
    raise np.linalg.LinAlgError("The cost does not converge.")


def _failure(block: str, A: Array, B: Array, verb: str, channel: str, weight: str) -> InputError:
    """Why no gain exists: a mode that fails the Hautus test, or else the weights."""
    modes = np.linalg.eigvals(A)
    reach = B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    for mode in sorted(modes[np.abs(modes) > 1 - COUPLING_TOLERANCE], key=abs, reverse=True):
        pencil = np.hstack([(A - mode * np.eye(len(A))) / np.linalg.norm(A), reach])
        if np.linalg.svd(pencil, compute_uv=False)[-1] < COUPLING_TOLERANCE:
            return InputError(
                f"{block}.design: the process cannot be {verb}. Its mode at "
                f"z = {mode if mode.imag else mode.real:.6g} does not decay, and no {channel} is "
                f"coupled to it. Add one that is, remove the mode from the model, or, for a "
                "continuous process, try another sample_time."
            )
    return InputError(
        f"{block}.design found no stabilising gain. Give {block}.{weight} weight on every mode "
        "that does not decay, bring the states to like units, or try another sample_time."
    )
