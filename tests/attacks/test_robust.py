import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

import attacks
import testbed
from attacks import robust, robust_design
from attacks.robust import robust_attack
from testbed.analysis.robust import bound as analysis
from testbed.progress import silent
from tests.support.models import moving_zero
from tests.verification.test_faults import plant
from verification.checks.robust import DETECTION, HARM, check_robust
from verification.checks.study import Study

FEW = {"samples": 20, "plants": 20}


def replayed(scenario, attack, values, rest=400):
    """Each plant's harm and each residual's energy, by SciPy's simulator on the assembled loop."""
    signal, harms, alarms = np.pad(attack.signal, ((0, rest), (0, 0))), [], []
    for row in values:
        at = dict(zip(scenario.parameters, row.tolist(), strict=True))
        A, B, Cp, Dp, Cr, Dr = testbed.closed_loop(scenario, at=at).matrices
        y = scipy.signal.dlsim((A, B, np.vstack([Cp, Cr]), np.vstack([Dp, Dr]), 1), signal)[1]
        harms.append((y[:, : len(Cp)] ** 2).sum())
        alarms.append((y[:, len(Cp) :] ** 2).sum(axis=0))
    return np.array(harms), np.array(alarms)


def network(**options):
    edges = [(0, 1, "w"), (1, 2, 1.0), (2, 3, "v"), (3, 4, 1.0), (1, 3, 0.5)]
    weights = {name: testbed.Uniform(0.5, 2) for name in "wv"}
    return testbed.Scenario.from_network(edges, parameters=weights, **options)


def test_on_the_papers_example_it_does_harm_and_is_seldom_detected(paper, long):
    attack = robust_attack(paper, plants=10_000 if long else 1000)
    assert attack.kind == "robust"
    assert attack.reached
    assert 190 <= attack.performance_energy <= attack.predicted < 200
    assert attack.across_plants.interval[1] < 0.02
    assert attack.across_plants.harm_before_alarm > 190
    fresh = attack.across_plants.data["parameters"].values
    assert not np.isin(fresh, attack.plants).any()


@pytest.mark.parametrize("alarm", ["total", "each"])
def test_another_simulator_measures_the_same(paper, alarm):
    scenario = paper.with_detector(replace(paper.detector, alarm=alarm, threshold=2))
    attack = robust_attack(scenario, samples=6, plants=1)
    harms, alarms = replayed(scenario, attack, attack.plants)
    counted = alarms.max() if alarm == "each" else alarms.sum(axis=1).max()
    assert 1.99 < counted <= 2
    assert 0.99 * attack.predicted <= harms.mean() <= attack.predicted
    assert harms.mean() == pytest.approx(attack.performance_energy)


def test_unstable_plants_are_left_out_and_counted():
    attack = robust_attack(moving_zero(testbed.Uniform(2, 6)), **FEW)
    stable = len(attack.plants)
    assert attack.plants.max() < 5
    assert 10 < stable < 20
    assert f"{20 - stable} of the 20 plants are unstable" in attack.notes[-1]
    assert attack.stealthy
    with pytest.raises(testbed.UnstableLoopError):
        robust_attack(moving_zero(testbed.Uniform(6, 7)), **FEW)


def test_a_zero_that_all_the_plants_have_allows_any_harm_unless_the_energy_is_limited(vehicle):
    attack = robust_attack(vehicle, impact=1e4, **FEW)
    assert (attack.predicted, attack.stealthy) == (math.inf, True)
    assert attack.performance_energy >= 1e4
    assert "unbounded" in attack.notes[0]
    limited = robust_attack(vehicle, energy=100, **FEW)
    assert limited.reached
    assert limited.energy <= 100


def test_without_uncertainty_it_is_the_worst_case():
    loop = testbed.ClosedLoop(0.5, 1, 1, 0, 0, 1)
    attack = robust_attack(loop)
    assert attack.predicted == pytest.approx(4)
    assert attack.across_plants.interval == (0, 0)
    assert "uncertain" in attack.notes[0]


def test_a_short_horizon_says_what_it_lacks(paper):
    attack = robust_attack(paper, horizon=20, **FEW)
    assert (attack.horizon, attack.stealthy, attack.reached) == (20, True, False)
    assert attack.horizon_needed > 20


