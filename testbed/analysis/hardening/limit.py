"""The least gain that any linear filter after the residual can give, at the same noise energy.

With ``N`` the spectrum of the unattacked residual, ``M = Gr* N⁻¹ Gr`` and ``⟨·⟩`` the mean over
frequency, it is ``⟨tr Gp M⁻¹ Gp*⟩ / ⟨tr N⟩``. An attack of spectrum ``M⁻¹`` does the harm in the
numerator. It moves the residual by no more than ``N``, so no filter hears it above the noise.
The filter ``Gp M⁻¹ Gr* N⁻¹``, which estimates ``y_p`` from ``y_r``, reaches the limit.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.linalg

from testbed.analysis.problem import Limits, Problem
from testbed.analysis.reach import (
    ResidualNoise,
    factored,
    first_edges,
    mean_over_frequency,
    panel_nodes,
    residual_noise,
    responses,
)
from testbed.errors import InputError, NumericalError
from testbed.linear.arrays import Array
from testbed.linear.integrators import poles_of
from testbed.linear.solvers.peak import Peak, find_peak
from testbed.linear.system import Matrices
from testbed.model.alarms import check_sampled
from testbed.model.noise import is_quiet
from testbed.model.scenario import Scenario

#: White noise of this share of each residual's deviation is added, so that a residual that merely
#: repeats the others leaves ``N`` invertible.
FLOOR = 1e-7
# A limit is not given if its error may be larger. The floor's effect counts as error.
WORST_ERROR = 1e-3
# A pole nearer to the circle than this is a zero on it that rounding has moved.
LEAST_DAMPING = 1e-9


def reduced(peak: Peak) -> Matrices:
    """The loop without the zeros and the null space that its outputs share, in its own units."""
    core, scaled = peak.structure.reduction.loop, peak.structure.scaled
    p, r = scaled.performance, scaled.residual
    return core._replace(Cp=core.Cp / p, Dp=core.Dp / p, Cr=core.Cr / r, Dr=core.Dr / r)


def _harm(core: Matrices, W: Array, frequencies: Array) -> Array:
    """``tr Gp M⁻¹ Gp*`` at each frequency, for the whitening ``W`` of the noise."""
    Gp, Gr = responses(core, frequencies)
    return (np.abs(Gp @ np.linalg.inv(factored(W @ Gr)[1])) ** 2).sum(axis=(1, 2))


@dataclass(frozen=True, eq=False)
class Limit:
    """The limit for one plant, whose gain must be finite and positive."""

    loop: Matrices
    peak: Peak
    noise: ResidualNoise

    @cached_property
    def core(self) -> Matrices:
        return reduced(self.peak)

    @cached_property
    def variances(self) -> Array:
        return (self.noise.factor**2).sum(axis=1)

    @property
    def noise_loop(self) -> Matrices:
        noise = self.noise
        return Matrices(noise.A, noise.B, noise.C[:0], noise.D[:0], noise.C, noise.D)

    def whitening(self, Gn: Array, floor: float = FLOOR) -> Array:
        """``W`` with ``W* W = N⁻¹``, from the noise's frequency response."""
        deviations = np.sqrt(np.maximum(self.variances, FLOOR**2 * self.variances.max()))
        added = np.broadcast_to(floor * np.diag(deviations), (len(Gn), *[len(deviations)] * 2))
        return np.linalg.inv(np.linalg.qr(np.hstack([Gn.conj().mT, added]), mode="r")).conj().mT

    def _harm(self, floor: float, frequencies: Array) -> Array:
        W = self.whitening(responses(self.noise_loop, frequencies)[1], floor)
        return _harm(self.core, W, frequencies)[:, None]

    @cached_property
    def poles(self) -> Array:
        """Those of the best filter, mirrored into the circle: the zeros of ``[N, Gr; Gr*, 0]``."""
        A, B, _, _, C, D = self.loop.through(self.peak.structure.whole.taps[0])
        size = math.sqrt(self.variances.max())
        Bw, Dw = self.noise.B / size, self.noise.D / size
        (n, m), p = B.shape, len(C)
        # The unknowns are the state, the attack, the costate and the residual's multiplier.
        constant = np.block(
            [
                [A, B, Bw @ Bw.T, Bw @ Dw.T],
                [C, D, Dw @ Bw.T, Dw @ Dw.T],
                [np.zeros((n, n + m)), np.eye(n), np.zeros((n, p))],
                [np.zeros((m, n + m)), B.T, D.T],
            ]
        )
        with_z = np.zeros_like(constant)
        with_z[:n, :n], with_z[n + p : 2 * n + p, n + m :] = np.eye(n), np.hstack([A.T, C.T])
        found = np.append(scipy.linalg.eigvals(constant, with_z), np.linalg.eigvals(A))
        return found[(np.abs(found) < 1 - LEAST_DAMPING) & (found.imag >= 0)]

    @cached_property
    def _integral(self) -> tuple[float, Array]:
        sharp = self.poles[np.abs(self.poles) > 0.9]
        flanks = np.angle(sharp)[:, None] + np.outer(1 - np.abs(sharp), [-3, 3])
        edges = np.union1d(first_edges(self.core, self.peak.frequency), np.clip(flanks, 0, np.pi))
        (harm,), (error,), edges = mean_over_frequency(partial(self._harm, FLOOR), edges)
        nodes, weights = panel_nodes(edges)
        if not weights @ self._harm(10 * FLOOR, nodes)[:, 0] <= harm * (1 + 10 * WORST_ERROR):
            raise InputError(
                "the noise misses a direction of the residual that the attack moves, so a filter "
                "would seem to hear any attack. Give every sensor some measurement noise."
            )
        if not error <= WORST_ERROR * harm:
            raise NumericalError("the limit on any detector is lost in rounding")
        return float(harm), edges

    @property
    def gain(self) -> float:
        return self._integral[0] / float(self.variances.sum())

    @property
    def quadrature(self) -> tuple[Array, Array]:
        """Frequencies that resolve the best filter, and the weights of a mean over them."""
        return panel_nodes(self._integral[1])

    def on_plants(self, loops: Matrices, gains: Array) -> Array:
        """The least gain of other plants behind a filter that keeps this plant's noise energy.

        A gain that is 0 or infinite stays so. The frequencies are this plant's, so a sharp peak
        that has moved is counted only roughly.
        """
        nodes, weights = self.quadrature
        W = self.whitening(responses(self.noise_loop, nodes)[1])
        least = gains.copy()
        for index in np.flatnonzero((gains > 0) & (gains < math.inf)):
            harm = _harm(reduced(find_peak(loops.pick(int(index)))), W, nodes)
            least[index] = min(gains[index], weights @ harm / self.variances.sum())
        return least


