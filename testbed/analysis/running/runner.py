"""The impacts of many realisations, in chunks: here, in local processes, or on a Dask cluster.

Draws are made by the caller and cut into chunks that depend on the problem alone, so the result
does not depend on who computes them.
"""

import hashlib
import math
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from testbed.analysis.problem import Problem, solve
from testbed.analysis.running.parcels import Parcel, Trial, Work, agree, chunk_with_trial
from testbed.analysis.running.workers import Pending, Submit, cluster, processes
from testbed.errors import InputError
from testbed.files.results import Checkpoint
from testbed.files.scenarios import scenario_text
from testbed.linear.arrays import Array
from testbed.model.scenario import Scenario
from testbed.options import Terminal, whole
from testbed.progress import Progress, silent

#: One realisation's result. This is also its layout in a checkpoint.
RECORD = np.dtype([("impact", "<f8"), ("frequency", "<f8"), ("outcome", "i1")])
MAX_WORKERS = 512
# Chunks in flight at once: enough to keep a large cluster busy, and few enough to cancel quickly.
WINDOW = 256
# Chunks in flight for each local worker.
BACKLOG = 3
DISAGREEMENT = (
    "The workers were dropped, as one of them computes another result than this process. Your "
    "code may read something that they do not share, or they may have other versions of a package."
)


def evaluate(scenario: Scenario, values: Array, terminal: Terminal, energy: float | None) -> Array:
    """One record for each row of ``values``. Rows that repeat are computed once."""
    back: slice | Array = slice(None)
    if not values.shape[1]:
        values, back = values[:1], np.zeros(len(values), int)
    elif len(np.unique(values[:, 0])) < len(values):
        values, back = np.unique(values, axis=0, return_inverse=True)
    found = solve(Problem.of(scenario, values, terminal, energy))
    records = np.empty(len(values), RECORD)
    records["impact"], records["frequency"] = found.impact, found.frequency
    records["outcome"] = found.outcome
    return records[back]


