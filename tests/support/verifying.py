"""Verifications that several tests share, and a way to run only the checks that a test is about."""

from functools import cache

import testbed
import verification
from testbed.files.scenarios import cases
from tests.conftest import LONG
from verification.checks import lower, real, upper, verify

#: The cases that need no check and no kind of model that another lacks are left to the long run.
VERIFIED = [
    case.name for case in cases() if LONG or not case.name.startswith(("tank-", "hydro", "platoon"))
]


@cache
def verified(case):
    """The whole verification of a built-in case."""
    return verification.verify(testbed.load(case), seed=1)


def verdicts(result):
    return {check.name: check.passed for check in result.checks}


def only(monkeypatch, *stages):
    """Have `verify` run these stages of its checks, such as "worst_attack", and find no peaks."""
    kept = {f"check_{stage}" for stage in (*stages, "claim", "baseline")}
    known = {name: module for module in (verify, lower, upper, real) for name in vars(module)}
    assert kept <= set(known)
    for name, module in known.items():
        if name.startswith("check_") and name not in kept:
            monkeypatch.setattr(module, name, lambda *_: ())
    monkeypatch.setattr(verify, "_reach", lambda *_: (None, []))
