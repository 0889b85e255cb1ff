"""One problem under every command: its limits, its integrators, and what rounding withholds."""

import math

import numpy as np
import pytest
import scipy.linalg

import testbed
from testbed.analysis.problem import Limits, Problem, solve
from testbed.linear import copies, regulator
from testbed.linear.bilinear import bilinear
from testbed.linear.discretise import zero_order_hold
from testbed.linear.integrators import integrators, poles_of
from testbed.linear.response import respond, respond_at
from testbed.linear.solvers.batch import Outcome
from testbed.linear.system import Matrices


def codes(result):
    return [note.code for note in result.notes]


def swing(absolute, *, harmed=(0, 1), watched=(0, 1), period=0.05, **options):
    """Two machines. The signals are their speeds, and in absolute angles then those angles."""
    A = np.array([[-0.5, 0, -5, 5], [0, -1, 10, -10], [1, 0, 0, 0], [0, 1, 0, 0]])
    if not absolute:
        A = np.array([[-0.5, 0, -5], [0, -1, 10], [1, -1, 0]])
    rows = np.eye(len(A))
    process = testbed.Process(A, rows[:, :2] * [1, 2], rows, CJ=rows[[*harmed]], time="continuous")
    controller = testbed.Controller(D=-2 * rows[:2])
    detector = testbed.Detector(E=rows[[*watched]])
    return testbed.Scenario(process, controller, detector, sample_time=period, **options)


@pytest.mark.parametrize(
    ("channels", "gain"),
    [({"sensors": ["S2"]}, 3.371265), ({"sensors": ["S2"], "actuators": ["A1"]}, 26.431002)],
)
def test_a_sampled_grid_has_one_gain_in_absolute_and_in_relative_angles(channels, gain):
    absolute, relative = swing(True, **channels), swing(False, **channels)
    found = testbed.gain(absolute)
    assert found.value == pytest.approx(gain, abs=1e-6)
    assert solve(Problem.at(absolute)).impact[0] == pytest.approx(found.value)
    assert "integrator" in codes(found)
    for options in ({"energy": 0.3}, {"terminal": "free"}):
        same = testbed.gain(relative, **options).value
        assert testbed.gain(absolute, **options).value == pytest.approx(same, rel=1e-6)


def test_integrators_in_series_are_named_as_the_cause():
    with pytest.raises(testbed.UnstableLoopError, match="two in series"):
        testbed.gain(testbed.ClosedLoop([[1, 0.1], [0, 1]], [[0], [1]], [[1, 0]], 0, [[1, 0]], 0))


def test_the_risk_of_a_loop_that_keeps_its_integrator():
    """Each plant's columns sum to 1, to within rounding. The difference of its states is stable."""
    parameters, signals = {"k": testbed.Uniform(0.1, 0.3)}, {"Dp": 0, "Dr": 1}
    whole = {
        "A": [["1 - k", "k"], ["k", "1 - k"]],
        "B": [[1], [0]],
        "Cp": [[1, -1]],
        "Cr": [[0, 0]],
    }
    difference = {"A": "1 - 2*k", "B": 1, "Cp": 1, "Cr": 0}
    found, same = (
        testbed.risk(testbed.Scenario.from_loop(loop | signals, parameters=parameters), samples=40)
        for loop in (whole, difference)
    )
    assert found.data.impact.values == pytest.approx(same.data.impact.values)
    assert found.worst_impact == pytest.approx(1 / 0.2**2)


def test_equal_samples_are_not_said_to_prove_anything():
    loop = {"A": "k", "B": 1, "Cp": 2, "Dp": 0, "Cr": 1, "Dr": 0}
    scenario = testbed.Scenario.from_loop(loop, parameters={"k": testbed.Uniform(0.1, 0.3)})
    assert codes(testbed.risk(scenario, samples=5)) == ["empty-certificate", "equal-samples"]


def dissipation(proof, loop, supply):
    """The most by which any step from any state breaks the certificate's inequality."""
    step, state = np.hstack([loop.A, loop.B]), np.eye(len(loop.A), sum(loop.B.shape))
    harm = np.hstack([loop.Cp, loop.Dp])
    M = step.T @ proof.P @ step - state.T @ proof.P @ state + harm.T @ harm
    return np.linalg.eigvalsh(M - proof.level * supply).max() / np.abs(M).max()


