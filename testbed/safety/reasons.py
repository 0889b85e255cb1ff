"""The reason for each verdict, in words. An unknown also says what would settle it."""

import math

from testbed.analysis.reach import MOST_HELD, NOISE_ROOM, Plant
from testbed.model.checks import counted
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.result import channel_list, with_unit
from testbed.safety.evidence import Evidence
from testbed.safety.witness import Witness, unranged_actuators

# An output that goes this much further between two samples than at them is said to.
NOTED_RISE = 0.01

NO_LIMITS = Note(
    "No output has a limit. Give [limits] in the scenario to learn whether it is safe.", "no-limits"
)
LINEARISED = Note(
    "This verdict is on the linearisation at rest. It is no verdict on the equations, where an "
    "attack may go much further. Judge those without --linear.",
    "linearised",
    "warning",
)
ADDED_ONLY = Note(
    "Under χ², safe is for an attacker who adds to the readings. One who replaces a reading takes "
    "its noise out of the residual, and may then push much further unseen. The energy alarm, with "
    "a window of 1, bounds that attacker too.",
    "added-only",
    "warning",
)


def _no_attack(scenario: Scenario) -> str:
    """The start of a sentence that calls an output safe."""
    lead = "On the linearisation, no" if scenario.is_linearised else "No"
    return f"{lead} stealthy attack takes"


def all_safe(scenario: Scenario) -> Note:
    return Note(f"{_no_attack(scenario)} any output to its limit.", "bound")


def not_outputs(names: list[str]) -> Note:
    return Note(
        f"Only outputs are judged, so the limit on {channel_list(names)} is not. Make it one of "
        "process.outputs, or remove that limit.",
        "not-an-output",
        "caution",
    )


