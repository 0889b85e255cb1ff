"""A continuous loop under an attack that is held over each step, which is exactly a discrete loop.

Within a step, ``w = [x; a]`` obeys ``w' = F w``, so an output's energy over the step is the
quadratic form ``wᵀ (∫ exp(Fᵀt) CᵀC exp(Ft) dt) w`` in the value of ``w`` at its start. A square
root of that integral acts as the discrete loop's output matrix. The integral itself is never
formed, so an energy that is tiny beside the state keeps its digits.
"""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from testbed.linear.arrays import Array
from testbed.linear.integrators import Poles, integrators, poles_of
from testbed.linear.system import Matrices
from testbed.simulation.runs import Batch
from testbed.simulation.stepping import (
    FIRST_ALARM,
    HARM_BEFORE_ALARM,
    HIGHEST,
    LOWEST,
    PASSED,
    PERFORMANCE,
    SPENT,
    step_held,
)

# A step is cut into parts over which ‖A t‖ is at most this. So many Taylor terms and Gauss nodes
# then give the exponential and the integral to within rounding.
REACH, TERMS, NODES = 2.0, 32, 12
# Steps are taken this many numbers at a time, so that memory does not grow with the horizon.
PIECE = 2**18


class Flow:
    """``x' = motion @ [x; a]``, with every signal as ``signals @ [x; a]``."""

    def __init__(self, motion: Array, signals: Array) -> None:
        self.motion, self.signals = motion, signals
        self.A = motion[:, : len(motion)]

    @cached_property
    def speed(self) -> float:
        """The norm of ``A``, in the units of the state that make it least."""
        balanced = scipy.linalg.matrix_balance(self.A, permute=False)[0] if self.A.size else self.A
        return float(np.abs(balanced).sum(axis=0).max(initial=0.0))

    @cached_property
    def _poles(self) -> Poles:
        return poles_of(self.A, continuous=True)

    @cached_property
    def integrators(self) -> tuple[Array, Array]:
        """Columns ``V`` and rows ``W`` of the modes at ``s = 0``, with ``W V = I``."""
        if self._poles.is_integrator.any():
            return integrators(self.A, continuous=True)
        return self.A[:, :0], self.A[:0]

    @property
    def poles(self) -> Array:
        """The poles other than the integrators, from the slowest to the quickest."""
        poles = self._poles.moving
        return poles[np.argsort(np.abs(poles))]

    @property
    def growth(self) -> float:
        """The largest real part of those poles. It is negative only if the loop is stable."""
        return float(self._poles.moving.real.max(initial=-math.inf if self._poles.stable else 0.0))

    @property
    def pace(self) -> tuple[float, float]:
        """The sizes of the slowest and of the quickest pole, or 1 if there is none."""
        sizes = np.abs(self.poles[self.poles != 0])
        return (float(sizes[0]), float(sizes[-1])) if sizes.size else (1.0, 1.0)


