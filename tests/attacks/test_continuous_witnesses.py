import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import attacks
import testbed
from attacks.worst import attack as worst

LAGS = np.poly([-1, -2, -3])


def rational(harm, residual, bottom=LAGS):
    """Two numerators over one denominator, in companion form."""
    n = len(bottom) - 1
    tops = np.array([np.pad(top, (n + 1 - len(top), 0)) for top in (harm, residual)], float)
    C, D = tops[:, 1:] - np.outer(tops[:, 0], bottom[1:]), tops[:, :1]
    A = np.vstack([-np.array(bottom[1:]), np.eye(n - 1, n)])
    return testbed.ClosedLoop(A, np.eye(n, 1), C[:1], D[:1], C[1:], D[1:], time="continuous")


def random(channels, residuals, feedthrough=0, **options):
    shapes = (4, 4), (4, channels), (2, 4), (2, channels), (residuals, 4), (residuals, channels)
    A, B, Cp, Dp, Cr, Dr = map(np.random.default_rng(3).standard_normal, shapes)
    return testbed.ClosedLoop(
        A - 3 * np.eye(4),
        B,
        Cp,
        feedthrough * Dp,
        Cr,
        feedthrough * Dr,
        time="continuous",
        **options,
    )


def ring(**options):
    edges = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 1), (2, 4, 0.5)]
    return testbed.Scenario.from_network(edges, targets=[3], **options)


def replayed(model, attack):
    """The harm by SciPy's exponential and Gauss's rule. The attack must be stealthy there too."""
    loop, step = testbed.closed_loop(model), attack.step
    (n, m), poles = loop.B.shape, np.linalg.eigvals(loop.A).real
    F = np.block([[loop.A, loop.B], [np.zeros((m, n + m))]])
    jump, rows = scipy.linalg.expm(F * step), np.pad(attack.signal, ((0, 1), (n, 0)))
    for k in range(attack.horizon):
        rows[k + 1, :n] = jump[:n] @ rows[k]
    outputs = np.block([[loop.Cp, loop.Dp], [loop.Cr, loop.Dr]])

    def energies(starts, length):
        nodes, weights = np.polynomial.legendre.leggauss(12)
        return sum(
            weight * length / 2 * ((starts @ (outputs @ scipy.linalg.expm(F * t)).T) ** 2).sum(0)
            for t, weight in zip((nodes + 1) * length / 2, weights, strict=True)
        )

    total = energies(rows[:-1], step)
    if attack.tail:
        length, tail = 1 / np.abs(poles).max(), [rows[-1]]
        jump = scipy.linalg.expm(F * length)
        for _ in range(int(20 / length / np.abs(poles[poles < -1e-9]).min())):
            tail.append(jump @ tail[-1])
        total += energies(np.array(tail), length)
        assert np.abs(tail[-1]).max() <= 1e-7 * np.abs(rows[:, :n]).max()
    harm, residuals = total[: len(loop.Cp)].sum(), total[len(loop.Cp) :]
    assert attack.stealthy
    assert (residuals.max(initial=0) if loop.alarm == "each" else residuals.sum()) <= loop.threshold
    assert harm == pytest.approx(attack.performance_energy, rel=1e-6)
    return harm


FINITE = {
    "a resonance": (rational([1], [1, 1, 1], [1, 2, 1]), 4 / 3),
    "a peak at zero frequency": (rational([3], [1, 1]), 9),
    "a supremum at infinite frequency": (rational([2, 1], [1, 1]), 4),
    "the same with feedthrough": (rational([2, 1], [1, 1], [1, 3]), 4),
    "a shared zero at the origin": (rational([1, 0], [1, 1, 0]), 1),
    "a shared zero on the axis": (rational([1, 0, 4], [1, 1, 4, 4]), 1),
}


@pytest.mark.parametrize("case", FINITE)
def test_a_known_gain_is_reached(case):
    loop, gain = FINITE[case]
    assert 0.999 <= replayed(loop, attacks.worst_case(loop)) / gain <= 1


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (random(2, 3), {}),
        (random(2, 3, 1, threshold=4), {}),
        (random(2, 3, alarm="each"), {}),
        (random(3, 1), {"energy": 5}),
        (random(1, 3), {"terminal": "free"}),
        (
            testbed.ClosedLoop(
                -np.diag([1, 2]), [[1, 2], [1, 2]], [[1, 3]], 0, [[2, 1]], 0, time="continuous"
            ),
            {},
        ),
        (ring(), {}),
        (ring(), {"energy": 0.5}),
        (ring(actuators=[1], residuals=[2]), {}),
        (ring(actuators=[1, 5], residuals=[2, 4], alarm="total", leak=0.3), {"energy": 30}),
    ],
)
def test_the_predicted_impact_is_reached(model, options):
    attack = attacks.worst_case(model, **options)
    assert 0.999 <= replayed(model, attack) / testbed.gain(model, **options).impact <= 1
    assert attack.step * (attack.signal**2).sum() <= options.get("energy", math.inf)


