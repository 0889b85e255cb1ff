"""The simulator against the same loop in a few lines of NumPy."""

import math

import numpy as np
import pytest
import scipy.signal

import testbed
from testbed.simulation.simulator import Simulator

REST = {"valve": 40.0, "level": 2.0}


def tank(detector=None, pole=0.9, **keys):
    """A level under PI control, with a residual that compares it with a model of the valve."""
    return testbed.Scenario(
        testbed.Process(pole, 0.1, 1, actuators=["valve"], sensors=["level"]),
        testbed.Controller(1, 1, -0.3, -2),
        testbed.Detector(0.5, 0.1, 0.4, -1, 0, 1, **({"threshold": 1e6} | (detector or {}))),
        actuators=["valve"],
        sensors=["level"],
        operating_point=REST,
        **keys,
    )


def by_hand(attack, valve=(-math.inf, math.inf), level=(-math.inf, math.inf)):
    x = z = s = 0.0
    rows = []
    for push, lie in attack:
        received = np.clip(x + lie, *level)
        asked = -0.3 * z - 2 * received
        command = np.clip(asked, *valve)
        applied = np.clip(command + push, *valve)
        rows.append((x, received, asked, command, applied, received - s))
        x, z, s = 0.9 * x + 0.1 * applied, z + received, 0.5 * s + 0.1 * command + 0.4 * received
    names = ("y_p", "y_received", "asked", "u", "u_received", "y_r")
    return dict(zip(names, np.transpose(rows), strict=True))


def run(scenario, attack, *, small_signal=False, **options):
    simulator = Simulator(scenario, scenario.point()[None], small_signal=small_signal)
    return simulator.run(np.asarray(attack, float), **({"tail": False, "keep": True} | options))


ATTACK = np.random.default_rng(0).standard_normal((60, 2)) * np.linspace(0, 2, 60)[:, None]


def test_the_command_and_each_attacked_signal_are_clipped():
    runs = run(tank(ranges={"valve": (38, 43), "level": (0, 3.5)}), ATTACK)
    want = by_hand(ATTACK, (-2, 3), (-2, 1.5))
    for name in want.keys() - {"asked"}:
        np.testing.assert_allclose(runs.signals[name][0, :, 0], want[name], atol=1e-13)
    asked = [want["asked"], want["u"] + ATTACK[:, 0], want["y_p"] + ATTACK[:, 1]]
    shares = [np.maximum(v / high, v / -2) for v, high in zip(asked, (3, 3, 1.5), strict=True)]
    assert runs.range_use.names == ("valve as commanded", "valve", "level")
    np.testing.assert_allclose(runs.range_use.shares[0], np.max(shares, axis=1))
    assert runs.range_use.times[0].tolist() == np.argmax(np.array(shares) > 1, axis=1).tolist()
    assert runs.clipped[0]
    assert runs.stealthy[0]


@pytest.mark.parametrize(
    ("key", "ends", "signal", "name"),
    [
        ("level", (0.5, 4), "y_received", "level"),
        ("valve", (-math.inf, 43), "u", "valve"),
        ("R1", (-2.5, 2), "y_r", "residual R1"),
    ],
)
def test_each_high_and_low_alarm_sounds(key, ends, signal, name):
    scenario, want = tank(alarms={key: ends}, limits={"level": 0.05}), by_hand(ATTACK)
    simulator = Simulator(scenario, np.zeros((1, 0)))
    runs = simulator.run(ATTACK, tail=False, keep=True)
    low, high = np.subtract(ends, REST.get(key, 0))
    shares = np.maximum(want[signal] / low, want[signal] / high)
    step = np.argmax(shares > 1)
    assert 0 < step == runs.alarm[0]
    assert (runs.alarm_use.which[0], runs.stealthy[0]) == (name, False)
    np.testing.assert_allclose(simulator.alarm_levels(runs)[0, :, 1], shares, atol=1e-13)
    before = want["y_p"][:step]
    assert runs.harm_before_alarm[0] == pytest.approx(before @ before)
    assert (runs.lowest[0, 0], runs.highest[0, 0]) == pytest.approx((before.min(), before.max()))
    assert runs.limit_use.first[0] == np.argmax(np.abs(before) > 0.05)
    assert run(scenario, ATTACK, small_signal=True).stealthy[0]


