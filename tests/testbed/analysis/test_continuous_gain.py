"""Continuous-time loops, against references that never leave continuous time."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import slycot

import testbed
from testbed.analysis.problem import Problem, solutions, solve
from testbed.linear import bilinear as continuous
from testbed.linear.solvers import witness
from testbed.linear.solvers.batch import Outcome
from verification.regression import systems


def loop_of(*matrices, **options):
    return testbed.ClosedLoop(*matrices, time="continuous", **options)


def fractions(performance, residual, denominator):
    """A scalar loop in companion form, from polynomials in ``s``."""
    width = len(denominator)
    tops = [np.pad(np.array(top, float), (width - len(top), 0)) for top in (performance, residual)]
    lead = min(np.flatnonzero(top)[0] for top in tops)
    A, B, C, D = scipy.signal.tf2ss([top[lead:] for top in tops], denominator)
    return loop_of(A, B, C[:1], D[:1], C[1:], D[1:])


def flow(weights, attacked, target, watched):
    """A consensus network with no leak. ``weights[i, j]`` draws node ``i`` toward node ``j``."""
    nodes = np.eye(len(weights))
    A = weights - np.diag(weights.sum(axis=1))
    return loop_of(A, nodes[:, attacked], nodes[target], 0, nodes[watched], 0)


def response(loop, frequencies):
    A, B, Cp, Dp, Cr, Dr = loop.matrices
    s = 1j * np.atleast_1d(frequencies)[:, None, None]
    X = np.linalg.solve(s * np.eye(len(A)) - A, B + 0 * s)
    return Cp @ X + Dp, Cr @ X + Dr


def swept(loop, lowest=1e-5, highest=1e5, attack_weight=0.0):
    """The peak of a fine sweep, refined. The attack itself may count as a further residual."""

    def ratio(logs):
        Gp, Gr = response(loop, np.exp(logs))
        own = np.broadcast_to(np.eye(Gr.shape[2]), (len(Gr), Gr.shape[2], Gr.shape[2]))
        both = np.hstack([(1 - attack_weight) ** 0.5 * Gr, attack_weight**0.5 * own])
        return np.linalg.norm(Gp @ np.linalg.inv(np.linalg.qr(both, mode="r")), 2, (1, 2)) ** 2

    logs = np.linspace(math.log(lowest), math.log(highest), 400)
    best = int(ratio(logs).argmax())
    bounds = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
    found = scipy.optimize.minimize_scalar(lambda x: -ratio(x)[0], bounds=bounds)
    return max(-found.fun, ratio(logs[best])[0])


def random_loop(seed, *, lags=0, residuals=None):
    """A dense loop whose channels pass through up to ``lags`` lags each, in turned coordinates."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(3, 8), rng.integers(1, 4)
    rows = m + rng.integers(0, 2) if residuals is None else residuals
    A = rng.standard_normal((n, n))
    A -= np.eye(n) * (np.linalg.eigvals(A).real.max() + rng.uniform(0.2, 1))
    core = systems.System(A, *map(rng.standard_normal, [(n, m), (2 + rows, n), (2 + rows, m)]))
    filters = [systems.constant(np.eye(1)) for _ in range(m)]
    for channel in range(m):
        for rate in rng.uniform(0.5, 3, rng.integers(0, lags + 1)):
            lag = systems.System(*(np.array([[x]]) for x in (-rate, rate, 1.0, 0.0)))
            filters[channel] = filters[channel].then(lag)
    mixed = systems.constant(systems.orthogonal(rng, m)).then(systems.diagonal(*filters))
    whole = systems.as_loop(mixed.then(core), 2)
    turned = systems.in_coordinates(whole, systems.orthogonal(rng, len(whole.A)))
    return loop_of(*systems.as_loop(core, 2).matrices), loop_of(*turned.matrices)


def test_with_the_attack_as_residual_it_is_the_norm_of_ab13dd(long):
    for seed in range(1000 if long else 25):
        rng = np.random.default_rng(seed)
        n, m, p = rng.integers(1, 12), rng.integers(1, 4), rng.integers(1, 4)
        A, B, C, D = map(rng.standard_normal, [(n, n), (n, m), (p, n), (p, m)])
        A -= np.eye(n) * (np.linalg.eigvals(A).real.max() + 10 ** rng.uniform(-3, 0))
        speed = 10 ** rng.uniform(-4, 4)
        A, B, D = A * speed, B * speed, D * (seed % 2)
        norm = slycot.ab13dd("C", "I", "S", "D", n, m, p, A, np.eye(n), B, C, D, 1e-10)[0]
        found = testbed.gain(loop_of(A, B, C, D, 0 * B.T, np.eye(m)))
        assert found.value == pytest.approx(norm**2, rel=1e-8), seed


