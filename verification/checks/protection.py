"""What protecting each channel would leave, which can never be more than there is now."""

import math
from collections.abc import Iterator

import numpy as np

import testbed
from testbed.analysis.defence.protection import Protecting
from testbed.analysis.running.runner import Runner
from testbed.linear.solvers.batch import Outcome
from testbed.result import channel_list
from verification.checks.result import Check, unless_powerless
from verification.checks.study import Study

# A VaR from fewer samples than this is not worth showing.
FEWEST_SAMPLES = 30


def check_protection(study: Study, risk: testbed.Risk | None) -> Iterator[Check]:
    scenario, channels = study.scenario, study.scenario.channels
    samples = 0 if risk is None else study.affordable(4.0 / len(channels), 0, risk.samples)
    samples = samples if samples >= FEWEST_SAMPLES else 0
    draws = [study.point[None]]
    if risk is not None:
        draws.append(risk.data["parameters"].values[:samples])
    problem = Protecting(
        scenario, np.vstack(draws), "var", risk.beta if risk else 0.1, Runner(energy=study.energy)
    )
    rows = []
    for index, protected in enumerate([(), *((i,) for i in range(len(channels)))]):
        study.progress("protecting each channel", index, len(channels) + 1)
        rows.append(problem.evaluate(frozenset(protected)))
    impacts, certain = np.array(rows)["impact"], np.array(rows)["outcome"] <= Outcome.UNBOUNDED
    study.keep(
        "protected",
        protected=[channel_list(()), *(channel_list([channel]) for channel in channels)],
        protected_cost=[0.0, *(scenario.costs[channel] for channel in channels)],
        protected_impact=impacts[:, 0],
        protected_var=problem.measure(impacts[:, 1:]) if samples else np.full(len(rows), math.nan),
    )
    study.evidence[-1].attrs["protected_samples"] = samples
    raised = int((certain[1:] & study.exceeds(impacts[1:] * (1 - 1e-6), impacts[0])).sum())
    detail = (
        f"This counts the times that it rose, over {len(channels)} channel(s) and "
        f"{samples + 1} plant(s)."
    )
    reason = None
    if len(channels) == 1:
        reason = "Protecting the only open channel leaves no attack."
    elif np.isinf(impacts[0]).all():
        reason = "The impact is infinite, so nothing could raise it."
    check = Check("protecting never raises the impact", raised == 0, 0, raised, detail)
    yield unless_powerless(check, reason)
