import numpy as np
import pytest
from scipy import stats

from testbed.errors import InputError
from testbed.model.parameters import (
    Discrete,
    Empirical,
    Triangular,
    TruncatedNormal,
    Uniform,
    checked_parameters,
    draw,
)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (Uniform(-1, 3), stats.uniform(-1, 4)),
        (Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
        (Triangular(0, 0, 1), stats.triang(0, 0, 1)),
        (TruncatedNormal(1, 2, 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
        (TruncatedNormal(0, 1, 40, 41), stats.truncnorm(40, 41)),
        (TruncatedNormal(0, 1, -41, -40), stats.truncnorm(-41, -40)),
    ],
)
def test_quantiles_match_scipy(law, reference):
    levels = np.linspace(0, 1, 50, endpoint=False)
    np.testing.assert_allclose(law.quantile(levels), reference.ppf(levels), atol=1e-9)


def test_discrete_values_follow_their_weights():
    values = Discrete([3, 1, 2], [1, 3, 0]).quantile(np.arange(100) / 100)
    assert [(values == value).sum() for value in (1, 2, 3)] == [75, 0, 25]


def test_draws_do_not_depend_on_how_many_follow():
    laws = {"a": Uniform(0, 1), "b": TruncatedNormal(0, 1, -1, 2), "c": Empirical([1, 2, 3])}
    many = draw(laws, 40_000, np.random.default_rng(1))
    rng = np.random.default_rng(1)
    np.testing.assert_array_equal(np.vstack([draw(laws, 7, rng), draw(laws, 39_993, rng)]), many)


def test_only_joint_columns_keep_their_rows():
    column = np.arange(20.0)
    laws = Empirical.joint({"a": column, "b": -column}) | Empirical.joint({"c": column})
    a, b, c = draw(laws, 2000, np.random.default_rng(0)).T
    np.testing.assert_array_equal(a, -b)
    assert abs(np.corrcoef(a, c)[0, 1]) < 0.1
    assert set(a) == set(column)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Uniform(1, 0), "lower end first"),
        (lambda: Uniform(0, 1, nominal=2), "outside the range"),
        (lambda: Uniform(0, np.inf), "finite"),
        (lambda: TruncatedNormal(0, 0, -1, 1), "std must be above 0"),
        (lambda: Triangular(0, 2, 1), "mode"),
        (lambda: Discrete([1, 2], [1]), "one for each value"),
        (lambda: Empirical([]), "at least one"),
        (lambda: checked_parameters({"pi": Uniform(0, 1)}), "could not use the name"),
        (lambda: checked_parameters(Empirical.joint({"a": [1], "b": [1, 2]})), "same number"),
        (lambda: draw({}, 10**7 + 1, np.random.default_rng(0)), "10,000,000"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()
