"""What a hardened detector makes worse, and the scenarios that it must keep or refuse."""

from dataclasses import replace

import numpy as np
import pytest

import testbed
from testbed.advice.hardening.harden import _worse_notes

NOISE = testbed.Noise(measurement=0.1)


@pytest.fixture(scope="module")
def slow_lag():
    """y_r = a and y_p = a / (z − 0.9), so the filter listens to slow signals."""
    loop = {"A": 0.9, "B": 1, "Cp": [[1], [0]], "Dp": [[0], [0.1]], "Dr": 1, "window": 20}
    scenario = testbed.Scenario.from_loop(loop | {"threshold": 0.35}, noise=NOISE)
    return scenario, testbed.harden(scenario)


def test_the_recalibrated_detector_has_the_old_false_alarms(slow_lag):
    old, result = slow_lag
    rates = [false_alarms(s, 0.0) for s in (old, result.recalibrated)]
    assert rates == pytest.approx([result.false_alarm_rate] * 2, rel=0.2)
    assert result.recalibrated.window == result.window == 20
    assert false_alarms(result.scenario, 0.0) > 2 * result.false_alarm_rate


def false_alarms(scenario, offset, steps=400_000):
    """The share of the windows that alarm. An attack on this loop is an offset of its sensor."""
    quiet = scenario.with_alarm(threshold=1e9)
    runs = testbed.simulate(quiet, np.full((steps, 1), offset), noise=NOISE, tail=False)
    energies = np.convolve(runs.y_r.values[100:, 0] ** 2, np.ones(20), "valid")
    return (energies > scenario.threshold).mean()


def test_the_offset_doubles_the_false_alarms(slow_lag):
    old, result = slow_lag
    (offset,) = result.offsets
    rates = false_alarms(old, offset.before), false_alarms(result.recalibrated, offset.after)
    assert rates == pytest.approx([2 * result.false_alarm_rate] * 2, rel=0.2)
    assert offset.after < offset.before


def test_a_peak_that_rises_gets_a_warning(slow_lag):
    old, result = slow_lag
    quick = result.peaks[1]
    assert quick.after > 1.5 * quick.before
    assert quick.before == pytest.approx(0.1 * old.threshold**0.5, rel=2e-3)
    (note,) = (note for note in result.notes if note.code == "peak-rises")
    assert f"P2 {quick.after / quick.before:.3g} times" in note


def test_a_free_impact_that_rises_gets_a_warning(slow_lag):
    old, result = slow_lag
    assert (result.free_before, result.free_after) == tuple(
        testbed.gain(scenario, terminal="free").impact for scenario in (old, result.scenario)
    )
    for after, count in ((result.free_before, 0), (6 * result.free_before, 1)):
        notes = _worse_notes(replace(result, free_after=after))
        assert [note.code for note in notes].count("free-impact-rises") == count


def test_ranges_alarms_and_limits_are_kept_and_judged():
    ends = {"ranges": {"T": 50}, "alarms": {"T": 20}, "limits": {"T": 1}}
    process = testbed.Process(A=0.9, B=1, C=1, sensors=["T"])
    detector = testbed.Kalman(W=0.01, V=0.01)
    law = testbed.Controller(D=-0.3)
    old = testbed.Scenario(process, law, detector, sensors=["T"], noise=NOISE, **ends)
    result = testbed.harden(old)
    assert {key: getattr(result.scenario, key) for key in ends} == ends
    assert result.to_json()["safety"] == testbed.reach(result.recalibrated).safety
    assert "small-signal" in {note.code for note in result.notes}


def test_a_sampled_network_is_hardened(tmp_path):
    options = {"targets": [3], "actuators": [1], "leak": 0.5, "alarm": "total", "sample_time": 0.5}
    network = testbed.Scenario.from_network([(1, 2), (2, 3)], noise=NOISE, **options)
    result = testbed.harden(network)
    assert result.limit <= result.after < result.before / 1.5
    assert (result.witness.passed, len(result.offsets)) == (True, 2)
    testbed.save(result.scenario, tmp_path / "new.toml")
    assert testbed.load(tmp_path / "new.toml").output_names == network.output_names


@pytest.mark.parametrize(
    ("detector", "alarms", "words"),
    [(None, {"S1": 1}, "needs an energy alarm"), (testbed.Kalman(), {"R1": 1}, "Remove R1")],
)
def test_alarms_that_a_filter_cannot_serve_are_refused(detector, alarms, words):
    process = testbed.Process(A=0.9, B=1, C=1)
    with pytest.raises(testbed.InputError, match=words):
        testbed.harden(testbed.Scenario(process, None, detector, alarms=alarms, noise=NOISE))
