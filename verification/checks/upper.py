"""The bound from above: two routes to the gain, storage matrices, and attacks that must not win."""

from collections.abc import Iterator

import numpy as np

import testbed
from attacks.worst.waveforms import Tone
from testbed.analysis.gain import MARGINS, Disagreement
from testbed.linear.arrays import Array
from testbed.linear.solvers.sdp import ACCURACY, ROUTINE_STATES
from testbed.simulation.tail import LONGEST_TAIL
from verification.checks.result import Check, unless_powerless
from verification.checks.study import Study

SDP_STORAGE, RICCATI_STORAGE = "SDP's P dissipates", "Riccati P dissipates"
# A step may break the inequality by this share of its largest term: the SDP's own accuracy.
DISSIPATION = 1e-6
# It may also break it by this share of the terms that xᵀPx sums, as P has only so many digits.
ROUNDING = 1e-10
STEPS = 200
RANDOM_ATTACKS = 240
# A loop gets a tenth of them if the steps of its tail times its states² pass this.
RANDOM_WORK = 5e6
VARIATIONS = 8
# A check from above counts only if it would catch a gain that is this share of the true one.
TOO_LOW = 0.5


def check_routes(study: Study) -> Iterator[Check]:
    gain, name = study.gain, "SDP agrees with level sets"
    if not 0 < gain.value < np.inf:
        return
    if study.scenario.states > ROUTINE_STATES:
        yield Check(name, None, detail=f"The SDP is too slow past {ROUTINE_STATES} states.")
    elif gain.practical_impact is not None:
        yield Check(name, None, detail="The peak is too narrow for an SDP solver to see.")
    else:
        try:
            proof = study.certificate("sdp")
        except testbed.NumericalError as error:
            if isinstance(cause := error.__cause__, Disagreement):
                yield Check(name, False, gain.value, cause.level, f"The tolerance is {ACCURACY:g}.")
            else:
                yield Check(name, None, detail=str(error))
        else:
            gap = abs(proof.level / gain.value - 1)
            detail = (
                f"Solved by {proof.method}. The gap is {gap:.0e}, and the tolerance {ACCURACY:g}."
            )
            yield Check(name, gap <= ACCURACY + gain.error, gain.value, proof.level, detail)
            yield _dissipates(study, proof, SDP_STORAGE)
    try:
        proof = study.certificate()
    except testbed.NumericalError as error:
        yield _without_storage(study, str(error))
    else:
        yield _dissipates(study, proof, RICCATI_STORAGE)


def _without_storage(study: Study, error: str) -> Check:
    """A gain that is too low has no storage matrix, but rounding can lose one too."""
    highest, gain = float(study.sweep["ratio"].max()), study.gain
    # A sweep is of the summed residuals, whose ratio is never higher than under a threshold each.
    if highest > gain.value * (1 + 1e-3 + gain.error):
        detail = f"The gain is too low: the frequency response reaches {highest:.9g}, and {error}."
        return Check(RICCATI_STORAGE, False, 0.0, detail=detail)
    detail = f"No frequency on a fine grid beats the gain, but there is no proof of that: {error}."
    return Check(RICCATI_STORAGE, None, 0.0, detail=detail)


def _excesses(study: Study, proof: testbed.Certificate, signals: Array, levels: Array) -> Array:
    """For each level, the most that ``V(x⁺) − V(x)`` exceeds the supply, beside a run's terms."""
    P = proof.P
    run = study.simulator.run(signals, tail=False, keep=True).signals
    x = np.concatenate([run[block] for block in "xzs"], axis=-1)
    stored = ((x @ P) * x).sum(axis=-1)
    rounding = ROUNDING / DISSIPATION * ((np.abs(x) @ np.abs(P)) * np.abs(x)).sum(axis=-1)
    energies = np.diff(run["energies"], axis=1, prepend=0)
    harm, limited = energies[..., 0], energies[..., 1:]
    if not study.limits.has_alarm:
        limited = np.zeros_like(limited)
    if study.energy is not None:
        own = study.simulator.own_energy(signals) * study.scenario.threshold / study.energy
        limited = np.concatenate([limited, own[..., None]], axis=-1)
    alarm = limited @ proof.weights
    size = (np.abs(stored) + rounding + levels[0] * alarm + harm).max(axis=1, keepdims=True)
    supply = levels[:, None, None] * alarm - harm
    return ((np.diff(stored) - supply[..., :-1]) / (size + 1e-300)).max(axis=(1, 2))


def _dissipates(study: Study, proof: testbed.Certificate, name: str) -> Check:
    """``V(x⁺) − V(x) ≤ γ |y_r|² − |y_p|²`` at each step of random runs and of the worst attack."""
    batches = study.white(study.rng(name), 4, STEPS), study.short_attack[None]
    levels = proof.level * np.array([1, TOO_LOW])
    excess, if_low = np.max([_excesses(study, proof, s, levels) for s in batches], axis=0)
    tight = proof.level <= study.gain.value * (1 + 2 * MARGINS[-1] + 2 * study.gain.error)
    detail = (
        f"The storage function xᵀPx must bound the harm at every step of {sum(map(len, batches))} "
        f"simulated runs, for a gain of {proof.level:.9g}. This is the largest relative excess; "
        f"the tolerance is {DISSIPATION:g}."
    )
    check = Check(name, excess <= DISSIPATION and tight, 0.0, max(excess, 0.0), detail)
    return unless_powerless(
        check, None if if_low > DISSIPATION else "Half the gain would pass too."
    )


def _random_signals(study: Study, count: int) -> tuple[Array, Array]:
    """White noise, random walks and tapered sinusoids; and variations on the worst attack."""
    rng = study.rng("random attacks")
    white, walks, shapes = np.array_split(study.white(rng, count - VARIATIONS, STEPS), 3)
    frequencies = rng.uniform(0, np.pi, len(shapes)) * 10 ** rng.choice([0.0, -1.0], len(shapes))
    tones = [
        Tone(np.exp(1j * frequency), noise[:1] + 1j * noise[1:2]).tapered(STEPS)
        for frequency, noise in zip(frequencies, shapes, strict=True)
    ]
    # Each channel's size drifts smoothly. Rough changes would only wake the residual.
    worst = study.short_attack
    basis = np.cos(np.outer(np.linspace(0, np.pi, len(worst)), range(4)))
    drift = basis @ rng.standard_normal((VARIATIONS, 4, worst.shape[1]))
    drift *= np.geomspace(1e-6, 0.3, VARIATIONS)[:, None, None]
    return np.concatenate([white, walks.cumsum(axis=1), tones]), worst * (1 + drift)


def check_random_attacks(study: Study) -> Iterator[Check]:
    if not study.gain.bounded:
        return
    work = min(study.simulator.settling, LONGEST_TAIL) * study.scenario.states**2
    count = RANDOM_ATTACKS if work <= RANDOM_WORK else RANDOM_ATTACKS // 10
    ratios, is_finite = [], True
    for signals in map(study.ended, _random_signals(study, count)):
        runs = study.simulator.run(signals)
        ratios.append(study.harm_per_unit(signals, runs).max())
        is_finite &= bool(np.isfinite(runs.residual).all())
    best = float(max(ratios)) * study.scenario.threshold
    check = Check(
        "no random attack does better",
        not study.exceeds(best, study.gain.impact) and is_finite,
        study.gain.impact,
        best,
        f"The most harm of {count} random attacks, each scaled to its limit.",
    )
    weak = best < TOO_LOW * study.gain.impact
    yield unless_powerless(check, "None comes near enough to test the gain." if weak else None)
