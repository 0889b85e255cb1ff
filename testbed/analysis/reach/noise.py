"""The residual of the unattacked loop under noise: its covariance, its spectrum, and samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.linear.arrays import Array, energy_factor
from testbed.linear.response import respond
from testbed.linear.system import Matrices
from testbed.model.assembly import assemble
from testbed.model.noise import Noise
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


def residual_noise(scenario: Scenario, values: Array, noise: Noise) -> list[ResidualNoise]:
    """The noisy, unattacked residual of a sampled loop at each row of ``values``."""
    # Noise on a sensor or an actuator enters just where an attack on it would.
    sensors = () if scenario.is_closed_loop else scenario.sensor_names
    loops = assemble(scenario.with_channels(scenario.actuator_names, sensors), values)
    blocks, split = scenario.realise(values), len(scenario.actuator_names)
    found = []
    for index, (A, B, _, _, C, D) in enumerate(map(loops.pick, range(len(values)))):
        process = np.vstack([B, D])[:, :split]
        if not scenario.noise_on_actuators:
            process = np.eye(len(A) + len(C), blocks.A.shape[-1])
        measurement = np.vstack([B, D])[:, split:]
        if scenario.is_closed_loop:
            measurement = np.pad(blocks.Ee[index], ((len(A), 0), (0, 0)))
        inputs = np.hstack([process * noise.process, measurement * noise.measurement])
        inputs = inputs[:, inputs.any(axis=0)]
        found.append(ResidualNoise(A, inputs[: len(A)], C, inputs[len(A) :]))
    return found
