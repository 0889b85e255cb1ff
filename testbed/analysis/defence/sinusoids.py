"""The harm of single sinusoids. No impact is lower, so they bound a set's risk without its gain."""

import math
from typing import NamedTuple

import numpy as np

from testbed.analysis.running.runner import chunk_size
from testbed.linear.arrays import Array
from testbed.linear.integrators import poles_of
from testbed.model.assembly import assemble
from testbed.model.scenario import Scenario

# To outweigh rounding, these shares are taken off the harm and added to the alarm: of the energy
# that a response would have if nothing cancelled, and of the error that the solve could amplify.
SAFETY, SOLVE_SAFETY = 1e-12, 1e-19
# Where there is no peak, as on a null space, any frequency shows that the residual is blind.
ANY_FREQUENCY = 0.83
# In continuous time, this factor beyond the poles stands in for infinity, and for a pole at s = 0.
BEYOND = 1e5
# A residual whose energy is within this factor of the safety margin may not see the attack at all.
BLIND = 1e3
# The harm is stationary in the level, so these few steps give it to full precision.
NEWTON_STEPS = 4


class Responses(NamedTuple):
    """``Gp*Gp`` less its margin, ``Gr / √threshold``, and the margins of its entries."""

    harm: Array
    rows: Array
    floor: Array

    def through(self, channels: Array) -> "Responses":
        harm = self.harm[..., channels[:, None], channels]
        return Responses(harm, self.rows[..., channels], self.floor[..., channels])

    def watching(self, rows: Array) -> "Responses":
        return Responses(self.harm, self.rows[..., rows, :], self.floor[..., rows, :])


class Spectrum(NamedTuple):
    """For each sample: the best harm, the eigenproblem behind it, and whether it looks infinite."""

    best: Array
    levels: Array
    directions: Array
    is_blind: Array


