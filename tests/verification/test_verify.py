import math
import re
from dataclasses import replace

import numpy as np
import pytest

import testbed
import verification
from tests.support.models import fir, generic, moving_zero
from tests.support.verifying import VERIFIED, only, verdicts, verified
from verification.checks.coverage import BETA_LAW, PROMISE
from verification.checks.value_at_risk import FRESH, SIMULATED
from verification.checks.verdict import headline
from verification.regression import planted

NO_RISK = "VaR certificate"


@pytest.mark.parametrize("name", VERIFIED)
def test_every_built_in_case_passes_every_check(name):
    result = verified(name)
    skipped = {"wood-berry": ["SDP agrees with level sets"], "ten-nodes": [NO_RISK]}.get(name, [])
    assert [c.name for c in result.checks if not (c.passed or c.powerless)] == skipped
    first = "the gain" if result.gain.bounded else "that the harm has no limit"
    if name == "reactor":  # It has no energy alarm, and so no gain to confirm.
        first = "the attack before the alarm"
    assert headline(result).startswith(f"Confirmed: {first}")


def test_the_advice_is_ranked_by_the_var():
    """The nominal impact would protect the south."""
    changes = verified("power-network").advice.changes
    assert [change.action for change in changes if change.kind == "protect"] == ["Protect “east”"]


@pytest.mark.parametrize(
    "kind", ["shared_double_zero", "no_impact", "chain_differs", "blind_detector", "scaled_states"]
)
def test_hard_loops_pass(kind):
    result = verification.verify(planted.KINDS[kind](np.random.default_rng(0), 3).loop)
    assert [c.name for c in result.checks if not (c.passed or c.powerless)] == [NO_RISK]
    assert result.passed


def test_a_large_loop_skips_the_sdp_and_keeps_both_witnesses(monkeypatch):
    only(monkeypatch, "routes", "worst_attack")
    found = verdicts(verification.verify(generic(0, 120)))
    assert found["SDP agrees with level sets"] is None
    assert found["Riccati P dissipates"] is found["worst attack reaches the prediction"] is True


def test_an_attack_past_the_limit_is_skipped_not_passed(monkeypatch):
    only(monkeypatch, "worst_attack")
    result = verification.verify(fir([1], [1, -1 + 1e-7]))
    assert verdicts(result)["worst attack reaches the prediction"] is None
    assert re.search("Not confirmed: (that an attack reaches )?the gain", headline(result))


def test_ties_unbounded_and_unstable_plants_together():
    scenario = moving_zero(testbed.Discrete([0.1, 0.5, 1, 6], [0.5, 0.44, 0.03, 0.03], nominal=0.5))
    result = verification.verify(scenario)
    assert result.passed
    assert result.risk.value_at_risk == pytest.approx(4)


def test_a_certificate_with_too_few_samples_is_rejected(paper, monkeypatch):
    only(monkeypatch, "value_at_risk")
    assert (
        verdicts(verification.verify(paper, samples=40))["certificates fail no more than promised"]
        is False
    )


@pytest.mark.parametrize(
    ("case", "claim", "passed", "words"),
    [
        ("finite", 4.0, True, "Confirmed"),
        ("finite", 3.99, False, "attack"),
        ("finite", 0, False, "attack"),
        ("finite", 4.01, False, "storage matrix"),
        ("finite", math.inf, False, "storage matrix"),
        ("unbounded", math.inf, True, "Confirmed"),
        ("unbounded", 1e7, False, "attack"),
    ],
)
def test_a_claimed_gain(case, claim, passed, words, monkeypatch):
    only(monkeypatch, "worst_attack", "growth")
    loop = fir([1, 1], [1, -1] if case == "unbounded" else [1], threshold=3)
    result = verification.verify(loop, claimed_gain=claim)
    check = result.checks[-1]
    assert result.passed is check.passed is passed
    assert words in check.detail
    assert words != "attack" or check.measured > claim


def test_a_claim_is_not_said_to_be_reached_by_an_attack_that_falls_short(monkeypatch):
    only(monkeypatch)
    check = verification.verify(fir([1], [1, -1 + 2.0**-24]), claimed_gain=2.0**48).checks[-1]
    assert check.passed
    assert "frequency response" in check.detail
    assert "limit on the horizon" in check.detail


INFINITE = [*range(950), *[math.inf] * 50]


@pytest.mark.parametrize(
    "population", [range(1000), [0] * 500 + [1] * 380 + [2] * 30 + [3] * 90, INFINITE]
)
def test_the_coverage_check_copes_with_ties_and_infinities(population):
    assert all(check.passed for check in verification.check_coverage(population, samples=102))


@pytest.mark.parametrize("population", [[math.inf] * 9, [2.5] * 9])
def test_the_coverage_check_does_not_pass_what_no_recipe_could_fail(population):
    checks = verification.check_coverage(population, samples=102)
    assert [(check.passed, check.powerless) for check in checks] == [(None, True)] * 2


def test_no_check_of_the_var_passes_when_every_impact_is_infinite():
    result = verified("vehicle")
    found = verdicts(result)
    assert [found[name] for name in (PROMISE, BETA_LAW, FRESH, SIMULATED)] == [None] * 4
    assert headline(result).endswith("Not confirmed: the Value-at-Risk.")


def test_too_few_samples_for_a_small_beta_do_not_confirm_the_var(paper, monkeypatch):
    only(monkeypatch, "routes", "worst_attack", "value_at_risk")
    result = verification.verify(paper, beta=0.001, accuracy=0.05, bound="exact")
    assert verdicts(result)[FRESH] is verdicts(result)[SIMULATED] is None
    assert headline(result).endswith("Not confirmed: the Value-at-Risk.")


def test_an_infinite_claim_needs_the_harm_to_grow(monkeypatch):
    """The zero at 1 is hidden behind a millionth of the response, so no attack shows its growth."""
    only(monkeypatch, "worst_attack", "growth")
    loop = fir([1 + 1e-7, -1], [1, -1])
    result = verification.verify(loop, claimed_gain=math.inf)
    assert result.checks[-1].passed is None
    assert "Not confirmed: that the harm has no limit; the claimed gain" in headline(result)


@pytest.mark.parametrize("offset", [-1, 1])
def test_the_coverage_check_rejects_a_wrong_order_statistic(offset):
    def wrong(impacts, beta):
        return np.sort(impacts, axis=1)[:, 539 + offset]

    promise, law = verification.check_coverage(INFINITE, samples=600, estimator=wrong)
    assert (promise.passed, law.passed) == (True, False)


def test_the_coverage_check_seldom_fails_by_chance(long):
    population, seeds = np.random.default_rng(0).random(500), 2000 if long else 30
    results = [
        verification.check_coverage(population, samples=102, seed=seed) for seed in range(seeds)
    ]
    assert sum(not check.passed for pair in results for check in pair) <= seeds / 500


@pytest.fixture(scope="module")
def baseline(tmp_path_factory):
    path = tmp_path_factory.mktemp("baseline") / "verification.nc"
    testbed.write_result(verified("paper").data, path)
    return path


def moved(result):
    return {c.name.removeprefix("baseline: ") for c in result.checks if c.passed is False}


def test_a_baseline_holds_under_another_seed(paper, baseline):
    result = verification.verify(paper, seed=8, baseline=baseline)
    assert result.passed
    assert sum(check.name.startswith("baseline") for check in result.checks) == 7


def test_a_baseline_names_what_moved(paper, baseline, monkeypatch):
    only(monkeypatch, "worst_attack", "protection")
    blocks = paper.process, paper.controller, replace(paper.detector, threshold=1.01)
    result = verification.verify(
        testbed.Scenario(*blocks, parameters=paper.parameters), baseline=baseline
    )
    protected = "impact with each channel protected"
    figures = {"impact", "worst attack's harm", protected, "sampled impacts", "VaR"}
    assert moved(result) == figures | {"verdicts"}  # Most checks were not run again.
    assert "different scenario" in result.notes[-1]
    other = verification.verify(fir([1], [1]), baseline=baseline)
    assert moved(other) >= {"gain", "parameters", "verdicts"}


def test_another_file_is_no_baseline(paper, tmp_path):
    testbed.write_result(testbed.sweep(paper), tmp_path / "sweep.nc")
    with pytest.raises(testbed.InputError, match="not a result of `oog verify`"):
        verification.verify(paper, baseline=tmp_path / "sweep.nc")
