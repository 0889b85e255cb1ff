"""What a reader should know of a run."""

import numpy as np

from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.simulation.clock import moment
from testbed.simulation.runs import Runs

OFFSET = Note(
    "The loop has an integrator, and this attack leaves it with an offset for ever, so an output "
    "that sees the offset has infinite energy. An attack that ends at rest feeds it a sum of zero.",
    "offset",
    "caution",
)
UNSETTLED = Note(
    "The loop was not back at rest when the run was cut off. The energies and alarms are those "
    "of the steps taken, and more may follow.",
    "unsettled",
    "caution",
)


def noise_note(scenario: Scenario, alarm: float, noise_alarm: float) -> Note:
    """What an ``alarm`` means in a run whose noise alone raises one at ``noise_alarm``."""
    when = moment(scenario, noise_alarm)
    remedy = "`oog calibrate` with --window gives a threshold that noise seldom reaches."
    if alarm < noise_alarm:
        text = (
            f"The attack brings the alarm forward to {moment(scenario, alarm)}. The noise alone "
            f"would not raise one until {when}. {remedy}"
        )
        return Note(text, "later-noise-alarm")
    lead = "this alarm" if alarm == noise_alarm else "an alarm even sooner"
    text = (
        f"The noise alone raises {lead}, at {when}, so the alarm is no sign that the attack was "
        f"detected. {remedy}"
    )
    return Note(text, "noise-alarm", "caution")


def run_notes(scenario: Scenario, runs: Runs) -> list[Note]:
    """Whether the runs were clipped, blew up, or did not come to rest. The first one is named."""
    notes = []

    def lead(happened: np.ndarray) -> str:
        return "" if len(happened) == 1 else f"{happened.sum()} of the {len(happened)} runs: "

    if (clipped := runs.clipped).any():
        run, use = clipped.argmax(), runs.range_use
        first = moment(scenario, use.first[run])
        text = f"{use.which[run]} is clipped to its range, first at {first}."
        notes.append(Note(lead(clipped) + text, "clipped"))
    if (blown := ~np.isnan(runs.blow_up)).any():
        run = blown.argmax()
        text = (
            f"The run stops short of {moment(scenario, runs.blow_up[run])}: {runs.culprit[run]} "
            "blows up, or its expression has no value. The figures are those up to then."
        )
        notes.append(Note(lead(blown) + text, "blow-up", "warning"))
    if (unsettled := ~runs.settled & ~blown).any():
        notes.append(UNSETTLED.after(lead(unsettled)))
    if (offset := runs.settled & ~runs.at_rest).any():
        notes.append(OFFSET.after(lead(offset)))
    return notes
