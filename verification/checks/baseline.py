"""A run against a saved one."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import testbed
from attacks.worst.attack import FRACTION
from testbed.linear.arrays import Array
from verification.checks.lower import WORST_ATTACK
from verification.checks.result import CLAIM, Check, shown
from verification.checks.study import Study

#: Gains and impacts may move by this share. An attack's harm may lie anywhere in its window.
TOLERANCE = 1e-6
HARM_TOLERANCE = 1 - FRACTION


def read_baseline(path: str | Path) -> xr.Dataset:
    saved = testbed.read_result(path)
    if "verdict" not in saved or "gain" not in saved.attrs:
        raise testbed.InputError(
            f"{path}: this is not a result of `oog verify`. Give its verification.nc."
        )
    return saved


def _moved(old: Array | float, new: Array | float, tolerance: float = TOLERANCE) -> Array:
    return ~np.isclose(new, old, rtol=tolerance, atol=0)


def _compared(name: str, old: float, new: float, tolerance: float = TOLERANCE) -> Check:
    moved = bool(_moved(old, new, tolerance))
    detail = f"It moved from {shown(old)} to {shown(new)}. " if moved else ""
    return Check(
        f"baseline: {name}", not moved, old, new, f"{detail}The tolerance is {tolerance:g}."
    )


def check_baseline(study: Study, now: xr.Dataset, saved: xr.Dataset) -> Iterator[Check]:
    """The risk is estimated again with the saved seed, so the two runs need not share one."""
    for name in ("gain", "impact"):
        yield _compared(name, float(saved.attrs[name]), float(now.attrs[name]))
    if all(WORST_ATTACK in data["check"].values for data in (saved, now)):
        old, new = (float(data["measured"].sel(check=WORST_ATTACK)) for data in (saved, now))
        yield _compared("worst attack's harm", old, new, HARM_TOLERANCE)

    changes = []
    old_impacts, new_impacts = (
        data["protected_impact"].to_series().to_dict() for data in (saved, now)
    )
    for name in {**old_impacts, **new_impacts}:
        if name not in old_impacts or name not in new_impacts:
            changes.append(f"{name} is open in only one run")
        elif _moved(old_impacts[name], new_impacts[name]):
            changes.append(
                f"with {name} protected, {shown(old_impacts[name])} became "
                f"{shown(new_impacts[name])}"
            )
    yield _listed("impact with each channel protected", changes)

    names = [list(data["parameter"].values) if "impact" in data else [] for data in (saved, now)]
    if sorted(names[0]) != sorted(names[1]):
        yield _listed(
            "parameters",
            [f"{', '.join(names[0]) or 'none'} became {', '.join(names[1]) or 'none'}"],
        )
    elif names[0]:
        yield from _check_samples(study, saved.sel(parameter=names[1]))

    old_verdicts, new_verdicts = (data["verdict"].to_series().to_dict() for data in (saved, now))
    # An older release passed some checks that could not fail. Skipping them is no change.
    new_verdicts |= {name: "passed" for name, check in study.checks.items() if check.powerless}
    changes = [
        f"{name} was passed and is {new_verdicts.get(name, 'absent')}"
        for name, verdict in old_verdicts.items()
        if verdict == "passed" and new_verdicts.get(name) != "passed" and not _is_on_request(name)
    ]
    yield _listed("verdicts", changes)


def _is_on_request(name: str) -> bool:
    """A run need not repeat the checks that its baseline was asked for."""
    return name == CLAIM or name.partition(":")[0] == "baseline"


def _check_samples(study: Study, saved: xr.Dataset) -> Iterator[Check]:
    impacts = study.impacts(saved["parameters"].values, "baseline")
    moved = int(_moved(saved["impact"].values, impacts).sum())
    changes = [f"{moved} of {len(impacts)} moved by more than {TOLERANCE:g}"] if moved else []
    yield _listed("sampled impacts", changes)
    beta, seed = float(saved.attrs["beta"]), int(saved.attrs["seed"])
    again = testbed.risk(
        study.scenario, beta=beta, samples=len(impacts), seed=seed, energy=study.energy
    )
    yield _compared("VaR", float(saved.attrs["value_at_risk"]), again.value_at_risk)


def _listed(name: str, changes: list[str]) -> Check:
    detail = f"Moved: {'; '.join(changes)}." if changes else "Nothing moved."
    return Check(f"baseline: {name}", not changes, 0, len(changes), detail)