@pytest.mark.parametrize("attacked", [0, 11])
@pytest.mark.parametrize("kind", ["even", "weighted", "directed"])
def test_every_pair_on_a_chain_of_thirty(kind, attacked, long):
    """The gain is finite exactly when the attack reaches the watched node no later."""
    rng = np.random.default_rng(attacked)
    links = np.ones(29) if kind == "even" else rng.uniform(0.2, 5, 29)
    weights = np.diag(links, -1) + (kind != "directed") * np.diag(links, 1)
    pairs = list(np.ndindex(30, 30))
    if not long:
        pairs = [(29, 29), (28, 29), (29, 28), (0, 22), *map(tuple, rng.choice(pairs, 6))]
    for target, watched in pairs:
        hops = [abs(node - attacked) for node in (target, watched)]
        if kind == "directed":
            hops = [node - attacked if node >= attacked else math.inf for node in (target, watched)]
        loop = flow(weights, [attacked], [target], [watched])
        found = testbed.gain(loop)
        assert found.decided
        assert found.bounded == (hops[1] <= hops[0]), (target, watched)
        if hops[0] == math.inf:
            assert found.value == 0
        elif found.bounded:
            assert found.value == pytest.approx(swept(loop, 1e-7, 1e6), rel=1e-6)
        elif hops[1] < math.inf:
            assert found.frequency == math.inf
            assert f"higher by {hops[1] - hops[0]}." in found.reason


@pytest.mark.parametrize("seed", range(12))
def test_a_shared_roll_off_changes_nothing(seed):
    core, lagged = random_loop(seed, lags=3)
    found = testbed.gain(lagged)
    assert found.value == pytest.approx(swept(core), rel=1e-6)
    assert found.error < 1e-6
    if found.frequency < math.inf:
        harm, alarm = (G[0] @ found.direction for G in response(lagged, found.frequency))
        assert np.vdot(harm, harm) / np.vdot(alarm, alarm) == pytest.approx(found.value, rel=1e-6)
    free = testbed.gain(core, terminal="free").value
    assert testbed.gain(lagged, terminal="free").value == pytest.approx(free, rel=1e-5)


@pytest.mark.parametrize("method", ["riccati", "sdp"])
def test_the_storage_function_bounds_the_harm_in_the_loops_own_states(method):
    chain = np.diag([1.0, 2, 3], 1) + np.diag([1.0, 2, 3], -1)
    for loop in (random_loop(3, lags=2)[1], flow(chain, [0], [3], [2])):
        proof, (A, B, Cp, Dp, Cr, Dr) = testbed.certificate(loop, method=method), loop.matrices
        assert proof.level == pytest.approx(swept(loop, highest=1e3), rel=2e-5)
        rise = np.eye(len(A), sum(B.shape)).T @ proof.P @ np.hstack([A, B])
        harm, alarm = np.hstack([Cp, Dp]), np.hstack([Cr, Dr])
        M = rise + rise.T + harm.T @ harm - proof.level * alarm.T @ alarm
        assert np.linalg.eigvalsh(M).max() <= 1e-6 * np.abs(rise).max()


@pytest.mark.parametrize("speed", [1e-4, 1, 1e4])
def test_the_supremum_at_infinite_frequency_is_named(speed):
    poles = np.poly(-speed * np.arange(1, 7))
    found = testbed.gain(fractions([3, speed], [1, 2 * speed], poles))
    assert (found.value, found.frequency) == (pytest.approx(9, rel=1e-9), math.inf)
    assert any("infinite frequency" in note and "--energy" in note for note in found.notes)


def test_zeros_on_the_imaginary_axis_and_beyond_it():
    poles = np.poly([-1, -2, -3, -4, -5])
    blind = testbed.gain(fractions([1, 1, 1], [1, 0, 4], poles))
    assert (blind.value, blind.frequency) == (math.inf, pytest.approx(2))
    assert "s = 0 ± 2i (on the imaginary axis" in blind.reason
    shared = testbed.gain(fractions([3, 0, 12], np.polymul([1, 0, 4], [1, 2]), poles))
    assert shared.value == pytest.approx(9 / 4)
    unstable = fractions([1], [1, -3], poles)
    assert "s = 3 (in the right half-plane)" in testbed.gain(unstable).notes[0]
    assert testbed.gain(unstable).value == pytest.approx(1 / 9)
    assert testbed.gain(unstable, terminal="free").value == math.inf
    assert testbed.gain(fractions([1], [1, 3], poles), terminal="free").value == pytest.approx(
        1 / 9
    )


@pytest.mark.parametrize("speed", [1e-3, 1e3])
def test_the_zeros_are_values_of_s_with_their_chains(speed):
    loop = fractions([1], np.poly(speed * np.array([2, -7, -7])), np.poly(-speed * np.arange(1, 7)))
    found = testbed.zeros(loop).zeros
    assert [zero.multiplicity for zero in found] == [1, 2]
    assert [zero.value / speed for zero in found] == pytest.approx([2, -7])
    (x, a), s = (found[1].chains[0].states, found[1].chains[0].inputs), found[1].value
    terms = np.array([loop.A @ x[1], loop.B @ a[1], -s * x[1], -x[0]])
    assert (np.abs(terms.sum(axis=0)) <= 1e-6 * np.abs(terms).sum(axis=0)).all()


