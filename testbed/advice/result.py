"""A ranked list of changes to a scenario, each with the command that shows its effect."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any, Literal

from testbed.model.scenario import Scenario
from testbed.result import Result
from testbed.safety import Safety

#: In a command's options, this stands for the scenario's file name without its suffix.
STEM = "{stem}"


@dataclass(frozen=True, eq=False)
class Change:
    """One change that was tried.

    Attributes
    ----------
    action, effect, cost
        In words: what to do, what it achieves, and what it costs.
    safety, share_of_limit
        The verdict after the change, and the largest share of a limit that an attack then reaches.
        Both are None if no output has a limit.
    impact
        The nominal impact after the change, or None if it was not computed.
    scenario
        The scenario after the change, or None if the command has yet to design it.
    """

    kind: Literal["protect", "threshold", "harden"]
    action: str
    effect: str
    cost: str
    subcommand: str
    options: tuple[str, ...]
    safety: Safety | None = None
    share_of_limit: float | None = None
    impact: float | None = None
    scenario: Scenario | None = None
    source: tuple[str, ...] = ("scenario.json",)

    @property
    def command(self) -> str:
        """The command line that makes the change, and gives its figures."""
        name, *flags = self.source
        own = tuple(option.partition("=")[0] + "=" for option in self.options)
        flags = [flag for flag in flags if not flag.startswith(own)]
        options = [
            option.replace(STEM, PurePath(name).stem) if option.startswith("--out=") else option
            for option in self.options
        ]
        return shlex.join(["oog", self.subcommand, name, *flags, *options])

    def to_json(self) -> dict[str, Any]:
        keys = "action command safety share_of_limit impact kind effect cost"
        return {key: getattr(self, key) for key in keys.split()}


@dataclass(frozen=True, eq=False, repr=False)
class Advice(Result):
    """What to change, with the best first.

    Attributes
    ----------
    changes
        Empty if the loop is safe, or if nothing that was tried helps.
    summary
        How the changes are ranked and whether any is enough, or why there are none.
    """

    changes: tuple[Change, ...]
    summary: str

    def for_source(self, source: Sequence[str]) -> "Advice":
        """The same advice, with commands that name the scenario by these words.

        They are its file or built-in name, and then any flags, each as ``--flag=value``.
        """
        if not source:
            return self
        changes = (replace(change, source=tuple(source)) for change in self.changes)
        return replace(self, changes=tuple(changes))

    def rows(self) -> list[tuple[str, str]]:
        rows = [("advice", self.summary)]
        for rank, change in enumerate(self.changes, 1):
            rows.append((f"{rank}.", f"{change.action}. {change.effect} {change.cost}"))
            rows.append(("", change.command))
        return rows

    def to_json(self) -> dict[str, Any]:
        changes = [change.to_json() for change in self.changes]
        return {"advice": changes, "advice_summary": self.summary}
