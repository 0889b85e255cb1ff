import math

import numpy as np
import pytest

import testbed
from tests.support import peers
from tests.support.models import fir, matrices, moving_zero, opened

SIGNAL = np.random.default_rng(0).standard_normal((30, 5))


def dynamic(seed):
    """Every matrix of every block is full, so that the feedthroughs form an algebraic loop."""
    rng = np.random.default_rng(seed)

    def small(*shape):
        return 0.15 * rng.standard_normal(shape)

    return testbed.Scenario(
        testbed.Process(
            small(4, 4), small(4, 2), small(3, 4), small(3, 2), small(2, 4), small(2, 2)
        ),
        testbed.Controller(small(2, 2), small(2, 3), small(2, 2), small(2, 3)),
        testbed.Detector(
            small(3, 3), small(3, 2), small(3, 3), small(1, 3), small(1, 2), small(1, 3)
        ),
        actuators=["A2", "A1"],
        sensors=["S3", "S1", "S2"],
    )


@pytest.mark.parametrize("seed", range(5))
def test_every_signal_obeys_its_block(seed):
    scenario = dynamic(seed)
    blocks = scenario.realise(np.zeros((1, 0)))
    b = blocks._make(M[0].T for M in blocks)
    run = testbed.simulate(scenario, SIGNAL)
    x, z, s, u, y, a = (run[name].values for name in "xzsuya")
    ua, ya = run.u_received.values, run.y_received.values
    for got, want in [
        (ua, u + a[:, [1, 0]]),
        (ya, y + a[:, [3, 4, 2]]),
        (y, x @ b.C + ua @ b.D),
        (u, z @ b.Cc + ya @ b.Dc),
        (x[1:], (x @ b.A + ua @ b.B)[:-1]),
        (z[1:], (z @ b.Ac + ya @ b.Bc)[:-1]),
        (s[1:], (s @ b.Ae + u @ b.Be + ya @ b.Ke)[:-1]),
        (run.y_p, x @ b.CJ + ua @ b.DJ),
        (run.y_r, s @ b.Ce + u @ b.De + ya @ b.Ee),
        (run.running_residual_energy, (run.y_r.values**2).sum(axis=1).cumsum()),
    ]:
        np.testing.assert_allclose(got, want, atol=1e-13)
    energies = float(run.performance_energy), float(run.residual_energy)
    assert energies == pytest.approx(peers.replay(matrices(scenario), SIGNAL), rel=1e-12)


def test_the_tail_counts_unless_it_is_left_out(paper):
    for tail in (True, False):
        run = testbed.simulate(paper, SIGNAL[:3, :2], tail=tail)
        want = peers.replay(matrices(paper), SIGNAL[:3, :2], tail=tail)
        assert (float(run.performance_energy), float(run.residual_energy)) == pytest.approx(want)


def test_a_tail_too_long_to_step_is_summed_with_its_alarm():
    pole, threshold = 1 - 1e-7, 2e6
    loop = testbed.ClosedLoop(pole, 1, 2, 0, 1, 0, threshold=threshold)
    run = testbed.simulate(loop, [1.0])
    total = 1 / (1 - pole**2)
    assert float(run.residual_energy) == pytest.approx(total, rel=1e-7)
    assert run.alarm_time == math.ceil(math.log(1 - threshold / total) / (2 * math.log(pole)))
    assert float(run.harm_before_alarm) == pytest.approx(4 * threshold, rel=1e-6)


def test_the_alarm_is_the_first_step_over_the_threshold():
    run = testbed.simulate(fir([3], [1]), [0.5] * 6)
    assert (run.alarm_time, run.harm_before_alarm, bool(run.stealthy)) == (4, 9, False)
    quiet = testbed.simulate(fir([3], [1]), [0.5] * 4)
    assert bool(quiet.stealthy)
    assert np.isnan(quiet.alarm_time)


def test_many_realisations_equal_one_at_a_time(paper):
    deltas = [-0.4, 0.0, 0.3]
    many = testbed.simulate(paper, SIGNAL[:, :2], at={"delta": deltas})
    for index, delta in enumerate(deltas):
        one = testbed.simulate(paper, SIGNAL[:, :2], at={"delta": delta})
        np.testing.assert_array_equal(many.y_r[index, :30], one.y_r[:30])
        assert float(many.performance_energy[index]) == pytest.approx(float(one.performance_energy))


def test_an_unstable_realisation_has_no_energy_and_is_not_stealthy():
    scenario = moving_zero(testbed.Uniform(0, 0.9))
    runs = testbed.simulate(scenario, [1e-9], at={"r": [0.5, 6]})
    assert runs.stable.values.tolist() == runs.stealthy.values.tolist() == [True, False]
    assert np.isnan(runs.performance_energy[1])
    with pytest.raises(testbed.UnstableLoopError):
        testbed.simulate(scenario, [1.0], at={"r": 6})


def test_noise_has_its_level_and_repeats_with_its_seed(paper):
    noise, silence = testbed.Noise([0.1, 0, 0.3], 0.2), np.zeros((20_000, 2))
    run = testbed.simulate(paper, silence, noise=noise, seed=1, tail=False)
    b = paper.realise(np.zeros((1, 1)))
    x, u = run.x.values, run.u.values
    np.testing.assert_allclose((run.y.values - x).std(axis=0), 0.2, rtol=0.03)
    jolts = x[1:] - (x @ b.A[0].T + u @ b.B[0].T)[:-1]
    np.testing.assert_allclose(jolts.std(axis=0), [0.1, 0, 0.3], rtol=0.03, atol=1e-12)
    assert run.identical(testbed.simulate(paper, silence, noise=noise, seed=1, tail=False))
    assert not run.y.equals(testbed.simulate(paper, silence, noise=noise, seed=2, tail=False).y)


