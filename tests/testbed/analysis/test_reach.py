import json
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from typer.testing import CliRunner

import testbed
from testbed import Noise
from testbed.analysis.reach import doubling, residual_noise
from tests.support import physical
from tests.support.models import fir, generic, in_other_units, matrices, moving_zero, opened
from verification.cli import app

SENSOR_NOISE = Noise(measurement=0.1)
CHI2 = {"alarm": "chi2", "noise": Noise(measurement=1)}


def peaks(model, **options):
    return [output.peak for output in testbed.reach(model, samples=0, **options).outputs]


def unit_peaks(model):
    """Under χ² with unit noise on the residual, for a shift of 1."""
    result = testbed.reach(model, samples=0, **CHI2)
    return [output.peak / result.shift for output in result.outputs]


@pytest.mark.parametrize(
    ("name", "noise", "energy", "shift", "chi2"),
    [
        ("paper", SENSOR_NOISE, [1.902973, 3.481731, 1.184431], 0.702971, [0.8724, 1.7535, 0.4343]),
        (
            "tank-nonminimum-phase", Noise(0.01, 0.05), [2.255802, 2.366459, 4.555062, 2.999422],
            0.621298, [0.355664, 0.433795, 0.822618, 0.757054],
        ),
    ],
)  # fmt: skip
def test_peaks_that_separate_code_found(name, noise, energy, shift, chi2):
    scenario = testbed.load(name)
    assert peaks(scenario) == pytest.approx(energy, rel=1e-6)
    result = testbed.reach(scenario, alarm="chi2", noise=noise, samples=0)
    assert result.shift == pytest.approx(shift, rel=1e-6)
    assert [output.peak for output in result.outputs] == pytest.approx(chi2, rel=1e-4)


@pytest.mark.parametrize("limit", ["total", "each", "step"])
def test_a_tall_residual_against_a_cone_program_in_time(limit):
    loop = generic(3, 3, performance=1, radius=0.5)
    A, B, Cp, Dp, Cr, Dr = loop.matrices
    a, x = cp.Variable((120, 2)), cp.Variable((121, 3))
    y = x[:-1] @ Cr.T + a @ Dr.T
    size = {"total": cp.norm(y, "fro"), "each": cp.norm(y, axis=0), "step": cp.norm(y, axis=1)}
    motion = [x[0] == 0, x[-1] == 0, x[1:] == x[:-1] @ A.T + a @ B.T, size[limit] <= 1]
    want = cp.Problem(cp.Maximize(Cp[0] @ x[60] + Dp[0] @ a[60]), motion).solve(solver="CLARABEL")
    loop = testbed.ClosedLoop(*loop.matrices, alarm="each" if limit == "each" else "total")
    assert (unit_peaks if limit == "step" else peaks)(loop) == pytest.approx([want], rel=2e-4)


@pytest.mark.parametrize("zero", [0.5, 0.999, 1 - 1e-7, -1 - 1e-6, 3])
def test_a_real_zero_at_any_distance_from_the_circle(zero):
    loop = fir([1], [1, -zero], threshold=4)
    assert peaks(loop) == pytest.approx([2 / abs(1 - zero**2) ** 0.5], rel=1e-6)
    assert unit_peaks(loop) == pytest.approx([1 / abs(1 - abs(zero))], rel=1e-4)


def test_a_slow_pair_of_zeros_under_chi2():
    """``h[k] = r^k sin((k + 1) θ) / sin θ``, and ``|sin|`` averages 2/π."""
    r, angle = 1 - 1e-6, 0.7
    loop = fir([1], [1, -2 * r * math.cos(angle), r * r])
    assert unit_peaks(loop) == pytest.approx([2 / math.pi / math.sin(angle) / (1 - r)], rel=1e-3)


def test_shared_zeros_null_spaces_dead_time_and_units_change_nothing():
    want = [(1 + 0.7**2 / 0.75) ** 0.5, 1 + 0.7 / 0.5]  # h = 1, 0.7, 0.35, …
    factors = ([1], [1, -1], [1, 2, 1], [1, -1, 1], [0] * 9 + [1])
    loops = [fir(np.convolve(f, [1, 0.2]), np.convolve(f, [1, -0.5])) for f in factors]
    loops.append(testbed.ClosedLoop(*loops[1].matrices.through(np.array([[1.0, -3]]))))
    loops += [in_other_units(loops[0], 0), fir([1, 0.2], [0] * 20 + [1, -0.5])]
    for loop in loops:
        assert peaks(loop) + unit_peaks(loop) == pytest.approx(want, rel=1e-6)


