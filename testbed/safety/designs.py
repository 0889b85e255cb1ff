"""The attacks that the cone program does not give as they are: by formula, held, or unbounded."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from testbed.analysis.program import Extreme, Program
from testbed.analysis.reach import FRACTION, Plant, Push, outputs_of, push
from testbed.linear.arrays import Array
from testbed.linear.integrators import integrators
from testbed.linear.steady import steady
from testbed.linear.system import Matrices
from testbed.model.scenario import Scenario
from testbed.progress import Progress, silent
from testbed.simulation.clock import round_step
from testbed.simulation.conditions import natural_step
from testbed.simulation.simulator import Simulator

# Steps × signals that the simulator may record: some 250 MB.
MOST_RECORDED = 3e7
# The step of a continuous loop's attack is shortened fourfold at most this many times.
REFINEMENTS = 6
# Where steps are too long to reach the peak, this many times more of them will not help.
PATIENCE = 4
# An output with no bound is tried at this many energies, each at least ten times the last.
ENERGIES = 12

#: Gives an attack on a stable discrete loop with one output, under these groups of limited rows.
Design = Callable[[Matrices, Array | None], Push]


def ending_attack(
    plant: Plant,
    index: int,
    goal: float,
    *,
    loss: float = 1 - FRACTION,
    horizon: int | None = None,
    step: float | None = None,
    longest: float = math.inf,
    progress: Progress = silent,
) -> tuple[Push, float | None]:
    """An attack that ends and moves an output by ``goal``, and in continuous time its step."""
    scenario = plant.scenario
    longest = min(longest, MOST_RECORDED / (scenario.states + 4 * len(scenario.channels) + 10))
    patience = PATIENCE if scenario.is_continuous else math.inf

    def design(loop: Matrices, groups: Array | None) -> Push:
        return push(
            loop,
            groups,
            goal,
            horizon=horizon,
            longest=longest,
            loss=loss,
            patience=patience,
            progress=progress,
        )

    with plant.working():
        if scenario.is_continuous:
            return _held_attack(plant, index, goal, step, design)
        stable = steady(plant.loop, *integrators(plant.loop.A, continuous=False))
        groups = plant.alarm.groups(scenario, len(stable.loop.Cr))
        return design(outputs_of(stable.loop, [index]), groups).through(stable.taps), None


def unending_attack(
    plant: Plant, index: int, goal: float, step: float | None = None
) -> tuple[Push, float]:
    """For a continuous loop: the shortest attack found that passes ``goal`` before the alarm.

    If there is none, it is the one that goes furthest. It keeps the sum of all the limited
    energies to 1, so under several limits it can be scaled up.
    """

    def design(loop: Matrices, _: Array | None) -> Push:
        program = Program(Scenario.from_loop(loop._asdict()), np.empty((1, 0)))
        found = program.soonest(0, 1, goal) or program.furthest(0, 1)[0]
        if found.attack is None:
            return Push(np.zeros((1, loop.B.shape[1])), 0.0)
        return Push(found.attack, found.reached)

    with plant.working():
        return _held_attack(plant, index, goal, step, design)


def ending_past(
    plant: Plant, index: int, sign: int, goal: float, terminal: str, horizon: int | None
) -> Extreme | None:
    """For an output with no bound: the cone program's attack, at an energy that passes ``goal``."""
    energy, best = 1.0, None
    for _ in range(ENERGIES):
        program = replace(plant, alarm=replace(plant.alarm, energy=energy)).program
        (found,) = program.furthest(index, sign, terminal=terminal, horizon=horizon)
        if found.attack is None or not found.reached:
            break
        if found.reached >= goal:
            return replace(found, attack=found.attack * goal / found.reached, reached=goal)
        best, energy = found, energy * max(10.0, (2 * goal / found.reached) ** 2)
    return best


def _held_attack(
    plant: Plant, index: int, goal: float, step: float | None, design: Design
) -> tuple[Push, float]:
    """For a continuous loop: the attack and its step, which is shortened until it is enough."""
    scenario, alarm, tried = plant.scenario, plant.alarm, []
    _, _, Cp, Dp, _, _ = outputs_of(plant.loop, [index])  # The output at the start of each step.
    length = step or natural_step(scenario, plant.point)
    for _ in range(1 if step else REFINEMENTS):
        simulator = Simulator(scenario, plant.point[None], length)
        held = simulator.held[0].loop._replace(Cp=Cp, Dp=Dp)
        if scenario.alarm == "none":
            held = held._replace(Cr=held.Cr[:0], Dr=held.Dr[:0])
        held = alarm.weighted(held, scenario.threshold, length)
        stable = steady(held, *integrators(simulator.flows[0].A, continuous=True))
        found = design(stable.loop, alarm.groups(scenario, len(held.Cr))).through(stable.taps)
        tried.append((found, length))
        if found.deviation >= goal or any(found.deviation < one.deviation for one, _ in tried):
            break
        length = round_step(length / 4)
    best, length = max(tried, key=lambda pair: pair[0].deviation)
    is_growing = best is found or any(one.is_growing for one, _ in tried)
    return replace(best, is_growing=is_growing), length
