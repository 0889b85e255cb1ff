"""The verdict on a scenario's limits, and the evidence for it."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from testbed.linear.arrays import Array
from testbed.notes import Note
from testbed.result import Result

#: ``unsafe`` needs a witness, ``safe`` needs a bound, and anything else is ``unknown``.
Safety: TypeAlias = Literal["safe", "unknown", "unsafe"]
#: From the best to the worst.
ORDER: tuple[Safety, ...] = ("safe", "unknown", "unsafe")
Pair: TypeAlias = tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Witness:
    """An attack, and what the simulator measured before any alarm.

    Attributes
    ----------
    signal, step, at
        The attack, shaped (time, channel), the time for which each row is held, and the plant.
    value, time
        The furthest that ``output`` went toward ``side``, in its own values, and when.
    """

    output: str
    side: Literal["up", "down"]
    signal: Array
    step: float
    at: dict[str, float]
    value: float
    time: float


@dataclass(frozen=True, eq=False, repr=False)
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
        The least time in which an attack passes the limit there, or None if none does.
    share
        The share of the way from rest to its limit that the output can be pushed there.
    witness
        The attack that proves it unsafe, or else the one that comes closest.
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
    witness: Witness | None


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
    def closest(self) -> Finding | None:
        """The finding with the worst verdict, and of those the largest share."""
        return max(self.findings, key=lambda f: (ORDER.index(f.safety), f.share), default=None)

    @property
    def share(self) -> float | None:
        """The largest share of a limit that can be reached on the nominal plant."""
        return max((finding.share for finding in self.findings), default=None)

    def rows(self) -> list[tuple[str, str]]:
        return [("safety", f"{self.safety}. {self.why}"), ("for", f"{self.model}; {self.alarm}")]

    def to_json(self) -> dict[str, Any]:
        return {"safety": self.safety, "why": self.why}
