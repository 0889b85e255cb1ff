"""MAT files of levels 4 and 5 (up to ``save -v7``).

SciPy reads them. It trusts the sizes and types that a file declares, so those are checked first.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.files.tables.stored import Stored, cell_texts, check_entries, matlab_object, refused
from testbed.files.text import check_bytes, parsing
from testbed.model.sizes import MAX_FILE_BYTES

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _SPARSE = 1, 2, 5
_OBJECT_CLASSES = (3, 16, 17)
_OPAQUE = 17
_COMPLEX_FLAG = 0x800

#: Bytes that hold a variable's class, shape and name, which has at most 63 characters.
_PREVIEW = 1024


def level4_variables(data: bytes) -> dict[str, Stored]:
    """The matrices of a level 4 file, which has no compression and no structs."""
    return {
        key: stored for name, value in _load(data).items() for key, stored in _flatten(name, value)
    }


def level5_variables(data: bytes) -> dict[str, Stored]:
    """The variables of a level 5 file. The fields of a struct are named ``struct.field``."""
    order = "<" if data[126:128] == b"IM" else ">"
    variables: dict[str, Stored] = {}
    position, expanded = _HEADER, 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        element = memoryview(data)[position : position + 8 + size]
        if len(element) < 8 + size:
            raise ValueError("it is cut short")
        position += 8 + size
        start = _expand(element, kind, _PREVIEW)
        length = 8 + struct.unpack_from(order + "I", start, 4)[0]
        matlab_class, shape, name = _describe(_elements(memoryview(start)[8:], order), order)
        read = partial(_read, data[:_HEADER], order, element, kind, length, name)
        if matlab_class in _OBJECT_CLASSES:
            variables[name] = matlab_object(name)
        elif matlab_class == _STRUCT:
            expanded += length
            try:  # Its fields are known only once it is read, and it may never be used.
                with parsing("MAT"):
                    check_bytes(expanded, MAX_FILE_BYTES)
                    variables |= dict(_flatten(name, read()))
            except InputError as error:
                remedy = "Save the fields that you need as variables of their own."
                variables[name] = refused(f"the struct {name} cannot be read: {error} {remedy}")
        elif name:
            variables[name] = Stored(shape, read)
    return variables


def _expand(element: memoryview, kind: int, length: int) -> bytes:
    """The first ``length`` bytes of a variable. A variable read to its end has its sum checked."""
    if kind != _COMPRESSED:
        return bytes(element[:length])
    return zlib.decompressobj().decompress(element[8:], length)


def _elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the contents of each element in a matrix."""
    position = 0
    while position + 8 <= len(body):
        kind, size = struct.unpack_from(order + "II", body, position)
        if kind >> 16:  # Up to four bytes are packed into the tag.
            yield kind & 0xFFFF, body[position + 4 : position + 4 + (kind >> 16)]
            position += 8
        else:
            yield kind, body[position + 8 : position + 8 + size]
            position += 8 + size + -size % 8


def _describe(
    elements: Iterator[tuple[int, memoryview]], order: str
) -> tuple[int, tuple[int, ...], str]:
    """A matrix's class, shape and name, which are its first elements."""
    matlab_class = struct.unpack_from(order + "I", next(elements)[1])[0] & 0xFF
    shape: Any = () if matlab_class == _OPAQUE else np.frombuffer(next(elements)[1], order + "u4")
    return matlab_class, tuple(map(int, shape)), bytes(next(elements)[1]).decode("latin-1")


def _check_matrix(body: memoryview, order: str, name: str) -> None:
    """Refuse what would make SciPy allocate without bound, or take a matrix for numbers."""
    if not body:
        return
    elements = _elements(body, order)
    matlab_class, shape, _ = _describe(elements, order)
    parts = list(elements)
    if matlab_class in (_CELL, _STRUCT, *_OBJECT_CLASSES):
        is_whole = math.prod(shape) <= len(body)
    else:
        check_entries(name, shape)
        is_complex = bool(struct.unpack_from(order + "I", body, 8)[0] & _COMPLEX_FLAG)
        is_whole = len(parts) == (3 if matlab_class == _SPARSE else 1) + is_complex
        is_whole &= all(kind in _DATA_TYPES for kind, _ in parts)
    if not is_whole or (matlab_class != _OPAQUE and len(shape) < 2):
        raise ValueError(f"{name} is damaged")
    for kind, part in parts:
        if kind == _MATRIX:
            _check_matrix(part, order, name)


def _read(header: bytes, order: str, element: memoryview, kind: int, length: int, name: str) -> Any:
    check_bytes(length, MAX_FILE_BYTES)
    variable = _expand(element, kind, length + 1)
    if len(variable) != length:
        raise ValueError(f"{name} is damaged")
    _check_matrix(memoryview(variable)[8:], order, name)
    return _plain(_load(header + variable)[name])


def _load(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    with warnings.catch_warnings(action="ignore"):
        return {k: v for k, v in loadmat(io.BytesIO(data)).items() if not k.startswith("__")}


def _plain(value: Any) -> Any:
    """Text without its padding, and a cell array of text as text."""
    if isinstance(value, str):
        raise ValueError(
            value
        )  # SciPy puts its message in place of a variable that it cannot read.
    if value.dtype.kind == "U":
        return np.char.rstrip(value)
    if value.dtype == object and not all(cell is None for cell in value.flat):  # An empty struct.
        return cell_texts(list(value.flat))
    return value


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if type(value).__name__ in ("MatlabOpaque", "MatlabObject", "MatlabFunction"):
        yield name, matlab_object(name)
    elif value.dtype.names is None:
        yield name, Stored(value.shape, partial(_plain, value))
    elif value.size != 1:
        yield name, refused("this is an array of structs. Save the one that you need on its own.")
    else:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item())
