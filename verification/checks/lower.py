"""The bound from below: attacks that do the predicted harm, in the simulator."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

import testbed
from attacks.result import Attack
from attacks.worst.attack import FRACTION, fitted
from attacks.worst.fitting import Fitter
from attacks.worst.waveforms import Tone
from testbed.linear.arrays import Array
from verification.checks.result import Check
from verification.checks.study import Study

WORST_ATTACK = "worst attack reaches the prediction"
ANY_IMPACT = "stealthy attack reaches any impact"
GROWTH = "harm grows at the predicted rate"
STILL_GROWS = "harm keeps growing"
# It must grow by this factor beyond the first attack's.
FURTHER = 100
# The state after the tail, as a share of the largest in the run.
AT_REST = 1e-6
# The exponent measured over two doublings of the horizon in turn must be this near the prediction.
RATE_TOLERANCE = 0.03
SAMPLED_PLANTS = 24


def _bears_out(study: Study, attack: Attack) -> bool | None:
    """None if the attack falls short for a stated limit, on its length or on the precision."""
    assert attack.predicted is not None
    if not attack.stealthy or study.exceeds(attack.performance_energy, attack.predicted):
        return False
    return attack.reached or (None if attack.shortfall else False)


def growth_check(checks: Mapping[str, Check]) -> Check:
    """The check that an unbounded harm grows, by whichever name it has on this loop."""
    return checks.get(GROWTH) or checks[STILL_GROWS]


def _account(attack: Attack) -> str:
    return " ".join(
        [
            f"The attack has {attack.horizon:,} steps, {attack.source}.",
            f"It leaves a residual energy of {attack.residual_energy:.7g}.",
            *attack.notes,
        ]
    )


def check_worst_attack(study: Study) -> Iterator[Check]:
    gain = study.gain
    if not gain.decided:
        yield Check(WORST_ATTACK, None, detail=gain.reason)
        return
    _keep_run(study)
    if study.is_unlimited:
        detail = "With no energy alarm, any harm grows without limit. --energy gives a finite gain."
        yield Check(ANY_IMPACT, None, detail=detail, powerless=True)
        return
    attack, verdict = study.attack, _bears_out(study, study.attack)
    if gain.bounded:
        verdict = verdict and attack.performance_energy >= FRACTION * gain.impact
        verdict = not study.exceeds(attack.performance_energy, gain.impact) and verdict
        name, expected = WORST_ATTACK, gain.impact
        wanted = f"It must raise no alarm, and do {FRACTION:.1%} to 100% of the predicted harm."
    else:
        name, expected = ANY_IMPACT, study.nominal.goal
        wanted = "It must raise no alarm, and do at least the harm asked for."
    yield Check(name, verdict, expected, attack.performance_energy, f"{_account(attack)} {wanted}")
    yield _returns_to_rest(study, study.short_attack)


def _keep_run(study: Study) -> None:
    """Keep the worst attack's run on the real process, for its figure."""
    if (attack := study.real_attack) is None:
        return
    signal = study.short_attack if study.is_small_signal else attack.signal
    run = testbed.simulate(study.scenario, signal, at=study.at(), step=attack.step, **study.process)
    kept = ["a", "y_p", "y_p_at_rest", "running_performance_energy", "running_residual_energy"]
    run = run[[name for name in (*kept, "alarm_time") if name in run]]
    run.attrs.pop("notes", None)
    study.evidence.append(run.assign_attrs(full_horizon=attack.horizon))


