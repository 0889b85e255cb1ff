"""A well-scaled state-space form of a ratio of polynomials, as sections in series.

The coefficients of one polynomial can span forty orders of magnitude. So each factor of the
denominator is a section of its own, scaled to its own speed, and takes its input at about size 1.
The first sample is the nominal one. It sets the order and the scales, which all samples share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.linear.arrays import Array, without_rounding
from testbed.model.transfer.rational import Polynomial, Term, degree

_VARIABLE = np.array([[0.0, 1.0]])

#: Rounding scatters a repeated root by up to this share of its size. The mean of the parts is taken
#: for it if that changes no coefficient by more than ``_REPEATED``.
_CLUSTER, _REPEATED = 1e-3, 1e-13


class Cascade(NamedTuple):
    """A system with one input, at each sample, and the ``poles`` of its sections."""

    A: Array
    B: Array
    C: Array
    D: Array
    poles: Array


def cascade(terms: Sequence[Term], is_continuous: bool) -> Cascade:
    """An output for each of some proper terms with one denominator. Dead time is left out."""

    def in_order(factors: Sequence[Polynomial], power: int, *, split: bool) -> list[Polynomial]:
        parts = [part for f in factors for part in (_low_order(f, is_continuous) if split else [f])]
        return sorted([_VARIABLE] * power + parts, key=lambda part: _speed(part, is_continuous))

    sections = in_order(terms[0].denominators, -terms[0].power, split=True)
    # A long numerator in z, such as a moving average, is better known than its roots are.
    numerators = [in_order(t.numerators, t.power, split=is_continuous) for t in terms]
    count = max([1, *(len(factor) for factors in (sections, *numerators) for factor in factors)])
    speeds = [_speed(section, is_continuous) for section in sections]
    slowest = min(filter(None, speeds), default=1.0)
    series = _Series(count, degree(sections))
    for section, speed in zip(sections, speeds, strict=True):
        rate = speed or slowest
        if is_continuous:
            series.append(section, rate=rate, drive=rate)
        else:
            series.append(section, rate=1.0, drive=min(rate, 1.0) ** degree([section]))
        # A slow zero behind a fast pole would be the small difference of large numbers.
        while (
            len(terms) == 1
            and numerators[0]
            and degree(numerators[0][:1]) <= series.relative_degree
        ):
            series.output = series.differentiated(series.output, numerators[0][0])
            series.relative_degree -= degree([numerators[0].pop(0)])
    outputs = []
    for term, factors in zip(terms, numerators, strict=True):
        output = series.output
        for factor in factors:
            output = series.differentiated(output, factor)
        outputs.append(term.gain[:, None] * output)
    AB, CD = series.dynamics, np.stack(np.broadcast_arrays(*outputs), axis=1)
    return Cascade(AB[..., :-1], AB[..., -1:], CD[..., :-1], CD[..., -1:], series.poles)


class _Series:
    """Sections in series. ``dynamics`` is ``[A B]``, and ``output`` the last one's ``[C D]``."""

    def __init__(self, count: int, states: int) -> None:
        self.dynamics = np.zeros((count, states, states + 1))
        self.output = np.zeros((count, states + 1))
        self.output[:, -1] = 1
        self.poles = np.zeros((count, states), complex)
        self.filled = 0
        self.relative_degree = 0

    def append(self, denominator: Polynomial, rate: float, drive: float) -> None:
        """Add a companion form whose states follow each other at ``rate``."""
        order = denominator.shape[1] - 1
        own = np.arange(self.filled, self.filled + order)
        size = np.abs(self.output[0]).max() or 1.0
        self.dynamics[:, own[-1]] = self.output * (drive / size)
        self.dynamics[:, own[:-1], own[1:]] = rate
        scales = rate ** np.arange(1.0 - order, 1)
        self.dynamics[:, own[-1], own] = -denominator[:, :-1] / denominator[:, -1:] * scales
        self.output = np.zeros_like(self.output)
        self.output[:, own[0]] = size / drive * scales[0] / denominator[:, -1]
        block = np.nan_to_num(self.dynamics[:, own[:, None], own], posinf=0, neginf=0)
        self.poles[:, own] = np.linalg.eigvals(block) if order > 1 else block[:, 0]
        self.filled, self.relative_degree = self.filled + order, self.relative_degree + order

    def differentiated(self, output: Array, numerator: Polynomial) -> Array:
        """An output times a polynomial whose degree is at most the output's relative degree."""
        bound = np.abs(output)
        total, size = numerator[:, :1] * output, np.abs(numerator[:, :1]) * bound
        for coefficient in numerator.T[1:, :, None]:
            output = (output[:, None, :-1] @ self.dynamics)[:, 0]
            bound = (bound[:, None, :-1] @ np.abs(self.dynamics))[:, 0]
            total, size = total + coefficient * output, size + np.abs(coefficient) * bound
        return without_rounding(total, size)


def _speed(factor: Polynomial, is_continuous: bool) -> float:
    """The mean distance of the nominal roots from ``s = 0`` or ``z = 1``."""
    nominal = factor[0]
    product = abs((nominal[0] if is_continuous else nominal.sum()) / nominal[-1])
    return float(product ** (1 / (len(nominal) - 1)))


def _low_order(factor: Polynomial, is_continuous: bool) -> list[Polynomial]:
    """A fixed polynomial in factors of first and second order. An uncertain one stays whole."""
    order = factor.shape[1] - 1
    if order > 1 and not is_continuous:
        # Integrators are divided out, since rounding would scatter them around z = 1.
        sums = np.cumsum(factor[:, ::-1], axis=1)[:, ::-1]
        if not without_rounding(sums[:, 0], np.abs(factor).sum(axis=1)).any():
            return [np.array([[-1.0, 1.0]]), *_low_order(sums[:, 1:], is_continuous)]
    if len(factor) > 1 or order < 2 or not np.isfinite(factor / factor[0, -1]).all():
        return [factor]
    speed = np.ldexp(1.0, np.frexp(_speed(factor, True))[1])
    scaled = (factor[0] / factor[0, -1] * speed ** np.arange(-order, 1.0))[::-1]
    roots = np.roots(scaled)
    if is_continuous:
        is_near = np.abs(roots[:, None] - roots) <= _CLUSTER * np.abs(roots)
        means = roots @ is_near / is_near.sum(axis=0)
        means = np.where(np.abs(means.imag) <= _REPEATED * np.abs(means), means.real, means)
        if np.all(np.abs(np.poly(means) - scaled) <= _REPEATED * np.poly(-np.abs(roots))):
            roots = means
    if order == 2 and roots.imag.any():
        return [factor]
    first, *rest = factors_with_roots(speed * roots)
    return [first * factor[0, -1], *rest]


def factors_with_roots(roots: Array) -> list[Polynomial]:
    """Real factors of first and second order, for roots that come in conjugate pairs."""
    return [
        np.array(
            [[root.real**2 + root.imag**2, -2 * root.real, 1] if root.imag else [-root.real, 1]]
        )
        for root in roots
        if root.imag >= 0
    ]
