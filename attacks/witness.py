"""How every kind of attack is measured, sized and held. Only a run may call an attack stealthy."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from attacks.result import Attack
from attacks.rounding import rounding_share
from testbed.linear.arrays import Array, frozen
from testbed.simulation.simulator import Runs, Simulator, Tamper

# An attack leaves this many times the rounding in its residual unused, for another simulator's.
ROOM = 5
# A residual at rounding level does not scale with the attack, which is then shrunk this often.
RETRIES = 5
# The search for a size ends here, as an attack this many times larger uses no limit at all.
LARGEST_SIZE = 1e12

_ADDED = Tamper()
_Kind = TypeVar("_Kind", bound=Attack)


class Shift(NamedTuple):
    """The limit under a χ² or CUSUM alarm: the length of the whitened residual at each step."""

    whitening: Array
    most: float


@dataclass(frozen=True, eq=False)
class Trial:
    """A signal and its runs. On many plants, the harm is the mean and the rest is the largest.

    ``spent`` is the share that it uses of the tightest limit. It is counted as an energy, so that
    on a linear loop it grows with the square of the signal's size.
    """

    signal: Array
    runs: Runs
    harm: float
    residual: float
    spent: float

    @property
    def impact(self) -> float:
        """The harm once it is scaled to that limit."""
        if self.spent > 0:
            return self.harm / self.spent
        return math.inf if self.harm > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Bench:
    """A simulator, and the limits that an attack must keep to in it.

    Attributes
    ----------
    point
        The parameter values at which the attack is replayed.
    tail
        Whether the limits also hold after the attack has ended.
    energy, shift
        A limit on the attack's own energy, and one that takes the place of the energy alarm.
    noise, initial
        The noise that was drawn for each run, and the state at its start.
    replay
        The options of ``simulate`` that give that noise and that state again.
    """

    simulator: Simulator
    point: Array
    tail: bool = True
    energy: float | None = None
    shift: Shift | None = None
    noise: tuple[Array | None, Array | None] = (None, None)
    initial: Array | None = None
    replay: Mapping[str, Any] = field(default_factory=dict)

    def trial(self, signal: Array, *, keep: bool = False, tamper: Tamper = _ADDED) -> Trial:
        """Run a signal as it is. ``keep`` records every signal of the run."""
        runs = self.simulator.run(
            signal,
            tail=self.tail,
            keep=keep or self.shift is not None,
            noise=self.noise,
            initial=self.initial,
            tamper=tamper,
        )
        harm, residual = float(runs.performance.mean()), float(runs.residual.max())
        return Trial(signal, runs, harm, residual, self._spent(signal, runs))

    def _spent(self, signal: Array, runs: Runs) -> float:
        scenario = self.simulator.scenario
        if self.shift is None:
            shares = [runs.residual.max() / scenario.threshold]
        else:
            whitened = runs.signals["y_r"] @ self.shift.whitening.T
            shares = [(whitened**2).sum(axis=-1).max(initial=0.0) / self.shift.most**2]
        if self.energy is not None:
            weight = self.simulator.step if scenario.is_continuous else 1.0
            shares.append(weight * np.vdot(signal, signal) / self.energy)
        return float(np.max(shares))

    def sized(
        self, trial: Trial, margin: float, *, most: float = math.inf, keep: bool = False
    ) -> Trial:
        """The signal scaled to leave the share ``margin`` of its tightest limit, and run again.

        It is scaled by no more than ``most``. This is for a run that is in proportion to its
        signal. :func:`largest_size` serves for any other.
        """
        factor = min(most, math.sqrt((1 - margin) / trial.spent) if trial.spent > 0 else math.inf)
        factor = factor if factor < math.inf else 1.0
        scaled = self.trial(trial.signal * factor, keep=keep)
        if not abs(scaled.spent - factor**2 * trial.spent) > margin / 100:
            return scaled
        # A residual near rounding level does not scale exactly, and needs more room.
        room = min(0.5, ROOM * rounding_share(self.simulator, trial.signal, tail=self.tail))
        for _ in range(RETRIES):
            over = scaled.spent / (1 - room)
            if over <= 1:
                break
            shrunk = scaled.signal / math.sqrt(over * (1 + room / 2 + margin))
            scaled = self.trial(shrunk, keep=keep)
        return scaled

    def attack(self, trial: Trial, result: type[_Kind], **fields: Any) -> _Kind:
        """A trial as a result of this type. ``fields`` are at least its ``kind`` and ``source``."""
        measured: dict[str, Any] = {
            "signal": frozen(trial.signal),
            "performance_energy": trial.harm,
            "residual_energy": trial.residual,
            "tail": self.tail,
            "_scenario": self.simulator.scenario,
            "_point": self.point,
            "_conditions": dict(self.replay),
            "_step": self.simulator.step,
        }
        usual: dict[str, Any] = {
            "predicted": None,
            "reached": True,
            "horizon_needed": None,
            "notes": (),
        }
        return result(**{**measured, **usual, **fields})


def largest_size(spent: Callable[[float], float], margin: float) -> float | None:
    """The size at which an attack just leaves the share ``margin`` of its limits, by bisection.

    ``spent`` gives the share that each size uses. The answer is 0 if no attack at all uses more,
    as noise can, and None if no size comes near.
    """
    room = 1 - margin
    if not spent(0.0) <= room:
        return 0.0
    low, high = 0.0, 1.0
    while spent(high) <= room:
        low, high = high, 8 * high
        if high > LARGEST_SIZE:
            return None
    while high - low > margin / 10 * high and high > 1 / LARGEST_SIZE:
        middle = (low + high) / 2
        low, high = (middle, high) if spent(middle) <= room else (low, middle)
    return low
