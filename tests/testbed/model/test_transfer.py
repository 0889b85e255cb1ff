"""Transfer matrices that are written as expressions."""

import pickle

import control
import numpy as np
import pytest

import testbed
from testbed import LQG, Controller, Detector, InputError, Kalman, Process, Scenario, Uniform
from testbed.files.scenarios import scenario_text
from testbed.linear.arrays import spectral_radius
from testbed.model.transfer.response import response

POINTS = np.array([0.01j, 0.3j, 2.5j])


def scenario(transfer, step=None, controller=None, time="continuous", **parameters):
    process = Process(transfer=transfer, time=time)
    laws = {name: Uniform(*ends) for name, ends in parameters.items()}
    return Scenario(process, controller, Detector(), sample_time=step, parameters=laws)


def matrices(model, letter="", **at):
    blocks = model.realise(model.point(at)[None])
    return [getattr(blocks, key + letter)[0] for key in "ABCD"]


def step_response(A, B, C, D, steps):
    state, outputs = np.zeros(B.shape), []
    for _ in range(steps):
        outputs.append(C @ state + D)
        state = A @ state + B
    return np.array(outputs)


def written(coefficients, variable):
    powers = enumerate(np.atleast_1d(coefficients).tolist()[::-1])
    return "(" + " + ".join(f"{c!r}*{variable}^{k}" for k, c in powers) + ")"


STEP_RESPONSES = {
    "2/(5*s + 1)": lambda t: 2 - 2 * np.exp(-t / 5),
    "1/(s + 1)^3": lambda t: 1 - np.exp(-t) * (1 + t + t**2 / 2),
    "(1 - 2*s)/(3*s + 1)": lambda t: 1 - 5 / 3 * np.exp(-t / 3),
    "4/(s^2 + 4)": lambda t: 1 - np.cos(2 * t),
    "1/(s*(s + 1))": lambda t: t - 1 + np.exp(-t),
    "0.1/(s - 0.1)": lambda t: np.expm1(0.1 * t),
    "3": lambda t: 3 + 0 * t,
}


@pytest.mark.parametrize("text", STEP_RESPONSES)
@pytest.mark.parametrize("delay", [0, 0.07, 0.9, 1.234, 2.1])
def test_a_step_through_any_dead_time_matches_the_closed_form(text, delay):
    time = np.round(0.3 * np.arange(40) - delay, 14)
    wanted = np.where(time >= 0, STEP_RESPONSES[text](time), 0)
    fixed = matrices(scenario(f"{text}*exp(-{delay}*s)", 0.3))
    uncertain = matrices(scenario(f"exp(-s*d)*{text}", 0.3, d=(0, 2.1)), d=delay)
    for system in fixed, uncertain:
        np.testing.assert_allclose(step_response(*system, 40)[:, 0, 0], wanted, rtol=0, atol=1e-12)


