"""Run a gain function on the suite, and shrink what fails."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import testbed
from testbed.files.atomic import make_folder
from testbed.model.blocks import Time
from testbed.model.loop import ClosedLoop
from testbed.notes import Note
from testbed.options import between
from testbed.progress import Progress, silent
from testbed.result import channel_list, printable
from verification.regression.cases import Case, Suite, build_case, suite
from verification.regression.expected import Expect, expected_names
from verification.regression.mistakes import diagnosis
from verification.regression.result import Failure, Regression

GainFunction = Callable[..., float]
#: A core's gain for each loop of a case, or else what it did in place of answering.
Answers = list[float] | str
# A failure is sought again at these sizes, with so many fresh cases at each.
SHRUNK_SIZES, SHRINK_ATTEMPTS = (*range(13), 16, 24, 40, 60, 100, 150, 200), 4


def own_gain(
    A: ArrayLike,
    B: ArrayLike,
    Cp: ArrayLike,
    Dp: ArrayLike,
    Cr: ArrayLike,
    Dr: ArrayLike,
    *,
    time: Time = "discrete",
) -> float:
    """This product's gain in the form that :func:`regress` calls: ``verification:own_gain``."""
    return testbed.gain(ClosedLoop(A, B, Cp, Dp, Cr, Dr, time=time)).value


def _takes_time(function: GainFunction) -> bool:
    with suppress(KeyError, TypeError, ValueError):  # Compiled code may have no signature.
        # With any other default, the argument means something else.
        default = inspect.signature(function).parameters["time"].default
        return default in (inspect.Parameter.empty, "discrete", "continuous")
    return False


def _ask(function: GainFunction, case: Case) -> Answers:
    answers, options = [], {"time": case.time} if _takes_time(function) else {}
    for loop in case.loops:
        try:
            answer = function(*(np.array(matrix) for matrix in loop.matrices), **options)
        except (Exception, SystemExit) as error:
            return f"raised {type(error).__name__}: {str(error)[:300]}"
        value = np.asarray(
            answer if isinstance(answer, float | int | np.number | np.ndarray) else None
        )
        if value.size != 1 or value.dtype.kind not in "fiu":
            return f"returned {repr(answer)[:80]}, which is not a real number"
        answers.append(float(value.item()))
    return answers


def _fault(case: Case, answers: Answers, rtol: float) -> str | None:
    if isinstance(answers, str):
        return answers
    return "returned NaN" if any(map(math.isnan, answers)) else case.rule.broken(answers, rtol)


def _shrink(
    function: GainFunction, case: Case, message: str, seed: int, rtol: float
) -> tuple[Case, str]:
    """Smaller cases are built afresh, as cutting a loop down would lose its known answer."""
    for size in (size for size in SHRUNK_SIZES if size < case.size):
        for attempt in range(1, SHRINK_ATTEMPTS + 1):
            smaller = build_case(case.kind, size, case.time, seed, attempt)
            if (found := _fault(smaller, _ask(function, smaller), rtol)) is not None:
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
    cases: Suite,
    ask: Callable[[Case], Answers],
    *,
    rtol: float,
    expected: frozenset[str],
    out: str | Path | None,
    shrink: Callable[[Case, str], tuple[Case, str]] = lambda case, message: (case, message),
    progress: Progress = silent,
) -> Regression:
    """Find each case's fault, and save one counterexample for each kind that has a new one."""
    failures: list[Failure] = []
    smallest: dict[str, tuple[Case, str, tuple[Path, ...]]] = {}
    answered: list[tuple[Case, float]] = []
    for done, case in enumerate(cases.cases, 1):
        if not isinstance(answers := ask(case), str):
            answered.append((case, answers[0]))
        message = _fault(case, answers, rtol)
        if message is not None and not expected.isdisjoint((case.name, case.kind)):
            failures.append(Failure(case.name, case.kind, message, case, message, (), True))
        elif message is not None:
            if case.kind not in smallest:
                shrunk = shrink(case, message)
                smallest[case.kind] = (*shrunk, _save_case(*shrunk, out))
            failures.append(Failure(case.name, case.kind, message, *smallest[case.kind]))
        progress("cases", done, len(cases.cases))
    kinds = {case.name: case.kind for case in cases.cases}
    notes = [*(diagnosis(answered) if failures else ()), *cases.notes]
    failed = {name for failure in failures for name in (failure.name, failure.kind)}
    # A kind may still fail on those of its cases that were too large to be run.
    is_capped = any(note.code == "untested-sizes" for note in cases.notes)
    tested = [*kinds, *(() if is_capped else kinds.values())]
    if mended := sorted(expected.intersection(tested) - failed):
        text = f"These were expected to fail, and now pass: {channel_list(mended)}."
        notes.append(Note(f"{text} Take them off the list, so that they stay mended.", "mended"))
    return Regression(kinds, tuple(failures), tuple(notes))


def regress(
    function: GainFunction,
    *,
    seed: int = 0,
    rtol: float = 1e-4,
    kinds: Sequence[str] | None = None,
    max_states: int | None = None,
    expect: Expect = None,
    out: str | Path | None = None,
    progress: Progress = silent,
) -> Regression:
    """Judge ``function(A, B, Cp, Dp, Cr, Dr)``, which returns the gain, or ``inf``.

    An exception or a NaN fails that case. A function that has the argument ``time`` gets
    ``"discrete"`` or ``"continuous"`` in it, and is judged in both.

    Parameters
    ----------
    kinds
        Some of ``REGRESSION_KINDS``. By default all.
    max_states
        Leave out the larger loops, for a slow function. A note says what that leaves untested.
    expect
        Failures that are known, and so do not fail the run: the names of cases or of kinds, or a
        file that has one on each line, or the JSON of an earlier run.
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
    expected = expected_names(expect)
    cases = suite(seed, kinds, max_states=max_states, continuous=_takes_time(function))
    ask, shrink = partial(_ask, function), partial(_shrink, function, seed=seed, rtol=rtol)
    return judge(
        cases, ask, rtol=rtol, expected=expected, out=out, shrink=shrink, progress=progress
    )
