"""A filter after the residual, and the loop or the detector that it makes."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from testbed.analysis.reach import ResidualNoise, responses
from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.linear.system import Matrices
from testbed.model.blocks import Detector
from testbed.model.scenario import Scenario


class Filter(NamedTuple):
    """``q⁺ = A q + B y_r``. The new residual is ``C q + D y_r``."""

    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, frequencies: Array) -> Array:
        A, B, C, D = self
        return responses(Matrices(A, B, C[:0], D[:0], C, D), frequencies)[1]

    def after(self, A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
        """The matrices of a system, or of a stack of them, followed by this filter."""
        own_A, own_C = (np.broadcast_to(M, (*A.shape[:-2], *M.shape)) for M in (self.A, self.C))
        corner = np.zeros((*A.shape[:-1], len(self.A)))
        return (
            np.block([[A, corner], [self.B @ C, own_A]]),
            np.concatenate([B, self.B @ D], axis=-2),
            np.concatenate([self.D @ C, own_C], axis=-1),
            self.D @ D,
        )

    def on_loops(self, loops: Matrices) -> Matrices:
        A, B, Cr, Dr = self.after(loops.A, loops.B, loops.Cr, loops.Dr)
        Cp = np.pad(loops.Cp, ((0, 0), (0, 0), (0, len(self.A))))
        return Matrices(A, B, Cp, loops.Dp, Cr, Dr)

    def on_noise(self, noise: ResidualNoise) -> ResidualNoise:
        return ResidualNoise(*self.after(noise.A, noise.B, noise.C, noise.D))

    def at_equal_noise(self, noise: ResidualNoise) -> "Filter":
        """Scaled so that the mean noise energy is the same after it as before."""
        scale = np.linalg.norm(noise.factor) / np.linalg.norm(self.on_noise(noise).factor)
        return self._replace(C=self.C * scale, D=self.D * scale)

    def square(self) -> "Filter":
        """A filter with the same energies and one output for each input.

        Its inverse is stable, so it adds no delay or unstable zero for an attack to hide behind.
        """
        A, B, C, D = self
        # In the inputs' own scale, the equation is as well conditioned as it can be.
        sizes = np.sqrt((C**2).reshape(-1, D.shape[1]).sum(axis=0) + (D**2).sum(axis=0))
        states = np.tile(sizes, len(A) // len(sizes))
        C, D, P = C / states, D / sizes, np.zeros_like(A)
        if len(A):
            P = scipy.linalg.solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D)
        root = np.linalg.cholesky(D.T @ D + B.T @ P @ B).T
        gain = np.linalg.solve(root.T, B.T @ P @ A + D.T @ C)
        return Filter(A, B, gain * states, root * sizes)


def filtered_detector(scenario: Scenario, added: Filter) -> Detector:
    """The scenario's detector followed by the filter, with the same threshold and window."""
    b = scenario.realise_compactly(scenario.point()[None])
    if any(M.ndim > 2 for M in (b.Ae, b.Be, b.Ke, b.Ce, b.De, b.Ee)):
        raise InputError(
            f"{scenario.name}: the detector depends on the uncertain parameters, which a detector "
            "in a plant cannot know. Write it with numbers, and harden that."
        )
    A, B, C, D = added.after(b.Ae, np.hstack([b.Be, b.Ke]), b.Ce, np.hstack([b.De, b.Ee]))
    (Be, Ke), (De, Ee) = (np.split(M, [b.Be.shape[1]], axis=1) for M in (B, D))
    given: dict[str, Any] = {"A": A, "B": Be, "K": Ke, "C": C, "D": De, "E": Ee}
    given = {key: M for key, M in given.items() if M.size}
    return Detector(**given, threshold=scenario.threshold, window=scenario.window)
