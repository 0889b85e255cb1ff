import math
import pickle

import control
import numpy as np
import pytest

import testbed
from testbed import InputError, Kalman, Process, Scenario, Uniform
from testbed.files.scenarios import scenario_text
from testbed.model.equations.tape import run

LEVELS, PUMPS = ["h1", "h2", "h3", "h4"], ["pump1", "pump2"]
GUESS = dict(zip(LEVELS, [12, 12, 5, 5], strict=True))


@pytest.fixture(scope="module")
def tank():
    return testbed.load("quadruple-tank")


def tank_rates(h, v, gamma1, gamma2):
    q = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * h)
    one, two = 3.14 * v[0], 3.29 * v[1]
    inflow = [gamma1 * one + q[2], gamma2 * two + q[3], (1 - gamma2) * two, (1 - gamma1) * one]
    return (inflow - q) / [28, 32, 28, 32]


def like(scenario, process, **options):
    options = {"operating_point": scenario.given_operating_point} | options
    blocks = process, scenario.controller, scenario.detector
    return Scenario(*blocks, parameters=scenario.parameters, sample_time=5, **options)


def simple(equations, *, at=None, parameters=None, definitions=None, time="continuous", **fields):
    process = Process(equations=equations, actuators=["u"], time=time, **fields)
    detector = testbed.Detector(E=np.ones((1, len(process.sensors))))
    options = {"operating_point": at, "parameters": parameters, "definitions": definitions}
    return Scenario(process, None, detector, **options)


def test_a_file_a_function_and_a_control_system_give_one_gain(tank):
    names = {"actuators": PUMPS, "sensors": ["level1", "level2"], "outputs": LEVELS}
    function = Process(
        equations=tank_rates,
        readings=lambda h, _: h[:2] / 2,
        guess=GUESS,
        time="continuous",
        **names,
    )
    system = control.nlsys(
        lambda _, h, v, p: tank_rates(h, v, **p),
        lambda _, h, v, p: h[:2] / 2,
        states=LEVELS,
        inputs=PUMPS,
        outputs=names["sensors"],
    )
    at = {"gamma1": 0.44}
    wanted = testbed.gain(tank, at=at).value
    assert wanted != pytest.approx(testbed.gain(tank).value, rel=1e-3)
    for process in function, Process.from_system(system, guess=[12, 12, 5, 5], outputs=LEVELS):
        other = like(tank, process)
        assert testbed.gain(other, at=at).value == pytest.approx(wanted, rel=1e-8)
        assert other.equations.tape is None
        assert scenario_text(other) is None


def test_each_plant_rests_where_the_flows_balance_and_has_its_own_ends(tank):
    values = tank.draw(50, np.random.default_rng(0))
    h3 = ((1 - values[:, 1]) * 3.29 * 3.15 / 0.071) ** 2 / (2 * 981)
    np.testing.assert_allclose(tank.at_rest(["h3"], values)[:, 0], h3, rtol=1e-13)
    np.testing.assert_allclose(tank.bands(values).limit.high[:, 2], 17 - h3, rtol=1e-13)
    rate = 0.071 / 28 * np.sqrt(981 / (2 * h3))
    np.testing.assert_allclose(tank.realise(values).A[:, 2, 2], np.exp(-5 * rate), rtol=1e-13)
    for row in 0, 49:
        assert np.array_equal(tank.realise(values[[row]]).A[0], tank.realise(values).A[row])


def test_the_reactor_rests_at_the_steady_state_nearest_its_guess():
    reactor = testbed.load("reactor")
    rest = reactor.equations.rest(reactor.point()[None])
    assert rest.x[0] == pytest.approx([0.87725294608097, 324.475443431599], rel=1e-12)
    assert [(note.code, note.severity) for note in reactor.notes] == [
        ("several-steady-states", "info")
    ]
    assert "T = 350.006" in reactor.notes[0]
    with pytest.raises(InputError, match=r"alarms.thermometer leaves out .* at UA = 45600"):
        reactor.bands(np.array([[5e4], [4.56e4]]))
    with pytest.raises(InputError, match=r"steady state is lost at UA = 35000.* T = 33\d"):
        reactor.realise([[5e4], [3.5e4]])


