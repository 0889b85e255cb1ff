"""The options of every study that samples plants, with their defaults and their checks."""

from concurrent.futures import Executor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from testbed.analysis.problem import Limits
from testbed.analysis.running import statistics
from testbed.analysis.running.runner import Runner, running
from testbed.errors import InputError
from testbed.model.scenario import Scenario
from testbed.model.sizes import MAX_SAMPLES
from testbed.notes import Note
from testbed.options import Terminal, between, choice, whole
from testbed.progress import Progress, silent

#: The paper's accuracy. It is the default, unless half of β is smaller.
USUAL_ACCURACY = 0.05
# From this many samples on, it is worth saying that the exact bound needs far fewer.
MANY_SAMPLES = 50_000


@dataclass(frozen=True)
class Settings:
    """Checked options, with the number of samples, their accuracy and the bound worked out."""

    beta: float
    accuracy: float
    confidence: float
    samples: int
    bound: statistics.Bound
    seed: int
    terminal: Terminal
    energy: float | None
    notes: tuple[Note, ...]


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The options as the user gave them. :func:`testbed.risk` describes each."""

    beta: float = 0.1
    accuracy: float | None = None
    confidence: float = 0.9
    samples: int | None = None
    bound: statistics.Bound = "hoeffding"
    seed: int = 0
    terminal: Terminal = "rest"
    energy: float | None = None
    workers: int = 1
    scheduler: str | None = None
    executor: Executor | None = None
    checkpoint: str | Path | None = None
    progress: Progress = silent

    def asked_accuracy(self) -> float:
        """The accuracy that was given, or else the default for this β."""
        if self.accuracy is None:
            return min(USUAL_ACCURACY, between("beta", self.beta, 0, 1) / 2)
        return between("accuracy", self.accuracy, 0, 1)

    def settings(self) -> Settings:
        """Check the options, and work out the samples from the accuracy, or the reverse."""
        Limits(terminal=self.terminal, energy=self.energy)
        choice("bound", self.bound, ("hoeffding", "exact"))
        beta, accuracy = between("beta", self.beta, 0, 1), self.asked_accuracy()
        confidence, seed = between("confidence", self.confidence, 0, 1), whole("seed", self.seed, 0)
        if self.samples is None:
            samples, bound, notes = _samples_for(beta, accuracy, confidence, self.bound)
        else:
            samples, bound, notes = whole("samples", self.samples, 1, MAX_SAMPLES), self.bound, []
            accuracy = statistics.certified_accuracy(samples, confidence, beta, bound)
        if accuracy >= beta:
            notes.append(self._empty_certificate(samples, accuracy))
        return Settings(
            beta, accuracy, confidence, samples, bound, seed, self.terminal, self.energy, (*notes,)
        )

    def running(self, scenario: Scenario, **work: Any) -> AbstractContextManager[Runner]:
        """A runner with these workers and this checkpoint, for as long as the block lasts."""
        names = ("seed", "terminal", "energy", "workers", "scheduler", "executor", "checkpoint")
        options = {name: getattr(self, name) for name in names}
        return running(scenario, progress=self.progress, **options, **work)

    def _empty_certificate(self, samples: int, accuracy: float) -> Note:
        remedy = f"Leave the accuracy out, or give one under {self.beta:g}."
        if self.samples is not None:
            exact = statistics.certified_accuracy(samples, self.confidence, self.beta, "exact")
            is_enough = exact < self.beta
            remedy = "Use the exact bound, or more samples." if is_enough else "Use more samples."
        return Note(
            f"Warning: the certificate is empty. With {samples:,} sample(s) the accuracy is "
            f"{accuracy:.3g}, which is not under β = {self.beta:g}. Up to "
            f"{100 * min(1, self.beta + accuracy):.3g}% of the plants may exceed this VaR, so it "
            f"may be far too low. {remedy}",
            "empty-certificate",
            "warning",
        )


def _samples_for(
    beta: float, accuracy: float, confidence: float, bound: statistics.Bound
) -> tuple[int, statistics.Bound, list[Note]]:
    """The number of samples, the bound that gave it, and what to say about that."""
    needed = partial(statistics.samples_needed, accuracy=accuracy, confidence=confidence, beta=beta)
    try:
        samples = needed(bound=bound)
    except InputError:
        samples = needed(bound="exact")
        note = (
            f"The exact bound was used, with {samples:,} samples. For accuracy {accuracy:g}, the "
            f"paper's bound needs more than the limit of {MAX_SAMPLES:,}."
        )
        return samples, "exact", [Note(note, "exact-bound-used")]
    if bound == "exact" or samples < MANY_SAMPLES:
        return samples, bound, []
    fewer = needed(bound="exact")
    note = f"The exact bound gives this accuracy with {fewer:,} samples."
    return samples, bound, [Note(note, "exact-bound-fewer")]
