"""The advice is ranked by what cures the finding, and its commands keep its promises."""

import json
import math
import shlex

import pytest
from typer.testing import CliRunner

import testbed
import verification
from testbed.advice import Harm, advice_by_impact, advice_by_verdict, by_verdict
from testbed.files.scenarios import cases
from testbed.safety import ORDER, judge
from tests.support.verifying import only
from verification.cli import app


def lags(*gains, limit=1.0, names=None, **options):
    """y_p = Σ gain a / (z − 0.6) and y_r = a, so the peak is 1.25 ‖gains‖ √threshold."""
    count = len(gains)
    rows = [[float(i == j) for j in range(count)] for i in range(count)]
    loop = {"A": 0.6, "B": [list(gains)], "Cp": 1, "Dr": rows, "outputs": ["level"]}
    loop |= {"actuators": names} if names else {}
    return testbed.Scenario.from_loop(loop, limits={"level": limit} if limit else {}, **options)


def advised(scenario, **options):
    return advice_by_verdict(scenario, judge(scenario, **options), options)


def run(command):
    result = CliRunner().invoke(app, [*shlex.split(command)[1:], "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_a_safe_loop_gets_no_advice():
    assert advised(lags(0.5)).changes == ()


def test_each_kind_of_change_is_ranked_and_its_command_gives_its_verdict(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = lags(1, 0.4, names=["big, one", "small"], noise=testbed.Noise(measurement=0.01))
    testbed.save(scenario, "a b.toml")
    changes = advised(scenario).for_source(["a b.toml"]).changes
    ranks = [(ORDER.index(change.safety), change.share_of_limit) for change in changes]
    assert ranks == sorted(ranks)
    assert {change.kind for change in changes} == {"protect", "threshold", "harden"}
    assert (changes[0].action, changes[0].safety) == ("Protect “big, one”", "safe")
    assert changes[0].share_of_limit == pytest.approx(1.25 * 0.4, rel=0.01)
    assert [run(change.command)["safety"] for change in changes] == [c.safety for c in changes]
    hardened = next(change for change in changes if change.kind == "harden")
    assert testbed.load("a b-hardened.toml").threshold == hardened.scenario.threshold > 1


def test_several_channels_are_protected_where_one_is_not_enough():
    first = advised(lags(1, 0.2, 2)).changes[0]
    assert (first.scenario.channels, first.safety) == (("A2",), "safe")


def test_the_only_channel_can_be_protected(tmp_path):
    testbed.save(lags(1), tmp_path / "one.toml")
    first = advised(lags(1)).for_source([str(tmp_path / "one.toml")]).changes[0]
    assert (first.share_of_limit, first.safety, run(first.command)["safety"]) == (0, "safe", "safe")


def test_a_threshold_is_not_lowered_into_the_noise():
    """100 steps of this noise have a mean energy of 0.7, and safety needs less than 0.64."""
    scenario = lags(1, noise=testbed.Noise(measurement=0.7**0.5 / 10))
    (lowered,) = (change for change in advised(scenario).changes if change.kind == "threshold")
    least = testbed.calibrate(scenario, window=100, false_alarm_rate=0.1).threshold
    assert (lowered.scenario.threshold, lowered.safety) == (pytest.approx(least, 2e-3), "unsafe")
    assert "cannot be lowered" in advised(scenario.with_alarm(threshold=0.75)).summary


def test_it_is_said_when_no_change_is_enough():
    """The output's own noise takes up more than the room to its limit."""
    advice = advised(lags(1, noise=testbed.Noise(process=0.5)))
    assert advice.changes
    assert "safe" not in {change.safety for change in advice.changes}
    assert "None is enough" in advice.summary


def test_a_change_that_makes_things_worse_is_left_out(monkeypatch):
    louder = property(lambda alarms: alarms.scenarios[1].with_alarm(threshold=100))
    monkeypatch.setattr(by_verdict.FalseAlarms, "recalibrated", louder)
    changes = advised(lags(1, noise=testbed.Noise(measurement=0.01))).changes
    assert [change.kind for change in changes] == ["protect", "threshold"]


def test_without_limits_what_stops_an_unbounded_attack_comes_first():
    """The first channel hides behind a zero at z = 2, and the second does more harm."""
    loop = {"A": [[0, 0], [0, 0.5]], "B": [[1, 0], [0, 9]], "Cp": [[1, 0], [0, 1]]}
    scenario = testbed.Scenario.from_loop(loop | {"Cr": [[-2, 0], [0, 0]], "Dr": [[1, 0], [0, 1]]})
    protected = {"A1": Harm(324.0), "A2": Harm(1.0)}
    changes = advice_by_impact(scenario, Harm(324.0), protected, Harm(0.5), {}).changes
    assert [change.action[:12] for change in changes] == [
        "Protect “A1”",
        "Give the det",
        "Protect “A2”",
    ]


def test_without_limits_several_channels_may_be_needed():
    scenario = testbed.Scenario.from_loop({"A": 0.5, "B": [[1, 1, 1]], "Cp": 1, "Dr": [[0, 1, 0]]})
    infinite = dict.fromkeys(scenario.channels, Harm(math.inf))
    (change,) = advice_by_impact(scenario, Harm(math.inf), infinite, None, {}).changes
    assert (change.scenario.channels, change.impact) == (("A2",), pytest.approx(4))


def test_without_limits_the_var_decides():
    scenario, now = lags(1, 1, limit=None), Harm(10.0, 20.0)
    protected = {"A1": Harm(2.0, 15.0), "A2": Harm(4.0, 5.0)}
    (change,) = advice_by_impact(scenario, now, protected, None, {}).changes
    assert (change.action, change.safety) == ("Protect “A2”", None)
    assert "Value-at-Risk goes from 20 to 5" in change.effect


def test_the_commands_in_a_verification_run(tmp_path, monkeypatch):
    only(monkeypatch, "protection", "limit")
    monkeypatch.chdir(tmp_path)
    testbed.save(lags(1, 2, limit=None), "a b.toml")
    result = verification.verify(testbed.load("a b.toml"))
    advice = result.advice.for_source(["a b.toml"]).to_json()["advice"]
    assert sorted(change["kind"] for change in advice) == ["harden", "protect"]
    answers = {change["kind"]: (change, run(change["command"])) for change in advice}
    assert answers["protect"][1]["impact"] == pytest.approx(answers["protect"][0]["impact"])
    assert answers["harden"][1]["limit"] == pytest.approx(answers["harden"][0]["impact"], 1e-3)


@pytest.mark.parametrize("name", ["wood-berry", "quadruple-tank", "reactor"])
@pytest.mark.long
def test_the_first_advice_on_a_built_in_case_gives_its_verdict(name, tmp_path):
    assert name in [case.name for case in cases() if testbed.load(case.name).limits]
    first = run(f"oog verify {name} --out {shlex.quote(str(tmp_path))}")["advice"][0]
    assert run(first["command"])["safety"] == first["safety"] != "unsafe"


@pytest.mark.parametrize("metric", ["nominal", "var", "cvar"])
def test_the_search_for_peaks_finds_what_trying_every_set_finds(metric):
    law, costs = testbed.Uniform(0.2, 1.6), {"A1": 2, "A3": 0.5}
    scenario = lags(1.2, "k", 0.3, 1, parameters={"k": law}, costs=costs)
    options = {"budget": 2, "harm": "peak", "metric": metric, "samples": 10, "beta": 0.2}
    ours, every = (testbed.allocate(scenario, method=m, **options) for m in ("auto", "exhaustive"))
    assert (ours.protected, ours.risk, ours.optimal) == (every.protected, every.risk, True)
    assert list(ours.data.best_risk) == list(every.data.best_risk)


def test_the_peak_and_the_impact_can_choose_differently():
    """The slow lag gathers more energy, and the quick one goes further."""
    loop = {"A": [[0.9, 0], [0, 0]], "B": [[0.2, 0], [0, 1]], "Cp": [[1, 1]]}
    scenario = testbed.Scenario.from_loop(loop | {"Dr": [[1, 0], [0, 1]]}, limits={"P1": 0.8})
    impact, peak = (testbed.allocate(scenario, harm=harm) for harm in ("impact", "peak"))
    assert (impact.protected, peak.protected, peak.safety) == (("A1",), ("A2",), "safe")
    assert peak.risk == pytest.approx(0.2 / math.sqrt(1 - 0.81) / 0.8, rel=2e-3)
    assert "share" in verification.plots.allocation(peak).axes[1].get_xlabel()


def test_protecting_the_columns_top_leaves_the_least_peak():
    result = testbed.allocate(testbed.load("wood-berry"), harm="peak", metric="nominal", samples=1)
    shares = result.data.nominal_impact.to_series()
    assert result.protected == ("top",)
    assert [shares[name] * 0.5 for name in ("none", "top", "bottom")] == pytest.approx(
        [0.794, 0.3337, 0.4927], rel=5e-3
    )


def test_a_peak_needs_a_limit_and_a_stable_loop(paper):
    with pytest.raises(testbed.InputError, match="no output has one"):
        testbed.allocate(paper, harm="peak")
    unstable = testbed.Scenario.from_loop({"A": 2, "B": 1, "Cp": 1, "Dr": 1}, limits={"P1": 1})
    with pytest.raises(testbed.UnstableLoopError):
        testbed.allocate(unstable, harm="peak")


def test_at_picks_the_plant_of_a_nominal_choice():
    scenario = lags(1, "k", parameters={"k": testbed.Uniform(0.1, 3, nominal=0.5)})
    for at, wanted in ((None, 1), ({"k": 2}, 2)):
        options = {"metric": "nominal", "at": at, "samples": 5}
        assert testbed.allocate(scenario, **options).protected == (f"A{wanted}",)
        assert testbed.place(scenario, energy=4.0, **options).watched == (f"R{wanted}",)


def test_the_first_advice_of_a_report_gives_its_verdict(tmp_path, monkeypatch):
    """A heater under PI control, whose thermometer can be held still."""
    monkeypatch.chdir(tmp_path)
    process = testbed.Process(transfer=[["2/(4*s + 1)"]], sensors=["T"], time="continuous")
    controller = testbed.Controller(transfer=[["-1 - 0.3/s"]], time="continuous")
    given = {"ranges": {"A1": 5}, "alarms": {"T": 2}, "limits": {"T": 6}, "sample_time": 0.5}
    heater = testbed.Scenario(process, controller, actuators=["A1"], sensors=["T"], **given)
    testbed.save(heater, "heater.toml")
    report = run("oog verify heater.toml")
    first = report["advice"][0]
    assert (report["safety"], first["action"], first["safety"]) == ("unsafe", "Protect “T”", "safe")
    assert run(first["command"])["safety"] == "safe"
