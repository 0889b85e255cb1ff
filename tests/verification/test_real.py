"""`oog verify` under a limit on the energy, with ranges and alarms, and on nonlinear processes."""

import math
from dataclasses import replace

import numpy as np
import pytest

import testbed
import verification
from attacks import real as fitting
from testbed.model.equations.resting import Equations
from tests.conftest import LONG
from tests.support import nonlinear_loops
from tests.support.small_plants import Tanks, lag, tanks, two_machines
from tests.support.verifying import only, verdicts, verified
from tests.verification.test_faults import plant
from verification.checks.lower import ANY_IMPACT, WORST_ATTACK
from verification.checks.real import FITS, SLOPES, SMALL_ATTACKS
from verification.checks.upper import RICCATI_STORAGE

RANDOM = "no random attack does better"


def test_a_limit_on_the_energy_makes_an_unbounded_gain_checkable(vehicle, monkeypatch):
    only(monkeypatch, "routes", "worst_attack", "random_attacks", "robust", "protection")
    result = verification.verify(vehicle, energy=100)
    found = verdicts(result)
    assert result.passed
    assert result.gain.impact == testbed.gain(vehicle, energy=100).impact
    assert all(found[name] for name in (WORST_ATTACK, RICCATI_STORAGE, RANDOM))


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_wrong_limit_on_the_energy_is_caught(vehicle, factor, monkeypatch):
    only(monkeypatch, "worst_attack", "random_attacks")
    gain = testbed.gain
    monkeypatch.setattr(testbed, "gain", lambda s, energy, at: gain(s, energy=factor * energy))
    found = verdicts(verification.verify(vehicle, energy=100, samples=102))
    assert found[WORST_ATTACK] is False
    assert (found[RANDOM] is False) == (factor < 1)


@pytest.mark.parametrize("angles", ["hidden", "harmed"])
def test_a_mode_at_z_1(angles):
    result = verification.verify(two_machines(angles))
    assert result.passed
    assert result.headline.startswith("Confirmed: the gain")


def test_with_no_energy_alarm_the_gain_is_not_claimed():
    result = verified("reactor")
    found = verdicts(result)
    assert found[ANY_IMPACT] is None
    assert found[FITS] is found[SLOPES] is found[SMALL_ATTACKS] is True
    assert "gain" not in result.headline
    assert "no limit" not in result.headline


def test_a_limit_on_the_energy_gives_a_plant_with_no_detector_a_gain():
    """Its two lags pass a constant unchanged, so the harm is at most the attack's energy."""
    result = verification.verify(lag(detector=None, alarms={"y": 5}), energy=2, samples=102)
    assert result.gain.impact == pytest.approx(2)
    assert result.headline.startswith("Confirmed: the gain")


def test_a_window_leaves_the_gain_checkable(monkeypatch):
    only(monkeypatch, "worst_attack", "fit", "assembly", "routes")
    result = verification.verify(lag(ranges={"u": 0.05}).with_alarm(window=5), samples=102)
    assert all(verdicts(result).values())
    assert "small-signal" in {note.code for note in result.notes}


def test_an_attack_that_ignores_the_ranges_is_caught(monkeypatch):
    only(monkeypatch, "worst_attack", "fit")
    plant(monkeypatch, fitting.made_real, "if bench.is_small_signal:", "if True:")
    assert verdicts(verification.verify(lag(ranges={"u": 0.05}), samples=102))[FITS] is False


def test_the_sizes_show_how_far_the_theory_carries():
    result = verified("quadruple-tank")
    ratios = result.data["size_ratio"].sortby("attack_size").values
    assert ratios[0] == pytest.approx(result.gain.value, rel=0.005)
    assert ratios[-1] != pytest.approx(result.gain.value, rel=0.005)
    (axes,) = verification.plots.sizes(result).axes
    assert axes.lines[0].get_ydata()[0] == result.gain.value
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), ratios)


def test_a_wrong_derivative_is_caught(monkeypatch):
    right = Equations.jacobians

    def wrong(self, *point):
        found = right(self, *point)
        return found._replace(A=found.A * [[1, 1], [1.02, 1]])

    only(monkeypatch, "worst_attack", "slopes", "sizes")
    monkeypatch.setattr(Equations, "jacobians", wrong)
    result = verification.verify(tanks(0.1))
    assert [verdicts(result)[name] for name in (SLOPES, SMALL_ATTACKS)] == [False, False]
    assert "the equation for lower by upper" in result.checks[0].detail


