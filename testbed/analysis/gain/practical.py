"""What attacks of a practical length do, where the gain is undecided or needs far longer ones."""

import cmath
import contextlib
import math

import numpy as np
from scipy.special import rgamma

from testbed.linear.response import best_direction, energies, respond
from testbed.linear.view import BilinearMap, View
from testbed.linear.zeros.verdict import Structure

# A practical attack lasts this many of the loop's slowest time constants,
TIME_CONSTANTS = 200
# and in discrete time at least this many steps.
LEAST_STEPS = 10_000
# The spectrum of a sin⁸ taper, in cycles over the attack's length. Further out it is under 1e-13.
OFFSETS = np.arange(-9.5, 10)
SPECTRUM = (rgamma(5 + OFFSETS) * rgamma(5 - OFFSETS)) ** 2


def practical_length(view: View) -> float:
    """In steps or in units of time, rounded up to one digit."""
    length = TIME_CONSTANTS / view.slowest_decay
    length = length if isinstance(view, BilinearMap) else max(length, LEAST_STEPS)
    power = 10.0 ** math.floor(math.log10(length))
    return math.ceil(length / power) * power


def practical_gain(view: View, doubtful: float | None) -> float:
    """The ratio of a good sinusoid of the practical length under a taper: a bound from below.

    ``doubtful`` is the frequency that rounding hides. Rounding always counts against the attack.
    """
    structure = Structure(view.loop)
    loop, cycle = structure.whole.loop, 2 * math.pi / practical_length(view)

    def ratio(frequency: float, tapered: bool = True) -> float:
        offsets, weights = (OFFSETS, SPECTRUM) if tapered else (np.array([0.5]), np.ones(1))
        with contextlib.suppress(np.linalg.LinAlgError):
            v = best_direction(*respond(loop, view.angle(frequency + cycle / 2)))[1]
            points = [cmath.exp(1j * view.angle(frequency + cycle * k)) for k in offsets]
            values, errors = np.tensordot(weights, [energies(loop, z, v) for z in points], axes=1)
            return float(np.nan_to_num(max(values[0] - errors[0], 0) / (values[1] + errors[1])))
        return 0.0

    if not structure.rank:
        return 0.0
    top = math.pi - 0.01 * isinstance(view, BilinearMap)
    angles = np.concatenate([np.geomspace(view.angle(cycle), top, 30), np.linspace(0, top, 30)])
    grid = [view.frequency(angle) for angle in angles]
    near = []
    if doubtful is not None and doubtful < math.inf:
        grid = [frequency for frequency in grid if abs(frequency - doubtful) > 5 * cycle]
        near = [doubtful + k * cycle for k in (-2, 0, 2)]
    best = max(grid, key=lambda frequency: ratio(frequency, tapered=False))
    return max(map(ratio, [best, *near])) * float(structure.scaled.gain_unit)
