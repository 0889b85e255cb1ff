import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.table import Table

from testbed import InputError, load, read_draws
from testbed.files.results import read_trace
from testbed.files.tables import workbook, workbook_parts

B = [[1.234, 0.1], [2.5e-9, 4]]


@pytest.fixture(autouse=True)
def in_a_clean_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def book(**sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for name, rows in sheets.items():
        sheet = made.create_sheet(name)
        for row in rows:
            sheet.append(row)
    made.save("p.xlsx")
    return made


def edit(pattern, replacement):
    """Change the workbook's XML, to hold what other programs write and openpyxl does not."""
    with zipfile.ZipFile("p.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(pattern, part) for part in parts.values())
    with zipfile.ZipFile("p.xlsx", "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(pattern, replacement, part))


def scenario(text):
    with open("s.toml", "w") as file:
        file.write(text)
    return load("s.toml")


def matrix(reference):
    return scenario(f'[closed_loop]\nA = "[0 0; 0 0]"\nB = "{reference}"').process.B.tolist()


def test_sheets_ranges_and_names():
    made = book(
        Notes=[["By the lab"]], B=B, All=[["A", None, "B"], [7, 7, *B[0], 7], [7, 7, *B[1]]]
    )
    made.defined_names["input"] = DefinedName("input", attr_text="'All'!$C$2:$D$3")
    made.save("p.xlsx")
    for part in ("B", "b", "All!C2:D3", "input"):
        assert matrix(f"p.xlsx:{part}") == B
    for part, words in [
        ("", "sheets Notes, B, All"),
        (":Al", "Did you mean 'All'"),
        (":B!2", "range"),
    ]:
        with pytest.raises(InputError, match=words):
            matrix(f"p.xlsx{part}")
    made["All"].sheet_state = "hidden"
    made.save("p.xlsx")
    assert matrix("p.xlsx") == B


def test_a_sheet_that_understates_its_size_is_read_whole():
    book(B=B)
    edit(rb'<dimension ref="A1:B2"', rb'<dimension ref="A1:A1"')
    assert matrix("p.xlsx") == B


def test_formulas_give_their_stored_values_or_are_refused():
    book(B=[B[0], [2.5e-9, "=2*2"]])
    with pytest.raises(InputError, match="sheet B: cell B2 holds a formula whose value is not"):
        matrix("p.xlsx")
    edit(rb"<v ?/>|<v></v>", b"<v>0</v>")  # As XlsxWriter does.
    with pytest.raises(InputError, match="formula"):
        matrix("p.xlsx")
    edit(rb' fullCalcOnLoad="1"', b"")
    with pytest.raises(InputError, match="never have been calculated"):
        matrix("p.xlsx")
    edit(rb"<v>0</v>", b"<v>4</v>")
    assert matrix("p.xlsx") == B


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (datetime.date(2024, 5, 1), "which is a date"),
        (datetime.time(1, 30), "which is a date or a time"),
        ("#DIV/0!", "#DIV/0!"),
        (True, "not a number"),
        (None, "is empty"),
    ],
)
def test_a_cell_that_is_no_number_is_named(cell, words):
    book(B=[["u1", "u2"], [1, cell], [2, 3]])
    with pytest.raises(InputError, match=f"cell B2 .*{words}"):
        matrix("p.xlsx")


def test_draws_keep_their_rows_within_a_sheet():
    book(one=[["m", "k"], [1, 10], [2, 20]], two=[["c", "k"], [5, 1], [6, 2], [7, 3]])
    laws = "".join(
        f'[parameters.{name}]\ndistribution = "empirical"\ndraws = "p.xlsx{part}"\n'
        for name, part in (("m", ""), ("k", ":one!k"), ("c", ":c"))
    )
    rows = scenario(laws + '[closed_loop]\nDp = "m*k*c"').draw(200, np.random.default_rng(0))
    assert set(map(tuple, rows)) == {(m, 10 * m, c) for m in (1, 2) for c in (5, 6, 7)}
    assert read_draws("p.xlsx", "k", sheet="two")["k"].nominal == 2
    with pytest.raises(InputError, match="sheets one, two"):
        read_draws("p.xlsx", "k")


def test_a_trace_from_pandas():
    frame = pd.DataFrame(B, columns=["A2", "A1"])
    with pd.ExcelWriter("p.xlsx") as writer:
        frame.to_excel(writer, sheet_name="attack")
        frame.set_axis(["x", "y"], axis=1).to_excel(writer, sheet_name="other")
    for name in ("p.xlsx", "p.xlsx:attack"):
        assert read_trace(name, ["A2", "A1"]).tolist() == B
    frame.assign(time=pd.date_range("2024-05-01", periods=2, freq="s")).to_excel("p.xlsx")
    assert read_trace("p.xlsx", ["A2", "A1"]).tolist() == B


def test_the_contents_and_not_the_suffix_tell_the_kind(tmp_path):
    book(B=B).save("renamed.csv")
    (tmp_path / "text.xls").write_text("1.234\t0.1\n2.5e-9\t4")
    assert matrix("renamed.csv") == matrix("text.xls") == B
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    with zipfile.ZipFile("open.ods", "w") as archive:
        archive.writestr("content.xml", "<office/>")
    for name in ("old.xls", "open.ods"):
        with pytest.raises(InputError, match=r"Save it as an Excel workbook \(\.xlsx\)"):
            matrix(name)
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "p.xlsx").read_bytes()[:900])
    with pytest.raises(InputError, match="not a readable Excel file"):
        matrix("cut.xlsx")


