"""Laws on which a table of φ alone would end too soon, or find a fault that is none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import support
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special
from support import estimates, table

import jaxqd as qd
from jaxqd import families


def test_heaping_is_no_divergence():
    k = np.arange(300)
    weights = 0.85**k * np.where(k % 2 == 0, 1.3, 1)
    heaped = qd.weighted(families.geometric, lambda k: jnp.where(k % 2 == 0, 1.3, 1.0))
    assert_allclose(heaped(p=0.15).pmf(k), weights / weights.sum(), rtol=1e-12)
    assert_allclose(estimates(qd.fit(heaped, table(weights), qd.MLE())), 0.15)


def test_a_formula_holds_where_phi_overflows():
    k = np.arange(1, 3000)
    logs = special.log_softmax(-k + 1100 * np.log(k))
    assert_allclose(families.good(alpha=-1.0, beta=1100.0).logpmf(1100), logs[1099], rtol=1e-10)


def test_a_range_beyond_the_end_of_the_support_is_refused():
    beyond = qd.truncated(families.panjer_ab0, lower=20)
    for family in (beyond, qd.weighted(families.panjer_ab0, lambda k: 1.0 * (k >= 20))):
        with pytest.raises(ValueError, match="panjer_ab0"):
            family(a=-0.5, b=3.0)


def test_a_far_mode_that_only_the_closed_form_shows():
    def logpmf(k, lam, w):
        near = jnp.log1p(-w) + k * jnp.log(lam) - lam - gammaln(k + 1)
        return jnp.logaddexp(near, jnp.log(w) - (k - 121) ** 2 / 2 - jnp.log(2 * jnp.pi) / 2)

    family = qd.family(params={"lam": qd.positive, "w": qd.unit}, logpmf=logpmf)(
        lambda i, lam, w: jnp.exp(logpmf(i, lam, w) - logpmf(i - 1, lam, w))
    )
    rows = {
        "y": [0, 1, 2, 121, 1, 2, 121],
        "x": [0] * 4 + [1] * 3,
        "n": [30, 30, 10, 30, 35, 35, 30],
    }
    result = qd.regress(family, "y ~ x", rows, frequency="n", estimator=qd.MLE())
    assert_allclose(estimates(result), [np.log(5 / 7), np.log(1.5 * 7 / 5), 0.3], rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="w → 0"):
        qd.fit(family, {0: 5, 1: 5}, qd.MLE())


def test_a_trace_of_mass_in_a_heavy_tail_has_no_variance():
    law = families.generalized_waring(a=1e-9, b=1e-9, rho=1.9)
    assert_allclose([law.mean(), law.var()], [1e-18 / 0.9, np.inf], rtol=1e-7)


@pytest.mark.parametrize("family", [families.poisson, support.bare_poisson])
def test_a_regression_of_many_rows(family):
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(9000), rng.normal(size=9000)])
    y = rng.poisson(np.exp(matrix @ [0.3, 0.2]))
    beta = estimates(qd.regress(family, y, matrix, estimator=qd.MLE()))
    assert_allclose(matrix.T @ (y - np.exp(matrix @ beta)), 0, atol=1e-7)


def test_the_likelihood_of_a_fit_has_a_derivative_outside_jit():
    def loglik(frequencies):
        return qd.fit(support.bare_poisson, table(frequencies)).loglik

    f, step = np.array([109.0, 65, 22, 3, 1]), np.array([1e-3, 0, -2e-3, 0, 0])
    expected = (loglik(f + step) - loglik(f - step)) / 2
    assert_allclose(jax.jvp(loglik, (f,), (step,))[1], expected, rtol=1e-6)
