"""Failures that are known, so that only new ones fail a run."""

import json
import os
from collections.abc import Iterable
from pathlib import Path

from testbed.errors import InputError
from testbed.files.text import read_text
from testbed.model.checks import located, shown, suggestion
from verification.regression.cases import REGRESSION_KINDS, case_names

Expect = str | os.PathLike[str] | Iterable[str] | None
MAX_BYTES = 10**7


def expected_names(expect: Expect) -> frozenset[str]:
    """The cases and kinds in a list, or in a file: one on each line, or the JSON of a run."""
    if not isinstance(expect, str | os.PathLike):
        return _checked(expect or ())
    with located(str(expect)):
        path = Path(expect)
        if path.is_file() and not path.stat().st_size:  # Every failure has been mended.
            return frozenset()
        text = read_text(path, MAX_BYTES)
        if text.lstrip().startswith("{"):
            return _checked(_failures_in(text))
        return _checked(
            filter(None, (line.partition("#")[0].strip() for line in text.splitlines()))
        )


def _failures_in(text: str) -> list[str]:
    try:
        return [failure["name"] for failure in json.loads(text)["failures"]]
    except (KeyError, TypeError, ValueError):
        raise InputError(
            "this is not what `oog regress --json` prints. Give that, or a name on each line."
        ) from None


def _checked(given: Iterable[str]) -> frozenset[str]:
    names, known = list(given), [*REGRESSION_KINDS, *case_names()]
    for name in names:
        if name not in known:
            hint = suggestion(str(name), known)
            raise InputError(f"{shown(name)} is no case, and no kind of case. {hint}")
    return frozenset(names)