def test_a_chain_whose_response_spans_many_decades():
    scenario = physical.discrete_chain(0)
    A, B, Cp, Dp, Cr, Dr = matrices(scenario)
    z = np.exp(1j * np.pi * (np.arange(2000) + 0.5) / 2000)[:, None, None]
    X = np.linalg.solve(z * np.eye(len(A)) - A, B + 0 * z)
    want = np.mean(np.abs((Cp @ X + Dp) / (Cr @ X + Dr)) ** 2) ** 0.5
    assert peaks(scenario) == pytest.approx([want], rel=1e-5)


def test_a_rough_feedback_is_polished_or_else_shows_in_the_error(paper, monkeypatch):
    loops, best = testbed.closed_loop(paper).matrices.pick(None), doubling._feedback
    want = doubling.quick_peaks(loops, 1e-7)[0]
    monkeypatch.setattr(doubling, "_feedback", lambda *matrices: 1.001 * best(*matrices))
    value, error = doubling.quick_peaks(loops, 1e-7)
    assert value == pytest.approx(want, rel=1e-9)
    assert error.max() <= 1e-7
    value, error = doubling.quick_peaks(loops, 1.0)
    assert 1e-6 < np.abs(value / want - 1).max() <= error.max()


def test_only_the_output_that_misses_the_zero_is_infinite(vehicle):
    result = testbed.reach(vehicle, samples=40, bound="exact")
    position, speed = result.outputs
    assert position.peak == position.value_at_risk == math.inf
    assert "zero at z = 1" in position.reason
    assert (speed.reason, speed.peak) == (None, pytest.approx(1.079968))
    assert speed.peak <= speed.value_at_risk < 1.2
    assert position.attack_size is None
    assert set(speed.attack_size) == {"throttle", "position"}


def test_a_null_space_is_explained_and_an_unreached_output_is_zero():
    loop = testbed.ClosedLoop(0, [[0, 0]], np.zeros((3, 1)), [[1, 0], [2, 2], [0, 0]], 0, [[1, 1]])
    result = testbed.reach(loop)
    assert [output.peak for output in result.outputs] == pytest.approx([math.inf, 2, 0])
    assert "null space" in result.notes[0]


def test_a_peak_that_takes_very_long_says_what_a_shorter_attack_reaches():
    result = testbed.reach(fir([1], [1, -0.999999]))
    assert result.outputs[0].attack_size is None
    assert "very long. One of 32,768 steps reaches" in repr(result)


def test_an_attack_that_need_not_end_is_warned_of():
    assert any("never ends" in note for note in testbed.reach(fir([1], [1, -2])).notes)


def test_the_var_is_an_order_statistic_of_each_plants_peak():
    scenario = moving_zero(testbed.Discrete([0.1, 0.6, 0.8, 1, 6], [0.4, 0.3, 0.2, 0.05, 0.05]))
    result = testbed.reach(scenario, at={"r": 0.6}, samples=300, beta=0.2)
    r = result.data.parameters.values[:, 0]
    with np.errstate(all="ignore"):
        want = np.where(r < 1, (1 - r**2) ** -0.5, np.inf)
    np.testing.assert_allclose(result.data.sample_peak[:, 0], want)
    assert (result["P1"].peak, result["P1"].value_at_risk) == pytest.approx((1.25, 1 / 0.6))
    assert f"{(r == 6).sum()} of the 300 plants are unstable" in " ".join(result.notes)


def test_sampled_plants_under_chi2_and_from_a_checkpoint(paper, tmp_path):
    options = {"alarm": "chi2", "noise": SENSOR_NOISE}
    kept = {"samples": 3, "checkpoint": tmp_path / "kept"}
    data = testbed.reach(paper, **options, **kept).data
    for delta, found in zip(data.parameters.values[:, 0], data.sample_peak.values, strict=True):
        assert found == pytest.approx(peaks(paper, at={"delta": delta}, **options), rel=1e-3)
    with pytest.raises(testbed.InputError, match="kept"):
        testbed.reach(paper, alarm_rate=0.05, **options, **kept)


