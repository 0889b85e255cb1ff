"""MAT files of version 7.3, and netCDF-4 files, both of which are HDF5."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from testbed.errors import InputError
from testbed.files.tables.stored import Stored, cell_texts, check_entries, matlab_object
from testbed.files.text import check_bytes
from testbed.model.sizes import MAX_FILE_BYTES


def check_self_contained(path: Path) -> None:
    """Refuse a file that draws its data from other files."""

    def is_outside(name: str, link: Any) -> bool:
        if isinstance(link, h5py.HardLink):
            item = file[name]
            return isinstance(item, h5py.Dataset) and bool(item.external or item.is_virtual)
        return isinstance(link, h5py.ExternalLink)

    with h5py.File(path, "r") as file:
        links: list[str] = []
        file.id.links.visit(lambda name: links.append(name.decode()))
        if any(is_outside(name, file.get(name, getlink=True)) for name in links):
            raise InputError("it refers to data in other files. Save the arrays themselves in it.")


def matlab_variables(path: Path) -> dict[str, Stored]:
    """The variables of a version 7.3 file. The fields of a struct are named ``struct.field``."""
    variables: dict[str, Stored] = {}

    def add(place: str, item: Any) -> None:
        name = place.replace("/", ".")
        if name.startswith("#") or name.rpartition(".")[0] in variables:
            return
        if "MATLAB_object_decode" in item.attrs:
            variables[name] = matlab_object(name)
        elif "MATLAB_sparse" in item.attrs:
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            variables[name] = Stored(shape, partial(_read, path, place, shape))
        elif isinstance(item, h5py.Dataset):
            shape = (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]
            variables[name] = Stored(shape, partial(_read, path, place, shape))

    check_self_contained(path)
    with h5py.File(path, "r") as file:
        file.visititems(add)
    return variables


def _read(path: Path, place: str, shape: tuple[int, ...]) -> Any:
    with h5py.File(path, "r") as file:
        item = file[place]
        if 0 in shape or (isinstance(item, h5py.Group) and "data" not in item):
            return np.zeros(shape)
        if isinstance(item, h5py.Group):
            from scipy.sparse import csc_array

            return csc_array(tuple(_dense(item[part]) for part in ("data", "ir", "jc")), shape)
        if item.attrs.get("MATLAB_class") == b"cell":
            return cell_texts([_dense(file[reference]) for reference in _dense(item).flat])
        return _dense(item)


def _dense(dataset: Any) -> Any:
    """MATLAB stores columns first, so HDF5 shows the axes reversed."""
    check_entries(dataset.name, dataset.shape)
    check_bytes(dataset.nbytes, MAX_FILE_BYTES)
    values = np.asarray(dataset[()]).T
    if values.dtype.names == ("real", "imag"):
        return values["real"] + 1j * values["imag"]
    if dataset.attrs.get("MATLAB_class") == b"char":
        return np.array(
            [row.astype("<u2").tobytes().decode("utf-16-le").rstrip() for row in values]
        )
    return values
