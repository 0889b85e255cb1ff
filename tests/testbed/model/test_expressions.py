import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.model.entries.definitions import Definitions
from testbed.model.entries.expressions import Expression

X = np.float64(0.75)


def _combine(parts):
    operators = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}

    def binary(left, symbol, right):
        with np.errstate(all="ignore"):
            return f"({left[0]} {symbol} {right[0]})", operators[symbol](left[1], right[1])

    negated = parts.map(lambda part: (f"(-{part[0]})", -part[1]))
    return st.builds(binary, parts, st.sampled_from(list(operators)), parts) | negated


LEAVES = st.floats(0, 1e6).map(lambda v: (repr(v), np.float64(v))) | st.just(("x", X))


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.recursive(LEAVES, _combine, max_leaves=12))
def test_arithmetic_is_that_of_floats(case):
    text, expected = case
    np.testing.assert_equal(Expression(text)({"x": X}), expected)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text("0123456789.ex+-*/^() _,'[]sqrt", max_size=14) | st.text(max_size=8))
def test_any_text_is_a_number_or_an_input_error(text):
    try:
        expression = Expression(text)
    except InputError:
        return
    assert expression(dict.fromkeys(expression.names, X)).dtype == float


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*3^2", 19),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("007 + .5e1", 12),
        ("sqrt(4) * cos(pi) + log(exp(1)) + sin(0)", -1),
        ("max(1, 2, -3) + min(4, 5) * abs(-2) + tan(pi/4) + tanh(0)", 11),
        ("2·3² − (1 + 1)⁻¹", 17.5),
        ("9**9**9**9", math.inf),
    ],
)
def test_values(text, value):
    assert Expression(text)({}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not arithmetic"),
        ("x.real", "not arithmetic"),
        ("()", "not arithmetic"),
        ("sqrt(*x)", "not arithmetic"),
        ("sqr(2)", "Did you mean 'sqrt'"),
        ("2 x", "A product needs"),
        ("2 +", "not a complete"),
        ("1,5", "point"),
        ("sqrt(1,5)", "point"),
        ("max(x)", "two or more"),
        ("-" * 500 + "1", "deep"),
        ("(" * 500 + "1" + ")" * 500, "deep"),
        ("1+" * 5000 + "1", "longer"),
    ],
    ids=lambda value: value[:16],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("12.8e^(-s)/(16.7s+1)", "12.8*exp(-s)/(16.7*s + 1)"),
        ("e^{-2s}(s + 1)/(s(s + 2)²)", "exp(-2*s)*(s + 1)/(s*(s + 2)^2)"),
        ("1/(s² + 2·ω s + ω²)", "1/(s^2 + 2*ω*s + ω^2)"),
        ("3(2s^2 + 1)/(s^2(s + 4))", "3*(2*s^2 + 1)/(s^2*(s + 4))"),
        ("1/2 + 3s - e^-s", "0.5 + 3*s - exp(-s)"),
        ("1 - 0.5z⁻¹", "1 - 0.5/z"),
    ],
)
def test_a_transfer_function_is_read_as_it_is_typed(typed, meant):
    point = {"s": np.float64(0.3), "z": np.float64(0.7), "ω": np.float64(5)}
    found = Definitions({"ω": 5}, []).expand(Expression(typed))(point)
    assert found == pytest.approx(Expression(meant)(point), rel=1e-14)


def test_a_keyword_can_name_a_parameter_and_survives_pickling():
    assert pickle.loads(pickle.dumps(Expression("2*lambda")))({"lambda": X}) == 1.5
