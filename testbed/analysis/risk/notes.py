"""What a reader of the risk figures should know, in words."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from testbed.analysis.gain import escape_note
from testbed.analysis.problem import Problem
from testbed.analysis.running import statistics
from testbed.linear.solvers.batch import Outcome
from testbed.linear.zeros.verdict import Structure
from testbed.notes import Note
from testbed.result import figure

if TYPE_CHECKING:
    from testbed.analysis.risk.result import Risk

# The samples searched for an unstable zero: those at evenly spaced ranks, and the extremes.
ESCAPE_SAMPLES = 24
# A worst plant this many times above every sample is pointed out.
FAR_WORSE = 10.0
# Impacts that differ by less than this share are the same.
SAME_IMPACT = 1e-8

_WHY_INFINITE = {
    Outcome.UNBOUNDED: "has an unbounded impact",
    Outcome.UNSTABLE: "is unstable",
    Outcome.UNDECIDED: "has an unbounded impact, or one too large for double precision",
}


def listed(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in point.items())


def risk_notes(risk: "Risk") -> Iterator[Note]:
    scenario, settings, impacts = risk._scenario, risk._settings, risk._records["impact"]
    nominal = Problem.at(scenario, None, settings.terminal, settings.energy)
    if nominal.limits.unlimited and risk.value_at_risk == math.inf:
        yield from (nominal.limits.unlimited, *nominal.notes)
        return
    if risk.value_at_risk == math.inf:
        needed = statistics.var_rank(risk.samples, risk.beta)
        yield Note(
            f"The VaR is infinite. For it to be finite, {needed} of the {risk.samples} plants must "
            f"have a bounded impact, and {np.isfinite(impacts).sum()} do: {risk.unbounded} are "
            f"unbounded, and {risk.unstable} are unstable.",
            "infinite-var",
        )
    yield from _worst_notes(risk)
    if risk.undecided:
        yield Note(
            f"{risk.undecided} sample(s) have a zero too close to the unit circle to decide in "
            "double precision. They count as infinite.",
            "undecided-samples",
            "caution",
        )
    if risk.failed:
        yield Note(
            f"The numerics failed on {risk.failed} sample(s). They count as infinite, so the "
            "figures may be too high.",
            "failed-samples",
            "caution",
        )
    if scenario.parameters:
        yield from settings.notes
    else:
        text = "No parameter is uncertain, so every sample is the nominal plant."
        yield Note(text, "nothing-uncertain")
    is_level = risk.samples > 1 and risk.worst_impact < impacts.min() * (1 + SAME_IMPACT)
    if scenario.parameters and is_level:
        yield Note(
            "Every sample has the same impact, and the search found no worse plant. A narrow range "
            "of the parameters that both missed could still be worse.",
            "equal-samples",
        )
    if settings.terminal == "rest" and settings.energy is None:
        yield from _escape_notes(risk)
    yield from nominal.notes


def _worst_notes(risk: "Risk") -> Iterator[Note]:
    worst, where = risk._worst, listed(risk.worst_at)
    if risk.largest_impact == math.inf:
        return
    if worst.impact == math.inf:
        sampled = statistics.conditional_value_at_risk(risk._records["impact"], risk.beta)
        yield Note(
            f"Warning: the plant at {where} {_WHY_INFINITE[worst.outcome]}, though no sample "
            f"shows it. So the CVaR counts as infinite. The samples alone would give "
            f"{figure(float(sampled), 6)}, which cannot be trusted. The VaR still holds.",
            "worst-plant-infinite",
            "warning",
        )
    elif worst.impact > FAR_WORSE * risk.largest_impact:
        yield Note(
            f"The plant at {where} has impact {figure(worst.impact, 6)}, far above every sample. "
            "The CVaR may be much higher than its estimate: go by its interval.",
            "worst-plant-far-worse",
            "caution",
        )
    if worst.skipped and worst.impact < math.inf:
        yield Note(
            f"The search for the worst plant left out {worst.skipped} plant(s) on which the model "
            "or its impact could not be computed.",
            "plants-skipped",
            "caution",
        )


def _escape_notes(risk: "Risk") -> list[Note]:
    """The gravest note on attacks that never end, from a spread of the samples."""
    scenario, impacts = risk._scenario, risk._records["impact"]
    finite = np.flatnonzero((impacts > 0) & (impacts < math.inf))
    if not finite.size:
        return []
    ranked, values = finite[np.argsort(impacts[finite])], risk._values[finite]
    spaced = ranked[np.linspace(0, len(ranked) - 1, ESCAPE_SAMPLES).astype(int)]
    extremes = finite[np.concatenate([values.argmin(axis=0), values.argmax(axis=0)])]
    found = []
    for point in np.unique(risk._values[[*spaced, *extremes[:ESCAPE_SAMPLES]]], axis=0):
        problem = Problem.of(scenario, point[None])
        with problem.working():
            note = escape_note(Structure(problem.view.loop), scenario.channels, problem.view)
        if note is None:
            continue
        if where := listed(scenario.named(point)):
            note = Note(f"{note} (At {where}.)", note.code, note.severity)
        if note.severity == "warning":
            return [note]
        found.append(note)
    return [max(found)] if found else []
