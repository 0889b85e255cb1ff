"""What the report tells its reader to worry about."""

import html
import re
from dataclasses import replace

import pytest

import testbed
import verification
from tests.support.verifying import verified
from verification.report.exposure import exposure


def lag(limit=None, parameters=None):
    """y_p = k a / (z − 0.6) and y_r = a, so the peak is 1.25 k."""
    loop = {"A": 0.6, "B": "k" if parameters else 1, "Cp": 1, "Dr": 1, "outputs": ["level"]}
    limits = {} if limit is None else {"level": limit}
    return testbed.Scenario.from_loop(
        loop, parameters=parameters, units={"level": "m"}, limits=limits
    )


@pytest.fixture
def without_checks(monkeypatch):
    monkeypatch.setattr("verification.checks.verify._checks", lambda *_: iter(()))


def page_of(result, folder):
    return html.unescape(verification.write_report(result, folder).read_text("utf-8"))


UNCERTAIN = {"k": testbed.Uniform(0.8, 1.2)}


@pytest.mark.parametrize(
    ("limit", "parameters", "level", "lead"),
    [
        (None, None, "unknown", "A stealthy attack that ends can do only limited harm."),
        (2, None, "safe", "Safe: no attack can push “level” past its limit before an alarm."),
        (1, None, "danger", "Unsafe: an attack can push “level” past its limit before any alarm."),
        (1.25 * 1.19, UNCERTAIN, "caution", "Unknown: an attack may be able to push “level”"),
        (1.25 * 1.1, UNCERTAIN, "danger", "Unsafe"),
    ],
)
def test_the_first_lines_word_the_verdict(limit, parameters, level, lead, without_checks):
    found = exposure(verification.verify(lag(limit, parameters)))
    assert (found.level, found.lead[: len(lead)]) == (level, lead)


def test_the_page_opens_with_the_attack_that_its_verdict_is_about(tmp_path):
    result = verification.verify(lag(1))
    page = page_of(result, tmp_path)
    opening = page[: page.index("What to do")]
    assert re.search("“level” goes from 0 m to -?1.25 m", opening)
    assert result.reach.verdict.model in opening
    assert result.reach.verdict.alarm in opening
    assert re.findall('<img alt="(.*?)"', opening) == ["The attack against time"]
    assert page.index("What to do") < page.index("Attacks that end") < page.index("Confirmed")


def test_unlimited_harm_leads_in_red_and_empty_figures_are_left_out(tmp_path):
    page = page_of(verified("vehicle"), tmp_path)
    assert re.search(r'class="finding danger">\s*<p class="lead">[^<]*without bound', page)
    assert not {"risk", "parameters", "impacts"} & {path.stem for path in tmp_path.glob("*.png")}


def test_an_unbounded_peak_under_a_finite_gain_is_not_called_past_a_limit(without_checks):
    """y_p = y_r = a in continuous time: a short pulse is as high as one likes."""
    found = exposure(verification.verify(testbed.ClosedLoop(-1, 1, 0, 1, 0, 1, time="continuous")))
    assert found.lead == "A stealthy attack can push “P1” without bound."


def test_a_failed_check_comes_first(without_checks):
    failed = replace(verification.verify(lag(2)), checks=(verification.Check("any", False),))
    assert (exposure(failed).level, exposure(failed).lead[:14]) == ("danger", "A check failed")


def test_sums_over_different_units_get_a_note():
    process = testbed.Process([[0.5, 0], [0, 0.5]], [1, 1], [[1, 0], [0, 1]], sensors=["T", "h"])
    for units, count in (({"T": "K", "h": "m"}, 1), ({"T": "K", "h": "K"}, 0)):
        scenario = testbed.Scenario(process, None, testbed.Kalman(), units=units)
        notes = testbed.gain(scenario).notes
        assert sum("The harm adds up" in note for note in notes) == count
        for found in (notes, testbed.reach(scenario).notes):
            assert sum("One energy threshold" in note for note in found) == count
