"""An allocation or a placement, and what an operator needs to defend it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from testbed.analysis.defence.selection import RISK_NAMES, Harm, Metric
from testbed.analysis.risk import Risk
from testbed.notes import Note
from testbed.result import Result, channel_list, figure

if TYPE_CHECKING:
    import xarray as xr


class _BestSet(Result):
    """What the result of any search has."""

    cost: float
    risk: float
    metric: Metric
    optimal: bool
    lower_bound: float
    fresh: Risk | None
    least_budget: float | None
    data: "xr.Dataset"

    def to_dataset(self) -> "xr.Dataset":
        return self.data

    def to_json(self) -> dict[str, Any]:
        names = "risk optimal lower_bound cost metric least_budget evaluated seed"
        curve = _records(self.data.drop_dims("candidate", errors="ignore"))
        fresh = self.fresh and self.fresh.to_json()
        return {"fresh": fresh, "curve": curve} | self._json(*names.split())

    def _named(self, names: tuple[str, ...]) -> str:
        if self.risk < math.inf:
            return f"{channel_list(names)} (cost {self.cost:g})"
        text = f"no set {'within the budget' if self.optimal else 'tried'} bounds the risk"
        least = self.least_budget
        return text if least is None else f"{text}; a budget of {least:g} would"

    def _evidence(self, harm: Harm, done: str) -> list[tuple[str, str]]:
        proof = "yes" if self.optimal else f"not proven; no set is under {self.lower_bound:.6g}"
        rows = [(RISK_NAMES[harm][self.metric], figure(self.risk, 7)), ("optimal", proof)]
        if (fresh := self.fresh) is not None:
            low, high = (figure(end, 6) for end in fresh.interval)
            text = f"VaR {figure(fresh.value_at_risk, 6)} ({low} to {high})"
            rows.append(("on fresh draws", f"{text}, CVaR {figure(fresh.cvar, 6)}"))
        curve = (self.data[name].values for name in ("budget", "best_risk", "best_set"))
        for budget, risk, label in zip(*curve, strict=True):
            text = f"{figure(risk, 7)} with {label} {done}"
            rows.append((f"budget {budget:g}", text if risk < math.inf else "infinite"))
        return rows


def _records(table: "xr.Dataset") -> list[Any]:
    return list(table.to_dataframe().reset_index().to_dict("records"))


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(_BestSet):
    """The channels to protect.

    Attributes
    ----------
    protected, cost, risk
        The best set, and its metric on the search's draws. It is empty if no set bounds the risk.
    optimal, lower_bound
        Whether the search finished, and a bound under the best possible risk.
    fresh
        The winner's risk on new draws, as the figure that won a search is biased low.
    least_budget
        Where the risk is infinite, the least budget that bounds it, if one was found.
    harm, safety
        With the harm ``"peak"``, the risk is the largest share of a limit that an attack reaches,
        and ``safety`` is the verdict once the best set is protected. There is no ``fresh`` then.
    evaluated
        The number of sets whose risk was computed in full.
    data
        The best risk against ``budget``, and the risk and nominal impact of each ``candidate``.
    """

    protected: tuple[str, ...]
    cost: float
    risk: float
    metric: Metric
    optimal: bool
    lower_bound: float
    fresh: Risk | None
    least_budget: float | None
    evaluated: int
    notes: tuple[Note, ...]
    data: "xr.Dataset"
    seed: int = 0
    harm: Harm = "impact"
    safety: str | None = None

    def rows(self) -> list[tuple[str, str]]:
        rows = [("protect", self._named(self.protected))]
        if self.safety is not None:
            rows.append(("safety then", self.safety))
        return rows + self._evidence(self.harm, "protected")

    def to_json(self) -> dict[str, Any]:
        candidates = {"candidates": _records(self.data.drop_dims("budget"))}
        return self._json("protected", "harm", "safety") | super().to_json() | candidates


@dataclass(frozen=True, eq=False, repr=False)
class Placement(_BestSet):
    """The residuals to watch.

    Attributes
    ----------
    watched, cost, risk
        The best set, and its metric against the best reply. It is empty if no set bounds the risk.
    attacked
        The attacker's best reply. If no set bounds the risk, it is an attack that escapes.
    optimal, lower_bound, fresh, least_budget, evaluated
        As in :class:`Allocation`.
    data
        The best risk, the best set and the reply to it, against ``budget``.
    """

    watched: tuple[str, ...]
    attacked: tuple[str, ...]
    cost: float
    risk: float
    metric: Metric
    optimal: bool
    lower_bound: float
    fresh: Risk | None
    least_budget: float | None
    evaluated: int
    notes: tuple[Note, ...]
    data: "xr.Dataset"
    seed: int = 0

    def rows(self) -> list[tuple[str, str]]:
        reply = "best reply" if self.risk < math.inf else "escaping attack"
        return [
            ("watch", self._named(self.watched)),
            (reply, channel_list(self.attacked)),
            *self._evidence("impact", "watched"),
        ]

    def to_json(self) -> dict[str, Any]:
        return self._json("watched", "attacked") | super().to_json()
