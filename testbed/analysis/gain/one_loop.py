"""One realisation of a scenario, for an analysis that reports its errors by the scenario's name."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from testbed.errors import NumericalError, UnstableLoopError
from testbed.linear.arrays import Array
from testbed.linear.bilinear import images
from testbed.linear.solvers.batch import Outcome
from testbed.linear.system import Matrices
from testbed.linear.view import Image, View
from testbed.model.assembly import assemble
from testbed.model.scenario import Scenario
from testbed.model.stability import instability
from testbed.threads import threads_for


@contextmanager
def viewed(scenario: Scenario, point: Array, *, limited: bool = False) -> Iterator[View]:
    """The loop at a point, as a discrete one with the way back to the scenario's terms.

    ``limited`` says that the attack's own energy is needed. Errors met while working on the loop
    are given the scenario's name.
    """
    try:
        # What is not finite is tested for where it matters, so NumPy need not warn of it.
        with threads_for(scenario.states), np.errstate(all="ignore"):
            loops = assemble(scenario, point[None])
            given = loops.pick(0)
            yield _image(loops, limited) if scenario.is_continuous else View(given, given)
    except UnstableLoopError:
        raise instability(scenario, point) from None
    except (NumericalError, np.linalg.LinAlgError) as error:
        raise NumericalError(f"{scenario.name}: {error}") from error


@contextmanager
def realised(scenario: Scenario, point: Array) -> Iterator[Matrices]:
    """The discrete loop of ``viewed``. Its inputs need not be a continuous loop's channels."""
    with viewed(scenario, point) as view:
        yield view.loop


def _image(loops: Matrices, limited: bool) -> Image:
    group = next(images(loops, limited=limited), None)
    if group is None:
        raise UnstableLoopError
    if group.outcome[0] == Outcome.FAILED:
        raise NumericalError(
            "the response at high frequencies is lost in rounding. State coordinates that follow "
            "the plant's own structure, with exact zeros where nothing is connected, keep it."
        )
    attack = group.attack and (group.attack[0][0], group.attack[1][0])
    return Image(loops.pick(0), group.loops.pick(0), attack, group=group)