def test_the_far_end_of_a_long_chain_has_no_zeros():
    weights = np.eye(30, k=1) + np.eye(30, k=-1)
    assert not testbed.zeros(flow(weights, [0], [0], [29])).zeros
    assert len(testbed.zeros(flow(weights, [0], [0], [24])).zeros) == 5


@pytest.mark.parametrize("seed", range(6))
def test_an_energy_limit_on_a_laplacian_with_several_modes_at_zero(seed):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2, (7, 7)) * (rng.random((7, 7)) < 0.5) * (1 - np.eye(7))
    weights[:2], weights[6, 0] = 0.0, 1.0  # Two leaders follow nobody.
    loop = flow(weights, [0, 3] if seed % 2 else [3], [6], [4, 5])
    least = scipy.optimize.minimize_scalar(
        lambda log: swept(loop, attack_weight=1 / (1 + math.exp(log))), bounds=(-20, 20)
    )
    assert testbed.gain(loop, energy=1.0).impact == pytest.approx(least.fun, rel=1e-4)


@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[0, 2], [-2, 0]], [[-1e6, 0], [1, 1e-7]]])
def test_modes_that_grow_or_swing_for_ever_are_unstable(A):
    with pytest.raises(testbed.UnstableLoopError):
        testbed.gain(loop_of(A, [[1], [1]], [[1, 0]], 0, [[0, 1]], 0))


def test_an_integrator_has_a_gain_and_a_note():
    found = testbed.gain(loop_of(0, 1, 2, 0, 1, 1))  # 2/s against 1 + 1/s
    assert found.value == pytest.approx(4)
    assert "mode at s = 0" in found.notes[-1]


def test_samples_of_different_structure_are_each_right():
    loop = {"A": [["p", 0], [1, -2]], "B": [[1], [0]], "Cp": [[1, 0]], "Cr": [["c", 1]]}
    laws = {"p": testbed.Uniform(-2, 1), "c": testbed.Uniform(0, 2)}
    scenario = testbed.Scenario.from_loop(loop | {"time": "continuous"}, parameters=laws)
    found = solve(Problem.of(scenario, np.array([[-1, 0], [-1, 2], [1, 1], [0, 0.5], [-3, 0]])))
    assert found.impact == pytest.approx([math.inf, 1 / 4, math.inf, 4, math.inf])
    assert [Outcome(o).name for o in found.outcome[:3]] == ["UNBOUNDED", "BOUNDED", "UNSTABLE"]
    assert found.frequency[:2].tolist() == [math.inf, math.inf]


def test_more_channels_than_residuals():
    wide = random_loop(4, lags=2, residuals=1)[1]
    assert wide.B.shape[1] > 1
    assert "null space" in testbed.gain(wide).reason
    core, lagged = random_loop(5, lags=2)
    repeated = lagged.matrices.through(np.tile(np.eye(lagged.B.shape[1]), 2))
    assert testbed.gain(loop_of(*repeated)).value == pytest.approx(swept(core), rel=1e-6)


def test_the_sweep_is_in_radians_per_unit_of_time():
    weights = np.eye(12, k=1) + np.eye(12, k=-1)
    for target, watched in ((9, 4), (1, 11)):
        loop = flow(weights, [0], [target], [watched])
        curve = testbed.sweep(loop)
        Gp, Gr = response(loop, curve.frequency.values)
        assert curve.ratio.values == pytest.approx(np.abs(Gp / Gr).ravel() ** 2, rel=1e-6, abs=1e-9)
        assert curve.frequency.max() > 100


def test_cancellation_in_the_continuous_matrices_counts_toward_the_error(monkeypatch):
    """Two states all but agree, and only their difference is harmed."""
    loop = loop_of([[-1, 0], [0, -1 - 1e-10]], [[1], [1]], [[1e10, -1e10]], 0, [[0, 0]], 1)
    found = testbed.gain(loop)
    assert 1e-7 < found.error < 1e-4
    assert found.value == pytest.approx((1e10 * (1 + loop.A[1, 1])) ** 2, rel=found.error)
    for allowed, outcome in ((1e-4, Outcome.BOUNDED), (1e-7, Outcome.FAILED)):
        monkeypatch.setattr(witness, "WORST_ERROR", allowed)
        monkeypatch.setattr(solutions, "DOUBTFUL_ERROR", allowed / 100)
        assert solve(Problem.at(loop)).outcome[0] == outcome


def test_a_wrong_map_is_caught_by_the_loop_itself(monkeypatch):
    right = continuous.bilinear
    monkeypatch.setattr(continuous, "bilinear", lambda x: right(x._replace(B=x.B * 1.2)))
    with pytest.raises(testbed.NumericalError, match="map to discrete time"):
        testbed.gain(loop_of(-1, 1, 1, 0, 0, 1))
