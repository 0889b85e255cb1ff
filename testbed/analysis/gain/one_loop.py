"""Older ways to state a problem, for the callers that do not use ``Problem`` yet."""

from collections.abc import Iterator
from contextlib import contextmanager

from testbed.analysis.problem import Limits, Problem, solve, solve_view
from testbed.linear.arrays import Array
from testbed.linear.solvers.batch import Gains
from testbed.linear.solvers.weighing import Limited
from testbed.linear.system import Matrices
from testbed.linear.view import View
from testbed.model.scenario import Scenario
from testbed.options import Terminal


@contextmanager
def viewed(scenario: Scenario, point: Array) -> Iterator[View]:
    problem = Problem.of(scenario, point[None])
    with problem.working():
        yield problem.view


@contextmanager
def realised(scenario: Scenario, point: Array) -> Iterator[Matrices]:
    with viewed(scenario, point) as view:
        yield view.loop


def alarm_count(scenario: Scenario, terminal: Terminal) -> int:
    return Limits.of(scenario, terminal).alarms


def hidden_splits(scenario: Scenario, values: Array) -> Array:
    return Problem.of(scenario, values).splits


def impacts(
    scenario: Scenario, values: Array, *, terminal: Terminal = "rest", energy: float | None = None
) -> Gains:
    found = solve(Problem.of(scenario, values, terminal, energy))
    return Gains(found.impact, found.frequency, found.outcome)


def limited(
    loop: Matrices,
    threshold: float,
    energy: float | None = None,
    *,
    alarms: int = 1,
    attack: tuple[Array, Array] | None = None,
) -> Limited:
    limits = Limits(threshold=threshold, alarms=alarms, energy=energy)
    bracket = solve_view(View(loop, loop, attack), limits).bracket
    assert bracket is not None
    return bracket
