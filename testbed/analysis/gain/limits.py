"""The impact of a loop under an energy limit, a threshold for each residual, or both.

The limits are numbered: first the alarm, or each residual's own alarm, and then the energy.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.analysis.gain.batch import Gains, gains
from testbed.analysis.gain.cuts import NEARBY_ZERO as NEARBY_ZERO
from testbed.analysis.gain.cuts import Bracket, Sinusoid, solve
from testbed.analysis.gain.level_set import quick_peaks
from testbed.analysis.gain.response import respond
from testbed.analysis.gain.structure.verdict import Reduction, Structure
from testbed.errors import NumericalError
from testbed.model.arrays import Array
from testbed.model.loop import Matrices


@dataclass(frozen=True, eq=False)
class Limited(Bracket):
    """Both bounds on each loop's impact. Where a loop has an entry in ``reductions``, its
    ``directions`` are inputs of that reduction.
    """

    reductions: Mapping[int, Reduction]
    spending: Array

    def sinusoids(self, index: int = 0) -> list[Sinusoid]:
        """The mixture that does the harm ``lower`` to one loop, with the largest share first."""
        if (reduction := self.reductions.get(index)) is not None:
            return self.mixture(index, reduction.taps, reduction.removed)
        return self.mixture(index, np.eye(self.directions.shape[2])[None], ())


def stacked(
    loops: Matrices,
    weights: Array,
    threshold: float,
    energy: float | None = None,
    attack: tuple[Array, Array] | None = None,
) -> Matrices:
    """The loops whose residual is every limited signal, each times ``√(weight / limit)``.

    Their gain is a bound on the impact, and equals it at the best weights.
    """
    _, n, m = loops.B.shape
    alarms = weights if energy is None else weights[:, :-1]
    rows = loops.Cr.shape[1] // alarms.shape[1]
    own = np.repeat(np.sqrt(alarms / threshold), rows, axis=1)[:, :, None]
    Cr, Dr = own * loops.Cr, own * loops.Dr
    if energy is not None:
        added = np.sqrt(weights[:, -1] / energy)[:, None, None]
        C, D = (np.zeros((m, n)), np.eye(m)) if attack is None else attack
        Cr, Dr = np.hstack([Cr, added * C]), np.hstack([Dr, added * D])
    return loops._replace(Cr=Cr, Dr=Dr)


def as_limits(
    loops: Matrices,
    threshold: float,
    energy: float | None,
    alarms: int,
    attack: tuple[Array, Array] | None = None,
) -> tuple[Matrices, Array]:
    """The loops with every limited signal in the residual, scaled to a limit of 1; and a matrix
    whose entry ``[row, limit]`` is 1 where that row counts toward that limit.
    """
    count, residuals, _ = loops.Dr.shape
    alarms = max(1, alarms)
    limits = alarms + (energy is not None)
    loops = stacked(loops, np.ones((count, limits)), threshold, energy, attack)
    limit = np.full(loops.Cr.shape[1], alarms)
    limit[:residuals] = np.repeat(np.arange(alarms), residuals // alarms)
    return loops, np.eye(limits)[limit]


@dataclass(frozen=True, eq=False)
class _Loops:
    """The result of ``as_limits`` as problems for the solver."""

    loops: Matrices
    member: Array

    def peaks(self, active: Array, weights: Array) -> Gains:
        return gains(stacked(self.loops.pick(active), weights @ self.member.T, 1.0))

    def hints(self, active: Array) -> Array:
        return np.empty((len(active), 0))

    def respond(self, active: Array, frequencies: Array) -> tuple[Array, Array]:
        return respond(self.loops.pick(active[:, None]), frequencies)


def limited_impacts(
    loops: Matrices,
    threshold: float,
    energy: float | None = None,
    *,
    alarms: int = 1,
    attack: tuple[Array, Array] | None = None,
) -> Limited:
    """The most harm of an attack that ends, for each loop of a stack.

    Parameters
    ----------
    threshold, alarms
        The residual's rows form ``alarms`` equal blocks, and each has the threshold to itself.
    energy, attack
        A limit on the attack's own energy. The attack is the loop's input ``v``, or else
        ``C x + D v`` for ``attack = (C, D)``.
    """
    count, _, m = loops.B.shape
    loops, member = as_limits(loops, threshold, energy, alarms, attack)
    start = np.ones((count, member.shape[1]))
    with np.errstate(all="ignore"):
        if energy is None or attack is not None:
            return _from_equal_weights(loops, member, start / start.shape[1])
        # The energy limit alone always gives a finite gain, and a well-conditioned one.
        start[:, :-1] = 0.0
        found = solve(_Loops(loops, member), start, m)
        Gp, Gy = respond(loops.pick(np.arange(count)[:, None]), np.nan_to_num(found.frequencies))
        v = found.directions[..., None]
        spending = (abs(Gy @ v) ** 2)[..., 0] @ member / (abs(Gp @ v) ** 2).sum(axis=2)
        spending[np.isnan(found.frequencies)] = math.nan
    return Limited(**vars(found), reductions={}, spending=spending)


def _from_equal_weights(loops: Matrices, member: Array, start: Array) -> Limited:
    """Equal weights decide whether the impact is finite, as any others are within a factor of them.

    Where both outputs vanish, no sinusoid has a ratio. So a loop with a shared null space or a
    shared zero on the circle is solved without them, which changes no row's share at any frequency.
    """
    count, _, m = loops.B.shape
    quick, reductions, units = quick_peaks(loops), {}, np.ones(count)
    for index in np.flatnonzero((quick.radius < 1) & ~quick.trusted).tolist():
        try:
            structure = Structure(loops.pick(index))
            if structure.harmless or structure.blindness is not None:
                continue
        except (NumericalError, np.linalg.LinAlgError):
            continue  # Its gain fails in the same way, and the outcome says so.
        if structure.rank < m or structure.reduction.removed:
            reductions[index], units[index] = structure.reduction, structure.scaled.gain_unit
    groups: dict[tuple[int, ...], list[int]] = {}
    cores = [reductions[i].loop if i in reductions else loops.pick(i) for i in range(count)]
    for index, core in enumerate(cores):
        groups.setdefault(core.B.shape, []).append(index)
    found = Bracket.empty(start, m)
    for (_, channels), group in groups.items():
        stack = Matrices(*map(np.stack, zip(*(cores[index] for index in group), strict=True)))
        part = solve(_Loops(stack, member), start[group], channels)
        for name, array in vars(part).items():
            if isinstance(array, np.ndarray):
                getattr(found, name)[(group, *map(slice, array.shape[1:]))] = array
    found.value[:] *= units
    found.lower[:] *= units
    return Limited(**vars(found), reductions=reductions, spending=start)
