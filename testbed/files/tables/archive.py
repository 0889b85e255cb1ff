"""Named arrays in a MAT or NPZ file. Nothing in a file is unpickled or run."""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.files.tables.matfile import level4_variables, level5_variables
from testbed.files.tables.stored import Stored, check_entries, refused
from testbed.files.text import check_bytes, check_file, parsing
from testbed.linear.arrays import Array
from testbed.model.checks import shown, suggestion
from testbed.model.sizes import MAX_FILE_BYTES

ARCHIVE_SUFFIXES = (".mat", ".npz")


class Archive:
    """The variables of a file, by name.

    A struct's fields are ``sys.A``. Where ``ABCD`` stands beside its number of states ``nx``, as
    Modelica tools save it, its parts are ``ABCD.A`` to ``ABCD.D``.
    """

    def __init__(self, path: Path) -> None:
        check_file(path, MAX_FILE_BYTES)
        is_npz = path.suffix.lower() == ".npz"
        self._kind = "NPZ" if is_npz else "MAT"
        with parsing(self._kind):
            self.variables = _npz_variables(path) if is_npz else _mat_variables(path)
        if {"ABCD", "nx"} <= self.variables.keys():
            for key in "ABCD":
                self.variables[f"ABCD.{key}"] = Stored((), partial(self._unpack, key))

    def find(self, name: str) -> Stored:
        """A variable, not yet read."""
        if name in self.variables:
            return self.variables[name]
        objects = [key for key, stored in self.variables.items() if stored.is_object]
        for key in self.variables:
            if name.startswith(key + ".") or len(objects) == len(self.variables):
                self.read(key)  # An object, or a struct that could not be read, says why.
        fields = [key for key in self.variables if key.startswith(name + ".")]
        if fields:
            raise InputError(
                f"{shown(name)} is a struct. Name a field, such as {shown(fields[0])}."
            )
        hint = " Export a MATLAB ss object's matrices with ssdata." if objects else ""
        raise InputError(
            f"there is no variable {shown(name)}. {suggestion(name, self.variables)}{hint}"
        )

    def read(self, name: str) -> Array:
        """A variable as a dense array, of the type that it is stored in."""
        stored = self.find(name)
        check_entries(name, stored.shape)
        with parsing(self._kind):
            value = stored.read()
            if hasattr(value, "indptr"):  # Expanding follows the indices without checking them.
                value.check_format(full_check=True)
                if (value.indptr[1:] < value.indptr[:-1]).any():
                    raise ValueError(f"{name} is damaged")
            return value.toarray() if hasattr(value, "toarray") else value

    def _unpack(self, key: str) -> Array:
        packed, given = self.read("ABCD"), self.read("nx")
        states = given.item()
        if states != int(states) or not 0 <= states <= min(packed.shape):
            raise InputError(f"nx is {states}, which does not fit ABCD's shape {packed.shape}.")
        first, rest = slice(int(states)), slice(int(states), None)
        return packed[first if key in "AB" else rest, first if key in "AC" else rest]


def _mat_variables(path: Path) -> dict[str, Stored]:
    with path.open("rb") as file:
        header = file.read(128)
    if b"\0" in header[:4]:
        return level4_variables(path.read_bytes())
    if header[124:] in (b"\0\1IM", b"\1\0MI"):
        return level5_variables(path.read_bytes())
    if header[124:] in (b"\0\2IM", b"\2\0MI"):
        from testbed.files.tables.hdf5 import matlab_variables

        return matlab_variables(path)
    raise InputError("this is not a binary MAT file. In MATLAB or Octave, save it with -v7.")


def _npz_variables(path: Path) -> dict[str, Stored]:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                is_first_version = np.lib.format.read_magic(file) == (1, 0)
                shape, _, dtype = (
                    np.lib.format.read_array_header_1_0(file)
                    if is_first_version
                    else np.lib.format.read_array_header_2_0(file)
                )
            name = member.filename.removesuffix(".npy")
            size = max(member.file_size, dtype.itemsize * int(np.prod(shape, dtype=float)))
            variables[name] = (
                refused(
                    f"{shown(name)} holds pickled Python objects, which are never loaded. "
                    "Save a dense array of numbers or of text."
                )
                if dtype.hasobject
                else Stored(shape, partial(_read_member, path, member.filename, size))
            )
    return variables


def _read_member(path: Path, member: str, size: int) -> Any:
    check_bytes(size, MAX_FILE_BYTES)
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
