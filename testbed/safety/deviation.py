"""One output's largest deviation, with the attack behind it and its spread over the plants."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from testbed.analysis.reach import Plant, Push
from testbed.notes import Note
from testbed.result import with_unit
from testbed.safety.verdict import Finding, Pair, Safety


@dataclass(frozen=True, eq=False)
class Deviation:
    """How far a stealthy attack can push one output, in that output's ``unit``.

    Attributes
    ----------
    peak, error
        The largest deviation that an attack which ends can cause on the nominal plant, and its
        relative error.
    limit
        The least deviation that the scenario calls unsafe, or None.
    value_at_risk, interval, share_over_limit
        The peak that a share ``beta`` of the plants exceeds, its interval, and the share of the
        sampled plants whose peak is past ``limit``. None if no plants were sampled.
    finding
        The verdict on its limit, or None if it has none. ``safety``, ``why``, ``highest``,
        ``lowest``, ``bound`` and ``time_to_limit`` are those of this finding.
    """

    name: str
    unit: str
    peak: float
    error: float
    limit: float | None
    value_at_risk: float | None
    interval: tuple[float, float] | None
    share_over_limit: float | None
    finding: Finding | None
    _plant: Plant
    _index: int

    def __repr__(self) -> str:
        shown = ("name", "unit", "peak", "limit", "value_at_risk")
        return f"Deviation({', '.join(f'{key}={getattr(self, key)!r}' for key in shown)})"

    @property
    def safety(self) -> Safety | None:
        return self.finding.safety if self.finding else None

    @property
    def why(self) -> Note | None:
        return self.finding.why if self.finding else None

    @property
    def highest(self) -> float | None:
        return self.finding.highest if self.finding else None

    @property
    def lowest(self) -> float | None:
        return self.finding.lowest if self.finding else None

    @property
    def bound(self) -> Pair | None:
        return self.finding.bound if self.finding else None

    @property
    def time_to_limit(self) -> float | None:
        return self.finding.time_to_limit if self.finding else None

    @cached_property
    def _best(self) -> Push | None:
        return self._plant.attack(self._index, self.peak)

    @property
    def _attack(self) -> Push | None:
        return self._best if self._best and self._best.deviation >= 0.99 * self.peak else None

    @property
    def attack_size(self) -> dict[str, float] | None:
        """The largest value on each channel of the attack that reaches the peak.

        None if the peak is zero or infinite, the loop is continuous, or the attack is very long.
        """
        if self._attack is None:
            return None
        largest = np.abs(self._attack.signal).max(axis=0).tolist()
        return dict(zip(self._plant.scenario.channels, largest, strict=True))

    @property
    def attack_energy(self) -> float | None:
        return None if self._attack is None else float((self._attack.signal**2).sum())

    @property
    def attack_steps(self) -> int | None:
        return None if self._attack is None else len(self._attack.signal)

    @cached_property
    def reason(self) -> str | None:
        """Why the peak is infinite, if it is."""
        return self._plant.why_infinite(self._index) if self.peak == math.inf else None

    def to_json(self) -> dict[str, Any]:
        names = [
            "name",
            "unit",
            "peak",
            "limit",
            "error",
            "reason",
            "attack_size",
            "attack_energy",
            "attack_steps",
        ]
        if self.value_at_risk is not None:
            names += ["value_at_risk", "interval", "share_over_limit"]
        found = {name: getattr(self, name) for name in names} | {"bounded": not self.reason}
        return found | (self.finding.to_json() if self.finding else {})

    def _size_in_words(self) -> str:
        if not (sizes := self.attack_size):
            return "–"
        words = sizes_in_words(sizes, self._plant.scenario.units)
        return f"up to {words}, over {self.attack_steps} steps"


def sizes_in_words(sizes: Mapping[str, float], units: Mapping[str, str], name: str = "{}") -> str:
    """An attack's largest value in each unit, as sizes in different units cannot be compared."""
    largest = {units.get(channel, ""): channel for channel in sorted(sizes, key=sizes.__getitem__)}
    return " and ".join(
        f"{with_unit(sizes[channel], unit, 3)} on {name.format(channel)}"
        for unit, channel in largest.items()
    )
