"""The unattacked loop under noise, and all about its residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.linear.arrays import Array, energy_factor
from testbed.linear.response import respond
from testbed.linear.system import Matrices
from testbed.model.assembly import connect
from testbed.model.noise import Noise
from testbed.model.realisation import Blocks
from testbed.model.scenario import Scenario

# A long record is joined from independent runs of this many steps, which are stepped together.
RUN_STEPS = 4000


@dataclass(frozen=True, eq=False)
class ResidualNoise:
    """``x⁺ = A x + B w`` and ``y_r = C x + D w``, with ``w`` white and of unit variance.

    ``A`` must be stable. It and ``C`` are those of the assembled loop.
    """

    A: Array
    B: Array
    C: Array
    D: Array

    @cached_property
    def _state_factor(self) -> Array:
        return energy_factor(self.A.T, self.B.T).T

    @property
    def factor(self) -> Array:
        """``F`` with ``F Fᵀ`` the covariance. A weak direction keeps its digits in this form."""
        return np.hstack([self.C @ self._state_factor, self.D])

    @property
    def covariance(self) -> Array:
        return self.factor @ self.factor.T

    def response(self, frequency: Array) -> Array:
        """From ``w`` to the residual, shaped (frequency, residual, noise). In rad/sample."""
        return respond(Matrices(self.A, self.B, self.C[:0], self.D[:0], self.C, self.D), frequency)[
            1
        ]

    def spectrum(self, frequency: Array) -> Array:
        """Shaped (frequency, residual, residual). Its mean over the circle is the covariance."""
        response = self.response(frequency)
        return response @ response.conj().mT

    def record(self, rng: np.random.Generator, runs: int) -> Array:
        """Runs of the stationary residual, shaped (run, ``RUN_STEPS``, residual)."""
        state = rng.standard_normal((runs, self._state_factor.shape[1])) @ self._state_factor.T
        residual = np.empty((runs, RUN_STEPS, len(self.C)))
        for step in range(RUN_STEPS):
            white = rng.standard_normal((runs, self.B.shape[1]))
            residual[:, step] = state @ self.C.T + white @ self.D.T
            state = state @ self.A.T + white @ self.B.T
        return residual


def driven(scenario: Scenario, blocks: Blocks, count: int, noise: Noise) -> Matrices:
    """The ``count`` loops of these blocks, with white noise of unit variance as their input."""
    # Noise on a sensor or an actuator enters just where an attack on it would.
    actuators = np.arange(len(scenario.actuator_names))
    sensors = np.arange(0 if scenario.is_closed_loop else len(scenario.sensor_names))
    A, B, Cp, Dp, Cr, Dr = connect(blocks, actuators, sensors, count)
    rows, entering = np.cumsum([A.shape[1], Cp.shape[1]]), np.concatenate([B, Dp, Dr], axis=1)
    process, measurement = np.split(entering, [len(actuators)], axis=2)
    if not scenario.noise_on_actuators:
        process = np.tile(np.eye(entering.shape[1], blocks.A.shape[-1]), (count, 1, 1))
    if scenario.is_closed_loop:
        heard = np.broadcast_to(blocks.Ee, (count, *blocks.Ee.shape[-2:]))
        measurement = np.pad(heard, ((0, 0), (rows[-1], 0), (0, 0)))
    inputs = np.concatenate([process * noise.process, measurement * noise.measurement], axis=2)
    B, Dp, Dr = np.split(inputs[..., inputs.any(axis=(0, 1))], rows, axis=1)
    return Matrices(A, B, Cp, Dp, Cr, Dr)


def residual_noise(scenario: Scenario, values: Array, noise: Noise) -> list[ResidualNoise]:
    """The noisy, unattacked residual of a sampled loop at each row of ``values``."""
    loops = driven(scenario, scenario.realise_compactly(values), len(values), noise)
    return list(map(ResidualNoise, loops.A, loops.B, loops.Cr, loops.Dr))
