"""The output-to-output gain of one realisation."""

import cmath
import contextlib
import math
from dataclasses import replace
from typing import Literal

import numpy as np

from testbed.analysis.gain.explain import NO_ALARM, UNDECIDED, why_unbounded, why_unseen
from testbed.analysis.gain.result import Gain
from testbed.analysis.gain.storage import sdp_certificate
from testbed.analysis.problem import Problem, Solution, solve
from testbed.errors import NumericalError
from testbed.linear.arrays import Array, frozen
from testbed.linear.response import best_direction, ratio_along, respond, unit
from testbed.linear.solvers.batch import Outcome
from testbed.linear.solvers.level_set import TOLERANCE
from testbed.linear.solvers.peak import WORST_ERROR, Peak
from testbed.linear.solvers.sdp import ACCURACY, Solver
from testbed.linear.view import Image
from testbed.options import At, Model, Terminal, choice

# A peak this near a removed zero is on it, and its direction is a limit taken from this offset.
ON_ZERO, BESIDE_ZERO = 1e-6, 1e-4
# With a rounding error under this, the loop itself shows the worst direction clearly.
CLEAR = 1e-8
# A continuous loop is compared with its discrete image at these angles from the peak.
PROBES = (1e-5, 1e-3, 0.03, 0.3)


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
            assert isinstance(solution.view, Image)
            result = _unseen(blank, solution.view)
        else:
            result = _describe(solution.peak, blank)
        if not (result.bounded or problem.limits.has_alarm or result.energy):
            return replace(blank, reason=NO_ALARM)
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


def _unseen(blank: Gain, view: Image) -> Gain:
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
    structure, blind, error = peak.structure, peak.blindness, peak.error
    angle, direction = peak.frequency, None
    if blind is not None:
        reason = why_unbounded(blind, structure, channels, view)
        if blank.energy is not None and blind.decided:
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
        if isinstance(view, Image):
            peak = _at_an_end(peak)
            angle = peak.frequency
            error += _image_error(peak, view, solution)
        direction = view.direction(*_worst_input(peak))
        reason = _why_bounded(peak, blank)
    return replace(
        blank,
        value=peak.value,
        impact=peak.value * solution.limits.threshold,
        frequency=None if angle is None else view.frequency(angle),
        direction=None if direction is None else frozen(unit(direction)),
        reason=reason,
        error=error,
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


def _worst_input(peak: Peak) -> tuple[complex, Array]:
    """The worst point and direction of the discrete loop; on a shared zero, just beside it."""
    assert peak.frequency is not None
    reduction, angle, inner = peak.structure.reduction, peak.frequency, peak.direction
    if any(abs(cmath.exp(1j * angle) - z) < ON_ZERO for z in reduction.removed):
        angle, inner = angle + BESIDE_ZERO, None
    if reduction.removed:  # The filter that carries a direction back may cancel to nothing.
        whole, z = peak.structure.whole, cmath.exp(1j * angle)
        with contextlib.suppress(np.linalg.LinAlgError):
            direct = best_direction(*respond(whole.loop, angle))[1]
            if ratio_along(whole.loop, z, direct)[1] <= CLEAR:
                return z, whole.lifted(z, direct)
    if inner is None:
        inner = best_direction(*respond(reduction.loop, angle))[1]
    return cmath.exp(1j * angle), reduction.lifted(cmath.exp(1j * angle), inner)


def _at_an_end(peak: Peak) -> Peak:
    """Move a flat peak to zero or to infinite frequency, where the ratio is as high."""
    level = peak.value / float(peak.structure.scaled.gain_unit) * (1 - TOLERANCE)
    for angle in (0.0, math.pi):
        ratio, direction = best_direction(*respond(peak.structure.reduction.loop, angle))
        if ratio >= level:
            return replace(peak, frequency=angle, direction=direction)
    return peak


def _image_error(peak: Peak, view: Image, solution: Solution) -> float:
    """The error that the discrete image hides: the continuous loop's own rounding near the peak,
    and any difference between the two.
    """
    assert peak.frequency is not None
    given, image, errors = solution.given, solution.loop, []
    # At infinite frequency or on a shared zero the ratio is a limit, and is probed further off.
    for offset in PROBES:
        angle = peak.frequency + math.copysign(offset, math.pi / 2 - peak.frequency)
        z, v = _worst_input(replace(peak, frequency=angle, direction=None))
        with contextlib.suppress(np.linalg.LinAlgError):
            own, slack = ratio_along(given, view.point(z), view.direction(z, v))
            errors.append(slack + abs(own / ratio_along(image, z, v)[0] - 1))
        if errors and errors[-1] <= TOLERANCE:
            break
    error = min((error for error in errors if not math.isnan(error)), default=math.inf)
    if not error <= WORST_ERROR:
        raise NumericalError(
            "the gain is lost in rounding: near its peak, the continuous loop's response does not "
            "bear out that of its map to discrete time. Better scaled states may mend it."
        )
    return error
