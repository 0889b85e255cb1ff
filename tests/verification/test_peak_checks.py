import math

import numpy as np
import pytest

import testbed
from testbed.analysis.program import extremes
from testbed.analysis.reach import doubling, noise, periodic
from testbed.model import alarms
from testbed.progress import silent
from tests.support import guarded, physical
from tests.support.models import fir
from tests.verification.test_faults import plant
from verification.checks.peaks import ALARM_RATE, REACHED, UNBEATEN, check_alarm_rate, check_peaks
from verification.checks.safety import BOUND, KEPT, check_safety
from verification.checks.study import Study

#: Fault: (the function, its text, the faulty text, the check that must fail).
FAULTS = {
    "a peak that is 2% high": (doubling.quick_peaks, "return np", "return 1.02 * np", REACHED),
    "a peak that is 1% low": (doubling.quick_peaks, "return np", "return 0.99 * np", UNBEATEN),
    "a χ² peak 2% high": (periodic.step_peaks, "return upper", "return 1.02 * upper", REACHED),
    "the shift squared": (alarms.chi2_shift, "1e-8)", "1e-8) ** 2", ALARM_RATE),
    "the noise in the states left out": (
        noise.ResidualNoise.factor.fget, "self.C @", "0 * self.C @", ALARM_RATE,
    ),
}  # fmt: skip


def verdicts(model):
    scenario = testbed.model.scenario.as_scenario(model)
    study = Study(scenario, scenario.point(), 0, silent)
    return {check.name: check.passed for check in (*check_peaks(study), *check_alarm_rate(study))}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, paper, monkeypatch):
    *edit, name = FAULTS[fault]
    plant(monkeypatch, *edit)
    assert verdicts(paper)[name] is False


def test_right_models_pass(paper):
    for model in (paper, physical.chain(7), physical.platoon(0)):
        assert verdicts(model) == dict.fromkeys((REACHED, UNBEATEN, ALARM_RATE), True)


def test_a_peak_out_of_a_checks_reach_is_not_passed():
    found = verdicts(fir([1], [1, -0.999999]))
    assert (found[REACHED], found[UNBEATEN]) == (None, None)


def guarded_verdicts(limit=9.0):
    """x⁺ = x/2 + pump, whose pump's range lets it go 2 up, with an alarm 4 down."""
    scenario = testbed.Scenario(
        testbed.Process(0.5, 1, 1),
        None,
        ranges={"A1": (-3, 1)},
        alarms={"S1": (-4, 12)},
        limits={"S1": (-math.inf, limit)},
    )
    study, reach = Study(scenario, scenario.point(), 0, silent), testbed.reach(scenario)
    checks = (*check_peaks(study, reach), *check_safety(study, reach))
    return {check.name: check.passed for check in checks}


def test_a_right_model_with_ranges_and_alarms_passes():
    for limit in (9.0, 1.5):
        assert guarded_verdicts(limit) == dict.fromkeys((REACHED, UNBEATEN, KEPT, BOUND), True)


@pytest.mark.parametrize(
    ("factor", "failed"),
    [(1.05, {REACHED, KEPT}), (0.95, {UNBEATEN, BOUND})],
    ids=["ranges and alarms taken too wide", "taken too narrow"],
)
def test_a_fault_in_the_cone_program_is_caught(factor, failed, monkeypatch):
    right = extremes.watched

    def faulty(*arguments):
        return [one._replace(picker=one.picker / factor) for one in right(*arguments)]

    monkeypatch.setattr(extremes, "watched", faulty)
    assert {name for name, passed in guarded_verdicts().items() if passed is False} == failed


def test_a_bound_that_forgets_saturation_is_caught(monkeypatch):
    scenario = guarded.guarded(35)
    monkeypatch.setattr(extremes.ScaledPlant, "saturating", ())
    study, reach = Study(scenario, scenario.point(), 0, silent), testbed.reach(scenario, samples=0)
    assert {check.name: check.passed for check in check_safety(study, reach)}[BOUND] is False


def test_a_peak_along_two_channels_that_all_but_cancel_is_reached():
    """A valve and a thermometer hide each other on an unstable reactor."""
    A = [[-2, -0.036, 0], [209, 4.4, 2.1], [0, 0, -20]]
    process = testbed.Process(A, [0, 0, -10], np.eye(2, 3), CJ=[0, 1, 0], time="continuous")
    scenario = testbed.Scenario(
        process,
        testbed.Controller(A=1, B=[[0, 1]], C=0.4, D=[[0, 12]]),
        testbed.Kalman(W=[1e-10, 4e-4, 1e-8], V=[2.5e-5, 0.01]),
        sample_time=0.02,
        actuators=["A1"],
        sensors=["S2"],
    )
    assert verdicts(scenario)[REACHED] is True
