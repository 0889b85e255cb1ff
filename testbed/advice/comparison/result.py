"""The figures of several designs, as a table, as JSON and as a dataset."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.files.results import provenance
from testbed.model.scenario import Scenario
from testbed.notes import Note
from testbed.result import Result, percent, with_unit
from testbed.safety import Reach

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Design:
    """One design's figures.

    Attributes
    ----------
    scenario, threshold
        As calibrated. The threshold is None if there is no energy alarm.
    impact, value_at_risk
        The nominal impact, and its VaR, which is None if no plants were sampled.
    reach
        The result of :func:`reach`, or None if the loop is unstable without any attack.
    """

    name: str
    scenario: Scenario = field(repr=False)
    threshold: float | None
    impact: float
    value_at_risk: float | None
    reach: Reach | None = field(repr=False)

    @property
    def safety(self) -> str:
        return "unknown" if self.reach is None else self.reach.safety

    @property
    def share_of_limit(self) -> float | None:
        """The largest share of a limit that an attack reaches before an alarm, if there is one."""
        return math.inf if self.reach is None else self.reach.verdict.share

    def to_json(self) -> dict[str, Any]:
        names = "name threshold impact value_at_risk safety share_of_limit"
        outputs = [] if self.reach is None else self.reach.to_json()["outputs"]
        return {name: getattr(self, name) for name in names.split()} | {"outputs": outputs}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """The result of :func:`compare`.

    Attributes
    ----------
    designs
        In the order given. ``result["fast"]`` picks one by name.
    false_alarm_rate, window
        Each threshold gives this chance of a false alarm in so many steps. Both are None if the
        designs kept their own thresholds.
    """

    designs: tuple[Design, ...]
    false_alarm_rate: float | None
    window: int | None
    beta: float
    seed: int
    notes: tuple[Note, ...]

    def __getitem__(self, name: str) -> Design:
        return {design.name: design for design in self.designs}[name]

    @property
    def _units(self) -> dict[str, str]:
        """Every design's outputs, with their units."""
        scenarios = [design.scenario for design in self.designs]
        return {name: s.units.get(name, "") for s in scenarios for name in s.output_names}

    def _peaks(self, key: str) -> list[list[float]]:
        """A figure of each design's outputs. It is NaN for one that the design does not have."""
        found = []
        for design in self.designs:
            unstable = math.inf if key == "peak" else math.nan
            own = dict.fromkeys(design.scenario.output_names, unstable)
            if design.reach is not None:
                own = {output.name: getattr(output, key) for output in design.reach.outputs}
            found.append([own.get(name, math.nan) for name in self._units])
        return np.array(found, float).tolist()

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header, and a row for each design."""
        designs = self.designs
        columns = {"design": [design.name for design in designs]}
        columns["threshold"] = [_cell(design.threshold) for design in designs]
        columns["impact"] = [_cell(design.impact) for design in designs]
        if any(design.value_at_risk is not None for design in designs):
            columns[f"VaR at β = {self.beta:g}"] = [_cell(d.value_at_risk) for d in designs]
        by_output = zip(*self._peaks("peak"), strict=True)
        for (name, unit), peaks in zip(self._units.items(), by_output, strict=True):
            columns[f"peak of {name}"] = [_cell(peak, unit) for peak in peaks]
        if any(design.scenario.limits for design in designs):
            columns["share of limit"] = [_cell(design.share_of_limit) for design in designs]
            columns["safety"] = [design.safety for design in designs]
        return list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)]

    @property
    def calibration(self) -> str:
        """In words, how the thresholds were set."""
        if self.false_alarm_rate is None:
            return "Each design keeps its own alarms."
        chance = percent(self.false_alarm_rate)
        return f"Each threshold gives a {chance} chance of a false alarm in {self.window} steps."

    def rows(self) -> list[tuple[str, str]]:
        header, rows = self.table()
        return [("alarms", self.calibration)] + [
            (name, "; ".join(map(": ".join, zip(header[1:], cells, strict=True))))
            for name, *cells in rows
        ]

    def to_json(self) -> dict[str, Any]:
        designs = {"designs": [design.to_json() for design in self.designs]}
        return designs | self._json("false_alarm_rate", "window", "beta", "seed")

    def to_dataset(self) -> "xr.Dataset":
        """The figures by ``design`` and ``output``. The provenance is the first design's."""
        import xarray as xr

        variables: dict[str, Any] = {
            name: ("design", np.array([getattr(design, name) for design in self.designs], float))
            for name in ("threshold", "impact", "value_at_risk", "share_of_limit")
        }
        variables["safety"] = "design", np.array([design.safety for design in self.designs], str)
        variables["peak"] = ("design", "output"), self._peaks("peak")
        variables["peak_at_risk"] = ("design", "output"), self._peaks("value_at_risk")
        variables["unit"] = "output", np.array(list(self._units.values()), str)
        labels = {"design": [design.name for design in self.designs], "output": list(self._units)}
        attrs = {**provenance(self.designs[0].scenario, seed=self.seed), "beta": self.beta}
        attrs["calibration"] = self.calibration
        return xr.Dataset(variables, {k: np.array(v, str) for k, v in labels.items()}, attrs)


def _cell(value: float | None, unit: str = "") -> str:
    return "–" if value is None or math.isnan(value) else with_unit(value, unit, 4)
