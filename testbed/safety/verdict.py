"""The verdict on a scenario's limits, and the evidence for it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from testbed.notes import Note
from testbed.result import Result, figure, with_unit
from testbed.safety.witness import Witness

#: ``unsafe`` needs a witness, ``safe`` needs a bound, and anything else is ``unknown``.
Safety: TypeAlias = Literal["safe", "unknown", "unsafe"]
#: From the best to the worst.
ORDER: tuple[Safety, ...] = ("safe", "unknown", "unsafe")
Pair: TypeAlias = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Finding:
    """The verdict on one output's limit. Values are the output's own, and not deviations.

    Attributes
    ----------
    rest, limit
        Its value at rest, and the low and high limit. An end that is not set is infinite.
    why
        The reason for ``safety``. For an unknown, it also says what would settle it.
    highest, lowest
        What a simulated attack reaches on the nominal plant before any alarm. Infinite if that is
        unbounded, and None if that side has no limit.
    bound
        A low and a high value that no attack passes there. Infinite on a side that has none.
    time_to_limit
        The least time in which an attack passes the limit there, or None if none does. Where
        there is no bound, it is the time that the best attack found takes.
    share
        The share of the way from rest to its limit that the output can be pushed there.
    bound_share
        The share that the bound and the noise take on the worst plant judged. Safe needs at most 1.
    linear, is_search
        The ``(lowest, highest)`` of the linear theory, and whether the attacks were instead
        searched for, on equations or a simulator.
    witness, nominal_witness
        The attack that passes the limit on whichever plant, or else comes closest, and the one
        that comes closest on the nominal plant.
    """

    name: str
    unit: str
    rest: float
    limit: Pair
    safety: Safety
    why: Note
    highest: float | None
    lowest: float | None
    bound: Pair
    time_to_limit: float | None
    share: float
    bound_share: float
    linear: tuple[float | None, float | None]
    is_search: bool
    witness: Witness | None
    nominal_witness: Witness | None

    def to_json(self) -> dict[str, Any]:
        names = "safety why highest lowest bound time_to_limit share linear"
        found = {name: getattr(self, name) for name in names.split()}
        return found | {"why_code": self.why.code, "rest": self.rest, "limits": self.limit}

    def _pair(self, pair: tuple[float | None, float | None], endless: str) -> str:
        """The ends of a pair on the sides that have a limit."""
        ends = [end for end, limit in zip(pair, self.limit, strict=True) if math.isfinite(limit)]
        finite = [end for end in ends if end is not None and math.isfinite(end)]
        if not finite:
            return endless
        words = [figure(end, 5) if end in finite else endless for end in ends if end is not None]
        return f"{' to '.join(words)} {self.unit}".strip()

    def cells(self, time_unit: str) -> dict[str, str]:
        """Its row of the table of limits."""
        cells = {"output": self.name, "limit": self._pair(self.limit, "")}
        cells["before any alarm"] = self._pair((self.lowest, self.highest), "unbounded")
        if not self.is_search:
            cells["bound"] = self._pair(self.bound, "none")
        else:
            cells["linear model"] = self._pair(self.linear, "unbounded")
        time = self.time_to_limit
        cells["time to limit"] = "–" if time is None else with_unit(time, time_unit, 4)
        return cells | {"safety": self.safety}


def worst_of(findings: Iterable[Finding]) -> Finding | None:
    """The finding with the worst verdict, and of those the largest share."""
    return max(findings, key=lambda one: (ORDER.index(one.safety), one.share), default=None)


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Result):
    """Whether a stealthy attack can take any output past its limit.

    Attributes
    ----------
    safety, why
        The worst of the findings, and its reason.
    findings
        One for each output that has a limit. ``verdict["level"]`` picks one by name.
    model, alarm
        In words, what the verdict holds for.
    """

    safety: Safety
    why: Note
    findings: tuple[Finding, ...]
    model: str
    alarm: str
    notes: tuple[Note, ...] = ()

    def __getitem__(self, name: str) -> Finding:
        return {finding.name: finding for finding in self.findings}[name]

    @property
    def is_linearised(self) -> bool:
        """Whether it is on the linearisation of equations, and so is no verdict on those."""
        return any(note.code == "linearised" for note in self.notes)

    @property
    def closest(self) -> Finding | None:
        """The finding with the worst verdict, and of those the largest share."""
        return worst_of(self.findings)

    @property
    def share(self) -> float | None:
        """The largest share of a limit that can be reached on the nominal plant."""
        return max((finding.share for finding in self.findings), default=None)

    def rows(self) -> list[tuple[str, str]]:
        heading = [("safety", self.safety), ("model", self.model), ("alarm", self.alarm)]
        return heading + self.reasons()

    def reasons(self) -> list[tuple[str, str]]:
        """Each output's verdict with its reason, and the overall reason if that is another."""
        rows = [(one.name, f"{one.safety}. {one.why}") for one in self.findings]
        is_said = self.safety == "safe" or any(one.why is self.why for one in self.findings)
        return rows if is_said else [*rows, ("why", self.why)]

    def to_json(self) -> dict[str, Any]:
        outputs = [{"name": one.name, **one.to_json()} for one in self.findings]
        held = {"model": self.model, "alarms": self.alarm}
        return {"safety": self.safety, "why": self.why, **held, "outputs": outputs}