def test_bounds_that_stay_apart_are_said_to(paper, monkeypatch):
    monkeypatch.setattr(analysis, "MOST_MEMBERS", 1)
    attack = robust_attack(paper, **FEW)
    assert (attack.stealthy, attack.reached) == (True, False)
    assert attack.predicted > 200
    assert "known only to lie between" in attack.notes[0]


@pytest.mark.parametrize(
    "options",
    [
        {"targets": [4], "actuators": [0], "residuals": [1], "leak": 0.2},
        {"targets": [2], "actuators": [0], "residuals": [3]},
        {"targets": [2]},
    ],
)
def test_continuous_networks(options):
    attack = robust_attack(network(**options), samples=8, plants=8)
    assert attack.stealthy
    assert 0.99 * attack.predicted <= attack.performance_energy <= attack.predicted


def test_a_continuous_network_whose_watched_node_is_too_far():
    scenario = network(targets=[1], actuators=[0], residuals=[4])
    attack = robust_attack(scenario, samples=8, plants=8)
    assert (attack.predicted, attack.reached) == (math.inf, True)
    limited = robust_attack(scenario, energy=10, samples=8, plants=8)
    assert limited.reached
    assert limited.energy <= 10


def test_exposure_counts_each_residual_alone_and_in_the_loops_own_time():
    scenario = network(targets=[2], actuators=[0], leak=0.5)
    signal = np.ones((40, 1))
    found = attacks.across_plants(scenario, signal, samples=20, step=0.25)
    at = dict(zip("wv", found.data["parameters"].values.T, strict=True))
    runs = testbed.simulate(scenario, signal, at=at, step=0.25)
    assert found.time_to_alarm == np.median(runs["alarm_times"].min("residual_output"))
    assert f"{found.time_to_alarm:g} s" in repr(found)
    quiet = signal * 0.999 / math.sqrt(runs["residual_energies"].max())
    assert attacks.across_plants(scenario, quiet, samples=20, step=0.25).detection_probability == 0
    with pytest.raises(testbed.InputError, match="step"):
        attacks.across_plants(scenario, signal, samples=2)


@pytest.mark.parametrize(
    "options", [{"samples": 0}, {"plants": 1.5}, {"fraction": 1}, {"energy": -1}, {"step": 0.3}]
)
def test_bad_options_are_named(paper, options):
    with pytest.raises(testbed.InputError, match=next(iter(options))):
        robust_attack(paper, **options)


def test_too_many_large_plants_are_refused(paper, monkeypatch):
    monkeypatch.setattr(robust_design, "MOST_ENTRIES", 360)
    with pytest.raises(testbed.InputError, match="at most 10 samples"):
        robust_attack(paper)


def test_its_dataset_is_saved_with_the_bound(paper, tmp_path):
    attack = robust_attack(paper, **FEW)
    testbed.write_result(attack.to_dataset(), tmp_path / "robust.nc")
    attrs = testbed.read_result(tmp_path / "robust.nc").attrs
    assert (attrs["kind"], attrs["samples"], attrs["predicted"]) == ("robust", 20, attack.predicted)


def verdicts(name):
    scenario = testbed.load(name)
    checks = check_robust(Study(scenario, scenario.point(), 0, silent))
    return {check.name: check.passed for check in checks}


#: Fault: (the function, its text, the faulty text, the check that must fail).
FAULTS = {
    "a bound that is too high": (
        analysis.robust_impact, "float(peak.value[0]),", "1.1 * peak.value[0],", HARM,
    ),
    "a bound that is too low": (
        analysis.robust_impact, "float(peak.value[0]),", "0.9 * peak.value[0],", HARM,
    ),
    "the design plants taken as fresh ones": (
        robust.robust_attack, "scenario.draw(plants, np.random.default_rng([seed, 1]))",
        "np.resize(values, (plants, values.shape[1]))", DETECTION,
    ),
}  # fmt: skip


def test_the_checks_pass():
    assert verdicts("paper") == {HARM: True, DETECTION: True}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_checks_catch(fault, monkeypatch):
    *edit, expected = FAULTS[fault]
    plant(monkeypatch, *edit)
    assert verdicts("paper")[expected] is False
