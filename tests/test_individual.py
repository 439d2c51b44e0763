"""The individual model and its approximations."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sums import PAPERS, assert_matches, slope

from jaxqd import aggregate
from jaxqd.aggregate import cumulants_from_moments, individual, moments_from_cumulants


@pytest.mark.parametrize("name", PAPERS["individual"])
def test_reference(name):
    case = PAPERS["individual"][name]
    exact = individual(case["policies"])
    assert_allclose(exact.probabilities, case["exact"], rtol=1e-10)
    assert_matches(individual(case["policies"], "recursion").probabilities, case["exact"])
    assert_matches([exact.moment(j) for j in range(5)], case["exact_raw_moments"])
    for method in ("hipp", "de_pril", "kornya"):
        for row in case[method.replace("_", "")]:
            found = individual(case["policies"], method, row["order"], 256)
            assert_matches(found.probabilities, row["pmf"])
            assert_matches([found.moment(j) for j in range(5)], row["raw_moments"])
            assert_matches([found.mean(), found.var()], [found.moment(1), found.moment(2, True)])
            assert_matches(found.error_bound, row["l1_bound"])
            error = np.abs(found.probabilities - np.pad(case["exact"], (0, 256 - exact.size))).sum()
            assert_allclose(error, row["l1_error"], 1e-10)


def test_signed_results_are_kept():
    hipp = individual(PAPERS["individual"]["life31"]["policies"], "hipp", 2)
    assert_allclose(hipp.probabilities.min(), -7.5e-9, 0.01)
    assert hipp.mass_beyond == 0
    assert_allclose(hipp.moment(2, central=True), 15.3003)
    with pytest.raises(ValueError, match="signed"):
        hipp.sample(jax.random.key(0))


policy = st.lists(st.floats(0.001, 0.15), min_size=3, max_size=3).map(lambda f: [1 - sum(f), *f])


@given(st.lists(policy, min_size=3, max_size=3), st.integers(1, 4))
def test_hipp_moment_identities(policies, order):
    numbers = [1, 2, 3]
    exact = reduce(np.convolve, np.repeat(policies, numbers, axis=0))
    hipp = individual(policies, "hipp", order, 256, numbers=numbers)
    error = np.eye(order + 1)[-1] * aggregate.hipp_moment_error(policies, order, numbers=numbers)
    cells, orders = np.arange(exact.size), range(1, order + 2)
    raw, found = np.array([exact @ cells**j for j in orders]), [hipp.moment(j) for j in orders]
    central = np.array([exact @ (cells - raw[0]) ** j for j in orders])
    assert_allclose(found, raw + error, 1e-10)
    assert_allclose([hipp.moment(j, True) for j in orders], central + error, 1e-10, 1e-10)
    assert_allclose(cumulants_from_moments(found), cumulants_from_moments(raw) + error, 1e-8, 1e-8)
    assert (
        np.abs(hipp.probabilities - np.pad(exact, (0, 256 - exact.size))).sum() < hipp.error_bound
    )


def test_cumulants_of_a_gamma():
    cumulants, moments = (
        3.0 * np.array([1, 1, 2, 6, 24]),
        [stats.gamma(3).moment(j) for j in range(1, 6)],
    )
    assert_allclose(jax.jit(moments_from_cumulants)(cumulants), moments)
    assert_allclose(cumulants_from_moments(moments), cumulants)


@pytest.mark.parametrize(
    ("method", "order"), [("exact", None), ("recursion", None), ("kornya", 12)]
)
def test_a_hundred_thousand_policies_given_once(method, order):
    total = individual([[0.97, 0.03], [0.95, 0, 0.05]], method, order, numbers=[60_000, 40_000])
    cells = np.arange(total.size)
    doubles = stats.binom.pmf(cells / 2, 40_000, 0.05)
    expected = np.convolve(stats.binom.pmf(cells, 60_000, 0.03), doubles)[: total.size]
    assert_allclose(total.probabilities, expected, atol=1e-12)
    assert_allclose([total.mean(), total.mass_beyond], [5800, 0])


def test_many_different_policies():
    q = np.random.default_rng(0).uniform(0, 0.2, 3000)
    policies = np.zeros((3000, 30))
    policies[:, 0], policies[np.arange(3000), 1 + np.arange(3000) % 29] = 1 - q, q
    total = individual(policies, size=16384)
    expected = reduce(lambda pmf, policy: np.convolve(pmf, policy)[:16384], policies)
    assert_allclose(total.probabilities, expected, atol=1e-15)


def test_likely_claims():
    with pytest.warns(RuntimeWarning, match="no error bound holds"):
        hipp = individual([[0.2, 0.8]] * 5, "hipp", 2)
    exact = stats.binom.pmf(np.arange(hipp.size), 5, 0.8)
    assert hipp.error_bound == np.inf
    assert_allclose(np.abs(hipp.probabilities - exact).sum(), 0.60, atol=0.005)
    with pytest.raises(ValueError, match="unstable"):
        individual([[0.1, 0.9]] * 50, "recursion")
    assert_matches(individual([[0.1, 0.9]] * 50).probabilities, stats.binom.pmf(range(51), 50, 0.9))
    assert_matches(individual([[0, 1], [1]], step=3).pmf(3), 1)


@pytest.mark.parametrize(("method", "order"), [("exact", None), ("recursion", None), ("hipp", 14)])
def test_transformations(method, order):
    def premium(q):
        policies = [jnp.stack([1 - q, q]), [0.9, 0, 0.1]]
        return individual(policies, method, order, 32, numbers=[7, 2]).stop_loss(1.5)

    def reference(q):
        pmf = np.convolve(stats.binom.pmf(range(8), 7, q), [0.81, 0, 0.18, 0, 0.01])
        return np.maximum(np.arange(12) - 1.5, 0) @ pmf

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(premium)))(jnp.array([0.1, 1.5]))
    assert_allclose([values[0], slopes[0]], [reference(0.1), slope(reference, 0.1)], 1e-8)
    assert np.isnan(values[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"policies": [[0.9, 0.1], [0.9, 0.2]]},
            r"policies\[1\] must be probabilities that sum to 1",
        ),
        ({"policies": [0.9, 0.1]}, "Each policy must be a vector"),
        ({"policies": [{0: 0.9, 2: 0.1}]}, "Each policy must be a vector"),
        ({"policies": [pd.Series({0: 0.8, 1: 0.1, 5: 0.1})]}, r"labels \[0 1 5\]"),
        ({"policies": pd.crosstab([0, 0], [1, 2], normalize="index")}, r"labels \[1 2\]"),
        ({"policies": []}, "must be a matrix"),
        ({"policies": [[0, 1]], "method": "kornya", "order": 1}, "probability of no claim"),
        ({"policies": [np.eye(1, 2**16)[0]] * 2**10}, "past the limit"),
        ({"method": "hipp"}, "needs an order"),
        ({"order": 2}, "has no order"),
        ({"numbers": [1.5]}, "whole"),
        ({"numbers": [1, 2]}, "each needs one"),
        ({"numbers": [1e12]}, "needs a grid of about 1e"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        individual(**{"policies": [[0.9, 0.1]]} | arguments)


def test_one_kind_of_policy():
    total = individual([[0.9, 0.1, 0]], numbers=[100])
    assert_matches(total.probabilities, stats.binom.pmf(range(101), 100, 0.1))
    z = 0.05 / 0.95
    faint = individual([[0.95, 0.05]], "de_pril", 2, numbers=[1e6])
    assert_allclose(faint.probabilities.sum(), np.exp(1e6 * (np.log(0.95) + z - z**2 / 2)), 1e-8)
    with pytest.raises(ValueError, match="overflows"):
        individual([[0.95, 0.05]], "de_pril", 1, numbers=[1e6])
