"""A gain with its reason, and the notes that keep it from misleading."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.analysis.gain.explain import escape_note
from testbed.analysis.gain.practical import practical_gain, practical_length
from testbed.analysis.gain.sampling import hidden_split, sampling_zero
from testbed.analysis.gain.storage import Certificate
from testbed.errors import NumericalError
from testbed.linear.arrays import Array
from testbed.linear.response import respond_at
from testbed.linear.system import Matrices
from testbed.linear.view import Image, View
from testbed.linear.zeros.verdict import Structure
from testbed.options import Terminal
from testbed.result import Result, channel_list, figure

# A result whose error bound is larger than this says so.
NOTED_ERROR = 1e-6
# An attack this many times larger than one that raises the alarm is beyond any real actuator.
ABSURD_SIZE = 1e4
# A gain is out of practical reach if attacks of a practical length get less than this share.
PRACTICAL_SHARE = 0.9
# Where the residual's strongest response is looked for, as angles on the unit circle.
SURVEY = (1e-5, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 2.0, 3.0)
LIMIT_IT = "Limit the attack's energy (--energy) for the harm that a real attack can do."


@dataclass(frozen=True, eq=False)
class Basis:
    """What the notes are worked out from, when they are first asked for.

    ``structure`` is that of the view's loop, and ``process`` a discrete one that is attacked at its
    actuators. ``remarks`` are the notes on the model itself.
    """

    view: View
    structure: Structure | None
    process: Matrices | None
    is_sampled: bool
    threshold: float
    remarks: tuple[str, ...]

    def locate(self, search: Callable[[Matrices], float | None]) -> float | None:
        """What a search for a zero finds in the process. A failed search only costs its note."""
        try:
            return None if self.process is None else search(self.process)
        except (NumericalError, np.linalg.LinAlgError):
            return None


@dataclass(frozen=True, eq=False, repr=False)
class Gain(Result):
    """A gain, and the reason for it.

    Attributes
    ----------
    value, impact
        ``sup ‖y_p‖² / ‖y_r‖²``, and that times the threshold. Infinite when unbounded.
    frequency, direction
        The worst sinusoid over ``channels``, or the zero's, if there is one. The frequency is in
        rad/sample. On a continuous loop it is in rad per ``time_unit``, and may be infinite.
    error
        A bound on the relative error of a finite value.
    decided
        False if the gain is counted as infinite because double precision cannot tell.
    certificate
        The SDP's storage matrix and dual, when the SDP gave the value.
    outputs, residuals, units, alarm, sample_time, time_unit
        The scenario's. ``sample_time`` is 0 on a continuous loop.
    """

    value: float
    impact: float
    frequency: float | None
    direction: Array | None
    channels: tuple[str, ...]
    reason: str
    error: float
    decided: bool
    terminal: Terminal
    energy: float | None
    certificate: Certificate | None
    outputs: tuple[str, ...]
    residuals: tuple[str, ...]
    units: Mapping[str, str]
    alarm: str
    sample_time: float
    time_unit: str
    _basis: Basis

    @property
    def bounded(self) -> bool:
        return self.value < math.inf

    @cached_property
    def practical_impact(self) -> float | None:
        """The impact that an attack of a practical length is sure to reach.

        It is given where the gain is undecided, or needs attacks that are far longer.
        """
        basis = self._basis
        angle = None if self.frequency is None else basis.view.angle(self.frequency)
        narrow = self.bounded and basis.structure is not None and basis.structure.beside_one(angle)
        if self.decided and not narrow:
            return None
        with np.errstate(all="ignore"):
            reached = practical_gain(basis.view, self.frequency) * basis.threshold
        return reached if 0 < reached < PRACTICAL_SHARE * self.impact else None

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the number should know, such as harm that it leaves out."""
        with np.errstate(all="ignore"):
            return (*self._notes(), *self._basis.remarks)

    def _notes(self) -> Iterator[str]:
        view, structure = self._basis.view, self._basis.structure
        if self.error > NOTED_ERROR:
            yield f"Double precision fixes this gain only to a relative {self.error:.0e}."
        if self.practical_impact is not None:
            unit = "steps" if self.sample_time else self.time_unit
            is_sampled = self._basis.is_sampled and self._basis.process is not None
            cause = "a zero that sampling has split" if is_sampled else "two close zeros"
            lead = f"The peak comes from {cause}, and is very narrow. " * self.bounded
            yield (
                f"{lead}An attack of a practical length, {practical_length(view):,.12g} {unit}, "
                f"reaches an impact of {figure(self.practical_impact, 4)}. {LIMIT_IT}"
            )
        if not 0 < self.value < math.inf or structure is None:
            return
        if note := self._presampled(structure):
            yield note
        if self.terminal == "rest" and (note := escape_note(structure, self.channels, view)):
            yield note
        if self.frequency == math.inf:
            yield (
                "The supremum lies at infinite frequency: ever faster attacks come ever closer to "
                f"it, and none reaches it. {LIMIT_IT}"
            )
        elif causes := [cause for cause in (self._sampling(), self._size()) if cause]:
            yield " ".join([*causes, LIMIT_IT])

    def _presampled(self, structure: Structure) -> str | None:
        """Discrete matrices cannot show whether sampling split their zeros by under rounding."""
        if self._basis.is_sampled or self.energy is not None or not structure.reduction.removed:
            return None
        if (frequency := self._basis.locate(hidden_split)) is None:
            return None
        return (
            f"The process has a zero at {frequency:.6g} rad/sample that y_p is taken to share. If "
            "these matrices were sampled from a continuous process, a higher and very narrow peak "
            "may lie there, lost in their rounding. Give the continuous process and a sample_time."
        )

    def _sampling(self) -> str | None:
        if not self._basis.is_sampled or self.frequency is None or self.frequency < math.pi / 2:
            return None
        if (zero := self._basis.locate(sampling_zero)) is None:
            return None
        return (
            f"The peak comes from a sampling zero at z = {zero:.4g}, which the continuous process "
            "does not have, so this gain changes greatly with the sample time."
        )

    def _size(self) -> str | None:
        """Compare the worst attack with the smallest on the same channels that raises the alarm."""
        view, structure = self._basis.view, self._basis.structure
        if self.frequency is None or self.direction is None or structure is None:
            return None
        z = np.exp(1j * view.angle(self.frequency))
        if any(abs(z - zero) < 1e-3 for zero in structure.reduction.removed):
            return None  # Neither output responds there, and nearby attacks do almost as well.
        if isinstance(view, Image) and view.group.prepared.marginal[0]:
            survey = [self.frequency or view.slowest_decay, view.slowest_decay]
        else:
            survey = [self.frequency, *map(view.frequency, SURVEY)]
        heard = [respond_at(view.given, view.point_at(frequency))[1] for frequency in survey]
        hidden = np.linalg.norm(heard[0] @ self.direction)
        factor = np.linalg.norm(np.array(heard) * self.direction, axis=1).max() / hidden
        if not ABSURD_SIZE < factor < math.inf:
            return None
        return (
            f"The worst attack is {factor:.0e} times as large as one that would raise the alarm, "
            f"with an energy of about {self._basis.threshold / hidden**2:.0e}."
        )

    def rows(self) -> list[tuple[str, str]]:
        def named(names: tuple[str, ...]) -> str:
            return channel_list([f"{n} ({self.units[n]})" if n in self.units else n for n in names])

        each = ", each with its own threshold" * (self.alarm == "each" and len(self.residuals) > 1)
        rows = [("open channels", channel_list(self.channels)), ("outputs", named(self.outputs))]
        rows += [("residuals", named(self.residuals) + each), ("terminal state", self.terminal)]
        if self.energy is not None:
            rows.append(("attack energy", f"at most {figure(self.energy)}"))
        rows += [("gain", figure(self.value)), ("impact", figure(self.impact))]
        if self.frequency is not None:
            rows.append(("frequency", self._frequency(self.frequency)))
        if self.certificate is not None:
            rows.append(("solver", self.certificate.method))
        return [*rows, ("reason", self.reason)]

    def _frequency(self, frequency: float) -> str:
        if frequency == math.inf:
            return "infinite"
        timed = f"{figure(frequency / (self.sample_time or 1), 6)} rad/{self.time_unit}"
        if not self.sample_time:
            return timed
        return f"{figure(frequency, 6)} rad/sample" + f" ({timed})" * (frequency > 0)
