"""Attacks and datasets within ranges and alarms, on equations, and on an outside simulator."""

import math

import numpy as np
import pytest

import attacks
import testbed
from tests.support.small_plants import Tanks, lag, replayed_on_tanks, tanks, two_machines

QUICK = {"horizon": 40, "false_alarm_rate": 0.05}


def codes(attack):
    return {note.code for note in attack.notes}


@pytest.mark.parametrize("table", ["ranges", "alarms"])
@pytest.mark.parametrize("make", [attacks.worst_case, attacks.robust_attack])
def test_the_gains_attack_fits_by_being_longer_and_lower(make, table):
    options = {"samples": 4, "plants": 4} if make is attacks.robust_attack else {}
    free = make(lag(), **options)
    ends = {"u" if table == "ranges" else "y": (-0.02, 0.02)}
    fitted = make(lag(**{table: ends}), **options)
    assert np.abs(free.signal).max() > 0.05
    assert fitted.horizon > 5 * free.horizon
    assert np.abs(fitted.signal).max() < 0.0202
    assert (fitted.reached, fitted.stealthy, fitted.clipped) == (True, True, False)


def test_a_horizon_too_short_to_fit_says_what_would():
    scenario = lag(ranges={"u": 0.02})
    short = attacks.worst_case(scenario, horizon=300)
    assert (short.stealthy, short.clipped, short.shortfall) == (True, False, "range")
    assert np.abs(short.signal).max() == pytest.approx(0.02, rel=1e-3)
    assert attacks.worst_case(scenario, horizon=short.horizon_needed).reached


def test_a_range_that_is_never_met_changes_nothing():
    plain, wide = (
        attacks.worst_case(scenario, kind="optimal", horizon=10)
        for scenario in (lag(), lag(ranges={"u": 100}))
    )
    np.testing.assert_array_equal(wide.signal, plain.signal)
    assert (wide.reached, wide.shortfall) == (True, None)


def test_a_valve_that_rests_shut_clips_the_attack_and_it_says_so():
    attack = attacks.classic(lag(ranges={"u": (0, 1)}), "sinusoid", stealthy=True)
    assert (attack.stealthy, attack.clipped) == (True, True)
    assert "clipped" in codes(attack)
    worst = attacks.worst_case(lag(ranges={"u": (-1, 0)}), fraction=0.9)
    assert worst.stealthy
    assert worst.clipped == ("clipped" in codes(worst)) == (worst.signal.max() > 0)


def test_a_covert_attack_fits_by_being_repeated():
    scenario = lag(ranges={"u": 1.0}).with_channels(["u"], ["y"])
    attack = attacks.worst_case(scenario, impact=100)
    assert (attack.kind, attack.reached, attack.clipped) == ("null", True, False)


def test_with_no_energy_alarm_the_harm_grows_within_the_other_alarms():
    attack = attacks.worst_case(lag(detector=None, alarms={"y": 0.5}), impact=100)
    assert (attack.predicted, attack.reached, attack.stealthy) == (math.inf, True, True)
    assert np.abs(attack.simulate().y_received).max() <= 0.5
    with pytest.raises(testbed.InputError, match="needs an energy alarm"):
        attacks.robust_attack(lag(detector=None, alarms={"y": 0.5}))


def test_an_unbounded_harm_is_reached_where_the_equations_give_less_than_their_model():
    attack = attacks.worst_case(testbed.load("reactor"), impact=1000)
    assert (attack.process, attack.reached, attack.stealthy) == ("the equations", True, True)


def test_a_classic_attack_says_what_it_sets_off_or_is_scaled_to_fit():
    scenario = lag(ranges={"u": 0.08}, alarms={"y": 0.05})
    loud = attacks.classic(scenario, "bias")
    assert (loud.stealthy, loud.clipped, codes(loud)) == (False, True, {"clipped", "alarm"})
    quiet = attacks.classic(scenario, "bias", stealthy=True)
    assert (quiet.stealthy, quiet.clipped, codes(quiet)) == (True, False, set())
    assert quiet.signal.max() == pytest.approx(0.05, rel=1e-4)


def test_a_sliding_window_allows_a_longer_bias_the_same_height():
    attack = attacks.classic(lag().with_alarm(window=25), "bias", stealthy=True)
    assert attack.signal.max() == pytest.approx(0.2, rel=1e-4)