def test_an_attack_divided_by_its_size_just_fits():
    scenario = tank({"threshold": 9}, ranges={"valve": (0, 100)}, alarms={"level": (-9, 7)})
    size = run(scenario, ATTACK, tail=True).size[0]
    assert run(scenario, ATTACK / size * (1 - 1e-9), tail=True).stealthy[0]
    assert not run(scenario, ATTACK / size * (1 + 1e-9), tail=True).stealthy[0]


def test_the_window_slides():
    sums = np.convolve(by_hand(ATTACK)["y_r"] ** 2, np.ones(7))[:60]
    runs = run(tank({"threshold": 15, "window": 7}), ATTACK)
    np.testing.assert_allclose(runs.signals["energies"][0, :, 1], sums, atol=1e-12)
    assert (runs.residual[0], runs.alarm[0]) == pytest.approx((sums.max(), np.argmax(sums > 15)))
    roomy = tank({"threshold": 1.01 * sums.max(), "window": 7})
    assert run(roomy, ATTACK).stealthy[0]
    assert not run(roomy, ATTACK, small_signal=True).stealthy[0]


def test_a_plant_needs_no_energy_alarm_and_no_detector():
    assert run(tank({"alarm": "none", "threshold": 1}), ATTACK, tail=True).stealthy[0]
    plain = tank()
    bare = testbed.Scenario(plain.process, plain.controller, sensors=["level"], alarms={"level": 1})
    runs = run(bare, [[[0.5]], [[1.5]]], tail=True)
    assert runs.alarm_use.which.tolist() == ["", "level"]
    assert runs.stealthy.tolist() == [True, False]


def test_saturation_inside_an_algebraic_loop_is_solved():
    scenario = testbed.Scenario(
        testbed.Process(0.5, 1, 1, 2),
        testbed.Controller(D=-3),
        testbed.Detector(E=1),
        actuators=["A1"],
        sensors=["S1"],
        ranges={"A1": 0.8, "S1": 1.5},
    )
    runs = run(scenario, ATTACK)
    x, u, ua, ya = (runs.signals[name][0, :, 0] for name in ("x", "u", "u_received", "y_received"))
    assert not np.isnan(runs.range_use.times).any()
    np.testing.assert_allclose(ua, np.clip(u + ATTACK[:, 0], -0.8, 0.8), atol=1e-10)
    np.testing.assert_allclose(ya, np.clip(x + 2 * ua + ATTACK[:, 1], -1.5, 1.5), atol=1e-10)
    np.testing.assert_allclose(u, np.clip(-3 * ya, -0.8, 0.8), atol=1e-10)


def test_the_tail_waits_for_a_wound_up_controller():
    attack = np.tile([0.0, 30.0], (100, 1))
    want = by_hand(np.pad(attack, ((0, 6000), (0, 0))), (-1, 1))["y_p"]
    runs = run(tank(ranges={"valve": 1}), attack, tail=True)
    assert np.abs(want[runs.signals["a"].shape[1] :]).max() > 0.9
    assert not runs.settled[0]
    mild = by_hand(np.pad(attack / 5, ((0, 6000), (0, 0))), (-1, 1))["y_p"]
    runs = run(tank(ranges={"valve": 1}), attack / 5, tail=True)
    assert np.abs(mild[runs.signals["a"].shape[1] :]).max() > 0.9
    assert runs.settled[0]
    assert runs.performance[0] == pytest.approx(mild @ mild)


def test_an_unstable_process_that_saturates_blows_up():
    scenario = tank({"alarm": "none"}, pole=1.1, ranges={"valve": 1})
    runs = run(scenario, np.tile([5.0, 0.0], (3000, 1)))
    assert 2300 < runs.blow_up[0] < 2500
    assert "state 1" in runs.culprit[0]
    assert np.isnan(runs.signals["x"][0, int(runs.blow_up[0]) :]).all()
    assert not runs.stealthy[0]


def test_outputs_between_the_samples():
    system = ([[0, 1], [-2, -0.1]], [[0], [1]], [[1, 0]], [[0]])
    process = testbed.Process(*system, time="continuous")
    scenario = testbed.Scenario(process, testbed.LQG(), testbed.Kalman(), sample_time=0.8)
    simulator = Simulator(scenario, np.zeros((1, 0)))
    runs = simulator.run(ATTACK[:, :1], tail=False, keep=True)
    held = runs.signals["u_received"][0, :, 0].repeat(4)
    want = scipy.signal.lsim(system, held, 0.2 * np.arange(240), interp=False)[1]
    np.testing.assert_allclose(simulator.between(runs, 4).ravel(), want, atol=1e-11)


