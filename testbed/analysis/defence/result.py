"""An allocation or a placement, and what an operator needs to defend it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from testbed.analysis.defence.selection import METRIC_NAMES, Metric
from testbed.analysis.risk import Risk
from testbed.result import Result, channel_list, figure

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Result):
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
    notes: tuple[str, ...]
    data: "xr.Dataset"

    def rows(self) -> list[tuple[str, str]]:
        return [("protect", _advice(self, self.protected)), *_evidence(self, "protected")]


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Result):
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
    notes: tuple[str, ...]
    data: "xr.Dataset"

    def rows(self) -> list[tuple[str, str]]:
        reply = "best reply" if self.risk < math.inf else "escaping attack"
        return [
            ("watch", _advice(self, self.watched)),
            (reply, channel_list(self.attacked)),
            *_evidence(self, "watched"),
        ]


def _advice(result: Allocation | Placement, names: tuple[str, ...]) -> str:
    if result.risk < math.inf:
        return f"{channel_list(names)} (cost {result.cost:g})"
    advice = f"no set {'within the budget' if result.optimal else 'tried'} bounds the risk"
    least = result.least_budget
    return advice if least is None else f"{advice}; a budget of {least:g} would"


def _evidence(result: Allocation | Placement, done: str) -> list[tuple[str, str]]:
    proof = "yes" if result.optimal else f"not proven; no set is under {result.lower_bound:.6g}"
    rows = [(METRIC_NAMES[result.metric], figure(result.risk, 7)), ("optimal", proof)]
    if (fresh := result.fresh) is not None:
        low, high = (figure(end, 6) for end in fresh.interval)
        text = f"VaR {figure(fresh.value_at_risk, 6)} ({low} to {high})"
        rows.append(("on fresh draws", f"{text}, CVaR {figure(fresh.cvar, 6)}"))
    curve = (result.data[name].values for name in ("budget", "best_risk", "best_set"))
    for budget, risk, label in zip(*curve, strict=True):
        text = f"{figure(risk, 7)} with {label} {done}"
        rows.append((f"budget {budget:g}", text if risk < math.inf else "infinite"))
    return rows
