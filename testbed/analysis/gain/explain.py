"""Verdicts in words."""

import cmath
from collections.abc import Sequence

import numpy as np

from testbed.analysis.gain.invariant_zeros import null_space
from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.response import is_resolved
from testbed.linear.system import Matrices
from testbed.linear.view import BilinearMap, View
from testbed.linear.zeros.local import LocalZero
from testbed.linear.zeros.pencil import GENERIC_POINTS
from testbed.linear.zeros.reduction import Blindness
from testbed.linear.zeros.staircase import staircase
from testbed.linear.zeros.verdict import Structure
from testbed.notes import Note
from testbed.result import channel_list

# A channel with less than this share of a direction, units taken out, is not part of it.
NEGLIGIBLE_SHARE = 1e-7
# A zero that is no further than this from the unit circle was placed on it.
ON_CIRCLE = 1e-14
UNDECIDED = (
    "Undecided: a zero or a cancellation is too close to decide in double precision, so the gain "
    "is counted as infinite, though it may be finite."
)
_UNENDING = (
    "Warning: an attack that never ends can do unbounded harm here (the free gain is infinite); "
    "the figure given holds only for attacks that end."
)


def _along(shares: Array, channels: Sequence[str]) -> str:
    return channel_list(
        [channels[int(j)] for j in np.flatnonzero(shares > NEGLIGIBLE_SHARE * shares.max())]
    )


def _place(z: complex, view: View) -> str:
    """A zero of the discrete loop, named in the user's plane."""
    point, outside = complex(view.point(z)), abs(z) > 1 + ON_CIRCLE
    if isinstance(view, BilinearMap):
        point = point if outside else complex(0, point.imag)
        letter, where = "s", "on the imaginary axis to within rounding"
        where = "in the right half-plane" if outside else where
    else:
        where = f"on the unit circle to within rounding, at {abs(cmath.phase(z)):.6g} rad/sample"
        letter, where = "z", "outside the unit circle" if outside else where
    imaginary = f" ± {abs(point.imag):.10g}i" if point.imag else ""
    return f"{letter} = {point.real:.10g}{imaginary} ({where})"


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


def _null_space(loop: Matrices, rank: int, channels: Sequence[str]) -> str:
    basis = null_space(loop, GENERIC_POINTS[0], len(channels) - rank)
    return (
        f"The residual has rank {rank} on {len(channels)} open channel(s), so at every frequency "
        f"it has a null space, along {_along(np.abs(basis).max(axis=1), channels)}. y_p "
        "does not share it, and an attack there leaves no residual at all."
    )


def _is_lost(loop: Matrices, z: complex) -> bool:
    return abs(z) <= 1 + ON_CIRCLE and not is_resolved(loop.pick(None), np.array([z]))[0]


def why_unbounded(
    blind: Blindness, structure: Structure, channels: Sequence[str], view: View
) -> str:
    """The reason for an infinite gain that the discrete core has found."""
    zero, along = blind.zero, ""
    if zero is not None and blind.direction is not None:
        direction = view.direction(zero.point, blind.direction)
        along = _along(np.abs(direction) / view.channel_units, channels)
    if zero is None and isinstance(view, BilinearMap):
        text = "The residual all but loses its rank at every frequency, and y_p does not."
    elif zero is None:
        text = _null_space(structure.live, structure.rank, channels)
    elif cmath.isinf(view.point(zero.point)) and isinstance(view, BilinearMap):
        text = "At high frequencies the residual all but vanishes beside y_p."
    elif cmath.isinf(view.point(zero.point)):
        text = (
            f"Along {along}, the residual responds {zero.excess} step(s) later than y_p, so the "
            "last steps of an attack do any harm before the alarm can sound."
        )
    elif not blind.decided and _is_lost(blind.within.loop, zero.point):
        text = (
            f"At {_place(zero.point, view)} the residual is the difference of terms so large that "
            "rounding hides it."
        )
    elif zero is structure.split:
        text = (
            f"The residual and y_p share a zero at {_place(zero.point, view)}, and each has "
            "another so close to it that rounding hides the ratio between them."
        )
    else:
        text = f"The residual has a zero at {_place(zero.point, view)} of multiplicity "
        text += str(zero.multiplicity)
        text += f", along {along}; {_unshared(zero, structure)}." if zero.excess else "."
    return text if blind.decided else f"{UNDECIDED} {text}"


def why_unseen(view: BilinearMap, channels: Sequence[str]) -> tuple[str, Array | None]:
    """Why a continuous loop's residual misses a fast attack, and that attack's direction.

    There is no direction if the residual has a null space that ``y_p`` does not share.
    """
    group = view.group
    left = group.stairs.loops
    alone = left._replace(Cp=left.Cp[:, :0], Dp=left.Dp[:, :0])
    both = alone._replace(Cr=np.hstack([left.Cr, left.Cp]), Dr=np.hstack([left.Dr, left.Dp]))
    (states, rank), (joint_states, joint_rank) = (
        staircase(loops).loops.B.shape[1:] for loops in (alone, both)
    )
    if joint_rank > rank:
        loop = group.prepared.loops.pick(0)
        return _null_space(loop, rank, channels), None
    direction = view.direction(-1.0, np.eye(left.B.shape[2])[group.stairs.unseen])
    return (
        f"Along {_along(np.abs(direction) / view.channel_units, channels)}, the residual rolls off "
        f"faster than y_p: its relative degree is higher by {joint_states - states}. So the ratio "
        "grows without limit as the frequency rises, and a fast enough attack does any harm."
    ), direction


def escape_note(
    structure: Structure, channels: Sequence[str], view: View | None = None
) -> Note | None:
    """What the paper's finite gain leaves out, if an attack that need not end does much more.

    Its code is ``unending`` for an unstable zero, and ``late-residual`` for a mere delay. A
    continuous loop needs the ``view`` whose discrete loop has this ``structure``.
    """
    try:
        escape = structure.escape
    except (NumericalError, np.linalg.LinAlgError) as error:
        text = f"Whether an unending attack can do unbounded harm is undecided: {error}."
        return Note(text, "unending-undecided", "caution")
    if escape is None or escape.zero is None:
        return None
    view = view or View(structure.given, structure.given)
    reason = why_unbounded(escape, structure, channels, view)
    if cmath.isinf(view.point(escape.zero.point)):
        text = f"The free gain is infinite, though by delay alone. {reason}"
        return Note(text, "late-residual", "caution")
    return Note(f"{_UNENDING} {reason}", "unending", "warning")
