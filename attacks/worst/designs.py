"""For each verdict, the family of signals that bears it out, as a function of the horizon."""

import cmath
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from attacks.worst.covert import covert_signal
from attacks.worst.tapers import Band
from attacks.worst.waveforms import Tone, chain_tone, filtered, through
from testbed.analysis.problem import Solution
from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.response import best_direction, respond, unit
from testbed.linear.solvers.cuts import NEARBY_ZERO, Sinusoid
from testbed.linear.solvers.finite_horizon import best_of_length
from testbed.linear.solvers.peak import Peak
from testbed.linear.solvers.sdp import ACCURACY, ROUTINE_STATES, solve_sdp
from testbed.linear.system import Matrices
from testbed.linear.zeros.local import LocalZero
from testbed.simulation.simulator import Simulator

# The lightest tones of a mixture are left out while they cost less than this share of the loss.
NEGLIGIBLE = 0.1
# A filter that passes less than this share of its taps' size has lost too many digits.
CANCELLED = 1e-9


@dataclass(frozen=True, eq=False)
class Design:
    """A family of signals of any size, one for each horizon.

    Attributes
    ----------
    estimate
        The horizon at which theory says that ``harm / residual`` comes within a given share of a
        finite ``ratio``, or reaches a given value if that is infinite.
    rate
        Along a zero on the unit circle, ``harm / residual`` grows as the horizon to this power.
    ratio, error
        What ``harm / residual`` tends to, if known, and that number's relative error.
    frequency
        Of the main sinusoid, in rad for each step.
    """

    kind: str
    source: str
    build: Callable[[int], Array]
    estimate: Callable[[float], float] = lambda aim: 8
    tail: bool = True
    rate: int | None = None
    ratio: float | None = None
    error: float = 0.0
    frequency: float | None = None

    @property
    def can_last(self) -> bool:
        """Whether a longer signal does the same harm by being lower."""
        return self.tail and (self.kind in ("dual", "null", "sustained") or self.rate is not None)

    def through(self, taps: Array, lag: int) -> "Design":
        """The same family through a matrix filter that holds its effect back by ``lag`` steps."""
        build = partial(through, taps, lag, self.build)
        return replace(self, build=build, estimate=lambda aim: self.estimate(aim) + lag)


def design_for(
    solution: Solution, simulator: Simulator, taps: Array, *, loss: float, dual: bool = False
) -> Design:
    """The witness of a solution under all its limits, but for a share ``loss`` of the harm.

    ``taps`` turn the input of the solution's discrete loop into the attack.
    """
    limits, bracket, peak = solution.limits, solution.bracket, solution.peak
    if peak is None:
        raise NumericalError("the zeros are too close to decide, so no attack can be built on them")
    if bracket is None or not 0 < peak.value < math.inf:
        design = witness(solution.loop, peak, dual=dual)
    else:
        sinusoids, level = bracket.sinusoids(), peak.value
        design = mixture(sinusoids, simulator, loss, solution.loop, level=level, taps=taps)
        within = ["each residual's threshold"] if limits.alarms > 1 else []
        if limits.energy is not None:
            within.append("the limit on its energy")
        source = "within " + " and ".join(within)
        design = replace(design, source=source, ratio=peak.value, error=peak.error)
    return design.through(taps, len(taps) - 1 if design.tail else 0)


def _odds(share: float) -> float:
    """The ``Band``'s loss for a ratio that misses its limit by this share."""
    return share / (1 - share)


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
    terms = np.abs(reduction.taps @ direction).sum(axis=0).max()
    if np.abs(reduction.lifted(z, direction)).max() < CANCELLED * terms:
        # The filter of many shared zeros has no digits left here. The loop itself may have.
        whole = peak.structure.whole
        with suppress(np.linalg.LinAlgError):
            ratio, own = best_direction(*respond(whole.loop, frequency))
            if abs(ratio * peak.structure.scaled.gain_unit / peak.value - 1) <= ACCURACY:
                reduction, direction = whole, own
    power = 1 + sum(abs(z - zero) < NEARBY_ZERO for zero in reduction.removed)
    direction = unit(direction)
    tone = Tone(z, reduction.taps @ direction, power)
    return tapered(Band(tone, reduction.loop, direction[None], reduction.removed), source)


