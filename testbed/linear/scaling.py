"""A loop with its units taken out, so that no later step depends on them."""

from dataclasses import dataclass

import numpy as np

from testbed.linear.arrays import Array, energy_factor
from testbed.linear.kernels.scales import find_scales
from testbed.linear.paths import paths
from testbed.linear.system import Matrices


@dataclass(frozen=True, eq=False)
class Scaled:
    """A stack of loops in balanced coordinates. Every factor is a power of two, and so exact.

    The original state is ``states * x``, its attack is ``channels * a``, and its outputs are
    ``y_r / residual`` and ``y_p / performance``.
    """

    loop: Matrices
    states: Array
    channels: Array
    residual: Array
    performance: Array
    roles: Array

    @property
    def gain_unit(self) -> Array:
        """The original gain divided by the scaled one."""
        return (self.residual / self.performance) ** 2

    def pick(self, index: int) -> "Scaled":
        return Scaled(
            self.loop.pick(index),
            self.states[index],
            self.channels[index],
            self.residual[index],
            self.performance[index],
            self.roles[index],
        )

    def decoupled(self) -> Matrices:
        """The same poles and responses, with the states that nothing reaches or sees cut loose."""
        live = self.roles == 3
        if live.all():
            return self.loop
        A, B, Cp, _, Cr, _ = self.loop
        # Among those, only the links that lie on a cycle bear on the poles.
        leads = paths(A)
        is_alike = self.roles[..., :, None] == self.roles[..., None, :]
        is_kept = is_alike & (live[..., :, None] | (leads & leads.T))
        return self.loop._replace(
            A=A * is_kept,
            B=B * live[..., :, None],
            Cp=Cp * live[..., None, :],
            Cr=Cr * live[..., None, :],
        )


def outputs(loop: Matrices) -> tuple[Array, Array]:
    """``C`` and ``D`` of both outputs together, the residual's rows first."""
    return np.concatenate([loop.Cr, loop.Cp], axis=-2), np.concatenate([loop.Dr, loop.Dp], axis=-2)


def scale_stack(loops: Matrices) -> Scaled:
    count, n, m = loops.B.shape
    split = loops.Cr.shape[1]
    A, B, C, D = (np.array(M, float, order="C") for M in (loops.A, loops.B, *outputs(loops)))
    states, channels = np.empty((count, n)), np.empty((count, m))
    roles = np.empty((count, n), np.int64)
    find_scales(A, B, C, D, split, states, channels, roles)
    across, down = states[:, None, :], states[:, :, None]
    C *= across
    D *= channels[:, None, :]
    # Weights within an output are part of the problem, so each output gets one factor only.
    sizes = np.einsum("sij,sij->si", C, C) + np.einsum("sij,sij->si", D, D)
    residual, performance = (
        np.ldexp(1.0, -np.frexp(part.max(axis=1, initial=0.0))[1] // 2)
        for part in (sizes[:, :split], sizes[:, split:])
    )
    r, p = residual[:, None, None], performance[:, None, None]
    loop = Matrices(
        A * across / down,
        B * channels[:, None, :] / down,
        C[:, split:] * p,
        D[:, split:] * p,
        C[:, :split] * r,
        D[:, :split] * r,
    )
    return Scaled(loop, states, channels, residual, performance, roles)


def scale(loop: Matrices) -> Scaled:
    """Scale a single loop."""
    return scale_stack(loop.pick(None)).pick(0)


def balancing(loop: Matrices, negligible: float) -> tuple[Array, Array]:
    """``project`` and ``embed`` for a balanced realisation of a stable loop.

    States whose Hankel singular value is ``negligible`` are hidden, and are left out.
    """
    reach, sight = energy_factor(loop.A.T, loop.B.T), energy_factor(loop.A, outputs(loop)[0])
    left, values, right = np.linalg.svd(sight @ reach.T, full_matrices=False)
    kept = values > negligible
    roots = np.sqrt(values[kept])
    return (left[:, kept] / roots).T @ sight, reach.T @ (right[kept].T / roots)


def projected(loop: Matrices, project: Array, embed: Array) -> Matrices:
    A, B, Cp, Dp, Cr, Dr = loop
    return Matrices(project @ A @ embed, project @ B, Cp @ embed, Dp, Cr @ embed, Dr)