class Wording:
    """The reasons about one output of a plant."""

    def __init__(self, plant: Plant, index: int, rest: float) -> None:
        self.plant, self.rest, self.name = plant, rest, plant.scenario.output_names[index]
        self.unit = plant.scenario.units.get(self.name, "")

    def _value(self, value: float) -> str:
        return with_unit(value, self.unit, 5)

    def _toward(self, side: Evidence, distance: float) -> str:
        return self._value(self.rest + side.sign * distance)

    def _limit(self, side: Evidence) -> str:
        return f"its limit of {self._toward(side, side.room)}"

    def _unknown(self, code: str, text: str) -> Note:
        return Note(text, code, "caution")

    def passed(self, side: Evidence) -> Note:
        witness = side.witness
        assert witness is not None
        if side.reached == math.inf:
            push = f"can take {self.name} as far as it likes, and a simulated one passes"
            text = f"An attack {push} {self._limit(side)} before any alarm."
        elif side.reached > side.room:
            text = (
                f"A simulated attack takes {self.name} to {self._toward(side, side.reached)}, past "
                f"{self._limit(side)}, before any alarm."
            )
            if witness.deviation > side.reached * (1 + NOTED_RISE):
                text += f" Between two samples it reaches {self._value(witness.value)}."
        else:
            text = (
                f"A simulated attack takes {self.name} to {self._value(witness.value)}, past "
                f"{self._limit(side)}, between two samples."
            )
        return Note(text, "witness", "warning")

    def passed_on_many(self, shown: int, likely: int, samples: int) -> Note:
        more = f" Theory finds one on {likely}." if likely > shown else ""
        text = (
            f"A simulated attack takes {self.name} past its limit before any alarm on {shown} of "
            f"the {samples} sampled plants, which is more than the share β.{more}"
        )
        return Note(text, "witness-on-samples", "warning")

    def bounded(self, samples: int, has_noise: bool) -> Note:
        scenario = self.plant.scenario
        noisy = ", even with its noise" if has_noise else ""
        plants = (
            f", on {counted(samples, 'sampled plant')} or the worst one found" if samples else ""
        )
        return Note(f"{_no_attack(scenario)} {self.name} to its limit{noisy}{plants}.", "bound")

    def no_slope(self) -> Note:
        return self._unknown(
            "no-slope",
            f"On the linearisation no open channel moves {self.name} at all, which says nothing "
            f"of the equations. {_NO_SLOPE}",
        )

    def noisy_process(self) -> Note:
        return self._unknown(
            "noise",
            f"No channel is open, so no attack moves {self.name}. But how far noise moves it can "
            "be bounded only on a linear model. `oog simulate --noise` shows a noisy run.",
        )

    def searched(self, side: Evidence, failures: list[Note], *, is_outside: bool) -> Note:
        where = " on the nominal plant" if self.plant.scenario.parameters and not is_outside else ""
        found = (
            f"The best attack found{where} takes {self.name} to "
            f"{self._toward(side, side.reached)}, short of {self._limit(side)}. "
        )
        if failures:
            return failures[0].after(found)
        text = "A search gives no bound, so a better one may exist."
        if not side.linear:
            text += f" It starts from the linear model, which shows no effect. {_NO_SLOPE}"
        return self._unknown("search", found + text)

    def cusum(self) -> Note:
        return self._unknown(
            "cusum",
            f"No steady shift takes {self.name} to its limit, but under CUSUM short bursts may "
            "push further. The energy or the χ² alarm gives a bound.",
        )

    def unbounded(self, side: Evidence) -> Note:
        """Why the bound on the nominal plant is not within the limit."""
        short = (
            f"No attack was found that takes {self.name} past {self._limit(side)} "
            f"(the best reaches {self._toward(side, side.reached)})"
        )
        if side.reason == "no_range":
            names = channel_list(unranged_actuators(self.plant))
            return self._unknown(
                "no-range",
                f"No attack that the next reading misses was found to take {self.name} past its "
                "limit. But an open actuator with no range can do anything before that reading. "
                f"Give [ranges] for {names}.",
            )
        if side.reason == "contradiction":
            return self._unknown(
                "contradiction",
                f"A simulated attack takes {self.name} past the bound that theory gave, so that "
                "bound is withheld. Ranges on the open channels keep the numbers within precision.",
            )
        saturating = channel_list(side.saturating)
        if side.saturating and not self.plant.scenario.channels:
            return self._unknown(
                "saturation",
                f"No channel is open, but noise alone may saturate {saturating}. "
                f"That can shift {self.name}, and no bound keeps it short of {self._limit(side)}. "
                "Less noise, a lower gain or a wider range would settle it.",
            )
        if side.saturating:
            noisy = " under attack and noise" if self.plant.counts_noise else ""
            return self._unknown(
                "saturation",
                f"{short}, but {saturating} may saturate{noisy}, which can help "
                "an attacker. An alarm on that signal inside its range would settle it.",
            )
        if side.anytime == math.inf:
            cure = {
                "one_sided": "Give each range and alarm both of its ends.",
                "continuous": "Give the loop a sample_time, and its channels [ranges].",
                "too_fast": "It has a transient that is too quick to follow within a step. "
                "Shorten the sample_time, or leave that mode out of the model.",
            }.get(side.reason, "Give every open channel a range, which keeps the attack finite.")
            return self._unknown("no-bound", f"{short}, and no bound was found either. {cure}")
        cure = "A limit beyond that, or a tighter alarm, would settle it."
        if side.reason == "continuous":
            cure = "With a sample_time, the cone program narrows that gap."
        bound = self._toward(side, side.anytime)
        when = " between the samples" if side.bound <= side.room else ""
        return self._unknown("gap", f"{short}, but the bound is {bound}{when}. {cure}")

    def noisy(self, noise: float) -> Note:
        plant, scenario = self.plant, self.plant.scenario
        held = [] if scenario.is_continuous else plant.spread.holdable(plant.saturating_signals)
        signals = scenario.actuator_names + scenario.sensor_names
        names = channel_list([signals[signal] for signal in held])
        if scenario.is_continuous:
            doubt = "its noise is not known in continuous time. Give the loop a sample_time."
        elif noise < math.inf:
            opened = f", as the loop can be opened at {names}" if held else ""
            doubt = (
                f"there is no room for {NOISE_ROOM} standard deviations of its own noise, of up to "
                f"{self._value(noise)} each{opened}. A tighter alarm, less noise or a wider limit "
                "would settle it."
            )
        elif len(held) > MOST_HELD:
            doubt = (
                f"its noise is not known: the loop can be opened at {len(held)} signals, and at "
                f"most {MOST_HELD} are tried together. Protect some of the channels."
            )
        elif held:
            doubt = (
                f"the loop can be opened at {names}, and its noise may then grow without end. An "
                "alarm may catch that in time, but no bound here shows it. Protect the open "
                "channels, and widen the ranges of the signals that saturate."
            )
        else:
            doubt = "noise builds up in an integrator without end. Feedback on that mode stops it."
        lead = f"The attack alone keeps {self.name} within its limit"
        if not scenario.channels:
            lead = f"No open channel moves {self.name}"
        elif noise == math.inf:
            lead = f"No attack was found that takes {self.name} past its limit"
        return self._unknown("noise", f"{lead}, but {doubt}")

    def nominal_only(self) -> Note:
        return self._unknown(
            "nominal-only",
            f"On the nominal plant no attack takes {self.name} to its limit, but no other plant "
            "was tried. Leave --samples 0 out to have them judged.",
        )

    def not_examined(self) -> Note:
        return self._unknown(
            "not-examined",
            f"Another output is unsafe, so {self.name} was not judged on the other plants. "
            "`oog reach` does that.",
        )

    def some_plants(self, cause: str, count: int, samples: int) -> Note:
        """``cause`` is a key of ``CAUSES``."""
        return self._unknown(
            "some-plants",
            f"On {count} of the {samples} sampled plants, {CAUSES[cause].format(self.name)}. "
            + _NARROW,
        )

    def unsearched(self) -> Note:
        return self._unknown(
            "worst-plant",
            f"Every sample holds, but no bound on {self.name} could be computed on some other "
            "plants. Keep the parameters' ranges clear of values that have no model.",
        )

    def worst_plant(self, cause: str, at: dict[str, float], witness: Witness | None) -> Note:
        what = CAUSES[cause].format(self.name)
        if witness is not None:
            what = f"a simulated attack takes {self.name} past its limit"
        where = ", ".join(f"{name}={value:.6g}" for name, value in at.items())
        return self._unknown(
            "worst-plant", f"Every sample holds, but at {where}, {what}. {_NARROW}"
        )


CAUSES = {
    "unstable": "the loop is unstable",
    "passed": "an attack can take {} past its limit",
    "unbounded": "the bound on {} is past its limit",
    "noise": "the bound on {} leaves no room for its noise",
}
_NO_SLOPE = (
    "A process with no slope at rest, as in a dead band, can still be moved by a large attack. Try "
    "some with `oog simulate`."
)
_NARROW = "Narrow the parameters' ranges if such plants cannot occur, or else tighten the alarm."