@pytest.mark.parametrize("simulator", [None, Tanks])
def test_an_attack_is_stealthy_on_the_real_process(simulator):
    scenario = tanks(threshold=0.5)
    linear = attacks.worst_case(scenario, fraction=0.9, linear=True)
    real = attacks.worst_case(scenario, fraction=0.9, simulator=simulator)
    assert real.process == ("the simulator" if simulator else "the equations")
    assert linear.process == "the linear model"
    harm, residual = replayed_on_tanks(real.signal)
    assert real.stealthy
    assert 0.499 < residual <= 0.5
    assert harm == pytest.approx(real.performance_energy, rel=1e-4)
    assert replayed_on_tanks(linear.signal)[1] > 0.5  # The linear attack would be seen there.
    assert float(real.simulate().performance_energy) == pytest.approx(harm, rel=1e-4)


@pytest.mark.parametrize("simulator", [None, Tanks])
def test_a_dataset_runs_on_the_real_process(simulator):
    options = {"runs": 6, "noise": testbed.Noise(), "attack_free": 0, **QUICK}
    data = attacks.dataset(tanks(0.5), kinds=["worst", "bias"], simulator=simulator, **options)
    for _, run in data.groupby("run"):
        energies = run.performance_energy.item(), run.residual_energy.item()
        assert energies == pytest.approx(replayed_on_tanks(run.a.values[0]), rel=1e-4)
    assert data.stealthy[data.kind == "worst"].all()


def test_a_datasets_designed_attacks_fit_and_the_others_are_labelled():
    scenario = lag(ranges={"u": 0.1}, alarms={"y": 0.3})
    data = attacks.dataset(scenario, runs=40, kinds=["worst", "robust", "hidden", "bias"], **QUICK)
    assert not data.clipped[data.kind != "bias"].any()
    assert (data.clipped == (np.abs(data.a).max(["time", "channel"]) > 0.1)).all()
    assert data.clipped.any()


def test_a_dataset_needs_no_detector():
    data = attacks.dataset(lag(detector=None, alarms={"y": 0.3}), runs=30, kinds="all", **QUICK)
    assert set(data.evades[data.kind == "worst"].values) == {"alarms"}
    assert 0 < data.stealthy[data.kind != "none"].mean() < 1
    assert data.y_received[data.kind == "none"].std() == pytest.approx(0.03, rel=0.2)


@pytest.mark.parametrize(("noise_share", "hidden"), [(0.6, 0.9), (3, 0)])
def test_a_run_that_is_said_to_evade_the_energy_alarm_does(noise_share, hidden):
    noise = testbed.Noise(measurement=math.sqrt(noise_share / QUICK["horizon"]))
    options = {"kinds": ["worst", "robust"], "attack_free": 0, "noise": noise}
    data = attacks.dataset(lag(), runs=30, **options, **QUICK)
    assert ((data.evades == "energy") == data.stealthy).all()
    assert data.stealthy.mean() == pytest.approx(hidden, abs=0.1)
    assert (data.performance_energy > 0).all()
    assert ("Noise alone" in data.notes) == (hidden == 0)


@pytest.mark.parametrize("angles", ["hidden", "harmed"])
@pytest.mark.parametrize("energy", [None, 3.0])
def test_a_mode_at_z_1_has_its_witness(angles, energy):
    scenario = two_machines(angles)
    attack = attacks.worst_case(scenario, energy=energy)
    assert 0.999 <= attack.performance_energy / testbed.gain(scenario, energy=energy).impact <= 1
    assert attack.stealthy
    uncertain = two_machines(angles, inertia=testbed.Uniform(0.9, 1.1))
    assert attacks.robust_attack(uncertain, energy=energy, samples=3, plants=3).reached


def test_the_optimal_attack_and_a_dataset_bring_a_mode_at_z_1_to_rest():
    scenario = two_machines("harmed")
    best, tone = (attacks.worst_case(scenario, kind=k, horizon=40) for k in ("optimal", "dual"))
    assert tone.performance_energy <= best.performance_energy < best.predicted
    data = attacks.dataset(scenario, runs=12, kinds=["worst", "bias"], attack_free=0, **QUICK)
    assert data.stealthy[data.kind == "worst"].all()
    assert np.abs(data.a).max(["time", "channel"]).min() > 0


def test_a_peak_attack_on_the_linearisation_is_replayed_there():
    scenario = testbed.load("quadruple-tank")
    attack = attacks.peak_attack(scenario, linear=True, terminal="free", horizon=40)
    found, linear = (
        attacks.across_plants(scenario, attack, samples=5, linear=asked).data["performance_energy"]
        for asked in (None, True)
    )
    assert found.equals(linear)