def test_size_limits(monkeypatch):
    made = book(B=B)
    made["B"]["XFD9999"] = 1
    made.save("p.xlsx")
    with pytest.raises(InputError, match="stray"):
        matrix("p.xlsx")
    assert matrix("p.xlsx:B!A1:B2") == B
    monkeypatch.setattr(workbook_parts, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(InputError, match="more than the limit"):
        matrix("p.xlsx:B!A1:B2")


def test_the_size_limit_covers_every_part(monkeypatch):
    book(B=B)
    with zipfile.ZipFile("p.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/sheet.xml", bytes(2**20))
    monkeypatch.setattr(workbook_parts, "MAX_WORKBOOK_BYTES", 2**20)
    with pytest.raises(InputError, match="more than the limit of 1 MiB"):
        matrix("p.xlsx")


def test_an_endless_row_is_refused_before_it_is_parsed(monkeypatch):
    book(B=B)
    edit(rb"</row>", b"<c><v>1</v></c>" * 20_000 + b"</row>")
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    with pytest.raises(InputError, match="more cells than the 16,384 columns"):
        matrix("p.xlsx")


@pytest.mark.parametrize(
    ("formula", "other", "is_read"),
    [
        ("=$A$1-A1", 1, True),
        ("=A1+1", "=7", False),
        ("=SUM(A1)", 1, False),
        ("=SUM(0)", "=7", True),
    ],
)
def test_a_stored_zero_needs_a_sign_that_it_was_calculated(formula, other, is_read):
    book(B=[[2, other], [3, formula]])
    edit(rb' fullCalcOnLoad="1"', b"")
    edit(rb"(<f>7</f>)?(?:<v ?/>|<v></v>)", lambda m: m[1] + b"<v>7</v>" if m[1] else b"<v>0</v>")
    if is_read:
        assert matrix("p.xlsx")[1] == [3, 0]
    else:
        with pytest.raises(InputError, match="cell B2 holds a formula"):
            matrix("p.xlsx")


def test_tables_and_the_names_of_one_sheet():
    made = book(One=[["u1", "u2", 9], *B, [7, 7]], Two=B)
    made["One"].add_table(Table(displayName="Gains", ref="A1:B4", totalsRowCount=1))
    made["One"].defined_names["own"] = DefinedName("own", attr_text="One!$A$2:$B$3")
    for sheet in made:
        sheet.defined_names["both"] = DefinedName("both", attr_text=f"{sheet.title}!$A$1:$B$2")
    made.save("p.xlsx")
    for part in ("gains", "own", "Two!both"):
        assert matrix(f"p.xlsx:{part}") == B
    with pytest.raises(InputError, match="Write one of One!both, Two!both"):
        matrix("p.xlsx:both")


def test_strict_open_xml():
    book(B=[["u1", "u2"], *B])
    usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    edit(usual, rb"purl.oclc.org/ooxml/\1/")
    edit(rb"<workbook ", b'<workbook conformance="strict" ')
    assert matrix("p.xlsx") == B


def test_a_sheet_is_parsed_once(monkeypatch):
    book(lab=[["m", "k", "c"], [1, 10, 5], [2, 20, 8]])
    parsed, rows = [], workbook._rows
    monkeypatch.setattr(workbook, "_rows", lambda sheet: parsed.append(sheet) or rows(sheet))
    assert [read_draws("p.xlsx", name)[name].nominal for name in "mkc"] == [1.5, 15, 6.5]
    assert len(parsed) == 1


def test_only_a_true_date_is_refused_as_a_node():
    text = '[network]\nedges = "p.xlsx"\ntargets = ["1.2.3"]'
    book(E=[["10.0.0.1", "1.2.3"], ["10.0.0.1", "8:30"]])
    assert scenario(text).channels == ("10.0.0.1", "8:30")
    book(E=[["from", "to"], [datetime.date(2024, 2, 1), "1.2.3"]])
    with pytest.raises(InputError, match="cell A2 holds the date"):
        scenario(text)


def test_draws_from_two_tables_on_one_sheet_are_not_paired():
    made = book(lab=[["m", None, "k"], [1, None, 10], [2, None, 20]])
    laws = ""
    for name, cells in (("m", "A1:A3"), ("k", "C1:C3")):
        made["lab"].add_table(Table(displayName=f"of_{name}", ref=cells))
        laws += f'[parameters.{name}]\ndistribution = "empirical"\n'
        laws += f'draws = "p.xlsx:of_{name}!{name}"\n'
    made.save("p.xlsx")
    rows = scenario(laws + '[closed_loop]\nDp = "m*k"').draw(50, np.random.default_rng(0))
    assert len(set(map(tuple, rows))) == 4
