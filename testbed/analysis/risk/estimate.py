"""The paper's Value-at-Risk, by Monte Carlo."""

import math
from concurrent.futures import Executor
from pathlib import Path

import numpy as np

from testbed.analysis.gain import Outcome
from testbed.analysis.risk import statistics
from testbed.analysis.risk.result import Risk, Settings, summarise
from testbed.analysis.risk.runner import running
from testbed.errors import NumericalError
from testbed.model.arrays import Array, spectral_radius
from testbed.model.assembly import assemble
from testbed.model.limits import MAX_SAMPLES
from testbed.model.scenario import Scenario, as_scenario
from testbed.model.stability import instability
from testbed.options import Model, Progress, Terminal, between, check_limits, choice, silent, whole


def checked_settings(
    beta: float,
    accuracy: float,
    confidence: float,
    samples: int | None,
    bound: statistics.Bound,
    seed: int,
    terminal: Terminal,
    energy: float | None,
) -> Settings:
    """Check the options, and derive the samples from the accuracy or the reverse."""
    check_limits(terminal, energy)
    choice("bound", bound, ("hoeffding", "exact"))
    beta, accuracy = between("beta", beta, 0, 1), between("accuracy", accuracy, 0, 1)
    confidence, seed = between("confidence", confidence, 0, 1), whole("seed", seed, 0)
    if samples is None:
        samples = statistics.samples_needed(
            accuracy=accuracy, confidence=confidence, beta=beta, bound=bound
        )
    else:
        samples = whole("samples", samples, 1, MAX_SAMPLES)
        accuracy = statistics.certified_accuracy(samples, confidence, beta, bound)
    return Settings(beta, accuracy, confidence, samples, bound, seed, terminal, energy)


def check_some_stable(scenario: Scenario, records: Array) -> None:
    """A loop that is unstable at its nominal point and at every sample is a mistake, not a risk."""
    if (records["outcome"] == Outcome.UNSTABLE).all():
        point = scenario.point()
        if spectral_radius(assemble(scenario, point[None]).A)[0] >= 1:
            raise instability(scenario, point)


def risk(
    model: Model,
    *,
    beta: float = 0.1,
    accuracy: float = 0.05,
    confidence: float = 0.9,
    samples: int | None = None,
    bound: statistics.Bound = "hoeffding",
    seed: int = 0,
    terminal: Terminal = "rest",
    energy: float | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
    progress: Progress = silent,
) -> Risk:
    """The impact that a share ``beta`` of the uncertain plants exceeds.

    Parameters
    ----------
    accuracy, confidence, bound
        They set the number of samples, as in :func:`samples_needed`.
    samples
        Use this many, and report the accuracy that they certify.
    terminal, energy
        As in :func:`gain`.
    workers, scheduler, executor
        Local processes, a Dask scheduler's address, or any executor. None changes the result.
    checkpoint
        A file that keeps finished chunks, so that the same call resumes after an interruption.

    Examples
    --------
    >>> import testbed
    >>> result = testbed.risk(testbed.load("paper"), seed=0)
    >>> result.samples, round(result.value_at_risk, 1)
    (600, 209.0)
    """
    scenario = as_scenario(model)
    settings = checked_settings(beta, accuracy, confidence, samples, bound, seed, terminal, energy)
    values = scenario.draw(settings.samples, np.random.default_rng(seed))
    with running(
        scenario,
        seed=seed,
        terminal=terminal,
        energy=energy,
        workers=workers,
        scheduler=scheduler,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    ) as runner:
        records = runner.run(scenario, values, "sampling")
    check_some_stable(scenario, records)
    result = summarise(scenario, settings, values, records)
    if result.failed and result.value_at_risk == math.inf:
        failed = records["outcome"] == Outcome.FAILED
        if statistics.value_at_risk(np.where(failed, 0.0, records["impact"]), beta) < math.inf:
            first = dict(zip(scenario.parameters, values[failed][0].tolist(), strict=True))
            raise NumericalError(
                f"{scenario.name}: the numerics failed on {result.failed} of {result.samples} "
                f"samples, too many to tell whether the VaR is finite. The first is at {first}."
            )
    return result
