"""Equations that are Python functions, with their derivatives taken by differences."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import counted, listed, shown

#: A step of this share of a variable's size leaves errors near 1e-12, from rounding and curvature.
_STEP = 1e-4

#: A step is too long if its double gives slopes that differ by more than this share.
_ROUGH = 1e-4
_SHORTER_STEPS = (1 / 32, 1 / 32**2, 1 / 32**3)


class UserFunction:
    """``function(x, u, **parameters)``, which is passed only the parameters that it takes."""

    def __init__(
        self, function: Callable[..., Any], key: str, results: Sequence[str], known: Sequence[str]
    ) -> None:
        self._function, self._key, self._results = function, key, results
        try:
            signature = inspect.signature(function)
            takes_all = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
            named = list(signature.parameters)[2:]
            self.taken = {name: i for i, name in enumerate(known) if takes_all or name in named}
            signature.bind("x", "u", **self.taken)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{key} cannot be called as function(x, u, **parameters): {error}. "
                f"The scenario's parameters are: {listed(known)}."
            ) from None

    def __call__(self, x: Array, u: Array, row: Sequence[float]) -> Array:
        given = self._function(x.copy(), u.copy(), **{k: row[i] for k, i in self.taken.items()})
        try:
            result = np.asarray(given).reshape(len(self._results))
        except ValueError:
            result = np.array(None)
        if result.dtype.kind not in "iufc":
            raise InputError(
                f"{self._key} returned {shown(given)}. It must return "
                f"{counted(len(self._results), 'number')}, for {listed(self._results)}."
            )
        # Python's own ** gives a complex number outside its domain.
        return np.where(result.imag, np.nan, result.real) if result.dtype.kind == "c" else result


class Functions:
    """What a ``Tape`` is to expressions.

    Parameters
    ----------
    equations, readings
        The user's functions. Without the second, no row is computed but the right-hand side.
    picks
        Where each sensor and output stands in ``[x; u; readings]``.
    states, sizes
        How many of the variables are states, and the typical size of every variable.
    """

    def __init__(
        self,
        equations: UserFunction,
        readings: UserFunction | None,
        picks: Sequence[int],
        states: int,
        sizes: Array,
    ) -> None:
        self._equations, self._readings = equations, readings
        self._picks, self._states, self._sizes = list(picks), states, sizes
        self.is_uncertain = bool(equations.taken or (readings and readings.taken))

    def at(self, point: Array, row: Sequence[float]) -> Array:
        """The right-hand side, readings and outputs at one point. The functions may raise."""
        x, u = point[: self._states], point[self._states :]
        signals = np.concatenate([point, self._readings(x, u, row)]) if self._readings else point
        return np.concatenate([self._equations(x, u, row), signals[self._picks]])

    def right_hand_side(self, u: Array, row: Sequence[float], x: Array) -> Array:
        """The right-hand side alone, or NaN outside its domain. An integrator calls this."""
        try:
            return self._equations(x, u, row)
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            return np.full(len(x), np.nan)

    def values(self, points: Array, values: Array) -> Array:
        """The same at each row, with NaN where a function finds it outside its domain."""
        results = np.empty((len(points), self._states + len(self._picks)))
        with np.errstate(all="ignore"):
            for index, row in enumerate(values.tolist()):
                try:
                    results[index] = self.at(points[index], row)
                except InputError:
                    raise
                except (ArithmeticError, ValueError):
                    results[index] = np.nan
        return results

    def jacobian(self, points: Array, values: Array) -> Array:
        """The derivatives, shaped (point, result, variable)."""
        sizes = np.maximum(np.abs(points), self._sizes)
        with np.errstate(all="ignore"):
            slopes, errors = self._differences(points, values, _STEP * sizes)
            for share in _SHORTER_STEPS:
                scale = np.nansum(np.abs(slopes) * sizes[:, None], axis=2, keepdims=True)
                rough = ~(errors * sizes[:, None] <= _ROUGH * scale).all(axis=(1, 2))
                if not rough.any():
                    break
                steps = share * _STEP * sizes[rough]
                finer, finer_errors = self._differences(points[rough], values[rough], steps)
                slopes[rough] = np.where(errors[rough] <= finer_errors, slopes[rough], finer)
                errors[rough] = np.fmin(errors[rough], finer_errors)
        return slopes

    def _differences(self, points: Array, values: Array, steps: Array) -> tuple[Array, Array]:
        """Richardson's estimate from two central differences, and how far those two are apart."""
        near, far = np.empty((2, len(points), self._states + len(self._picks), points.shape[1]))
        for column, direction in enumerate(np.eye(points.shape[1])):
            for slopes, step in ((near, steps * direction), (far, 2 * steps * direction)):
                above, below = points + step, points - step
                rise = self.values(above, values) - self.values(below, values)
                slopes[:, :, column] = rise / (above - below)[:, column, None]
        return near + (near - far) / 3, np.abs(near - far)
