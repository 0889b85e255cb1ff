"""Hypothesis strategies for property tests of any gain.

Examples
--------
>>> from hypothesis import given, settings
>>> import testbed
>>> @settings(max_examples=5, derandomize=True, deadline=None, database=None)
... @given(unshared_zero_loops())
... def test_unbounded(case):
...     assert not testbed.gain(case.loop).bounded
>>> test_unbounded()
"""

import numpy as np
from hypothesis import strategies as st

from testbed.model.loop import ClosedLoop
from testbed.options import between, whole
from verification.regression import planted, systems
from verification.regression.planted import Planted

__all__ = ["Planted", "shared_zero_loops", "stable_loops", "unshared_zero_loops"]

_GENERATORS = st.integers(0, 2**32 - 1).map(np.random.default_rng)
# A complex zero keeps clear of ±1, where it and its conjugate would merge.
_ANGLES = st.sampled_from([0.0, np.pi]) | st.floats(0.3, 2.8)


@st.composite
def stable_loops(
    draw: st.DrawFn, *, max_states: int = 6, max_channels: int = 3, max_radius: float = 0.95
) -> ClosedLoop:
    """Generic stable loops with at least as many residuals as channels, and so a finite gain."""
    states = draw(st.integers(1, whole("max_states", max_states)))
    channels = draw(st.integers(1, whole("max_channels", max_channels)))
    performance, residual = draw(st.integers(1, 3)), channels + draw(st.integers(0, 2))
    radius = between("max_radius", max_radius, 0, 1) * draw(st.floats(0.1, 1))
    both = systems.random_stable(
        draw(_GENERATORS), states, channels, performance + residual, radius
    )
    return systems.as_loop(both, performance)


def _orders(draw: st.DrawFn, max_multiplicity: int) -> list[int]:
    longest = draw(st.integers(1, whole("max_multiplicity", max_multiplicity)))
    return [longest, *draw(st.lists(st.integers(0, longest), max_size=1))]


@st.composite
def shared_zero_loops(draw: st.DrawFn, *, max_multiplicity: int = 3) -> Planted:
    """Loops with a known finite gain, whose outputs share unit-circle zeros or a null space."""
    rng, size = draw(_GENERATORS), draw(st.integers(0, 4))
    orders = _orders(draw, max_multiplicity)
    factor = planted.notches(draw(_ANGLES), orders)
    if draw(st.booleans()):  # One channel more than residuals.
        wide = systems.constant(np.eye(len(orders), len(orders) + 1))
        factor = systems.invertible(rng, 1, len(orders) + 1).then(wide).then(factor)
    return planted.shared(rng, size, factor)


@st.composite
def unshared_zero_loops(draw: st.DrawFn, *, max_multiplicity: int = 3) -> Planted:
    """Loops with an infinite gain: ``y_p`` lacks a zero's multiplicity, direction or chain, or the
    residual's null space.
    """
    rng, size, angle = draw(_GENERATORS), draw(st.integers(0, 4)), draw(_ANGLES)
    orders = _orders(draw, max_multiplicity)
    way = draw(st.sampled_from(["multiplicity", "direction", "chain", "null space"]))
    if way == "null space":
        return planted.null_space(rng, size, is_shared=False)
    if way == "direction":
        return planted.other_direction(rng, size, angle, orders[0])
    if way == "chain" and orders[0] > 1:
        return planted.other_chain(rng, size, angle, orders[0])
    fewer = [draw(st.integers(0, orders[0] - 1)), *orders[1:]]
    return planted.unshared(rng, size, angle, orders, fewer)
