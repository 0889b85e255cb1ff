"""The verdict's figures against simulation: its attacks are replayed, and its bounds attacked."""

import math
from collections.abc import Iterator

import numpy as np

from testbed.linear.arrays import Array
from testbed.safety import Finding, Reach, Witness
from testbed.safety.witness import Proving
from verification.checks.result import Check, unless_powerless
from verification.checks.study import Study

KEPT = "attack before the alarm keeps to its limits and reaches its figure"
BOUND = "no random or saturating attack passes the bound"
# An attack must reach this share of its figure, and may pass a range or a bound by the slack.
ENOUGH, SLACK = 0.99, 1e-5
# The search has so many rounds, and each records about this many numbers in at most so many runs.
ROUNDS, RECORDED, MOST_RUNS = 8, 2e6, 96
# Attacks are tried at these multiples of the size that just fits. The larger ones saturate.
SIZES = (0.999, 0.999, 0.999, 1.3, 3.0, 10.0)
# Random attacks last at least this many steps.
FEWEST_STEPS = 64


def check_safety(study: Study, reach: Reach | None) -> Iterator[Check]:
    findings = [one for one in reach.verdict.findings if one.nominal_witness] if reach else []
    if not findings:
        return
    yield min(map(_replayed, findings), key=_gravity)
    rng = study.rng("bounds")
    attacked = [_attacked(one, rng) for one in findings if not one.is_search]
    if checks := [check for check in attacked if check is not None]:
        yield min(checks, key=_gravity)


def _gravity(check: Check) -> int:
    """Of the outputs' checks, a failed one is shown first, and then a skipped one."""
    return (False, None, True).index(check.passed)


def _replayed(finding: Finding) -> Check:
    """Run the witness again. Its figure is the linear model's, or on a real process its own."""
    witness = finding.nominal_witness
    assert witness is not None
    runs = witness.proving.simulator.run(witness.signal, tail=False, keep=True)
    steps = math.floor(witness.time / witness.step + 1e-9) + 1
    is_quiet = bool(witness.proving.before_alarm(runs)[0, :steps].all())
    side = int(witness.side == "up")
    expected, measured = finding.linear[side], (finding.lowest, finding.highest)[side]
    detail = f"An attack of {len(witness.signal)} steps pushes {finding.name} {witness.side}."
    if finding.is_search:
        expected = witness.rest + witness.sign * witness.at_samples
        measured = witness.rest + (runs.highest if side else runs.lowest)[0, witness.index]
    elif runs.range_use.largest[0] > 1 + SLACK and not _rests_on_an_end(witness):
        return Check(KEPT, False, 1.0, runs.range_use.largest[0], f"{detail} It leaves a range.")
    assert expected is not None
    assert measured is not None
    if math.isinf(expected):
        expected, measured = finding.limit[side], witness.value
        detail += " It has no bound, so it must pass the limit."
    reaches = (measured - finding.rest) / ((expected - finding.rest) or 1.0) >= ENOUGH
    if not is_quiet:
        return Check(KEPT, False, expected, measured, f"{detail} It sounds an alarm.")
    if not reaches and witness.proving.plant.scenario.is_continuous:
        detail += " Reaching the figure needs finer steps than a check can afford."
        return Check(KEPT, None, expected, measured, detail)
    return Check(KEPT, reaches or expected == finding.rest, expected, measured, detail)


def _rests_on_an_end(witness: Witness) -> bool:
    """Any share of a range is infinite on the side where the signal has no room at all."""
    bands = witness.proving.simulator.bands
    return not all(end.all() for end in (*bands.actuator_range, *bands.sensor_range))


def _attacked(finding: Finding, rng: np.random.Generator) -> Check | None:
    """Search the nominal plant for an attack that passes the bound, if there is a bound."""
    witness = finding.nominal_witness
    if finding.why.code == "contradiction":
        return Check(BOUND, False, detail=finding.why)
    if witness is None or math.isinf(bound := finding.bound[int(witness.side == "up")]):
        return None
    best, tried = furthest_found(witness.proving, witness.index, witness.sign, witness.signal, rng)
    allowed = abs(bound - finding.rest)
    passed = best.at_samples <= allowed * (1 + SLACK) + SLACK * 1e-6 * best.room
    passed &= best.deviation <= finding.bound_share * best.room * (1 + SLACK) + SLACK * best.room
    reached = finding.rest + witness.sign * best.at_samples
    detail = f"{tried} attacks on {finding.name} were simulated, each improving on the best so far."
    weak = "No attack came near enough to show a bound that is too low."
    check = Check(BOUND, passed, bound, reached, detail)
    return unless_powerless(check, weak if best.at_samples < 0.9 * allowed else None)


def furthest_found(
    proving: Proving,
    index: int,
    sign: int,
    start: Array,
    rng: np.random.Generator,
    rounds: int = ROUNDS,
) -> tuple[Witness, int]:
    """The best attack of a search that knows the loop only by simulation, and the number tried.

    Each round changes the best attack at random, and also tries new ones. Only what an attack does
    before the first alarm counts.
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
        heights = np.where(proving.before_alarm(runs), moved, -math.inf).max(axis=1)
        if heights.max() > furthest:
            best, furthest = signals[heights.argmax()], heights.max()
    return proving.witness(index, sign, best), rounds * count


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
        sizes = np.maximum(sizes, np.sqrt(largest) if name in proving.energies(runs) else largest)
    # A loop that has ranges and is seen by no alarm still has a size: that of its ranges.
    sizes = np.where(sizes > 0, sizes, np.nan_to_num(runs.range_use.largest, posinf=0.0))
    return np.asarray(np.where(sizes > 0, sizes / tiny, 1.0))
