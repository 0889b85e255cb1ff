"""What the report tells its reader to worry about, and to do."""

import html
import re
import shlex
from dataclasses import replace

import pytest
from typer.testing import CliRunner

import testbed
import verification
from verification.cli import app
from verification.report.advice import actions
from verification.report.exposure import exposure


def lag(limit=None, parameters=None):
    """y_p = k a / (z − 0.6) and y_r = a, so the peak is 1.25 k."""
    loop = {"A": 0.6, "B": "k" if parameters else 1, "Cp": 1, "Dr": 1, "outputs": ["level"]}
    limits = {} if limit is None else {"level": limit}
    return testbed.Scenario.from_loop(
        loop, parameters=parameters, units={"level": "m"}, limits=limits
    )


@pytest.fixture(autouse=True)
def without_the_slow_checks(monkeypatch):
    for stage in ("check_value_at_risk", "check_robust", "check_peaks", "check_alarm_rate"):
        monkeypatch.setattr(f"verification.checks.verify.{stage}", lambda *_: ())


@pytest.mark.parametrize(
    ("limit", "level", "finding"),
    [
        (None, "unknown", "no limit set"),
        (2, "safe", "within its limit"),
        (1, "danger", "1.2 times its limit"),
    ],
)
def test_the_colour_follows_the_limit(limit, level, finding):
    found = exposure(verification.verify(lag(limit)))
    assert (found.level, found.outputs[0].nominal, found.outputs[0].finding) == (
        level,
        "1.25 m",
        finding,
    )


@pytest.mark.parametrize(("limit", "level"), [(1.25 * 1.19, "caution"), (1.25 * 1.1, "danger")])
def test_plants_past_the_limit_colour_a_safe_nominal_one(limit, level):
    assert (
        exposure(verification.verify(lag(limit, {"k": testbed.Uniform(0.8, 1.2)}))).level == level
    )


@pytest.mark.parametrize(("limit", "level"), [(1.3, "danger"), (2, "caution")])
def test_too_few_plants_are_never_called_safe(limit, level):
    result = verification.verify(lag(limit, {"k": testbed.Uniform(0.8, 1.2)}), samples=20)
    assert (exposure(result).level, exposure(result).has_var) == (level, False)


def test_unlimited_harm_leads_in_red_and_empty_figures_are_left_out(vehicle, tmp_path):
    page = verification.write_report(verification.verify(vehicle), tmp_path).read_text("utf-8")
    assert re.search(r'class="finding danger">\s*<p class="lead">[^<]*without bound', page)
    assert page.index("without bound") < page.index("What to do") < page.index("Confirmed")
    assert not {"risk", "parameters", "impacts"} & {path.stem for path in tmp_path.glob("*.png")}


def test_an_unbounded_peak_under_a_finite_gain_is_not_called_past_a_limit():
    """y_p = y_r = a in continuous time: a short pulse is as high as one likes."""
    found = exposure(verification.verify(testbed.ClosedLoop(-1, 1, 0, 1, 0, 1, time="continuous")))
    assert found.lead == "A stealthy attack can push “P1” without bound."


def test_a_failed_check_comes_first():
    result = verification.verify(lag(2))
    failed = replace(result, checks=(*result.checks, verification.Check("any", False)))
    assert (exposure(failed).level, exposure(failed).lead[:14]) == ("danger", "A check failed")


def test_the_advice_is_ranked_by_the_var():
    found = actions(verification.verify(testbed.load("power-network")), ["power-network"])
    protect = next(action for action in found if "east" in action.title)
    assert "from 18.9 to 3.28" in protect.effect
    assert protect.command == "oog allocate power-network --budget 1"
    assert len(found) == 2
    assert found[0].factor >= found[1].factor > 1


def test_the_advised_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    testbed.save(
        testbed.Scenario.from_loop({"A": 0.6, "B": [1, 2], "Cp": 1, "Dr": [[1, 0], [0, 1]]}),
        "a b.toml",
    )
    assert CliRunner().invoke(app, ["verify", "a b.toml", "--out", "."]).exit_code == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    commands = [shlex.split(html.unescape(c)) for c in re.findall("<pre>(oog .*?)</pre>", page)]
    assert sorted(command[1] for command in commands) == ["allocate", "harden"]
    assert [CliRunner().invoke(app, command[1:]).exit_code for command in commands] == [0, 0]
    hardened = testbed.load("a b-hardened.toml")
    assert testbed.gain(hardened).value < 0.4 * testbed.gain(testbed.load("a b.toml")).value
    assert verification.verify(hardened).passed
    assert (tmp_path / "a b-hardened-filter.mat").exists()


def test_sums_over_different_units_get_a_note():
    process = testbed.Process([[0.5, 0], [0, 0.5]], [1, 1], [[1, 0], [0, 1]], sensors=["T", "h"])
    for units, count in (({"T": "K", "h": "m"}, 1), ({"T": "K", "h": "K"}, 0)):
        scenario = testbed.Scenario(process, None, testbed.Kalman(), units=units)
        notes = testbed.gain(scenario).notes
        assert sum("The harm adds up" in note for note in notes) == count
        for found in (notes, testbed.reach(scenario).notes):
            assert sum("One energy threshold" in note for note in found) == count
