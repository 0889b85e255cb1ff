"""The output-to-output gain of one realisation."""

import cmath
import contextlib
import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from testbed.analysis.gain.explain import UNDECIDED, why_unbounded, why_unseen
from testbed.analysis.gain.impact import alarm_count, doubted
from testbed.analysis.gain.one_loop import viewed
from testbed.analysis.gain.result import Basis, Gain
from testbed.analysis.gain.sampling import attacked_process, hidden_splits
from testbed.analysis.gain.storage import sdp_certificate
from testbed.errors import NumericalError, UnstableLoopError
from testbed.linear.arrays import Array, frozen
from testbed.linear.response import best_direction, ratio_along, respond, unit
from testbed.linear.solvers.batch import Gains, Outcome
from testbed.linear.solvers.free import freed
from testbed.linear.solvers.level_set import TOLERANCE
from testbed.linear.solvers.peak import WORST_ERROR, Peak, find_peak
from testbed.linear.solvers.sdp import ACCURACY, Solver
from testbed.linear.solvers.weighing import Limited, limited_impacts, stacked
from testbed.linear.system import Matrices
from testbed.linear.view import Image, View
from testbed.model.scenario import Scenario, as_scenario
from testbed.model.units import mixed_outputs, mixed_residuals
from testbed.options import At, Model, Terminal, check_limits, choice

# A peak this near a removed zero is on it, and its direction is a limit taken from this offset.
ON_ZERO, BESIDE_ZERO = 1e-6, 1e-4
# With a rounding error under this, the loop itself shows the worst direction clearly.
CLEAR = 1e-8
# A continuous loop is compared with its discrete image at these angles from the peak.
PROBES = (1e-5, 1e-3, 0.03, 0.3)


def limited(
    loop: Matrices,
    threshold: float,
    energy: float | None = None,
    *,
    alarms: int = 1,
    attack: tuple[Array, Array] | None = None,
) -> Limited:
    """The impact of one loop under several limits, as a stack of one."""
    found = limited_impacts(loop.pick(None), threshold, energy, alarms=alarms, attack=attack)
    if found.outcome[0] == Outcome.UNSTABLE:
        raise UnstableLoopError
    if found.outcome[0] == Outcome.FAILED:
        remedy = " Lower the energy." if energy is not None else ""
        raise NumericalError(f"the limits are too far apart to weigh in double precision.{remedy}")
    return found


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
    check_limits(terminal, energy)
    choice("method", method, ("auto", "sdp"))
    choice("solver", solver, ("scs", "clarabel"))
    scenario = as_scenario(model)
    alarms, sdp = alarm_count(scenario, terminal), solver if method == "sdp" else None
    return gain_at(scenario, scenario.point(at), terminal, energy, alarms, sdp)


def gain_at(
    scenario: Scenario,
    point: Array,
    terminal: Terminal = "rest",
    energy: float | None = None,
    alarms: int = 1,
    solver: Solver | None = None,
) -> Gain:
    """``gain`` with checked options. With a ``solver``, the SDP gives the value."""
    threshold = scenario.threshold
    with viewed(scenario, point, limited=energy is not None) as view:
        blank = _blank(scenario, point, view, terminal, energy)
        if isinstance(view, Image) and view.unseen:
            return _unseen(blank, view)
        loop, gap = view.loop, 0.0
        if energy is not None or alarms > 1:
            found = limited(loop, threshold, energy, alarms=alarms, attack=view.attack)
            # The residual is weighted as the gain is, so the threshold multiplies in below.
            relative = energy and energy / threshold
            loop = stacked(loop.pick(None), found.weights, 1.0, relative, view.attack).pick(0)
            gap = float(np.nan_to_num(abs(found.value[0] / found.lower[0] - 1), posinf=0.0))
        split = math.nan if energy is not None else float(hidden_splits(scenario, point[None])[0])
        try:
            peak = find_peak(loop)
            peak = freed(peak) if terminal == "free" else peak
        except NumericalError:
            if math.isnan(split):
                raise
            return _undecided(blank, split)
        result = _describe(replace(peak, error=peak.error + gap), blank)
        if _rests_on(result, split):
            return _undecided(blank, split)
        if solver is not None and 0 < result.value < math.inf:
            proof = sdp_certificate(peak, view, free=terminal == "free", solver=solver)
            result = replace(result, value=proof.level, impact=proof.level * threshold)
            result = replace(result, error=max(ACCURACY, result.error), certificate=proof)
    return result


