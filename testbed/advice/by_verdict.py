"""Advice where outputs have limits: each change is tried, and ranked by the verdict it leaves."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.advice.commands import (
    WORTHWHILE,
    channel_flags,
    enough_to_protect,
    flags,
    harden_flags,
    protection_cost,
    quoted,
)
from testbed.advice.hardening.false_alarms import USUAL_WINDOW, FalseAlarms
from testbed.advice.peaks import LargestShare
from testbed.advice.result import Advice, Change
from testbed.analysis.defence.selection import protecting
from testbed.analysis.gain import gain
from testbed.analysis.hardening.detector import redesign
from testbed.analysis.problem import Limits
from testbed.errors import InputError, NumericalError
from testbed.model.noise import is_quiet
from testbed.model.scenario import Scenario
from testbed.progress import silent
from testbed.result import figure, percent
from testbed.safety import ORDER, Verdict, judge
from testbed.simulation.monitors import window_energy

# A change is sized to leave these shares of the limit in turn, until one is enough. What is left
# over is room for the noise and for the uncertain plants.
AIMS = (0.8, 0.5)
# A threshold is never lowered past this chance of a false alarm in one window,
MOST_FALSE_ALARMS = 0.1
# and it takes at most this many steps to find.
THRESHOLD_STEPS = 8
# Designing a filter takes too long past this many states × residuals.
LARGEST_DESIGN = 300
SAMPLING_OPTIONS = "samples seed beta accuracy confidence bound"
REACH_OPTIONS = f"at energy linear simulator {SAMPLING_OPTIONS}"


def advice_by_verdict(scenario: Scenario, verdict: Verdict, options: Mapping[str, Any]) -> Advice:
    """What to change, where ``verdict`` is that of ``reach`` with these ``options``."""
    if verdict.safety == "safe":
        if verdict.is_linearised:
            return Advice((), "No change was tried, as the linearisation is safe.")
        return Advice((), "No change is needed, as the loop is safe.")
    trials = _Trials(scenario, verdict, options)
    tried = [*trials.protecting(), *trials.lowering(), *trials.hardening()]
    changes = sorted(filter(trials.helps, tried), key=_rank)
    if trials.is_search:
        summary = (
            "A search can never show that a process is safe, so the changes are ranked by how far "
            "the best attack found goes. "
        )
    else:
        summary = "The changes are ranked by the verdict, and then by the share of the limit. "
    if not changes:
        summary = "No change that was tried helps."
    elif not trials.is_enough(changes[0]):
        summary += "None is enough."
    elif trials.is_search:
        summary += "The first keeps that attack within the limits."
    else:
        summary += f"The first makes the {_subject(verdict)} safe."
    return Advice(tuple(changes), " ".join([summary, *trials.remarks]))


def _subject(verdict: Verdict) -> str:
    return "linearisation" if verdict.is_linearised else "loop"


def _rank(change: Change) -> tuple[int, float]:
    return ORDER.index(change.safety or "unknown"), change.share_of_limit or 0.0


class _Trials:
    """Changes are chosen and sized on the linear model, which is cheap, and then judged in full.

    Attributes
    ----------
    is_search
        Whether verdicts come from a search on the real process, which gives no bound.
    remarks
        Why a kind of change was not tried.
    """

    def __init__(self, scenario: Scenario, verdict: Verdict, options: Mapping[str, Any]) -> None:
        self.scenario, self.verdict, self.options = scenario, verdict, options
        self.at, self.progress = options.get("at"), options.get("progress", silent)
        self.is_search = any(finding.is_search for finding in verdict.findings)
        witness = verdict.closest and verdict.closest.witness
        plants = [scenario.point(self.at), scenario.point(witness.at if witness else self.at)]
        self.plants = np.unique(plants, axis=0) if scenario.parameters else plants[0][None]
        self.now, self.share = self._linear_share(scenario), verdict.share or 0.0
        self.remarks: list[str] = []

    def _linear_share(self, scenario: Scenario) -> float:
        """On the nominal plant, or on that of the verdict's witness if it is worse there."""
        records = LargestShare(self.options.get("energy"))(scenario, self.plants)
        return float(records["impact"].max())

    def _aims(self) -> list[float]:
        """The linear shares to aim for. They are lower where the real process goes further."""
        excess = self.share / self.now if 0 < self.now < self.share < math.inf else 1.0
        return [aim * min(1 / excess, self.now) for aim in AIMS]

    def is_enough(self, change: Change) -> bool:
        return change.safety == "safe" or (self.is_search and change.safety != "unsafe")

    def helps(self, change: Change) -> bool:
        return _rank(change) < (ORDER.index(self.verdict.safety), self.share / WORTHWHILE)

    def _judged(self, change: Change) -> Iterator[Change]:
        """The change with its verdict, or nothing if it has none."""
        assert change.scenario is not None
        self.progress(f"trying a change ({change.kind})", 0, None)
        try:
            verdict = judge(change.scenario, **self.options)
        except (InputError, NumericalError) as error:
            self.remarks.append(f"{change.action}: this could not be judged ({error}).")
            return
        share = verdict.share or 0.0
        effect = (
            f"On the nominal plant, the share of a limit that an attack reaches goes from "
            f"{figure(self.share, 3)} to {figure(share, 3)}."
        )
        if verdict.safety == "safe":
            effect += f" The {_subject(verdict)} is then safe."
        elif verdict.why.code != "search":
            effect += f" The verdict is then {verdict.safety}. {verdict.why}"
        yield replace(change, effect=effect, safety=verdict.safety, share_of_limit=share)

    def protecting(self) -> list[Change]:
        """The best single channel, and then ever larger sets until one is enough."""
        scenario = self.scenario
        left = {n: self._linear_share(protecting(scenario, [n])) for n in scenario.channels}
        best = min(left, key=lambda name: (left[name], scenario.costs[name]))
        sets: list[tuple[str, ...]] = [(best,)] if left[best] < self.now else []
        changes = [change for names in sets for change in self._protect(names)]
        for aim in (*self._aims(), None):
            if any(map(self.is_enough, changes)):
                break
            names = scenario.channels
            if aim is not None:
                names = enough_to_protect(scenario, self._linear_share, aim)
            if names and names not in sets:
                sets.append(names)
                changes += self._protect(names)
        return changes

    def _protect(self, names: tuple[str, ...]) -> Iterator[Change]:
        changed, cost = protecting(self.scenario, names), protection_cost(self.scenario, names)
        command = "reach", (*channel_flags(changed), *flags(self.options, REACH_OPTIONS))
        action, price = f"Protect {quoted(names)}", f"It costs {cost:g}."
        if not changed.channels:  # With nothing to attack, reach has nothing to say.
            words = "--harm=peak", f"--budget={cost!r}"
            command = "allocate", (*words, *flags(self.options, f"at {SAMPLING_OPTIONS}"))
            if self.is_search:
                price += " This command's figures for open channels are the linear model's."
        return self._judged(Change("protect", action, "", price, *command, scenario=changed))

    def lowering(self) -> list[Change]:
        """The highest threshold that is enough, or else the lowest that the noise allows."""
        scenario, changes = self.scenario, []
        if not Limits.of(scenario).has_alarm or self.now == math.inf:
            return []
        window = scenario.window or USUAL_WINDOW
        try:
            energy = window_energy(scenario, window=window, at=self.at)
        except InputError:
            energy = None
        lowest = 0.0 if energy is None else energy.threshold(MOST_FALSE_ALARMS)
        if lowest * WORTHWHILE > scenario.threshold:
            self.remarks.append(
                f"The threshold cannot be lowered: the chance of a false alarm in {window} steps "
                f"is {_percent(MOST_FALSE_ALARMS)} or more already."
            )
            return []
        for aim in self._aims():
            threshold = self._threshold_for(aim, lowest)
            cost = "Its false alarms are not known, as no noise per step reaches the residual."
            if energy is not None:
                before, after = map(energy.false_alarm_rate, (scenario.threshold, threshold))
                cost = (
                    f"The chance of a false alarm in {window} steps goes from {_percent(before)} "
                    f"to {_percent(after)}."
                )
            action = f"Lower the threshold from {scenario.threshold:g} to {threshold:g}"
            words = f"--threshold={threshold:g}", *flags(self.options, REACH_OPTIONS)
            changed = scenario.with_alarm(threshold=threshold)
            change = Change("threshold", action, "", cost, "reach", words, scenario=changed)
            changes = list(self._judged(change))
            if threshold < WORTHWHILE * lowest or all(map(self.is_enough, changes)):
                break
        return changes

    def _threshold_for(self, aim: float, lowest: float) -> float:
        """A share goes as the root of the threshold, or more slowly where ranges hold it."""
        threshold, share = self.scenario.threshold, self.now
        for _ in range(THRESHOLD_STEPS):
            if share <= WORTHWHILE * aim or threshold == lowest:
                break
            threshold = max(lowest, threshold * (aim / share) ** 2)
            share = self._linear_share(self.scenario.with_alarm(threshold=threshold))
        return float(f"{threshold:.3g}")

    def hardening(self) -> list[Change]:
        """The detector that ``harden`` designs, at equal false alarms."""
        scenario, seed = self.scenario, self.options.get("seed", 0)
        if not Limits.of(scenario).has_alarm or scenario.is_continuous:
            return []
        if is_quiet(scenario.noise):
            self.remarks.append("With [noise] in the scenario, a better detector is tried too.")
            return []
        if scenario.states * len(scenario.residual_names) > LARGEST_DESIGN:
            self.remarks.append("The loop is too large to try `oog harden` here.")
            return []
        try:
            if not 0 < gain(scenario, at=self.at).value < math.inf:
                return []
            new = redesign(scenario, at=self.at, seed=seed, progress=self.progress)
            alarms = FalseAlarms(scenario, new.scenario, self.at)
        except (InputError, NumericalError) as error:
            self.remarks.append(f"A better detector was not tried. {error}")
            return []
        cost = (
            f"The filter has {len(new.filter.A)} states, and equal false alarms need "
            f"{figure(alarms.factor, 3)} times the threshold."
        )
        action, words = "Give the detector a better filter", harden_flags(self.options)
        change = Change("harden", action, "", cost, "harden", words, scenario=alarms.recalibrated)
        return list(self._judged(change))


def _percent(chance: float) -> str:
    return "under 0.001%" if chance < 1e-5 else percent(chance, 2)
