"""Loops whose gain is known from how they are built.

Most have ``Gr = Z M`` and ``Gp = H Z M``. The common factor cancels in the ratio whatever zeros
it has, so the gain is the squared norm of ``H``, which is known. The rest give ``Gp`` a factor
other than ``Z``, so that a zero or a null space is not shared.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from testbed.model.loop import ClosedLoop
from verification.regression.systems import (
    System,
    as_loop,
    band_pass,
    constant,
    diagonal,
    fork,
    in_coordinates,
    invertible,
    known_norm,
    notch,
    orthogonal,
    random_stable,
    rotation,
    taps,
    through,
    with_outputs,
)


@dataclass(frozen=True, eq=False)
class Planted:
    """A loop and its true gain.

    Where an unshared zero makes the gain infinite, ``excess`` is its excess multiplicity, and
    harm grows as the horizon to twice that power. It is 0 otherwise.
    """

    loop: ClosedLoop
    gain: float
    excess: int = 0


def _hidden(rng: Generator, size: int, performance: System, residual: System) -> ClosedLoop:
    """Both outputs behind a common factor of ``size`` states. Size 0 leaves them readable."""
    both = fork(performance, residual)
    if size:
        both = invertible(rng, size, both.D.shape[1]).then(both)
    return _turned(rng, size, as_loop(both, len(performance.D)))


def _turned(rng: Generator, size: int, loop: ClosedLoop) -> ClosedLoop:
    return in_coordinates(loop, orthogonal(rng, len(loop.A))) if size else loop


def shared(rng: Generator, size: int, factor: System) -> Planted:
    """``Gr = factor · M`` and ``Gp = H Gr``, for a factor whose rows are independent."""
    outputs, inputs = factor.D.shape
    H, gain = known_norm(rng, outputs)
    both = factor.then(fork(H, constant(np.eye(outputs))))
    if size:
        both = invertible(rng, size, inputs).then(both)
    return Planted(_turned(rng, size, as_loop(both, outputs)), gain)


def notches(angle: float, orders: Sequence[int]) -> System:
    """A zero on the unit circle with one chain of each length, in a channel of its own."""
    return diagonal(*(notch(angle, order) for order in orders))


def unshared(
    rng: Generator, size: int, angle: float, residual: Sequence[int], performance: Sequence[int]
) -> Planted:
    """Chains of the given lengths in each output, of which the residual has a longer one."""
    excess = max(r - p for r, p in zip(residual, performance, strict=True))
    loop = _hidden(rng, size, notches(angle, performance), notches(angle, residual))
    return Planted(loop, math.inf, excess)


def other_direction(rng: Generator, size: int, angle: float, order: int = 1) -> Planted:
    factor = notches(angle, (order, 0))
    turned = constant(rotation(rng.uniform(0.4, 1.2))).then(factor)
    return Planted(_hidden(rng, size, turned, factor), math.inf, order)


def other_chain(rng: Generator, size: int, angle: float, order: int = 2) -> Planted:
    """``Gr = [[w^k, 0], [0, 1]]`` and ``Gp = [[w^k, 0], [w, 1]]``."""
    columns = diagonal(fork(notch(angle, order), notch(angle)), taps(1))
    performance = columns.then(constant([[1, 0, 0], [0, 1, 1]]))
    loop = _hidden(rng, size, performance, notches(angle, (order, 0)))
    return Planted(loop, math.inf, order - 1)


def null_space(rng: Generator, size: int, *, is_shared: bool) -> Planted:
    """Two channels and one residual."""
    row = diagonal(taps(1, rng.uniform(-0.6, 0.6)), taps(rng.uniform(0.5, 2)))
    row = row.then(constant([[1, 1]]))
    if is_shared:
        return shared(rng, size, row)
    return Planted(_hidden(rng, size, constant(np.eye(2)), row), math.inf)


def _angle(rng: Generator) -> float:
    return rng.uniform(0.3, 2.8)


def _plain(rng: Generator, size: int) -> Planted:
    return shared(rng, size, constant(np.eye(2 if size else 1)))


def _near_zero(rng: Generator, size: int, *, side: int, paired: bool = False) -> Planted:
    """``Gp = I`` and ``Gr = I − r Q / z`` with ``Q`` orthogonal, so the gain is ``(1 − r)⁻²``."""
    radius = 1 + side * 10 ** rng.uniform(-5, -4)
    Q = rotation(_angle(rng)) if paired else np.eye(1)
    residual = System(0 * Q, np.eye(len(Q)), -radius * Q, np.eye(len(Q)))
    return Planted(_hidden(rng, size, constant(np.eye(len(Q))), residual), (1 - radius) ** -2)


def _sharp_resonance(rng: Generator, size: int) -> Planted:
    height = rng.uniform(2, 8)
    peak = band_pass(_angle(rng), 10 ** rng.uniform(-6, -5)).then(taps(height))
    return Planted(_hidden(rng, size, peak, taps(1)), height**2)


def _peak_at_shared_zero(rng: Generator, size: int) -> Planted:
    lag, factor = rng.uniform(0.3, 1), notch(0)
    return Planted(_hidden(rng, size, factor.then(taps(1, lag)), factor), (1 + lag) ** 2)


def _flat_ratio(rng: Generator, size: int) -> Planted:
    height, pole = rng.uniform(2, 5), rng.uniform(-0.7, 0.7)
    all_pass = System(*(np.array([[entry]]) for entry in (pole, 1, 1 - pole**2, -pole)))
    return Planted(_hidden(rng, size, all_pass.then(taps(height)), taps(1)), height**2)


def _delayed_residual(rng: Generator, size: int) -> Planted:
    height, delay = rng.uniform(1, 4), [0.0] * int(rng.integers(1, 5))
    return Planted(_hidden(rng, size, taps(height), taps(*delay, 1)), height**2)


def _unstable_zero(rng: Generator, size: int) -> Planted:
    zero = rng.uniform(1.2, 3)
    return Planted(_hidden(rng, size, taps(1), taps(1, -zero)), (zero - 1) ** -2)


def _one_output(rng: Generator, size: int, *, blind: bool) -> Planted:
    live, dead = random_stable(rng, 1, 1, 1), taps(0)
    loop = _hidden(rng, size, *((live, dead) if blind else (dead, live)))
    return Planted(loop, math.inf if blind else 0.0)


def _repeated_channel(rng: Generator, size: int) -> Planted:
    case = _plain(rng, size)
    channels = np.eye(case.loop.B.shape[1])
    return replace(case, loop=through(case.loop, np.hstack([channels, channels[:, :1]])))


def _scaled(rng: Generator, size: int, *, what: str) -> Planted:
    case = _plain(rng, size)
    loop, (states, channels) = case.loop, case.loop.B.shape
    if what == "outputs":
        factor = 10.0 ** rng.choice([-6, -5, 5, 6])
        return Planted(with_outputs(loop, factor, 1 / factor), case.gain * factor**4)
    units = np.diag(
        10.0 ** rng.permutation(np.linspace(-6, 6, states if what == "states" else channels))
    )
    return replace(case, loop=(in_coordinates if what == "states" else through)(loop, units))


#: Each kind of case, built from a generator and a size. Size 0 is the smallest of its kind.
KINDS: dict[str, Callable[[Generator, int], Planted]] = {
    "plain": _plain,
    "shared_zero_at_1": lambda rng, size: shared(rng, size, notch(0)),
    "shared_zero_at_minus_1": lambda rng, size: shared(rng, size, notch(np.pi)),
    "shared_complex_zero": lambda rng, size: shared(rng, size, notch(_angle(rng))),
    "shared_double_zero": lambda rng, size: shared(rng, size, notch(0, 2)),
    "shared_zero_with_direction": lambda rng, size: shared(rng, size, notches(0, (1, 0))),
    "shared_null_space": partial(null_space, is_shared=True),
    "peak_at_shared_zero": _peak_at_shared_zero,
    "zero_just_inside": partial(_near_zero, side=-1),
    "zero_just_outside": partial(_near_zero, side=1),
    "complex_zero_just_inside": partial(_near_zero, side=-1, paired=True),
    "sharp_resonance": _sharp_resonance,
    "flat_ratio": _flat_ratio,
    "no_impact": partial(_one_output, blind=False),
    "delayed_residual": _delayed_residual,
    "unstable_zero": _unstable_zero,
    "repeated_channel": _repeated_channel,
    "scaled_outputs": partial(_scaled, what="outputs"),
    "scaled_channels": partial(_scaled, what="channels"),
    "scaled_states": partial(_scaled, what="states"),
    "zero_at_1": lambda rng, size: unshared(rng, size, 0, [1], [0]),
    "zero_at_minus_1": lambda rng, size: unshared(rng, size, np.pi, [1], [0]),
    "complex_zero": lambda rng, size: unshared(rng, size, _angle(rng), [1], [0]),
    "multiplicity_differs": lambda rng, size: unshared(rng, size, 0, [2], [1]),
    "direction_differs": lambda rng, size: other_direction(rng, size, 0),
    "chain_differs": lambda rng, size: other_chain(rng, size, 0),
    "more_channels_than_residuals": partial(null_space, is_shared=False),
    "blind_detector": partial(_one_output, blind=True),
}