@pytest.mark.parametrize(
    ("model", "options", "kind"),
    [
        (rational([1, 1], [1]), {}, "zero"),
        (rational([1], [1, 0]), {}, "zero"),
        (rational([1], [1, 0, 4]), {"impact": 1e3}, "zero"),
        (rational([1], [1, -1]), {"terminal": "free"}, "zero"),
        (random(3, 2), {}, "null"),
        (random(2, 1, 1), {}, "null"),
        (ring(residuals=[1]), {}, "null"),
        (ring(actuators=[2], residuals=[5]), {}, "zero"),
    ],
)
def test_an_unbounded_gain_reaches_any_impact(model, options, kind):
    attack = attacks.worst_case(model, **options)
    assert (attack.kind, attack.predicted) == (kind, math.inf)
    assert replayed(model, attack) >= options.get("impact", 1e6)


def test_a_zero_at_infinity_that_needs_two_channels_to_cancel():
    """Both residuals feel both channels at once, and differ only through two more lags."""
    A = np.diag([-1.0, -2, -3, -4]) + np.diag([0, 1, 1], -1)
    B, Cr = [[1, 0], [0, 1], [0, 0], [0, 0]], [[1, 1, 0, 0], [1, 1, 0, 1]]
    loop = testbed.ClosedLoop(A, B, [[0, 0, 1, 0]], 0, Cr, 0, time="continuous")
    attack = attacks.worst_case(loop, impact=1e4)
    assert replayed(loop, attack) >= 1e4
    assert attack.horizon < 10_000


def test_a_fast_attack_on_a_long_chain_goes_as_far_as_rounding_allows():
    loop = rational([1, 1], [1], np.poly([-1] * 7))
    attack = attacks.worst_case(loop)
    assert (attack.stealthy, attack.shortfall) == (True, "precision")
    assert attack.performance_energy > 1000


def test_a_step_that_is_too_long_is_named():
    loop, gain = FINITE["a resonance"]
    attack = attacks.worst_case(loop, step=1.5)
    assert (attack.step, attack.reached, attack.shortfall) == (1.5, False, "step")
    assert 0.8 < replayed(loop, attack) / gain < 0.999


def test_the_optimal_attack_beats_the_tone():
    network = ring(actuators=[1], residuals=[2])
    best, tone = (attacks.worst_case(network, kind=k, horizon=30) for k in ("optimal", "dual"))
    assert replayed(network, tone) < replayed(network, best) < best.predicted
    with pytest.raises(testbed.InputError, match="back to rest"):
        attacks.worst_case(network, horizon=1)


@pytest.mark.parametrize("case", ["a resonance", "a supremum at infinite frequency"])
def test_a_wrong_prediction_shows(case, monkeypatch):
    loop = FINITE[case][0]
    right = testbed.gain(loop)
    monkeypatch.setattr(
        worst, "gain_of", lambda *_, **__: replace(right, impact=1.01 * right.impact)
    )
    attack = attacks.worst_case(loop)
    assert (attack.reached, attack.shortfall) == (False, None)
    monkeypatch.setattr(
        worst, "gain_of", lambda *_, **__: replace(right, impact=0.9 * right.impact)
    )
    with pytest.raises(testbed.NumericalError, match="cannot be trusted"):
        attacks.worst_case(loop)


def test_an_attack_carries_its_step(tmp_path):
    network = ring()
    attack = attacks.worst_case(network)
    testbed.write_result(attack.to_dataset(), tmp_path / "a.nc")
    for signal in (attack, testbed.read_result(tmp_path / "a.nc")):
        run = testbed.simulate(network, signal, signals=False)
        assert float(run.performance_energy) == pytest.approx(attack.performance_energy)


def test_the_classic_attacks_that_add_a_signal():
    loop = rational([1], [1, 1], [1, 1])
    wave = attacks.classic(loop, "sinusoid", frequency=20.0, horizon=4000, start=0)
    assert wave.residual_energy == pytest.approx(wave.energy)
    assert wave.performance_energy / wave.energy == pytest.approx(1 / 401, rel=0.02)
    bias = attacks.classic(loop, "bias", stealthy=True, step=0.5)
    assert 0.9 < replayed(loop, bias) < 1
    assert attacks.classic(ring(), "bias").performance_energy == math.inf
    with pytest.raises(testbed.InputError, match="offset for ever"):
        attacks.classic(ring(), "bias", stealthy=True)
    with pytest.raises(testbed.InputError, match="acts on samples"):
        attacks.classic(loop, "replay", initial_state=[1])