@pytest.mark.parametrize("energy", [None, 2.0])
def test_an_integrator_that_both_outputs_show(energy):
    scenario = swing(True, harmed=[2], watched=[0, 3], actuators=["A1"])
    loop, found = testbed.closed_loop(scenario).matrices, testbed.gain(scenario, energy=energy)
    harm, alarm = (
        (np.abs(G) ** 2).sum(axis=(1, 2)) for G in respond(loop, np.geomspace(1e-5, 3, 4000))
    )
    proof, residual = testbed.certificate(scenario, energy=energy), np.hstack([loop.Cr, loop.Dr])
    supply = proof.weights[0] * residual.T @ residual
    if energy:
        alarm = proof.weights[0] * alarm + proof.weights[1] / energy
        supply[-1, -1] += proof.weights[1] / energy
    assert found.value == pytest.approx((harm / alarm).max(), rel=1e-4)
    assert solve(Problem.at(scenario, energy=energy)).impact[0] == pytest.approx(found.value)
    assert proof.level == pytest.approx(found.value, rel=2e-5)
    assert dissipation(proof, loop, supply) < 1e-8


@pytest.mark.parametrize("period", [None, 0.05, 1e-3])
@pytest.mark.parametrize("energy", [None, 2.0])
def test_an_integrator_that_only_the_harm_shows(period, energy):
    scenario = swing(True, harmed=[2], actuators=["A1"], period=period)
    found = testbed.gain(scenario, energy=energy)
    assert (found.value, found.decided, found.frequency) == (math.inf, True, 0)
    assert solve(Problem.at(scenario, energy=energy)).outcome[0] == Outcome.UNBOUNDED


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 10, 12, 25, 30])
def test_the_rule_for_integrators_is_the_same_in_both_time_bases(seed):
    rng = np.random.default_rng(seed)
    T = np.linalg.qr(rng.normal(size=(4, 4)))[0] * 10.0 ** rng.integers(-3, 4, (4, 1))
    two, in_series, slow = (
        np.diag([0, 0, -1, -3.0]),
        np.diag([0, 0, -1, -3.0]),
        np.diag([-1e-7, -1, -1, -3]),
    )
    in_series[0, 1] = 1
    for modes, count, stable in ((two, 2, True), (in_series, 0, False), (slow, 0, True)):
        A = T @ modes @ np.linalg.inv(T)
        for continuous, M in ((True, A), (False, zero_order_hold(A, T, 0.1)[0])):
            V, W = integrators(M, continuous=continuous)
            assert (len(W), poles_of(M, continuous=continuous).stable) == (count, stable)
            assert pytest.approx(np.eye(count) * (not continuous), abs=1e-9) == W @ M @ V
        sampled = testbed.ClosedLoop(M, T[:, :1], T[:1], 0, T[:1], 1)
        assert (solve(Problem.at(sampled)).outcome[0] == Outcome.UNSTABLE) == (not stable)


@pytest.mark.parametrize("energy", [None, 0.01])
def test_a_certificate_and_a_sweep_stand_beside_their_gain(paper, energy):
    matrices = testbed.closed_loop(paper).matrices
    each = testbed.ClosedLoop(*matrices, threshold=3.0, alarm="each")
    found, proof = testbed.gain(each, energy=energy), testbed.certificate(each, energy=energy)
    assert found.value <= proof.level <= found.value * (1 + 2e-5)
    rows = np.hstack([matrices.Cr, matrices.Dr])
    supply = rows.T * proof.weights[: len(rows)] @ rows
    if energy:
        supply[-2:, -2:] += np.eye(2) * proof.weights[-1] * 3.0 / energy
        ratio = testbed.sweep(each, [found.frequency, 1, 2], energy=energy).ratio.values
        assert ratio.max() == ratio[0] == pytest.approx(found.value)
    else:
        assert found.value > 1.01 * testbed.gain(paper).value
    assert dissipation(proof, matrices, supply) < 1e-8