@pytest.mark.parametrize(
    "keys",
    [
        {"A": 1, "B": 1, "C": 1},
        {"transfer": "1/(s - 1)"},
        {"equations": {"x": "x + u"}, "guess": {"x": 0}, "actuators": ["u"]},
    ],
)
def test_an_unstable_process_does_not_run_away_between_the_samples(keys):
    process = testbed.Process(time="continuous", **keys)
    scenario = testbed.Scenario(
        process, testbed.Controller(D=-3), testbed.Kalman(), sample_time=0.2
    )
    simulator = Simulator(scenario, np.zeros((1, 0)))
    runs = simulator.run(np.random.default_rng(0).standard_normal((400, 1)), tail=False, keep=True)
    x, u = runs.signals["y_p"][0], runs.signals["u_received"][0]
    want = (x + u) * np.exp(0.05 * np.arange(4)) - u
    fine = simulator.between(runs, 4)[0, :, :, 0]
    is_known = np.isfinite(fine)
    assert is_known[: 50 if "transfer" in keys else 400].all()
    np.testing.assert_allclose(fine[is_known], want[is_known], atol=1e-6)


def test_a_continuous_loop_refuses_what_acts_on_samples():
    scenario = testbed.Scenario.from_loop(
        testbed.ClosedLoop(-1, 1, 1, 0, 1, 0, time="continuous"), ranges={"A1": 1}
    )
    with pytest.raises(testbed.InputError, match="sample_time"):
        testbed.simulate(scenario, [1.0], step=0.1)
    simulator = Simulator(scenario, np.zeros((1, 0)), 0.5, small_signal=True)
    runs = simulator.run(np.ones((2, 1)), keep=True)
    assert runs.highest[0, 0] == pytest.approx(1 - math.exp(-1))


def test_each_residual_has_its_own_window_and_each_plant_its_own_run():
    scenario = testbed.Scenario(
        testbed.Process([[0.5, 0], [0, "pole"]], np.eye(2), np.eye(2)),
        None,
        testbed.Detector(E=np.eye(2), threshold=12, alarm="each", window=4),
        parameters={"pole": testbed.Uniform(0, 0.9)},
        ranges={"A2": (-1, 2)},
    )
    runs = Simulator(scenario, np.array([[0.1], [0.9]])).run(ATTACK)
    inputs = np.pad(np.clip(ATTACK, [-math.inf, -1], [math.inf, 2]), ((0, 50), (0, 0))).T
    for plant, poles in enumerate([(0.5, 0.1), (0.5, 0.9)]):
        for index, pole in enumerate(poles):
            residual = scipy.signal.lfilter([0, 1], [1, -pole], inputs[index])
            sums = np.convolve(residual**2, np.ones(4))
            assert runs.residuals[plant, index] == pytest.approx(sums.max())
            alarm = np.argmax(sums > 12) if sums.max() > 12 else math.nan
            np.testing.assert_equal(runs.alarms[plant, index], alarm)
    assert runs.alarm_use.names == ("energy of R1", "energy of R2")


def test_an_algebraic_loop_that_is_not_solved_gives_no_number():
    # Positive feedback of 2 through the feedthroughs: each round moves away from the solution.
    blocks = testbed.Process(0.5, 0.1, 1, 1), testbed.Controller(D=2), testbed.Detector(E=1)
    with pytest.raises(testbed.NumericalError, match="algebraic loop"):
        run(testbed.Scenario(*blocks, ranges={"A1": 1}), [[5.0]])


def test_an_integrators_offset_fills_a_long_window():
    """One pulse leaves a residual of 0.11 for ever, whose square passes 1 in the 83rd step."""
    scenario = testbed.Scenario.from_loop({"A": 1, "B": 1, "Cp": 0, "Cr": 0.11, "window": 1000})
    run = testbed.simulate(scenario, [[1.0]])
    assert (run["stealthy"].item(), run["alarm_time"].item()) == (False, 83)
    assert run["residual_energy"].item() == pytest.approx(12.1)
