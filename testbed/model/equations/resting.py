"""A nonlinear process at its operating point, which differs from plant to plant."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.bands import checked_operating_point
from testbed.model.blocks import Process
from testbed.model.checks import counted, describe_point, listed
from testbed.model.entries.definitions import Definitions
from testbed.model.equations.steady import SAME_ROOT, Balance
from testbed.model.equations.system import Jacobians, NonlinearSystem
from testbed.model.immutable import FrozenMapping
from testbed.model.latest import RememberingLatest
from testbed.notes import Note

#: Another steady state is worth a note if no variable is further from the guess than this share.
_NEAR = 0.9

#: The guess does not tell two steady states apart, unless one is this many times further from it.
_CLEARLY_FURTHER = 3

#: Kinks are sought at steps of this share of a variable's size, and at eight times those. The bend
#: of a smooth function grows 64 times between them, and that of a kink 8 times at most.
_KINK_STEP, _LEAST_GROWTH = 1e-7, 12

#: A value under this share of its guess may be a zero that the search did not quite reach.
_NEARLY_ZERO = 1e-9

#: A bend under this share of an expression's size may be rounding.
_ROUNDING = 1e-11


class Rest(NamedTuple):
    """The states, actuators, readings and outputs at the steady state, each (plant, signal)."""

    x: Array
    u: Array
    y: Array
    p: Array


class Equations(NonlinearSystem):
    """A nonlinear process with its steady state, which is found and checked at ``nominal``.

    Attributes
    ----------
    fixed
        The signals that the scenario holds at a value, one for each actuator.
    operating_point
        The value of every signal at the nominal steady state.
    notes
        What a reader should know of that steady state.
    """

    def __init__(
        self,
        process: Process,
        nominal: Mapping[str, float],
        definitions: Definitions,
        fixed: object,
    ) -> None:
        signals = process.outputs + process.actuators + process.sensors
        self.fixed = checked_operating_point(fixed, signals + process.states)
        held = self.fixed or dict.fromkeys(process.actuators, 0.0)
        if len(held) != len(process.actuators):
            raise InputError(
                f"operating_point fixes {counted(len(held), 'signal')} ({listed(held)}), but the "
                f"process has {counted(len(process.actuators), 'actuator')}. With equations, fix "
                "one signal for each actuator, and the rest follow. Put estimates in process.guess."
            )
        super().__init__(process, list(nominal), definitions, {**process.guess, **held})
        self._nominal = np.array(list(nominal.values()), float)
        self._choose_unknowns(held, process)
        self._root, self._is_singular, self.notes = self._nominal_root()
        self._check_smooth(self._whole(self._root[None])[0])
        self._rest = RememberingLatest(self._follow)
        values = self.signals_at_rest(self._nominal[None])
        rest = {name: float(values[name][0]) for name in signals}
        self.operating_point: Mapping[str, float] = FrozenMapping(rest)

    @property
    def is_uncertain(self) -> bool:
        """Whether any parameter enters."""
        return self._model.is_uncertain

    def rest(self, values: Array) -> Rest:
        """The steady state at each row of ``values``, into which the nominal one moves."""
        x, u = np.split(self._rest(values), [len(self.states)], axis=1)
        return Rest(x, u, *self(x, u, values)[1:])

    def signals_at_rest(self, values: Array) -> dict[str, Array]:
        """The same by name."""
        names = self.variables + self.sensors + self.outputs
        return dict(zip(names, np.hstack(self.rest(values)).T, strict=True))

    def linearisation(self, values: Array) -> Jacobians:
        """The slopes at each plant's own steady state."""
        points = self._rest(values)
        slopes = self.jacobians(
            points[:, : len(self.states)], points[:, len(self.states) :], values
        )
        is_finite = np.all([np.isfinite(M).all(axis=(1, 2)) for M in slopes], axis=0)
        for plant in np.flatnonzero(~is_finite):
            self._check_smooth(points[plant], values[plant])
        return slopes

    def _choose_unknowns(self, held: Mapping[str, float], process: Process) -> None:
        """A variable that is held is no unknown. Any other signal that is held adds an equation."""
        measured = self.sensors if callable(process.readings) else ()
        direct = [name for name in held if name in self.variables and name not in measured]
        self._free = [i for i, name in enumerate(self.variables) if name not in direct]
        count, signals = len(self.states), self.sensors + self.outputs
        others = [name for name in held if name not in direct]
        self._rows = [*range(count), *(count + signals.index(name) for name in others)]
        self._targets = np.array([0.0] * count + [held[name] for name in others])
        #: In discrete time, the next state less this one is what must be zero.
        self._own = np.zeros((len(self._rows), len(self.variables)))
        self._own[range(count), range(count)] = not self.is_continuous

    @property
    def _balance(self) -> Balance:
        def residual(unknowns: Array, values: Array) -> Array:
            points = self._whole(unknowns)
            left = self._model.values(points, values)[:, self._rows] - self._targets
            if not self.is_continuous:
                left[:, : len(self.states)] -= points[:, : len(self.states)]
            return left

        def jacobian(unknowns: Array, values: Array) -> Array:
            slopes = self._model.jacobian(self._whole(unknowns), values)[:, self._rows] - self._own
            return np.ascontiguousarray(slopes[:, :, self._free])

        return Balance(residual, jacobian, self.sizes[self._free])

    def _whole(self, unknowns: Array) -> Array:
        points = np.tile(self.start, (len(unknowns), 1))
        points[:, self._free] = unknowns
        return points

    def _follow(self, values: Array) -> Array:
        if not self.is_uncertain:
            return self._whole(np.tile(self._root, (len(values), 1)))
        roots = self._balance.follow(
            self._root, self._nominal, values, is_singular=self._is_singular
        )
        for plant in np.flatnonzero(~roots.found):
            last = roots.points[plant]
            row = self._rows[self._balance.worst_equation(last, values[plant])]
            end = self.describe(self._whole(last[None])[0])
            raise InputError(
                f"the steady state is lost{describe_point(self.parameters, values[plant])}. On the "
                f"way from the nominal plant it ends near {end}, where {self.key(row)} stops "
                "balancing. Narrow the parameters' ranges, or move the operating point."
            )
        return self._whole(roots.points)

    def _nominal_root(self) -> tuple[Array, bool, tuple[Note, ...]]:
        """The root nearest the guess, whether the Jacobian is singular there, and notes on it."""
        balance, guess = self._balance, self.start[self._free]
        search = balance.search(guess, self._nominal)
        if not search.found.any():
            raise self._no_steady_state(search.points[0])
        roots = search.points[search.found]
        distances = np.abs((roots - guess) / balance.sizes).max(axis=1)
        nearest = int((distances <= distances.min() + SAME_ROOT).argmax())
        root = self._with_zeros(roots[nearest])
        if (loose := balance.loose_unknown(root, self._nominal)) is not None:
            if balance.loose_unknown(roots[0], self._nominal) is not None:
                root = self._with_zeros(roots[0])  # Of a continuum, the one the guess leads to.
            name = self.variables[self._free[loose]]
            text = (
                f"The equations do not settle where {name} rests: to first order, any value "
                f"nearby is steady too. It is taken as {root[loose]:.6g}. To choose another, "
                "give it in process.guess."
            )
            return root, True, (Note(text, "steady-state-not-isolated", "caution"),)
        gaps = np.abs(roots - root) / np.maximum(np.abs(root), balance.sizes)
        reach = max(_NEAR, _CLEARLY_FURTHER * distances[nearest])
        others = np.flatnonzero((gaps.max(axis=1) > SAME_ROOT) & (distances < reach))
        if not others.size:
            return root, False, ()
        other = others[distances[others].argmin()]
        used, rival = map(self.describe, self._whole(np.array([root, roots[other]])))
        text = (
            f"There is more than one steady state near the guess. The figures are for {used}. "
            f"Another is at {rival}. Move process.guess to study that one."
        )
        is_clear = distances[other] > _CLEARLY_FURTHER * distances[nearest]
        return (
            root,
            False,
            (Note(text, "several-steady-states", "info" if is_clear else "caution"),),
        )

    def _with_zeros(self, root: Array) -> Array:
        """A root with 0 for each value that only the search's tolerance keeps from it."""
        rounded = np.where(np.abs(root) < _NEARLY_ZERO * self._balance.sizes, 0.0, root)
        left = np.abs(
            self._balance.residual(np.array([rounded, root]), np.tile(self._nominal, (2, 1)))
        )
        return rounded if (left[0] <= left[1]).all() else root

    def _no_steady_state(self, last: Array) -> InputError:
        x, u = np.split(self.start, [len(self.states)])
        if why := self.why_undefined(x, u, self._nominal):
            return InputError(
                f"{why} That is where the search for the steady state starts. Give a "
                "process.guess and an operating_point at which the equations have a value."
            )
        row = self._rows[self._balance.worst_equation(last, self._nominal)]
        return InputError(
            f"no steady state was found near the guess: {self.key(row)} does not balance. The "
            f"search ended at {self.describe(self._whole(last[None])[0])}. Check the equation and "
            "operating_point, or give a closer process.guess. A state that integrates needs its "
            "own value in operating_point, in place of an actuator's."
        )

    @np.errstate(all="ignore")
    def _check_smooth(self, point: Array, values: Array | None = None) -> None:
        """Refuse a steady state at which the equations have no linearisation."""
        values = self._nominal if values is None else values
        at = describe_point(self.parameters, values) if self.is_uncertain else ""
        if why := self.why_undefined(point[: len(self.states)], point[len(self.states) :], values):
            raise InputError(f"{why} That is the steady state{at}. Change the expression.")
        sizes = np.maximum(np.abs(point), self.sizes)
        slopes = self._model.jacobian(point[None], values[None])[0]
        multiples = np.array([[1], [8]]) * np.arange(-2, 3)
        # A value far below its guess, such as a trace of a species, must not be stepped past 0.
        is_zero = np.abs(point) < _NEARLY_ZERO * sizes
        steps = np.minimum(_KINK_STEP * sizes, np.where(is_zero, np.inf, np.abs(point) / 1000))
        moves = multiples[..., None, None] * np.diag(steps)
        around = (point + moves).reshape(-1, len(point))
        results = self._model.values(around, np.tile(values, (len(around), 1)))
        results = results.reshape(*moves.shape[:3], -1).swapaxes(2, 3)
        near, far = np.abs(np.diff(results, 2, axis=1)).max(axis=1)
        rounding = _ROUNDING * (np.abs(results[0, 2]) + (np.abs(slopes) @ sizes)[:, None])
        problems = {
            "is at the edge of its domain": ~np.isfinite(near + far + slopes),
            "has a kink": (near > rounding) & (far < _LEAST_GROWTH * near),
        }
        for problem, is_wrong in problems.items():
            for row, column in np.argwhere(is_wrong):
                raise InputError(
                    f"{self.key(row)} {problem} at the steady state{at}, where "
                    f"{self.variables[column]} = {point[column]:.6g}, so it has no slope there. "
                    "Move the operating point, or smooth the expression."
                )
        for row, column in np.argwhere(slopes[slice(*self._ends), len(self.states) :]):
            raise self.feedthrough_error(len(self.states) + row, self.actuators[column])
