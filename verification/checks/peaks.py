"""Each output's peak against simulated attacks, and alarm rates against simulated noise."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import testbed
from attacks.peak import Aim, PeakAttack, witness
from attacks.witness import Bench
from testbed.analysis.reach import FRACTION, Alarm, Plant, chosen_alarm
from testbed.analysis.running.statistics import clopper_pearson
from testbed.linear.arrays import energy_factor
from testbed.model.noise import is_quiet
from testbed.progress import silent
from testbed.simulation.conditions import draw_noise
from testbed.simulation.monitors import noise_response
from verification.checks.result import FALSE_ALARM, Check, unless_powerless
from verification.checks.study import Study

REACHED, UNBEATEN = "peak attack reaches the predicted peak", "no attack beats the peak"
ALARM_RATE = "alarms come at the predicted rate"
# An attack must reach this share of the peak. One that beats it by more than the slack refutes it.
ENOUGH, SLACK = 0.99, 1e-5
# The cone program's attack may pass a range or an alarm by this share, which its user takes off.
FITS = 1e-4
# An attack may last this many steps, and fewer on a loop of more than this many states.
LONGEST, SMALL = 2**13, 24
# Rates this high can be measured closely in few runs.
RATES = 0.05, 0.5
# A residual under this share of the terms that it sums is rounding.
CANCELLED = 1e-9
# Runs × steps × states² under noise: a few tenths of a second. It must allow the fewest runs.
NOISY_WORK, FEWEST_RUNS, MOST_RUNS = 3e8, 200, 4000


def _noisy(study: Study) -> Plant | None:
    """The plant under a χ² alarm, on the scenario's noise or else on unit sensor noise."""
    scenario = study.scenario.linearised()
    noise = testbed.Noise(measurement=1.0) if is_quiet(scenario.noise) else scenario.noise
    try:
        alarm = chosen_alarm(scenario, study.point, "chi2", *RATES, noise, study.seed, silent)
    except testbed.InputError:  # The loop is continuous, or no noise reaches its residual.
        return None
    return Plant(scenario, study.point, alarm)


def _attacks(plant: Plant, rows: list[int]) -> Iterator[tuple[PeakAttack, PeakAttack, float]]:
    """For the largest finite peak: its witness, an attack that tries for more, and its error."""
    found = plant.peaks(rows, quickly=True)
    finite = np.where(found.value < math.inf, found.value, 0.0)
    if bound := float(finite.max()):
        index, error = rows[finite.argmax()], float(found.error[finite.argmax()])
        longest = LONGEST * min(1, SMALL / max(1, plant.scenario.states)) ** 2
        first = witness(plant, Aim(index, bound), FRACTION * bound, longest=max(256, longest))
        step, second = first.step if first.is_continuous else None, first
        if first.reached:  # Otherwise it has already tried for all that it could.
            second = witness(
                plant, Aim(index, bound), 2 * bound, horizon=4 * first.horizon, step=step
            )
        yield first, second, error


def check_peaks(study: Study, reach: testbed.Reach | None = None) -> Iterator[Check]:
    scenario = study.scenario.linearised()
    plant = Plant(scenario, study.point, Alarm("energy", energy=study.energy))
    rows = list(range(len(scenario.output_names)))
    if not plant.is_plain:
        yield from _check_within_ranges(plant if reach is None else reach._plant)
        return
    trials = list(_attacks(plant, rows))
    if scenario.states <= SMALL and (noisy := _noisy(study)):
        trials += _attacks(noisy, [int(study.rng("peaks").choice(rows))])
    if not trials:
        return

    def share(attack: PeakAttack) -> float:
        return attack.peak / (attack.predicted or math.nan)

    def judged(name: str, passed: bool | None, attack: PeakAttack, more: str = "") -> Check:
        detail = f"An attack of {attack.horizon} steps {attack.source}.{more}"
        return Check(name, passed, attack.predicted or math.nan, attack.peak, detail)

    short = [a for a, _, error in trials if not (a.stealthy and share(a) >= ENOUGH - error)]
    if unexplained := [attack for attack in short if attack.shortfall is None]:
        yield judged(REACHED, False, unexplained[0])
    elif trials[0][0] in short:  # The first is under the energy alarm, which the report shows.
        cause = "more steps than a check can afford"
        cause = cause if short[0].shortfall == "horizon" else "more than double precision"
        yield judged(REACHED, None, short[0], f" Reaching the peak needs {cause}.")
    else:
        yield judged(REACHED, True, trials[0][0])
    excess = {a: share(a) - error for *pair, error in trials for a in pair if a.stealthy}
    best = max(excess, key=excess.__getitem__, default=trials[0][0])
    weak = (
        "No attack came near enough to show a peak that is too low." if share(best) < 0.9 else None
    )
    yield unless_powerless(judged(UNBEATEN, excess.get(best, 0) <= 1 + SLACK, best), weak)


