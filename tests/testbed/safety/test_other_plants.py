"""What holds on the nominal plant must hold on the samples and on the worst plant too."""

import math
from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed import Noise, Process, Scenario, Uniform
from testbed.analysis.program import Program
from tests.support.verdicts import beside_a_gauge, code, level, tank

K = {"k": Uniform(0.5, 1.5)}
# With a gain of k, a swing of the pump from −1 to 1 gives a spike of k times this within a step.
SPIKE = 2 / math.e


def pumped(ends, limit, gain="k"):
    """x⁺ = x/2 + k pump, so it settles at 2 k times an end of the pump's range."""
    options = {"ranges": {"A1": ends}, "alarms": {"S1": 99}, "limits": {"P1": limit}}
    return Scenario(
        Process(0.5, gain, 1, CJ=1), None, parameters=K if gain == "k" else {}, **options
    )


def spiking(limit, gain="k", **options):
    """At the samples, only a fifth of the spike is left."""
    scenario = beside_a_gauge(
        f"{gain} * 4*s/(s + 4)^2", limit, parameters=K if gain == "k" else {}, **options
    )
    return scenario.with_alarm(threshold=1e4)


def test_the_samples_need_room_for_their_noise():
    """Every plant keeps to 1.25 × 1.5 with no noise. With 0.3 for the noise, only some do."""
    assert code(level(1.95, "k", parameters=K), samples=20) == ("safe", "bound")
    verdict = testbed.judge(level(1.95, "k", parameters=K, noise=Noise(0.08)), samples=20)
    assert (verdict.safety, verdict.why.code) == ("unknown", "some-plants")
    assert "leaves no room for its noise" in verdict.why


def test_the_worst_plant_needs_room_for_its_noise():
    scenario = level(1.25 * 1.4999 + 0.3, "k", parameters=K, noise=Noise(0.08))
    verdict = testbed.judge(scenario, samples=20)
    assert (verdict.safety, verdict.why.code) == ("unknown", "worst-plant")
    assert "at k=1.5, the bound on level leaves no room for its noise" in verdict.why


@pytest.mark.parametrize(("ends", "side"), [((-0.2, 1), "up"), ((-1, 0.2), "down")])
def test_each_side_of_a_lopsided_range_is_judged(ends, side):
    verdict = testbed.judge(pumped(ends, 2.2), samples=10)
    assert (verdict.safety, verdict.why.code) == ("unsafe", "witness-on-samples")
    assert verdict["P1"].witness.side == side
    nominal = testbed.judge(pumped(ends, 2.2, gain=1))["P1"]
    assert (nominal.lowest, nominal.highest) == pytest.approx(2 * np.array(ends), rel=2e-3)


def test_the_samples_are_bounded_between_their_steps():
    verdict = testbed.judge(spiking(1.1 * SPIKE), samples=10)
    assert (verdict.safety, verdict.why.code) == ("unsafe", "witness-on-samples")
    assert verdict["harmed"].witness.at_samples < 0.3


def test_the_worst_plant_is_bounded_between_its_steps():
    verdict = testbed.judge(spiking(1.4 * SPIKE), samples=4)
    assert (verdict.safety, verdict.why.code) == ("unknown", "worst-plant")
    assert verdict["harmed"].witness.at == {"k": 1.5}
    assert verdict["harmed"].witness.at_samples < 0.3
    assert code(spiking(1.8 * SPIKE), samples=4) == ("safe", "bound")


def test_a_search_that_met_plants_with_no_model_shows_nothing_safe():
    verdict = testbed.judge(level(5, "sqrt(k - 0.501)", parameters=K), samples=10)
    assert (verdict.safety, verdict.why.code) == ("unknown", "worst-plant")
    assert "could be computed on some other plants" in verdict.why
    assert verdict["level"].bound_share == math.inf
    assert code(level(5, "sqrt(k - 0.499)", parameters=K), samples=10) == ("safe", "bound")


