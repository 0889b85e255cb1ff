"""The gain of attacks that need not end."""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from testbed.errors import NumericalError
from testbed.linear.arrays import spectral_radius
from testbed.linear.response import fed_back
from testbed.linear.riccati import FREE_TOLERANCE, free_gain
from testbed.linear.solvers.peak import WORST_ERROR, Peak
from testbed.linear.system import Matrices
from testbed.linear.zeros.staircase import staircase
from testbed.linear.zeros.verdict import Structure

# A few roundings of each entry.
NUDGE = 1e-15


def freed(peak: Peak) -> Peak:
    """The gain with a free terminal state, from the paper's gain."""
    structure = peak.structure
    if not 0 < peak.value < math.inf:
        return peak
    if structure.escape is not None:
        return Peak(math.inf, structure, blindness=structure.escape)
    if len(structure.outer.Cr) == structure.rank:
        return peak  # Gp Gr⁻¹ is stable and causal, so y_p cannot run ahead of the residual.
    # There is no handy bound on this one's rounding, so it is found again from nudged data.
    rng, unit = np.random.default_rng(0), float(structure.scaled.gain_unit)
    nudged = Structure(
        Matrices(*(M * (1 + NUDGE * rng.uniform(-1, 1, M.shape)) for M in structure.scaled.loop))
    )
    value = _free_value(structure, peak.value)
    again = _free_value(nudged, peak.value / unit) * unit
    error = FREE_TOLERANCE + peak.error + 10 * abs(again / value - 1)
    if not error <= WORST_ERROR:
        raise NumericalError("the free gain depends on the last digits of the data")
    # A free gain above the paper's is reached by a growing attack, and at no frequency.
    if value <= peak.value * (1 + FREE_TOLERANCE / 2):
        return replace(peak, error=error)
    return Peak(value, structure, error=error)


def _free_value(structure: Structure, rest: float) -> float:
    unit = float(structure.scaled.gain_unit)
    if not structure.blindness and (prompt := _without_delay(structure.reduction.loop)):
        structure = Structure(prompt, full_rank=True)
        unit *= float(structure.scaled.gain_unit)
    if structure.blindness or structure.escape:
        return math.inf
    return free_gain(structure.outer, rest / unit) * unit


def _without_delay(loop: Matrices) -> Matrices | None:
    """A stable loop with the same free gain and no shared delay, or None if there is none to cut.

    Behind a long chain the first response is tiny, and the Riccati equation would lose it.
    """
    stairs = staircase(loop.pick(None))
    if not stairs.steps or stairs.unseen is not None or stairs.lost[0]:
        return None
    short = stairs.loops.pick(0)
    A, B = short.A, short.B
    if spectral_radius(A) <= (1 + spectral_radius(loop.A)) / 2:
        return short
    X = scipy.linalg.solve_discrete_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    return fed_back(short, -np.linalg.solve(np.eye(B.shape[1]) + B.T @ X @ B, B.T @ X @ A))
