"""A dataset as one flat CSV table, with its attributes in a JSON file beside it."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.files.tables import neutralise
from testbed.linear.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

#: The sidecar's list of the columns that are not channels of the attack.
OTHER_COLUMNS = "other_columns"

#: Cells formatted at a time, which bounds the memory that a long run takes.
_BLOCK_CELLS = 2**18


def sidecar(path: Path) -> Path:
    """Where the attributes of a CSV file go."""
    return path.with_name(path.name + ".json")


def write_csv(first: xr.Dataset, rest: Iterator[xr.Dataset], dim: str | None, path: Path) -> str:
    """Write the table, and return the text of its sidecar."""
    import pandas as pd

    if {"budget", "candidate"} <= first.coords.keys() and {
        "cost",
        "best_risk",
    } <= first.data_vars.keys():
        first = _by_candidate(first)
    rows, offset = _row_dimensions(first, dim), 0
    columns, attack = _columns(first, rows, offset)
    with path.open("w", encoding="utf-8", newline="") as file:
        pd.DataFrame(columns=list(map(neutralise, columns))).to_csv(
            file, index=False, lineterminator="\n"
        )
        for chunk in itertools.chain([first], rest):
            shape = tuple(chunk.sizes[axis] for axis in rows) or (1,)
            views = [np.broadcast_to(v, shape) for v in _columns(chunk, rows, offset)[0].values()]
            step = max(1, _BLOCK_CELLS // max(1, len(views)))
            for start in range(0, math.prod(shape), step):
                block = {i: _cells(v.flat[start : start + step]) for i, v in enumerate(views)}
                pd.DataFrame(block).to_csv(file, header=False, index=False, lineterminator="\n")
            offset += shape[0]
    notes = dict(first.attrs) | {OTHER_COLUMNS: [name for name in columns if name not in attack]}
    if apart := {
        str(name): {"dims": variable.dims, "values": variable.to_numpy()}
        for name, variable in first.variables.items()
        if not _has_columns(first, name, rows) and not _is_label(first, name)
    }:
        notes["other_variables"] = apart
    return json.dumps(_strict(notes), indent=1, allow_nan=False) + "\n"


def _by_candidate(allocation: xr.Dataset) -> xr.Dataset:
    """An allocation with a row for each candidate, beside the best choice at its cost.

    The curve over the budgets also goes whole into the sidecar.
    """
    curve, table = allocation.drop_dims("candidate"), allocation.drop_dims("budget")
    enough = np.searchsorted(curve["budget"].values, table["cost"].values * (1 - 1e-9))
    best = curve.isel(budget=np.minimum(enough, curve.sizes["budget"] - 1))
    columns = {
        name: ("candidate", best[name].values)
        for name in ["budget", *curve.data_vars]
        if curve[name].dims == ("budget",)
    }
    # Programs also read a candidate's figure from a column such as risk[A1].
    for name in ("cost", "risk", "nominal_impact"):
        for label, value in table[name].to_series().items() if name in table else ():
            columns[f"{name}[{label}]"] = ("candidate", np.full(len(enough), value))
    whole = {str(name): variable.values for name, variable in curve.variables.items()}
    return table.assign(columns).assign_attrs(curve=whole)


def _is_label(dataset: xr.Dataset, axis: Any) -> bool:
    return axis in dataset.dims and dataset[axis].dtype.kind in "UO"


def _row_dimensions(dataset: xr.Dataset, dim: str | None) -> list[Any]:
    """Runs and time where there are any, or else the dimension that most variables have."""
    usual = [axis for axis in dict.fromkeys([dim, "run", "sample", "time"]) if axis in dataset.dims]
    counts = {
        axis: (
            not _is_label(dataset, axis),
            sum(axis in v.dims for v in dataset.data_vars.values()),
        )
        for axis in dataset.dims
    }
    return usual or sorted(counts, key=counts.__getitem__, reverse=True)[:1]


def _has_columns(dataset: xr.Dataset, name: Any, rows: list[Any]) -> bool:
    """A variable along an unrelated numeric dimension would only repeat, so it is kept apart."""
    axes = dataset.variables[name].dims
    if name in dataset.dims:
        return name in rows
    return any(axis in rows for axis in axes) or all(_is_label(dataset, axis) for axis in axes)


def _columns(
    dataset: xr.Dataset, rows: list[Any], offset: int
) -> tuple[dict[str, Array], set[str]]:
    """Each column as an array that broadcasts over the rows, and which columns are the attack."""
    import xarray as xr

    variables = dict(dataset.variables)
    for axis in rows:
        start = offset if axis == rows[0] else 0
        variables.setdefault(axis, xr.Variable(axis, start + np.arange(dataset.sizes[axis])))
    others = [k for k in dataset.variables if k not in rows and _has_columns(dataset, k, rows)]
    # The trace reader counts on this order: the attack, labelled columns, and then the rest.
    others.sort(key=lambda name: (name != "a", set(variables[name].dims) <= set(rows)))
    columns, attack = {}, set()
    for name in rows + others:
        across = [axis for axis in variables[name].dims if axis not in rows]
        sizes = {axis: variables[name].sizes.get(axis, 1) for axis in across + rows}
        values = variables[name].to_base_variable().set_dims(sizes).to_numpy()
        for index in np.ndindex(values.shape[: len(across)]):
            label = ",".join(str(dataset[a].values[i]) for a, i in zip(across, index, strict=True))
            column = f"{name}[{label}]" if across else str(name)
            if name == "a":
                column = label if _can_stand_alone(label, dataset) else column
                attack.add(column)
            columns[column] = values[index]
    return columns, attack


def _can_stand_alone(label: str, dataset: xr.Dataset) -> bool:
    """Whether a channel's bare name can head its column without being taken for something else."""
    is_taken = label in dataset.variables or label in dataset.dims
    return bool(label) and not is_taken and "[" not in label and not label[0].isdigit()


def _cells(values: Array) -> Any:
    if values.dtype.kind in "UO":
        return [neutralise(cell) if isinstance(cell, str) else cell for cell in values.tolist()]
    return values


def _strict(value: Any) -> Any:
    """JSON has no infinity, so such values become text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
