import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import attacks
import testbed
from testbed import Noise
from tests.support import physical
from tests.support.models import fir, matrices

NOISE = Noise(0.01, 0.05)


def replayed(model, signal):
    """``y_p`` and ``y_r`` from SciPy's simulator on the assembled loop, with a long tail."""
    A, B, Cp, Dp, Cr, Dr = matrices(model)
    system = (A, B, np.vstack([Cp, Cr]), np.vstack([Dp, Dr]), 1)
    outputs = scipy.signal.dlsim(system, np.pad(signal, ((0, 1500), (0, 0))))[1]
    return outputs[:, : len(Cp)], outputs[:, len(Cp) :]


@pytest.mark.parametrize("alarm", ["energy", "chi2"])
@pytest.mark.parametrize("name", ["paper", "tank-nonminimum-phase", "wood-berry"])
def test_each_peak_has_its_witness(name, alarm):
    scenario = testbed.load(name)
    options = {"alarm": alarm, "noise": NOISE if alarm == "chi2" else None}
    result = testbed.reach(scenario, samples=0, **options)
    whitening = testbed.calibrate(scenario, "chi2", noise=NOISE).whitening
    for index, output in enumerate(result.outputs):
        attack = attacks.peak_attack(scenario, output=output.name, **options)
        moved, residual = replayed(scenario, attack.signal)
        assert 0.99 * output.peak < np.abs(moved[:, index]).max() <= output.peak
        assert attack.peak == pytest.approx(np.abs(moved[:, index]).max())
        if alarm == "energy":
            assert (residual**2).sum() <= scenario.threshold
        else:
            assert np.linalg.norm(residual @ whitening.T, axis=1).max() <= result.shift
    assert np.abs(attack.signal).max() == pytest.approx(max(output.attack_size.values()), rel=1e-2)


@pytest.mark.parametrize("alarm", ["energy", "chi2"])
@pytest.mark.parametrize("loop", ["shared zero", "slow zero", "chain"])
def test_awkward_loops(loop, alarm):
    model = {
        "shared zero": lambda: fir([1, -0.8, -0.2], [1, -1.5, 0.5]),
        "slow zero": lambda: fir([1], [1, -0.995]),
        "chain": lambda: physical.chain(7),
    }[loop]()
    attack = attacks.peak_attack(model, alarm=alarm, noise=NOISE if alarm == "chi2" else None)
    assert attack.stealthy
    assert 0.995 <= attack.peak / attack.predicted <= 1


def test_a_threshold_for_each_residual(paper):
    each = paper.with_detector(replace(paper.detector, alarm="each"))
    attack = attacks.peak_attack(each, output="S2")
    moved, residual = replayed(each, attack.signal)
    assert (residual**2).sum(axis=0).max() <= 1 < (residual**2).sum()
    assert np.abs(moved[:, 1]).max() > 0.99 * 4.937177


@pytest.mark.parametrize("alarm", ["chi2", "cusum"])
def test_noisy_alarms_stay_within_the_rate_that_the_attacker_accepts(paper, alarm):
    rates = {"false_alarm_rate": 0.05, "noise": NOISE}
    attack = attacks.peak_attack(paper, alarm=alarm, alarm_rate=0.15, **rates)
    monitor = testbed.calibrate(paper, alarm, **rates)
    run = testbed.simulate(paper, np.tile(attack.signal, (1500, 1, 1)), noise=NOISE, tail=False)
    shares = (monitor.statistic(run.y_r.values) > monitor.threshold).mean(axis=0)
    middle = int(attack.peak_time)
    assert 0.125 < shares[middle - 15 : middle].mean() < 0.16


def test_a_continuous_network():
    network = testbed.load("ten-nodes").with_channels(["4"]).with_residuals(["4", "6"])
    attack = attacks.peak_attack(network)
    A, B, Cp, _, Cr, _ = matrices(network)
    fine = np.repeat(np.pad(attack.signal, ((0, 500), (0, 0))), 8, axis=0)
    held = scipy.linalg.expm(np.pad(np.hstack([A, B]), ((0, 1), (0, 0))) * attack.step / 8)
    system = (held[:-1, :-1], held[:-1, -1:], np.vstack([Cp, Cr]), np.zeros((3, 1)), 1)
    outputs = scipy.signal.dlsim(system, fine)[1]
    assert (outputs[:, 1:] ** 2).sum(axis=0).max() * attack.step / 8 == pytest.approx(1, abs=2e-3)
    assert 0.99 < np.abs(outputs[:, 0]).max() / attack.predicted < 1.001


def test_an_infinite_peak_passes_any_deviation(vehicle):
    attack = attacks.peak_attack(vehicle, output="position", deviation=7)
    moved, residual = replayed(vehicle, attack.signal)
    assert attack.predicted == math.inf
    assert np.abs(moved[:, 0]).max() >= 7
    assert (residual**2).sum() <= 1


def test_a_shortfall_is_explained(paper):
    short = attacks.peak_attack(paper, horizon=6)
    assert (short.horizon, short.stealthy, short.reached) == (6, True, False)
    assert short.shortfall == "horizon"
    assert not attacks.peak_attack(paper, deviation=50).reached
    with pytest.raises(testbed.InputError, match="no output 'level'"):
        attacks.peak_attack(paper, output="level")
