"""The paper's semidefinite program, posed where a first-order solver can finish it.

A state feedback that makes ``Gr`` inner, and a balanced realisation, are congruences of the LMI.
They change neither the optimum nor what ``P`` proves, and they leave all the data of order one.
"""

import io
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.linalg

from testbed.errors import NumericalError
from testbed.linear.arrays import Array, energy_factor
from testbed.linear.response import fed_back, respond
from testbed.linear.riccati import dissipation
from testbed.linear.scaling import balancing, projected
from testbed.linear.system import Matrices

Solver = Literal["scs", "clarabel"]

# The solve takes seconds at this size and grows as n⁶, so larger loops go to the Riccati equation.
ROUTINE_STATES = 32
# Past this size it would take hours, and is refused even when asked for.
MOST_STATES = 80
# The primal value, the dual's frequency and the LMI's residual must all agree to this.
ACCURACY = 1e-6
# States with a smaller Hankel singular value are unreachable or unseen. They are dropped, as the
# solver's dual would not converge with them.
NEGLIGIBLE_STATE = 1e-10
SETTINGS: dict[str, dict[str, Any]] = {
    "scs": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 5000},
    "clarabel": {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10},
}


@dataclass(frozen=True, eq=False)
class SdpSolution:
    """The optimum ``level``, the storage matrix ``P``, and the dual ``Z`` over ``[x; a]``.

    ``frequency`` and ``direction`` are the dual's best sinusoid. A free problem has none.
    """

    level: float
    P: Array
    Z: Array
    frequency: float | None
    direction: Array | None
    solver: str


@dataclass(frozen=True, eq=False)
class _Normalised:
    """``loop`` has the state ``project @ x``, and its input ``u`` is ``a = F x + W u``."""

    loop: Matrices
    closed: Matrices
    F: Array
    W: Array
    project: Array
    embed: Array
    unit: float


def _normalise(loop: Matrices) -> _Normalised:
    A, B, Cp, Dp, Cr, Dr = loop
    X = np.zeros_like(A)
    if Cr.any():
        X = scipy.linalg.solve_discrete_are(A, B, Cr.T @ Cr, Dr.T @ Dr, s=Cr.T @ Dr)
    R = Dr.T @ Dr + B.T @ X @ B
    F, W = -np.linalg.solve(R, B.T @ X @ A + Dr.T @ Cr), np.linalg.inv(np.linalg.cholesky(R)).T
    closed = fed_back(loop, F).through(W)
    A, B, Cp, Dp, Cr, Dr = closed
    if np.abs(np.linalg.eigvals(A)).max(initial=0.0) >= 1:
        raise np.linalg.LinAlgError("the spectral factor is not stable")
    reach = energy_factor(A.T, B.T)
    size = float(max(np.linalg.norm(energy_factor(A, Cp) @ reach.T), np.linalg.norm(Dp)))
    sized = closed._replace(Cp=Cp / size, Dp=Dp / size)
    project, embed = balancing(sized, NEGLIGIBLE_STATE)
    small = projected(sized, project, embed)
    return _Normalised(small, closed, F, W, project, embed, size**2)


def _solve(loop: Matrices, free: bool, solver: str) -> tuple[float, Array, Array]:
    import cvxpy as cp  # It takes a second to import, and most commands never need it.

    n, m = loop.B.shape
    step, state = np.hstack([loop.A, loop.B]), np.eye(n, n + m)
    performance, residual = np.hstack([loop.Cp, loop.Dp]), np.hstack([loop.Cr, loop.Dr])
    gamma, P = cp.Variable(), cp.Variable((n, n), symmetric=True) if n else None
    M = performance.T @ performance - gamma * (residual.T @ residual)
    if P is not None:
        M = M + step.T @ P @ step - state.T @ P @ state
    constraints = [(M + M.T) / 2 << 0] + ([P >> 0] if free and P is not None else [])
    problem = cp.Problem(cp.Minimize(gamma), constraints)
    try:
        # The caller checks the accuracy. SCS prints its doubts even when told to be quiet.
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            problem.solve(solver=solver.upper(), **SETTINGS[solver])
    except cp.SolverError as error:
        raise NumericalError("it gave up") from error
    if gamma.value is None:
        raise NumericalError(f"it ended as {problem.status}")
    storage = np.zeros((0, 0)) if P is None else np.asarray(P.value)
    return float(np.asarray(gamma.value)), storage, np.asarray(constraints[0].dual_value)


