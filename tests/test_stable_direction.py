"""Recursions that cannot be run forwards."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special, stats
from support import estimates, table

import jaxqd as qd

ABC = dict.fromkeys("abc", qd.positive)
K = np.arange(150)


def phi(i, a, b, c):
    return (i - 2 + a + b + c) / i, -c * (i - 2 + a) / (i * (i - 1))


def initial(a, b, c):
    j = np.arange(4000.0)

    def log_kummer(k):
        steps = jnp.log((b + j) / (a + b + k + j) * c / (j + 1))
        return jax.nn.logsumexp(jnp.append(0, jnp.cumsum(steps)))

    return 1.0, c * a / (a + b) * jnp.exp(log_kummer(1) - log_kummer(0))


minimal = qd.family(params=ABC, initial="minimal")(phi)
started = qd.family(params=ABC, initial=initial)(phi)


def poisson_beta(cells, a, b, c):
    def pmf(k):
        kummer = mp.exp(-c) * mp.hyp1f1(b, mp.mpf(a) + b + k, c, maxterms=10**6)
        return mp.mpf(c) ** k / mp.factorial(k) * mp.rf(a, k) / mp.rf(mp.mpf(a) + b, k) * kummer

    with mp.workdps(40):
        return np.array([float(pmf(int(k))) for k in cells])


@pytest.mark.slow
@pytest.mark.parametrize("family", [minimal, started])
def test_the_poisson_beta_from_two_lines(family):
    k = np.array([0, 1, 2, 5, 20, 60, 200, 3000])
    for a, b, c in [(0.8, 1.5, 20), (0.02, 0.02, 2.3), (1.8, 3000, 3000), (0.5, 0.7, 3000)]:
        assert_allclose(family(a=a, b=b, c=c).pmf(k), poisson_beta(k, a, b, c), 1e-10, 1e-300)
    data = table(1e4 * poisson_beta(range(70), 0.8, 1.5, 20))
    for estimator in (qd.QDE(), qd.MLE()):
        assert_allclose(estimates(qd.fit(family, data, estimator)), [0.8, 1.5, 20], rtol=1e-7)
    assert qd.check_family(family, {"a": 0.8, "b": 1.5, "c": 20}).ok


@given(st.floats(0.05, 30), st.floats(0.05, 30), st.floats(0.1, 300))
def test_its_mean_is_that_of_the_beta(a, b, c):
    assert_allclose(minimal(a=a, b=b, c=c).mean(), c * a / (a + b), rtol=1e-10)


@pytest.mark.slow
def test_a_study_of_a_minimal_solution():
    truth = {"a": 0.8, "b": 1.5, "c": 20.0}
    study = qd.simulate(minimal(**truth), 10**6, 16, jax.random.key(0))
    assert study.converged.all()
    for name, value in truth.items():
        assert np.all(np.abs(study.params[name] - value) < 5 * study.stderr[name])


@pytest.mark.parametrize(("lam", "p"), [(2, 0.6), (30, 0.95), (0.1, 0.2)])
def test_forwards_and_then_backwards(lam, p):
    expected = np.convolve(stats.binom.pmf(K, 10, p), stats.poisson.pmf(K, lam))[: K.size]
    law = binomial_plus_poisson(lam=lam, odds=p / (1 - p))
    assert_allclose(law.pmf(K), expected, 1e-10, 1e-290)
    assert_allclose(law.sf(24), expected[25:].sum(), rtol=1e-10)


@qd.family(params={"lam": qd.positive, "odds": qd.positive})
def binomial_plus_poisson(i, lam, odds):
    return (lam + odds * (11 - i)) / i, lam * odds / i


def test_a_support_that_ends_is_exactly_zero_after_it():
    family = qd.family(params={"a": qd.positive})(
        lambda i, a: ((a * (8 - i) + 3 * (10 - i)) / i, 3 * a * (18 - i) / i)
    )
    expected = np.convolve(stats.binom.pmf(K, 7, 2 / 3), stats.binom.pmf(K, 9, 0.75))
    assert_allclose(family(a=2.0).pmf(K), expected[: K.size], rtol=1e-10)


def test_a_constant_term_is_solved_backwards():
    """A Poisson mixed over a uniform density on (0, c)."""

    def constant(i, c):
        return -jnp.exp(i * jnp.log(c) - c - gammaln(i + 1)) / c

    family = qd.family(params={"c": qd.positive}, constant=constant, initial="minimal")
    assert_allclose(family(lambda i, c: 1.0)(c=9.0).pmf(K), special.gammainc(K + 1, 9) / 9, 1e-10)


def test_order_three_as_a_boundary_value_problem():
    """A Poisson mixed over a Weibull density of shape 3."""

    def reference(k):
        return mp.quad(lambda x: x ** (k + 2) * mp.exp(-x - (x / 6) ** 3), np.arange(0, 60, 5))

    k = [0, 1, 2, 30, 100]
    with mp.workdps(20):
        pmf = [float(reference(j) / mp.factorial(j) / 72) for j in k]
    family = qd.family(params={"v": qd.positive}, initial=pmf[:3])(
        lambda i, v: (0.0, -v / (i * (i - 1)), v / ((i - 1) * (i - 2)))
    )
    assert_allclose(family(v=72.0).pmf(k), pmf, rtol=1e-10)


@pytest.mark.slow
def test_a_part_that_rounding_hides_is_not_dropped():
    """To the last digit, Poissons of means 1 and 60 begin as the first does alone."""
    family = qd.family(
        params={"m": qd.positive},
        initial=lambda m: (np.exp(-1) + jnp.exp(-m), np.exp(-1) + m * jnp.exp(-m)),
    )(lambda i, m: ((1 + m) / i, -m / (i * (i - 1))))
    assert_allclose(family(m=3.0).mean(), 2)
    with pytest.warns(RuntimeWarning, match="unstable, forwards and backwards"):
        assert np.isnan(family(m=60.0).pmf(0))
    assert qd.check_family(family, {"m": 60.0}).stable is False


def test_initial_names_its_choices():
    with pytest.raises(ValueError, match="'minimal', not 'smallest'"):
        qd.family(params=ABC, initial="smallest")(phi)
