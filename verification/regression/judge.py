"""Run a gain function on the suite, and shrink what fails."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import testbed
from testbed.files.atomic import make_folder, replacing
from testbed.model.loop import ClosedLoop
from testbed.options import between, whole
from testbed.progress import Progress, silent
from testbed.result import Result, printable
from verification.regression.cases import Case, build_case, suite

GainFunction = Callable[..., float]
# Fresh cases tried at each smaller size, in search of one that fails too.
SHRINK_ATTEMPTS = 4


def own_gain(
    A: ArrayLike, B: ArrayLike, Cp: ArrayLike, Dp: ArrayLike, Cr: ArrayLike, Dr: ArrayLike
) -> float:
    """This product's gain in the form that :func:`regress` calls: ``verification:own_gain``."""
    return testbed.gain(ClosedLoop(A, B, Cp, Dp, Cr, Dr)).value


@dataclass(frozen=True, eq=False)
class Failure:
    """A failed case, and the smallest loops of its kind found to fail, with what they gave."""

    name: str
    kind: str
    message: str
    smallest: Case
    smallest_message: str
    files: tuple[Path, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Result):
    """``cases`` maps each case's name to its kind."""

    cases: dict[str, str]
    failures: tuple[Failure, ...]

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def by_kind(self) -> dict[str, tuple[int, int]]:
        """The cases that passed, and all the cases, of each kind."""
        failed = Counter(failure.kind for failure in self.failures)
        return {k: (n - failed[k], n) for k, n in Counter(self.cases.values()).items()}

    def rows(self) -> list[tuple[str, str]]:
        example = {failure.kind: failure for failure in reversed(self.failures)}
        rows = []
        for kind, (passed, total) in self.by_kind.items():
            text = f"{passed} of {total}"
            if failure := example.get(kind):
                states = len(failure.smallest.loops[0].A)
                text += f"  FAILED. With {states} state(s) it {failure.smallest_message}."
                text += "".join(f" See {path}" for path in failure.files)
            rows.append((kind, text))
        return [*rows, ("all", f"{len(self.cases) - len(self.failures)} of {len(self.cases)}")]

    def to_json(self) -> dict[str, Any]:
        failures = [
            {
                "name": failure.name,
                "kind": failure.kind,
                "message": failure.message,
                "states": len(failure.smallest.loops[0].A),
                "files": [str(path) for path in failure.files],
            }
            for failure in self.failures
        ]
        kinds = {k: {"passed": good, "cases": total} for k, (good, total) in self.by_kind.items()}
        return {"passed": self.passed, "failures": failures, "kinds": kinds, "notes": ()}

    def to_dataset(self) -> xr.Dataset:
        """Each case's kind, whether it passed, and if not, what went wrong."""
        messages = {failure.name: failure.message for failure in self.failures}
        columns = {
            "kind": list(self.cases.values()),
            "passed": [name not in messages for name in self.cases],
            "message": [messages.get(name, "") for name in self.cases],
        }
        variables = {name: ("case", np.array(column)) for name, column in columns.items()}
        return xr.Dataset(variables, {"case": np.array(list(self.cases))})

    def write_junit(self, path: str | Path) -> None:
        counts = {"tests": str(len(self.cases)), "failures": str(len(self.failures)), "errors": "0"}
        root = ElementTree.Element("testsuites", counts)
        element = ElementTree.SubElement(root, "testsuite", counts, name="oog regress")
        failures = {failure.name: failure for failure in self.failures}
        for name, kind in self.cases.items():
            case = ElementTree.SubElement(element, "testcase", classname=kind, name=name)
            if failure := failures.get(name):
                entry = ElementTree.SubElement(case, "failure", message=printable(failure.message))
                entry.text = printable(" ".join(map(str, failure.files)))
        with replacing(path) as temporary:
            ElementTree.ElementTree(root).write(temporary, "utf-8", xml_declaration=True)


def _ask(function: GainFunction, case: Case, rtol: float) -> str | None:
    answers = []
    for loop in case.loops:
        try:
            answer = function(*(np.array(matrix) for matrix in loop.matrices))
        except (Exception, SystemExit) as error:
            return f"raised {type(error).__name__}: {str(error)[:300]}"
        value = np.asarray(
            answer if isinstance(answer, float | int | np.number | np.ndarray) else None
        )
        if value.size != 1 or value.dtype.kind not in "fiu":
            return f"returned {repr(answer)[:80]}, which is not a real number"
        answers.append(float(value.item()))
    return verdict(case, answers, rtol)


def verdict(case: Case, answers: Sequence[float], rtol: float) -> str | None:
    return "returned NaN" if any(map(math.isnan, answers)) else case.rule.broken(answers, rtol)


def _shrink(
    function: GainFunction, case: Case, message: str, seed: int, rtol: float
) -> tuple[Case, str]:
    """Smaller cases are built afresh, as cutting a loop down would lose its known answer."""
    for size in range(case.size):
        for attempt in range(1, SHRINK_ATTEMPTS + 1):
            smaller = build_case(case.kind, size, seed, attempt)
            if (found := _ask(function, smaller, rtol)) is not None:
                return smaller, found
    return case, message


def _save_case(case: Case, message: str, folder: str | Path | None) -> tuple[Path, ...]:
    if folder is None:
        return ()
    make_folder(Path(folder))
    paths = tuple(Path(folder) / f"{name}.toml" for name in case.loop_names)
    for loop, path in zip(case.loops, paths, strict=True):
        description = printable(f"The function under test {message}.")
        testbed.save(testbed.Scenario.from_loop(loop, description=description), path)
    return paths


def judge(
    cases: Sequence[Case],
    fault: Callable[[Case], str | None],
    out: str | Path | None,
    shrink: Callable[[Case, str], tuple[Case, str]] = lambda case, message: (case, message),
    progress: Progress = silent,
) -> Regression:
    """Find each case's fault, and save one counterexample for each kind that has any."""
    failures: list[Failure] = []
    smallest: dict[str, tuple[Case, str, tuple[Path, ...]]] = {}
    for done, case in enumerate(cases, 1):
        if (message := fault(case)) is not None:
            if case.kind not in smallest:
                shrunk = shrink(case, message)
                smallest[case.kind] = (*shrunk, _save_case(*shrunk, out))
            failures.append(Failure(case.name, case.kind, message, *smallest[case.kind]))
        progress("cases", done, len(cases))
    return Regression({case.name: case.kind for case in cases}, tuple(failures))


def regress(
    function: GainFunction,
    *,
    seed: int = 0,
    rtol: float = 1e-4,
    kinds: Sequence[str] | None = None,
    out: str | Path | None = None,
    progress: Progress = silent,
) -> Regression:
    """Judge ``function(A, B, Cp, Dp, Cr, Dr)``, which returns the gain, or ``inf``.

    An exception or a NaN fails that case.

    Parameters
    ----------
    kinds
        Some of ``REGRESSION_KINDS``. By default all.
    out
        A folder for the counterexamples, as scenario files.

    Examples
    --------
    >>> regress(own_gain, kinds=["zero_at_1"]).passed
    True
    >>> regress(lambda *matrices: 1.0, kinds=["zero_at_1"]).failures[0].message
    'gave 1, but it is inf: it was built to have that gain'
    """
    if not callable(function):
        raise testbed.InputError(f"{function!r} is not a function.")
    between("rtol", rtol, 0, 1)
    cases = suite(whole("seed", seed, 0), kinds)
    ask, shrink = (
        partial(_ask, function, rtol=rtol),
        partial(_shrink, function, seed=seed, rtol=rtol),
    )
    return judge(cases, ask, out, shrink, progress)
