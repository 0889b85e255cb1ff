"""The notes that keep a gain from misleading."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from testbed.analysis.gain.explain import escape_note
from testbed.analysis.gain.practical import practical_length
from testbed.analysis.problem import (
    Problem,
    Solution,
    attacked_process,
    hidden_split,
    sampling_zero,
)
from testbed.errors import NumericalError
from testbed.linear.response import respond_at
from testbed.linear.system import Matrices
from testbed.linear.zeros.verdict import Structure
from testbed.model.units import mixed_outputs, mixed_residuals
from testbed.notes import Note
from testbed.result import figure

if TYPE_CHECKING:
    from testbed.analysis.gain.result import Gain

# A result whose estimated error is larger than this says so.
NOTED_ERROR = 1e-6
# An attack this many times larger than one that raises the alarm is beyond any real actuator.
ABSURD_SIZE = 1e4
# Where the residual's strongest response is looked for, as angles on the unit circle.
SURVEY = (1e-5, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 2.0, 3.0)
# This near a shared zero neither output responds, so the worst attack's size says nothing.
BESIDE_SHARED_ZERO = 1e-3
LIMIT_IT = "Limit the attack's energy (--energy) for the harm that a real attack can do."


class GainNotes:
    """The notes on one gain, in the order in which they are shown."""

    def __init__(self, gain: "Gain", problem: Problem, solution: Solution) -> None:
        self.gain, self.problem, self.solution = gain, problem, solution
        self.scenario, self.view = problem.scenario, solution.view
        self.blocks = problem.scenario.realise(problem.values)

    def __iter__(self) -> Iterator[Note]:
        gain, peak = self.gain, self.solution.peak
        if gain.error > NOTED_ERROR:
            text = f"Double precision fixes this gain only to a relative {gain.error:.0e}."
            yield Note(text, "rounding", "caution")
        yield from self._practical()
        if peak is not None and 0 < gain.value < math.inf and gain.energy is None:
            yield from self._presampled(peak.structure)
            if gain.terminal == "rest":
                yield from filter(None, [escape_note(peak.structure, gain.channels, self.view)])
            yield from self._out_of_reach(peak.structure)
        yield from self._on_the_model()
        yield from self.problem.notes

    @cached_property
    def _process(self) -> Matrices | None:
        process = attacked_process(self.scenario, self.blocks)
        return None if process is None else process.pick(0)

    def _locate(self, search: Callable[[Matrices], float | None]) -> float | None:
        """What a search for a zero finds in the process. A failed search only costs its note."""
        try:
            return None if self._process is None else search(self._process)
        except (NumericalError, np.linalg.LinAlgError):
            return None

    def _practical(self) -> Iterator[Note]:
        gain, lead = self.gain, ""
        if gain.practical_impact is None:
            return
        if gain.bounded:
            is_sampled = self.scenario.is_sampled and self._process is not None
            cause = "a zero that sampling has split" if is_sampled else "two close zeros"
            lead = f"The peak comes from {cause}, and is very narrow. "
        unit = "steps" if gain.sample_time else gain.time_unit
        yield Note(
            f"{lead}An attack of a practical length, {practical_length(self.view):,.12g} {unit}, "
            f"reaches an impact of {figure(gain.practical_impact, 4)}. {LIMIT_IT}",
            "practical-impact",
            "caution",
        )

    def _presampled(self, structure: Structure) -> Iterator[Note]:
        """Discrete matrices cannot show whether sampling split their zeros by under rounding."""
        if self.scenario.is_sampled or not structure.reduction.removed:
            return
        if (frequency := self._locate(hidden_split)) is not None:
            yield Note(
                f"The process has a zero at {frequency:.6g} rad/sample that y_p is taken to share. "
                "If these matrices were sampled from a continuous process, a higher and very "
                "narrow peak may lie there, lost in their rounding. Give the continuous process "
                "and a sample_time.",
                "presampled",
                "caution",
            )

    def _out_of_reach(self, structure: Structure) -> Iterator[Note]:
        """Why no real attack gets near the gain, if that is so."""
        if self.gain.frequency == math.inf:
            yield Note(
                "The supremum lies at infinite frequency: ever faster attacks come ever closer to "
                f"it, and none reaches it. {LIMIT_IT}",
                "infinite-frequency",
            )
            return
        zero, size = self._sampling_zero(), self._size(structure)
        if zero or size:
            text = " ".join(part for part in (zero, size, LIMIT_IT) if part)
            yield Note(text, "sampling-zero" if zero else "huge-attack", "caution")

    def _sampling_zero(self) -> str | None:
        frequency = self.gain.frequency
        if not self.scenario.is_sampled or frequency is None or frequency < math.pi / 2:
            return None
        if (zero := self._locate(sampling_zero)) is None:
            return None
        return (
            f"The peak comes from a sampling zero at z = {zero:.4g}, which the continuous process "
            "does not have, so this gain changes greatly with the sample time."
        )

    def _size(self, structure: Structure) -> str | None:
        """Compare the worst attack with the smallest on the same channels that raises the alarm."""
        view, frequency, direction = self.view, self.gain.frequency, self.gain.direction
        if frequency is None or direction is None:
            return None
        z = np.exp(1j * view.angle(frequency))
        if any(abs(z - zero) < BESIDE_SHARED_ZERO for zero in structure.reduction.removed):
            return None
        if view.integrator:
            survey = [frequency or view.slowest_decay, view.slowest_decay]
        else:
            survey = [frequency, *map(view.frequency, SURVEY)]
        loop = view.given if view.integrator or not self.scenario.sample_time else view.loop
        heard = [respond_at(loop, view.point_at(other))[1] for other in survey]
        hidden = np.linalg.norm(heard[0] @ direction)
        factor = np.linalg.norm(np.array(heard) * direction, axis=1).max() / hidden
        if not ABSURD_SIZE < factor < math.inf:
            return None
        return (
            f"The worst attack is {factor:.0e} times as large as one that would raise the alarm, "
            f"with an energy of about {self.problem.limits.threshold / hidden**2:.0e}."
        )

    def _on_the_model(self) -> Iterator[Note]:
        scenario, b = self.scenario, self.blocks
        is_measured = b.CJ.shape == b.C.shape and (b.CJ == b.C).all()
        if is_measured and b.D.any() and not b.DJ.any() and not scenario.is_closed_loop:
            yield Note(
                "y_p is C x, which leaves out the process's feedthrough D. To harm the whole "
                "output, name the sensors in process.outputs, or give process.DJ the value of D.",
                "feedthrough-left-out",
                "caution",
            )
        if self.view.integrator and scenario.network is None:
            yield Note(
                f"The loop has a mode at {self.view.integrator}, which does not decay. An attack "
                "has ended only when it has brought that mode back to rest.",
                "integrator",
            )
        yield from mixed_outputs(scenario)
        if self.problem.limits.has_alarm:
            yield from mixed_residuals(scenario)