def _blank(
    scenario: Scenario, point: Array, view: View, terminal: Terminal, energy: float | None
) -> Gain:
    """An infinite gain with no reason yet, which has all that comes from the scenario itself."""
    b, remarks = scenario.realise(point[None]), []
    measured = b.CJ.shape[-2:] == b.C.shape[-2:] and (b.CJ == b.C).all()
    if measured and b.D.any() and not b.DJ.any() and not scenario.is_closed_loop:
        remarks.append(
            "y_p is C x, which leaves out the process's feedthrough D. To harm the whole output, "
            "name the sensors in process.outputs, or give process.DJ the value of D."
        )
    if isinstance(view, Image) and view.group.prepared.marginal[0] and scenario.network is None:
        remarks.append(
            "The loop has a mode at s = 0, which does not decay. An attack has ended only when it "
            "has brought that mode back to rest."
        )
    remarks += mixed_outputs(scenario) + mixed_residuals(scenario)
    process = attacked_process(scenario, b)
    process = process and process.pick(0)
    fields: dict[str, Any] = {"frequency": None, "direction": None, "certificate": None}
    return Gain(
        value=math.inf,
        impact=math.inf,
        channels=scenario.channels,
        reason="",
        error=0.0,
        decided=True,
        terminal=terminal,
        energy=energy,
        outputs=scenario.output_names,
        residuals=scenario.residual_names,
        units=dict(scenario.units),
        alarm=scenario.alarm,
        sample_time=scenario.sample_time,
        time_unit=scenario.time_unit,
        _basis=Basis(view, None, process, scenario.is_sampled, scenario.threshold, tuple(remarks)),
        **fields,
    )


def _unseen(blank: Gain, view: Image) -> Gain:
    """The gain of a continuous loop whose residual misses the fastest attacks."""
    reason, direction = why_unseen(view, blank.channels)
    if view.group.outcome[0] == Outcome.UNDECIDED:
        blank, reason = replace(blank, decided=False), f"{UNDECIDED} {reason}"
    if direction is None:
        return replace(blank, reason=reason)
    return replace(blank, reason=reason, frequency=math.inf, direction=frozen(unit(direction)))


def _rests_on(result: Gain, split: float) -> bool:
    """Whether a result depends on the zero that sampling has split at this frequency."""
    outcome = Outcome.BOUNDED if result.bounded else Outcome.UNBOUNDED
    numbers = (result.value, math.nan if result.frequency is None else result.frequency, outcome)
    found = doubted(Gains(*map(np.atleast_1d, numbers)), np.array([split]))
    return bool(found.outcome[0] == Outcome.UNDECIDED)


def _undecided(blank: Gain, split: float) -> Gain:
    reason = (
        f"{UNDECIDED} The process has a zero at {split:.6g} rad/sample that y_p shares. "
        "Sampling moves it by another amount for each output, and the gain depends on those "
        "amounts, which are under rounding. A longer sample time, or continuous time, decides it."
    )
    return replace(blank, frequency=split, reason=reason, decided=False)


def _describe(peak: Peak, blank: Gain) -> Gain:
    view, channels = blank._basis.view, blank.channels
    structure, blind, error = peak.structure, peak.blindness, peak.error
    angle, direction = peak.frequency, None
    if blind is not None:
        reason = why_unbounded(blind, structure, channels, view)
        if blank.energy is not None and blind.decided:
            reason = (
                "The loop has a mode at s = 0 that y_p shows and the residual does not. An attack "
                "can move it and bring it back as slowly as it likes, with next to no energy."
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
            error += _image_error(peak, view)
        direction = view.direction(*_worst_input(peak))
        reason = _why_bounded(peak, blank)
    basis = replace(blank._basis, structure=structure if blank.energy is None else None)
    return replace(
        blank,
        value=peak.value,
        impact=peak.value * basis.threshold,
        frequency=None if angle is None else view.frequency(angle),
        direction=None if direction is None else frozen(unit(direction)),
        reason=reason,
        error=error,
        decided=blind is None or blind.decided,
        _basis=basis,
    )


def _why_bounded(peak: Peak, blank: Gain) -> str:
    structure, continuous = peak.structure, not blank.sample_time
    edge = "the imaginary axis" if continuous else "the unit circle"
    if blank.energy is not None:
        return "The limit on the attack's energy keeps the impact finite."
    on_edge = any(abs(abs(z) - 1) < 1e-9 for z in structure.reduction.removed)
    if structure.rank < len(blank.channels) or on_edge:
        return f"y_p shares the residual's null space and its zeros on {edge}."
    return (
        f"The residual has no zero on {edge}"
        + ", and rolls off no faster than y_p" * continuous
        + "."
    )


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


def _image_error(peak: Peak, view: Image) -> float:
    """The error that the discrete image hides: the continuous loop's own rounding near the peak,
    and any difference between the two.
    """
    assert peak.frequency is not None
    errors = []
    # At infinite frequency or on a shared zero the ratio is a limit, and is probed further off.
    for offset in PROBES:
        angle = peak.frequency + math.copysign(offset, math.pi / 2 - peak.frequency)
        z, v = _worst_input(replace(peak, frequency=angle, direction=None))
        with contextlib.suppress(np.linalg.LinAlgError):
            own, slack = ratio_along(view.given, view.point(z), view.direction(z, v))
            errors.append(slack + abs(own / ratio_along(view.loop, z, v)[0] - 1))
        if errors and errors[-1] <= TOLERANCE:
            break
    error = min((error for error in errors if not math.isnan(error)), default=math.inf)
    if not error <= WORST_ERROR:
        raise NumericalError(
            "the gain is lost in rounding: near its peak, the continuous loop's response does not "
            "bear out that of its map to discrete time. Better scaled states may mend it."
        )
    return error
