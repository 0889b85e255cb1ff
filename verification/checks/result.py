"""Verdicts."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

import testbed
from testbed.advice import Advice
from testbed.model.immutable import set_fields
from testbed.notes import Note
from testbed.result import Result, figure

#: The chance that a correct product fails a statistical test. With four, a run's is under 1e-3.
FALSE_ALARM = 2e-4
CLAIM = "claimed gain"
_NO_ADVICE = Advice((), "No change was tried.")


@dataclass(frozen=True)
class Check:
    """A prediction and a measurement.

    ``passed`` is None if the check was skipped. ``powerless`` says that it was skipped because a
    wrong prediction would have passed too.
    """

    name: str
    passed: bool | None
    expected: float = math.nan
    measured: float = math.nan
    detail: str = ""
    powerless: bool = False

    def __post_init__(self) -> None:
        # NumPy's scalars become Python's, so that ``passed is False`` means what it says.
        passed = None if self.passed is None else bool(self.passed)
        set_fields(
            self, passed=passed, expected=float(self.expected), measured=float(self.measured)
        )

    @property
    def verdict(self) -> str:
        return {True: "passed", False: "FAILED", None: "skipped"}[self.passed]


def unless_powerless(check: Check, reason: str | None) -> Check:
    """The check, or a skipped one if it passed and there is a reason why it could not fail."""
    if reason is None or not check.passed:
        return check
    return replace(check, passed=None, powerless=True, detail=f"{reason} {check.detail}".strip())


def shown(value: float) -> str:
    return "–" if math.isnan(value) else figure(value, 9 if abs(value) > 1e-3 else 3)


def tabulated(checks: tuple[Check, ...]) -> xr.Dataset:
    return xr.Dataset(
        {
            "verdict": ("check", np.array([check.verdict.lower() for check in checks])),
            "expected": ("check", [check.expected for check in checks]),
            "measured": ("check", [check.measured for check in checks]),
            "detail": ("check", np.array([check.detail for check in checks])),
        },
        {"check": np.array([check.name for check in checks])},
    )


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Result):
    """The checks on one scenario.

    Attributes
    ----------
    gain, risk
        The predictions that were put to the test. ``risk`` is None if nothing is uncertain.
    reach
        How far each output can be pushed, or None if that could not be computed.
    advice
        What to change, with the best first.
    data
        The checks and the evidence for them, as saved in ``verification.nc``.
    """

    checks: tuple[Check, ...]
    gain: testbed.Gain
    risk: testbed.Risk | None
    notes: tuple[Note, ...]
    data: xr.Dataset
    reach: testbed.Reach | None = None
    advice: Advice = _NO_ADVICE
    #: Whether the gain is that of a stand-in for equations or for a simulator.
    _stands_in: bool = False
    #: Whether the checks too ran on the linearisation, in place of the equations.
    _is_linearised: bool = False

    @property
    def passed(self) -> bool:
        """Whether no check failed. A skipped check neither passes nor fails."""
        return not any(check.passed is False for check in self.checks)

    @property
    def tally(self) -> str:
        verdicts = [check.verdict for check in self.checks]
        counts = ((verdicts.count(word), word.lower()) for word in ("passed", "FAILED", "skipped"))
        return "Checks: " + ", ".join(f"{count} {word}" for count, word in counts if count) + "."

    @property
    def headline(self) -> str:
        """What was confirmed and what was not, in a sentence or two."""
        from verification.checks.verdict import headline  # It needs every check's name.

        return headline(self)

    def table(self) -> list[tuple[str, str, str, str]]:
        """Each check's name, prediction, measurement and verdict."""
        return [(c.name, shown(c.expected), shown(c.measured), c.verdict) for c in self.checks]

    def remarks(self) -> list[str]:
        """Why each check failed or was skipped, what became of a claim, and the headline."""
        explained: dict[str, list[str]] = {}
        for check in self.checks:
            if not check.passed or check.name == CLAIM:
                explained.setdefault(check.detail, []).append(check.name)
        lines = [f"{'; '.join(names)}: {detail}" for detail, names in explained.items()]
        if self.gain.decided and not self.gain.bounded:  # A skipped check tells of the rest.
            lines.append(f"The gain is unbounded. {self.gain.reason}")
        return [*lines, f"{self.headline} {self.tally}"]

    def to_dataset(self) -> xr.Dataset:
        return self.data

    def to_json(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "verdict": self.headline,
            "checks": [asdict(check) | {"skipped": check.passed is None} for check in self.checks],
            "gain": self.gain.value,
            "value_at_risk": self.risk and self.risk.value_at_risk,
            "safety": "unknown" if self.reach is None else self.reach.safety,
            **self.advice.to_json(),
            "notes": self.notes,
            "seed": int(self.data.attrs["seed"]),
        }

    def rows(self) -> list[tuple[str, str]]:
        return [
            (name, f"{verdict}: predicted {expected}, measured {measured}")
            for name, expected, measured, verdict in self.table()
        ]
