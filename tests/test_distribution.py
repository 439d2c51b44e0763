import jax
import numpy as np
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxqd import families

CASES = {
    "poisson": (families.poisson, {"lam": 3.5}, stats.poisson(3.5)),
    "poisson_large": (families.poisson, {"lam": 2e4}, stats.poisson(2e4)),
    "bare_poisson": (support.bare_poisson, {"lam": 3.5}, stats.poisson(3.5)),
    "bare_poisson_large": (support.bare_poisson, {"lam": 5e3}, stats.poisson(5e3)),
    "negative_binomial": (
        families.negative_binomial,
        {"mean": 6, "size": 2},
        stats.nbinom(2, 0.25),
    ),
    "binomial": (families.binomial(200), {"p": 0.3}, stats.binom(200, 0.3)),
    "logarithmic": (families.logarithmic, {"p": 0.99}, stats.logser(0.99)),
    "zeta": (families.zeta, {"rho": 2.5}, stats.zipf(3.5)),
    "bare_zeta": (support.bare_zeta, {"rho": 2.5}, stats.zipf(3.5)),
}


@pytest.mark.parametrize("name", CASES)
def test_methods_agree_with_scipy(name):
    family, params, expected = CASES[name]
    distribution = family(**params)
    levels = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 0.9999])
    k = expected.ppf(levels)
    assert_array_equal(distribution.ppf(levels), k)
    assert_array_equal(distribution.ppf(distribution.cdf(k)), k)
    for method in ("pmf", "logpmf", "cdf", "logcdf", "sf", "logsf"):
        assert_allclose(getattr(distribution, method)(k), getattr(expected, method)(k), rtol=1e-9)
    assert_allclose([distribution.mean(), distribution.var()], expected.stats(), rtol=1e-9)


@pytest.mark.parametrize(
    "name", ["poisson_large", "bare_poisson_large", "logarithmic", "bare_zeta"]
)
def test_samples_follow_the_distribution(name):
    family, params, expected = CASES[name]
    draws = np.asarray(family(**params).sample(jax.random.key(0), (200, 100)))
    assert draws.shape == (200, 100)
    edges = np.unique(expected.ppf(np.linspace(0.02, 0.998, 30)))
    observed = np.bincount(np.searchsorted(edges, draws.ravel()), minlength=len(edges) + 1)
    shares = np.diff(expected.cdf(edges), prepend=0, append=1)
    assert stats.chisquare(observed, draws.size * shares).pvalue > 1e-3


@pytest.mark.parametrize(
    ("family", "params", "pmf"),
    [
        (families.hermite, {"a1": 1.5, "a2": 4.0}, support.clustered_pmf),
        (families.polya_aeppli, {"theta": 2.0, "p": 0.4}, support.polya_aeppli_pmf),
        (
            families.poisson_inverse_gaussian,
            {"mean": 2, "shape": 1.5},
            support.inverse_gaussian_pmf,
        ),
    ],
)
def test_order_two_families(family, params, pmf):
    assert_allclose(family(**params).pmf(np.arange(80)), pmf(80, *params.values()), rtol=1e-11)


@pytest.mark.parametrize("family", [families.poisson, support.bare_poisson])
def test_points_off_the_support(family):
    distribution, expected = family(lam=2.0), stats.poisson(2.0)
    points = np.array([-1, 0.5, 2.7, np.nan, -np.inf])
    assert_array_equal(distribution.pmf(points), [0, 0, 0, np.nan, 0])
    assert_allclose(distribution.cdf([*points, np.inf]), expected.cdf([*points, np.inf]))
    assert_array_equal(distribution.ppf([0, 1, -0.1, 1.1]), [-1, np.inf, np.nan, np.nan])
    assert distribution.pmf([]).shape == (0,)


def test_parameters_broadcast():
    lam, k = np.array([[0.5], [4.0]]), np.arange(3)
    assert_allclose(families.poisson(lam=lam).pmf(k), stats.poisson.pmf(k, lam), rtol=1e-12)


@given(st.floats(-3, 7), st.floats(-3, 6), st.floats(0.001, 0.999))
def test_tails_are_consistent(log_mean, log_size, level):
    distribution = families.negative_binomial(mean=np.exp(log_mean), size=np.exp(log_size))
    k = float(distribution.ppf(level))
    before, at = np.asarray(distribution.cdf([k - 1, k]))
    assert before < level <= at + 1e-12
    assert_allclose([at - before, 1 - at], [distribution.pmf(k), distribution.sf(k)], atol=1e-12)


def test_a_large_batch_is_asked_in_blocks():
    means, k = np.linspace(0.5, 9, 10_001), np.arange(10_001) % 7
    found = families.poisson(lam=means).logpmf(k)
    assert_allclose(found, stats.poisson.logpmf(k, means), rtol=1e-12)
