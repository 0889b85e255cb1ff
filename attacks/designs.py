"""For each verdict, the family of signals that bears it out, as a function of the horizon."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from attacks.covert import covert_signal
from attacks.optimal import optimal_signal
from attacks.waveforms import Tone, chain_tone, through
from testbed.analysis.gain import (
    ACCURACY,
    ROUTINE_STATES,
    Limited,
    LocalZero,
    Peak,
    respond,
    solve_sdp,
    unit,
)
from testbed.errors import NumericalError
from testbed.model.arrays import Array
from testbed.model.loop import Matrices

# A shared zero this near the peak shapes the attack's band, and needs a smoother taper.
NEARBY_ZERO = 0.3


@dataclass(frozen=True, eq=False)
class Design:
    """``build(horizon)`` is a signal of any size.

    ``estimate(aim)`` is the horizon at which theory says that it loses only the share ``aim`` of a
    finite gain, or reaches the ratio ``aim`` of an infinite one. Along a zero on the unit circle,
    the ratio grows as the horizon to the power ``rate``.
    """

    kind: str
    source: str
    build: Callable[[int], Array]
    estimate: Callable[[float], float] = lambda aim: 8
    tail: bool = True
    rate: int | None = None


def _horizon_for(loop: Matrices, frequency: float, direction: Array, loss: float) -> float:
    """The half sine's band is ``π / N`` wide, so find where the ratio has lost that share."""

    def ratio(offset: float) -> float:
        Gp, Gr = respond(loop, frequency + np.array([-offset, offset]))
        return float(np.linalg.norm(Gp @ direction) / np.linalg.norm(Gr @ direction)) ** 2

    least, low, high = ratio(0) * (1 - loss), 1e-14, 0.1
    while high > 1.03 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if ratio(middle) >= least else (low, middle)
    return math.pi / low


def _horizon_along(loop: Matrices, tone: Tone, rate: int, aim: float) -> float:
    """Narrow the band round a zero until the ratio at its edge is large enough."""
    for offset in 0.1 * 0.25 ** np.arange(22):
        frequency = cmath.phase(tone.z) + offset
        direction = np.exp(-1j * frequency * np.arange(len(tone.taps))) @ tone.taps
        harm, alarm = (np.linalg.norm(G @ direction) ** 2 for G in respond(loop, frequency))
        if harm >= aim * alarm:
            return max(16, math.pi / offset * (aim * alarm / harm) ** (1 / rate))
    return math.inf


def sinusoid(peak: Peak, *, dual: bool) -> Design:
    """The tapered worst sinusoid of a finite gain, from the SDP's dual if asked and in reach."""
    reduction, frequency, direction = peak.structure.reduction, peak.frequency, peak.direction
    source = "from the level-set frequency and direction"
    if dual and len(reduction.loop.A) <= ROUTINE_STATES:
        try:
            solution = solve_sdp(reduction.loop)
            level = solution.level * float(peak.structure.scaled.gain_unit)
            if abs(level / peak.value - 1) <= ACCURACY:
                frequency, direction = solution.frequency, solution.direction
                source = "from the SDP's dual"
        except NumericalError:
            source += ", as the SDP missed its accuracy"
    assert frequency is not None
    assert direction is not None
    z = cmath.exp(1j * frequency)
    power = 1 + sum(abs(z - zero) < NEARBY_ZERO for zero in reduction.removed)
    tone = Tone(z, reduction.taps @ unit(direction), power)
    estimate = partial(_horizon_for, reduction.loop, frequency, direction)
    return Design("dual", source, tone.tapered, estimate)


def best_of_length(loop: Matrices, gain: float, *, tail: bool) -> Design:
    build = partial(optimal_signal, loop, tail=tail, gain=gain)
    return Design("optimal", "from the Riccati recursion", build, tail=tail)


def witness(loop: Matrices, peak: Peak, *, dual: bool) -> Design:
    """The design for a gain, or for a free gain."""
    if peak.value == 0:
        m = loop.B.shape[1]
        return Design("dual", "as no attack does harm", lambda horizon: np.zeros((horizon, m)))
    if peak.blindness is None:
        if peak.frequency is not None:
            return sinusoid(peak, dual=dual)
        return best_of_length(loop, peak.value, tail=False)
    zero = peak.blindness.zero
    if zero is None:
        return Design("null", "in the residual's null space", partial(covert_signal, loop))
    if not zero.excess:
        raise NumericalError("the zeros are too close to decide, so no attack can be built on them")
    within = peak.blindness.within
    design = _along_zero(within.loop, zero, on_circle=peak.frequency is not None)
    lag = sum(map(cmath.isinf, within.removed))
    return replace(
        design,
        build=partial(through, within.taps, lag, design.build),
        estimate=lambda aim: design.estimate(aim) + lag,
    )


def _along_zero(loop: Matrices, zero: LocalZero, *, on_circle: bool) -> Design:
    if cmath.isinf(zero.point):
        ending = zero.chain.real

        def last_moment(horizon: int) -> Array:
            return np.pad(ending[:horizon], ((max(0, horizon - len(ending)), 0), (0, 0)))

        source = "in the steps before the residual responds"
        return Design("zero", source, last_moment, lambda aim: len(ending), tail=False)
    tone = chain_tone(zero.point, zero.chain)
    if not on_circle:
        rise = math.log(abs(zero.point))

        def estimate(aim: float) -> float:
            return 2 * len(zero.chain) + math.log(2 + aim * min(rise, 1)) / (2 * rise)

        return Design("zero", "growing along an unstable zero", tone.growing, estimate, tail=False)
    # One power more than the chain's length keeps the taper's two ends out of the residual too.
    tone, rate = replace(tone, power=tone.power + 1), 2 * zero.excess
    along = partial(_horizon_along, loop, tone, rate)
    return Design("zero", "along a zero on the unit circle", tone.tapered, along, rate=rate)


def two_sinusoids(loop: Matrices, limited: Limited, loss: float) -> Design:
    """The sinusoid that meets both limits, or two in turn that together use up both."""
    frequencies, directions = limited.frequencies[0], limited.directions[0]
    spending, source = limited.spending[0], "within the limit on its energy"
    alone = np.nan_to_num(1 / spending.max(axis=1))
    sides, shares = [int(alone.argmax())], [1.0]
    if alone.max() < limited.value[0] * (1 - loss / 4) and np.isfinite(spending).all():
        surplus = np.abs(spending[:, 0] - spending[:, 1])
        sides, shares = [0, 1], list(surplus[::-1] / surplus.sum())
    tones = []
    for side, share in zip(sides, shares, strict=True):
        direction = unit(directions[side])
        harm = np.linalg.norm(respond(loop, frequencies[side])[0] @ direction)
        tones.append((Tone(cmath.exp(1j * frequencies[side]), direction[None]), share, harm))

    def build(horizon: int) -> Array:
        parts = []
        for steps, (tone, share, harm) in zip(
            np.array_split(range(horizon), len(tones)), tones, strict=True
        ):
            part = tone.tapered(len(steps))
            parts.append(part * math.sqrt(share) / (harm * np.linalg.norm(part) or 1.0))
        return np.vstack(parts)

    return Design("dual", source, build, lambda aim: 64)
