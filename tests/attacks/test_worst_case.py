import math

import numpy as np
import pytest

import attacks
import testbed
from tests.support import peers
from tests.support.models import PAPER, fir, generic, in_other_units, matrices, opened
from verification.regression import planted, systems

TOO_SHARP = {"zero_just_inside", "zero_just_outside", "complex_zero_just_inside", "sharp_resonance"}


def replayed(model, attack, **at):
    """The harm by an independent replay, which must also find the attack stealthy."""
    harm, residual = peers.replay(matrices(model, **at), attack.signal, tail=attack.tail)
    assert attack.stealthy
    assert residual <= model.threshold
    assert harm == pytest.approx(attack.performance_energy, rel=1e-6)
    return harm


@pytest.mark.parametrize("channels", PAPER)
def test_the_dual_attack_on_the_papers_example(paper, channels):
    scenario = opened(paper, channels)
    attack = attacks.worst_case(scenario, kind="dual")
    assert attack.source == "from the SDP's dual"
    assert 0.999 <= replayed(scenario, attack) / PAPER[channels][0] <= 1


@pytest.mark.parametrize("kind", sorted(set(planted.KINDS) - TOO_SHARP))
def test_every_verdict_has_its_witness(kind, long):
    for seed in range(30 if long else 2):
        case = planted.KINDS[kind](np.random.default_rng([11, seed]), 2 + seed % 5)
        loop = in_other_units(case.loop, seed) if seed % 2 else case.loop
        attack = attacks.worst_case(loop)
        harm = replayed(loop, attack)
        assert attack.reached
        assert (
            harm >= 1e6 if case.gain == math.inf else 0.999 * case.gain <= harm <= case.gain + 1e-20
        )


@pytest.mark.parametrize("angle", [0.0, 1.3])
def test_a_peak_on_a_shared_triple_zero_in_one_of_two_directions(angle):
    factor = planted.notches(angle, (3, 0))
    height = systems.band_pass(angle, 0.5).then(systems.taps(2)) if angle else systems.taps(1, 1)
    both = factor.then(
        systems.fork(systems.diagonal(height, systems.taps(1)), systems.constant(np.eye(2)))
    )
    loop = systems.as_loop(systems.invertible(np.random.default_rng(0), 3, 2).then(both), 2)
    assert 0.999 <= replayed(loop, attacks.worst_case(loop)) / 4 <= 1


def test_a_dual_of_higher_rank():
    """Two channels peak equally high, at different frequencies."""
    peaks = systems.diagonal(systems.band_pass(0.7, 0.3), systems.band_pass(2.0, 0.3))
    loop = systems.as_loop(systems.fork(peaks, systems.constant(np.eye(2))), 2)
    assert np.linalg.matrix_rank(testbed.certificate(loop, method="sdp").dual, 1e-4) == 4
    attack = attacks.worst_case(loop)
    assert attack.source == "from the SDP's dual"
    assert 0.999 <= replayed(loop, attack) <= 1


def test_a_large_loop_takes_the_level_sets_frequency():
    loop = generic(0, 60)
    attack = attacks.worst_case(loop, kind="dual")
    assert "level-set" in attack.source
    assert replayed(loop, attack) >= 0.999 * testbed.gain(loop).value


@pytest.mark.parametrize("fraction", [0.5, 0.99, 0.99999])
def test_any_fraction_and_threshold(fraction):
    loop = fir([1, 1], [1], threshold=5)
    assert fraction <= replayed(loop, attacks.worst_case(loop, fraction=fraction)) / 20 <= 1


@pytest.mark.parametrize("impact", [1e-3, 1e3, 1e9])
def test_a_zero_reaches_any_impact(vehicle, impact):
    assert replayed(vehicle, attacks.worst_case(vehicle, kind="zero", impact=impact)) >= impact


def test_a_zero_that_y_p_nearly_shares_takes_longer_and_still_gets_there():
    loop = fir([30, -30 + 0.03], [1, -1])
    attack = attacks.worst_case(loop, impact=2e3)
    assert replayed(loop, attack) >= 2e3
    assert attacks.worst_case(loop, impact=1e13).horizon_needed > 10**7


