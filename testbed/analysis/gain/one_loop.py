"""One realisation of a scenario, for an analysis that reports its errors by the scenario's name."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from testbed.errors import NumericalError, UnstableLoopError
from testbed.model.arrays import Array
from testbed.model.assembly import assemble
from testbed.model.loop import Matrices
from testbed.model.scenario import Scenario
from testbed.model.stability import instability
from testbed.threads import threads_for


@contextmanager
def realised(scenario: Scenario, point: Array) -> Iterator[Matrices]:
    """The loop at a point. Errors met while working on it are given the scenario's terms."""
    try:
        # What is not finite is tested for where it matters, so NumPy need not warn of it.
        with threads_for(scenario.states), np.errstate(all="ignore"):
            yield assemble(scenario, point[None]).pick(0)
    except UnstableLoopError:
        raise instability(scenario, point) from None
    except (NumericalError, np.linalg.LinAlgError) as error:
        raise NumericalError(f"{scenario.name}: {error}") from error