def _check_within_ranges(plant: Plant) -> Iterator[Check]:
    """The cone program's largest peak: its attack must fit every limit, and leave no room."""
    scenario = plant.scenario
    if scenario.is_continuous:
        return
    found = plant.peaks(np.arange(len(scenario.output_names)), quickly=True)
    finite = np.where(found.value < math.inf, found.value, 0.0)
    index, peak = int(finite.argmax()), float(finite.max())
    if not peak or (signal := plant.ended(index).attack) is None:
        return
    bench = replace(Bench.on(scenario, plant.point[None], linear=True), energy=plant.alarm.energy)
    trial = bench.trial(signal, keep=True)
    moved, size = float(np.abs(trial.runs.signals["y_p"][0, :, index]).max()), trial.spent**0.5
    if rests_on_end := size == math.inf:  # That signal's range is then in full use.
        size = max(1.0, replace(bench, in_range=False).trial(signal).spent ** 0.5)
    detail = (
        f"An attack of {len(signal)} steps on {scenario.output_names[index]} uses {size:.2%} of "
        "its tightest range or alarm."
    )
    yield Check(REACHED, size <= 1 + FITS and moved >= ENOUGH * peak, peak, moved, detail)
    if rests_on_end:
        detail = "A signal rests on an end of its range, so the attack cannot be scaled."
        yield Check(UNBEATEN, None, peak, detail=detail, powerless=True)
        return
    most, filled = peak * (1 + float(found.error[index]) + FITS), moved / size
    weak = "The cone program gave no bound for this peak." if most == math.inf else None
    yield unless_powerless(Check(UNBEATEN, filled <= most, peak, filled, detail), weak)


def check_alarm_rate(study: Study) -> Iterator[Check]:
    """Size an attack by theory to a χ² alarm rate, and count the alarms at its loudest step."""
    scenario, rng = study.scenario, study.rng("alarm rate")
    if (plant := _noisy(study)) is None or plant.alarm.noise is None:
        return
    steps = scenario.states + 10
    runs = min(MOST_RUNS, int(NOISY_WORK / steps / max(1, scenario.states) ** 2))
    if runs < FEWEST_RUNS:
        yield Check(ALARM_RATE, None, detail="The loop is too large for so many noisy runs.")
        return
    A, B, _, _, C, D = plant.loop
    signal, state, shifts, terms = study.white(rng, steps), np.zeros(len(A)), [], []
    for attack in signal:
        shifts.append(np.linalg.norm(C @ state + D @ attack))
        terms.append(np.linalg.norm(np.abs(C) @ np.abs(state) + np.abs(D) @ np.abs(attack)))
        state = A @ state + B @ attack
    loudest = int(np.argmax(shifts))
    if not shifts[loudest] > CANCELLED * max(terms):
        return  # No attack moves the residual.
    simulator, noise = study.simulator, plant.alarm.noise
    motion, jolts, _, _ = noise_response(simulator, noise)
    spread = energy_factor(motion.T, jolts.T)
    noisy = simulator.run(
        np.broadcast_to(signal / shifts[loudest], (runs, *signal.shape))[:, : loudest + 1],
        tail=False,
        keep=True,
        noise=draw_noise(simulator, noise, rng, runs, loudest + 1),
        initial=rng.standard_normal((runs, len(spread))) @ spread,
    )
    monitor = testbed.calibrate(
        scenario, "chi2", false_alarm_rate=RATES[0], noise=noise, at=study.at()
    )
    count = int((monitor.statistic(noisy.signals["y_r"][:, -1]) > monitor.threshold).sum())
    low, high = clopper_pearson(count, runs, FALSE_ALARM)
    detail = (
        f"An attack was sized to raise χ² alarms from {RATES[0]:g} to {RATES[1]:g} of the time. "
        f"{count} of {runs} noisy runs alarmed, so the rate is between {low:.3f} and {high:.3f}."
    )
    yield Check(ALARM_RATE, low <= RATES[1] <= high, RATES[1], count / runs, detail)
