"""Cheap lower bounds on the risk of any set of open channels.

The ratio at one frequency is at most the gain, and a subset of the channels needs only a block of
the same two Gram matrices. The frequencies are the peaks met so far, on the samples that mattered.
"""

import math
from dataclasses import dataclass

import numpy as np

from testbed.analysis.defence.problem import Channels, Problem
from testbed.analysis.gain import Outcome
from testbed.analysis.risk import chunk_size
from testbed.model.arrays import Array
from testbed.model.assembly import assemble

# This share of each column's uncancelled energy is set against the bound, and outweighs rounding.
SAFETY = 1e-12
# Where there is no peak, as on a null space, any frequency shows the blindness.
ANY_FREQUENCY = 0.83
MOST_ANCHORS = 10
ANCHOR_BYTES = 200e6
# With an energy limit, the directions tried: those best for these weights of the two limits.
WEIGHTS = (1e-3, 0.5, 1 - 1e-3)


@dataclass(frozen=True, eq=False)
class Anchor:
    """``Gp*Gp`` and ``Gr*Gr / threshold`` over all channels, for some samples."""

    samples: Array
    harm: Array
    alarm: Array
    floor: Array


class Bounds:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.anchors: list[Anchor] = []
        self.version = 0
        records = problem.evaluate(frozenset())
        self.unstable = np.flatnonzero(records["outcome"] == Outcome.UNSTABLE)
        self.learn(np.arange(len(records)), records, lead=True)

    def learn(self, samples: Array, records: Array, *, lead: bool) -> None:
        """Keep the peaks of the worst of these samples. Quick bounds use the ``lead`` alone."""
        stable = records["outcome"] != Outcome.UNSTABLE
        worst = np.argsort(-records["impact"][stable], kind="stable")[: self.problem.tail]
        samples, frequencies = samples[stable][worst], records["frequency"][stable][worst]
        if not samples.size:
            return
        size = chunk_size(self.problem.scenario, 10**7)
        parts = [
            self._grams(samples[start : start + size], frequencies[start : start + size])
            for start in range(0, len(samples), size)
        ]
        anchor = Anchor(samples, *map(np.concatenate, zip(*parts, strict=True)))
        self.anchors.insert(0 if lead else 1, anchor)
        room = int(ANCHOR_BYTES / max(1, 2 * anchor.harm.nbytes))
        del self.anchors[max(1, min(MOST_ANCHORS, room)) :]
        self.version += 1

    def _grams(self, samples: Array, frequencies: Array) -> tuple[Array, Array, Array]:
        scenario = self.problem.scenario
        A, B, Cp, Dp, Cr, Dr = assemble(scenario, self.problem.values[samples])
        z = np.exp(1j * np.nan_to_num(frequencies, nan=ANY_FREQUENCY))[:, None, None]
        X = np.linalg.solve(z * np.eye(A.shape[1]) - A, B + 0j)
        grams, margins = [], []
        for C, D in ((Cp, Dp), (Cr, Dr)):
            G = C @ X + D
            grams.append(G.conj().mT @ G)
            margins.append(SAFETY * ((np.abs(C) @ np.abs(X) + np.abs(D)) ** 2).sum(axis=1))
        # A column that no residual sees at all still needs a floor that can be divided by.
        floor = np.maximum(margins[1], 1e-30 * margins[0] + 1e-200) / scenario.threshold
        identity = np.eye(B.shape[2])
        harm = grams[0] - margins[0][:, None] * identity
        return harm, grams[1] / scenario.threshold + floor[:, None] * identity, floor

    def impacts(self, opened: Channels, *, quick: bool) -> tuple[Array, bool]:
        """A lower bound for each sample, and whether the residual looks blind somewhere."""
        lows, blind = np.zeros(len(self.problem.values)), False
        lows[self.unstable] = math.inf
        index = np.array(sorted(opened), int)
        for anchor in self.anchors[: 1 if quick else None] if opened else ():
            harm, alarm = (M[:, index[:, None], index] for M in (anchor.harm, anchor.alarm))
            if (energy := self.problem.runner.energy) is None:
                factor = np.linalg.cholesky(alarm)
                pivots = np.abs(np.diagonal(factor, axis1=1, axis2=2)) ** 2
                blind |= bool((pivots < 1e3 * anchor.floor[:, index]).any())
                inverse = np.linalg.inv(factor)
                found = np.linalg.eigvalsh(inverse @ harm @ inverse.conj().mT)[:, -1]
            else:
                found = _limited(harm, alarm, energy)
            lows[anchor.samples] = np.maximum(lows[anchor.samples], found)
        return lows, blind

    def risk(self, opened: Channels, *, quick: bool) -> tuple[float, bool]:
        lows, blind = self.impacts(opened, quick=quick)
        return float(self.problem.measure(lows)), blind

    def probe(self, opened: Channels) -> float:
        """A closer bound: the true impacts of the samples that look worst, a tenth of the work."""
        problem = self.problem
        lows = self.impacts(opened, quick=False)[0]
        samples = np.sort(np.argsort(-lows, kind="stable")[: problem.tail])
        scenario = problem.leaving(problem.everything - opened)
        records = problem.runner.run(scenario, problem.values[samples])
        known = records["outcome"] != Outcome.FAILED
        lows[samples[known]] = records["impact"][known]
        self.learn(samples, records, lead=False)
        return float(problem.measure(lows))


def _limited(harm: Array, alarm: Array, energy: float) -> Array:
    """The harm of a few good sinusoids, each scaled to meet both limits."""
    best = np.zeros(len(harm))
    for weight in WEIGHTS:
        both = (1 - weight) * alarm + weight / energy * np.eye(harm.shape[1])
        inverse = np.linalg.inv(np.linalg.cholesky(both)).conj().mT
        v = inverse @ np.linalg.eigh(inverse.conj().mT @ harm @ inverse)[1][..., -1:]
        done, seen = ((v.conj().mT @ M @ v).real[:, 0, 0] for M in (harm, alarm))
        spent = (np.abs(v) ** 2).sum(axis=(1, 2)) / energy
        best = np.maximum(best, done / np.maximum(seen, spent))
    return best
