"""The output-to-output gain of one realisation."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from testbed.analysis.gain.batch import Outcome
from testbed.analysis.gain.explain import escape_note, why_unbounded
from testbed.analysis.gain.free import freed
from testbed.analysis.gain.limits import ENERGY_TOLERANCE, Limited, limited_impacts, stacked
from testbed.analysis.gain.one_loop import realised
from testbed.analysis.gain.peak import Peak, find_peak
from testbed.analysis.gain.response import best_direction, respond, unit
from testbed.analysis.gain.sdp import ACCURACY, Solver
from testbed.analysis.gain.storage import Certificate, sdp_certificate
from testbed.analysis.gain.structure.verdict import Structure
from testbed.errors import NumericalError, UnstableLoopError
from testbed.model.arrays import Array, frozen
from testbed.model.loop import Matrices
from testbed.model.scenario import Scenario, as_scenario
from testbed.options import At, Model, Terminal, check_limits, choice
from testbed.summary import Summary, channel_list, figure

# A result whose error bound is larger than this says so.
NOTED_ERROR = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Gain(Summary):
    """A gain, and the reason for it.

    Attributes
    ----------
    value, impact
        ``sup ‖y_p‖² / ‖y_r‖²``, and that times the threshold. Infinite when unbounded.
    frequency, direction
        The worst sinusoid in rad/sample and over ``channels``, or the zero's, if there is one.
    error
        A bound on the relative error of a finite value.
    decided
        False if the gain is counted as infinite because double precision cannot tell.
    certificate
        The SDP's storage matrix and dual, when the SDP gave the value.
    """

    value: float
    impact: float
    frequency: float | None
    direction: Array | None
    channels: tuple[str, ...]
    reason: str
    error: float
    decided: bool
    terminal: Terminal
    energy: float | None
    certificate: Certificate | None
    _structure: Structure | None

    @property
    def bounded(self) -> bool:
        return self.value < math.inf

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the number should know, such as harm that it leaves out."""
        notes = []
        if self.error > NOTED_ERROR:
            notes.append(f"Double precision fixes this gain only to a relative {self.error:.0e}.")
        if self._structure and self.bounded and self.terminal == "rest":
            notes.append(escape_note(self._structure, self.channels) or "")
        return tuple(filter(None, notes))

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("open channels", channel_list(self.channels)), ("terminal state", self.terminal)]
        if self.energy is not None:
            rows.append(("attack energy", f"at most {figure(self.energy)}"))
        rows += [("gain", figure(self.value)), ("impact", figure(self.impact))]
        if self.frequency is not None:
            rows.append(("frequency", f"{figure(self.frequency, 6)} rad/sample"))
        if self.certificate is not None:
            rows.append(("solver", self.certificate.method))
        return [*rows, ("reason", self.reason)]


def limited(loop: Matrices, threshold: float, energy: float) -> Limited:
    """The energy-limited impact of one loop, as a stack of one."""
    found = limited_impacts(loop.pick(None), threshold, energy)
    if found.outcome[0] == Outcome.UNSTABLE:
        raise UnstableLoopError
    if found.outcome[0] != Outcome.BOUNDED:
        raise NumericalError(
            "the two limits are too far apart to weigh in double precision. Lower the energy."
        )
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
    loop, and ``NumericalError`` in place of a number that may be wrong.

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
    threshold = scenario.threshold
    with realised(scenario, scenario.point(at)) as loop:
        if energy is not None:
            weight = limited(loop, threshold, energy).weight
            # The residual is weighted as the gain is, so the threshold multiplies in below.
            loop = stacked(loop.pick(None), weight, 1.0, energy / threshold).pick(0)
        peak = find_peak(loop)
        peak = freed(peak) if terminal == "free" else peak
        result = _describe(peak, scenario, terminal, energy)
        if method == "sdp" and 0 < peak.value < math.inf:
            proof = sdp_certificate(peak.structure, free=terminal == "free", solver=solver)
            if abs(proof.level / peak.value - 1) > ACCURACY + peak.error:
                raise NumericalError(
                    f"the SDP gives {proof.level:.9g} and the level sets {peak.value:.9g}, so the "
                    "SDP has not reached its accuracy. The default method does not need it."
                )
            result = replace(result, value=proof.level, impact=proof.level * threshold)
            result = replace(result, error=max(ACCURACY, result.error), certificate=proof)
    return result


def _describe(peak: Peak, scenario: Scenario, terminal: Terminal, energy: float | None) -> Gain:
    structure, blind, channels = peak.structure, peak.blindness, scenario.channels
    direction = None
    if blind is not None:
        reason = why_unbounded(blind, structure, channels)
        direction = blind.direction
    elif peak.value == 0:
        reason = "The open channels do not reach y_p." if channels else "No channel is open."
    elif peak.frequency is None:
        reason = "The worst attack grows until the alarm, and so beats every sinusoid."
    else:
        direction = _direction(peak)
        reason = "The residual has no zero on the unit circle."
        if energy is not None:
            reason = "The limit on the attack's energy keeps the impact finite."
        elif structure.rank < len(channels) or any(map(_on_circle, structure.reduction.removed)):
            reason = "y_p shares the residual's null space and its zeros on the unit circle."
    return Gain(
        value=peak.value,
        impact=peak.value * scenario.threshold,
        frequency=peak.frequency,
        direction=None if direction is None else frozen(unit(direction)),
        channels=channels,
        reason=reason,
        error=peak.error + (ENERGY_TOLERANCE if energy is not None else 0),
        decided=blind is None or blind.decided,
        terminal=terminal,
        energy=energy,
        certificate=None,
        _structure=structure if energy is None else None,
    )


def _on_circle(z: complex) -> bool:
    return abs(abs(z) - 1) < 1e-9


def _direction(peak: Peak) -> Array:
    """The worst direction in the loop's own channels; on a shared zero, its limit."""
    assert peak.frequency is not None
    reduction = peak.structure.reduction
    on_zero = any(abs(np.exp(1j * peak.frequency) - z) < 1e-6 for z in reduction.removed)
    if peak.direction is not None and not on_zero:
        frequency, inner = peak.frequency, peak.direction
    else:
        frequency = peak.frequency + 1e-4
        inner = best_direction(*respond(reduction.loop, frequency))[1]
    return reduction.lifted(np.exp(1j * frequency), inner)
