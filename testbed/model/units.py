"""Notes for sums of squares that add up signals in different units."""

from collections.abc import Sequence

from testbed.model.checks import listed
from testbed.model.design import Kalman
from testbed.model.scenario import Scenario
from testbed.notes import Note


def _mixed(scenario: Scenario, names: Sequence[str]) -> list[str]:
    units = list(dict.fromkeys(scenario.units[name] for name in names if name in scenario.units))
    return units if len(units) > 1 else []


def mixed_outputs(scenario: Scenario) -> list[Note]:
    if not (units := _mixed(scenario, scenario.output_names)):
        return []
    text = (
        f"The harm adds up squares in {listed(units)}, so the outputs with the largest numbers "
        "dominate it. Choose units in which they are alike, or use `oog reach` for each on its own."
    )
    return [Note(text, "mixed-outputs")]


def mixed_residuals(scenario: Scenario) -> list[Note]:
    """A Kalman filter's residuals have the units of the sensors."""
    names = scenario.residual_names
    if isinstance(scenario.detector, Kalman):
        sensors = dict(zip(scenario.all_residual_names, scenario.sensor_names, strict=True))
        names = tuple(name if name in scenario.units else sensors[name] for name in names)
    if not (units := _mixed(scenario, names)):
        return []
    text = (
        f"One energy threshold serves residuals in {listed(units)}, so it hardly hears those with "
        "small numbers. A χ² alarm weighs each by its noise: see `oog reach --alarm chi2`."
    )
    return [Note(text, "mixed-residuals")]