def tapered(band: Band, source: str) -> Design:
    """One sinusoid whose ratio is finite."""
    return Design("dual", source, band.build, lambda aim: band.horizon(_odds(aim)))


def optimal(loop: Matrices, gain: float, *, tail: bool) -> Design:
    """The best attack of each length."""

    def build(horizon: int) -> Array:
        return best_of_length(loop, horizon, tail=tail, gain=gain).signal

    return Design("optimal", "from the Riccati recursion", build, tail=tail)


def witness(loop: Matrices, peak: Peak, *, dual: bool) -> Design:
    """The design for a gain, or for a free gain."""
    error = peak.error if peak.blindness is None or peak.blindness.decided else math.inf
    design = _witness(loop, peak, dual=dual)
    return replace(design, ratio=peak.value, error=error, frequency=peak.frequency)


def _witness(loop: Matrices, peak: Peak, *, dual: bool) -> Design:
    if peak.value == 0:
        m = loop.B.shape[1]
        return Design("dual", "as no attack does harm", lambda horizon: np.zeros((horizon, m)))
    if peak.blindness is None:
        if peak.frequency is not None:
            return sinusoid(peak, dual=dual)
        return optimal(loop, peak.value, tail=False)
    zero = peak.blindness.zero
    if zero is None:
        return Design("null", "in the residual's null space", partial(covert_signal, loop))
    if not zero.excess:
        raise NumericalError("the zeros are too close to decide, so no attack can be built on them")
    within = peak.blindness.within
    design = _along_zero(within.loop, zero, on_circle=peak.frequency is not None)
    return design.through(within.taps, sum(map(cmath.isinf, within.removed)))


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
    band, source = Band(tone, loop, tone.taps, level=math.inf), "along a zero on the unit circle"
    return Design("zero", source, band.build, lambda aim: band.horizon(1 / aim), rate=rate)


def mixture(
    sinusoids: Sequence[Sinusoid],
    simulator: Simulator,
    loss: float,
    loop: Matrices,
    *,
    level: float | None = None,
    taps: Array | None = None,
) -> Design:
    """The sinusoids in turn, each doing its share of the simulator's mean harm.

    Their tapers are chosen on ``loop``, where their ratio is ``level``, so as to lose about the
    share ``loss``. ``taps`` are as in :func:`design_for`.
    """
    ordered = sorted(sinusoids, key=lambda sinusoid: sinusoid.share)
    light = np.cumsum([sinusoid.share for sinusoid in ordered]) < NEGLIGIBLE * loss
    kept = ordered[int(light.sum()) :][::-1]
    tones = [Tone(cmath.exp(1j * s.frequency), s.taps, 1 + s.zeros) for s in kept]
    bands = [Band(tone, loop, tone.taps, level=level) for tone in tones]
    needs = np.array([band.horizon(_odds((1 - 2 * NEGLIGIBLE) * loss)) for band in bands])
    lengths = np.where(needs < math.inf, needs, needs[needs < math.inf].max(initial=32))

    def build(horizon: int) -> Array:
        ends = np.round(horizon * lengths.cumsum() / lengths.sum()).astype(int)
        parts = []
        for steps, band, one in zip(np.diff(ends, prepend=0).tolist(), bands, kept, strict=True):
            if steps:
                part = band.build(steps)
                played = part if taps is None else filtered(taps, part)
                harm = simulator.run(played).performance.mean() if len(bands) > 1 else 1.0
                parts.append(part * math.sqrt(one.share / (harm or 1.0)))
        return np.vstack(parts)

    def estimate(aim: float) -> float:
        return float(lengths.sum())

    return Design("dual", "as a mixture of sinusoids", build, estimate, frequency=kept[0].frequency)
