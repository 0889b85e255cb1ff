"""A gain with its reason."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.analysis.gain.notes import GainNotes
from testbed.analysis.gain.practical import practical_gain
from testbed.analysis.gain.storage import Certificate
from testbed.analysis.problem import Problem, Solution
from testbed.files.results import provenance
from testbed.linear.arrays import Array
from testbed.notes import Note
from testbed.options import Terminal
from testbed.result import Result, channel_list, figure

if TYPE_CHECKING:
    import xarray as xr

# A gain is out of practical reach if attacks of a practical length get less than this share.
PRACTICAL_SHARE = 0.9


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
        An estimate of the relative error of a finite value.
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
    _problem: Problem
    _solution: Solution

    @property
    def bounded(self) -> bool:
        return self.value < math.inf

    @cached_property
    def practical_impact(self) -> float | None:
        """The impact that an attack of a practical length is sure to reach.

        It is given where the gain is undecided, or needs attacks that are far longer.
        """
        solution, view = self._solution, self._solution.view
        if self.decided and not self._is_narrow:
            return None
        with np.errstate(all="ignore"):
            reached = practical_gain(view, self.frequency) * solution.limits.threshold
        return reached if 0 < reached < PRACTICAL_SHARE * self.impact else None

    @property
    def _is_narrow(self) -> bool:
        """Whether the peak lies between a shared zero at ``z = 1`` and another right beside it."""
        peak, view = self._solution.peak, self._solution.view
        if peak is None or self.frequency is None or self.energy is not None or not self.bounded:
            return False
        return peak.structure.beside_one(view.angle(self.frequency))

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """What a reader of the number should know, such as harm that it leaves out."""
        with np.errstate(all="ignore"):
            return tuple(GainNotes(self, self._problem, self._solution))

    def to_json(self) -> dict[str, Any]:
        names = (
            "bounded impact frequency reason decided error channels terminal energy "
            "practical_impact outputs residuals units alarm sample_time time_unit"
        )
        return {
            "gain": self.value,
            **self._json(*names.split()),
            "direction": None if self.direction is None else self.direction.astype(complex),
            "infinite_frequency": self.frequency == math.inf,  # JSON writes infinity as null.
        }

    def to_dataset(self) -> "xr.Dataset":
        """The worst ``direction`` by ``channel``, with the figures as attributes."""
        import xarray as xr

        direction = (
            np.full(len(self.channels), np.nan) if self.direction is None else self.direction
        )
        names = "impact frequency error decided reason terminal energy alarm sample_time"
        attrs = {name: getattr(self, name) for name in names.split()}
        return xr.Dataset(
            {"direction": ("channel", direction)},
            {"channel": np.array(self.channels, str)},
            {**provenance(self._problem.scenario), "gain": self.value, **attrs},
        )

    def rows(self) -> list[tuple[str, str]]:
        def named(names: tuple[str, ...]) -> str:
            return channel_list([f"{n} ({self.units[n]})" if n in self.units else n for n in names])

        residuals = named(self.residuals)
        if self._problem.limits.alarms > 1:
            residuals += ", each with its own threshold"
        elif self.residuals and not self._problem.limits.has_alarm:
            residuals += ", with no energy alarm"
        rows = [("open channels", channel_list(self.channels)), ("outputs", named(self.outputs))]
        rows += [("residuals", residuals), ("terminal state", self.terminal)]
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
        sampled = f"{figure(frequency, 6)} rad/sample"
        return f"{sampled} ({timed})" if frequency > 0 else sampled
