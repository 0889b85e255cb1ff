"""Where a batch of equations is zero: from a guess, and then as the parameters move."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from testbed.linear.arrays import Array

#: Newton's method stops at a step of this share of each unknown's size, and still takes it.
_TOLERANCE = 1e-10

#: Two roots within this share are one. An ill-conditioned root is known no better.
SAME_ROOT = 1e-6

#: With rows and columns scaled, a singular value under this share of the largest is rounding.
_SINGULAR = 1e-10

#: A multiple root is approached only linearly, and takes about 60 steps.
_ITERATIONS = 100

#: The search starts at the guess, and at points from 2% to twice its size away.
_SPREADS = np.concatenate([[0], np.geomspace(0.02, 2, 31)])
_HALVINGS = 12

#: A root that cannot be followed for this share of the way to a plant has ceased to exist.
_SHORTEST_STRIDE = 1e-6

#: A longer stride that changes the determinant's sign may have jumped to another root.
_CROSSING_STRIDE = 1 / 64


class Roots(NamedTuple):
    """Where Newton's method ended, whether that is a root, and the sign of the determinant."""

    points: Array
    found: Array
    signs: Array


class Balance(NamedTuple):
    """As many equations as unknowns. No row's result depends on the others in its batch.

    Attributes
    ----------
    residual, jacobian
        Functions of the unknowns and the parameters, each with a row for each point.
    sizes
        The typical size of each unknown.
    """

    residual: Callable[[Array, Array], Array]
    jacobian: Callable[[Array, Array], Array]
    sizes: Array

    def search(self, guess: Array, point: Array) -> Roots:
        """Start from the guess, which gives the first row, and from points around it."""
        offsets = np.random.default_rng(0).uniform(-1, 1, (len(_SPREADS), len(guess)))
        starts = guess + _SPREADS[:, None] * offsets * self.sizes
        values = np.tile(point, (len(starts), 1))
        return self._newton(starts, values, halvings=_HALVINGS, may_be_singular=True)

    def follow(self, root: Array, point: Array, values: Array, *, is_singular: bool) -> Roots:
        """Carry a root at ``point`` to each row of ``values``, keeping to its branch."""
        points, reached = np.tile(root, (len(values), 1)), (values == point).all(axis=1) * 1.0
        strides, signs = np.ones(len(values)), np.zeros(len(values))
        if not is_singular and not reached.all():
            signs += np.linalg.slogdet(self.jacobian(root[None], point[None])).sign
        while (rows := np.flatnonzero((reached < 1) & (strides > _SHORTEST_STRIDE))).size:
            goal = np.minimum(reached[rows] + strides[rows], 1)
            between = values[rows] + (1 - goal[:, None]) * (point - values[rows])
            roots = self._newton(points[rows], between, halvings=0, may_be_singular=is_singular)
            kept = roots.found & (
                (roots.signs == signs[rows]) | (strides[rows] <= _CROSSING_STRIDE)
            )
            moved = rows[kept]
            points[moved], signs[moved] = roots.points[kept], roots.signs[kept]
            reached[moved] = goal[kept]
            strides[rows] *= np.where(kept, 1.5, 0.5)
        return Roots(points, reached == 1, signs)

    def loose_unknown(self, root: Array, point: Array) -> int | None:
        """An unknown that can move from this root and leave the equations zero, to first order."""
        slopes = self._scaled(root[None], point[None])[0][0]
        if not slopes.size or not np.isfinite(slopes).all():
            return None
        _, singular, directions = np.linalg.svd(slopes)
        is_loose = singular[-1] <= _SINGULAR * singular[0]
        return int(np.abs(directions[-1]).argmax()) if is_loose else None

    def worst_equation(self, unknowns: Array, point: Array) -> int:
        """The equation that is furthest from zero, for the size of its slopes."""
        weights = self._scaled(unknowns[None], point[None])[2]
        left = self.residual(unknowns[None], point[None])[0]
        with np.errstate(all="ignore"):
            return int(np.nan_to_num(np.abs(left / weights[0]), nan=0).argmax())

    def _scaled(self, points: Array, values: Array) -> tuple[Array, Array, Array]:
        """The Jacobian with its units taken out, and the sizes of its columns and of its rows."""
        sizes = np.maximum(np.abs(points), self.sizes)
        with np.errstate(all="ignore"):
            slopes = self.jacobian(points, values) * sizes[:, None]
            weights = np.abs(slopes).sum(axis=2)
            return slopes / np.where(weights == 0, 1, weights)[..., None], sizes, weights

    @np.errstate(all="ignore")
    def _newton(self, starts: Array, values: Array, halvings: int, may_be_singular: bool) -> Roots:
        """Newton's method, with each step halved until it shortens the next one."""
        points, residuals = starts.copy(), self.residual(starts, values)
        found, signs = np.zeros(len(points), bool), np.zeros(len(points))
        rows = np.arange(len(points))
        for _ in range(_ITERATIONS):
            slopes, sizes, weights = self._scaled(points[rows], values[rows])
            inverse, signs[rows] = _inverted(slopes, may_be_singular)
            inverse /= np.where(weights == 0, 1, weights)[:, None]
            steps = -(inverse * residuals[rows, None]).sum(axis=2)
            lengths = np.abs(steps).max(axis=1)
            is_small = (np.abs(residuals[rows]) <= _TOLERANCE * weights).all(axis=1)
            found[rows] = (is_small & (lengths <= SAME_ROOT)) | ~residuals[rows].any(axis=1)
            last = lengths <= _TOLERANCE
            points[rows[last]] += (steps * sizes)[last]
            trying, moved = np.flatnonzero(lengths > _TOLERANCE), np.zeros(len(rows), bool)
            for share in 0.5 ** np.arange(halvings + 1):
                if not trying.size:
                    break
                trials = points[rows[trying]] + share * (steps * sizes)[trying]
                left = self.residual(trials, values[rows[trying]])
                following = np.abs((inverse[trying] * left[:, None]).sum(axis=2)).max(axis=1)
                kept = following <= (1 - share / 2) * lengths[trying]
                better = rows[trying[kept]]
                points[better], residuals[better] = trials[kept], left[kept]
                moved[trying[kept]], trying = True, trying[~kept]
            if not (rows := rows[moved]).size:
                break
        return Roots(points, found, signs)


def _inverted(slopes: Array, may_be_singular: bool) -> tuple[Array, Array]:
    """Each matrix's inverse, NaN if it has none; and the determinants' signs, if of use."""
    usable, signs = np.isfinite(slopes).all(axis=(1, 2)), np.zeros(len(slopes))
    inverse = np.full(slopes.shape, np.nan)
    if may_be_singular:
        inverse[usable] = np.linalg.pinv(slopes[usable], _SINGULAR)
    else:
        signs[usable] = np.linalg.slogdet(slopes[usable]).sign
        inverse[signs != 0] = np.linalg.inv(slopes[signs != 0])
    return inverse, signs