def test_a_stack_keeps_each_loops_weights_and_gives_one_out(paper):
    found = solve(Problem.of(paper, np.array([[-0.4], [0.3]]), energy=50.0))
    alone = found.one(1)
    assert found.impact[1] == pytest.approx(alone.impact)
    assert found.impact[0] != pytest.approx(alone.impact)
    assert found.weights[1] == pytest.approx(alone.weights)


def test_what_has_no_answer_is_refused_in_words(paper):
    for refused, words in (
        (lambda: Limits(terminal="free", energy=1.0), "attacks that end"),
        (lambda: Limits(terminal="free", alarms=2), "a threshold for each"),
        (lambda: Limits(energy=1.0).need_one_limit("this"), "no limit on the energy"),
        (lambda: Limits(alarms=2).need_one_limit("this"), "each residual has its own"),
        (lambda: Limits(has_alarm=False).need_alarm("this"), "needs an energy alarm"),
        (lambda: testbed.certificate(paper, terminal="free"), "attacks that end"),
        (lambda: testbed.sweep(paper, energy=-1), "energy is -1"),
    ):
        with pytest.raises(testbed.InputError, match=words):
            refused()


@pytest.mark.parametrize("detector", [None, testbed.Detector(E=1, alarm="none")])
def test_a_loop_with_no_energy_alarm(detector):
    scenario = testbed.Scenario(testbed.Process(0.5, 1, 1), None, detector, alarms={"S1": 2})
    found = testbed.gain(scenario)
    assert (found.value, found.decided) == (math.inf, True)
    assert found.reason.startswith("No energy alarm")
    assert codes(found) == ["small-signal"]
    assert testbed.gain(scenario, energy=3).impact == pytest.approx(3 / 0.5**2)
    assert {"no-energy-alarm", "small-signal"} <= set(codes(testbed.risk(scenario, samples=5)))


def test_a_window_or_a_range_is_said_to_be_left_out(paper):
    plant = testbed.Process(0.5, 1, 1), None, testbed.Detector(E=1)
    assert not testbed.gain(testbed.Scenario(*plant)).notes
    assert "the ranges" in testbed.gain(testbed.Scenario(*plant, ranges={"A1": 1})).notes[0]
    assert "window of 7" in testbed.certificate(paper.with_alarm(window=7)).notes[0]


def test_a_response_along_no_path_is_exactly_zero():
    """State 0 leads to the others and not back, and is so strongly tied that it is pivoted."""
    A = np.array([[-0.11, 0, 0], [7.3, -0.7, 0.3], [3.1, 0.9, -1.3]])
    rows = np.eye(3)
    loop = Matrices(A, rows[:, 1:], rows[1:2], np.zeros((1, 2)), rows[:1], np.zeros((1, 2)))
    points = 1j * np.linspace(0, 2, 20)
    assert np.linalg.solve(points[:, None, None] * rows - A, loop.B)[:, 0].any()
    assert not respond_at(loop, points)[1].any()
    assert not respond(bilinear(loop), 0.3)[1].any()


def test_no_energy_limit_is_refused_on_a_directed_network(long):
    unheard = testbed.Scenario.from_network(
        [(1, 2), (3, 1)], targets=[2], leak=0.1, directed=True, actuators=[1], residuals=[3]
    )
    assert testbed.gain(unheard, energy=5).impact == pytest.approx(5 / 1.1**4)
    for seed in range(1000 if long else 10):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(4, 9))
        pairs = {(0, 1), *((i, j) for i in range(n) for j in range(n) if rng.random() < 0.25)}
        pairs |= {(node, int(rng.integers(node))) for node in range(2, n)}  # It must be connected.
        edges = [(i, j, rng.uniform(0.2, 3)) for i, j in sorted(pairs) if i != j]
        watched = [int(rng.choice([edge[0] for edge in edges]))]
        scenario = testbed.Scenario.from_network(
            edges, targets=[1], leak=0.1, directed=True, actuators=[0], residuals=watched
        )
        found = testbed.gain(scenario, energy=5)
        assert 0 < found.impact <= testbed.gain(scenario).impact * (1 + 1e-6), seed
        assert solve(Problem.at(scenario, energy=5)).impact[0] == pytest.approx(found.impact)


