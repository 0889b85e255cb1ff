"""Verdicts in words."""

import cmath
from collections.abc import Sequence

import numpy as np

from testbed.analysis.gain.structure.local import LocalZero
from testbed.analysis.gain.structure.pencil import GENERIC_POINTS
from testbed.analysis.gain.structure.verdict import Blindness, Structure
from testbed.analysis.gain.structure.zeros import null_space
from testbed.errors import NumericalError
from testbed.model.arrays import Array
from testbed.summary import channel_list

# A channel with less than this share of a direction, units taken out, is not part of it.
NEGLIGIBLE_SHARE = 1e-7


def _along(direction: Array, structure: Structure, channels: Sequence[str]) -> str:
    shares = np.abs(direction) / structure.scaled.channels
    return channel_list(
        [channels[int(j)] for j in np.flatnonzero(shares > NEGLIGIBLE_SHARE * shares.max())]
    )


def _point(z: complex) -> str:
    return f"{z.real:.10g}" if z.imag == 0 else f"{z.real:.10g} ± {abs(z.imag):.10g}i"


def _unshared(zero: LocalZero, structure: Structure) -> str:
    order = len(zero.chain)
    if order == zero.excess:
        if structure.performance_vanishes(zero.point):
            return "y_p has a zero there too, but along another direction"
        return "y_p does not have this zero"
    return (
        f"y_p shares its direction but not its whole chain: along it the residual vanishes to "
        f"order {order}, and y_p only to order {order - zero.excess}"
    )


def why_unbounded(blind: Blindness, structure: Structure, channels: Sequence[str]) -> str:
    zero = blind.zero
    along = "" if blind.direction is None else _along(blind.direction, structure, channels)
    if zero is None:
        loop, nullity = structure.scaled.loop, len(channels) - structure.rank
        basis = null_space(loop, GENERIC_POINTS[0], nullity)
        used = np.abs(basis).max(axis=1) * structure.scaled.channels
        text = (
            f"The residual has rank {structure.rank} on {len(channels)} open channel(s), so at "
            f"every frequency it has a null space, along {_along(used, structure, channels)}. y_p "
            "does not share it, and an attack there leaves no residual at all."
        )
    elif cmath.isinf(zero.point):
        text = (
            f"Along {along}, the residual responds "
            f"{zero.excess} step(s) later than y_p, so the last steps of an attack do any harm "
            "before the alarm can sound."
        )
    else:
        where = f"on the unit circle to within rounding, at {abs(cmath.phase(zero.point)):.6g} "
        where += "rad/sample"
        if abs(zero.point) > 1 + 1e-14:
            where = "outside the unit circle"
        text = (
            f"The residual has a zero at z = {_point(zero.point)} ({where}) of multiplicity "
            f"{zero.multiplicity}"
        )
        text += f", along {along}; {_unshared(zero, structure)}." if zero.excess else "."
    if blind.decided:
        return text
    return (
        "Undecided: a zero or a cancellation is too close to decide in double precision, so the "
        f"gain is counted as infinite, though it may be finite. {text}"
    )


def escape_note(structure: Structure, channels: Sequence[str]) -> str | None:
    """What the paper's finite gain leaves out, if an attack that need not end does much more."""
    try:
        escape = structure.escape
    except (NumericalError, np.linalg.LinAlgError) as error:
        return f"Whether an unending attack can do unbounded harm is undecided: {error}."
    if escape is None or escape.zero is None:
        return None
    reason = why_unbounded(escape, structure, channels)
    if cmath.isinf(escape.zero.point):
        return f"The free gain is infinite, though by delay alone. {reason}"
    return (
        "Warning: an attack that never ends can do unbounded harm here (the free gain is "
        f"infinite); the figure given holds only for attacks that end. {reason}"
    )
