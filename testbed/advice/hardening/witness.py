"""The limit on any detector, against an attack that moves the residual as noise does."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from testbed.analysis.hardening.limit import Limit
from testbed.analysis.hardening.noise_like import FRACTION, noise_like_signals
from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario
from testbed.result import figure
from testbed.simulation.simulator import Simulator

NO_FILTER = "no filter beats the limit"
RANDOM_FILTERS, TAPS = 12, 6
# Steps × runs × states of the attack: a few seconds, and a few hundred megabytes.
WORK = 2e7
# The attack's harm may exceed the limit by this share, as its ends are faded out.
TOLERANCE = 5e-3


class LimitWitness(NamedTuple):
    """The limit, and the least harm that the attack did. ``passed`` is None if it was not run."""

    passed: bool | None
    expected: float
    measured: float
    detail: str


@dataclass(frozen=True)
class Heard:
    """What a detector's residual holds under the attack and under noise, as simulated."""

    harm: float
    attack: Array
    noise: Array

    @classmethod
    def by(cls, scenario: Scenario, point: Array, signals: Array) -> "Heard":
        simulator = Simulator(scenario, point[None], small_signal=True)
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
    scenario: Scenario,
    point: Array,
    limit: Limit,
    rng: np.random.Generator,
    hardened: Scenario | None = None,
    *,
    work: float = WORK,
) -> LimitWitness:
    """Simulate the attack against the scenario's detector, random filters, and a hardened one."""
    impact, states = limit.gain * scenario.threshold, (hardened or scenario).states
    signals = noise_like_signals(limit, int(work / len(scenario.channels) / (states + 10)))
    if signals is None:
        return LimitWitness(None, impact, math.nan, "The attack would be too long to simulate.")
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
    parts = [f"{figure(gain * scenario.threshold, 5)} against {who}" for who, gain in gains.items()]
    detail = f"At equal noise, one simulated attack does harm {', '.join(parts)}.{equal_noise}"
    return LimitWitness(bool(passed), impact, min(gains.values()) * scenario.threshold, detail)
