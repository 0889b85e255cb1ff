"""Datasets in netCDF files, which plain xarray opens."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from testbed.errors import InputError
from testbed.files.results.disk import UnfailingFile
from testbed.files.signals import uninterrupted
from testbed.files.text import check_file, parsing
from testbed.model.checks import shown

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1

#: Bytes of one HDF5 chunk of a streamed variable. The chunk cache holds at least 1 MiB.
_CHUNK_BYTES = 2**18

#: A file of results is read lazily, so it may be as large as the disk allows.
_NO_LIMIT = 2**63


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """A file's dataset, with no variable read yet."""
    import xarray as xr

    from testbed.files.tables import check_self_contained

    check_file(path, _NO_LIMIT)
    with parsing("netCDF"):
        with path.open("rb") as file:
            is_classic = file.read(3) == b"CDF"
        if not is_classic:
            check_self_contained(path)
        engine = "scipy" if is_classic else "h5netcdf"
        with xr.open_dataset(
            path, engine=engine, decode_times=False, decode_timedelta=False
        ) as dataset:
            version = dataset.attrs.get("format_version", FORMAT_VERSION)
            if isinstance(version, int | float | np.number) and version > FORMAT_VERSION:
                raise InputError(
                    f"format_version is {shown(version)}, which is newer than the version "
                    f"{FORMAT_VERSION} that can be read here. Upgrade oog-testbed."
                )
            yield dataset


def write_netcdf(
    first: xr.Dataset, rest: Iterator[xr.Dataset], dim: str | None, path: Path
) -> None:
    """Write ``first``, then append each of ``rest`` along ``dim``."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    growing = {str(k): v for k, v in first.variables.items() if dim in v.dims}
    encoding = {name: {"chunksizes": _chunk_shape(v, dim)} for name, v in growing.items()}
    # HDF5 calls back into Python to write, and must not meet a KeyboardInterrupt there either.
    with UnfailingFile(path) as disk, ExitStack() as stack:
        with uninterrupted():
            file = h5netcdf.File(disk, "w")
            stack.callback(uninterrupted()(file.close))
            store = H5NetCDFStore(file, mode="w")
            first.dump_to_store(store, encoding=encoding, unlimited_dims=[dim] if dim else None)
        disk.check()
        for chunk in rest:
            with uninterrupted():
                _append(file, chunk, dim, growing)
            disk.check()
    disk.check()


def _append(file: Any, chunk: xr.Dataset, dim: str | None, names: Iterable[str]) -> None:
    written = file.dimensions[dim].size
    span = slice(written, written + chunk.sizes[dim])
    file.resize_dimension(dim, span.stop)
    for name in names:
        variable = chunk.variables[name]
        index = tuple(span if axis == dim else slice(None) for axis in variable.dims)
        stored_as = {"U": object, "b": np.int8}.get(variable.dtype.kind, variable.dtype)
        file.variables[name][index] = variable.to_numpy().astype(stored_as, copy=False)


def _chunk_shape(variable: Any, dim: str | None) -> tuple[int, ...]:
    """Whole runs where they fit, so that reading one run touches little else."""
    room, lengths = _CHUNK_BYTES // 8, {}
    for axis in [*(axis for axis in reversed(variable.dims) if axis != dim), dim]:
        lengths[axis] = max(1, min(room, variable.sizes[axis]))
        room //= lengths[axis]
    return tuple(lengths[axis] for axis in variable.dims)