def _returns_to_rest(study: Study, signal: Array) -> Check:
    simulator, units = study.simulator, study.scaled.states
    middle = simulator.run(signal[: len(signal) // 2 + 1], tail=False).ending[0]
    run = simulator.run(signal, tail=simulator.has_integrators)
    ending = run.ending[0]
    steps = 2 * simulator.settling
    final = np.linalg.matrix_power(simulator.free_motion(0)[0], steps) @ ending
    largest, left = (
        np.abs(x / units).max(initial=0.0) for x in (np.array([middle, ending]), final)
    )
    # An integrator may keep an offset only if no output shows it.
    is_finite = np.isfinite(run.performance[0] + run.residual[0])
    share = left / largest if largest else 0.0
    detail = f"This is the state's size {steps:,} steps after the attack, over its size during it."
    return Check("state returns to rest", share <= AT_REST and is_finite, 0.0, share, detail)


def check_sampled_attacks(study: Study) -> Iterator[Check]:
    name, scenario = "worst attacks on sampled plants", study.scenario
    if not scenario.parameters or study.is_unlimited:
        return
    # Where the nominal attack is past the limits, the others most likely are too.
    is_hopeless = study.gain.decided and study.attack.shortfall is not None
    count = study.affordable(3.0, 2, 4 if is_hopeless else SAMPLED_PLANTS, each=0.05)
    attacks, verdicts, unjudged = [], [], 0
    for index, point in enumerate(scenario.draw(count, study.rng("sampled attacks"))):
        study.progress("attacks on sampled plants", index, count)
        try:
            attack = fitted(study.fitter(point, dual=index < 8, share=0.1))
        except (testbed.UnstableLoopError, testbed.NumericalError):
            unjudged += 1
            continue
        attacks.append(attack)
        verdicts.append(_bears_out(study, attack))
    predicted = np.array([attack.predicted for attack in attacks], float)
    measured = np.array([attack.performance_energy for attack in attacks])
    study.keep("plant", predicted_impact=predicted, measured_impact=measured)
    judged = np.array([verdict is not None for verdict in verdicts], bool)
    finite = judged & (predicted > 0) & (predicted < math.inf)
    detail = f"Of {count} plants, {verdicts.count(True)} bear the prediction out"
    if finite.any():
        shares = measured[finite] / predicted[finite]
        detail += f" (finite gains: {shares.min():.4%} to {shares.max():.4%})"
    if verdicts.count(None):
        detail += f"; {verdicts.count(None)} are past the limits on an attack's length or precision"
    if unjudged:
        detail += f"; {unjudged} are unstable or beyond double precision"
    passed = False not in verdicts if judged.any() else None
    yield Check(name, passed, judged.sum(), verdicts.count(True), detail + ".")


def _harm(fitter: Fitter, horizon: int, pulse: Attack | None) -> tuple[float, bool]:
    """The harm at the threshold; in a null space, that of a pulse sustained at a fixed size."""
    if pulse is None:
        trial = fitter.bench.sized(fitter.trial(horizon), fitter.margin)
    else:
        sustained = Tone(np.exp(0.7j), pulse.signal + 0j).tapered(horizon + pulse.horizon)
        trial = fitter.bench.trial(sustained)
    return trial.harm, trial.spent <= 1


def _keeps_growing(study: Study) -> Check:
    """A continuous attack grows by being faster as well as longer, so it has no single rate."""
    impact = FURTHER * study.nominal.goal
    attack = fitted(study.fitter(study.point, impact=impact))
    verdict, harm = _bears_out(study, attack), attack.performance_energy
    return Check(STILL_GROWS, verdict, impact, harm, _account(attack))


def check_growth(study: Study) -> Iterator[Check]:
    if study.gain.bounded or not study.gain.decided or study.is_unlimited:
        return
    fitter = study.nominal
    if study.scenario.is_continuous:
        yield _keeps_growing(study)
        return
    rate, pulse = fitter.design.rate or 1, None if fitter.design.rate else study.attack
    horizons, harms, stealthy = [32], [], True
    slopes, settled = np.array([math.nan]), False
    while stealthy and not settled and horizons[-1] <= max(1000, fitter.limit // 8):
        harm, stealthy = _harm(fitter, horizons[-1], pulse)
        harms.append(harm)
        horizons.append(2 * horizons[-1])
        if len(harms) >= 5:
            slopes = np.diff(np.log2(harms[-3:]))
            settled = bool((np.abs(slopes / rate - 1) <= RATE_TOLERANCE).all())
    horizons = horizons[:-1]
    study.keep("growth_step", growth_horizon=horizons, growth_harm=harms)
    study.evidence[-1].attrs["growth_rate"] = rate
    detail = (
        f"The harm grows as this power of the attack's length, from {horizons[-2]:,} to "
        f"{horizons[-1]:,} steps."
    )
    # Theory itself may put the regime of that rate farther off, behind a slow or a strong response.
    hundredfold = fitter.design.estimate(100 * harms[-1] / study.scenario.threshold)
    far_off = math.inf > hundredfold > 4 * 100 ** (1 / rate) * horizons[-1]
    early = far_off or horizons[-1] < 10 * study.simulator.settling
    too_slow = stealthy and not settled and early
    if too_slow:
        detail += " The rate does not show within the limit on the horizon."
    yield Check(GROWTH, None if too_slow else settled and stealthy, rate, slopes[-1], detail)


def check_unending_attack(study: Study) -> Iterator[Check]:
    """Where the gain comes with a warning about an unstable zero, that is borne out too."""
    if study.limits.count == 1 and any(note.code == "unending" for note in study.gain.notes):
        fitter = study.fitter(study.point, free=True)
        attack = fitted(fitter)
        name, verdict = "unending attack does unbounded harm", _bears_out(study, attack)
        yield Check(name, verdict, fitter.goal, attack.performance_energy, _account(attack))
