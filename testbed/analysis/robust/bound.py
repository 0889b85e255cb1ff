"""The most mean harm of one attack that is stealthy on every one of many plants.

Each plant's alarm is a limit. Few of them bind, so the solver for several limits is given a few
plants, and any plant that would detect its answer joins them. The harm is always the mean of all.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from testbed.analysis.robust.plants import Plants, pieces, side_by_side
from testbed.analysis.robust.spectrum import Spectrum
from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Outcome
from testbed.linear.solvers.cuts import Bracket, Sinusoid, most_harm
from testbed.linear.solvers.peak import Peak
from testbed.linear.solvers.weighing import as_limits, stacked
from testbed.linear.system import Matrices
from testbed.progress import Progress, silent

# The solver stops at this relative gap, and a plant joins if its alarm is passed by this share.
# Other draws of the plants would change the answer by far more.
TOLERANCE = 1e-4
# With more than a few plants at their limits, those digits would cost minutes, and this is the gap.
FEW, COARSE = 6, 1e-3
# After this many rounds, or with this many plants in the solver, the bounds stay as they are.
MAX_ROUNDS, MOST_MEMBERS = 30, 100
# Beside a shared zero, the ratio may change this many times more than a few plants show.
SAFETY = 10


@dataclass(frozen=True, eq=False)
class Robust:
    """No attack that is stealthy on all the plants has a mean harm above ``value``.

    Attributes
    ----------
    lower, sinusoids
        The mean harm of the best mixture of sinusoids, and that mixture.
    joint
        The few plants that matter most, side by side as one loop, with their limits weighted.
    peak
        The gain of ``joint``, if it shows that discrete plants' ``value`` is zero or infinite.
    error
        How far apart the search knowingly left the two bounds, as a share of the lower.
    """

    value: float
    lower: float
    sinusoids: list[Sinusoid]
    joint: Matrices
    peak: Peak | None
    error: float = 0.0


def robust_impact(
    loops: Matrices,
    shares: Array,
    threshold: float,
    energy: float | None = None,
    *,
    alarms: int = 1,
    attack: tuple[Array, Array] | None = None,
    continuous: bool = False,
    progress: Progress = silent,
) -> Robust:
    """Both bounds for a stack of stable loops, whose harms are weighted by ``shares``.

    The limits are as in ``limited_impacts``.
    """
    loops, member = as_limits(loops, threshold, energy, alarms, attack)
    plants = Plants.of(loops, continuous=continuous)
    shared = plants.shared
    members, joint = list(shared.members), side_by_side(loops.pick(np.array(shared.members)))
    if not shared.bounded:
        return Robust(math.inf, math.inf, [], joint, shared.peak)
    if shared.peak is not None and shared.peak.value == 0 and not shared.rank:
        return Robust(0.0, 0.0, [], joint, shared.peak)
    plants = plants.reduced()
    roots = np.sqrt(shares / shares.sum())[:, None, None]
    spectrum = Spectrum(partial(_mean_harm, plants, roots, progress), plants.poles)
    known = np.empty(0)
    for left in reversed(range(MAX_ROUNDS)):
        spectrum.limit(
            partial(_rows, plants, members[:]), np.kron(np.eye(len(members)), member), known
        )
        limits = spectrum.member.shape[1]
        tolerance = TOLERANCE if len(members) <= FEW else COARSE
        found = most_harm(
            spectrum, np.full((1, limits), 1 / limits), plants.taps.shape[2], tolerance
        )
        if found.value[0] == 0:
            return Robust(0.0, 0.0, [], joint, shared.peak)
        if found.outcome[0] != Outcome.BOUNDED:
            raise NumericalError("the plants' responses are lost in rounding")
        known = np.unique(found.frequencies[found.shares > 0])
        spending = _spending(plants, roots, member, found)
        spent = spending.sum(axis=0).max(axis=1)
        over = np.flatnonzero(spent > 1 + tolerance)
        if over.size and left and len(members) < MOST_MEMBERS:
            # The plant farthest over its limit joins. Where many bind, so does each sinusoid's own.
            own = over[spending[:, over].max(axis=2).argmax(axis=1)] if len(known) > 2 else []
            members += sorted({int(spent.argmax()), *map(int, own)})
            continue
        # Until here a narrow peak may have gone unseen, so only what follows is a bound.
        _resolve(spectrum, plants, members, len(shared.members), found.weights[0])
        peak = spectrum.peaks(np.zeros(1, int), found.weights)
        if peak.value[0] <= found.value[0] * (1 + tolerance):
            break
    value, lower = float(peak.value[0]), float(found.lower[0] / spent.max())
    error, seen = 3 * tolerance + float(spent.max() * peak.value[0] / found.value[0]) - 1, value
    for gap in plants.gaps:
        beside = spectrum.ratio(gap.angle, found.weights[0])
        value = max(value, beside * (1 + SAFETY * gap.rise) + SAFETY * gap.error * seen)
    error = (1 + error) * value / seen - 1
    assert shared.peak is not None
    removed = () if continuous else shared.peak.structure.reduction.removed
    sinusoids = found.merged(spectrum, tolerance).mixture(plants.taps, removed)
    sinusoids = [replace(tone, frequency=plants.frequency(tone.frequency)) for tone in sinusoids]
    rows = (spectrum.member @ found.weights[0]).reshape(len(members), -1)
    heavy = np.argsort(-rows.sum(axis=1))[:FEW]
    joint = side_by_side(stacked(loops.pick(np.array(members)[heavy]), rows[heavy], 1.0))
    return Robust(value, lower, sinusoids, joint, None, error)


def _mean_harm(plants: Plants, roots: Array, progress: Progress, angles: Array) -> Array:
    """A square root of the mean of ``Gp* Gp``, which keeps the digits that the mean would lose."""
    parts, runs = [], pieces(angles, plants.loops.A.size)
    for done, some in enumerate(runs, 1):
        Gp = roots * plants.respond(some)[0]
        parts.append(np.linalg.qr(Gp.reshape(len(some), -1, Gp.shape[3]), mode="r"))
        progress("frequency responses", done, len(runs))
    return np.concatenate(parts)


def _rows(plants: Plants, members: list[int], angles: Array) -> Array:
    Gr = plants.respond(angles, members)[1]
    return Gr.reshape(len(angles), -1, Gr.shape[3])


def _resolve(
    spectrum: Spectrum, plants: Plants, members: list[int], base: int, weights: Array
) -> None:
    """Resolve the weighted residual a few plants at a time, which resolves their sum too.

    The first ``base`` members are in every group, to give it full rank.
    """
    rows = (spectrum.member @ weights).reshape(len(members), -1)
    for first in range(base, max(len(members), base + 1), FEW):
        group = [*range(base), *range(first, min(first + FEW, len(members)))]
        spectrum.resolve(plants.discrete([members[i] for i in group]), rows[group].ravel())


def _spending(plants: Plants, roots: Array, member: Array, found: Bracket) -> Array:
    """The share of each limit that the mixture spends, shaped (sinusoid, plant, limit)."""
    used = found.shares[0] > 0
    directions = found.directions[0, used][:, None, :, None]
    Gp, Gr = (G @ directions for G in plants.respond(found.frequencies[0, used]))
    amounts = found.lower[0] * found.shares[0, used] / (np.abs(roots * Gp) ** 2).sum(axis=(1, 2, 3))
    return np.asarray(amounts[:, None, None] * np.abs(Gr[..., 0]) ** 2 @ member)