def require_noise(scenario: Scenario) -> None:
    """Refuse a scenario for which filters cannot be compared at equal noise."""
    Limits.of(scenario).need_alarm("a better filter")
    check_sampled(scenario)
    if scenario.alarm == "each" and len(scenario.residual_names) > 1:
        raise InputError(
            f"{scenario.name}: a filter mixes the residuals, so they cannot keep a threshold "
            'each. Set alarm = "total", or pick one residual.'
        )
    if is_quiet(scenario.noise):
        raise InputError(
            f"{scenario.name}: there is no noise, so any detector could simply be made louder. "
            "Give --measurement-noise, or a [noise] table in the scenario."
        )


def detector_limit(scenario: Scenario, point: Array) -> Limit:
    """The limit at a point where the gain is finite and positive, under the scenario's noise."""
    require_noise(scenario)
    problem = Problem.of(scenario, point[None])
    with problem.working():
        loop = problem.given.pick(0)
        if poles_of(loop.A, continuous=False).is_integrator.any():
            raise InputError(
                f"{scenario.name}: the loop has a mode at z = 1, in which noise builds up without "
                "end. Write the model without it, such as in relative angles or with a leak."
            )
        noise = residual_noise(scenario, point[None], scenario.noise)[0]
        if not noise.factor.any():
            raise InputError(
                f"{scenario.name}: the noise does not reach the residual. Give --measurement-noise."
            )
        limit = Limit(loop, find_peak(loop), noise)
        try:
            _ = limit.gain
        except InputError as error:
            raise InputError(f"{scenario.name}: {error}") from None
    return limit
