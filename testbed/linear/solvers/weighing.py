"""The impact of a loop under an energy limit, a threshold for each residual, or both.

The limits are numbered: first the alarm, or each residual's own alarm, and then the energy.
"""

from dataclasses import dataclass, replace

import numpy as np

from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.response import respond
from testbed.linear.solvers.batch import Gains, gains
from testbed.linear.solvers.cuts import Bracket, Sinusoid, most_harm
from testbed.linear.system import Matrices
from testbed.linear.zeros.verdict import Structure


@dataclass(frozen=True, eq=False)
class Limited(Bracket):
    """Both bounds on each loop's impact.

    The ``directions`` of a loop that is listed in ``reduced`` are inputs of that reduced loop.
    """

    _problems: "_Loops"

    def sinusoids(self) -> list[Sinusoid]:
        """The mixture that reaches the first loop's finite impact, with the largest share first."""
        if not any(0 in rows for rows, _, _ in self.reduced):
            own = np.eye(self.directions.shape[2])[None]
            return self.merged(self._problems).mixture(own, ())
        # A signal needs the filter that leads back to the channels, which a stack does not keep.
        reduction = Structure(self._problems.loops.pick(0)).reduction
        core = _Loops(reduction.loop.pick(None), self._problems.member)
        with np.errstate(all="ignore"):
            found = most_harm(core, core.equal_weights, reduction.taps.shape[2])
        if not found.value[0] < np.inf:
            raise NumericalError("the limits could not be weighed in double precision")
        return found.merged(core).mixture(reduction.taps, reduction.removed)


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
    rows = loops.Cr.shape[1] // max(1, alarms.shape[1])  # A loop may have no limited signal.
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

    @property
    def equal_weights(self) -> Array:
        limits = self.member.shape[1]
        return np.full((len(self.loops.A), limits), 1 / limits)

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
    problems = _Loops(*as_limits(loops, threshold, energy, alarms, attack))
    with np.errstate(all="ignore"):
        if energy is None or attack is not None:
            found = _from_equal_weights(problems)
        else:
            # The energy limit alone always gives a finite gain, and a well-conditioned one.
            start = np.zeros_like(problems.equal_weights)
            start[:, -1] = 1.0
            found = most_harm(problems, start, loops.B.shape[2])
    return Limited(**vars(found), _problems=problems)


def _from_equal_weights(problems: _Loops) -> Bracket:
    """Equal weights decide whether the impact is finite, as any others are within a factor of them.

    Where both outputs vanish, no sinusoid has a ratio. So a loop with a shared null space or a
    shared zero on the circle is solved without them, which changes no row's share at any frequency.
    """
    loops, start = problems.loops, problems.equal_weights
    first = gains(loops)
    found = replace(Bracket.empty(start, loops.B.shape[2]), reduced=first.reduced)
    whole = np.ones(len(start), bool)
    for rows, _, _ in first.reduced:
        whole[rows] = False
    groups = [(np.flatnonzero(whole), loops.pick(whole), np.ones(whole.sum())), *first.reduced]
    for rows, cores, units in groups:
        value = first.value[rows] / units * start.shape[1]
        known = Gains(value, first.frequency[rows], first.outcome[rows])
        part = most_harm(_Loops(cores, problems.member), start[rows], cores.B.shape[2], first=known)
        for name, array in vars(part).items():
            if isinstance(array, np.ndarray):
                getattr(found, name)[(rows, *map(slice, array.shape[1:]))] = array
        found.value[rows] *= units
        found.lower[rows] *= units
    return found
