"""A workbook as an archive of XML parts: what must be seen to before openpyxl reads it."""

import io
import posixpath
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

from testbed.errors import InputError
from testbed.files.text import OLD_EXCEL_START, check_file

#: Bytes of a workbook once decompressed: a few million cells, which is slow enough to read.
MAX_WORKBOOK_BYTES = 128 * 2**20

#: Columns of a sheet, in Excel.
MAX_COLUMNS = 16_384

_SAVE_AS = "Save it as an Excel workbook (.xlsx), or as CSV."
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/")
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"


def workbook_bytes(path: Path) -> bytes:
    """The file, if it is of a kind and a size that can be read."""
    check_file(path, 2 * MAX_WORKBOOK_BYTES)
    data = path.read_bytes()
    if data.startswith(OLD_EXCEL_START):
        raise InputError(
            f"this is an Excel 97–2003 workbook (.xls), or one with a password. {_SAVE_AS}"
        )
    archive = zipfile.ZipFile(io.BytesIO(data))
    if {"xl/workbook.bin", "content.xml"}.intersection(archive.namelist()):
        raise InputError(f"this is an .xlsb or OpenDocument workbook. {_SAVE_AS}")
    if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"the workbook's contents take more than the limit of "
            f"{MAX_WORKBOOK_BYTES // 2**20} MiB. Save the sheet that you need as CSV."
        )
    return data


def readable(data: bytes) -> bytes:
    """The workbook with the usual namespaces, in place of those of Strict Open XML."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as given, zipfile.ZipFile(result, "w") as made:
        for name in dict.fromkeys(given.namelist()):
            part = given.read(name)
            _check_rows(part)
            made.writestr(name, _STRICT.sub(_TRANSITIONAL, part))
    return result.getvalue()


def _check_rows(part: bytes) -> None:
    """openpyxl builds a whole row before it hands over a cell, so cells are counted first."""
    if sheet := re.search(rb"<(\w{1,20}:|)sheetData\b", part):
        for row in part.split(b"</" + sheet[1] + b"row>"):
            starts = (b"<" + sheet[1] + tag for tag in (b"c ", b"c>", b"c/"))
            if len(row) > MAX_COLUMNS and sum(map(row.count, starts)) > MAX_COLUMNS:
                raise InputError(
                    f"a row has more cells than the {MAX_COLUMNS:,} columns of a sheet. Save the "
                    "numbers in a column, or as CSV."
                )


def excel_tables(archive: zipfile.ZipFile) -> dict[str, tuple[str, dict[str, str]]]:
    """For each table that Insert → Table made, its sheet and its attributes, by its name."""

    def links(part: str, kind: str) -> dict[str, str]:
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", name + ".rels")
        found = ElementTree.fromstring(archive.read(listing)) if listing in parts else ()
        return {
            link.attrib["Id"]: posixpath.normpath(
                posixpath.join("/", folder, link.attrib["Target"])
            ).lstrip("/")
            for link in found
            if link.attrib["Type"].endswith("/" + kind)
        }

    parts, tables = set(archive.namelist()), {}
    for book in links("", "officeDocument").values():
        sheets = links(book, "worksheet")
        for sheet in ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet"):
            link = next((v for key, v in sheet.items() if key.endswith("}id")), "")
            for part in links(sheets[link], "table").values() if link in sheets else ():
                table = ElementTree.fromstring(archive.read(part)).attrib
                tables[table["displayName"]] = sheet.attrib["name"], table
    return tables
