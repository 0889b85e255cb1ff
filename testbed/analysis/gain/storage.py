"""The bound from above: a storage matrix, which proves that no attack beats a level."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from testbed.analysis.problem import Problem, Solution, solve
from testbed.errors import InputError, NumericalError
from testbed.files.results import provenance
from testbed.linear.arrays import Array, energy_factor, frozen
from testbed.linear.response import best_direction, respond, unit
from testbed.linear.riccati import least_storage
from testbed.linear.solvers.sdp import ACCURACY, MOST_STATES, Solver, solve_sdp
from testbed.linear.system import Matrices
from testbed.linear.view import View
from testbed.linear.zeros.verdict import Structure
from testbed.notes import Note
from testbed.options import At, Model, Terminal, choice
from testbed.result import Result, figure

if TYPE_CHECKING:
    import xarray as xr

# The Riccati equation is singular at the gain itself. The first margin that works is used.
MARGINS = (1e-7, 1e-6, 1e-5)
# The LMI's largest eigenvalue, relative to its terms, that still counts as rounding.
VIOLATION = 1e-9
# P is also tried on this many steps of the worst attack. A step may break the inequality by these
# shares of the energies in it, and of the terms that xᵀ P x sums.
TRIAL_STEPS, STEP_VIOLATION, STEP_ROUNDING = 200, 3e-7, 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Result):
    """``P`` with ``V(x⁺) − V(x) ≤ level |y_r|² − |y_p|²``, where ``V(x) = xᵀ P x``.

    It holds along every trajectory from rest, with ``x`` the state of ``closed_loop``. In
    continuous time the left side is ``dV/dt``.

    Under several limits, ``|y_r|²`` stands for a sum with the ``weights``, which add up to 1: each
    alarm's squared residual, and then ``|a|² threshold / energy`` if the energy is limited. So
    ``level`` times the threshold bounds the impact.

    ``dual`` is the SDP's ``Z``: the covariance of ``[x; a]`` under the worst attack of unit
    residual power. It is None from the Riccati equation, in continuous time, and where shared zeros
    or a null space were removed first.
    """

    level: float
    P: Array
    dual: Array | None
    method: str
    weights: Array = field(default_factory=lambda: frozen(np.ones(1)))
    _problem: Problem | None = None

    @property
    def notes(self) -> tuple[Note, ...]:
        return () if self._problem is None else self._problem.notes

    def rows(self) -> list[tuple[str, str]]:
        rows = [("level", figure(self.level)), ("method", self.method)]
        if len(self.weights) > 1:
            rows.append(("weights", ", ".join(figure(weight, 4) for weight in self.weights)))
        return [*rows, ("P", "{} × {}".format(*self.P.shape))]

    def to_json(self) -> dict[str, Any]:
        return self._json("level", "method", "weights", "P", "dual")

    def to_dataset(self) -> "xr.Dataset":
        """``P``, the ``weights``, and the ``dual`` if there is one."""
        import xarray as xr

        arrays = {"P": (("row", "column"), self.P), "weights": (("limit",), self.weights)}
        if self.dual is not None:
            arrays["dual"] = (("dual_row", "dual_column"), self.dual)
        source = {} if self._problem is None else provenance(self._problem.scenario)
        return xr.Dataset(arrays, attrs={**source, "level": self.level, "method": self.method})


def _equivalent(structure: Structure, *, free: bool = False) -> Matrices:
    """The reduction whose storage matrices are also the original loop's."""
    fewer_inputs = structure.rank < len(structure.scaled.channels)
    reduced = structure.outer if free or fewer_inputs else structure.reduction.loop
    # A reduction changes only how the attack enters. Storage covers the states it cut loose too.
    if reduced is structure.whole.loop and not fewer_inputs:
        return structure.scaled.loop
    return structure.scaled.loop._replace(B=reduced.B, Dp=reduced.Dp, Dr=reduced.Dr)


def _unscaled(structure: Structure, view: View, level: float, P: Array) -> tuple[float, Array]:
    scaled = structure.scaled
    P = P / np.outer(scaled.states, scaled.states) / scaled.performance**2
    return level * float(scaled.gain_unit), frozen(view.storage(P))


class Disagreement(NumericalError):
    """The SDP was solved to its own tolerance, and its ``level`` is not the gain."""

    level: float


