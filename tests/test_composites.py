"""Mixtures, families by their mean, linked constraints, and a distribution's pgf and moments."""

import jax
import numpy as np
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import bare_poisson, bare_zeta, estimates, table

import jaxqd as qd
from jaxqd.families import com_poisson, hermite, negative_binomial, poisson

K = np.arange(200)
TWO = qd.mixture(poisson, poisson)
COM = qd.by_mean(com_poisson, "lam")
ESTIMATORS = [qd.QDE(), qd.MLE()]


def poissons(*pairs):
    return sum(share * stats.poisson.pmf(K, lam) for lam, share in pairs)


@pytest.mark.slow
def test_a_mixtures_queries():
    family = qd.mixture(bare_poisson, qd.truncated(bare_poisson, 3, 70))
    assert list(family.params) == ["lam_1", "lam_2", "weight"]
    part = stats.poisson.pmf(K, 60) * (K >= 3) * (K <= 70)
    pmf = 0.75 * stats.poisson.pmf(K, 1) + 0.25 * part / part.sum()
    law, key = family(lam_1=1.0, lam_2=60.0, weight=0.75), jax.random.key(0)

    def answers(law):
        return law.pmf(K[:90]), law.sf(K[:90]), law.var(), law.sample(key, 20)

    draws = np.searchsorted(pmf.cumsum(), jax.random.uniform(key, (20,)))
    expected = pmf[:90], pmf[::-1].cumsum()[-2::-1][:90], pmf @ K**2 - (pmf @ K) ** 2, draws
    for found in (answers(law), jax.jit(answers)(law)):
        assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-10)
    assert_allclose(family(lam_1=1.0, lam_2=60.0, weight=1.0).mean(), 1)


def test_a_mixture_with_a_heavy_tail():
    law = qd.mixture(poisson, bare_zeta)(lam_1=3.0, rho_2=1.5, weight=0.5)
    mean = (3 + special.zeta(1.5) / special.zeta(2.5)) / 2
    assert_allclose([law.mean(), law.var()], [mean, np.inf], rtol=1e-9)
    assert_allclose(law.family(lam_1=3.0, rho_2=0.5, weight=1.0).mean(), 3)
    assert_allclose(law.sf(10**6), special.zeta(2.5, 10**6 + 1) / special.zeta(2.5) / 2, 1e-9)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("family", "pmf", "truth"),
    [
        (TWO, poissons((60, 0.3), (1, 0.7)), [1, 60, 0.7]),
        (qd.mixture(bare_poisson, bare_poisson), poissons((60, 0.9), (1, 0.1)), [1, 60, 0.1]),
        (qd.mixture(TWO, poisson), poissons((9, 0.3), (1, 0.2), (60, 0.5)), [1, 9, 0.4, 60, 0.5]),
        (qd.truncated(TWO, 1), poissons((2, 0.5), (9, 0.5)) * (K > 0), [2, 9, 0.5]),
        (qd.zero_inflated(TWO), poissons((0, 0.2), (3, 0.4), (20, 0.4)), [3, 20, 0.5, 0.2]),
        (
            qd.mixture(negative_binomial, poisson),
            0.6 * support.negative_binomial_pmf(200, 20, 8) + poissons((2, 0.4)),
            [20, 8, 2, 0.6],
        ),
    ],
)
def test_components_are_found_and_put_in_order(family, pmf, truth, estimator):
    assert_allclose(estimates(qd.fit(family, table(1e4 * pmf), estimator)), truth, rtol=1e-6)


def test_a_mixture_keeps_the_labels_that_were_asked_for():
    data = table(1e4 * poissons((60, 0.3), (1, 0.7)))
    for options in ({"init": {"lam_1": 50, "lam_2": 2}}, {"fixed": {"lam_2": 1}}):
        assert_allclose(estimates(qd.fit(TWO, data, qd.MLE(), **options)), [60, 1, 0.3], 1e-6)


def test_exposure_acts_on_every_component():
    pmf = np.r_[poissons((1, 0.4), (9, 0.6)), poissons((3, 0.4), (27, 0.6))]
    data = {"y": np.tile(K, 2), "t": np.repeat([1, 3], K.size), "n": 1e3 * pmf}
    fit = qd.regress(TWO, "y ~ 1", data, frequency="n", exposure="t", estimator=qd.MLE())
    assert_allclose(estimates(fit), [0, 9, 0.4], atol=1e-6)


