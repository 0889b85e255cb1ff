"""The output-to-output gain of one realisation."""

import math
from dataclasses import replace
from typing import Literal

from testbed.analysis.gain.explain import UNDECIDED, why_unbounded, why_unseen
from testbed.analysis.gain.result import Gain
from testbed.analysis.gain.storage import sdp_certificate
from testbed.analysis.problem import Problem, Solution, solve
from testbed.linear.arrays import frozen
from testbed.linear.response import unit
from testbed.linear.solvers.batch import Outcome
from testbed.linear.solvers.peak import Peak
from testbed.linear.solvers.sdp import ACCURACY, Solver
from testbed.linear.solvers.witness import worst_input
from testbed.linear.view import BilinearMap
from testbed.options import At, Model, Terminal, choice


def gain(
    model: Model,
    *,
    terminal: Terminal = "rest",
    energy: float | None = None,
    method: Literal["auto", "sdp"] = "auto",
    solver: Solver = "scs",
    at: At = None,
) -> Gain:
    """``sup ‖y_p‖² / ‖y_r‖²`` over attacks on the open channels.

    Whether it is finite is decided from the zeros. Raises ``UnstableLoopError`` for an unstable
    loop, and ``NumericalError`` in place of a number that may be wrong. With ``alarm = "each"``
    or an ``energy``, the impact is the most harm within every limit, and the gain is that impact
    over the threshold.

    Parameters
    ----------
    terminal
        ``"rest"``: the attack ends and its tail counts, as in the paper. ``"free"``: it need not.
    energy
        A limit on the attack's own energy, which makes the impact finite.
    method
        ``"auto"`` is the level-set iteration. ``"sdp"`` is the paper's program, with ``solver``.
    at
        Parameter values, where they are not the nominal ones.

    Examples
    --------
    >>> import testbed
    >>> round(testbed.gain(testbed.load("paper")).value, 6)
    208.864398
    """
    choice("method", method, ("auto", "sdp"))
    choice("solver", solver, ("scs", "clarabel"))
    return gain_of(Problem.at(model, at, terminal, energy), solver if method == "sdp" else None)


def gain_of(problem: Problem, solver: Solver | None = None) -> Gain:
    """The gain of a problem's one loop. With a ``solver``, the SDP gives the value."""
    solution = solve(problem).one()
    blank = _blank(problem, solution)
    with problem.working():
        if solution.split is not None:
            return _undecided(blank, solution.split)
        if solution.peak is None:
            assert isinstance(solution.view, BilinearMap)
            result = _unseen(blank, solution.view)
        else:
            result = _describe(solution.peak, blank)
        if not result.bounded and (unlimited := problem.limits.unlimited):
            return replace(blank, reason=str(unlimited))
        if solver is None or not 0 < result.value < math.inf:
            return result
        proof = sdp_certificate(problem, solution, solver)
    impact, error = proof.level * problem.limits.threshold, max(ACCURACY, result.error)
    return replace(result, value=proof.level, impact=impact, error=error, certificate=proof)


def _blank(problem: Problem, solution: Solution) -> Gain:
    """An infinite gain with no reason yet, which has all that comes from the problem itself."""
    scenario = problem.scenario
    return Gain(
        value=math.inf,
        impact=math.inf,
        frequency=None,
        direction=None,
        channels=scenario.channels,
        reason="",
        error=0.0,
        decided=True,
        terminal=problem.limits.terminal,
        energy=problem.limits.energy,
        certificate=None,
        outputs=scenario.output_names,
        residuals=scenario.residual_names,
        units=dict(scenario.units),
        alarm=scenario.alarm,
        sample_time=scenario.sample_time,
        time_unit=scenario.time_unit,
        _problem=problem,
        _solution=solution,
    )


def _unseen(blank: Gain, view: BilinearMap) -> Gain:
    """The gain of a continuous loop whose residual misses the fastest attacks."""
    reason, direction = why_unseen(view, blank.channels)
    if view.group.outcome[0] == Outcome.UNDECIDED:
        blank, reason = replace(blank, decided=False), f"{UNDECIDED} {reason}"
    if direction is None:
        return replace(blank, reason=reason)
    return replace(blank, reason=reason, frequency=math.inf, direction=frozen(unit(direction)))


def _undecided(blank: Gain, split: float) -> Gain:
    reason = (
        f"{UNDECIDED} The process has a zero at {split:.6g} rad/sample that y_p shares. "
        "Sampling moves it by another amount for each output, and the gain depends on those "
        "amounts, which are under rounding. A longer sample time, or continuous time, decides it."
    )
    return replace(blank, frequency=split, reason=reason, decided=False)


def _describe(peak: Peak, blank: Gain) -> Gain:
    solution, view, channels = blank._solution, blank._solution.view, blank.channels
    structure, blind = peak.structure, peak.blindness
    angle, direction = peak.frequency, None
    if blind is not None:
        reason = why_unbounded(blind, structure, channels, view)
        if blank.energy is not None and blind.decided and view.integrator:
            reason = (
                f"The loop has a mode at {view.integrator} that y_p shows and the residual does "
                "not. An attack can move it and bring it back as slowly as it likes, with next to "
                "no energy."
            )
        if blind.zero is not None and blind.direction is not None:
            direction = view.direction(blind.zero.point, blind.direction)
    elif peak.value == 0:
        reason = "The open channels do not reach y_p." if channels else "No channel is open."
    elif angle is None:
        reason = "The worst attack grows until the alarm, and so beats every sinusoid."
    else:
        direction = view.direction(*worst_input(peak))
        reason = _why_bounded(peak, blank)
    return replace(
        blank,
        value=peak.value,
        impact=peak.value * solution.limits.threshold,
        frequency=None if angle is None else view.frequency(angle),
        direction=None if direction is None else frozen(unit(direction)),
        reason=reason,
        error=peak.error,
        decided=blind is None or blind.decided,
    )


def _why_bounded(peak: Peak, blank: Gain) -> str:
    structure, continuous = peak.structure, not blank.sample_time
    edge = "the imaginary axis" if continuous else "the unit circle"
    if not blank._problem.limits.has_alarm:
        return "No energy alarm watches this loop, so only the attack's own energy limits it."
    if blank.energy is not None:
        return "The limit on the attack's energy keeps the impact finite."
    on_edge = any(abs(abs(z) - 1) < 1e-9 for z in structure.reduction.removed)
    if structure.rank < len(blank.channels) or on_edge:
        return f"y_p shares the residual's null space and its zeros on {edge}."
    if continuous:
        return f"The residual has no zero on {edge}, and rolls off no faster than y_p."
    return f"The residual has no zero on {edge}."
