"""`oog verify` on the plants that people bring: it must fail no right model."""

import pytest

import testbed
import verification
from tests.conftest import LONG
from tests.support import physical
from tests.support.verifying import only, verdicts
from verification.checks.lower import WORST_ATTACK
from verification.checks.sampling import SAMPLING
from verification.checks.verdict import headline


@pytest.mark.parametrize("index", range(300 if LONG else 6))
def test_no_right_model_fails(index):
    scenario = physical.draw(index)
    result = verification.verify(scenario)
    assert [(c.name, c.detail) for c in result.checks if c.passed is False] == []
    found = verdicts(result)
    assert found["blocks match the assembled loop"]
    if "platoon" in scenario.name and not found[WORST_ATTACK]:
        # Sampling makes its peak too narrow to attack, or to decide, and the gain says so.
        assert not result.gain.decided or result.gain.practical_impact is not None
    else:
        assert found[WORST_ATTACK]
        assert found["state returns to rest"]
        assert found["no random attack does better"] or found["Riccati P dissipates"]


def test_a_peak_too_narrow_to_attack_is_not_confirmed_and_not_failed(monkeypatch):
    only(monkeypatch, "routes", "worst_attack", "random_attacks")
    result = verification.verify(physical.platoon_of(3, 0.02))
    assert result.passed
    assert "Not confirmed: the gain" in headline(result)


def test_a_continuous_peak_at_infinite_frequency_is_confirmed():
    """Gp = (2s + 1)/(s + 1) and Gr = 1, so the ratio rises from 1 to 4."""
    result = verification.verify(testbed.ClosedLoop(-1, 1, -1, 2, None, 1, time="continuous"))
    assert (result.gain.value, result.gain.frequency) == (pytest.approx(4), float("inf"))
    assert headline(result).startswith("Confirmed: the gain")


@pytest.mark.parametrize(
    ("entry", "passed"),
    [
        ("exp(-2.4*s)/(5*s + 1)", {True}),
        ("(3*s + 1)*exp(-2*s)/(5*s + 1)", {True}),
        ("(3*s + 1)*exp(-0.3*s)/(5*s + 1)", {True}),
        ("1/((1e-7*s + 1)*(s + 1))", {True}),
        ("exp(-1.999*s)/(1e-3*s + 1)", {True, None}),
    ],
)
def test_a_right_dead_time_is_not_failed(entry, passed, monkeypatch):
    only(monkeypatch, "sampling")
    process = testbed.Process(transfer=[[entry]], time="continuous")
    scenario = testbed.Scenario(process, None, testbed.Detector(E=1), sample_time=1)
    assert verdicts(verification.verify(scenario))[SAMPLING] in passed