def com_logpmf(means, nu):
    """Each row's lam by bisection, on 200 cells."""

    def logs(log_lam):
        weights = log_lam[:, None] * K - nu * special.gammaln(K + 1)
        return weights - special.logsumexp(weights, axis=1, keepdims=True)

    low, high = np.full(len(means), -30.0), np.full(len(means), 30.0)
    for _ in range(60):
        middle = (low + high) / 2
        is_short = np.exp(logs(middle)) @ K < means
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return logs(low)


@given(st.floats(0.01, 30), st.floats(0.5, 6))
def test_a_family_by_its_mean(mean, nu):
    assert_allclose(COM(mean=mean, nu=nu).pmf(K), np.exp(com_logpmf([mean], nu)[0]), 1e-9, 1e-100)


def test_com_poisson_regression_on_the_mean():
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=40), rng.uniform(0.5, 2, 40)
    y = rng.binomial(20, special.expit(-1.5 + 0.3 * x) * t / 2)
    fit = qd.regress(COM, "y ~ x", {"y": y, "x": x, "t": t}, exposure="t", estimator=qd.MLE())

    def loss(point):
        return -com_logpmf(t * np.exp(point[0] + point[1] * x), point[2])[np.arange(40), y].sum()

    best, steps = estimates(fit), 1e-3 * np.eye(3)

    def gradient(point):
        return np.array([loss(point + h) - loss(point - h) for h in steps]) / 2e-3

    hessian = np.array([gradient(best + h) - gradient(best - h) for h in steps]) / 2e-3
    assert_allclose(fit.loglik, -loss(best), rtol=1e-11)
    assert_allclose(np.linalg.solve(hessian, gradient(best)), 0, atol=1e-5)
    assert_allclose(fit.cov, np.linalg.inv(hessian), rtol=1e-3, atol=1e-7)


def test_the_solve_is_differentiated_implicitly():
    family = qd.by_mean(bare_poisson, "lam")
    assert_allclose(jax.grad(lambda mean: family(mean=mean).logpmf(3))(2.0), 3 / 2 - 1)


def test_means_that_are_far_or_heavy_or_impossible():
    rho = optimize.brentq(lambda r: special.zeta(r) / special.zeta(r + 1) - 3, 1.01, 9, xtol=1e-14)
    law = qd.by_mean(qd.families.zeta, "rho")(mean=3.0)
    assert_allclose(law.pmf(1), 1 / special.zeta(rho + 1), rtol=1e-9)
    assert_allclose(qd.by_mean(qd.families.geometric, "p")(mean=1e6).pmf(0), 1 / (1 + 1e6), 1e-8)
    with pytest.raises(ValueError, match="to give this mean"):
        qd.by_mean(hermite, "a1")(mean=1.0, a2=2.0)
    with pytest.raises(ValueError, match="no parameter 'mu'"):
        qd.by_mean(poisson, "mu")
    with pytest.raises(ValueError, match="already has a parameter 'mean'"):
        qd.by_mean(negative_binomial, "size")


@qd.family(params={"a": qd.unit, "b": qd.unit}, constraint=lambda a, b: (a + b < 1, b >= a / 50))
def falling(i, a, b):
    return a + b / i


def test_a_constraint_is_kept():
    for family, more in [(falling, {}), (qd.zero_inflated(falling), {"pi": 0.1})]:
        with pytest.raises(ValueError, match="constraint"):
            family(a=0.5, b=0.5, **more)
    assert_allclose(falling(a=0.5, b=0.01).mean(), 0.51 / 0.5)
    assert qd.check_family(falling).ok
    means = jax.vmap(lambda b: falling(a=0.6, b=b).mean())(np.array([0.2, 0.5]))
    assert_allclose(means, [2, np.nan])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_fit_finds_the_best_point_that_a_constraint_allows(estimator):
    inside, outside = (1e3 * stats.nbinom.pmf(K, 1 + b / 0.5, 0.5) for b in (0.3, 0.9))
    assert_allclose(estimates(qd.fit(falling, table(inside), estimator)), [0.5, 0.3], rtol=1e-7)
    with pytest.warns(RuntimeWarning, match="limit of its constraint"):
        fit = qd.fit(falling, table(outside), estimator)
    best = optimize.minimize_scalar(
        lambda a: -outside @ stats.nbinom.logpmf(K, 1 / a, 1 - a),
        bounds=(0.1, 0.9),
        options={"xatol": 1e-9},
    )
    assert fit.status == "boundary"
    assert estimates(fit).sum() < 1
    assert_allclose(estimates(fit), [best.x, 1 - best.x], rtol=1e-6)