def test_continuous_loops():
    """With ``y_r = a`` the peak is the H2 norm, and with ``y_p`` as quick as ``y_r`` infinite."""
    A, B, C = np.array([[0, 1], [-40, -0.3]]), np.array([[0], [1.0]]), np.eye(2)
    want = np.diag(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)) ** 0.5
    loop = testbed.ClosedLoop(A, B, C, 0, [[0, 0]], 1, time="continuous", threshold=9)
    assert peaks(loop) == pytest.approx(3 * want)
    direct = testbed.ClosedLoop(A, B, C, [[0], [1]], [[0, 0]], 1, time="continuous")
    assert peaks(direct) == pytest.approx([want[0], math.inf])
    flat = testbed.reach(testbed.ClosedLoop(A, B, C[:1], 0, C[:1], 0, time="continuous"))
    assert "pulse" in flat.outputs[0].reason
    with pytest.raises(testbed.InputError, match="continuous"):
        testbed.reach(loop, **CHI2)


def test_a_network_with_a_threshold_at_each_node():
    """Node 5 follows its five neighbours through ``1 / (s + 5)``, whose H2 norm is 1/√10."""
    assert peaks(testbed.load("ten-nodes")) == pytest.approx([5 / 10**0.5])


@pytest.mark.parametrize("hidden_states", [False, True])
def test_the_residuals_noise_is_what_the_simulator_finds(paper, hidden_states):
    process = replace(paper.process, hidden_states=hidden_states)
    scenario = testbed.Scenario(
        process, paper.controller, paper.detector, parameters=paper.parameters
    )
    noise = Noise(0.2, [0.1, 0.3, 0.05])
    (clean,) = residual_noise(scenario, np.array([[0.3]]), noise)
    W = testbed.calibrate(scenario, "chi2", noise=noise, at={"delta": 0.3}).whitening
    np.testing.assert_allclose(W @ clean.covariance @ W.T, np.eye(3), atol=1e-10)
    spectrum = clean.spectrum(2 * np.pi * np.arange(400) / 400)
    np.testing.assert_allclose(spectrum.mean(axis=0), clean.covariance, atol=1e-9)


def test_a_direction_without_noise_is_not_watched(paper):
    both = testbed.ClosedLoop(0, 0, 0, 1, [[0], [0]], [[1], [100]])
    result = testbed.reach(both, alarm="chi2", noise=Noise(measurement=[1, 0]))
    assert result.outputs[0].peak == pytest.approx(result.shift)
    assert "No noise reaches 1 direction" in result.notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alarm": "chi2"}, "--measurement-noise"),
        ({**CHI2, "alarm_rate": 0.005}, "Give an alarm rate above 0.01"),
        ({**CHI2, "false_alarm_rate": 0.6}, "Give an alarm rate under 1"),
        ({"alarm_rate": 0.1}, "does not apply to the energy alarm"),
        ({"alarm": "chi"}, "Did you mean .chi2"),
        ({"terminal": "free"}, "does not apply"),
    ],
)
def test_bad_options_say_what_to_give(paper, options, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.reach(paper, **options)


def test_an_unstable_plant_is_an_error(paper):
    for options in ({}, CHI2):
        with pytest.raises(testbed.UnstableLoopError):
            testbed.reach(opened(paper, "S1"), at={"delta": 30}, **options)


def test_the_commands(tmp_path):
    files = ["--out", str(tmp_path / "reach.nc"), "--plot", str(tmp_path / "reach.png")]
    command = ["reach", "wood-berry", "--alarm", "chi2", "--samples", "2", "--json"]
    top = json.loads(CliRunner().invoke(app, command + files).stdout)["outputs"][0]
    assert (top["name"], top["unit"], top["limit"], top["share_over_limit"]) == ("top", "wt%", 1, 0)
    saved = testbed.read_result(tmp_path / "reach.nc").sel(output="top")
    assert saved.peak_at_rate.sel(accepted_rate=0.02) == pytest.approx(top["peak"])
    assert saved.value_at_risk == top["value_at_risk"]
    assert (tmp_path / "reach.png").stat().st_size
    command = ["calibrate", "paper", "--window", "200", "--measurement-noise", "0.1", "--json"]
    found = json.loads(CliRunner().invoke(app, command).stdout)
    assert found["threshold"] == pytest.approx(21.9, abs=0.05)
