"""Merge states that are exact copies, such as a dead time in both a plant and its observer."""

import numpy as np
import scipy.sparse

from testbed.linear.arrays import Array
from testbed.linear.system import Matrices

# A smaller loop is solved in less time than it takes to look for copies.
LEAST_STATES = 120


def without_copies(loops: Matrices) -> tuple[Matrices, Array]:
    """Discrete loops with one state for any that have the same update, and the states kept.

    Such states are equal after one step. So every response stays exactly as it was, and the only
    poles and zeros that are lost lie at ``z = 0``.
    """
    n = loops.A.shape[-1]
    if n < LEAST_STATES:
        return loops, np.arange(n)
    kept, place = np.unique(_originals(loops), return_inverse=True)
    if len(kept) == n:
        return loops, np.arange(n)
    adding = scipy.sparse.csr_array((np.ones(n), (np.arange(n), place)))
    A, Cp, Cr = (
        np.array([M @ adding for M in stack]) for stack in (loops.A[:, kept], loops.Cp, loops.Cr)
    )
    return loops._replace(A=A, B=loops.B[:, kept], Cp=Cp, Cr=Cr), kept


def _originals(loops: Matrices) -> Array:
    """For each state, the first that has the same update. A copy of a copy is found too."""
    originals, links = np.arange(loops.A.shape[-1]), np.asarray(loops.A.any(axis=0))
    seen: dict[tuple[bytes, ...], int] = {}
    for state, row in enumerate(links):
        # Adding 0 turns −0 into 0, whose bytes differ.
        update = originals[row], loops.A[:, state, row], loops.B[:, state] + 0.0
        originals[state] = seen.setdefault(tuple(part.tobytes() for part in update), state)
    return originals