def test_the_covert_attack_leaves_no_residual(paper):
    everything = opened(paper, "A1 A2 S1 S2 S3")
    attack = attacks.worst_case(everything)
    assert attack.kind == "null"
    assert replayed(everything, attack) >= 1e6
    assert attack.residual_energy < 1e-15


@pytest.mark.parametrize("residual", [[1, -1.2], [1, -4, 4], [1, 0, 1.5], [0, 0, 1]])
def test_a_free_attack_grows_or_hides_in_a_delay(residual):
    loop = fir([1], residual)
    attack = attacks.worst_case(loop, terminal="free")
    assert not attack.tail
    assert replayed(loop, attack) >= 1e6
    assert peers.replay(loop.matrices, attack.signal)[1] > 1  # It is seen once it stops.


@pytest.mark.parametrize("seed", range(5))
def test_a_finite_free_gain_has_its_witness(seed):
    loop = generic(seed, 4)
    free = testbed.gain(loop, terminal="free").value
    assert 0.999 <= replayed(loop, attacks.worst_case(loop, terminal="free")) / free <= 1


@pytest.mark.parametrize("energy", [0.01, 0.4, 3, 1e4])
@pytest.mark.parametrize("seed", range(6))
def test_an_attack_within_both_limits(seed, energy):
    loop = generic(seed, 5, residuals=1 + seed % 3)
    attack = attacks.worst_case(loop, energy=energy)
    assert (attack.signal**2).sum() <= energy
    assert 0.999 <= replayed(loop, attack) / testbed.gain(loop, energy=energy).impact <= 1


def test_a_short_horizon_says_what_it_reaches_and_what_would_do(paper):
    short = attacks.worst_case(paper, horizon=30)
    assert (short.horizon, short.reached) == (30, False)
    assert f"{replayed(paper, short) / 208.864398:.4%}" in short.notes[0]
    assert f"A horizon of {short.horizon_needed} would" in short.notes[0]
    assert short.shortfall == "horizon"
    assert attacks.worst_case(paper, horizon=short.horizon_needed).reached


def test_a_peak_too_sharp_for_the_limit_says_so():
    attack = attacks.worst_case(fir([1], [1, -1 + 1e-7]))
    assert attack.stealthy
    assert not attack.reached
    assert attack.horizon_needed == pytest.approx(math.pi / 1e-7 / 1e-3**0.5, rel=0.1)
    assert "past the limit of 10,000,000" in attack.notes[0]


@pytest.mark.parametrize("terminal", ["rest", "free"])
@pytest.mark.parametrize("horizon", [1, 2, 25])
def test_the_optimal_attack_is_the_top_eigenvector(horizon, terminal):
    for loop in (generic(1, 5), generic(2, 3, residuals=4), fir([1], [1, -1])):
        attack = attacks.worst_case(loop, kind="optimal", horizon=horizon, terminal=terminal)
        best = peers.best_of_length(loop.matrices, horizon, tail=terminal == "rest")
        assert replayed(loop, attack) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "kind", ["plain", "shared_null_space", "peak_at_shared_zero", "flat_ratio"]
)
def test_the_optimal_harm_rises_to_the_gain_above_the_tapered(kind):
    case, before = planted.KINDS[kind](np.random.default_rng(2), 3), 0
    for horizon in (3, 10, 50, 300, 3000):
        best, tapered = (
            attacks.worst_case(case.loop, kind=k, horizon=horizon).performance_energy
            for k in ("optimal", "dual")
        )
        assert max(before * (1 - 1e-10), tapered) <= best <= case.gain
        before = best
    assert before > 0.9995 * case.gain


def test_no_attack_is_the_best_where_none_leaves_a_residual(paper):
    attack = attacks.worst_case(opened(paper, "A1 A2 S1 S2 S3"), kind="optimal", horizon=20)
    assert "no attack is the best" in attack.notes[0]


@pytest.mark.parametrize(
    ("case", "options", "words"),
    [
        ("paper", {"kind": "zero"}, "finite"),
        ("vehicle", {"kind": "dual"}, "unbounded"),
        ("paper", {"kind": "optimal"}, "needs a horizon"),
        ("paper", {"fraction": 1}, "fraction"),
        ("paper", {"horizon": 10**8}, "limit"),
    ],
)
def test_bad_options_are_named(case, options, words):
    with pytest.raises(testbed.InputError, match=words):
        attacks.worst_case(testbed.load(case), **options)
