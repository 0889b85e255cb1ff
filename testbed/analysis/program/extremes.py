"""How far a stealthy attack can push the outputs of a scenario's plants, with a bound on each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from testbed.analysis.program.loop import Push
from testbed.analysis.program.plant import Loose, ScaledPlant
from testbed.analysis.program.signals import loops_of, watched
from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.linear.integrators import poles_of
from testbed.model.between import realise_between
from testbed.model.scenario import Scenario
from testbed.options import choice
from testbed.threads import one_thread

# The gap that is aimed for between an attack and its bound: before the alarm, and if it must end.
# An attack that ends nears its bound slowly, long after that bound has settled. So each of many
# plants stops early. The plant that they start from goes a little further, so that few need more.
ALONE, SAMPLE, GUIDE = (1e-3, 1e-3), (1e-2, 3e-2), (7e-3, 2e-2)
NO_ATTACK = Push(0.0, 0.0, np.zeros((1, 0)))


@dataclass(frozen=True, eq=False)
class Extreme:
    """How far one output goes towards one side, as a deviation.

    Attributes
    ----------
    reached, attack, step, fraction
        The attack, shaped (step, channel), saturates nothing and sounds no alarm. The output is at
        ``reached`` this ``fraction`` of a sample after ``step``. Where that is infinite there is no
        attack, and :meth:`Program.soonest` gives one for any level.
    bound, linear_bound
        No attack of any length passes the first. None that saturates nothing passes the second.
    saturating
        The commands and protected sensors that an attack may saturate. ``bound`` then lets each of
        them be anything in its range.
    reason
        Why ``reached`` is infinite: ``unstable_loop``, ``unstable_zero`` (one on the circle too),
        or ``unseen`` (the alarms see the attack late, or never). Or why only ``bound`` is:
        ``no_range`` (an actuator can do anything before the next reading, so this attack is silent
        through that reading), ``saturation``, ``one_sided`` (an end is missing), ``too_fast`` (a
        transient between the samples is too quick to follow), ``numerical``, or ``search``.
        Or why a peak is 0: ``resting`` (each attack found saturates a signal at rest on an end).
    """

    reached: float
    bound: float = math.inf
    attack: Array | None = field(default=None, repr=False)
    step: int = 0
    reason: str = ""
    saturating: tuple[str, ...] = ()
    fraction: float = 0.0
    linear_bound: float = math.inf


class Program:
    """The attacks that keep to a scenario's ranges and alarms, on the plant at each row of values.

    Parameters
    ----------
    energy
        A limit on the attack's own energy.
    whitening
        Shaped (plant, row, residual). In place of the energy alarm, ``|whitening @ residual|`` is
        at most 1 at every step.
    like
        A program for the nominal plant. Every plant starts from its solutions, and so its result
        does not depend on the others. By default the first plant serves.
    margins
        For a noisy loop. It takes the signals that saturate, by their places among the actuators
        and then the sensors, and gives the room that noise needs, shaped (plant, signal). A signal
        then counts as saturating once an attack takes it that near to an end of its range.

    Examples
    --------
    >>> from testbed import Process, Scenario
    >>> tank = Scenario(Process(A=0.5, B=1, C=1), None, ranges={"A1": 1}, alarms={"S1": 9})
    >>> (found,) = Program(tank, tank.point()[None]).furthest(0, 1)
    >>> round(found.reached, 2), round(found.bound, 2)
    (2.0, 2.0)
    """

    def __init__(
        self,
        scenario: Scenario,
        values: Array,
        *,
        energy: float | None = None,
        whitening: Array | None = None,
        like: "Program | None" = None,
        margins: Callable[[list[int]], Array] | None = None,
    ) -> None:
        if scenario.is_continuous:
            raise InputError(
                f"{scenario.name}: ranges, high and low alarms and windows act at the samples, and "
                "this loop is in continuous time. Give sample_time."
            )
        self._outputs, self._channels = len(scenario.output_names), len(scenario.channels)
        blocks, self._is_too_fast = realise_between(scenario, values)
        loops = loops_of(scenario, blocks, len(values), all_sensors=energy is not None)
        names = scenario.actuator_names * 2 + scenario.sensor_names
        self._names = [names[index] for index in loops.clipped]
        self._signals = loops.clipped - len(scenario.actuator_names)
        states = loops.step.shape[1]
        stable = poles_of(loops.step[..., loops.step.shape[2] - states :], continuous=False).stable
        limits = watched(scenario, scenario.bands(values), energy, whitening)

        def room(index: int, loose: Loose) -> Array:
            assert margins is not None
            return margins(self._signals[list(loose)].tolist())[index, self._signals]

        def plant(
            index: int, gaps: tuple[float, float], guide: ScaledPlant | None
        ) -> ScaledPlant | None:
            if not stable[index]:
                return None
            own = partial(room, index) if margins else None
            return ScaledPlant(loops.pick(index), limits[index], self._channels, gaps, guide, own)

        self._guide: ScaledPlant | None = like._guide if like else plant(0, GUIDE, None)
        is_alone = like is None and len(values) == 1
        settings = (ALONE, None) if is_alone else (SAMPLE, self._guide)
        self._plants = [plant(index, *settings) for index in range(len(values))]

    def furthest(
        self,
        output: int,
        side: int,
        *,
        terminal: str = "free",
        enough: float | None = None,
        horizon: int | None = None,
    ) -> list[Extreme]:
        """At the samples, before any alarm (``"free"``) or by attacks that end (``"rest"``).

        With ``enough``, the work stops once that level is passed or is out of reach. ``horizon``
        fixes the attack's length, and no bound is then sought.
        """
        choice("terminal", terminal, ("free", "rest"))
        ends = terminal == "rest"

        def push(plant: ScaledPlant, loose: Loose) -> tuple[Push, float]:
            if horizon is None:
                return plant.push(output, side, ends, loose, enough), 0.0
            step = 3 * (horizon - 1) // 4 if ends else horizon - 1
            fixed = plant.row(output, side), step, horizon - 1 - step, ends, plant.gaps[ends]
            return plant.loop().at_horizon(*fixed, enough=enough or math.inf), 0.0

        return [self._extreme(plant, push, horizon is None) for plant in self._plants]

    def peaks(self, output: int) -> list[Extreme]:
        """The larger side, by attacks that end. It has a ``linear_bound``, and no ``bound``."""

        def push(plant: ScaledPlant, _: Loose) -> tuple[Push, float]:
            side = 1
            if plant.guide:
                guiding = partial(plant.guide.guiding, output, ends=True, loose=())
                side = max((1, -1), key=lambda side: guiding(side).reached)
            first = plant.push(output, side, True)
            if first.reached == math.inf:
                return first, 0.0
            # The other side needs its own figure only where it may be the larger.
            level = first.bound if first.bound < math.inf else first.reached
            second = plant.push(output, -side, True, enough=level) if plant.guide else None
            if second is None or second.bound > level:
                second = plant.push(output, -side, True)
            best = first if first.reached >= second.reached else second
            if best.reached == 0 and plant.loop().constraints.has_resting_end:
                best = best._replace(reason="resting")
            return best._replace(bound=max(first.bound, second.bound)), 0.0

        return [self._extreme(plant, push, False) for plant in self._plants]

    def saturating(self) -> tuple[str, ...]:
        """The commands and protected sensors that an attack on the first plant may saturate."""
        return tuple(self._names[index] for index in self._loose(self._plants[0]))

    def saturating_signals(self) -> list[list[int]]:
        """The same on every plant, by their places among the actuators and then the sensors."""
        return [self._signals[list(self._loose(plant))].tolist() for plant in self._plants]

    def _loose(self, plant: ScaledPlant | None) -> Loose:
        with one_thread, np.errstate(all="ignore"):
            return () if plant is None else plant.saturating

    def between(self, output: int, side: int, *, enough: float | None = None) -> list[Extreme]:
        """Before any alarm, over every instant of a sampled process. A ``fraction`` may be 1."""

        def push(plant: ScaledPlant, loose: Loose) -> tuple[Push, float]:
            return plant.over_step(output, self._outputs, side, loose, enough)

        found = [self._extreme(plant, push, True) for plant in self._plants]
        for row in np.flatnonzero(self._is_too_fast):
            if self._channels or found[row].saturating:
                one, reason = found[row], found[row].reason or "too_fast"
                found[row] = replace(one, bound=math.inf, linear_bound=math.inf, reason=reason)
        return found

    def soonest(
        self, output: int, side: int, level: float, *, fraction: float = 0.0
    ) -> Extreme | None:
        """The shortest attack on the first plant that passes ``level`` before any alarm, if any."""
        if (plant := self._plants[0]) is None or not self._channels:
            return None
        parts = plant.outputs // self._outputs - 1
        row = plant.row(output + round(fraction * parts) * self._outputs, side)
        with one_thread, np.errstate(all="ignore"):
            found = plant.loop().soonest(row, level, plant.gaps[0])
        return found and self._extreme(plant, lambda *_: (found, fraction), False)

    def _extreme(
        self,
        plant: ScaledPlant | None,
        push: Callable[[ScaledPlant, Loose], tuple[Push, float]],
        relax: bool,
    ) -> Extreme:
        if plant is None:
            return Extreme(math.inf, reason="unstable_loop")
        with one_thread, np.errstate(all="ignore"):
            loose: Loose = ()
            found, fraction = push(plant, loose) if self._channels else (NO_ATTACK, 0.0)
            bound, reason = found.bound if relax else math.inf, found.reason
            if bound < math.inf and (loose := plant.saturating):
                bound = max(bound, push(plant, loose)[0].bound)
                reason = "saturation" if bound == math.inf else ""
        attack = None if found.attack is None else found.attack * plant.units[: self._channels]
        names = tuple(self._names[index] for index in loose)
        return Extreme(
            found.reached, bound, attack, found.step, reason, names, fraction, found.bound
        )
