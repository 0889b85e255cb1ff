"""The bound from above: a storage matrix, which proves that no attack beats a level."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from testbed.analysis.gain.one_loop import viewed
from testbed.analysis.gain.sampling import hidden_splits
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array, energy_factor, frozen
from testbed.linear.response import best_direction, respond, unit
from testbed.linear.riccati import least_storage
from testbed.linear.solvers.peak import Peak, find_peak
from testbed.linear.solvers.sdp import ACCURACY, MOST_STATES, Solution, Solver, solve_sdp
from testbed.linear.system import Matrices
from testbed.linear.view import Image, View
from testbed.linear.zeros.verdict import Structure
from testbed.model.scenario import as_scenario
from testbed.options import At, Model, choice
from testbed.result import Result, figure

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
    continuous time the left side is ``dV/dt``. ``y_r`` is the whole residual, whatever the alarm.

    ``dual`` is the SDP's ``Z``: the covariance of ``[x; a]`` under the worst attack of unit
    residual power. It is None from the Riccati equation, in continuous time, and where shared zeros
    or a null space were removed first.
    """

    level: float
    P: Array
    dual: Array | None
    method: str

    def rows(self) -> list[tuple[str, str]]:
        rows = [("level", figure(self.level)), ("method", self.method)]
        return [*rows, ("P", "{} × {}".format(*self.P.shape))]


def _equivalent(structure: Structure, *, free: bool = False) -> Matrices:
    """The reduction whose storage matrices are also the original loop's."""
    fewer_inputs = structure.rank < len(structure.scaled.channels)
    return structure.outer if free or fewer_inputs else structure.reduction.loop


def _unscaled(structure: Structure, view: View, level: float, P: Array) -> tuple[float, Array]:
    scaled = structure.scaled
    P = P / np.outer(scaled.states, scaled.states) / scaled.performance**2
    return level * float(scaled.gain_unit), frozen(view.storage(P))


def solve_reduced(loop: Matrices, *, free: bool = False, solver: Solver = "scs") -> Solution:
    if len(loop.A) > MOST_STATES:
        raise InputError(
            f"The loop has {len(loop.A)} states, and the SDP would take hours past {MOST_STATES}. "
            "The default method has no such limit."
        )
    return solve_sdp(loop, free=free, solver=solver)


class Disagreement(NumericalError):
    """The SDP was solved to its own tolerance, and its ``level`` is not the gain."""

    level: float


def sdp_certificate(peak: Peak, view: View, *, free: bool, solver: Solver) -> Certificate:
    """Solve the paper's SDP for a loop whose gain is finite and not zero. The two must agree."""
    structure = peak.structure
    loop, scaled = _equivalent(structure, free=free), structure.scaled
    solution = solve_reduced(loop, free=free, solver=solver)
    level, P = _unscaled(structure, view, solution.level, solution.P)
    if abs(level / peak.value - 1) > ACCURACY + peak.error:
        error = Disagreement(
            f"the SDP gives {level:.9g} and the level sets {peak.value:.9g}, so the SDP has not "
            "reached its accuracy. The default method does not need it."
        )
        error.level = level
        raise error
    dual = None
    same = np.array_equal(loop.B, scaled.loop.B) and np.array_equal(loop.Dr, scaled.loop.Dr)
    if same and not isinstance(view, Image):
        sizes = np.concatenate([scaled.states, scaled.channels]) * scaled.residual
        dual = frozen(solution.Z * np.outer(sizes, sizes))
    return Certificate(level, P, dual, solution.solver)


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


def riccati_certificate(peak: Peak, view: View) -> Certificate:
    """A storage matrix just above a finite gain."""
    structure = peak.structure
    if peak.value == 0:
        factor = energy_factor(structure.scaled.loop.A, structure.scaled.loop.Cp)
        return Certificate(*_unscaled(structure, view, 0.0, factor.T @ factor), None, "riccati")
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
            return Certificate(*_unscaled(structure, view, level, P), None, "riccati")
        reason = "the worst attack barely moves the states, and rounding spoils the storage matrix"
    raise NumericalError(reason)


def certificate(
    model: Model,
    *,
    method: Literal["riccati", "sdp"] = "riccati",
    solver: Solver = "scs",
    at: At = None,
) -> Certificate:
    """A storage matrix that bounds the paper's gain from above, for a loop of any size.

    Examples
    --------
    >>> import testbed
    >>> proof = testbed.certificate(testbed.load("paper"))
    >>> round(proof.level, 3), proof.P.shape
    (208.864, (6, 6))
    """
    choice("method", method, ("riccati", "sdp"))
    choice("solver", solver, ("scs", "clarabel"))
    scenario = as_scenario(model)
    point = scenario.point(at)
    with viewed(scenario, point) as view:
        peak = None if view.unseen else find_peak(view.loop)
        hidden = not np.isnan(hidden_splits(scenario, point[None])[0])
        if peak is None or peak.value == math.inf or (hidden and peak.value > 0):
            raise InputError(f"{scenario.name}: the gain is unbounded, so nothing certifies it.")
        if method == "sdp" and peak.value > 0:
            return sdp_certificate(peak, view, free=False, solver=solver)
        return riccati_certificate(peak, view)
