"""Writing datasets as netCDF, CSV, NPZ or MAT files, with what is needed to repeat them."""

from __future__ import annotations

import functools
import json
import os
import platform
import weakref
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.errors import InputError
from testbed.files.atomic import check_writable, replacing
from testbed.files.results.flat import sidecar, write_csv
from testbed.files.results.matlab import legal_name, write_mat
from testbed.files.results.netcdf import FORMAT_VERSION, opened, write_netcdf
from testbed.files.scenarios import scenario_text
from testbed.linear.arrays import Array
from testbed.model.checks import listed, located
from testbed.model.loop import ClosedLoop
from testbed.model.scenario import Scenario, as_scenario

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".nc", ".csv", ".npz", ".mat")

_PACKAGES = ("oog-testbed", "numpy", "scipy", "numba", "xarray", "cvxpy", "scs", "clarabel")
_texts: weakref.WeakKeyDictionary[Scenario | ClosedLoop, str] = weakref.WeakKeyDictionary()


def provenance(scenario: Scenario | ClosedLoop, *, seed: object = None) -> dict[str, Any]:
    """The attributes that let a result be repeated. They hold no time, so equal runs are equal.

    ``scenario`` is text for ``loads``, or empty if the process is a function. ``seed`` is text, as
    a seed may be larger than any integer that a file can hold.
    """
    model = as_scenario(scenario)
    if scenario not in _texts:
        _texts[scenario] = scenario_text(scenario) or ""
    return {
        "format_version": FORMAT_VERSION,
        "scenario": _texts[scenario],
        "scenario_name": model.name,
        "time_unit": model.time_unit,
        "units": json.dumps(dict(model.units)),
        **({"continuous": 1} if model.is_continuous else {}),
        **({} if seed is None else {"seed": str(seed)}),
        "versions": _versions(),
    }


@functools.cache
def _versions() -> str:
    from importlib import metadata

    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return json.dumps(versions)


def check_target(path: str | os.PathLike[str]) -> None:
    """Refuse a result's file name before the computation, and not after it."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the suffix picks the format. Use one of {listed(SUFFIXES)}.")
    check_writable(Path(path))


def write_result(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a dataset, or a result's own, in the format of the file's suffix, whole or not at all.

    A true or false attribute becomes 1 or 0, one of ``None`` is left out, and a nested one becomes
    JSON text. In ``.nc`` and ``.csv``, a complex variable becomes ``name_real`` and ``name_imag``.
    """
    import xarray as xr

    dataset = result
    if not isinstance(result, xr.Dataset | xr.DataArray):
        dataset = (
            result.to_dataset() if hasattr(result, "to_dataset") else getattr(result, "data", 0)
        )
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"{path}: a {type(result).__name__} holds no dataset to write.")
    _write([dataset], Path(path), None)


def write_chunks(
    chunks: Iterable[xr.Dataset], path: str | os.PathLike[str], dim: str = "run"
) -> None:
    """Write datasets that follow one another along ``dim`` as one, with the first's attributes.

    ``.nc`` and ``.csv`` take constant memory. ``.npz`` and ``.mat`` gather every chunk first.
    """
    _write(chunks, Path(path), dim)


def read_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """The dataset in a ``.nc`` file, in memory."""
    with located(listed([Path(path).name])):
        if Path(path).suffix.lower() != ".nc":
            raise InputError("only a .nc file can be read back as a dataset.")
        with opened(Path(path)) as dataset:
            return dataset.load()


def _write(chunks: Iterable[xr.Dataset], path: Path, dim: str | None) -> None:
    check_target(path)
    suffix = path.suffix.lower()
    prepared = (_prepare(chunk, split_complex=suffix in (".nc", ".csv")) for chunk in chunks)
    first = next(prepared, None)
    if first is None:
        raise InputError(f"{path}: there is nothing to write.")
    rest = _matching(first, prepared, dim)
    with replacing(path) as temporary:
        if suffix == ".nc":
            write_netcdf(first, rest, dim, temporary)
        elif suffix == ".csv":
            notes = write_csv(first, rest, dim, temporary)
            with replacing(sidecar(path)) as beside:
                beside.write_text(notes, encoding="utf-8")
        elif suffix == ".npz":
            _write_npz(_gather([first, *rest], dim, str), temporary)
        else:
            arrays = _gather([first, *rest], dim, legal_name)
            with located(str(path)):
                write_mat(arrays, temporary)


def _prepare(dataset: xr.Dataset, *, split_complex: bool) -> xr.Dataset:
    """A shallow copy with attributes that every format can hold."""
    dataset = dataset.drop_encoding().copy()
    for name, variable in list(dataset.data_vars.items()):
        if split_complex and variable.dtype.kind == "c":
            parts = {f"{name}_real": variable.real, f"{name}_imag": variable.imag}
            dataset = dataset.drop_vars([name]).assign(parts)
    holders: list[Any] = [dataset, *dataset.variables.values()]
    for holder in holders:
        holder.attrs = {k: _attribute(v) for k, v in holder.attrs.items() if v is not None}
    dataset.attrs.setdefault("format_version", FORMAT_VERSION)
    return dataset


def _attribute(value: Any) -> Any:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, int) and value.bit_length() > 63:
        return str(value)
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, int | float | np.integer | np.floating):
        return value
    if isinstance(value, np.ndarray) and value.ndim < 2:
        value = value.tolist()
    if isinstance(value, list | tuple) and value and all(isinstance(v, int | float) for v in value):
        return np.array(value) + 0
    return json.dumps(
        value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item)
    )


def _matching(
    first: xr.Dataset, rest: Iterator[xr.Dataset], dim: str | None
) -> Iterator[xr.Dataset]:
    """The later chunks, each checked against the first, as the file's layout is fixed by then."""
    for chunk in rest:
        for name in first.variables.keys() | chunk.variables.keys():
            old, new = first.variables.get(name), chunk.variables.get(name)
            if old is None or new is None or not _continues(old, new, dim):
                raise ValueError(f"{name!r} does not continue along {dim!r} from the first chunk.")
        yield chunk


def _continues(old: xr.Variable, new: xr.Variable, dim: str | None) -> bool:
    if dim not in old.dims:
        return old.equals(new)
    is_text = old.dtype.kind in "UO" and new.dtype.kind in "UO"
    return (
        old.dims == new.dims
        and all(old.sizes[axis] == new.sizes[axis] for axis in old.dims if axis != dim)
        and (is_text or np.can_cast(new.dtype, old.dtype))
    )


def _gather(
    chunks: list[xr.Dataset], dim: str | None, rename: Callable[[str], str]
) -> dict[str, Array]:
    """Every variable and attribute by name, and ``dimensions``: JSON that names each one's axes."""
    arrays: dict[str, Array] = {}
    axes = {}
    for name, variable in chunks[0].variables.items():
        values = variable.to_numpy()
        if dim in variable.dims:
            parts = [chunk.variables[name].to_numpy() for chunk in chunks]
            values = np.concatenate(parts, axis=variable.get_axis_num(dim))
        key = _unused(rename(str(name)), arrays)
        arrays[key] = values.astype(str) if values.dtype.kind in "OT" else values
        axes[key] = variable.dims
    for name, value in [*chunks[0].attrs.items(), ("dimensions", json.dumps(axes))]:
        arrays[_unused(rename(name), arrays)] = np.asarray(value)
    return arrays


def _unused(name: str, taken: Mapping[str, object]) -> str:
    while name in taken:
        name += "_"
    return name


def _write_npz(arrays: Mapping[str, Array], path: Path) -> None:
    """As ``np.savez``, which reserves some names for its own arguments."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)
