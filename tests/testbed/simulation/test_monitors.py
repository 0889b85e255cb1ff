import numpy as np
import pytest

import testbed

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
