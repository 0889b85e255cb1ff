"""The cone program: its attacks are simulated, and its bounds are attacked."""

import math
import pickle
from functools import cache

import numpy as np
import pytest

import testbed
from testbed.analysis.program import Program, certificate, interior
from testbed.model.assembly import connect
from testbed.model.between import realise_between
from testbed.simulation.simulator import Simulator
from tests.conftest import LONG
from tests.support.limited import by_cvxpy, drawn, reactor, rebuilt, tank

SILENT = testbed.Detector(E=[[1.0]], alarm="none")


def nominal(scenario, **options):
    return Program(scenario, scenario.point()[None], **options)


def simulated(scenario, attacks, tail=False):
    simulator = Simulator(scenario, scenario.point()[None], linear=True)
    return simulator.run(attacks, tail=tail, keep=True)


def assert_shown(scenario, found, output, side, terminal="free"):
    runs = simulated(scenario, found.attack[None], terminal == "rest")
    assert runs.stealthy[0]
    assert not runs.clipped[0]
    assert side * runs.signals["y_p"][0, found.step, output] == pytest.approx(found.reached, 1e-5)


def lag(pole=0.5, controller=None, detector=SILENT, **options):
    return testbed.Scenario(testbed.Process(A=pole, B=1, C=1), controller, detector, **options)


@cache
def tank_program():
    return nominal(tank())


@pytest.mark.parametrize(
    ("output", "side", "terminal", "known"),
    [
        (2, 1, "free", 9.759),
        (2, -1, "free", 8.378),
        (3, 1, "free", 10.090),
        (3, -1, "free", 7.793),
        (2, 1, "rest", 2.166),
        (2, -1, "rest", 2.045),
        (3, 1, "rest", 1.507),
        (3, -1, "rest", 1.465),
    ],
)
def test_the_tank_has_its_known_figures(output, side, terminal, known):
    (found,) = tank_program().furthest(output, side, terminal=terminal)
    assert found.reached == pytest.approx(known, rel=5e-3)
    assert found.reached <= found.bound <= 1.001 * found.reached
    assert_shown(tank(), found, output, side, terminal)


def test_the_reactor_has_its_known_figure():
    (found,) = nominal(reactor()).furthest(0, 1)
    assert (found.reached, found.bound) == pytest.approx((33.82, 33.82), rel=1e-3)
    assert_shown(reactor(), found, 0, 1)


def test_the_least_time_to_a_level():
    found = tank_program().soonest(2, 1, 12 - 4.7303)
    assert found.step * tank().sample_time == 188
    assert_shown(tank(), found, 2, 1)
    assert tank_program().soonest(2, 1, 9.8) is None


def test_a_sliding_window():
    column = testbed.load("wood-berry").with_alarm(window=75)
    for output, known in list(enumerate((0.8709, 0.8289)))[: 1 + LONG]:
        (found,) = nominal(column).furthest(output, 1, terminal="rest")
        assert (found.reached, found.bound) == pytest.approx((known, known), rel=1.5e-3)
        assert_shown(column, found, output, 1, "rest")


@pytest.mark.parametrize(
    "name",
    [
        "paper",
        "hydro-turbine",
        "platoon",
        "power-network",
        "tank-minimum-phase",
        "tank-nonminimum-phase",
        "vehicle",
        "wood-berry",
    ],
)
def test_wide_ranges_change_no_peak(name):
    plain = testbed.load(name)
    wide = rebuilt(plain, ranges=dict.fromkeys(plain.actuator_names, 1e6))
    program, peaks = nominal(wide), testbed.reach(rebuilt(plain), samples=0)
    for output, key in enumerate(plain.output_names):
        (found,) = program.peaks(output)
        assert (found.reached, found.linear_bound) == pytest.approx((peaks[key].peak,) * 2, 1.1e-3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("seed", "options"),
    [(1, {}), (11, {"energy": 2.0}), (17, {"whitening": np.array([[3.0, 1], [0, 2]])}), (19, {})],
)
def test_a_fixed_horizon_agrees_with_cvxpy(seed, options):
    scenario, stacked = drawn(seed), {k: v[None] if np.ndim(v) else v for k, v in options.items()}
    (found,) = nominal(scenario, **stacked).furthest(0, -1, horizon=25)
    assert found.reached == pytest.approx(by_cvxpy(scenario, 0, -1, 25, **options), rel=1e-3)