def chunk_size(scenario: Scenario, count: int) -> int:
    """A few tenths of a second of work, and at least a few chunks to share out."""
    order = scenario.states + len(scenario.channels) + 1
    return max(2, min(2048, int(8e6 / order**3), max(150, count // 64)))


@dataclass
class Runner:
    terminal: Terminal = "rest"
    energy: float | None = None
    submit: Submit | None = None
    checkpoint: Checkpoint | None = None
    progress: Progress = silent
    #: With this many chunks waiting for the workers, this process takes the next one itself.
    backlog: float = math.inf
    #: What to compute in place of ``evaluate``, and the type of its records.
    work: Work | None = None
    record: np.dtype = RECORD
    #: The residuals of the checkpoint's scenario. Chunks with others are stored apart.
    residuals: tuple[str, ...] | None = None
    #: Names work that also reads the limits and the noise, whose chunks are stored apart too.
    stage: str = ""
    #: What the workers must agree with this process on, and the size of the run that it is from.
    trial: tuple[Parcel, int] | None = None

    def run(self, scenario: Scenario, values: Array, task: str | None = None) -> Array:
        """A record for each row. Progress is reported if the task has a name."""
        records = np.empty(len(values), self.record)
        size, done = chunk_size(scenario, len(values)), 0
        pending: dict[Pending, tuple[slice, str]] = {}

        def job(rows: slice) -> Array:
            return self._work(scenario, values[rows])

        @cache
        def parcels() -> tuple[Parcel, Parcel]:
            if self.trial is None or self.trial[1] < len(values):
                self.trial = Parcel(Trial(self._work, scenario, values)), len(values)
            return Parcel(partial(self._work, scenario)), self.trial[0]

        def finish(rows: slice, key: str, chunk: Array) -> None:
            nonlocal done
            records[rows], done = chunk, done + len(chunk)
            if key and self.checkpoint:
                self.checkpoint.put(key, chunk.tobytes())
            if task:
                self.progress(task, done, len(values))

        def collect(futures: Iterable[Pending]) -> None:
            for future in list(futures):
                rows, key = pending.pop(future)
                try:
                    chunk, answer = future.result()
                except Exception as error:
                    chunk = job(rows)  # An error in the work itself is raised here.
                    self._go_alone(_loss(error))
                else:
                    if not agree(parcels()[1](), answer):
                        chunk = job(rows)
                        self._go_alone(DISAGREEMENT)
                finish(rows, key, chunk)

        try:
            for start in range(0, len(values), size):
                rows, key = slice(start, start + size), ""
                if self.checkpoint:
                    key = self._key(scenario, values[rows])
                    if (saved := self.checkpoint.get(key)) is not None:
                        finish(rows, "", np.frombuffer(saved, self.record))
                        continue
                if len(pending) >= WINDOW:
                    collect([next(iter(pending))])
                collect(future for future in pending if future.done())
                if self.submit is not None and len(pending) < self.backlog:
                    try:
                        pending[self.submit(chunk_with_trial, *parcels(), values[rows])] = rows, key
                        continue
                    except Exception as error:
                        self._go_alone(_loss(error))
                finish(rows, key, job(rows))
            collect(pending)
        finally:
            for future in pending:
                future.cancel()
        return records

    @property
    def _work(self) -> Work:
        return self.work or partial(evaluate, terminal=self.terminal, energy=self.energy)

    def _key(self, scenario: Scenario, values: Array) -> str:
        """What a chunk is stored under in the checkpoint."""
        label: tuple[object, ...] = (scenario.channels, values.shape)
        if scenario.residual_names != self.residuals:
            label += (scenario.residual_names,)
        if not self.stage:
            return _digest(repr(label), values)
        # The fingerprint of a process that is given as a function leaves these out.
        noise = np.hstack([scenario.noise.process, scenario.noise.measurement])
        return _digest(repr((label, self.stage, dict(scenario.limits))), values, noise)

    def _go_alone(self, cause: str) -> None:
        if self.submit is not None:
            self.submit = None
            warnings.warn(f"{cause} This process does the rest, so the result holds.", stacklevel=2)


def _loss(error: Exception) -> str:
    """Why the workers cannot go on."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ModuleNotFoundError):
            return f"The workers were lost, as they lack a module ({cause}). Install it for them."
        cause = cause.__cause__
    reason = error if type(error) is ConnectionError else type(error).__name__
    return f"The workers were lost ({reason})."


def _digest(text: str, *arrays: Array) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def _fingerprint(scenario: Scenario) -> str:
    """The scenario's text. A process given as a function has none, and is known by its values."""
    if (text := scenario_text(scenario, as_released=True)) is not None:
        return _digest(text)
    probes = scenario.draw(16, np.random.default_rng(0))
    label = repr((scenario.channels, scenario.threshold))
    arrays = [probes, *scenario.realise(probes)]
    if scenario.ranges or scenario.alarms or scenario.operating_point or scenario.window:
        label += repr((scenario.window, scenario.alarm))
        arrays += [end for band in scenario.bands(probes) for end in band]
    if equations := scenario.equations:
        rest = equations.rest(probes)
        arrays += equations(1.1 * rest.x + 0.1, 1.1 * rest.u + 0.1, probes)
    return _digest(label, *arrays)


@contextmanager
def running(
    scenario: Scenario,
    *,
    seed: int = 0,
    terminal: Terminal = "rest",
    energy: float | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
    progress: Progress = silent,
    work: Work | None = None,
    record: np.dtype = RECORD,
) -> Iterator[Runner]:
    """A runner with its checkpoint and its workers, for as long as the block lasts.

    It computes impacts, unless ``work`` is given. A checkpoint knows that work by its ``repr``.
    """
    whole("workers", workers, 1, MAX_WORKERS)
    if (workers > 1) + (scheduler is not None) + (executor is not None) > 1:
        raise InputError("Give only one of workers, scheduler and executor.")
    with ExitStack() as stack:
        runner = Runner(terminal, energy, progress=progress, work=work, record=record)
        runner.residuals = scenario.residual_names
        if checkpoint is not None:
            identity = {"scenario": _fingerprint(scenario), "seed": str(seed)}
            identity["terminal state or energy"] = repr((terminal, energy and float(energy)))
            if work is not None:
                identity["terminal state or energy"] = "none"  # No run of impacts may resume it.
                identity = {"command or setting": repr(work), **identity}
            runner.checkpoint = Checkpoint(checkpoint, identity)
            stack.callback(runner.checkpoint.close)
        if executor is not None:
            runner.submit = executor.submit
        elif scheduler is not None:
            runner.submit = stack.enter_context(cluster(scheduler, progress))
        elif workers > 1:
            # This process is one of the workers, and is busy while the others start.
            runner.submit = stack.enter_context(processes(workers - 1))
            runner.backlog = BACKLOG * (workers - 1)
        yield runner
