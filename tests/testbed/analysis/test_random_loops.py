"""Lightly damped, nearly cancelling and badly scaled loops: 10,000 under `make test-long`."""

import pytest

import testbed
from tests.support import peers
from tests.support.models import awkward, in_other_units, norm_problem

PARTS = 4


def seeds(part, long):
    return range(part, 10_000 if long else 240, PARTS)


@pytest.mark.parametrize("part", range(PARTS))
def test_no_peak_is_missed(part, long):
    for seed in seeds(part, long):
        loop, marks = awkward(seed)
        found = testbed.gain(in_other_units(loop, seed) if seed % 5 < 2 else loop)
        slack = 1e-9 + 10 * found.error
        assert found.value >= peers.refined_sweep(loop.matrices, marks) * (1 - slack), seed
        attained = peers.ratio(loop.matrices, found.frequency)[0]
        assert found.value == pytest.approx(attained, rel=slack), seed


def test_no_peak_is_missed_on_loops_large_enough_for_the_squared_hamiltonian(long):
    for seed in range(600 if long else 24):
        loop, marks = awkward(seed, extra_states=25)
        found = testbed.gain(loop)
        assert found.value >= peers.refined_sweep(loop.matrices, marks) * (
            1 - 1e-9 - 10 * found.error
        ), seed


@pytest.mark.parametrize("part", range(PARTS))
def test_the_norm_agrees_with_slicot(part, long):
    compared = agreed = 0
    for seed in seeds(part, long):
        loop = norm_problem(awkward(seed)[0])
        found = testbed.gain(in_other_units(loop, seed) if seed % 5 < 2 else loop)
        if found.error < 2e-9:
            theirs = peers.ab13dd(loop.A, loop.B, loop.Cp, loop.Dp)
            compared += 1
            if abs(found.value / theirs - 1) <= 1e-8:
                agreed += 1
                continue
            # SLICOT has missed a peak, if 40 digits confirm that the response is higher there.
            assert found.value > theirs, seed
            attained = peers.precise_norm(loop.A, loop.B, loop.Cp, loop.Dp, found.frequency)
            assert found.value == pytest.approx(attained, rel=1e-8), seed
    print(f"{agreed} of {compared} agree, of {len(seeds(part, long))} loops")
    assert agreed >= 0.8 * len(seeds(part, long))
