import pytest

import testbed
from testbed.analysis.reach import doubling, noise, periodic
from testbed.model import alarms
from testbed.progress import silent
from tests.support import physical
from tests.support.models import fir
from tests.verification.test_faults import plant
from verification.checks.peaks import ALARM_RATE, REACHED, UNBEATEN, check_alarm_rate, check_peaks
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