@pytest.mark.parametrize("constraint", [lambda a: 1 - a, lambda a: (a < 1) | (a > 2), lambda a: ()])
def test_a_constraint_is_a_comparison(constraint):
    with pytest.raises(ValueError, match="must return a comparison"):
        qd.family(params={"a": qd.unit}, constraint=constraint)(lambda i, a: a)


def test_a_domain_is_that_of_one_number():
    with pytest.raises(TypeError, match="entries of a vector a name each"):
        qd.interval(np.zeros(3), np.ones(3))
    with pytest.raises(TypeError, match="entries of a vector a name each"):
        qd.family(params={"p": [qd.unit] * 3})


def test_trials_left_free_are_never_converged():
    family = qd.family(params={"n": qd.positive, "p": qd.unit})(
        lambda i, n, p: (n - i + 1) / i * p / (1 - p)
    )
    data = qd.Counts.from_observations(np.random.default_rng(0).binomial(12, 0.5, 2000))
    with pytest.warns(RuntimeWarning, match="Fix n at each candidate with fixed=, and compare"):
        assert qd.fit(family, data).status == "boundary"
    assert jax.jit(lambda data: qd.fit(family, data).status)(data) == "boundary"
    assert qd.fit(family, data, fixed={"n": 12}).converged


@given(st.floats(0.1, 40), st.floats(0.5, 20), st.integers(0, 6))
def test_moments_and_pgf_of_a_negative_binomial(mean, size, order):
    law, k = negative_binomial(mean=mean, size=size), np.arange(16_000.0)
    pmf = support.negative_binomial_pmf(k.size, mean, size)
    assert_allclose(law.moment(order), pmf @ k**order, rtol=1e-9)
    assert_allclose(law.moment(order, central=True), pmf @ (k - mean) ** order, 1e-9, 1e-10)
    z = np.array([0, 0.5, 1, -1, 0.6 + 0.8j, 1 + min(size / mean / 4, 1)])
    assert_allclose(law.pgf(z), (1 + mean / size * (1 - z)) ** -size, rtol=1e-9, atol=1e-14)


@pytest.mark.slow
def test_moments_and_pgf_at_their_limits():
    assert bare_zeta(rho=2.5).moment(3) == bare_zeta(rho=0.5).moment(4, central=True) == np.inf
    assert_allclose(bare_zeta(rho=3.5).moment(3), special.zeta(1.5) / special.zeta(4.5), 1e-9)
    assert_allclose(poisson(lam=1e12).moment(4, central=True), 3e24, rtol=1e-9)
    assert_allclose(poisson(lam=[1.0, 2.0]).pgf([[0.0], [0.5]]), np.exp([[-1, -2], [-0.5, -1]]))
    assert_allclose(jax.grad(poisson(lam=3.0).pgf)(1.0), 3)
    assert_allclose(jax.grad(lambda lam: bare_poisson(lam=lam).moment(3, central=True))(2.0), 1)
    sibuya = qd.from_pgf(params={"a": qd.unit})(lambda z, a: 1 - (1 - z) ** a)(a=0.5)
    assert_allclose(sibuya.pgf([0.9999, 1]), [0.99, 1])
    for law in (negative_binomial(mean=4, size=3), qd.families.zeta(rho=30), sibuya):
        with pytest.warns(RuntimeWarning, match="pgf is NaN"):
            assert np.isnan(law.pgf(1.9))
    with pytest.warns(RuntimeWarning, match="pgf is NaN"):
        assert np.isnan(poisson(lam=20.0).pgf(-5.0))
    with pytest.raises(ValueError, match="order"):
        poisson(lam=1.0).moment(1.5)


def test_a_part_that_is_no_pgf_is_refused():
    half = qd.from_pgf(params={"a": qd.unit})(lambda z, a: a * (1 + z) / 2)
    with pytest.raises(ValueError, match=r"G\(1\)"):
        qd.mixture(poisson, half)(lam_1=1.0, a_2=0.5, weight=0.5)