@pytest.mark.parametrize(("beta", "allowed"), [(0.1, 2), (0.12, 2), (0.15, 3)])
def test_unsafe_needs_more_than_the_share_beta_of_the_samples(beta, allowed):
    options = {"samples": 20, "beta": beta}
    drawn = testbed.risk(level(9, "k", parameters=K), **options).data.parameters
    peaks = 1.25 * np.sort(drawn.values.ravel())[::-1]

    def passed_by(count):
        limit = peaks[count - 1 : count + 1].mean()
        return testbed.judge(level(limit, "k", parameters=K), **options)

    few, many = passed_by(allowed), passed_by(allowed + 1)
    assert (few.safety, few.why.code) == ("unknown", "some-plants")
    assert f"On {allowed} of the 20 sampled plants" in few.why
    assert (many.safety, many.why.code) == ("unsafe", "witness-on-samples")
    assert f"on {allowed + 1} of the 20 sampled plants" in many.why


def test_an_output_that_was_not_examined_is_not_safe():
    loop = {"A": 0.6, "B": "k", "Cp": [[1], [0.1]], "Dr": 1}
    scenario = Scenario.from_loop(loop, parameters=K, limits={"P1": 1, "P2": 1})
    found = testbed.judge(scenario, samples=10)["P2"]
    assert (found.safety, found.why.code) == ("unknown", "not-examined")
    assert testbed.reach(scenario, samples=10)["P2"].safety == "safe"


def test_a_limit_between_the_attack_and_the_bound_is_unknown():
    found = testbed.judge(tank(limits={"level": (-math.inf, 11)}))["level"]
    between = (found.highest + found.bound[1]) / 2
    assert code(tank(limits={"level": (-math.inf, between)})) == ("unknown", "gap")


def spoil(monkeypatch, method, change):
    """Let one method of the cone program give wrong answers."""
    right = getattr(Program, method)

    def wrong(*arguments, **options):
        found = right(*arguments, **options)
        return [change(one, len(found), options.get("enough")) for one in found]

    monkeypatch.setattr(Program, method, wrong)


@pytest.mark.parametrize("scenario", [pumped(1, 3, gain=1), beside_a_gauge("1/(s + 1)", 3)])
def test_a_bound_that_an_attack_passes_at_the_samples_is_withheld(scenario, monkeypatch):
    assert code(scenario) == ("safe", "bound")
    spoil(monkeypatch, "furthest", lambda one, *_: replace(one, bound=0.99 * one.bound))
    (found,) = testbed.judge(scenario).findings
    assert (found.safety, found.why.code) == ("unknown", "contradiction")
    assert found.bound == (-math.inf, math.inf)


def test_a_bound_that_an_attack_passes_between_the_samples_is_withheld(monkeypatch):
    def low(one, plants, enough):
        return replace(one, bound=one.bound / 2 if enough is None else math.inf)

    spoil(monkeypatch, "between", low)
    assert code(spiking(2, gain=1)) == ("unknown", "contradiction")


def test_a_samples_bound_that_is_under_its_own_attack_is_withheld(monkeypatch):
    def low(one, plants, enough):
        return replace(one, reached=one.bound, bound=0.9 * one.bound) if plants > 1 else one

    assert code(pumped(1, 4), samples=10) == ("safe", "bound")
    spoil(monkeypatch, "furthest", low)
    assert code(pumped(1, 4), samples=10) == ("unknown", "some-plants")


def test_the_samples_can_show_unsafe_what_the_nominal_plant_leaves_unknown():
    scenario = level(1.4, "k", parameters=K, noise=Noise(0.08))
    assert code(scenario, samples=0) == ("unknown", "noise")
    assert code(scenario, samples=20) == ("unsafe", "witness-on-samples")


def test_the_samples_of_a_continuous_loop_have_witnesses():
    """With ``y_r = a`` the reach is the H2 norm of k / (s + 2), which is k / 2."""
    loop = {"A": -2, "B": "k", "Cp": 1, "Dr": 1, "time": "continuous"}
    scenario = Scenario.from_loop(loop, parameters=K, limits={"P1": (-0.55, math.inf)})
    verdict = testbed.judge(scenario, samples=10)
    assert (verdict.safety, verdict.why.code) == ("unsafe", "witness-on-samples")
    assert verdict["P1"].witness.value < -0.55


def test_the_share_of_the_bound_is_that_of_the_worst_plant_judged():
    found = testbed.judge(level(2.5, "k", parameters=K), samples=10)["level"]
    assert found.bound_share == pytest.approx(0.75, rel=1e-3)
    assert "on 10 sampled plants or the worst one found" in found.why
    doubted = testbed.judge(level(1.78, "k", parameters=K), samples=10)["level"]
    assert (doubted.why.code, doubted.bound_share > 1) == ("some-plants", True)