def sdp_certificate(problem: Problem, solution: Solution, solver: Solver) -> Certificate:
    """Solve the paper's SDP for a loop whose gain is finite and not zero. The two must agree."""
    peak, view, free = solution.peak, solution.view, solution.limits.free
    assert peak is not None
    structure = peak.structure
    loop, scaled = _equivalent(structure, free=free), structure.scaled
    if len(loop.A) > MOST_STATES:
        raise InputError(
            f"The loop has {len(loop.A)} states, and the SDP would take hours past {MOST_STATES}. "
            "The default method has no such limit."
        )
    found = solve_sdp(loop, free=free, solver=solver)
    level, P = _unscaled(structure, view, found.level, found.P)
    if abs(level / peak.value - 1) > ACCURACY + peak.error:
        error = Disagreement(
            f"the SDP gives {level:.9g} and the level sets {peak.value:.9g}, so the SDP has not "
            "reached its accuracy. The default method does not need it."
        )
        error.level = level
        raise error
    dual = None
    same = np.array_equal(loop.B, scaled.loop.B) and np.array_equal(loop.Dr, scaled.loop.Dr)
    if same and view.loop is view.given:
        sizes = np.concatenate([scaled.states, scaled.channels]) * scaled.residual
        dual = frozen(found.Z * np.outer(sizes, sizes))
    return Certificate(level, P, dual, found.solver, frozen(solution.weights), problem)


def _holds_on_worst_attack(loop: Matrices, P: Array, level: float, frequency: float) -> bool:
    """Whether the inequality holds at each step of the worst sinusoid, under a smooth taper.

    That attack may move the states far less than its own size suggests. An error in ``P`` that
    matters there is then too small to show in the LMI's eigenvalues.
    """
    steps = np.arange(TRIAL_STEPS)
    tone = np.sin(np.pi * steps / TRIAL_STEPS) ** 12 * np.exp(1j * frequency * steps)
    a = np.outer(tone, unit(best_direction(*respond(loop, frequency))[1])).real
    x = np.zeros((TRIAL_STEPS + 1, len(P)))
    for k in steps:
        x[k + 1] = loop.A @ x[k] + loop.B @ a[k]
    harm = ((x[:-1] @ loop.Cp.T + a @ loop.Dp.T) ** 2).sum(axis=1)
    allowed = level * ((x[:-1] @ loop.Cr.T + a @ loop.Dr.T) ** 2).sum(axis=1)
    stored, terms = (x @ P * x).sum(axis=1), (np.abs(x) @ np.abs(P) * np.abs(x)).sum(axis=1)
    slack = STEP_VIOLATION * (np.abs(stored).max() + allowed.max()) + STEP_ROUNDING * terms.max()
    return bool((np.diff(stored) - allowed + harm).max() <= slack)


def _riccati_storage(solution: Solution) -> tuple[float, Array]:
    """A level just above a finite gain, and a storage matrix for it."""
    peak, view = solution.peak, solution.view
    assert peak is not None
    structure = peak.structure
    if peak.value == 0:
        factor = energy_factor(structure.scaled.loop.A, structure.scaled.loop.Cp)
        return _unscaled(structure, view, 0.0, factor.T @ factor)
    loop, gain = _equivalent(structure), peak.value / float(structure.scaled.gain_unit)
    assert peak.frequency is not None
    reason = f"no storage matrix was found just above the gain {peak.value:.9g}"
    for margin in MARGINS:
        level = gain * (1 + margin + peak.error)
        try:
            P, violation = least_storage(loop, level)
        except NumericalError:
            continue
        if violation > VIOLATION:
            continue
        if _holds_on_worst_attack(loop, P, level, peak.frequency):
            return _unscaled(structure, view, level, P)
        reason = "the worst attack barely moves the states, and rounding spoils the storage matrix"
    raise NumericalError(reason)


def certificate(
    model: Model,
    *,
    terminal: Terminal = "rest",
    energy: float | None = None,
    method: Literal["riccati", "sdp"] = "riccati",
    solver: Solver = "scs",
    at: At = None,
) -> Certificate:
    """A storage matrix that bounds the gain from above, for a loop of any size.

    The options are those of :func:`gain`. Only the SDP certifies a free terminal state.

    Examples
    --------
    >>> import testbed
    >>> proof = testbed.certificate(testbed.load("paper"))
    >>> round(proof.level, 3), proof.P.shape
    (208.864, (6, 6))
    """
    choice("method", method, ("riccati", "sdp"))
    choice("solver", solver, ("scs", "clarabel"))
    problem = Problem.at(model, at, terminal, energy)
    if method == "riccati":
        problem.limits.need_rest("the Riccati certificate, unlike the SDP's,")
    solution = solve(problem).one()
    if solution.gain == math.inf:
        raise InputError(
            f"{problem.scenario.name}: the gain is unbounded or undecided, so nothing certifies it."
        )
    with problem.working():
        if method == "sdp" and solution.gain > 0:
            return sdp_certificate(problem, solution, solver)
        level, P = _riccati_storage(solution)
    return Certificate(level, P, None, "riccati", frozen(solution.weights), problem)
