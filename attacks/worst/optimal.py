"""The best attack of a given length on a scenario, confirmed in the simulator."""

from dataclasses import replace

import numpy as np

from attacks.witness import Trial
from attacks.worst.continuous import held_loop
from attacks.worst.designs import Design
from attacks.worst.fitting import Fitter
from testbed.analysis.problem import Problem
from testbed.linear.solvers.finite_horizon import best_of_length

# The simulator must measure the optimal attack's own ratio this closely.
AGREEMENT = 1e-3


def optimal_trial(found: Fitter, horizon: int, *, tail: bool) -> tuple[Fitter, Trial, bool]:
    """A fitter for that attack, its trial, and whether it is exactly the best."""
    scenario = found.simulator.scenario
    gain = found.bound / scenario.threshold
    problem = Problem.of(scenario, found.point[None])
    with problem.working():
        if scenario.is_continuous:
            loop, taps, _ = held_loop(found.simulator, np.eye(len(scenario.channels)))
        else:
            loop, taps = problem.view.loop, problem.view.taps
        lag = len(taps) - 1 if tail else 0
        best = best_of_length(loop, horizon - lag, tail=tail, gain=gain, progress=found.progress)
    source = "from the Riccati recursion"
    if lag:
        source += ", with a last step that only ends it at rest"
    frequency = found.design.frequency
    design = Design("optimal", source, lambda _: best.signal, tail=tail, frequency=frequency)
    own = replace(found, design=design.through(taps, lag))
    trial = own.trial(horizon)
    is_confirmed = trial.impact >= best.ratio * scenario.threshold * (1 - AGREEMENT)
    return own, trial, best.exact and is_confirmed