class Sinusoids:
    """Sinusoids on the open channels of a scenario, under its alarm and an energy limit."""

    def __init__(self, scenario: Scenario, values: Array, energy: float | None) -> None:
        self.scenario, self.values, self.energy = scenario, values, energy
        poles = poles_of(assemble(scenario, values[:1]).A[0], continuous=scenario.is_continuous)
        speeds = np.abs(poles.moving if scenario.is_continuous else 1 - poles.moving)
        moving = speeds[speeds > 0]
        self.slowest, self.fastest = (float(f(moving)) if moving.size else 1.0 for f in (min, max))
        self.lowest, self.highest = 0.0, math.pi
        if scenario.is_continuous:
            self.lowest = self.slowest / BEYOND if poles.is_integrator.any() else 0.0
            self.highest = self.fastest * BEYOND

    def grid(self, count: int) -> Array:
        """Both ends of the frequency axis, and the loop's own range between them."""
        top = 10 * self.fastest if self.scenario.is_continuous else 2.8
        return np.append([0.0, math.inf], np.geomspace(self.slowest / 10, top, count - 2))

    def responses(self, samples: Array, frequencies: Array) -> Responses:
        """Each sample's responses at its own frequency."""
        anywhere = ANY_FREQUENCY * (self.slowest if self.scenario.is_continuous else 1.0)
        frequencies = np.where(np.isnan(frequencies), anywhere, frequencies)
        points = 1j * np.clip(frequencies, self.lowest, self.highest)
        points = points if self.scenario.is_continuous else np.exp(points)
        size = chunk_size(self.scenario, 10**7)
        parts = [
            self._at(self.values[samples[start : start + size]], points[start : start + size])
            for start in range(0, len(samples), size)
        ]
        harm, rows, floor = map(np.concatenate, zip(*parts, strict=True))
        # At zero frequency, the commonest peak, real arithmetic is several times quicker.
        return Responses(*((harm, rows) if points.imag.any() else (harm.real, rows.real)), floor)

    def _at(self, values: Array, points: Array) -> Responses:
        A, B, Cp, Dp, Cr, Dr = assemble(self.scenario, values)
        M = points[:, None, None] * np.eye(A.shape[1]) - A
        try:
            inverse, X = np.linalg.inv(M), np.linalg.solve(M, B + 0j)
        except np.linalg.LinAlgError:  # A pole on this very frequency. No harm is claimed then.
            inverse, X, Dp = 0 * M, 0j * B, 0 * Dp
        # Pivoting leaves rounding error in states that a channel cannot reach at all. Only the
        # equation's own residual shows it, and without that term it would pass for harm.
        unsolved = np.abs(B - M @ X) / np.finfo(float).eps
        amplified = np.abs(inverse) @ (np.abs(M) @ np.abs(X) + unsolved)
        harm_margin, floor = (
            SAFETY * (np.abs(C) @ np.abs(X) + np.abs(D)) ** 2
            + SOLVE_SAFETY * (np.abs(C) @ amplified) ** 2
            for C, D in ((Cp, Dp), (Cr, Dr))
        )
        Gp, threshold = Cp @ X + Dp, self.scenario.threshold
        harm = Gp.conj().mT @ Gp - harm_margin.sum(axis=1)[:, None] * np.eye(B.shape[2])
        return Responses(harm, (Cr @ X + Dr) / math.sqrt(threshold), floor / threshold)

    def spectrum(self, at: Responses, rounds: int = 1) -> Spectrum:
        """The best sinusoids at each sample's frequency.

        Under several limits, each round solves for a weighted sum of them, and then gives more
        weight to those that its best sinusoid strains most (Lawson's iteration).
        """
        count, watched, m = at.rows.shape
        alarms = watched if self.scenario.alarm == "each" and watched else 1
        weights = np.ones((count, alarms + (self.energy is not None)))
        rounds, best = rounds if weights.shape[1] > 1 else 1, np.zeros(count)
        # A channel that no residual sees at all still needs a margin that can be divided by.
        least = 1e-42 * np.abs(np.diagonal(at.harm, axis1=1, axis2=2)) + 1e-250
        for step in range(rounds):
            margin = (weights[:, :alarms, None] * at.floor).sum(axis=1) + least
            diagonal = margin if self.energy is None else margin + weights[:, -1:] / self.energy
            alarm = at.rows.conj().mT @ (weights[:, :alarms, None] * at.rows)
            factor = np.linalg.cholesky(alarm + diagonal[:, None] * np.eye(m))
            inverse = np.linalg.inv(factor).conj().mT
            levels, vectors = np.linalg.eigh(inverse.conj().mT @ at.harm @ inverse)
            directions = inverse @ vectors
            harm, loads = self.harm(at, directions[..., -1:])
            best = np.maximum(best, harm[:, 0])
            if step + 1 < rounds:
                weights = np.maximum(weights * np.sqrt(loads[..., 0]), 1e-12)
        pivots = np.abs(np.diagonal(factor, axis1=1, axis2=2)) ** 2
        return Spectrum(best, levels, directions, (pivots < BLIND * margin).any(axis=1))

    def harm(self, at: Responses, directions: Array) -> tuple[Array, Array]:
        """The harm along each column, scaled to its tightest limit, and its use of each limit."""
        sizes = np.abs(directions) ** 2
        loads = np.abs(at.rows @ directions) ** 2 + at.floor @ sizes
        if self.scenario.alarm != "each" or not loads.shape[1]:
            loads = loads.sum(axis=1, keepdims=True)
        if self.energy is not None:
            loads = np.hstack([loads, sizes.sum(axis=1, keepdims=True) / self.energy])
        done = (directions.conj() * (at.harm @ directions)).real.sum(axis=1).clip(0)
        most = np.maximum(loads.max(axis=1), 1e-42 * done + 1e-250)
        return done / most, loads / most[:, None]

    def without_each(self, at: Responses, spectrum: Spectrum) -> Array:
        """The harm that is left when any one channel is closed, shaped (sample, channel).

        Closing a channel is one linear condition on the direction. The best level under it is a
        root of the secular equation, so one eigenproblem serves for all the channels.
        """
        V, top = spectrum.directions, spectrum.levels[:, -1:]
        others = (spectrum.levels[:, :-1] / np.maximum(np.abs(top), 1e-250))[:, None]
        shares = np.abs(V) ** 2
        shares /= shares.sum(axis=2, keepdims=True)
        own, shares = shares[..., -1], shares[..., :-1] + 1e-100
        lowest = others[..., -1] + 1e-13
        level = np.maximum(np.ones(own.shape), lowest)
        for _ in range(NEWTON_STEPS):
            terms = shares / (gaps := level[..., None] - others)
            total = terms.sum(axis=2)
            slope = 1 + own * (terms / gaps).sum(axis=2) / total**2
            level = np.maximum(level - (level + own / total - 1) / slope, lowest)
        mix = V[..., :-1].conj() / (level[..., None] - others)
        size = (mix * V[..., :-1]).sum(axis=2).real
        mix *= (V[..., -1] / np.where(size > 0, size, math.inf))[..., None]
        directions = V[..., -1:] - V[..., :-1] @ mix.mT
        # The bound is the harm of these very directions, so it holds however rough the roots are.
        return self.harm(at, directions * (1 - np.eye(V.shape[1])))[0]
