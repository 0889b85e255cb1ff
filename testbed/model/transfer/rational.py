"""An expression in ``s`` or ``z`` as a sum of delayed ratios of polynomials.

Every coefficient is an array over the samples, or of length 1 if no parameter enters it. A product
stays a product of its factors, since multiplying them out would lose digits.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from testbed.errors import InputError
from testbed.linear.arrays import Array, without_rounding
from testbed.model.entries.expressions import Node, evaluate
from testbed.model.sizes import MAX_DEAD_TIMES, MAX_DELAY_STEPS, MAX_TRANSFER_ORDER

#: Coefficients shaped (sample, power), from the constant up.
Polynomial: TypeAlias = Array

_ONE, _ZERO = np.ones(1), np.zeros(1)


class Term(NamedTuple):
    """``gain × s^power × Π numerators / Π denominators × exp(−delay s)``, or the same in ``z``."""

    gain: Array = _ONE
    numerators: tuple[Polynomial, ...] = ()
    denominators: tuple[Polynomial, ...] = ()
    power: int = 0
    delay: Array = _ZERO

    @property
    def relative_degree(self) -> int:
        return degree(self.denominators) - degree(self.numerators) - self.power


def degree(factors: Sequence[Polynomial]) -> int:
    """The degree of a product."""
    return sum(factor.shape[1] - 1 for factor in factors)


def is_same(first: Array, second: Array) -> bool:
    """Whether two coefficients or polynomials are equal at every sample."""
    return first.shape[1:] == second.shape[1:] and bool(np.all(first == second))


def without(factors: Sequence[Polynomial], others: Sequence[Polynomial]) -> tuple[Polynomial, ...]:
    """The factors that are left when each of the ``others`` has cancelled one of them."""
    left, absent = list(factors), None
    for other in others:
        if other is absent:  # A power repeats its factor.
            continue
        place = next((i for i, factor in enumerate(left) if is_same(factor, other)), len(left))
        absent = other if place == len(left) else None
        del left[place : place + 1]
    return tuple(left)


def ratio(numerators: list[Polynomial], denominators: list[Polynomial]) -> list[Term]:
    """The term, unless it is zero, of one product of polynomials over another."""
    top, bottom = (
        reduce(_product, map(_from_polynomial, factors), [Term()])
        for factors in (numerators, denominators)
    )
    return _product(top, _inverse(bottom))


def terms_of(tree: Node, variable: str, parameters: Mapping[str, Array]) -> list[Term]:
    """The terms of an expression. Its errors read on from the expression's text."""
    with np.errstate(all="ignore"):
        terms = _as_terms(_Reader(variable, parameters).read(tree))
    # Terms that share no pole are kept side by side, as a sum of many modes multiplies out badly.
    result = []
    for group in _by_delay(terms):
        poles = [term.denominators for term in group]
        shares = sum(map(len, poles)) > len(_common(poles)) or (
            variable == "s" and sum(term.power < 0 for term in group) > 1
        )
        result += _merged(group) if shares or any(t.relative_degree < 0 for t in group) else group
    return result


def with_backward_difference(term: Term, sample_time: float) -> list[Term]:
    """A term with a lag of half a step on its unfiltered derivative ``Kd s``, if it has one.

    Tustin's rule turns that into ``Kd (1 − 1/z) / sample_time``, as in a digital PID controller.
    With no lag it would have a pole at ``z = −1``, and ring for ever.
    """
    if term.relative_degree != -1:
        return [term]
    gain, lag = term.gain, np.array([[1, sample_time / 2]])
    with np.errstate(all="ignore"):
        for factor in term.numerators:
            gain = gain * factor[:, -1]
        for factor in term.denominators:
            gain = gain / factor[:, -1]
        return _merged([term, Term(-gain * sample_time / 2, (), (lag,), 2, term.delay)])


class _Reader(NamedTuple):
    variable: str
    parameters: Mapping[str, Array]

    def read(self, node: Node) -> Array | list[Term]:
        """The value of a part that is free of the variable, or else its terms."""
        if node == self.variable:
            return [Term(power=1)]
        if not isinstance(node, tuple):
            return np.atleast_1d(evaluate(node, self.parameters))
        function, operands = node[0], [self.read(operand) for operand in node[1:]]
        if not any(isinstance(operand, list) for operand in operands):
            return np.asarray(function(*operands))
        first, last = _as_terms(operands[0]), _as_terms(operands[-1])
        match function:
            case np.positive:
                return first
            case np.negative:
                return _negated(first)
            case np.add:
                return first + last
            case np.subtract:
                return first + _negated(last)
            case np.multiply:
                return _product(first, last)
            case np.divide:
                return _product(first, _inverse(last))
            case np.float_power if not isinstance(exponent := operands[1], list):
                if node[1] == "z" == self.variable and len(exponent) > 1:
                    return [Term(delay=-exponent)]
                if len(exponent) == 1 and exponent[0] % 1 == 0:
                    return _power(first, int(exponent[0]))
                raise InputError(
                    f"has a power of {self.variable} that is not a fixed whole number."
                )
            case np.exp if self.variable == "s":
                return _dead_time(first)
        delay = "exp(-d*s)" if self.variable == "s" else "z^-d"
        raise InputError(
            f"is not a ratio of polynomials in {self.variable}. Beside those, only a dead time "
            f"{delay} is allowed."
        )


