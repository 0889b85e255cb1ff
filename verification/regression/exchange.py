"""The suite for a core in another language: MAT files out, and a CSV of answers back."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import scipy.io

from testbed.errors import InputError
from testbed.files.atomic import make_folder, replacing
from testbed.files.tables import Archive, NumberReader, Table, is_number, read_cells
from testbed.files.text import read_text
from testbed.linear.system import Matrices
from testbed.model.blocks import Time
from testbed.model.checks import located, shown, suggestion
from testbed.model.loop import ClosedLoop
from testbed.notes import Note
from testbed.options import between
from verification.regression.cases import Case, Rule, Suite, suite
from verification.regression.expected import MAX_BYTES, Expect, expected_names
from verification.regression.judge import Answers, judge
from verification.regression.result import Regression

FORMAT = 1
RULES = "rules.json"
_SPECIAL = {"inf": math.inf, "infinity": math.inf, "∞": math.inf, "nan": math.nan, "": math.nan}


def export_cases(
    folder: Path, *, seed: int = 0, max_states: int | None = None, continuous: bool = False
) -> int:
    """Write each loop as ``NAME.mat``, and the rules that judge the answers. Returns the count."""
    cases, notes = suite(seed, max_states=max_states, continuous=continuous)
    make_folder(folder)
    for case in cases:
        for name, loop in zip(case.loop_names, case.loops, strict=True):
            marked = {"continuous": float(case.time == "continuous")} if continuous else {}
            with replacing(folder / f"{name}.mat") as temporary:
                scipy.io.savemat(temporary, loop.matrices._asdict() | marked)
    rules = [
        {"kind": c.kind, "size": c.size, "time": c.time, "loops": c.loop_names, **vars(c.rule)}
        | {"value": repr(float(c.rule.value))}
        for c in cases
    ]
    untested = [(note, note.code, note.severity) for note in notes]
    document = {"format": FORMAT, "seed": seed, "cases": rules, "untested": untested}
    with replacing(folder / RULES) as temporary:
        temporary.write_text(json.dumps(document, indent=1))
    return sum(len(case.loops) for case in cases)


def _exported(folder: Path) -> Suite:
    """The cases as they were written, so that a later release judges the very same loops."""
    with located(str(folder / RULES)):
        if not (folder / RULES).is_file():
            raise InputError("there is no such file. Give --cases the folder that --export wrote.")
        text = read_text(folder / RULES, MAX_BYTES)
        try:
            document = json.loads(text)
            if document["format"] != FORMAT:
                raise ValueError(f"its format is {document['format']}")
            cases = [_case(folder, entry) for entry in document["cases"]]
            return Suite(cases, tuple(Note(*note) for note in document.get("untested", ())))
        except InputError as error:
            raise InputError(f"{error} Export the cases again.") from None
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the export cannot be read ({error}). Export it again.") from None


def _case(folder: Path, entry: dict[str, Any]) -> Case:
    rule = Rule(float(entry["value"]), entry["at_least"], entry["why"])
    time = entry.get("time", "discrete")
    loops = tuple(_loop(folder / f"{name}.mat", time) for name in entry["loops"])
    return Case(entry["kind"], entry["size"], loops, rule)


def _loop(path: Path, time: Time) -> ClosedLoop:
    with located(path.name):
        stored = Archive(path)
        A, B, Cp, Dp, Cr, Dr = (stored.read(name) for name in Matrices._fields)
        return ClosedLoop(A, B, Cp, Dp, Cr, Dr, time=time)


def _as_name(cell: str) -> str:
    return cell.lower().removesuffix(".mat")


def _layout(table: Table, names: list[str]) -> tuple[int, int, int, int]:
    """The first line of answers, the name's and the gain's columns, and the width."""
    for line, cells in table.rows():
        found = [index for index, cell in enumerate(cells) if _as_name(cell) in names]
        if found and len(cells) > 1:
            above = replace(table, start=line - 1).headings()
            headers = ([cell.lower() for cell in heading] for heading in above)
            header = next((h for h in headers if "gain" in h and len(h) > 1), None)
            if header is None:
                return line, found[0], found[0] + 1, found[0] + 2
            return line, found[0], header.index("gain"), len(header)
    raise InputError(f"no row has a case's name and a gain. Write rows like {names[0]},12.5")


def read_answers(path: Path, names: list[str]) -> dict[str, float]:
    """Rows of a name and then a gain, or in any columns under a header that names ``gain``."""
    with located(path.name):
        table = read_cells(path)
        first, name_at, gain_at, width = _layout(table, names)
        answers: dict[str, float] = {}
        number = NumberReader(table.delimiter, table.place)
        for line, cells in replace(table, start=first - 1).rows():
            if any(cells[width:]):
                raise InputError(
                    f"{table.place(line)} has more than a name and a gain. Remove the rest, or "
                    "add a header that names the column gain. Decimal commas need semicolons."
                )
            cells += [""] * (width - len(cells))
            name, cell = _as_name(cells[name_at]), cells[gain_at]
            if name not in names:
                raise InputError(
                    f"{table.place(line)}: {shown(name)} is no case. {suggestion(name, names)}"
                )
            if name in answers:
                raise InputError(f"{table.place(line)}: {name} is answered twice. Remove one.")
            special = _SPECIAL.get(cell.lower().removeprefix("+"))
            if special is None and not is_number(cell):
                raise InputError(f"{table.place(line)}: {shown(cell)} is not a number, Inf or NaN.")
            answers[name] = number(cell, line, gain_at) if special is None else special
        number.finish()
        return answers


def judge_answers(
    path: Path, folder: Path, *, rtol: float, out: Path | None, expect: Expect = None
) -> Regression:
    """Judge a CSV of answers to the cases exported to a folder. A missing answer fails."""
    between("rtol", rtol, 0, 1)
    expected, exported = expected_names(expect), _exported(folder)
    answers = read_answers(path, [name for case in exported.cases for name in case.loop_names])

    def ask(case: Case) -> Answers:
        if not all(name in answers for name in case.loop_names):
            return "gave no answer"
        return [answers[name] for name in case.loop_names]

    return judge(exported, ask, rtol=rtol, expected=expected, out=out)