class Held:
    """A flow in steps of one length. ``outputs`` are the rows of ``y_p``, then of each alarm."""

    def __init__(self, flow: Flow, outputs: list[Array], step: float) -> None:
        self.flow, self.alarms, self._outputs = flow, len(outputs) - 1, outputs[0]
        n, width = flow.motion.shape
        doublings = math.ceil(math.log2(max(1.0, flow.speed * step / REACH)))
        part = step / 2**doublings
        F = np.vstack([flow.motion * part, np.zeros((width - n, width))])
        nodes, weights = np.polynomial.legendre.leggauss(NODES)
        nodes, weights = (nodes + 1) / 2, np.sqrt(weights * part / 2)
        term, rows = np.eye(width), np.vstack(outputs)
        jump, seen = np.zeros_like(F), weights[:, None, None] * rows
        for order in range(1, TERMS):
            term = term @ F / order
            jump += term
            seen += (weights * nodes**order)[:, None, None] * (rows @ term)
        ends = np.cumsum([len(output) for output in outputs])[:-1]
        factors = [block.reshape(-1, width) for block in np.split(seen, ends, axis=1)]
        # The identity is kept out of the exponential, where it would swamp the slow modes.
        with np.errstate(all="ignore"):
            for _ in range(doublings):
                factors = [_shortened(np.vstack([L, L + L @ jump])) for L in factors]
                jump = 2 * jump + jump @ jump
        self._step = np.ascontiguousarray((np.eye(width) + jump)[:n])
        self._harm, self._alarm = factors[0], np.vstack(factors[1:])

    @property
    def loop(self) -> Matrices:
        """The discrete loop. Each alarm has an equal block of the residual's rows."""
        n = len(self._step)
        whole = (self._step, self._harm, self._alarm)
        return Matrices(*(part for M in whole for part in (M[:, :n], M[:, n:])))

    def advance(self, batch: Batch, run: int, steps: range) -> None:
        """Advance one run, as ``step_blocks`` would."""
        attack, threshold = batch.attack(run), batch.watch.threshold
        state, totals, record = batch.states[run], batch.totals[run], batch.record[run]
        # The outputs' extremes would double the cost of a run that wants its energies alone.
        if not (is_followed := len(record) or batch.watch.scenario.limits):
            batch.gauges[run] = math.nan
        n, width = self._step.shape
        factors, alarms = np.vstack([self._harm, self._alarm]).T, self.alarms
        length, split = max(16, PIECE // (width + factors.shape[1])), len(self._harm)
        spent, sounded = totals[SPENT : SPENT + alarms], totals[SPENT + alarms :]
        for first in range(steps.start, steps.stop, length):
            count = min(length, steps.stop - first)
            history, held = np.zeros((count + 1, width)), attack[first : first + count]
            history[0, :n], history[: len(held), n:] = state, held
            step_held(self._step, history)
            with np.errstate(all="ignore"):
                squares = (history[:-1] @ factors) ** 2
                harm = totals[PERFORMANCE] + np.r_[0, squares[:, :split].sum(axis=1).cumsum()]
                blocks = squares[:, split:].reshape(count, alarms, len(self._alarm) // alarms)
                counted = spent + blocks.sum(axis=2).cumsum(axis=0)
                if len(record):
                    signals = history[:-1] @ self.flow.signals.T
                    record[first : first + count] = np.column_stack([signals, harm[1:], counted])
            over = ~(counted <= threshold)
            if np.isnan(totals[FIRST_ALARM]):
                quiet = over.any(axis=1).argmax() if over.any() else count
                if quiet < count:
                    totals[FIRST_ALARM], totals[HARM_BEFORE_ALARM] = first + quiet, harm[quiet]
                if is_followed:
                    with np.errstate(all="ignore"):
                        outputs = self._outputs @ history[:quiet].T
                    _show(outputs, first, batch.watch.ends[batch.plants[run]], batch.gauges[run])
            fresh = over.any(axis=0) & np.isnan(sounded)
            sounded[fresh] = first + over.argmax(axis=0)[fresh]
            state[:], spent[:], totals[PERFORMANCE] = history[-1, :n], counted[-1], harm[-1]


def _show(outputs: Array, first: int, ends: Array, gauges: Array) -> None:
    """Show outputs shaped (output, time) to their gauges, from the step ``first`` on."""
    gauges[:, LOWEST] = np.fmin(gauges[:, LOWEST], outputs.min(axis=1, initial=math.inf))
    gauges[:, HIGHEST] = np.fmax(gauges[:, HIGHEST], outputs.max(axis=1, initial=-math.inf))
    is_past = (gauges[:, LOWEST] < ends[:, LOWEST]) | (gauges[:, HIGHEST] > ends[:, HIGHEST])
    for i in np.flatnonzero(is_past & np.isnan(gauges[:, PASSED])):
        outside = (outputs[i] < ends[i, LOWEST]) | (outputs[i] > ends[i, HIGHEST])
        gauges[i, PASSED] = first + outside.argmax()


def _shortened(factor: Array) -> Array:
    """A factor of the same quadratic form, with no more rows than columns."""
    if len(factor) <= factor.shape[1]:
        return factor
    return np.asarray(np.linalg.qr(factor, mode="r"))
