"""One run of :func:`simulate`, for people and for programs."""

import json
import math
from dataclasses import dataclass
from typing import Any

import xarray as xr

from testbed.model.scenario import Scenario
from testbed.result import Result, figure, percent
from testbed.simulation.clock import duration, moment

_MONITORS = {"energy": "windowed energy alarm", "chi2": "chi2 alarm", "cusum": "cusum alarm"}


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Result):
    """What ``oog simulate`` shows. Outputs are in their own values."""

    scenario: Scenario
    run: xr.Dataset

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(json.loads(self.run.attrs.get("notes", "[]")))

    def to_dataset(self) -> xr.Dataset:
        return self.run

    def to_json(self) -> dict[str, Any]:
        run, scenario = self.run, self.scenario
        document = {str(name): v.item() for name, v in run.data_vars.items() if not v.dims}
        for name, time in document.items():
            if name.endswith("_time") and not scenario.is_continuous and not math.isnan(time):
                document[name] = int(time)
        document |= {"step": run.attrs["sample_time"], "time_unit": scenario.time_unit}
        each = self._listed("residual_output", energy="residual_energies", alarm_time="alarm_times")
        lists = {
            "residuals": [one | {"stealthy": math.isnan(one["alarm_time"])} for one in each],
            "alarms": self._listed("alarm", share="alarm_share", time="sounded_at"),
            "ranges": self._listed("range", share="range_share", time="clipped_at"),
            "outputs": self._outputs(),
        }
        return {"horizon": run.attrs["horizon"], **document} | {k: v for k, v in lists.items() if v}

    def _listed(self, axis: str, **variables: str) -> list[dict[str, Any]]:
        """An entry for each name along an axis, if the run has these variables."""
        if any(name not in self.run for name in variables.values()):
            return []
        columns = (self.run[name].values.tolist() for name in (axis, *variables.values()))
        keys = ("name", *variables)
        return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]

    def _outputs(self) -> list[dict[str, Any]]:
        rest = json.loads(self.run.attrs.get("operating_point", "{}"))
        found = self._listed(
            "performance_output", lowest="lowest", highest="highest", limit_time="limit_passed_at"
        )
        for one, name in zip(found, self.scenario.output_names, strict=False):
            own = rest.get(name, 0.0)
            one |= {"name": name, "lowest": own + one["lowest"], "highest": own + one["highest"]}
        return found

    def rows(self) -> list[tuple[str, str]]:
        found, scenario = self.to_json(), self.scenario

        def since(event: str, time: float) -> str:
            return "" if math.isnan(time) else f", {event} at {moment(scenario, time)}"

        def spent(energy: float) -> str:
            limit = "" if scenario.alarm == "none" else f" of {scenario.threshold:g}"
            window = f" in {scenario.window} steps" if scenario.window else ""
            return figure(energy, 7) + limit + window

        rows = [
            ("horizon", duration(scenario, found["horizon"], found["step"])),
            ("harm ‖y_p‖²", figure(found["performance_energy"], 7)),
        ]
        for one in found.get("residuals", ()):
            text = spent(one["energy"]) + since("alarm", one["alarm_time"])
            rows.append((f"residual {one['name']}", text))
        if scenario.residual_names and "residuals" not in found:
            rows.append(("residual ‖y_r‖²", spent(found["residual_energy"])))
        rows.append(("stealthy", "yes" if found["stealthy"] else "no"))
        alarm = found["alarm_time"]
        first = [one["name"] for one in found.get("alarms", ()) if one["time"] == alarm]
        rows.append(("alarm", ", ".join([moment(scenario, alarm), *first])))
        for kind, label in _MONITORS.items():
            if (time := found.get(f"{kind}_alarm_time")) is not None:
                rows.append((label, moment(scenario, time)))
        for key, event in (("alarm", "sounded"), ("range", "clipped")):
            for one in found.get(f"{key}s", ()):
                text = f"{percent(one['share'])} used" + since(event, one["time"])
                rows.append((f"{key} on {one['name']}", text))
        for one in found.get("outputs", ()):
            if math.isfinite(one["highest"]):
                unit = f" {scenario.units.get(one['name'], '')}".rstrip()
                text = f"{figure(one['lowest'], 6)} to {figure(one['highest'], 6)}{unit}"
                text += "" if math.isnan(found["alarm_time"]) else " before the alarm"
                rows.append((one["name"], text + since("past its limit", one["limit_time"])))
        return rows