@pytest.mark.parametrize("seed", range(100) if LONG else (0, 2, 5, 6, 7, 8, 9, 11, 13, 17, 19))
def test_no_attack_passes_a_bound(seed):
    scenario, rng, side = drawn(seed), np.random.default_rng(seed), (1, -1)[seed // 2 % 2]
    program = nominal(scenario)
    (found,) = program.furthest(0, side)
    if found.reached == math.inf:
        # Some attacks on a zero are too large for double precision, and have no witness.
        if witness := program.soonest(0, side, 10.0):
            assert_shown(scenario, witness, 0, side)
        return
    assert_shown(scenario, found, 0, side)
    best, sizes = found.attack[-300:], np.geomspace(0.01, 30, 30)[:, None, None]
    steps = np.sign(rng.standard_normal((30, 60, best.shape[1]))).repeat(5, axis=1)[:, : len(best)]
    attacks = np.vstack([best * (1 + sizes), steps * sizes * np.abs(best).max()])
    simulator = Simulator(scenario, scenario.point()[None])
    runs = simulator.run(attacks, tail=False, keep=True)
    assert (runs.highest if side > 0 else -runs.lowest)[:, 0].max() <= found.bound
    is_before_alarm = ~(np.arange(len(best)) >= runs.alarm[:, None])
    anytime = (side * simulator.between(runs, 8)[..., 0])[is_before_alarm]
    assert anytime.max(initial=0) <= program.between(0, side)[0].bound


@pytest.mark.parametrize("seed", range(1, 100, 2) if LONG else (9, 11, 19))
def test_a_neighbours_multipliers_give_a_true_bound(seed):
    scenario = drawn(seed)
    values, like = np.array([[0.9]]), nominal(scenario)
    (alone,) = Program(scenario, values).furthest(0, 1)
    for enough in (None, 3 * alone.reached):
        (guided,) = Program(scenario, values, like=like).furthest(0, 1, enough=enough)
        assert guided.bound >= alone.reached
        assert guided.reached <= alone.bound


@pytest.mark.parametrize("terminal", ["free", "rest"])
@pytest.mark.parametrize("seed", range(100) if LONG else (1, 9, 11, 17))
def test_a_bound_holds_whatever_the_solver_returns(seed, terminal):
    plant, rng, ends = nominal(drawn(seed))._plants[0], np.random.default_rng(0), terminal == "rest"
    loop, row, known = plant.loop(), plant.row(0, 1), plant.push(0, 1, ends)
    for step in (1, 8, 40):
        push = loop.at_horizon(row, step, step * ends, ends, 0.1)
        for scatter in (0, 0.01, 1):
            multipliers = push.solution.multipliers
            multipliers = multipliers * rng.normal(1 - scatter, scatter, multipliers.shape)
            spoilt = push._replace(solution=push.solution._replace(multipliers=multipliers))
            assert known.reason or loop.bound(row, spoilt, ends) >= known.reached


def test_a_solver_that_stops_early_widens_the_gap(monkeypatch):
    monkeypatch.setattr(interior, "MOST_ITERATIONS", 2)
    (found,) = nominal(reactor()).furthest(0, 1)
    assert found.reached < 33 < 33.82 < found.bound
    assert_shown(reactor(), found, 0, 1)


def test_multipliers_that_miss_their_equations_give_no_bound(monkeypatch):
    run = certificate.states_of
    monkeypatch.setattr(certificate, "states_of", lambda A, forcing: run(0.99 * A, forcing))
    (found,) = nominal(reactor()).furthest(0, 1)
    assert (found.bound, found.reason) == (math.inf, "numerical")


def test_a_command_that_saturates_helps_the_attacker():
    """The command stops at 1, and the detector, which only watches the command, hears no more."""
    scenario = lag(
        controller=testbed.Controller(D=-0.2),
        detector=testbed.Detector(D=1, alarm="none"),
        sensors=["S1"],
        ranges={"A1": 1},
    )
    (found,) = nominal(scenario).furthest(0, 1)
    assert found.saturating == ("A1",)
    assert found.bound == pytest.approx(2, rel=2e-3)


def test_a_sensor_that_saturates_hides_the_attack():
    scenario = lag(ranges={"A1": 5, "S1": 1}, alarms={"S1": 2})
    (found,) = nominal(scenario).furthest(0, 1)
    assert found.saturating == ("S1",)
    assert (found.reached, found.bound) == pytest.approx((1, 10), rel=2e-3)
    assert simulated(scenario, np.full((1, 30, 1), 5.0)).highest[0, 0] == pytest.approx(10)
    (found,) = nominal(lag(ranges={"S1": 1}, alarms={"S1": 2})).furthest(0, 1)
    assert (found.bound, found.reason) == (math.inf, "saturation")


def test_an_alarm_inside_the_range_stops_saturation():
    (found,) = nominal(lag(ranges={"S1": 2}, alarms={"S1": 1})).furthest(0, 1)
    assert found.saturating == ()
    assert found.bound == pytest.approx(1, rel=1e-3)


def test_a_signal_may_rest_on_an_end_of_its_range():
    program = nominal(lag(ranges={"A1": (0, 1)}, alarms={"S1": 9}))
    assert program.furthest(0, 1)[0].reached == pytest.approx(2, rel=1e-3)
    assert program.furthest(0, -1)[0].bound < 1e-5


def test_a_missing_end_is_taken_from_the_other_signals():
    high = {"S1": (-math.inf, 1)}
    program = nominal(lag(ranges={"A1": 2}, alarms=high))
    assert [program.furthest(0, side)[0].bound for side in (1, -1)] == pytest.approx([1, 4], 1e-3)
    (found,) = nominal(lag(alarms=high)).furthest(0, -1)
    assert (found.bound, found.reason) == (math.inf, "one_sided")


@pytest.mark.parametrize(
    ("process", "reason"),
    [
        ({"A": [[0.5, 0], [1, 0]], "B": [1, 0], "C": [1, -2], "CJ": [1, 0]}, "unstable_zero"),
        ({"A": [[0.5, 0], [1, 0]], "B": [1, 0], "C": [1, -1], "CJ": [1, 0]}, "unstable_zero"),
        ({"A": [[0.5, 0], [1, 0]], "B": [1, 0], "C": [0, 1], "CJ": [1, 0]}, "unseen"),
        ({"A": [[0, 0], [1, 0]], "B": [1, 0], "C": [0, 1], "CJ": [0, 0], "DJ": 1}, "unseen"),
        ({"A": 2, "B": 1, "C": 1}, "unstable_loop"),
    ],
)
def test_an_unbounded_output_has_its_reason_and_a_witness(process, reason):
    scenario = testbed.Scenario(testbed.Process(**process), None, alarms={"S1": 1})
    (found,) = (program := nominal(scenario)).furthest(0, 1)
    assert (found.reached, found.reason) == (math.inf, reason)
    if reason != "unstable_loop":
        assert_shown(scenario, program.soonest(0, 1, 50.0), 0, 1)


def test_an_attack_that_ends_brings_an_integrator_back():
    options = {"targets": [3], "residuals": [2], "actuators": [1], "ranges": {1: 2}}
    network = testbed.Scenario.from_network([(1, 2), (2, 3)], sample_time=0.2, **options)
    (found,) = nominal(network).furthest(0, 1, terminal="rest")
    assert found.bound < 1.001 * found.reached
    assert_shown(network, found, 0, 1, "rest")


def test_a_loop_with_no_state():
    loop = {"A": np.zeros((0, 0)), "B": np.zeros((0, 1)), "Dp": 2, "Dr": 1}
    (found,) = nominal(testbed.Scenario.from_loop(loop, ranges={"A1": 0.5})).peaks(0)
    assert (found.reached, found.linear_bound) == pytest.approx((1, 1), rel=1e-3)


def test_a_spike_just_after_a_sample_is_found():
    process = testbed.Process(transfer="s/((0.01*s + 1)*(0.02*s + 1))", time="continuous")
    scenario = testbed.Scenario(process, None, sample_time=1.0, alarms={"S1": 4}, ranges={"A1": 1})
    (found,) = nominal(scenario).between(0, 1)
    assert 49 < found.reached < 50 < found.bound < 54


def spring(**options):
    process = testbed.Process([[0, 1], [-2, -0.1]], [0, 1], [1, 0], time="continuous")
    detector = testbed.Kalman(threshold=0.01)
    return testbed.Scenario(process, testbed.LQG(), detector, sample_time=0.2, **options)


def test_an_actuator_with_no_range_has_no_bound_between_samples():
    program = nominal(spring())
    (at_samples,), (found,) = program.furthest(0, 1), program.between(0, 1)
    assert at_samples.bound == pytest.approx(0.172, rel=2e-3)
    assert (found.bound, found.reason, found.fraction) == (math.inf, "no_range", 0.5)
    assert found.reached == pytest.approx(0.588, rel=2e-3)
    assert simulated(spring(), found.attack[None]).stealthy[0]


def test_a_range_gives_a_bound_between_samples():
    scenario = spring(ranges={"A1": 4})
    (found,) = nominal(scenario).between(0, 1)
    simulator = Simulator(scenario, scenario.point()[None])
    runs = simulator.run(found.attack[None], tail=False, keep=True)
    assert runs.stealthy[0]
    assert 0.97 * found.reached < simulator.between(runs, 64).max() <= found.bound
    assert found.bound < 1.01 * found.reached


@pytest.mark.parametrize("name", ["spring", "wood-berry", "dead time"])
def test_the_rows_between_samples_agree_with_a_finer_simulation(name):
    late = testbed.Process(transfer="(1 + 3*s)*exp(-0.73*s)/((s + 1)*(2*s + 1))", time="continuous")
    scenario = {
        "spring": spring,
        "wood-berry": lambda: testbed.load(name),
        "dead time": lambda: testbed.Scenario(late, None, sample_time=0.5, alarms={"S1": 1}),
    }[name]()
    point, opened = scenario.point()[None], (scenario.open_actuators, scenario.open_sensors)
    attack = np.random.default_rng(0).standard_normal((30, len(scenario.channels)))
    A, B, C, D = connect(realise_between(scenario, point).blocks, *opened, 1).pick(0)[:4]
    state, outputs = np.zeros(len(A)), []
    for row in attack:
        outputs.append(C @ state + D @ row)
        state = A @ state + B @ row
    simulator = Simulator(scenario, point)
    fine = simulator.between(simulator.run(attack[None], tail=False, keep=True), 4)[0]
    assert np.reshape(outputs, (30, 17, -1))[:, :-1:4] == pytest.approx(fine, abs=1e-9)


def test_samples_start_from_the_nominal_plant_and_not_from_each_other():
    values = tank().draw(3, np.random.default_rng(0))
    like = pickle.loads(pickle.dumps(tank_program()))
    together = Program(tank(), values, like=like).furthest(2, 1)
    (alone,) = Program(tank(), values[2:], like=like).furthest(2, 1)
    (exact,) = Program(tank(), values[2:]).furthest(2, 1)
    assert (alone.reached, alone.bound) == pytest.approx((together[2].reached, together[2].bound))
    assert 0.99 * exact.bound < alone.reached < exact.bound
    assert exact.reached < alone.bound < 1.01 * exact.reached
    (quick,) = Program(tank(), values[2:], like=like).furthest(2, 1, enough=20)
    assert exact.reached < quick.bound < 20


def test_a_continuous_loop_is_refused():
    with pytest.raises(testbed.InputError, match="Give sample_time"):
        nominal(testbed.load("ten-nodes"))
