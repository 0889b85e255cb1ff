"""The distributions of uncertain parameters.

Each is given by its quantile function, so a draw uses one uniform number a parameter, and the first
draws of a run do not depend on how many follow.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array
from testbed.model.checks import check_keys, number, positive, shown, vector
from testbed.model.entries.expressions import check_name
from testbed.model.immutable import FrozenMapping, set_fields
from testbed.model.sizes import MAX_SAMPLES

#: Rows transformed at a time, so that the temporaries stay in the cache.
_DRAW_CHUNK = 2**15


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """The law of one parameter, and its ``nominal`` value, for which blocks are designed."""

    nominal: float = field(default=None, kw_only=True)  # type: ignore[assignment]

    @abstractmethod
    def quantile(self, levels: Array) -> Array:
        """The value below which lies each given share, in [0, 1), of the draws."""

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest value that can be drawn, or all but, if no range is stated."""
        if hasattr(self, "low") and hasattr(self, "high"):
            return self.low, self.high
        low, high = np.sort(self.quantile(np.array([1e-12, 1 - 1e-12])))
        return float(low), float(high)

    def _set_nominal(self, default: float, low: float, high: float) -> None:
        nominal = float(default) if self.nominal is None else number(self.nominal, "nominal")
        if not low <= nominal <= high:
            raise InputError(
                f"nominal is {nominal:g}, outside the range [{low:g}, {high:g}]. "
                "The range holds the parameter's own values, not offsets from the nominal one."
            )
        set_fields(self, nominal=nominal)


def _checked_range(low: object, high: object) -> dict[str, float]:
    ends = {"low": number(low, "range"), "high": number(high, "range")}
    if ends["low"] > ends["high"]:
        raise InputError(f"range is [{low}, {high}]. Put the lower end first.")
    number(ends["high"] - ends["low"], "range's width")
    return ends


@dataclass(frozen=True, eq=False)
class Uniform(Distribution):
    """Uniform on ``[low, high]``. The nominal value defaults to the middle."""

    low: float
    high: float

    def __post_init__(self) -> None:
        set_fields(self, **_checked_range(self.low, self.high))
        self._set_nominal(self.low + (self.high - self.low) / 2, self.low, self.high)

    def quantile(self, levels: Array) -> Array:
        return self.low + (self.high - self.low) * levels


@dataclass(frozen=True, eq=False)
class TruncatedNormal(Distribution):
    """A normal law cut to ``[low, high]``. The nominal value defaults to the most likely one."""

    mean: float
    std: float
    low: float
    high: float

    def __post_init__(self) -> None:
        set_fields(self, mean=number(self.mean, "mean"), std=positive(self.std, "std"))
        set_fields(self, **_checked_range(self.low, self.high))
        self._set_nominal(min(max(self.mean, self.low), self.high), self.low, self.high)

    def quantile(self, levels: Array) -> Array:
        # scipy.stats.truncnorm gives the same numbers, several times more slowly.
        from scipy.special import log_ndtr, ndtri_exp

        # The lower tail keeps its digits, so a range above the mean is mirrored.
        scale = -self.std if self.low > self.mean else self.std
        start, end = log_ndtr((np.array([self.low, self.high]) - self.mean) / scale)
        with np.errstate(divide="ignore"):
            mass = np.logaddexp(np.log1p(-levels) + start, np.log(levels) + end)
        return np.clip(self.mean + scale * ndtri_exp(np.minimum(mass, 0)), self.low, self.high)


@dataclass(frozen=True, eq=False)
class Triangular(Distribution):
    """Triangular on ``[low, high]``, with its peak and default nominal value at ``mode``."""

    low: float
    mode: float
    high: float

    def __post_init__(self) -> None:
        set_fields(self, **_checked_range(self.low, self.high), mode=number(self.mode, "mode"))
        if not self.low <= self.mode <= self.high:
            raise InputError(f"mode is {self.mode:g}. Put it in [{self.low:g}, {self.high:g}].")
        self._set_nominal(self.mode, self.low, self.high)

    def quantile(self, levels: Array) -> Array:
        width, rise, fall = self.high - self.low, self.mode - self.low, self.high - self.mode
        return np.where(
            levels * width < rise,
            self.low + np.sqrt(levels * width * rise),
            self.high - np.sqrt((1 - levels) * width * fall),
        ).clip(self.low, self.high)


