"""The attack that is stealthy on many plants: its mean harm, and how often others detect it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import fisher_exact

import testbed
from attacks.result import Attack
from attacks.robust import robust_attack
from attacks.robust_design import robust_fitter, stable_rows
from attacks.worst.attack import fitted
from testbed.linear.arrays import Array
from testbed.simulation.simulator import Simulator
from verification.checks.result import FALSE_ALARM, Check, unless_powerless
from verification.checks.study import Study

HARM = "robust attack does its predicted mean harm"
DETECTION = "robust attack is detected no more often than stated"
# The harm is checked on an attack that is designed on this many plants.
SAMPLES = 8
# An attack designed on so few is detected often enough, on so many others, for a fault to show.
FEW_SAMPLES, PLANTS, FEWEST_PLANTS = 2, 300, 50
# Each check simulates at most this many steps × plants × (states + 10)²: about a second.
WORK = 2e9
# The simulator's energies are good to this share.
ROUNDING = 1e-7
# Past this many states, the design alone would take most of a run.
MOST_STATES = 60


def check_robust(study: Study) -> Iterator[Check]:
    scenario = study.scenario
    if not scenario.parameters or study.is_unlimited:
        return
    if scenario.states > MOST_STATES:
        reason = (
            f"The loop has over {MOST_STATES} states. `oog attack --kind robust` measures both."
        )
        yield from (Check(name, None, detail=reason) for name in (HARM, DETECTION))
        return
    study.progress("robust attack", 0, None)
    step_cost = (scenario.states + 10) ** 2
    try:
        values = stable_rows(scenario, scenario.draw(SAMPLES, study.rng("robust design")))
        found = robust_fitter(scenario, values, energy=study.energy)[0]
        limit = int(WORK / SAMPLES / step_cost)
        attack = fitted(replace(found, limit=limit, effort=limit // 10))
    except (testbed.NumericalError, testbed.UnstableLoopError) as error:
        yield from (Check(name, None, detail=str(error)) for name in (HARM, DETECTION))
        return
    harm = _harm(scenario, attack, values, found.goal)
    yield harm
    plants = min(PLANTS, int(WORK / (2 * attack.horizon * step_cost)))
    if harm.passed and plants >= FEWEST_PLANTS:
        yield _detection(study, plants)
    else:
        reason = "The attack is too long to run on many plants."
        yield Check(
            DETECTION, None, detail=reason if harm.passed else "There is no attack to test."
        )


def _stealthy(scenario: testbed.Scenario, attack: Attack, values: Array) -> Array:
    """Whether the attack is stealthy on each of these plants that is stable."""
    simulator = Simulator(scenario, values, attack.step, linear=True)
    return np.asarray(simulator.run(attack.signal).stealthy[simulator.radius < 1])


def _harm(scenario: testbed.Scenario, attack: Attack, values: Array, goal: float) -> Check:
    runs = Simulator(scenario, values, attack.step, small_signal=True).run(attack.signal)
    harms, stealthy = runs.performance, runs.stealthy
    assert attack.predicted is not None
    harm, bound = float(harms.mean()), attack.predicted
    detail = f"Stealthy on {stealthy.sum()} of the {len(stealthy)} plants that it was designed on. "
    if not stealthy.all() or harm > bound * (1 + ROUNDING):
        return Check(HARM, False, bound, harm, detail + "No such attack may beat the bound.")
    if attack.shortfall is not None:
        return Check(HARM, None, bound, harm, detail + " ".join(attack.notes))
    detail += f"Its mean harm must reach {goal:.6g}."
    reason = "No attack does harm." if bound == 0 else None
    return unless_powerless(Check(HARM, harm >= goal, bound, harm, detail), reason)


def _detection(study: Study, plants: int) -> Check:
    """The stated share is itself an estimate, so the two counts are compared by Fisher's test."""
    scenario = study.scenario
    # So many runs are affordable on the linear model only.
    options: dict[str, Any] = {"energy": study.energy, "seed": study.seed, "linear": True}
    try:
        attack = robust_attack(scenario, samples=FEW_SAMPLES, plants=plants, **options)
    except (testbed.NumericalError, testbed.UnstableLoopError, testbed.InputError) as error:
        return Check(DETECTION, None, detail=str(error))
    fresh = attack.across_plants
    stealthy = _stealthy(scenario, attack, scenario.draw(plants, study.rng("robust")))
    count = fresh.data.sizes["sample"] - fresh.unstable
    stated = round(fresh.detection_probability * count)

    def is_plausible(detected: int) -> bool:
        table = [[detected, len(stealthy) - detected], [stated, count - stated]]
        return bool(fisher_exact(table, alternative="greater").pvalue > FALSE_ALARM)

    detected = int(np.count_nonzero(~stealthy))
    detail = f"Detected on {detected} of {len(stealthy)} further plants. "
    detail += f"The stated figure is {stated} of {count}."
    share = detected / max(1, len(stealthy))
    check = Check(DETECTION, is_plausible(detected), fresh.detection_probability, share, detail)
    reason = "Even detection on every plant would pass." if is_plausible(len(stealthy)) else None
    return unless_powerless(check, reason)
