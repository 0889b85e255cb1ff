"""What a core got wrong, as a table, as JSON and as JUnit XML."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from testbed.files.atomic import replacing
from testbed.notes import Note
from testbed.result import Result, printable
from verification.regression.cases import Case


@dataclass(frozen=True, eq=False)
class Failure:
    """A failed case, and the smallest loops of its kind found to fail, with what they gave.

    One that was ``expected`` does not fail the run, and is not shrunk.
    """

    name: str
    kind: str
    message: str
    smallest: Case
    smallest_message: str
    files: tuple[Path, ...]
    expected: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Result):
    """``cases`` maps each case's name to its kind.

    The ``notes`` say what was left untested, and which known mistake the answers fit.
    """

    cases: dict[str, str]
    failures: tuple[Failure, ...]
    notes: tuple[Note, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether every failure was expected."""
        return all(failure.expected for failure in self.failures)

    @property
    def by_kind(self) -> dict[str, tuple[int, int]]:
        """The cases that passed, and all the cases, of each kind."""
        failed = Counter(failure.kind for failure in self.failures)
        return {k: (n - failed[k], n) for k, n in Counter(self.cases.values()).items()}

    def rows(self) -> list[tuple[str, str]]:
        example = {failure.kind: failure for failure in self.failures[::-1] if not failure.expected}
        known = Counter(failure.kind for failure in self.failures if failure.expected)
        rows = []
        for kind, (passed, total) in self.by_kind.items():
            text = _tally(passed, total, known[kind])
            if failure := example.get(kind):
                time = " in continuous time" if failure.smallest.time == "continuous" else ""
                loop = f"{failure.smallest.states} state(s){time}"
                text += f"  FAILED. With {loop} it {failure.smallest_message}."
                text += "".join(f" See {path}" for path in failure.files)
            rows.append((kind, text))
        total = len(self.cases)
        return [*rows, ("all", _tally(total - len(self.failures), total, known.total()))]

    def to_json(self) -> dict[str, Any]:
        failures = [
            {
                "name": failure.name,
                "kind": failure.kind,
                "message": failure.message,
                "states": failure.smallest.states,
                "expected": failure.expected,
                "files": [str(path) for path in failure.files],
            }
            for failure in self.failures
        ]
        kinds = {k: {"passed": good, "cases": total} for k, (good, total) in self.by_kind.items()}
        return {"passed": self.passed, "failures": failures, "kinds": kinds, "notes": self.notes}

    def to_dataset(self) -> xr.Dataset:
        """Each case's kind, whether it passed or failed as expected, and what went wrong."""
        messages = {failure.name: failure.message for failure in self.failures}
        known = {failure.name for failure in self.failures if failure.expected}
        columns = {
            "kind": list(self.cases.values()),
            "passed": [name not in messages for name in self.cases],
            "expected": [name in known for name in self.cases],
            "message": [messages.get(name, "") for name in self.cases],
        }
        variables = {name: ("case", np.array(column)) for name, column in columns.items()}
        return xr.Dataset(variables, {"case": np.array(list(self.cases))})

    def write_junit(self, path: str | Path) -> None:
        known = sum(failure.expected for failure in self.failures)
        numbers = {"tests": len(self.cases), "failures": len(self.failures) - known}
        counts = {key: str(n) for key, n in (numbers | {"errors": 0, "skipped": known}).items()}
        root = ElementTree.Element("testsuites", counts)
        element = ElementTree.SubElement(root, "testsuite", counts, name="oog regress")
        failures = {failure.name: failure for failure in self.failures}
        for name, kind in self.cases.items():
            case = ElementTree.SubElement(element, "testcase", classname=kind, name=name)
            if failure := failures.get(name):
                tag = "skipped" if failure.expected else "failure"
                entry = ElementTree.SubElement(case, tag, message=printable(failure.message))
                entry.text = printable(" ".join(map(str, failure.files)))
        with replacing(path) as temporary:
            ElementTree.ElementTree(root).write(temporary, "utf-8", xml_declaration=True)


def _tally(passed: int, total: int, known: int) -> str:
    return f"{passed} of {total}" + (f", and {known} failed as expected" if known else "")
