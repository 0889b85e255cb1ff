"""Arrays in a MAT file, in the types and under the names that MATLAB and Octave expect."""

import re
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array

#: MATLAB reads no larger variable from a level 5 file.
_VARIABLE_BYTES = 2**31

#: MATLAB allows 63 characters. The rest is room for the underscores that keep names apart.
_NAME_LENGTH = 60

#: MATLAB's, and those of Octave's own that are everyday words.
_KEYWORDS = re.compile(
    "break|case|catch|classdef|continue|do|else|elseif|end|for|function|global|if|otherwise|parfor"
    "|persistent|return|spmd|switch|try|until|while"
)

# The format's numbers for types of data, and for classes of arrays.
_INT8, _INT32, _UINT32, _MATRIX, _UTF8, _UTF16, _UTF32 = 1, 5, 6, 14, 16, 17, 18
_CELL, _CHAR = 1, 4


def legal_name(name: str) -> str:
    """A name that can stand in MATLAB code.

    Examples
    --------
    >>> legal_name("end"), legal_name("at_k.1"), legal_name("_x")
    ('end_', 'at_k_1', 'x_x')
    """
    legal = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))
    return legal[:_NAME_LENGTH] + "_" * bool(_KEYWORDS.fullmatch(legal))


def write_mat(arrays: Mapping[str, Array], path: Path) -> None:
    """Write arrays whose names are legal. Text with axes becomes a cell array."""
    from scipy.io import savemat

    numbers = {name: _as_double(it) for name, it in arrays.items() if it.dtype.kind != "U"}
    for name, values in (dict(arrays) | numbers).items():
        if values.nbytes >= _VARIABLE_BYTES:
            raise InputError(f"{name} takes 2 GiB or more, too much for a MAT file. Write .nc.")
    with path.open("wb") as file:
        savemat(file, numbers, oned_as="column")
        for name, texts in arrays.items():
            if name not in numbers:
                file.write(_cells(name, texts) if texts.ndim else _text(name, texts.item()))


def _as_double(values: Array) -> Array:
    """In MATLAB, an integer times a double is rounded to an integer, as in ``time * 0.1``."""
    is_exact = values.dtype.kind in "iu" and bool((np.abs(values) <= 2**53).all())
    return values.astype(float) if is_exact else values


def _text(name: str, text: str) -> bytes:
    """A row of characters.

    SciPy writes UTF-8 and counts characters, which Octave takes for a count of bytes, and so cuts
    the text short. The encoding here is the narrowest in which each character is one unit.
    """
    widest = max(text, default=" ")
    kind, codec = (_UTF16, "utf-16") if widest <= "\uffff" else (_UTF32, "utf-32")
    data = text.encode(codec, "replace").removeprefix("".encode(codec))  # No byte-order mark.
    content = _element(_UTF8, text.encode()) if text.isascii() else _element(kind, data)
    return _array(name, _CHAR, (int(bool(text)), len(text)), [content])


def _cells(name: str, texts: Array) -> bytes:
    shape = texts.shape if texts.ndim > 1 else (len(texts), 1)
    return _array(name, _CELL, shape, (_text("", text) for text in texts.ravel("F").tolist()))


def _array(name: str, kind: int, shape: tuple[int, ...], contents: Iterable[bytes]) -> bytes:
    head = [
        _element(_UINT32, struct.pack("=II", kind, 0)),
        _element(_INT32, struct.pack(f"={len(shape)}i", *shape)),
        _element(_INT8, name.encode()),
    ]
    return _element(_MATRIX, b"".join([*head, *contents]))


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)
