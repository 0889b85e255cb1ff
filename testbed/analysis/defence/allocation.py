"""The paper's security measure allocation problem."""

import math
import time
from concurrent.futures import Executor
from pathlib import Path
from typing import Literal

import numpy as np

from testbed.analysis.defence.advice import advise
from testbed.analysis.defence.problem import Metric, Problem
from testbed.analysis.defence.result import Allocation
from testbed.analysis.defence.search import BranchAndBound, Exhaustive
from testbed.analysis.risk import Bound, check_some_stable, checked_settings, running
from testbed.errors import InputError
from testbed.model.scenario import as_scenario
from testbed.options import Model, Progress, Terminal, between, choice, silent
from testbed.threads import one_thread


def allocate(
    model: Model,
    *,
    budget: float = 1,
    metric: Metric = "var",
    method: Literal["auto", "exhaustive"] = "auto",
    time_limit: float | None = None,
    beta: float = 0.1,
    accuracy: float = 0.05,
    confidence: float = 0.9,
    samples: int | None = None,
    bound: Bound = "hoeffding",
    seed: int = 0,
    terminal: Terminal = "rest",
    energy: float | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
    progress: Progress = silent,
) -> Allocation:
    """The open channels to protect, within a budget, so that the least risk is left.

    Every set is judged on the draws that :func:`risk` makes from the same seed.

    Parameters
    ----------
    budget
        In the scenario's ``costs``, which are 1 a channel by default.
    method
        ``"auto"`` prunes, and ``"exhaustive"`` is the paper's Algorithm 1. Both are exact.
    time_limit
        Seconds, after which the best set so far is returned. A set under way is finished first.

    The other options are those of :func:`risk`.

    Examples
    --------
    >>> import testbed
    >>> testbed.allocate(testbed.load("paper"), budget=1).protected
    ('A2',)
    """
    scenario = as_scenario(model)
    settings = checked_settings(beta, accuracy, confidence, samples, bound, seed, terminal, energy)
    choice("metric", metric, ("var", "cvar", "nominal"))
    choice("method", method, ("auto", "exhaustive"))
    if between("budget", budget, -math.inf) < 0:
        raise InputError(f"budget is {budget!r}. It cannot be negative.")
    seconds = math.inf if time_limit is None else between("time_limit", time_limit)
    with (
        running(
            scenario,
            seed=seed,
            terminal=terminal,
            energy=energy,
            workers=workers,
            scheduler=scheduler,
            executor=executor,
            checkpoint=checkpoint,
            progress=progress,
        ) as runner,
        one_thread,
    ):
        draws = scenario.draw(settings.samples, np.random.default_rng(seed))
        sampled = Problem(scenario, draws, "cvar" if metric == "cvar" else "var", beta, runner)
        nominal = Problem(scenario, scenario.point()[None], "nominal", beta, runner)
        problem, other = (nominal, sampled) if metric == "nominal" else (sampled, nominal)
        deadline = time.monotonic() + seconds
        check_some_stable(scenario, problem.evaluate(frozenset()))
        search = (BranchAndBound if method == "auto" else Exhaustive)(problem, deadline)
        return advise(search, other, settings, float(budget))
