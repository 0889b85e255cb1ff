"""A search for attacks by trial alone. It needs no theory, so its attacks may saturate anything."""

import math

import numpy as np

from testbed.linear.arrays import Array
from testbed.safety.witness import Proving, Witness

# The search has so many rounds, and each records about this many numbers in at most so many runs.
ROUNDS, RECORDED, MOST_RUNS = 8, 2e6, 96
# Attacks are tried at these multiples of the size that just fits. The larger ones saturate.
SIZES = (0.999, 0.999, 0.999, 1.3, 3.0, 10.0)
# Random attacks last at least this many steps.
FEWEST_STEPS = 64


def furthest_found(
    proving: Proving,
    index: int,
    sign: int,
    start: Array,
    rng: np.random.Generator,
    rounds: int = ROUNDS,
    *,
    between: bool = False,
) -> tuple[Witness, int]:
    """The best attack of a search that knows the loop only by simulation, and the number tried.

    Each round changes the best attack at random, and also tries new ones. Only what an attack does
    before the first alarm counts. With ``between``, the search aims at the instant before that.
    """
    simulator, steps = proving.simulator, max(FEWEST_STEPS, len(start) + len(start) // 8)
    count = int(np.clip(RECORDED / steps / sum(simulator.widths.values()), 8, MOST_RUNS))
    best, furthest = np.pad(start, ((steps - len(start), 0), (0, 0))), -math.inf
    for _ in range(rounds):
        scale = np.abs(best).max(axis=0) + 0.1 * (np.abs(best).max() or 1.0)
        shapes = scale * _shapes(rng, count, *best.shape)
        # Most are small changes to the best attack, a few are large ones, and some are new.
        signals = best + shapes * 10 ** rng.uniform(-3, 0, (count, 1, 1))
        signals[-count // 4 :] = shapes[-count // 4 :]
        signals[: len(SIZES)] = best
        signals *= (np.resize(SIZES, count) / _sizes(proving, signals))[:, None, None]
        signals[0] = best
        runs = simulator.run(signals, tail=False, keep=True)
        moved = sign * runs.signals["y_p"][..., index]
        is_quiet = proving.before_alarm(runs)
        if between:
            moved, is_quiet = np.nan_to_num(moved[:, 1:]), is_quiet[:, :-1]
        heights = np.where(is_quiet, moved, -math.inf).max(axis=1)
        if heights.max() > furthest:
            best, furthest = signals[heights.argmax()], heights.max()
    return proving.witness(index, sign, best), rounds * count


def saturating_attack(proving: Proving, index: int, sign: int, start: Array) -> Array:
    """An attack at least as good as ``start``, for a loop in which saturation may help.

    It ends at its peak, and asks of no open channel more than that channel's range.
    """
    found = furthest_found(proving, index, sign, start, np.random.default_rng(0))[0]
    runs = proving.simulator.run(found.signal, tail=False, keep=True)
    moved = np.where(proving.before_alarm(runs), sign * runs.signals["y_p"][..., index], -math.inf)
    return proving.arrived(runs)[: moved.argmax() + 1]


def _shapes(rng: np.random.Generator, count: int, steps: int, channels: int) -> Array:
    """Sinusoids and square waves of any period, over all the run or dying away before its end."""
    size, before_end = (count, 1, channels), np.arange(steps)[::-1, None]
    frequencies = np.pi * float(steps) ** rng.uniform(-1.2, 0, size)
    waves = np.cos(frequencies * before_end + rng.uniform(0, 2 * np.pi, size))
    waves = np.where(rng.random((count, 1, 1)) < 0.5, waves, np.sign(waves))
    memory = float(4 * steps) ** rng.random((count, 1, 1))
    return np.asarray(waves * np.exp(-before_end / memory) * rng.random(size))


def _sizes(proving: Proving, signals: Array) -> Array:
    """What to divide each signal by to just fit its alarms, were nothing clipped. 1 if unseen."""
    tiny = 2.0**-40
    runs = proving.simulator.run(tiny * signals, tail=False, keep=True)
    sizes = np.zeros(len(signals))
    for name, level in proving.levels(runs).items():
        largest = level.max(axis=1)
        sizes = np.maximum(sizes, np.sqrt(largest) if name in proving.energies else largest)
    # A loop that has ranges and is seen by no alarm still has a size: that of its ranges.
    sizes = np.where(sizes > 0, sizes, np.nan_to_num(runs.range_use.largest, posinf=0.0))
    return np.asarray(np.where(sizes > 0, sizes / tiny, 1.0))
