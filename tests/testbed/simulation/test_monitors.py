from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import testbed
from testbed.model import alarms
from testbed.simulation.monitors import window_energy

NOISE = testbed.Noise(process=0.02, measurement=[0.05, 0.01, 0.1])


@pytest.mark.parametrize("rate", [0.05, 0.005])
@pytest.mark.parametrize("kind", ["chi2", "cusum"])
def test_false_alarms_come_at_the_calibrated_rate(paper, kind, rate):
    """The paper's detector is no Kalman filter for this noise, so its residual is not white."""
    monitor = testbed.calibrate(paper, kind, false_alarm_rate=rate, noise=NOISE)
    run = testbed.simulate(paper, np.zeros((10**6, 2)), noise=NOISE, monitors=[monitor], seed=9)
    measured = float((run[f"{kind}_statistic"] > monitor.threshold).mean())
    assert measured == pytest.approx(rate, rel=0.07)


def test_both_raise_the_alarm_soon_after_a_bias_starts(paper):
    monitors = [
        testbed.calibrate(paper, k, false_alarm_rate=1e-3, noise=NOISE) for k in ("chi2", "cusum")
    ]
    signal = np.zeros((60, 2))
    signal[20:] = 1
    run = testbed.simulate(paper, signal, noise=NOISE, monitors=monitors)
    assert 20 < run.chi2_alarm_time <= 23
    assert 20 < run.cusum_alarm_time <= 23


def test_cusum_starts_again_after_an_alarm():
    monitor = testbed.Monitor("cusum", 0.01, threshold=5, bias=1, whitening=np.eye(1))
    assert monitor.statistic(np.array([[2.0], [0], [2], [2], [2]])).tolist() == [3, 2, 5, 8, 3]


def test_what_cannot_be_calibrated_is_refused(paper):
    with pytest.raises(testbed.InputError, match="no noise"):
        testbed.calibrate(paper, "chi2")
    with pytest.raises(testbed.InputError, match="CUSUM can be calibrated"):
        testbed.calibrate(paper, "cusum", false_alarm_rate=1e-9, noise=NOISE)
    with pytest.raises(testbed.InputError, match="needs a window"):
        testbed.calibrate(paper, "energy", noise=NOISE)
    with pytest.raises(testbed.InputError, match="energy alarm only"):
        testbed.calibrate(paper, "chi2", window=5, noise=NOISE)


@pytest.mark.parametrize(("alarm", "window"), [("total", 40), ("total", 501), ("each", 40)])
def test_an_energy_threshold_gives_its_chance_of_a_false_alarm(paper, alarm, window):
    paper = paper.with_detector(replace(paper.detector, alarm=alarm))
    monitor = testbed.calibrate(paper, "energy", window=window, false_alarm_rate=0.1, noise=NOISE)
    guarded = paper.with_detector(replace(paper.detector, threshold=monitor.threshold))
    runs = testbed.simulate(guarded, np.zeros((3000, window, 2)), noise=NOISE, signals=False)
    assert 0.08 < 1 - runs.stealthy.mean() < 0.115


def test_a_white_residuals_energy_threshold_is_the_chi2_quantile():
    white = testbed.ClosedLoop(None, None, None, 3, None, 2)
    for window, rate in ((1, 0.999), (30, 1e-9), (10**6, 0.01), (10**7, 0.99)):
        options = {"window": window, "false_alarm_rate": rate, "noise": testbed.Noise(0, 2)}
        found = testbed.calibrate(white, "energy", **options).threshold
        assert found == pytest.approx(4 * stats.chi2.isf(rate, window), rel=1e-7)


def test_the_energy_monitor_sums_over_its_window():
    monitor = testbed.Monitor("energy", 0.01, threshold=9, bias=0, whitening=np.eye(2), window=2)
    residual = np.array([[1.0, 2], [0, 1], [3, 0], [0, 0]])
    assert monitor.statistic(residual).tolist() == [5, 6, 10, 9]
    assert replace(monitor, each=True).statistic(residual).tolist() == [4, 5, 9, 9]


def test_the_tail_of_a_shifted_sum_of_squares():
    for level, count, shift in ((6.6, 1, 0.5), (40, 3, 1), (2, 2, 4), (9, 1, 30), (90, 60, 3)):
        means = shift * (np.arange(count) == 0)
        want = stats.ncx2.sf(level, count, shift**2)
        assert alarms.chance_above(level, np.ones(count), means) == pytest.approx(want, rel=1e-7)
    two = np.array([1, 1, 0.2, 0.2, 0])  # The sum of two exponential variables.
    assert alarms.chance_above(5, two) == pytest.approx((np.exp(-2.5) - 0.2 * np.exp(-12.5)) / 0.8)


def test_cusums_calibration_shows_progress(paper):
    seen = []
    options = {"noise": NOISE, "false_alarm_rate": 0.2, "progress": lambda *a: seen.append(a)}
    testbed.calibrate(paper, "cusum", **options)
    assert ("steps to calibrate CUSUM", 50_000, 50_000) in seen


@pytest.mark.parametrize(("alarm", "window"), [("total", 40), ("total", 501), ("each", 40)])
def test_a_threshold_gives_back_its_rate_and_an_offset_raises_it(paper, alarm, window):
    paper = paper.with_detector(replace(paper.detector, alarm=alarm, window=window))
    energy, monitor = window_energy(paper, noise=NOISE), testbed.calibrate(paper, noise=NOISE)
    assert monitor.window == window
    assert energy.false_alarm_rate(monitor.threshold) == pytest.approx(0.01)
    quiet = testbed.simulate(paper, np.zeros((200_000, 2)), noise=NOISE).y_r.values
    offset = np.array([0.7, -0.7, 0.7]) * quiet.std(axis=0) * (40 / window) ** 0.25
    measured = (monitor.statistic(quiet + offset) > monitor.threshold).mean()
    assert measured > 0.1
    assert energy.false_alarm_rate(monitor.threshold, offset) == pytest.approx(measured, rel=0.15)
