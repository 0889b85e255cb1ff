"""The limit on any detector, against an attack that moves the residual as noise does."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

import testbed
from attacks.noise_like import FRACTION, noise_like_signals
from testbed.analysis.hardening.limit import Limit, detector_limit
from testbed.analysis.running import statistics
from testbed.linear.arrays import Array
from testbed.model.assembly import assemble
from testbed.model.noise import is_quiet
from testbed.simulation.simulator import Simulator
from verification.checks.protection import FEWEST_SAMPLES
from verification.checks.result import Check
from verification.checks.study import Study

NO_FILTER = "no filter beats the limit"
RANDOM_FILTERS, TAPS = 12, 6
# Steps × runs × states of the attack: a few seconds, and a few hundred megabytes.
WORK = 2e7
# A verification finds the limit up to this size, on at most this many sampled plants.
MOST_STATES, PLANTS = 150, 100
# The attack's harm may exceed the limit by this share, as its ends are faded out.
TOLERANCE = 5e-3


@dataclass(frozen=True)
class Heard:
    """What a detector's residual holds under the attack and under noise, as simulated."""

    harm: float
    attack: Array
    noise: Array

    @classmethod
    def by(cls, scenario: testbed.Scenario, point: Array, signals: Array) -> "Heard":
        simulator = Simulator(scenario, point[None])
        split, sensors = (simulator.widths[name] for name in simulator.noisy)
        pulses = np.eye(split + sensors)[:, None]
        process = pulses[..., :split] * scenario.noise.process
        measurement = pulses[..., split:] * scenario.noise.measurement
        quiet = np.zeros((len(pulses), 1, signals.shape[2]))
        attacked = simulator.run(signals, keep=True)
        noisy = simulator.run(quiet, noise=(process, measurement), keep=True)
        return cls(float(attacked.performance.sum()), attacked.signals["y_r"], noisy.signals["y_r"])

    @property
    def noise_energy(self) -> float:
        """The mean at each step, which is the energy of the responses to pulses of each noise."""
        return float((self.noise**2).sum())

    def gain(self, noise_energy: float) -> float:
        """The attack's harm per unit of residual energy, with the noise scaled to this energy."""
        return self.harm / float((self.attack**2).sum()) * self.noise_energy / noise_energy

    def through(self, taps: Array, lags: Array) -> "Heard":
        def filtered(runs: Array) -> Array:
            result = np.zeros((len(runs), runs.shape[1] + lags.max(), taps.shape[2]))
            for lag, tap in zip(lags, taps, strict=True):
                result[:, lag : lag + runs.shape[1]] += runs @ tap
            return result

        return Heard(self.harm, filtered(self.attack), filtered(self.noise))


def witness_limit(
    scenario: testbed.Scenario,
    point: Array,
    limit: Limit,
    rng: np.random.Generator,
    hardened: testbed.Scenario | None = None,
    *,
    work: float = WORK,
) -> Check:
    """Simulate the attack against the scenario's detector, random filters, and a hardened one."""
    impact, states = limit.gain * scenario.threshold, (hardened or scenario).states
    signals = noise_like_signals(limit, int(work / len(scenario.channels) / (states + 10)))
    if signals is None:
        return Check(NO_FILTER, None, impact, detail="The attack would be too long to simulate.")
    own = Heard.by(scenario, point, signals)
    width, rivals = own.attack.shape[2], []
    for _ in range(RANDOM_FILTERS):
        taps = rng.standard_normal((TAPS, width, rng.integers(1, width + 1)))
        rivals.append(own.through(taps, rng.integers(3 * TAPS, size=TAPS)).gain(own.noise_energy))
    gains = {"this detector": own.gain(own.noise_energy)}
    passed, equal_noise = True, ""
    if hardened is not None:
        new = Heard.by(hardened, point, signals)
        gains = {"the old detector": own.gain(own.noise_energy)}
        gains["the new one"] = new.gain(own.noise_energy)
        passed = math.isclose(new.noise_energy, own.noise_energy, rel_tol=1e-4)
        equal_noise = (
            f" The noise energy is {own.noise_energy:.6g} before and {new.noise_energy:.6g} after."
        )
    gains[f"the best of {RANDOM_FILTERS} random filters"] = min(rivals)
    # No filter may do better than the limit. The harm itself must be the limit times the noise
    # energy, which holds it from both sides even where all these filters are far from the best.
    passed &= min(gains.values()) >= FRACTION * limit.gain
    passed &= FRACTION <= own.harm / own.noise_energy / limit.gain <= 1 + TOLERANCE
    parts = [f"{gain * scenario.threshold:.5g} against {name}" for name, gain in gains.items()]
    detail = f"At equal noise, one simulated attack does harm {', '.join(parts)}.{equal_noise}"
    return Check(NO_FILTER, passed, impact, min(gains.values()) * scenario.threshold, detail)


def check_limit(study: Study, risk: testbed.Risk | None) -> Iterator[Check]:
    """Also keeps the limit for the report. Without noise, all sensors count as equally noisy."""
    scenario = study.scenario
    if scenario.is_continuous or len(study.weights) > 1 or not 0 < study.gain.value < math.inf:
        return
    if scenario.states > MOST_STATES:
        yield Check(NO_FILTER, None, detail=f"It is too slow past {MOST_STATES} states.")
        return
    is_assumed = is_quiet(scenario.noise)
    scenario = scenario.with_noise(testbed.Noise(measurement=1)) if is_assumed else scenario
    try:
        limit = detector_limit(scenario, study.point)
    except (testbed.InputError, testbed.NumericalError) as error:
        yield Check(NO_FILTER, None, detail=str(error))
        return
    figures = {"detector_limit": limit.gain * scenario.threshold, "noise_assumed": int(is_assumed)}
    count = (
        0
        if risk is None
        else study.affordable(1.0, 0, PLANTS, each=2e-5 * (scenario.states + 10) ** 2)
    )
    if risk is not None and min(count, risk.samples) >= FEWEST_SAMPLES:
        impacts, points = (risk.data[name].values[:count] for name in ("impact", "parameters"))
        with np.errstate(all="ignore"):
            least = limit.on_plants(assemble(scenario, points), impacts / scenario.threshold)
        before, after = (statistics.value_at_risk(x, risk.beta) for x in (impacts, least))
        figures["detector_var_now"] = float(before)
        figures["detector_var"] = float(after) * scenario.threshold
        figures["detector_samples"] = len(points)
    study.evidence.append(xr.Dataset(attrs=figures))
    yield witness_limit(scenario, study.point, limit, study.rng("filters"), work=WORK / 10)