def _as_terms(value: Array | list[Term]) -> list[Term]:
    return value if isinstance(value, list) else [Term(value)] if value.any() else []


def _negated(terms: list[Term]) -> list[Term]:
    return [term._replace(gain=-term.gain) for term in terms]


def _from_polynomial(polynomial: Polynomial) -> list[Term]:
    used = np.flatnonzero(polynomial.any(axis=0))
    if len(used) < 2:
        return [Term(polynomial[:, power], power=int(power)) for power in used]
    return [Term(numerators=(polynomial[:, used[0] : used[-1] + 1],), power=int(used[0]))]


def _by_delay(terms: list[Term]) -> list[list[Term]]:
    groups: list[list[Term]] = []
    for term in terms:
        if group := next((g for g in groups if is_same(g[0].delay, term.delay)), None):
            group.append(term)
        elif len(groups) < MAX_DEAD_TIMES:
            groups.append([term])
        else:
            raise InputError(f"has more than {MAX_DEAD_TIMES} different dead times. Simplify it.")
    return groups


def _common(denominators: list[tuple[Polynomial, ...]]) -> tuple[Polynomial, ...]:
    common: tuple[Polynomial, ...] = ()
    for factors in denominators:
        common += without(factors, common)
        check_order(degree(common))
    return common


def _merged(terms: list[Term]) -> list[Term]:
    """One term for each dead time, over a common denominator."""
    result = []
    for group in _by_delay(terms):
        if len(group) == 1:
            result += group
            continue
        common = _common([term.denominators for term in group])
        lowest = min(term.power for term in group)
        top = max(degree(common) - term.relative_degree for term in group) - lowest
        check_order(max(top, degree(common)))
        total, size = np.zeros((2, 1, top + 1))
        for term in group:
            factors = term.numerators + without(common, term.denominators)
            part = reduce(_convolve, factors, term.gain[:, None])
            start = term.power - lowest
            part = np.pad(part, [(0, 0), (start, top + 1 - start - part.shape[1])])
            total, size = total + part, size + np.abs(part)
        rest = Term(denominators=common, power=lowest, delay=group[0].delay)
        result += [_times(part, rest) for part in _from_polynomial(without_rounding(total, size))]
    return result


def _convolve(first: Polynomial, second: Polynomial) -> Polynomial:
    result = np.zeros((max(len(first), len(second)), first.shape[1] + second.shape[1] - 1))
    for power in range(second.shape[1]):
        result[:, power : power + first.shape[1]] += first * second[:, power, None]
    return result


def _times(first: Term, second: Term) -> Term:
    numerators = without(first.numerators, second.denominators) + without(
        second.numerators, first.denominators
    )
    denominators = without(first.denominators, second.numerators) + without(
        second.denominators, first.numerators
    )
    check_order(max(degree(numerators), degree(denominators)))
    gain, delay = first.gain * second.gain, first.delay + second.delay
    return Term(gain, numerators, denominators, first.power + second.power, delay)


def _product(first: list[Term], second: list[Term]) -> list[Term]:
    def is_scalar(terms: list[Term]) -> bool:
        return len(terms) == 1 and not (
            terms[0].numerators or terms[0].denominators or terms[0].power
        )

    if not (is_scalar(first) or is_scalar(second)):
        first, second = _merged(first), _merged(second)
    return [_times(left, right) for left in first for right in second]


def _inverse(terms: list[Term]) -> list[Term]:
    terms = _merged(terms)
    if not terms:
        raise InputError("divides by zero.")
    if len(terms) > 1:
        raise InputError(
            "has a dead time inside a denominator, which no finite model holds exactly. "
            "Write that block in z, or close that loop through the controller."
        )
    gain, numerators, denominators, power, delay = terms[0]
    return [Term(1 / gain, denominators, numerators, -power, -delay)]


def _power(base: list[Term], exponent: int) -> list[Term]:
    base, count = _inverse(base) if exponent < 0 else _merged(base), abs(exponent)
    if len(base) != 1:
        check_order(count)
        return reduce(_product, [base] * count, [Term()])
    gain, numerators, denominators, power, delay = base[0]
    check_order(count * max(degree(numerators), degree(denominators)))
    if count * max(abs(power), 1) > MAX_DELAY_STEPS:
        raise InputError(f"has a power past the limit of {MAX_DELAY_STEPS:,}.")
    return [
        Term(gain**count, numerators * count, denominators * count, power * count, delay * count)
    ]


def _dead_time(argument: list[Term]) -> list[Term]:
    """``exp(c − d s)``."""
    gain, delay = _ONE, _ZERO
    for term in _merged(argument):
        if term.denominators or term.delay.any() or term.power < 0 or term.relative_degree < -1:
            raise InputError("has an exp that is no dead time. Write it as exp(-d*s).")
        line = reduce(_convolve, term.numerators, term.gain[:, None])
        line = np.pad(line, [(0, 0), (term.power, 1)])
        gain, delay = np.exp(line[:, 0]), -line[:, 1]
    return [Term(gain, delay=delay)]


def check_order(order: int) -> None:
    if order > MAX_TRANSFER_ORDER:
        raise InputError(
            f"has an order past the limit of {MAX_TRANSFER_ORDER}. Give the block as A, B, C and D."
        )