@pytest.mark.parametrize("factor", [1.0, 1.2])
def test_a_simulator_that_differs_from_the_model_is_caught(factor, monkeypatch):
    class Other(Tanks):
        def step(self, inputs):
            found = super().step(inputs)
            return found | {"lower": 1 + (found["lower"] - 1) * factor}

    only(monkeypatch, "worst_attack", "sizes", "fit")
    found = verdicts(verification.verify(tanks(0.1).linearised(), simulator=Other))
    assert (found[SMALL_ATTACKS], found[FITS]) == (factor == 1, True)


def test_the_linearisation_is_not_passed_off_as_the_real_process(monkeypatch):
    only(monkeypatch, "worst_attack", "sizes")
    assert SMALL_ATTACKS not in verdicts(verification.verify(tanks(0.1), linear=True))


@pytest.mark.parametrize("index", range(100 if LONG else 2))
def test_no_right_nonlinear_model_fails(index, record_property):
    scenario, energy = nonlinear_loops.draw(index)
    result = verification.verify(scenario, energy=energy, bound="exact")
    assert [(c.name, c.detail) for c in result.checks if c.passed is False] == []
    found = verdicts(result)
    assert found[SLOPES] is found[SMALL_ATTACKS] is found[FITS] is True
    record_property("passed", sum(map(bool, found.values())))


@pytest.mark.parametrize("alarm", [100, (-100, math.inf)])
def test_a_swinging_plant_whose_valve_rests_shut_passes(alarm):
    process = testbed.Process([[0.5, 0.3], [-0.3, 0.5]], [[1], [0]], [[0, 1]], CJ=[[0, 1]])
    tables = {"ranges": {"A1": (0, 1)}, "alarms": {"S1": alarm}, "limits": {"P1": 5}}
    result = verification.verify(testbed.Scenario(process, None, **tables))
    assert [(c.name, c.detail) for c in result.checks if c.passed is False] == []
    assert result.to_json()["safety"] == "safe"
    assert replace(result, reach=None).to_json()["safety"] == "unknown"


def test_an_output_that_a_shut_valve_cannot_raise_passes():
    tables = {"ranges": {1: (-1, 0)}, "alarms": {2: (-math.inf, 1)}, "limits": {3: (-math.inf, 2)}}
    scenario = testbed.Scenario.from_network(
        [(1, 2), (2, 3)], targets=[3], actuators=[1], leak=0.2, sample_time=0.5, **tables
    )
    result = verification.verify(scenario)
    assert [(c.name, c.detail) for c in result.checks if c.passed is False] == []


@pytest.mark.parametrize(("pole", "highest"), [(1, 2), (0.9, 1)])
def test_a_shut_valve_makes_no_peak_of_the_solvers_room(pole, highest):
    """A rise makes the controller ask for less than a shut valve, and nothing lowers the level."""
    process = testbed.Process(pole, 0.1, 1, actuators=["valve"], sensors=["level"])
    tables = {"ranges": {"valve": (0, 1)}, "alarms": {"level": 2}, "limits": {"level": 5}}
    result = verification.verify(testbed.Scenario(process, testbed.Controller(D=-1), **tables))
    assert [(c.name, c.detail) for c in result.checks if c.passed is False] == []
    level = result.reach["level"]
    assert (level.peak, level.error) == (0, math.inf)
    assert level.highest == pytest.approx(highest, rel=5e-3)
    assert "may-saturate" in [note.code for note in result.notes]


def test_a_peak_that_saturation_would_raise_says_so():
    """Any push down makes the controller ask for more than its valve, which rests open, has."""
    process = testbed.Process(0.5, 1, 1, actuators=["valve"], sensors=["level"])
    tables = {"ranges": {"valve": (-1, 0)}, "alarms": {"level": 0.5}, "limits": {"level": 9}}
    result = verification.verify(testbed.Scenario(process, testbed.Controller(D=-0.3), **tables))
    assert [(c.name, c.detail) for c in result.checks if c.passed is False] == []
    assert result.reach["level"].lowest == pytest.approx(-0.5, rel=0.01)
    assert "may-saturate" in [note.code for note in result.reach.notes]
