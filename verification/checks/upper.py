"""The bound from above: two routes to the gain, storage matrices, and attacks that must not win."""

from collections.abc import Iterator

import numpy as np

import testbed
from attacks.waveforms import Tone
from testbed.analysis.gain import ACCURACY, MARGINS, ROUTINE_STATES
from testbed.model.arrays import Array
from verification.checks.result import Check
from verification.checks.study import Study

# A step may break the inequality by this share of its largest term: the SDP's own accuracy.
DISSIPATION = 1e-6
STEPS = 200
RANDOM_ATTACKS = 240


def check_routes(study: Study) -> Iterator[Check]:
    gain, name = study.gain, "SDP agrees with level sets"
    if not 0 < gain.value < np.inf:
        return
    if study.scenario.states > ROUTINE_STATES:
        yield Check(name, None, detail=f"The SDP is too slow past {ROUTINE_STATES} states.")
    else:
        try:
            proof = testbed.certificate(study.scenario, method="sdp", at=study.at())
        except testbed.NumericalError as error:
            yield Check(name, None, detail=str(error))
        else:
            gap = abs(proof.level / gain.value - 1)
            detail = (
                f"Solved by {proof.method}. The gap is {gap:.0e}, and the tolerance {ACCURACY:g}."
            )
            yield Check(name, gap <= ACCURACY + gain.error, gain.value, proof.level, detail)
            yield _dissipates(study, proof, "SDP's P dissipates")
    name = "Riccati P dissipates"
    try:
        yield _dissipates(study, testbed.certificate(study.scenario, at=study.at()), name)
    except testbed.NumericalError as error:
        yield Check(name, False, 0.0, detail=f"The gain may be too low: {error}.")


def _dissipates(study: Study, proof: testbed.Certificate, name: str) -> Check:
    """``V(x⁺) − V(x) ≤ γ |y_r|² − |y_p|²`` at each step of random runs and of the worst attack."""
    signals = [*study.white(study.rng(name), 4, STEPS), study.nominal.design.build(STEPS)]
    run = testbed.simulate(study.scenario, np.array(signals), at=study.at(), tail=False)
    x = np.concatenate([run[block].values for block in "xzs"], axis=-1)
    stored = ((x @ proof.P) * x).sum(axis=-1)
    rounding = 1e-7 * ((np.abs(x) @ np.abs(proof.P)) * np.abs(x)).sum(axis=-1)
    harm, alarm = ((run[output].values ** 2).sum(axis=-1) for output in ("y_p", "y_r"))
    supply = proof.level * alarm - harm
    size = (np.abs(stored) + rounding + proof.level * alarm + harm).max(axis=1, keepdims=True)
    excess = float(((np.diff(stored) - supply[:, :-1]) / (size + 1e-300)).max())
    tight = proof.level <= study.gain.value * (1 + 2 * MARGINS[-1] + 2 * study.gain.error)
    return Check(
        name,
        excess <= DISSIPATION and tight,
        0.0,
        max(excess, 0.0),
        f"The largest relative excess of V(x⁺) − V(x) over the supply at γ = {proof.level:.9g}, "
        f"on {len(signals)} simulated runs. The tolerance is {DISSIPATION:g}.",
    )


def _random_signals(study: Study, count: int) -> Array:
    """White noise, random walks, tapered sinusoids, and the worst attack slightly disturbed."""
    rng = study.rng("random attacks")
    white, walks, shapes, nudges = np.array_split(study.white(rng, count, STEPS), 4)
    frequencies = rng.uniform(0, np.pi, len(shapes)) * 10 ** rng.choice([0.0, -1.0], len(shapes))
    tones = [
        Tone(np.exp(1j * frequency), noise[:1] + 1j * noise[1:2]).tapered(STEPS)
        for frequency, noise in zip(frequencies, shapes, strict=True)
    ]
    worst = study.nominal.design.build(STEPS)
    size = np.abs(worst / study.scaled.channels).max()
    nudges = nudges * size * 10 ** rng.uniform(-4, -1, (len(nudges), 1, 1))
    return np.concatenate([white, walks.cumsum(axis=1), tones, worst + nudges])


def check_random_attacks(study: Study) -> Iterator[Check]:
    if not study.gain.bounded:
        return
    count = RANDOM_ATTACKS if study.scenario.states <= 100 else RANDOM_ATTACKS // 10
    runs = study.simulator.run(_random_signals(study, count))
    seen = runs.residual > 0
    harms = runs.performance[seen] / runs.residual[seen] * study.scenario.threshold
    best = float(harms.max(initial=0.0))
    yield Check(
        "no random attack does better",
        not study.exceeds(best, study.gain.impact) and bool(np.isfinite(runs.residual).all()),
        study.gain.impact,
        best,
        f"The most harm of {count} random attacks, each scaled to the threshold.",
    )
