"""Far tails, power laws, unstable recursions and recursions with a constant term."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import support
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special, stats
from support import estimates, table

import jaxqd as qd
from jaxqd import families

LAM = {"lam": qd.positive}


@qd.family(params={"rho": qd.positive}, start=1)
def bare_yule(i, rho):
    return (i - 1) / (i + rho)


def test_values_that_other_libraries_get_wrong():
    negative_binomial = families.negative_binomial
    pairs = [
        (families.poisson(lam=5e15).logpmf(5e15), -18.9930456869),
        (negative_binomial(mean=2, size=1e15).logpmf(3), -1.71231792755),
        (families.poisson(lam=2).logsf(1000), -5227.19460753),
        (support.bare_poisson(lam=2).logsf(1000), -5227.19460753),
        (negative_binomial(mean=19800, size=200).logcdf(5), -899.305620775),
        (families.zeta(rho=8).pmf(np.int32(11)), 4.23247570987e-10),
    ]
    assert_allclose(*zip(*pairs, strict=True), rtol=1e-11)


@pytest.mark.parametrize("rho", [0.05, 0.5, 1.0, 2.0, 3.7])
def test_power_laws_from_phi_alone(rho):
    k = np.array([1, 2, 50, 4096, 4097, 10**6, 10**12])
    zeta, yule = support.bare_zeta(rho=rho), bare_yule(rho=rho)
    assert_allclose(zeta.pmf(k), k ** -(rho + 1) / special.zeta(rho + 1), rtol=1e-8)
    assert_allclose(zeta.sf(k), special.zeta(rho + 1, k + 1) / special.zeta(rho + 1), rtol=1e-8)
    assert_allclose(yule.pmf(k), [float(rho * mp.beta(int(x), rho + 1)) for x in k], rtol=1e-8)
    mean = rho / (rho - 1) if rho > 1 else np.inf
    variance = mean**2 / (rho - 2) if rho > 2 else np.inf
    for distribution in (yule, families.yule(rho=rho)):
        assert_allclose([distribution.mean(), distribution.var()], [mean, variance], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", [families.zeta, support.bare_zeta])
def test_heavy_tails_are_sampled_exactly(family):
    key = jax.random.key(0)
    draws = np.asarray(family(rho=0.5).sample(key, 100_000), float)
    above = 1 - np.asarray(jax.random.uniform(key, (100_000,)))
    assert draws.max() > 1e8
    assert np.all(special.zeta(1.5, draws + 1) / special.zeta(1.5) <= above * (1 + 1e-9))
    assert np.all(special.zeta(1.5, draws) / special.zeta(1.5) >= above * (1 - 1e-9))
    with pytest.raises(OverflowError, match="ppf"):
        family(rho=0.05).sample(key, 100_000)


@pytest.mark.parametrize(
    "phi",
    [
        lambda i, lam: lam,
        lambda i, lam: i / (i + lam),  # p_k ∝ 1/k at lam = 1.
        lambda i, lam: i / (i + lam / 2),
        lambda i, lam: lam * i / 1000,  # It falls for 1,000 cells before it grows.
    ],
)
def test_what_cannot_be_normalised_is_refused(phi):
    with pytest.raises(ValueError, match="cannot be normalised"):
        qd.family(params=LAM)(phi)(lam=1.0)


@pytest.mark.slow
def test_slow_exponential_tail_is_not_taken_for_a_power_law():
    p, k = 1 - 1e-13, np.array([1, 1000])
    assert_allclose(families.logarithmic(p=p).mean(), stats.logser.mean(p), rtol=1e-9)
    bare = qd.family(params={"p": qd.unit}, start=1)(lambda i, p: p * (i - 1) / i)
    assert_allclose(bare(p=0.9999).pmf(k), stats.logser.pmf(k, 0.9999), rtol=1e-10)
    assert_allclose(bare(p=1 - 1e-8).mean(), stats.logser.mean(1 - 1e-8), rtol=1e-6)
    with pytest.raises(ValueError, match="logpmf="):
        bare(p=p)


def test_unstable_recursion_is_solved_backwards():
    """p_k ∝ I_k(lam) is the minimal solution of the Bessel recursion."""
    bessel = qd.family(
        params=LAM, initial=lambda lam: (jax.scipy.special.i0e(lam), jax.scipy.special.i1e(lam))
    )(lambda i, lam: (-2 * (i - 1) / lam, 1.0))
    expected = special.iv(np.arange(40), 3.0) / special.iv(np.arange(40), 3.0).sum()
    assert_allclose(bessel(lam=3.0).pmf(np.arange(40)), expected, rtol=1e-10)
    assert qd.check_family(bessel, {"lam": 3.0}).stable


@pytest.mark.parametrize(
    ("logpmf", "cause"),
    [
        (lambda k, lam: k * jnp.log(lam) - gammaln(k + 1), "do not sum to 1"),
        (lambda k, lam: k * jnp.log(lam) - lam - gammaln(k + 2), "disagrees with the recursion"),
    ],
)
def test_wrong_closed_form_is_refused(logpmf, cause):
    family = qd.family(params=LAM, logpmf=logpmf)(lambda i, lam: lam / i)
    with pytest.raises(ValueError, match=cause):
        family(lam=2.0)
    with pytest.raises(ValueError, match=cause):
        qd.fit(family, [0, 1, 1, 2, 4])


@qd.family(
    params={"q": qd.unit, "lam": qd.positive},
    constant=lambda i, q, lam: (1 - q) * jnp.exp(i * jnp.log(lam) - lam - gammaln(i + 1)),
)
def shifted_exponential(i, q, lam):
    """A Poisson mixed over an exponential that is truncated below lam: Poisson plus geometric."""
    return q


def shifted_pmf(size, q, lam):
    k = np.arange(size)
    return np.convolve(stats.poisson.pmf(k, lam), (1 - q) * q**k)[:size]


def test_pmf_with_a_constant_term():
    distribution, k = shifted_exponential(q=0.6, lam=2.0), np.arange(200)
    assert_allclose(distribution.pmf(k), shifted_pmf(200, 0.6, 2.0), rtol=1e-12)
    assert_allclose(distribution.mean(), 2 + 1.5, rtol=1e-12)


@pytest.mark.parametrize("weights", ["iterated", "continuous", "identity"])
def test_qde_with_a_constant_term(weights):
    p = shifted_pmf(100, 0.6, 2.0)
    result = qd.fit(shifted_exponential, table(1e3 * p), qd.QDE(weights=weights, upper=8))
    assert_allclose(estimates(result), [0.6, 2.0], rtol=1e-7)

    recursion = (np.eye(100) - 0.6 * np.eye(100, k=-1))[1:9]
    sigma = recursion @ (np.diag(p) - np.outer(p, p)) @ recursion.T
    equations = result.equations()
    assert_allclose(equations.sigma, sigma, atol=1e-8)
    weighted = equations.S if weights == "identity" else np.linalg.solve(sigma, equations.S)
    influence = np.linalg.solve(equations.S.T @ weighted, weighted.T)
    assert_allclose(result.cov, influence @ sigma @ influence.T / 1e3, rtol=1e-5)


@pytest.mark.slow
def test_declared_truncation_keeps_the_constant_term_right():
    family = qd.truncated(shifted_exponential, lower=2)
    data = table(1e3 * shifted_pmf(100, 0.6, 2.0)[2:], start=2)
    assert_allclose(estimates(qd.fit(family, data, qd.QDE(upper=12))), [0.6, 2.0], rtol=1e-6)


def test_a_known_first_probability_needs_no_tail():
    distribution = families.poisson_inverse_gaussian(mean=500.0, shape=1.0)
    pmf = support.inverse_gaussian_pmf(30, 500.0, 1.0)
    assert_allclose(distribution.pmf(np.arange(30)), pmf, rtol=1e-11)
    assert_allclose([distribution.sf(29), distribution.var()], [1 - pmf.sum(), 500 + 500**3])
