"""Several designs, calibrated to the same false alarms and then analysed alike."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.advice.comparison.result import Comparison, Design
from testbed.advice.hardening.false_alarms import USUAL_RATE, USUAL_WINDOW
from testbed.analysis.gain import gain
from testbed.analysis.problem import Limits
from testbed.analysis.risk import risk
from testbed.analysis.running.sampling import Sampling
from testbed.errors import InputError, UnstableLoopError
from testbed.files.scenarios import load
from testbed.model.noise import Noise, is_quiet
from testbed.model.scenario import Scenario
from testbed.model.sizes import MAX_STEPS
from testbed.notes import Note
from testbed.options import between, whole, with_open_channels
from testbed.result import channel_list
from testbed.safety import reach
from testbed.signatures import options_of
from testbed.simulation.monitors import window_energy

# Each design takes seconds, and a figure of more cannot be read.
MOST_DESIGNS = 100
_NOT_TAKEN = ("terminal", "checkpoint")


@options_of(Sampling, without=_NOT_TAKEN)
def compare(
    *designs: Any,
    vary: Mapping[str, Sequence[float | str]] | None = None,
    false_alarm_rate: float | None = None,
    window: int | None = None,
    noise: Noise | None = None,
    **options: Any,
) -> Comparison:
    """The impact, the VaR, the peaks and the verdict of each design, at equal false alarms.

    A noisier residual needs a higher threshold, so a fixed one can reverse the ranking. Designs
    with no noise keep their own thresholds, and a note says so.

    Parameters
    ----------
    designs
        Scenarios, or what :func:`load` takes. They may come in one list, or in a mapping by name.
    vary
        Values for some ``[definitions]``. Each file is then loaded with every combination.
    false_alarm_rate, window
        The chance of a false alarm in so many steps: by default 0.01, in the alarms' own window or
        else in 100 steps.
    noise
        In place of each scenario's own.
    samples
        0 gives the nominal figures alone. This and the other options are those of :func:`risk`.

    Examples
    --------
    >>> import testbed
    >>> paper = testbed.load("paper")
    >>> both = {"A1": paper.with_channels(["A1"]), "A2": paper.with_channels(["A2"])}
    >>> result = testbed.compare(both, noise=testbed.Noise(measurement=0.1), samples=0)
    >>> result["A1"].impact < result["A2"].impact
    True
    """
    for name in set(_NOT_TAKEN).intersection(options):
        raise InputError(f"{name} does not apply to compare. Leave it out.")
    sampling = Sampling(**options)
    settings = replace(sampling, samples=sampling.samples or None).settings()
    scenarios = {
        name: scenario if noise is None else scenario.with_noise(noise)
        for name, scenario in named_designs(designs, vary).items()
    }
    rate, window, notes = _calibration(scenarios, false_alarm_rate, window)
    found, said = [], {}
    for done, (name, scenario) in enumerate(scenarios.items()):
        sampling.progress("designs", done, len(scenarios))
        design, said[name] = _analysed(name, scenario, rate, window, options)
        found.append(design)
    notes += _by_design(said)
    return Comparison(tuple(found), rate, window, settings.beta, settings.seed, tuple(notes))


def named_designs(
    given: Sequence[Any], vary: Mapping[str, Sequence[float | str]] | None
) -> dict[str, Scenario]:
    """Each design under a name of its own."""
    labels: list[Any] = []
    if len(given) == 1 and isinstance(given[0], Mapping):
        labels, given = list(given[0]), list(given[0].values())
    elif len(given) == 1 and isinstance(given[0], list | tuple):
        given = given[0]
    settings = list(_combinations(vary or {}))
    if not 0 < len(given) * len(settings) <= MOST_DESIGNS:
        raise InputError(
            f"Give from 1 to {MOST_DESIGNS} designs, not {len(given) * len(settings)}."
        )
    named = []
    for (model, label), values in itertools.product(itertools.zip_longest(given, labels), settings):
        if isinstance(model, str | os.PathLike):
            scenario = load(model, definitions=values or None)
        elif values:
            raise InputError("vary loads each design again, so give their files and not scenarios.")
        else:
            scenario = model
        scenario = with_open_channels(scenario)
        words = [f"{key} = {value}" for key, value in values.items()]
        if len(given) > 1 or not words:
            words.insert(0, scenario.name if label is None else str(label))
        named.append((", ".join(words), scenario))
    counts = Counter(name for name, _ in named)
    return {
        name if counts[name] == 1 else f"{name} ({place})": scenario
        for place, (name, scenario) in enumerate(named, 1)
    }


def _combinations(vary: Mapping[str, Sequence[float | str]]) -> Iterator[dict[str, Any]]:
    if not isinstance(vary, Mapping) or not all(np.ndim(v) == 1 for v in vary.values()):
        raise InputError('vary must give a list of values by name, such as {"gain": [1, 2, 5]}.')
    if (count := math.prod(map(len, vary.values()))) > MOST_DESIGNS:
        raise InputError(f"vary makes {count:,} designs, past the limit of {MOST_DESIGNS}.")
    for values in itertools.product(*vary.values()):
        yield dict(zip(vary, values, strict=True))


def _calibration(
    scenarios: Mapping[str, Scenario], rate: float | None, window: int | None
) -> tuple[float | None, int | None, list[Note]]:
    """The false-alarm rate and the window for all the energy alarms, if they can be calibrated."""
    is_asked = rate is not None or window is not None
    rate = USUAL_RATE if rate is None else between("false_alarm_rate", rate, 0, 1)
    watched = {name: s for name, s in scenarios.items() if Limits.of(s).has_alarm}
    quiet = [name for name, s in watched.items() if is_quiet(s.noise) or s.is_continuous]
    notes = []
    if any(scenario.alarms for scenario in scenarios.values()):
        text = "High and low alarms stay as they are given, and their false alarms are not counted."
        notes.append(Note(text, "alarms-not-calibrated", "caution"))
    if len({scenario.sample_time for scenario in watched.values()}) > 1:
        text = (
            "The sample times differ. An energy is a sum over steps, or in continuous time an "
            "integral, so equal thresholds are unlike alarms, and impacts differ in scale."
        )
        notes.append(Note(text, "sample-times-differ", "caution"))
    if is_asked and not watched:
        raise InputError("No design has an energy alarm, so there is no threshold to calibrate.")
    if quiet:
        needs = "a [noise] table or --measurement-noise"
        if not any(is_quiet(watched[name].noise) for name in quiet):
            needs = "a sample_time"
        elif any(watched[name].is_continuous for name in quiet):
            needs = f"a sample_time, and {needs}"
        if is_asked or not all(is_quiet(s.noise) or s.is_continuous for s in watched.values()):
            raise InputError(f"{channel_list(quiet)}: false alarms need {needs}.")
        text = (
            "With no noise per step, the designs keep their own thresholds. At equal false alarms "
            f"they may rank otherwise. That needs {needs}."
        )
        notes.append(Note(text, "not-calibrated", "caution"))
    if quiet or not watched:
        return None, None, notes
    windows = {scenario.window for scenario in watched.values() if scenario.window}
    if window is None and len(windows) > 1:
        raise InputError("The designs' alarms have different windows. Give one window for all.")
    window = max(windows, default=USUAL_WINDOW) if window is None else window
    window = whole("window", window, 1, MAX_STEPS)
    if not all(scenario.window for scenario in watched.values()):
        text = (
            f"An alarm with no window sums over all time, so its threshold suits runs of {window} "
            "steps. If the plant's alarm slides, attacks go further: set its window in the file."
        )
        notes.append(Note(text, "no-window", "caution"))
    return rate, window, notes


def _analysed(
    name: str, scenario: Scenario, rate: float | None, window: int | None, options: dict[str, Any]
) -> tuple[Design, list[Note]]:
    """A design's figures and the notes on them."""
    has_alarm = Limits.of(scenario).has_alarm
    try:
        if has_alarm and rate is not None:
            threshold = window_energy(scenario, window=window).threshold(rate)
            scenario = scenario.with_alarm(threshold=threshold, window=scenario.window and window)
        nominal = gain(scenario, energy=options.get("energy"))
    except UnstableLoopError:
        note = Note("The loop is unstable without any attack.", "unstable", "warning")
        return Design(name, scenario, None, math.inf, None, None), [note]
    notes, at_risk = list(nominal.notes), None
    if scenario.parameters and options.get("samples") != 0:
        sampled = risk(scenario, **options)
        at_risk, notes = sampled.value_at_risk, [*notes, *sampled.notes]
    reached = reach(scenario, **options)
    notes += reached.notes
    if reached.verdict.findings and reached.safety == "unknown":
        notes.append(reached.verdict.why)
    own = scenario.threshold if has_alarm else None
    return Design(name, scenario, own, nominal.impact, at_risk, reached), notes


def _by_design(said: Mapping[str, list[Note]]) -> list[Note]:
    """Each note that limits a figure, once, led by its designs unless all of them have it."""
    designs: dict[Note, dict[str, None]] = {}
    for name, notes in said.items():
        for note in notes:
            if note.severity != "info":
                designs.setdefault(note, {})[name] = None
    return [
        note if len(names) == len(said) else note.after(f"{'; '.join(names)}: ")
        for note, names in designs.items()
    ]
