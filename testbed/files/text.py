"""Opening users' files, and decoding the ones that are text."""

import codecs
import difflib
import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.errors import InputError
from testbed.model.checks import listed

#: The first bytes of an .xlsx workbook, which is a ZIP archive, and of an .xls one.
ZIP_START, OLD_EXCEL_START = b"PK\3\4", b"\xd0\xcf\x11\xe0"

#: Bytes of a gzip file once decompressed: room for the longest list of edges.
MAX_UNPACKED_BYTES = 64 * 2**20

BACKSLASH_HINT = (
    "Between double quotes, a backslash starts an escape such as \\t or \\n, so a Windows path "
    "is misread. Write it with forward slashes, or in TOML between single quotes."
)

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path, limit: int) -> None:
    """Refuse what is missing, is no ordinary file, or has more than ``limit`` bytes."""
    try:
        if not path.exists():
            beside = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
            near = difflib.get_close_matches(path.name, beside, n=1, cutoff=0.75)
            remedy = f"Did you mean {listed(near)}?" if near else "Check the path."
            raise InputError(f"there is no such file in {path.parent.absolute()}. {remedy}")
        if not path.is_file():
            raise InputError("this is a folder or a device. Name a file.")
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"the file cannot be opened ({error.strerror}).") from None
    if size == 0:
        raise InputError("the file is empty.")
    check_bytes(size, limit)


def check_bytes(size: int, limit: int) -> None:
    """Refuse contents of more than ``limit`` bytes."""
    if size > limit:
        raise InputError(
            f"the contents take more than the limit of {limit / 2**20:,.0f} MiB. "
            "Save only what is needed, with large matrices in MAT or NPZ files."
        )


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report a parser's failure on a damaged file, whatever the parser raises for it."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"the file cannot be opened ({error.strerror}).") from None
    except Exception as error:
        reason = listed([str(error)[:200] or type(error).__name__])
        raise InputError(f"this is not a readable {kind} file ({reason}). Save it again.") from None


def _unpacked(path: Path) -> bytes:
    with gzip.open(path) as file:
        data = file.read(MAX_UNPACKED_BYTES + 1)
    check_bytes(len(data), MAX_UNPACKED_BYTES)
    return data


def read_text(path: Path, limit: int) -> str:
    """A file's text, from UTF-8, UTF-16 or UTF-32, with every line ending as a line feed."""
    check_file(path, limit)
    with parsing("text"):
        data = _unpacked(path) if path.suffix.lower() == ".gz" else path.read_bytes()
    if data.startswith((ZIP_START, OLD_EXCEL_START)):
        raise InputError(
            "this is a workbook or an archive, and not text. A scenario may refer to a workbook's "
            'sheets, as in A = "plant.xlsx:A".'
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} has the byte 0x{data[error.start]:02x}, which is not "
            f"{error.encoding.upper()} text, and the file does not say which code page it is in. "
            "Save it as UTF-8 text."
        ) from None
    if "\0" in text:
        raise InputError("this is not a text file. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
