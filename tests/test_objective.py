"""`objective` against formulas, and solvers that know nothing of the library."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import CUT_SHORT, bare_com_poisson, bare_poisson, estimates, table

import jaxqd as qd
from jaxqd import families as F

FULL = [20, 52, 63, 38, 18, 7, 2]
GAPPED = [25, 40, 51, 30, 0, 9, 0, 3]


@qd.family(params={"q": qd.unit}, constant=lambda i, q: 0.3 * 0.5**i)
def with_constant(i, q):
    return q


def case(family, frequencies=FULL, **options):
    estimator = qd.QDE(**options)
    return pytest.param(family, table(frequencies), estimator, id=f"{family.name}-{estimator!r}")


MATRIX = np.eye(6) + 0.3 * np.eye(6, k=1) + 0.3 * np.eye(6, k=-1)
OPTIONS = [
    case(bare_com_poisson, GAPPED),
    case(bare_poisson, lower=1, upper=5),
    case(bare_poisson, GAPPED, upper="first_gap"),
    case(bare_poisson, GAPPED, jacobian="observed"),
    *(case(bare_poisson, weights=x) for x in ("continuous", "empirical", "two_step", "identity")),
    case(bare_poisson, weights=MATRIX),
    case(bare_poisson, form="ratio"),
    case(bare_poisson, form="log_ratio", weights="empirical"),
    case(bare_poisson, form="inverse_ratio", weights="continuous"),
    case(F.hermite, [30, 28, 41, 29, 27, 16, 9, 6, 2], boundary_rows=False),
    case(F.hermite, [30, 28, 41, 29, 27, 16, 9, 6, 2], weights="empirical"),
    case(with_constant, [90, 61, 36, 22, 9, 5, 3]),
    case(with_constant, [90, 61, 36, 22, 9, 5, 3], weights="continuous"),
]


def reached(target, z):
    return np.array(list(target.params(z).values()))


def by_optax(loss, start, optimiser, steps):
    def step(carry, _):
        z, state = carry
        value, grad = jax.value_and_grad(loss)(z)
        extras = {"value": value, "grad": grad, "value_fn": loss}
        updates, state = optimiser.update(grad, state, z, **extras)
        return (optax.apply_updates(z, updates), state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[0][0]


@given(st.floats(-3, 3), st.lists(st.integers(0, 50), min_size=1, max_size=6))
def test_the_default_has_deviance_residuals_on_the_range(z, inner):
    observed = np.array([4, *inner, 1.0])
    shares = stats.poisson.pmf(2 + np.arange(observed.size), np.exp(z))
    expected = observed.sum() * shares / shares.sum()
    halves = special.kl_div(observed, expected)
    target = qd.objective(bare_poisson, table(observed, start=2))
    wanted = np.sign(observed - expected) * np.sqrt(2 * halves)
    np.testing.assert_allclose(target.residuals([z]), wanted, rtol=1e-9, atol=1e-7)
    np.testing.assert_allclose(target.loss([z]), halves.sum(), rtol=1e-10, atol=1e-12)


def test_residuals_are_smooth_through_a_perfect_fit():
    expected = 1000 * stats.poisson.pmf(np.arange(9), 2.0)
    target = qd.objective(bare_poisson, table(expected))
    scores = np.arange(9) - np.average(np.arange(9), weights=expected)
    z = np.log([2.0])
    np.testing.assert_allclose(target.residuals(z), 0, atol=1e-12)
    for differentiate in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(differentiate(target.residuals))(z)[:, 0]
        np.testing.assert_allclose(slopes, -np.sqrt(expected) * scores, rtol=1e-11)


def test_fixed_weights_give_the_papers_distance():
    shares, lam = np.array(FULL) / 200, 1.7
    u = shares[1:] - lam / np.arange(1, 7) * shares[:-1]
    target = qd.objective(bare_poisson, table(FULL), qd.QDE(weights="identity"))
    np.testing.assert_allclose(target.residuals(np.log([lam])), np.sqrt(200) * u, rtol=1e-12)
    target = qd.objective(bare_poisson, table(FULL), qd.QDE(weights=MATRIX))
    np.testing.assert_allclose(target.loss(np.log([lam])), 100 * u @ MATRIX @ u, rtol=1e-12)


def test_efficient_weights_give_half_the_test_statistic():
    estimator = qd.QDE(weights="continuous")
    fit = qd.fit(bare_poisson, table(FULL), estimator)
    loss = qd.objective(bare_poisson, table(FULL), estimator).loss(np.log(estimates(fit)))
    np.testing.assert_allclose(2 * loss, fit.gof("fit").statistic, rtol=1e-10)


def test_the_mle_has_minus_the_log_likelihood_and_no_residuals():
    data = {0: 30, "1-2": 90, 3: 55, "4+": 25}
    target = qd.objective(F.negative_binomial, data, qd.MLE(), fixed={"size": 3})
    law = stats.nbinom(3, 3 / 5)
    loglik = np.log(np.diff([0, *law.cdf([0, 2, 3]), 1])) @ list(data.values())
    np.testing.assert_allclose(target.loss(np.log([2.0])), -loglik, rtol=1e-12)
    assert target.params(np.log([2.0])) == {"mean": pytest.approx(2), "size": 3}
    assert repr(target) == "<objective of negative_binomial by MLE(), in mean>"
    with pytest.raises(ValueError, match="MLE has a loss, but no residuals"):
        target.residuals(target.start)


@CUT_SHORT
@pytest.mark.parametrize(("family", "data", "estimator"), OPTIONS)
def test_scipy_reaches_the_fit(family, data, estimator):
    target = qd.objective(family, data, estimator)
    z = optimize.least_squares(
        lambda z: np.array(target.residuals(z)),
        target.start + 0.05,
        "3-point",
        gtol=1e-12,
        ftol=None,
    ).x
    np.testing.assert_allclose(reached(target, z), estimates(qd.fit(family, data, estimator)), 1e-6)


@CUT_SHORT
@pytest.mark.slow
@pytest.mark.parametrize(("family", "data", "estimator"), OPTIONS)
def test_stock_solvers_reach_the_fit(family, data, estimator):
    target, wanted = (
        qd.objective(family, data, estimator),
        estimates(qd.fit(family, data, estimator)),
    )
    start, found = target.start + 0.05, []
    for kind in (jaxopt.GaussNewton, jaxopt.LevenbergMarquardt):
        solver = kind(target.residuals, tol=1e-9, maxiter=200)
        z, state = start, solver.init_state(start)
        state = jax.tree.map(lambda x: jnp.asarray(x, float), state)
        for _ in range(60):
            z, state = solver.update(z, state)
        found.append(z)
    found.append(by_optax(target.loss, start, optax.lbfgs(), 40))
    found.append(by_optax(target.loss, start, optax.adam(0.02), 1000))
    for z in found:
        np.testing.assert_allclose(reached(target, z), wanted, 1e-6)


@pytest.mark.parametrize("optimiser", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_a_prior_gives_the_posterior_mode(optimiser):
    target = qd.objective(F.poisson, table(FULL), qd.MLE())

    def loss(z):
        return target.loss(z) - jax.scipy.stats.gamma.logpdf(target.params(z)["lam"], 30, scale=0.2)

    mode = (np.arange(7) @ FULL + 29) / (200 + 5)
    z = by_optax(loss, target.start, optimiser, 500)
    np.testing.assert_allclose(reached(target, z), mode, rtol=1e-8)


@pytest.mark.parametrize("estimator", [qd.QDE(), qd.MLE()], ids=repr)
def test_it_is_a_pure_pytree_of_traced_data(estimator):
    target, points = qd.objective(bare_poisson, table(GAPPED), estimator), np.c_[[0.2, 1.1]]

    @jax.jit
    @jax.value_and_grad
    def loss(z, frequencies):
        return qd.objective(bare_poisson, table(frequencies), estimator).loss(z)

    values = jax.jit(lambda own: jax.vmap(own.loss)(points))(target)
    np.testing.assert_allclose(values, [target.loss(z) for z in points], rtol=1e-12)
    value, slope = loss(points[0], np.array(GAPPED, float))
    difference = (target.loss(points[0] + 1e-5) - target.loss(points[0] - 1e-5)) / 2e-5
    np.testing.assert_allclose([value, slope[0]], [values[0], difference], rtol=1e-8)
    assert np.isnan(loss(points[0], -np.array(GAPPED, float))[0])


def test_the_loss_is_nan_outside_a_constraint():
    @qd.family(params={"lam": qd.positive}, constraint=lambda lam: lam < 3)
    def capped(i, lam):
        return lam / i

    for estimator in (qd.QDE(), qd.MLE()):
        target = qd.objective(capped, table(FULL), estimator)
        assert np.isfinite(target.loss([1.0]))
        assert np.isnan(target.loss([1.2]))


def test_bad_input_is_refused_as_by_fit():
    @qd.family(params={"a": qd.positive})
    def negative(i, a):
        return -a / i

    with pytest.raises(ValueError, match="No starting point.*negative"):
        qd.objective(negative, table(FULL))
    with pytest.raises(ValueError, match="fewer rows than parameters"):
        qd.objective(bare_com_poisson, [0, 1, 1])
    with pytest.raises(ValueError, match="outside the support"):
        qd.objective(F.logarithmic, [0, 1, 2])
    with pytest.raises(ValueError, match=r"z must have shape \(2,\), for lam, nu, not \(\)"):
        qd.objective(bare_com_poisson, table(FULL)).loss(0.0)
