"""An allocation, and what an operator needs to defend it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from testbed.analysis.defence.selection import METRIC_NAMES, Metric
from testbed.analysis.risk import Risk
from testbed.summary import Summary, channel_list, figure

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Summary):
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

    def _rows(self) -> list[tuple[str, str]]:
        metric = METRIC_NAMES[self.metric]
        proof = "yes" if self.optimal else f"not proven; no set is under {self.lower_bound:.6g}"
        advice = f"{channel_list(self.protected)} (cost {self.cost:g})"
        if self.risk == math.inf:
            advice = f"no set {'within the budget' if self.optimal else 'tried'} bounds the risk"
            advice += (
                "" if self.least_budget is None else f"; a budget of {self.least_budget:g} would"
            )
        rows = [
            ("protect", advice),
            (metric, figure(self.risk, 7)),
            ("optimal", proof),
        ]
        if self.fresh is not None and self.risk < math.inf:
            low, high = (figure(end, 6) for end in self.fresh.interval)
            text = f"VaR {figure(self.fresh.value_at_risk, 6)} ({low} to {high})"
            rows.append(("on fresh draws", f"{text}, CVaR {figure(self.fresh.cvar, 6)}"))
        curve = (self.data[name].values for name in ("budget", "best_risk", "best_set"))
        for budget, risk, label in zip(*curve, strict=True):
            rows.append((f"budget {budget:g}", f"{figure(risk, 7)} with {label} protected"))
        return rows
