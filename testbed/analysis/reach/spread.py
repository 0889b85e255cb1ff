"""How far noise moves a loop's signals, when an attacker may open the loop.

Feedback keeps noise small only while it acts. An attacker stops it by replacing what an open
channel carries, or by driving a signal into saturation. So each standard deviation here is the
largest over the loops that are left when any of those signals are held still.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import cache, cached_property

import numpy as np

from testbed.analysis.reach.doubling import gramian
from testbed.analysis.reach.noise import driven
from testbed.linear.arrays import Array
from testbed.linear.integrators import integrators, may_integrate, poles_of
from testbed.linear.paths import paths
from testbed.linear.steady import CANCELLED
from testbed.model.noise import Noise, is_quiet
from testbed.model.realisation import Blocks
from testbed.model.scenario import Scenario

#: The standard deviations of a signal's own noise for which a bound must leave room.
NOISE_ROOM = 3
#: The same for a signal without which the plant drifts or runs away. One saturation may then be
#: the last, and noise goes this far once in a billion steps.
RUNAWAY_ROOM = 6
#: The loops to try double with each signal that can be held. Past this many, none is tried.
MOST_HELD = 10


class Spread:
    """The standard deviations on the plant at each row of ``values``.

    A signal is known by its place among the actuators and then the sensors. A deviation is infinite
    where noise grows without end, and where it is not known: in continuous time, or with more than
    ``MOST_HELD`` signals to hold.
    """

    def __init__(self, scenario: Scenario, values: Array, noise: Noise) -> None:
        self._scenario, self._values, self._noise = scenario, values, noise
        # Every plant of a stack asks the same few questions.
        self._largest, self._with_held = cache(self._find_largest), cache(self._find_with_held)
        self._margins = cache(self._find_margins)

    def outputs(self, saturating: Iterable[int] = ()) -> Array:
        """Of the outputs, shaped (plant, output), where these signals may saturate too."""
        return self._largest(frozenset(saturating), True)

    def margins(self, saturating: Iterable[int] = ()) -> Array:
        """The room that noise needs in each command and reading, shaped (plant, signal)."""
        return self._margins(frozenset(saturating))

    def holdable(self, saturating: Iterable[int] = ()) -> list[int]:
        """The open channels and saturating signals through which there is any feedback."""
        scenario, (B, C, D) = self._scenario, self._controller
        actuators = len(scenario.actuator_names)
        is_fed = np.r_[C.any(axis=1) | D.any(axis=1), B.any(axis=0) | D.any(axis=0)]
        opened = *scenario.open_actuators.tolist(), *(actuators + scenario.open_sensors).tolist()
        return sorted(signal for signal in {*opened, *saturating} if is_fed[signal])

    @cached_property
    def _blocks(self) -> Blocks:
        return self._scenario.realise_compactly(self._values)

    @cached_property
    def _controller(self) -> list[Array]:
        """Where the controller's ``B``, ``C`` and ``D`` are not zero on some plant."""
        b = self._blocks
        return [np.asarray(M.any(axis=tuple(range(M.ndim - 2)))) for M in (b.Bc, b.Cc, b.Dc)]

    def _find_margins(self, saturating: frozenset[int]) -> Array:
        scenario, deviations = self._scenario, self._largest(saturating, False)
        margins = NOISE_ROOM * deviations
        for signal, name in enumerate(scenario.actuator_names + scenario.sensor_names):
            if name in scenario.ranges:
                runs_away = np.isinf(self.outputs({*saturating, signal})).any(axis=1)
                margins[runs_away, signal] = RUNAWAY_ROOM * deviations[runs_away, signal]
        return margins

    def _find_largest(self, saturating: frozenset[int], of_outputs: bool) -> Array:
        scenario = self._scenario
        names = scenario.actuator_names + scenario.sensor_names
        largest = np.zeros((len(self._values), len(scenario.output_names if of_outputs else names)))
        if is_quiet(self._noise):
            return largest
        if scenario.is_continuous or len(holdable := self.holdable(saturating)) > MOST_HELD:
            return largest + np.inf
        for held in _subsets(holdable):
            largest = np.maximum(largest, self._with_held(held, of_outputs))
        return largest

    def _find_with_held(self, held: tuple[int, ...], of_outputs: bool) -> Array:
        b, actuators = self._blocks, len(self._scenario.actuator_names)
        signals = np.eye(actuators + len(self._scenario.sensor_names))
        commands, readings = np.split(1 - signals[list(held)].sum(axis=0), [actuators])
        # In place of the detector, the residual is every command and reading.
        of_commands, of_readings = np.hsplit(signals, [actuators])
        opened = b._replace(
            Bc=b.Bc * readings,
            Cc=commands[:, None] * b.Cc,
            Dc=commands[:, None] * b.Dc * readings,
            Ae=np.empty((0, 0)),
            Be=of_commands[:0],
            Ke=of_readings[:0],
            Ce=signals[:, :0],
            De=of_commands,
            Ee=of_readings,
        )
        A, B, Cp, Dp, Cr, Dr = driven(self._scenario, opened, len(self._values), self._noise)
        C, D = (Cp, Dp) if of_outputs else (Cr, Dr)
        variance = (D**2).sum(axis=2)
        # An opened loop may be unstable in a part that some of the signals never see.
        seen = C.any(axis=0) @ paths(A) if held else np.ones(C.shape[1:], bool)
        patterns, places = np.unique(seen, axis=0, return_inverse=True)
        for place, states in enumerate(patterns):
            if states.any():
                rows, part = places.ravel() == place, A[:, states][..., states]
                variance[:, rows] += _variances(part, B[:, states], C[:, rows][..., states])
        return np.sqrt(variance)


def _subsets(items: list[int]) -> Iterator[tuple[int, ...]]:
    for size in range(len(items) + 1):
        yield from itertools.combinations(items, size)


def _variances(A: Array, B: Array, C: Array) -> Array:
    """Of ``C x``, where ``x⁺ = A x + B w``. They are infinite if the state is unstable."""
    with np.errstate(all="ignore"):
        variance = (C @ gramian(A.mT, B @ B.mT) * C).sum(axis=2)
    for row in np.flatnonzero(may_integrate(A)):
        lasting = np.matmul(*integrators(A[row], continuous=False))
        terms = np.linalg.norm(C[row], axis=1) * np.linalg.norm(lasting) * np.linalg.norm(B[row])
        drifts = np.linalg.norm(C[row] @ lasting @ B[row], axis=1) > CANCELLED * terms
        variance[row, drifts] = np.inf
    variance[~poles_of(A, continuous=False).stable] = np.inf
    return np.abs(np.nan_to_num(variance, nan=np.inf, posinf=np.inf))