def test_a_level_may_be_fixed_in_place_of_a_pump(tank):
    fixed = {"level1": 6, "h2": 13}
    process = Process(
        equations=tank.process.equations,
        readings=tank.process.readings,
        **{"actuators": PUMPS, "outputs": ["h2", "drain1", "supply2"], "time": "continuous"},
        guess=GUESS | {"pump1": 3},
    )
    other = like(tank, process, operating_point=fixed, definitions=tank.definitions)
    values = np.array([[0.42, 0.35]])
    x, u, _, p = (part[0] for part in other.equations.rest(values))
    assert x[:2] == pytest.approx([12, 13], rel=1e-13)
    assert tank_rates(x, u, *values[0]) == pytest.approx(0, abs=1e-14)
    assert p == pytest.approx([13, 0.071 * math.sqrt(2 * 981 * 12), 3.29 * u[1]])
    assert other.realise(values).DJ[0].tolist() == [[0, 0], [0, 0], [0, 3.29]]


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_equations_and_their_linear_twin_are_saved(tank, tmp_path, suffix):
    values = tank.draw(2, np.random.default_rng(0))
    for scenario in tank, tank.linearised():
        testbed.save(scenario, tmp_path / f"tank.{suffix}")
        for again in (
            testbed.load(tmp_path / f"tank.{suffix}"),
            pickle.loads(pickle.dumps(scenario)),
            scenario.with_detector(scenario.detector),
        ):
            assert scenario_text(again) == scenario_text(scenario)
            assert (again.equations is None) == (scenario is not tank)
            assert all(map(np.array_equal, again.realise(values), tank.realise(values)))
            assert np.array_equal(again.at_rest(LEVELS, values), tank.at_rest(LEVELS, values))


def test_the_tape_gives_every_functions_value_and_slope():
    equations = {
        "a": "sin(a*b) - cos(u)/b + tan(a/3) * tanh(k*b) - a^3 + abs(a - 2) - k^2",
        "b": "-b^k + 2^a * exp(-a) + log(b) - sqrt(b + u^2) + min(a, b, 1) * max(a*u, -b) + 4",
    }

    def rates(x, u, k):
        (a, b), u = x, u[0]
        first = np.sin(a * b) - np.cos(u) / b + np.tan(a / 3) * np.tanh(k * b) - a**3 + abs(a - 2)
        second = -(b**k) + 2**a * np.exp(-a) + np.log(b) - np.sqrt(b + u**2)
        return first - k**2, second + min(a, b, 1) * max(a * u, -b) + 4

    options = {"guess": {"a": 0.5, "b": 2}, "parameters": {"k": Uniform(1, 1.2)}, "at": {"u": 0.3}}
    text, code = (simple(given, **options).equations for given in (equations, rates))
    rng = np.random.default_rng(0)
    x, u, k = rng.uniform(0.2, 3, (20, 2)), rng.uniform(-2, 2, (20, 1)), np.array([1.1])
    np.testing.assert_allclose(text(x, u, k).f, code(x, u, k).f, rtol=1e-12)
    exact = text.jacobians(x, u, k)
    for found, wanted in zip(code.jacobians(x, u, k), exact, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-9)
    tape, registers = text.tape, text.tape.registers(k[None])[0]
    for row in range(len(x)):
        registers[:3] = *x[row], *u[row]
        run(tape.dynamics.code, registers)
        assert registers[tape.dynamics.slots] == pytest.approx(rates(x[row], u[row], 1.1))


def test_an_empty_tank_has_a_slope_and_a_value_outside_the_domain_is_named(tank):
    x, u, point = np.array([12, 12, -0.1, 5]), np.ones(2), tank.point()
    assert tank.equations.jacobians(x, u, point).A[2, 2] == 0
    assert tank.equations.why_undefined(x, u, point) is None
    for given in {"h": "u - sqrt(h)"}, lambda h, u: u - float(h[0]) ** 0.5:
        bare = simple(given, at={"u": 2}, guess={"h": 1}).equations
        assert bare.why_undefined([-1], [2], np.empty(0)) == (
            "process.equations.h is nan at h = -1, u = 2."
        )


def test_discrete_equations_rest_at_their_fixed_point():
    growth = simple({"n": "2.5 * n * (1 - n) + u"}, time="discrete", guess={"n": 0.7})
    assert growth.operating_point["n"] == pytest.approx(0.6)
    assert testbed.closed_loop(growth).A.item() == pytest.approx(-0.5)


def test_a_state_that_can_rest_anywhere_or_in_two_near_places_gets_a_caution():
    equations = {"position": "speed", "speed": "u/m - speed - speed*abs(speed)"}
    cart = simple(equations, guess={"position": 7, "speed": 0.1}, parameters={"m": Uniform(1, 2)})
    assert cart.at_rest(["position", "speed"], np.array([[1.2]])).tolist() == [[7, 0]]
    well = simple({"x": "u + (x - 9)*(11 - x)"}, guess={"x": 10.1})
    assert well.operating_point["x"] == pytest.approx(11)
    assert [(note.code, note.severity) for note in cart.notes + well.notes] == [
        ("steady-state-not-isolated", "caution"),
        ("several-steady-states", "caution"),
    ]
    assert "where position rests" in cart.notes[0]
    assert "Another is at x = 9" in well.notes[0]


