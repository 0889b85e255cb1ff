"""A verdict on a linearisation is none on the equations."""

import math

import pytest

import testbed
import verification
from testbed import Process, Scenario
from tests.support.verdicts import code, draining
from verification.report.exposure import exposure

#: Each has no slope at rest, and settles past 2 under a full input.
FLAT = {"dead band": "5 * (max(u - 0.1, 0) + min(u + 0.1, 0))", "square law": "5 * u^2"}


def flat(name, **options):
    equations = {"T": f"({FLAT[name]} - T) / 4"}
    process = Process(equations=equations, guess={"T": 0}, actuators=["u"], time="continuous")
    given = {"ranges": {"u": 1}, "alarms": {"T": 9}, "limits": {"T": (-math.inf, 2)}}
    return Scenario(process, None, sample_time=1, operating_point={"u": 0}, **(given | options))


@pytest.mark.parametrize(("limit", "safety"), [(3.5, "safe"), (2.5, "unsafe")])
def test_every_verdict_on_a_linearisation_says_so(limit, safety):
    scenario = draining(limit)
    for result in (testbed.reach(scenario, linear=True), testbed.judge(scenario.linearised())):
        (note,) = [note for note in result.notes if note.code == "linearised"]
        assert (result.safety, note.severity) == (safety, "warning")
    assert result.model == "the linearised equations"
    assert result.why.startswith("On the linearisation") == (safety == "safe")
    assert "linearised" not in [note.code for note in testbed.judge(scenario).notes]


@pytest.mark.parametrize("name", FLAT)
def test_a_linearisation_with_no_slope_shows_nothing(name):
    assert testbed.simulate(flat(name), [1.0] * 20).highest > 2
    assert code(flat(name), linear=True) == ("unknown", "no-slope")
    searched = testbed.judge(flat(name))
    assert searched.safety != "safe"
    assert "--linear" not in searched.why


@pytest.mark.parametrize("linear", [False, True])
def test_verify_never_confirms_from_a_linearisation_that_no_attack_does_harm(linear):
    result = verification.verify(flat("square law", limits={}), linear=linear)
    confirmed, _, doubted = result.headline.partition("Not confirmed")
    assert "no attack does harm" in doubted
    assert "no attack does harm" not in confirmed
    assert ("not on the equations" in result.headline) == linear
    assert "may still do some" in exposure(result).lead


def test_verify_confirms_no_bound_of_zero_on_a_linearisation():
    headline = verification.verify(flat("dead band"), linear=True).headline
    assert "the bound before the alarm" in headline.partition("Not confirmed")[2]


def test_the_report_of_a_safe_linearisation_is_not_green():
    result = verification.verify(draining(3.5), linear=True)
    assert exposure(result)[:2] == (
        "caution",
        "Safe on the linearisation: no attack can push “h” past its limit before an alarm.",
    )
    assert "linearised" in [note.code for note in result.notes]
    assert "the linearisation is safe" in result.advice.summary
