"""A scenario's loops at some parameter values, under their limits, as discrete loops."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.analysis.problem.limits import Limits
from testbed.analysis.problem.splits import hidden_splits
from testbed.errors import NumericalError, UnstableLoopError
from testbed.linear.arrays import Array
from testbed.linear.bilinear import MappedGroup, images
from testbed.linear.solvers.batch import Outcome
from testbed.linear.steady import Group, steadied
from testbed.linear.system import Matrices
from testbed.linear.view import BilinearMap, View, discrete_view
from testbed.model.assembly import assemble
from testbed.model.scenario import Scenario, as_scenario
from testbed.model.stability import instability
from testbed.notes import Note
from testbed.options import At, Model, Terminal
from testbed.threads import one_thread, threads_for


@dataclass(frozen=True, eq=False)
class Problem:
    """The loops of a scenario at each row of ``values``, under its ``limits``.

    ``given`` is that stack in the user's own states, channels and time. It has no residual if no
    energy alarm watches one. To ask about other outputs, or a weighted residual, replace it.
    """

    scenario: Scenario
    values: Array
    limits: Limits
    given: Matrices

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        values: Array,
        terminal: Terminal = "rest",
        energy: float | None = None,
    ) -> "Problem":
        """The problem at each row of ``values``."""
        limits = Limits.of(scenario, terminal, energy)
        with one_thread, np.errstate(all="ignore"):
            given = assemble(scenario, values)
        if not limits.has_alarm:
            given = given._replace(Cr=given.Cr[:, :0], Dr=given.Dr[:, :0])
        return cls(scenario, values, limits, given)

    @classmethod
    def at(
        cls, model: Model, at: At = None, terminal: Terminal = "rest", energy: float | None = None
    ) -> "Problem":
        """The problem of one loop, from the options as a user gives them."""
        scenario = as_scenario(model)
        return cls.of(scenario, scenario.point(at)[None], terminal, energy)

    def groups(self) -> Iterator[Group]:
        """The loops as discrete ones with the same energies and no integrators.

        Loops of one structure come together. One that is in no group is unstable.
        """
        if self.scenario.is_continuous:
            yield from images(self.given, limited=self.limits.energy is not None)
        else:
            yield steadied(self.given)

    @cached_property
    def view(self) -> View:
        """The first loop as a discrete one, with the way back to the user's terms."""
        first = self.given.pick(slice(1))
        with self.working():
            if not self.scenario.is_continuous:
                return discrete_view(first.pick(0))
            group = next(images(first, limited=self.limits.energy is not None), None)
            return _image(first.pick(0), group)

    @cached_property
    def splits(self) -> Array:
        """For each loop, the frequency of a shared zero that sampling has split out of sight.

        A finite gain rests on that split, and so is undecided. It is NaN where there is none, and
        under a limit on the energy, which leaves a zero no say.
        """
        if self.limits.energy is not None:
            return np.full(len(self.values), np.nan)
        with self.working():
            return hidden_splits(self.scenario, self.values)

    @property
    def is_split(self) -> Array:
        """Which loops have such a zero."""
        return ~np.isnan(self.splits)

    @property
    def notes(self) -> tuple[Note, ...]:
        """What the scenario has that the gain's linear loop and total energy leave out."""
        scenario = self.scenario
        left_out = [
            words
            for words, is_given in (
                (f"the alarm's window of {scenario.window} steps", scenario.window),
                ("how the equations depart from their linearisation", scenario.equations),
                ("the ranges", scenario.ranges),
                ("the high and low alarms", scenario.alarms),
            )
            if is_given
        ]
        if not left_out:
            return scenario.notes
        alarm = ", under the residual's energy over all time" if self.limits.has_alarm else ""
        text = (
            f"The impact is a small-signal figure{alarm}. `oog reach` allows for what it leaves "
            f"out: {', and '.join(left_out)}."
        )
        return (Note(text, "small-signal", "caution"), *scenario.notes)

    @contextmanager
    def working(self) -> Iterator[None]:
        """A block of numerical work on the first loop, whose errors get the scenario's terms."""
        lead = f"{self.scenario.name}: "
        try:
            # What is not finite is tested for where it matters, so NumPy need not warn of it.
            with threads_for(self.scenario.states), np.errstate(all="ignore"):
                yield
        except UnstableLoopError:
            raise instability(self.scenario, self.values[0]) from None
        except (NumericalError, np.linalg.LinAlgError) as error:
            if str(error).startswith(lead):  # An inner block has named it.
                raise
            raise NumericalError(f"{lead}{error}") from error


def _image(given: Matrices, group: MappedGroup | None) -> BilinearMap:
    if group is None:
        raise UnstableLoopError
    if group.outcome[0] == Outcome.FAILED:
        raise NumericalError(
            "the response at high frequencies is lost in rounding. State coordinates that follow "
            "the plant's own structure, with exact zeros where nothing is connected, keep it."
        )
    attack = group.attack and (group.attack[0][0], group.attack[1][0])
    return BilinearMap(given, group.loops.pick(0), attack, group=group)