def test_a_state_far_below_its_guess_gets_its_slope():
    for given in {"c": "u/1000 - sqrt(c)"}, lambda c, u: u / 1000 - np.sqrt(c):
        trace = simple(given, at={"u": 1}, guess={"c": 1})
        assert testbed.closed_loop(trace).A.item() == pytest.approx(-500, rel=1e-7)


def test_a_steady_state_is_followed_where_its_stability_changes():
    laws = {"spring": Uniform(0.5, 2.5)}
    rod = simple({"a": "w", "w": "sin(a) - spring*a - w + u"}, parameters=laws)
    assert rod.realise([[0.5], [2.5]]).A[:, 1, 0] == pytest.approx([0.5, -1.5])


@pytest.mark.parametrize(
    ("equations", "options", "words"),
    [
        ({"a": "-a", "b": "1 + b^2 + u"}, {}, "no steady state .* process.equations.b does not"),
        ({"a": "-a", "h": "u - 1"}, {}, "equations.h does not balance.* integrates"),
        ({"a": "-a", "b": "u - b - abs(a)"}, {}, "equations.b has a kink .* where a = 0"),
        ({"a": "min(u, 2) - a"}, {"at": {"u": 2}}, "equations.a has a kink .* where u = 2"),
        (lambda x, u: u - x - np.sign(x), {"guess": {"v": 0}}, "equations.v has a kink"),
        ({"h": "u - sqrt(h)"}, {}, "equations.h is at the edge of its domain .* where h = 0"),
        ({"h": "u - log(h - 50)"}, {}, "equations.h is nan at h = 0, u = 0. That is where"),
        (lambda x, u: [math.log(x[0] - 50)], {"guess": [1]}, "raises ValueError.* at x1 = 1"),
        ({"h": "u - h"}, {"readings": {"y": "log(h - 1)"}}, "readings.y is nan at h = 0"),
        ({"h": "u - h"}, {"readings": {"y": "h + u"}}, "readings.y depends on the actuator u"),
        (lambda x, u: u - x, {"guess": [0], "readings": np.add, "sensors": ["y"]}, "process.readi"),
        ({"h": "u - hh"}, {}, "equations.h: .* uses 'hh'.* Did you mean 'h'"),
        ({"h": "u - h"}, {"at": {"u": 1, "h": 1}}, "fixes 2 signals .* has 1 actuator"),
        ({"h": "u - h"}, {"outputs": ["hh"]}, "no state, sensor, actuator or definition 'hh'"),
        ({"h": "u - h"}, {"guess": {"g": 1}}, "process.guess.g is not a known key"),
        ({"h": "u - h"}, {"readings": {"h": "2*h"}}, "name of a state, but not its value"),
        ({"h": "u - h"}, {"parameters": {"h": Uniform(0, 1)}}, "parameters.h has the name of a"),
        ({"h": "u - h"}, {"A": 1}, "process.A is given too"),
        (lambda x, u: [1, 2], {"guess": [0]}, "must return 1 number, for x1"),
        (lambda x, u, k: -x, {"guess": [0]}, "missing a required argument: 'k'"),
        (lambda x, u: -x, {}, "guess is missing"),
    ],
)
def test_what_has_no_linearisation_is_refused_by_name(equations, options, words):
    with pytest.raises(InputError, match=words):
        simple(equations, **options)


def test_a_checkpoint_tells_functions_apart_that_differ_only_away_from_rest(tmp_path):
    def study(cubic, **ends):
        process = Process(
            equations=lambda x, u, k: u + k * x + cubic(x), guess=[0], actuators=["u"]
        )
        scenario = Scenario(process, None, Kalman(), parameters={"k": Uniform(0.2, 0.4)}, **ends)
        return testbed.risk(scenario, samples=20, checkpoint=tmp_path / "run")

    assert study(np.zeros_like).value_at_risk == study(np.zeros_like).value_at_risk
    for cubic, ends in (
        (lambda x: np.maximum(x - 0.05, 0), {}),
        (np.zeros_like, {"ranges": {"u": 1}}),
    ):
        with pytest.raises(InputError, match="checkpoint"):
            study(cubic, **ends)


def test_designs_and_noise_use_the_signals(tank):
    assert tank.noise_on_actuators
    with pytest.raises(InputError, match=r"one for each actuator \(2\)"):
        tank.with_detector(Kalman(W=[1, 1, 1, 1]))