def observed(text, period=None, controller=None, **channels):
    process = testbed.Process(transfer=[[text]], time="continuous")
    return testbed.Scenario(process, controller, testbed.Kalman(), sample_time=period, **channels)


@pytest.mark.parametrize(("pole", "order"), [(1e-2, 4), (1e-3, 4), (1e-5, 2)])
def test_a_huge_gain_is_within_its_error(pole, order):
    """An observer's residual is the plant's response less its own, which all but cancel."""
    found = testbed.gain(observed(f"((s + 1) / (s + {pole}))^{order}"))
    assert found.value == pytest.approx(pole ** (-2 * order) / 2, rel=found.error)
    assert found.error < 2e-3


@pytest.mark.parametrize("period", [None, 0.01])
@pytest.mark.parametrize(("pole", "order"), [(1e-4, 4), (1e-6, 3), (1e-5, 5)])
def test_a_gain_that_rounding_hides_is_withheld(pole, order, period):
    scenario = observed(f"((s + 1) / (s + {pole}))^{order}", period)
    assert solve(Problem.at(scenario)).outcome[0] in (Outcome.UNDECIDED, Outcome.FAILED)
    try:
        found = testbed.gain(scenario)
    except testbed.NumericalError:
        with pytest.raises(testbed.NumericalError, match="rounding"):
            testbed.certificate(scenario)
    else:
        assert not found.decided


def test_a_long_dead_time_is_held_once_and_changes_no_figure(monkeypatch):
    controller = testbed.Controller(transfer=[["-0.05*(1+1/(47*s))"]], time="continuous")
    scenario = observed("5.6*exp(-6.5*s)/(40*s+1)", 0.1, controller, sensors=["S1"])
    loop = testbed.closed_loop(scenario).matrices
    # The observer's gain must be exactly zero on its dead time, as it is where that is long.
    exact = Matrices(*(np.where(np.abs(M) < 1e-14, 0, M) for M in loop))
    merged = Problem.at(testbed.ClosedLoop(*exact)).view.loop
    assert len(merged.A) == len(loop.A) - 65
    assert np.array(respond(merged, 0.02)) == pytest.approx(np.array(respond(loop, 0.02)))
    proof = testbed.certificate(testbed.ClosedLoop(*exact))
    monkeypatch.setattr(copies, "LEAST_STATES", 1000)
    assert proof.level == pytest.approx(testbed.gain(scenario).value, rel=2e-5)
    assert proof.P.shape == loop.A.shape


def test_a_design_by_single_steps_is_the_optimal_one():
    A = np.eye(30, k=-1)
    A[-2:, -2:] = [[1.1, 0.2], [1, 0.5]]
    B, Q = np.eye(30)[:, [0, 29]], np.diag([0] * 28 + [1, 2.0])
    P = scipy.linalg.solve_discrete_are(A, B, Q, np.eye(2))
    best = np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A)
    assert regulator._gain_by_steps(A, B, Q, np.eye(2)) == pytest.approx(best, abs=1e-10)


def test_results_give_their_own_json_and_datasets(paper, tmp_path):
    results = {
        "gain": testbed.gain(paper),
        "level": testbed.certificate(paper),
        "normal_rank": testbed.zeros(paper),
        "value_at_risk": testbed.risk(paper, samples=5),
    }
    for key, result in results.items():
        testbed.write_result(result, tmp_path / "result.nc")
        assert testbed.read_result(tmp_path / "result.nc").attrs[key] == result.to_json()[key]
        assert all(note.code for note in getattr(result, "notes", ()))


@pytest.mark.parametrize("ranges", [{}, {"A1": 2}])
def test_an_integrator_that_no_attack_has_a_path_to_takes_no_harm(ranges):
    process, options = testbed.Process(1, 0.1, 1), {"sensors": ["S1"], "ranges": ranges}
    scenario = testbed.Scenario(process, None, testbed.Kalman(), **options)
    assert testbed.gain(scenario).value == 0
    assert testbed.reach(scenario)["S1"].peak == 0
