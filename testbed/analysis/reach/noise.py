"""The unattacked loop under noise: the spread of its outputs, and all about its residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.analysis.reach.doubling import gramian
from testbed.linear.arrays import Array, energy_factor
from testbed.linear.integrators import integrators, may_integrate
from testbed.linear.response import respond
from testbed.linear.steady import CANCELLED
from testbed.linear.system import Matrices
from testbed.model.assembly import assemble
from testbed.model.noise import Noise, is_quiet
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


def _driven(scenario: Scenario, values: Array, noise: Noise) -> Matrices:
    """The loops at each row of ``values``, with white noise of unit variance as their input."""
    # Noise on a sensor or an actuator enters just where an attack on it would.
    sensors = () if scenario.is_closed_loop else scenario.sensor_names
    A, B, Cp, Dp, Cr, Dr = assemble(
        scenario.with_channels(scenario.actuator_names, sensors), values
    )
    blocks, rows = scenario.realise(values), np.cumsum([A.shape[1], Cp.shape[1]])
    entering = np.concatenate([B, Dp, Dr], axis=1)
    process, measurement = np.split(entering, [len(scenario.actuator_names)], axis=2)
    if not scenario.noise_on_actuators:
        process = np.tile(np.eye(entering.shape[1], blocks.A.shape[-1]), (len(A), 1, 1))
    if scenario.is_closed_loop:
        measurement = np.pad(blocks.Ee, ((0, 0), (rows[-1], 0), (0, 0)))
    inputs = np.concatenate([process * noise.process, measurement * noise.measurement], axis=2)
    B, Dp, Dr = np.split(inputs[..., inputs.any(axis=(0, 1))], rows, axis=1)
    return Matrices(A, B, Cp, Dp, Cr, Dr)


def residual_noise(scenario: Scenario, values: Array, noise: Noise) -> list[ResidualNoise]:
    """The noisy, unattacked residual of a sampled loop at each row of ``values``."""
    loops = _driven(scenario, values, noise)
    return list(map(ResidualNoise, loops.A, loops.B, loops.Cr, loops.Dr))


def output_noise(scenario: Scenario, values: Array, noise: Noise) -> Array:
    """Each output's standard deviation with no attack, shaped (row of ``values``, output).

    It is infinite where it builds up in an integrator, and where it is not known: on an unstable
    plant, or in continuous time.
    """
    if is_quiet(noise) or scenario.is_continuous:
        shape = len(values), len(scenario.output_names)
        return np.full(shape, 0.0 if is_quiet(noise) else np.inf)
    A, B, Cp, Dp, _, _ = _driven(scenario, values, noise)
    with np.errstate(all="ignore"):
        variance = (Cp @ gramian(A.mT, B @ B.mT) * Cp).sum(axis=2) + (Dp**2).sum(axis=2)
    for row in np.flatnonzero(may_integrate(A)):
        lasting = np.matmul(*integrators(A[row], continuous=False))
        terms = np.linalg.norm(Cp[row], axis=1) * np.linalg.norm(lasting) * np.linalg.norm(B[row])
        drifts = np.linalg.norm(Cp[row] @ lasting @ B[row], axis=1) > CANCELLED * terms
        variance[row, drifts] = np.inf
    return np.sqrt(np.abs(np.nan_to_num(variance, nan=np.inf, posinf=np.inf)))
