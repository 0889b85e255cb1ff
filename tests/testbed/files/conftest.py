import warnings

import openpyxl
import pytest


def _cell(text):
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text or None


@pytest.fixture(params=["csv", "xlsx"])
def table_file(request, tmp_path):
    """Saves rows, given as text with commas, as a CSV file or as a workbook."""

    def save(text):
        path = tmp_path / f"t.{request.param}"
        if request.param == "csv":
            path.write_text(text, encoding="utf-8")
        else:
            book = openpyxl.Workbook()
            for line in text.split("\n"):
                book.active.append([_cell(cell) for cell in line.split(",")])
            book.save(path)
        return path

    return save


@pytest.fixture
def no_notes():
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield
