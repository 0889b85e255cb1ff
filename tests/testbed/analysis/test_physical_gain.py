"""The gain of plants that people bring, against 80-digit arithmetic on the unsampled model."""

import math

import numpy as np
import pytest

import testbed
from testbed.analysis.gain import storage
from testbed.analysis.problem import Problem, solve
from testbed.linear.solvers.batch import Outcome
from testbed.result import figure
from tests.support import peers, physical
from tests.support.models import matrices

FAMILIES = physical.FAMILIES | {"masses": physical.masses}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_error_bound_holds(family, long):
    decided = []
    for seed in range(50) if long else (1, 15, 25):
        scenario = FAMILIES[family](seed)
        found = testbed.gain(scenario)
        decided.append(found.decided)
        batched = solve(Problem.at(scenario)).impact[0]
        assert batched == pytest.approx(found.value, rel=1e-8 + 2 * found.error), seed
        if found.decided:
            exact = physical.exact_ratio(scenario)
            others = [0, math.pi, *np.geomspace(1e-3, 3, 5 if long else 0)]
            highest = max(map(exact, {found.frequency, *others}))
            assert found.value == pytest.approx(highest, rel=found.error), seed
    assert np.mean(decided) >= (0.6 if family == "platoon" else 1)


@pytest.mark.parametrize("sensors", [1, 2])
def test_a_discrete_chain_has_a_free_gain(sensors, long):
    """``y_p`` is measured, and the residual is a minimum-phase filter of the measurement."""
    for seed in range(60) if long else (2, 9, 39):
        plant = physical.discrete_chain(seed).process
        process = testbed.Process(plant.A, plant.B, np.eye(len(plant.A))[-sensors:], CJ=plant.CJ)
        scenario = testbed.Scenario(process, None, testbed.Kalman())
        found = testbed.gain(scenario)
        assert testbed.gain(scenario, terminal="free").value == pytest.approx(found.value, rel=1e-6)
        assert not found.notes


@pytest.mark.parametrize(
    ("cars", "sample_time", "limit"),
    [(3, 0.1, 999.4525), (3, 0.02, 24233.34), (4, 0.1, 8.955001e7)],
)
def test_a_platoon_gets_the_limit_between_its_split_zeros(cars, sample_time, limit):
    scenario = physical.platoon_of(cars, sample_time)
    for model in (scenario, testbed.closed_loop(scenario)):
        found = testbed.gain(model)
        assert found.value == pytest.approx(limit, rel=found.error + 1e-7)
        assert found.error < 2e-3
    assert solve(Problem.at(scenario)).impact[0] == pytest.approx(found.value)
    assert found.practical_impact < 0.3 * limit
    assert any("very narrow" in note for note in found.notes)


@pytest.mark.parametrize(("cars", "sample_time"), [(3, 0.004), (4, 0.02), (7, 0.1), (9, 0.25)])
def test_a_split_under_rounding_is_undecided(cars, sample_time):
    scenario = physical.platoon_of(cars, sample_time)
    found = testbed.gain(scenario)
    assert (found.value, found.decided) == (math.inf, False)
    assert solve(Problem.at(scenario)).outcome[0] == Outcome.UNDECIDED
    assert f"reaches an impact of {figure(found.practical_impact, 4)}" in found.notes[0]
    exact = physical.exact_ratio(scenario)
    assert 0.9 * exact(1e-4) < found.practical_impact < exact(0)


def test_a_platoon_that_its_user_sampled_says_what_rounding_may_hide():
    def is_noted(model, **options):
        return any("lost in their rounding" in n for n in testbed.gain(model, **options).notes)

    def sampled(step, harmed="CJ"):
        b = physical.platoon_of(3, step).realise(np.empty((1, 0)))
        process = testbed.Process(b.A[0], b.B[0], b.C[0], CJ=getattr(b, harmed)[0])
        return testbed.Scenario(process, None, testbed.Kalman())

    fine = physical.platoon_of(3, 0.004)
    assert physical.exact_ratio(fine)(0) > 3 * testbed.gain(sampled(0.004)).value
    assert is_noted(sampled(0.004))
    assert is_noted(testbed.closed_loop(fine))
    assert not is_noted(sampled(0.004), energy=10)
    assert not is_noted(sampled(0.004, harmed="C"))
    assert not is_noted(sampled(0.1))


def test_the_practical_impact_is_reached_by_a_tapered_pulse():
    scenario = physical.platoon_of(3, 0.1)
    pulse = np.sin(np.pi * np.arange(10_000) / 10_000)[:, None] ** 8
    harm, alarm = peers.replay(matrices(scenario), pulse)
    assert testbed.gain(scenario).practical_impact == pytest.approx(harm / alarm, rel=1e-3)


@pytest.mark.parametrize("harmed", [3, 4])
def test_an_undamped_absorber_is_undecided_only_where_sampling_parts_the_outputs(harmed):
    """An absorber on the driven mass gives every later mass a zero at 2 rad/s."""
    springs = np.diag([4.0, 1, 1, 1], 1)
    stiffness = np.diag((springs + springs.T).sum(axis=1) + np.eye(5)[-1]) - springs - springs.T
    A = np.block([[np.zeros((5, 5)), np.eye(5)], [-stiffness, -np.diag([0.0, 1, 1, 1, 1])]])
    rows = np.eye(10)
    process = testbed.Process(A, rows[:, [6]], rows[[4]], CJ=rows[[harmed]], time="continuous")
    found = testbed.gain(testbed.Scenario(process, None, testbed.Detector(E=1), sample_time=0.01))
    assert found.decided == (harmed == 4)
    assert found.value == pytest.approx(1 if harmed == 4 else math.inf)


def test_a_certificate_that_rounding_spoils_is_refused(monkeypatch):
    """Which plants rounding spoils depends on the processor, so the damage is planted."""
    solve = storage.least_storage

    def spoilt(loop, level):
        P, violation = solve(loop, level)
        return 1.01 * P, violation

    assert testbed.certificate(physical.lags(3)).level > 0
    monkeypatch.setattr(storage, "least_storage", spoilt)
    with pytest.raises(testbed.NumericalError, match="rounding spoils"):
        testbed.certificate(physical.lags(3))


def test_an_sdp_that_misses_a_narrow_peak_is_refused():
    with pytest.raises(testbed.NumericalError, match="SDP"):
        testbed.certificate(physical.platoon_of(3, 0.02), method="sdp")


def test_a_sampling_zero_and_an_absurd_attack_are_noted():
    note = testbed.gain(physical.lags(3)).notes[-1]
    assert all(words in note for words in ("sampling zero at z = -0.9", "times as", "--energy"))
    assert not testbed.gain(physical.lags(3), energy=1e3).notes
    assert not testbed.gain(physical.lags(5)).notes


def test_a_feedthrough_that_the_harm_leaves_out_is_noted():
    def notes(**harm):
        process = testbed.Process(0.5, 1, 1, 2, **harm)
        return testbed.gain(testbed.Scenario(process, None, testbed.Detector(E=1))).notes

    assert "leaves out the process's feedthrough D" in notes()[0]
    assert not notes(DJ=2)
