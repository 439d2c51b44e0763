import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
from numpy.testing import assert_allclose
from scipy import special, stats
from support import estimates, table

import jaxqd as qd
from jaxqd import families

K = np.arange(150)
POISSON = stats.poisson.pmf(K, 3.0)
HERMITE = support.clustered_pmf(150, 1.5, 0.9)
ATOM = np.eye(150)[0]


def scaled(weights):
    return weights / weights.sum()


CASES = {
    "truncated": (
        qd.truncated(families.poisson, lower=2, upper=7),
        {"lam": 3.0},
        scaled(POISSON * (K >= 2) * (K <= 7)),
    ),
    "truncated_order_2": (
        qd.truncated(families.hermite, lower=3),
        {"a1": 1.5, "a2": 0.9},
        scaled(HERMITE * (K >= 3)),
    ),
    "size_biased_order_2": (
        qd.weighted(families.hermite, lambda k: k),
        {"a1": 1.5, "a2": 0.9},
        scaled(HERMITE * K),
    ),
    "zero_modified": (
        qd.zero_modified(support.bare_poisson),
        {"lam": 3.0, "p0": 0.01},
        0.01 * ATOM + 0.99 * scaled(POISSON * (K > 0)),
    ),
    "zero_inflated_order_2": (
        qd.zero_inflated(families.hermite),
        {"a1": 1.5, "a2": 0.9, "pi": 0.3},
        0.3 * ATOM + 0.7 * HERMITE,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_distribution(name):
    family, params, pmf = CASES[name]
    distribution = family(**params)
    assert_allclose(distribution.pmf(K), pmf, rtol=1e-11)
    assert_allclose(distribution.sf(K[:12]), np.cumsum(pmf[::-1])[::-1][1:13], rtol=1e-11)
    assert_allclose(distribution.var(), pmf @ K**2 - (pmf @ K) ** 2, rtol=1e-11)
    key = jax.random.key(0)
    inverted = np.searchsorted(np.cumsum(pmf), jax.random.uniform(key, (1000,)), side="right")
    assert np.array_equal(distribution.sample(key, 1000), inverted)


@pytest.mark.parametrize("name", CASES)
def test_the_recursion_survives(name):
    family, params, pmf = CASES[name]
    result = qd.fit(family, table(1e3 * pmf[:30]))
    assert_allclose(estimates(result), list(params.values()), rtol=1e-6)
    assert_allclose(result.equations().residuals, 0, atol=1e-8)


def test_truncation_far_in_the_tail():
    k = np.arange(500, 504)
    expected = special.softmax(stats.poisson.logpmf(np.arange(500, 600), 2.0))[:4]
    for family in (families.poisson, support.bare_poisson):
        assert_allclose(qd.truncated(family, lower=500)(lam=2.0).pmf(k), expected, rtol=1e-10)


def test_zero_truncated_negative_binomial_near_the_logarithmic():
    family, k = qd.truncated(families.negative_binomial, lower=1), np.arange(1, 40)
    assert_allclose(family(mean=3e-13, size=1e-13).pmf(k), stats.logser.pmf(k, 0.75), rtol=1e-10)
    heavier = table(1e3 * np.asarray(families.etnb(size=-0.4, p=0.25).pmf(k)), start=1)
    with pytest.warns(RuntimeWarning, match="size → 0, the logarithmic limit"):
        assert qd.fit(family, heavier).status == "boundary"
    assert_allclose(estimates(qd.fit(families.etnb, heavier)), [-0.4, 0.25], rtol=1e-6)


@pytest.mark.slow
def test_size_biased_power_law():
    biased = qd.weighted(families.zeta, lambda k: k)
    assert_allclose(
        biased(rho=1.5).pmf([1, 7, 10**7]), stats.zipf.pmf([1, 7, 10**7], 1.5), rtol=1e-9
    )
    with pytest.raises(ValueError, match="cannot be normalised"):
        biased(rho=0.8)


def test_zero_weights_inside_the_range():
    even = qd.weighted(families.poisson, lambda k: jnp.where(k % 2 == 0, 1.0, 0.0))
    assert_allclose(even(lam=3.0).pmf(K), scaled(POISSON * (K % 2 == 0)), rtol=1e-11)
    with pytest.raises(ValueError, match="zero weight"):
        qd.fit(even, [0, 2, 2, 4])


def test_bad_transforms():
    with pytest.raises(ValueError, match="fewer than two cells"):
        qd.truncated(families.poisson, lower=5, upper=3)
    with pytest.raises(ValueError, match=r"w\(0\) = -1"):
        qd.weighted(families.poisson, lambda k: k - 1)
    with pytest.raises(ValueError, match="already has"):
        qd.zero_modified(families.panjer_ab1)
    with pytest.raises(TypeError, match="without parameters"):
        qd.zero_inflated(families.poisson(lam=1))
    assert qd.zero_modified(families.poisson) is qd.zero_modified(families.poisson)


@pytest.mark.parametrize("w", [lambda k: (k <= 10) | (k >= 100), lambda k: k % 100 == 0])
def test_a_long_gap_in_the_weights_is_not_the_end(w):
    k = np.arange(3000)
    pmf = scaled(support.negative_binomial_pmf(3000, 50, 2) * w(k))
    assert_allclose(qd.weighted(families.negative_binomial, w)(mean=50, size=2).mean(), pmf @ k)


@pytest.mark.slow
def test_a_late_cap_on_the_weights_is_not_extrapolated_over():
    capped = qd.weighted(families.zeta, lambda k: jnp.minimum(k, 6000))(rho=1.5)
    total = special.zeta(1.5) - special.zeta(1.5, 6000) + 6000 * special.zeta(2.5, 6000)
    assert_allclose(capped.pmf(1), 1 / total, rtol=1e-8)


def test_an_atom_far_from_the_rest():
    rng = np.random.default_rng(0)
    x = rng.poisson(900, 500) * (rng.random(500) < 0.5)
    result = qd.fit(qd.zero_inflated(families.poisson), x)
    assert_allclose(estimates(result), [x[x > 0].mean(), np.mean(x == 0)], rtol=1e-3)