def _best_sinusoid(loop: Matrices, Z: Array) -> tuple[float, float, Array]:
    """Split the dual into sinusoids, and return the best one's ratio, frequency and direction.

    With ``Z = VVᵀ`` and ``V = [X; U]``, stationarity gives ``AX + BU = XΩ`` with ``Ω`` orthogonal.
    """
    n = len(loop.A)
    weights, vectors = np.linalg.eigh(Z)
    best = (-1.0, 0.0, np.empty(0))
    # The solver's tolerance blurs the dual's rank, so several ranks are tried.
    for rank in {int((weights > cut * weights[-1]).sum()) for cut in (1e-2, 1e-4, 1e-6, 1e-8)}:
        V = vectors[:, -rank:] * np.sqrt(np.abs(weights[-rank:]))
        X, U = V[:n], V[n:]
        left, _, right = np.linalg.svd(X.T @ (loop.A @ X + loop.B @ U))
        turns, modes = scipy.linalg.schur(left @ right, output="complex")
        for z, u in zip(np.diag(turns), (U @ modes).T, strict=True):
            frequency, u = abs(float(np.angle(z))), u if z.imag >= 0 else u.conj()
            Gp, Gr = respond(loop, frequency)
            if (alarm := np.linalg.norm(Gr @ u)) > 0:
                ratio = float(np.linalg.norm(Gp @ u) / alarm) ** 2
                best = max(best, (ratio, frequency, u), key=lambda found: found[0])
    return best


def solve_sdp(loop: Matrices, *, free: bool = False, solver: Solver = "scs") -> SdpSolution:
    """Minimise ``γ`` subject to ``M(γ, P) ⪯ 0``, and to ``P ⪰ 0`` if ``free``.

    ``Gr`` must have full column rank on the circle. The other solver takes over if the first
    misses the accuracy, and ``NumericalError`` is raised if both do.
    """
    try:
        form = _normalise(loop)
    except ValueError as error:
        raise NumericalError(
            "the SDP cannot be posed, as a zero is too near the unit circle"
        ) from error
    failures = []
    for name in sorted(SETTINGS, key=lambda name: name != solver):
        try:
            return _checked(form, free, name)
        except NumericalError as error:
            failures.append(f"{name}: {error}")
    raise NumericalError(
        f"the SDP cannot reach a relative accuracy of {ACCURACY:g} on this loop "
        f"({'; '.join(failures)}). The default method does not need it."
    )


def _checked(form: _Normalised, free: bool, solver: str) -> SdpSolution:
    level, P, Z = _solve(form.loop, free, solver)
    M, _ = dissipation(form.loop, P, level)
    excess = max(np.linalg.eigvalsh(M)[-1], -np.linalg.eigvalsh(P).min(initial=0.0) if free else 0)
    # The dual's trace is the energy of [x; u] in the worst attack, on which the residual acts.
    error = excess * np.trace(Z) / abs(level)
    frequency = direction = None
    if not free:
        ratio, frequency, u = _best_sinusoid(form.loop, Z)
        error = max(error, abs(ratio / level - 1))
        A, B = form.closed.A, form.closed.B
        x = np.linalg.solve(np.exp(1j * frequency) * np.eye(len(A)) - A, B @ u)
        direction = form.F @ x + form.W @ u
    if not (error <= ACCURACY and level > 0):
        raise NumericalError(f"its error is {error:.1e}")
    n, m = form.F.T.shape
    lift = np.block([[form.embed, np.zeros((n, m))], [form.F @ form.embed, form.W]])
    storage = form.unit * form.project.T @ P @ form.project
    return SdpSolution(level * form.unit, storage, lift @ Z @ lift.T, frequency, direction, solver)