def test_an_initial_state(paper):
    run = testbed.simulate(paper, np.zeros((5, 2)), initial_state=[1, 2, 3])
    expected = np.linalg.matrix_power(matrices(paper).A, 4) @ [1, 2, 3, 0, 0, 0]
    np.testing.assert_allclose(run.x[4], expected[:3])


def test_a_labelled_signal_is_matched_by_name(paper):
    run = testbed.simulate(paper, SIGNAL[:, :2])
    again = testbed.simulate(paper, run.a.sel(channel=["A2", "A1"]))
    assert float(again.performance_energy) == pytest.approx(float(run.performance_energy))
    for labelled in (run, run.a.to_pandas()[["A2", "A1"]]):
        np.testing.assert_array_equal(testbed.simulate(paper, labelled).a[:30], SIGNAL[:, :2])
    with pytest.raises(testbed.InputError, match="S1, S2"):
        testbed.simulate(opened(paper, "S1 S2"), run.a)


@pytest.mark.parametrize(
    ("signal", "options", "words"),
    [
        (np.zeros((4, 3)), {}, "A1, A2"),
        (np.zeros((0, 2)), {}, "shape"),
        ([[0, math.nan]], {}, "row 1, column 2"),
        ([[0, 1], [2]], {}, "differ in length"),
        ([[0, 1]], {"initial_state": [1]}, "initial_state"),
        ([[0, 1]], {"noise": True}, "no noise"),
        (np.zeros((2, 1, 2)), {"at": {"delta": [0, 0, 0]}}, "2 signals for 3"),
    ],
)
def test_bad_input_is_named(paper, signal, options, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.simulate(paper, signal, **options)


def test_an_overflow_is_no_number(paper):
    with pytest.raises(testbed.NumericalError, match="overflow"):
        testbed.simulate(paper, [[1e200, 0]])


def test_noise_on_the_actuators_acts_as_an_attack_there():
    plain = dynamic(0)
    process = testbed.Process(
        *(getattr(plain.process, key) for key in testbed.Process.LAYOUT), hidden_states=True
    )
    scenario = testbed.Scenario(process, plain.controller, plain.detector)
    noisy = testbed.simulate(scenario, np.zeros((500, 2)), noise=testbed.Noise([0.1, 0.3]))
    pushes = (noisy.u_received - noisy.u).values[:500]
    np.testing.assert_allclose(pushes.std(axis=0), [0.1, 0.3], rtol=0.1)
    np.testing.assert_allclose(testbed.simulate(scenario, pushes).y_r, noisy.y_r, atol=1e-13)


def test_an_alarm_that_the_noise_alone_raises_is_told_apart(paper):
    loud = testbed.simulate(paper, np.zeros((200, 2)), noise=testbed.Noise(measurement=0.1))
    assert loud.noise_alarm_time == loud.alarm_time < 200
    caught = testbed.simulate(paper, np.ones((200, 2)), noise=testbed.Noise(measurement=0.001))
    assert not caught.stealthy
    assert np.isnan(caught.noise_alarm_time)


def test_outputs_are_numbered_until_the_scenario_names_them(paper):
    numbered = testbed.simulate(paper, [[1, 0]])
    assert numbered.residual_output.values.tolist() == ["1", "2", "3"]
    named = testbed.simulate(paper.with_residuals(["R3"]), [[1, 0]])
    np.testing.assert_array_equal(
        named.y_r.sel(residual_output="R3"), numbered.y_r.sel(residual_output="3")
    )


def machines(residual):
    """Two machines in absolute angles, so that their common angle is a mode at z = 1."""
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-3, 3, -0.7, 0], [6, -6, 0, -1]]
    process = testbed.Process(A, [0, 0, 1, 0], np.eye(4), CJ=[1, 0, 0, 0], time="continuous")
    return testbed.Scenario(process, None, testbed.Detector(E=[residual]), sample_time=0.1)


def test_a_mode_at_one_must_be_brought_back_to_rest():
    scenario = machines([0, 0, 1, 0])
    back, left = (testbed.simulate(scenario, signal) for signal in ([1.0, -1.0], [1.0, 0.0]))
    long = testbed.simulate(scenario, np.r_[1.0, -1.0, np.zeros(2000)], tail=False)
    assert back.at_rest
    assert float(back.performance_energy) == pytest.approx(float(long.performance_energy))
    assert (bool(left.at_rest), left.performance_energy) == (False, math.inf)
    assert left.stealthy
    assert "offset for ever" in left.notes
    assert testbed.simulate(machines([1, 0, 0, 0]), [0.01, 0.0]).alarm_time > 1e6


def test_integrators_in_series_are_unstable():
    with pytest.raises(testbed.UnstableLoopError):
        testbed.simulate(testbed.ClosedLoop([[1, 1], [0, 1]], [0, 1], [1, 0], 0, [0, 1], 0), [1.0])


def test_noise_that_builds_up_in_a_residual_has_no_threshold():
    noise = testbed.Noise(0.1, 0.1)
    assert testbed.calibrate(machines([0, 0, 1, 0]), "chi2", noise=noise).threshold > 0
    with pytest.raises(testbed.InputError, match="builds up"):
        testbed.calibrate(machines([1, 0, 0, 0]), "chi2", noise=noise)
