"""Known mistakes in a core, and whether its answers fit one of them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

import testbed
from testbed.model.loop import ClosedLoop
from testbed.notes import Note
from testbed.options import Terminal
from verification.regression.cases import Case

# Only loops of up to this many states are solved again.
MOST_STATES = 12
# An answer fits a value if it is within this share of it, which leaves room for a rough solver.
FIT = 0.01
# A mistake is named if it explains this share of the answers that it would change, and so many.
MOST, FEWEST = 2 / 3, 2
# The weight of a regularisation is sought between these powers of ten.
WEIGHTS = (-20, 0)


class _Answer(NamedTuple):
    loop: ClosedLoop
    truth: float
    given: float

    @property
    def is_low(self) -> bool:
        return 0 < self.given < self.truth * (1 - FIT)


def diagnosis(answered: Sequence[tuple[Case, float]]) -> Iterator[Note]:
    """A note for each known mistake that explains the answers to the cases with a known gain."""
    answers = [
        _Answer(case.loops[0], case.rule.value, given)
        for case, given in answered
        if case.has_known_gain and case.states <= MOST_STATES and not math.isnan(given)
    ]
    if all(_fits(answer.given, answer.truth) for answer in answers):
        return
    if count := _explained(answers, lambda answer: math.sqrt(answer.truth)):
        text = (
            "the square root of the gain. The gain is a ratio of energies, so square your answer."
        )
        yield Note(f"{count} wrong answers are {text}", "square-root", "warning")
    elif count := _explained(answers, lambda answer: _gain(answer.loop, "free")):
        text = (
            "the free gain, which an SDP gives if it asks for P ⪰ 0. The paper's gain is for "
            "attacks that end, and lets P be any symmetric matrix."
        )
        yield Note(f"{count} wrong answers are {text}", "free-gain", "warning")
    else:
        yield from _regularisation(answers)


def _fits(given: float, value: float) -> bool:
    return math.isclose(given, value, rel_tol=FIT, abs_tol=0 if value else FIT)


def _explained(answers: list[_Answer], mistaken: Callable[[_Answer], float]) -> int:
    """How many wrong answers a mistake explains, or 0 if the answers as a whole do not fit it."""
    changed, unchanged = [], []
    for answer in answers:
        if math.isnan(value := mistaken(answer)):
            continue
        if not _fits(value, answer.truth):
            changed.append(_fits(answer.given, value))
        elif value < math.inf:  # Or a core that always says infinity would fit the free gain.
            unchanged.append(_fits(answer.given, value))
    is_likely = sum(changed) >= max(FEWEST, MOST * len(changed))
    return sum(changed) if is_likely and 2 * sum(unchanged) >= len(unchanged) else 0


def _gain(loop: ClosedLoop, terminal: Terminal = "rest") -> float:
    try:
        return testbed.gain(loop, terminal=terminal).value
    except testbed.NumericalError:
        return math.nan


def _regularised(loop: ClosedLoop, weight: float) -> float:
    """The gain with ``weight`` times the attack's energy added to the residual's."""
    own = math.sqrt(weight) * np.eye(loop.B.shape[1])
    return _gain(replace(loop, Cr=np.vstack([loop.Cr, 0 * loop.B.T]), Dr=np.vstack([loop.Dr, own])))


def _weight(answer: _Answer) -> float | None:
    """The weight of the regularisation that gives this answer, if one does."""

    def excess(power: float) -> float:
        return math.log(_regularised(answer.loop, 10**power) / answer.given)

    try:
        return float(10 ** brentq(excess, *WEIGHTS, xtol=1e-4))
    except ValueError:
        return None


def _regularisation(answers: list[_Answer]) -> Iterator[Note]:
    # An answer to an infinite gain depends most plainly on the weight.
    low = sorted((one for one in answers if one.is_low), key=lambda one: one.truth < math.inf)
    for weight in filter(None, map(_weight, low[:FEWEST])):
        if count := _explained(answers, lambda one, w=weight: _regularised(one.loop, w)):  # type: ignore[misc]
            yield Note(
                f"{count} wrong answers fit a regularisation, which adds {weight:.2g} times the "
                "attack's energy to the residual's. That hides an infinite gain, and lowers a "
                "large one.",
                "regularisation",
                "warning",
            )
            return
    infinite = [one.is_low for one in answers if one.truth == math.inf]
    right = [_fits(one.given, one.truth) for one in answers if one.truth < math.inf]
    if sum(infinite) >= max(FEWEST, MOST * len(infinite)) and sum(right) > len(right) / 2:
        yield Note(
            f"{sum(infinite)} of {len(infinite)} infinite gains were answered with a finite one, "
            "while most finite gains are right. A regularisation does that, and so does a grid of "
            "frequencies or a solver's tolerance.",
            "never-infinite",
            "warning",
        )