@dataclass(frozen=True, eq=False)
class Discrete(Distribution):
    """One of ``values``, in proportion to ``weights``. The nominal value defaults to the median."""

    values: Any
    weights: Any = None

    def __post_init__(self) -> None:
        values = vector(self.values, "values")
        weights = vector(np.ones(len(values)) if self.weights is None else self.weights, "weights")
        if len(weights) != len(values) or weights.min() < 0 or not weights.any():
            raise InputError(
                f"weights must hold {len(values)} numbers, one for each value, "
                "none negative and not all zero."
            )
        set_fields(self, values=values, weights=weights)
        self._set_nominal(self.quantile(np.array(0.5)).item(), values.min(), values.max())

    def quantile(self, levels: Array) -> Array:
        order = np.argsort(self.values, kind="stable")
        mass = np.cumsum(self.weights[order] / self.weights.max())
        return self.values[order][np.searchsorted(mass / mass[-1], levels, side="right")]


@dataclass(frozen=True, eq=False)
class Empirical(Distribution):
    """The user's own ``draws``, resampled with replacement.

    The nominal value defaults to their median. Parameters of the same ``group`` are resampled by
    whole rows, which keeps their correlation.
    """

    draws: Any
    group: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.draws, str) or hasattr(self.draws, "__fspath__"):
            raise InputError("draws must be numbers. For a file, use testbed.read_draws.")
        if not isinstance(self.group, str | None):
            raise InputError(f"group must be a name in quotes, not {shown(self.group)}.")
        draws = vector(self.draws, "draws")
        set_fields(self, draws=draws)
        self._set_nominal(float(np.median(draws)), draws.min(), draws.max())

    @classmethod
    def joint(cls, table: Any, *, nominal: Mapping[str, float] | None = None) -> dict[str, Any]:
        """A parameter for each column of a mapping or data frame, with the rows kept together.

        Examples
        --------
        >>> parameters = Empirical.joint({"mass": [1, 2, 3], "drag": [10, 20, 30]})
        >>> rows = draw(parameters, 50, np.random.default_rng(0))
        >>> bool(np.all(rows[:, 1] == 10 * rows[:, 0]))
        True
        """
        group, chosen = uuid.uuid4().hex, nominal or {}
        check_keys(chosen, list(table), "nominal.")
        return {name: cls(table[name], group=group, nominal=chosen.get(name)) for name in table}  # type: ignore[arg-type]

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.draws.min()), float(self.draws.max())

    def quantile(self, levels: Array) -> Array:
        """The draw that lies each given share of the way down the table, which is not sorted."""
        return self.draws[(levels * len(self.draws)).astype(np.intp)]


def checked_parameters(given: Mapping[str, Distribution] | None) -> Mapping[str, Distribution]:
    """A read-only copy, if expressions can use every name and every group's columns line up."""
    if given is None:
        return FrozenMapping({})
    if not isinstance(given, Mapping):
        raise InputError('parameters must be a mapping, such as {"delta": Uniform(-1, 1)}.')
    for name, law in given.items():
        check_name(name, "parameters")
        if not isinstance(law, Distribution):
            raise InputError(
                f"parameters.{name} is {shown(law)}. "
                "Give a Uniform, TruncatedNormal, Triangular, Discrete or Empirical."
            )
    laws: list[Any] = list(given.values())
    for name, law, leader in zip(given, laws, leaders(given), strict=True):
        if isinstance(law, Empirical) and len(law.draws) != len(laws[leader].draws):
            raise InputError(
                f"parameters.{name} has {len(law.draws)} draws, but parameters."
                f"{list(given)[leader]}, whose rows it shares, has {len(laws[leader].draws)}. "
                "Give them the same number, or different groups."
            )
    return FrozenMapping(given)


def leaders(parameters: Mapping[str, Distribution]) -> list[int]:
    """For each parameter, the position of the first one of its group, or else its own."""
    first: dict[str, int] = {}
    return [
        first.setdefault(law.group, index) if isinstance(law, Empirical) and law.group else index
        for index, law in enumerate(parameters.values())
    ]


def draw(parameters: Mapping[str, Distribution], count: int, rng: np.random.Generator) -> Array:
    """``count`` rows of values. Drawing in several calls gives the same rows as in one."""
    if isinstance(count, bool) or not isinstance(count, int | np.integer):
        raise InputError(f"The number of samples must be a whole number, not {shown(count)}.")
    if not 0 <= count <= MAX_SAMPLES:
        raise InputError(f"The number of samples is {count:,}. Ask for 0 to {MAX_SAMPLES:,}.")
    values = rng.random((count, len(parameters)))
    sources = leaders(parameters)
    for start in range(0, count, _DRAW_CHUNK):
        rows = values[start : start + _DRAW_CHUNK]
        levels = rows.T.copy()
        for column, law in enumerate(parameters.values()):
            rows[:, column] = law.quantile(levels[sources[column]])
    return values