def random_entry(rng, is_continuous):
    def roots(count):
        pairs = rng.integers(count // 2 + 1)
        real = -(10 ** rng.uniform(-1, 1, count - 2 * pairs)) * rng.choice([1, 1, 1, 0, -0.1])
        ringing = 10 ** rng.uniform(-1, 1, pairs) * np.exp(1j * rng.uniform(1.6, 3, pairs))
        roots = np.hstack([real, ringing, ringing.conj()])
        return roots if is_continuous else np.exp(roots)

    order = rng.integers(5)
    return rng.normal() * np.atleast_1d(np.poly(roots(rng.integers(order + 1)))), np.poly(
        roots(order)
    )


@pytest.mark.parametrize("kind", ["continuous", "zoh", "tustin", "discrete"])
def test_random_transfer_matrices_match_python_control(kind, long):
    rng, variable = np.random.default_rng(0), "z" if kind == "discrete" else "s"
    points = POINTS if kind == "continuous" else np.exp(POINTS)
    for _ in range(200 if long else 8):
        shape = rng.integers(1, 4, 2)
        rows = [
            [random_entry(rng, variable == "s") for _ in range(shape[1])] for _ in range(shape[0])
        ]
        text = [
            ["k*" + "/".join(written(p, variable) for p in entry) for entry in row] for row in rows
        ]
        if kind == "tustin":
            law = Controller(transfer=text, time="continuous")
            found = matrices(
                scenario(np.full(shape[::-1], "1/(s + 1)"), 0.5, law, k=(1, 3)), "c", k=1
            )
        else:
            time = "discrete" if kind == "discrete" else "continuous"
            found = matrices(
                scenario(text, 0.5 if kind == "zoh" else None, None, time, k=(1, 3)), k=1
            )
        systems = [[control.tf(*entry, int(variable == "z")) for entry in row] for row in rows]
        if kind in ("zoh", "tustin"):
            systems = [[control.ss(g, dt=0).sample(0.5, kind) for g in row] for row in systems]
        wanted = np.array([[g(points) for g in row] for row in systems]).transpose(2, 0, 1)
        np.testing.assert_allclose(response(found, points), wanted, rtol=1e-7, atol=1e-13)


@pytest.mark.parametrize(
    ("text", "states"),
    [
        ("2*(1 + 1/(3*s) + 0.5*s/(0.05*s + 1))", 2),
        ("(1 + 1/(3*s))*(0.5*s + 1)/(0.05*s + 1)", 2),
        ("(2/(s + 1))/(1 + 2/(s + 1))", 1),
        ("s^2/(s + 1) - s", 1),
        ("1/s + 1/s^2", 2),
        ("(s + 1e-3)*(s + 1)/((s + 1e6)*(s + 1e-2)*(s + 10))", 3),
        ("1/(1e3*s + 1)^60", 60),
        (" + ".join(f"1/(s^2 + 0.002*s + {k * k})" for k in range(1, 21)), 40),
    ],
)
def test_any_rational_expression_is_realised_with_the_states_it_needs(text, states):
    found = matrices(scenario(text))
    wanted = eval(text.replace("^", "**"), {"s": POINTS})
    np.testing.assert_allclose(response(found, POINTS)[:, 0, 0], wanted, rtol=1e-11)
    assert len(found[0]) == states


def test_a_plant_that_is_asked_for_again_is_the_same_and_unshared():
    scenario = testbed.load("wood-berry")
    first, other = scenario.draw(2, np.random.default_rng(0))[:, None]
    before = scenario.realise_compactly(first).A.copy()
    scenario.realise_compactly(first).A[...] = 0
    np.testing.assert_array_equal(scenario.realise_compactly(first).A, before)
    assert (before != scenario.realise_compactly(other).A).any()


def test_the_dead_times_of_an_input_share_its_past_values():
    model = scenario([["exp(-3*s)/(s + 1)", "exp(-s)"], ["exp(-d*s)/(2*s + 1)", 0]], 1, d=(1, 4.5))
    assert model.states == 2 + 5 + 1
    assert scenario([["z^-3/(z - 0.5)"], ["1 + 2*z^-2"]], time="discrete").states == 1 + 3
    assert scenario([["1/(s + 2)^2"], ["s/(s + 2)^2"]]).states == 2


def test_a_delay_in_z_may_be_uncertain():
    process = Process(transfer="z^-d")
    model = Scenario(process, None, Detector(), parameters={"d": testbed.Discrete([1, 3])})
    assert step_response(*matrices(model, d=3), 5).ravel().tolist() == [0, 0, 0, 1, 1]


@pytest.mark.parametrize("step", [1e-3, 0.25])
@pytest.mark.parametrize(
    ("transfer", "lasting"),
    [
        ([["1/s", "k/(s*(s + 1))"]], 1),
        ([["1/s", "2/s"], ["3/s", "k/s"]], 2),
        ([["1/s", "k/s"], ["2/s", "2*k/s"]], 1),
        ([["exp(-3*T*s)/s"], ["exp(-k*T*s)/(s^2 + s)"]], 1),
        ([["1/s^2", "exp(-k*T*s)/s"], ["1/(s^2*(s + 1))", "exp(-k*T*s)/s"]], 2),
        ([["(s^2 - 4)/(s^2*(s^2 - k))"], ["3/(2*s^2 - 2*k)"]], 3),
        ([["1/(s^2 + k)", "exp(-T*s)*s/((s^2 + k)*(s + 3))"]], 2),
        ([["1/(s^3 - 3*s + 2)", "k/(s - 1)"]], 2),
        ([["1e9/s", "1/(s - k)"], ["1/s", 0]], 2),
        ([["(1 - exp(-k*T*s))/s"]], 0),
    ],
)
def test_a_mode_that_entries_share_is_there_once(transfer, lasting, step):
    transfer = [[str(entry).replace("T", str(step)) for entry in row] for row in transfer]
    model = scenario(transfer, step, k=(1.2, 2.5))
    blocks = model.realise(model.draw(5, np.random.default_rng(0)))
    assert np.all((np.abs(np.linalg.eigvals(blocks.A)) > 1 - 1e-5).sum(axis=1) == lasting)
    whole = step_response(*matrices(model, k=2.2), 30)
    for row, column in np.ndindex(whole.shape[1:]):
        alone = matrices(scenario(transfer[row][column], step, k=(1.2, 2.5)), k=2.2)
        wanted = step_response(*alone, 30)[:, 0, 0]
        np.testing.assert_allclose(whole[:, row, column], wanted, atol=1e-10 * np.abs(wanted).max())


def test_a_shared_pole_may_be_unstable_at_some_samples_only():
    process = Process(transfer=[["1/(s - a)", "2/(s - a)"]], time="continuous")
    model = Scenario(process, LQG(R=0.01), Kalman(), parameters={"a": Uniform(-0.5, 0.2)})
    for value in -0.5, 0, 0.2:
        assert np.linalg.eigvals(testbed.closed_loop(model, at={"a": value}).A).real.max() < 0


def test_a_matrix_of_pi_terms_has_one_integrator_for_each_signal():
    plant = [["2/(5*s + 1)", "1/(4*s + 1)"], ["0.5/(3*s + 1)", "3/(6*s + 1)"]]
    law = [["-0.3*(1 + 1/(5*s))", "0.1 + 0.01/s"], ["0.01/s", "-(s + 0.2)/(4*s)"]]
    model = scenario(plant, 0.1, Controller(transfer=law, time="continuous"))
    assert model.states == 4 + 2
    assert spectral_radius(testbed.closed_loop(model).A) < 0.999


def column():
    process = Process(
        transfer="[k*exp(-d*s)/(tau*s+1) 1/s; 0 (s+2)/(s+1)]",
        time="continuous",
        sensors=["top", "bottom"],
        outputs=["bottom", "A1"],
    )
    law = Controller(transfer=[["-0.1*k*(1 + 1/(9*s))", 0], [0, "-0.1*exp(-s)"]], time="continuous")
    laws = {"k": Uniform(1, 2), "d": Uniform(0, 2), "tau": Uniform(3, 4)}
    noise = testbed.Noise(process=[0.1, 0.2])
    return Scenario(process, law, Kalman(), parameters=laws, sample_time=0.5, noise=noise)


def test_a_sample_does_not_depend_on_its_batch():
    model = column()
    values = model.draw(6, np.random.default_rng(0))
    for together, alone in zip(model.realise(values), model.realise(values[4:5]), strict=True):
        assert np.array_equal(together[4], alone[0])
    assert model.realise(values[:0]).A.shape == (0, 7, 7)


def test_outputs_are_true_values_and_noise_enters_at_the_actuators():
    blocks = column().realise(np.array([[1, 1, 3]]))
    assert np.array_equal(blocks.CJ[0], [blocks.C[0, 1], np.zeros(7)])
    assert blocks.DJ[0].tolist() == [[0, 1], [1, 0]]
    assert column().noise_on_actuators
    with pytest.raises(InputError, match="the process has 2 actuators"):
        column().with_noise(testbed.Noise(process=[1] * 7))


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_transfer_matrices_are_saved_and_pickled(tmp_path, suffix):
    model = column()
    testbed.save(model, tmp_path / f"s.{suffix}")
    for copy in testbed.load(tmp_path / f"s.{suffix}"), pickle.loads(pickle.dumps(model)):
        assert scenario_text(copy) == scenario_text(model)
        loops = [testbed.closed_loop(s, at={"d": 0.3}).matrices for s in (copy, model)]
        assert all(map(np.array_equal, *loops))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("s + 1", {}, "is improper"),
        ("exp(2*s)/(s + 1)", {}, "dead time is negative"),
        ("exp(-d*s)", {"d": (-0.001, 2)}, "dead time is negative at d = -0.00"),
        ("exp(-s)", {"step": None}, "Give sample_time"),
        ("exp(-1e9*s)", {}, "limit of 1,000 steps"),
        ("exp(-s/v)", {"v": (0, 2)}, "limit of 1,000 steps at v = 0"),
        ("exp(-s^2)", {}, "no dead time"),
        ("1/(1 + exp(-s))", {}, "inside a denominator"),
        ("(1 + exp(-s))^60", {}, "more than 50 different dead times"),
        ("1/sqrt(s)", {}, "not a ratio of polynomials"),
        ("2^s", {}, "not a ratio of polynomials"),
        ("s^-0.5", {}, "not a fixed whole number"),
        ("1/(s + 1)^n", {"n": (1, 3)}, "not a fixed whole number"),
        ("1/(s + 1)^1e9", {}, "order past the limit"),
        ("1/((s + 1)^150*(s + 2)^150)", {}, "order past the limit"),
        ("/".join(f"(s + {k})^200" for k in range(20)), {}, "order past the limit"),
        ("*".join(["(s + 1)^200"] * 20), {}, "order past the limit"),
        ("+".join(f"(s + {k})^-200" for k in range(20)), {}, "order past the limit"),
        ("1/s^1e300", {}, "power past the limit"),
        ("1/2s", {}, "ambiguous where 's' follows '2'"),
        ("1/(s + 1)(s + 2)", {}, "above or below the /"),
        ("1/s²(s + 2)", {}, "above or below the /"),
        ("e^-2s/(s + 1)", {}, "in the exponent or not"),
        ("18.9e-3s/(21s + 1)", {}, r"for a dead time 18.9e\^\(-3s\)"),
        ("1/((s + 1)2)", {}, "A product needs"),
        ("G(s)", {"G": (1, 2)}, "not a function; a product needs"),
        ("1/(Ts + 1)", {"T": (1, 2)}, r"write T\*s"),
        ("1/(s - s)", {}, "divides by zero"),
        ("1/(tau*s + 1)", {"tau": (-1, 1)}, "loses a pole at tau = 0"),
        ("log(k)/s", {"k": (-2, 1)}, "is not finite at k = -0.5"),
        ("gain/s", {}, "uses 'gain', which is not a parameter"),
        ("1/s", {"s": (1, 2)}, "also a parameter"),
        ("1/(z + s)", {}, "uses z, but the process is not in discrete time"),
        ("1/s", {"time": "discrete"}, 'process.time = "continuous"'),
        ("z^2/(z - 0.5)", {"time": "discrete"}, "is not causal"),
        ("z^-d", {"time": "discrete", "d": (1, 3)}, "not a whole number of steps"),
        ("1/" + written(np.poly([0.999] * 6), "z"), {"time": "discrete"}, "ill-conditioned"),
        ("__import__('os')", {}, "not arithmetic"),
    ],
)
def test_a_wrong_entry_is_refused_by_its_place(text, options, message):
    with pytest.raises(InputError, match=rf"process.transfer \(row 1, column 2\): .*{message}"):
        scenario([[1, text]], **{"step": 1} | options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Process(A=1, transfer="1/z"), "process.A is given too"),
        (lambda: Process(CJ=1, transfer="1/z"), "process.outputs"),
        (lambda: Process(transfer=["1/z", "2/z"]), "could be a row or a column"),
        (lambda: Process(transfer=[]), "empty"),
        (lambda: Process(transfer=control.tf(1, [1, 1])), "rows of expressions"),
        (lambda: Process(transfer="1/z", sensors=["a", "b"]), "process.transfer has 1 sensor"),
        (
            lambda: scenario("1/s", 1, Controller(transfer=[[1, "1/z"]])),
            "controller.transfer has 2",
        ),
        (lambda: scenario("1/s", None, Controller(transfer="1/z")), "the controller is discrete"),
        (lambda: scenario("1/s", 2, Controller(transfer="exp(-s)", time="continuous")), "whole"),
        (lambda: scenario("1/(s - 1e4)", 1), "process.transfer: its matrices overflow"),
        (lambda: scenario([["exp(-900*s)"] * 6], 1), "5,400 states"),
        (lambda: matrices(scenario("exp(-d*s)", 1, d=(1, 2)), d=3), "longer dead time at d = 3"),
        (lambda: Scenario(lambda: Process(transfer=1), None, Kalman()), "itself"),
    ],
)
def test_a_wrong_transfer_matrix_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
