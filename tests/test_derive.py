"""Errors of functions of the parameters, against derivatives by hand and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import jaxqd as qd
from jaxqd.families import negative_binomial, poisson

MAY = qd.datasets.load("federalist_may")


@pytest.fixture(scope="module")
def fit():
    return qd.fit(negative_binomial, MAY, qd.MLE())


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame({"year": rng.uniform(2000, 2010, n), "t": rng.uniform(1, 2, n)})
    frame["y"] = rng.negative_binomial(2, 2 / (2 + frame.t * np.exp((frame.year - 2003) / 9)))
    return frame.set_axis(np.arange(n)[::-1] * 2)


def by_hand(fit, function):
    slopes = approx_fprime(fit.to_frame()["estimate"].to_numpy(), function, centered=True)
    slopes = np.atleast_2d(slopes)
    return np.sqrt(np.diag(slopes @ np.asarray(fit.cov) @ slopes.T))


def test_parameters_are_taken_by_name():
    fit = qd.fit(
        qd.zero_inflated(negative_binomial), {0: 90, 1: 20, 2: 25, 3: 18, 5: 12, 9: 4}, qd.MLE()
    )
    other = qd.fit(qd.families.polya_aeppli, MAY)
    assert list(other.params) != sorted(other.params)
    for one in fit, other:
        names = sorted(one.params)
        found = one.derive(lambda p, names=names: [p[name] for name in names])
        assert_allclose(found.stderr, [one.stderr[name] for name in names], rtol=1e-9)
        assert_allclose(np.diag(one.cov_frame().loc[names, names]), found.stderr**2)


def test_tail_probabilities(fit):
    cells = np.array([[0, 1], [3, 6]])
    found = fit.derive(lambda p: negative_binomial(**p).sf(cells))
    expected = by_hand(fit, lambda p: stats.nbinom.sf(cells.ravel(), p[1], p[1] / p.sum()))
    assert_allclose(found.stderr, expected.reshape(2, 2), rtol=1e-6)
    row = found.to_frame(0.9).loc[1, 0]
    assert_allclose(row[["low", "high"]], stats.norm.interval(0.9, row["estimate"], row["stderr"]))
    assert "stderr" in repr(found)
    assert "<table" in found._repr_html_()


def test_a_tvar(fit):
    def tvar(p):
        count, pmf, power = stats.nbinom(p[1], p[1] / p.sum()), np.zeros(200), np.eye(200)[0]
        for k in range(60):
            pmf, power = pmf + count.pmf(k) * power, np.convolve(power, [0, 0.5, 0.3, 0.2])[:200]
        var = np.searchsorted(np.cumsum(pmf), 0.95)
        return var + pmf @ np.maximum(np.arange(200) - var, 0) / 0.05

    found = fit.derive(
        lambda p: qd.aggregate.compound(negative_binomial(**p), [0, 0.5, 0.3, 0.2]).tvar(0.95)
    )
    assert_allclose(found.stderr, by_hand(fit, tvar)[0], rtol=1e-5)


def test_a_bivariate_fit():
    fit = qd.aggregate.fit_bivariate(poisson, qd.datasets.accidents())
    found = fit.derive(lambda p: p["lam_0"] + p["lam_1"])
    assert_allclose(found.stderr**2, fit.cov[:2, :2].sum())


def test_fixed_and_lost_parameters():
    fit = qd.fit(negative_binomial, MAY, fixed={"size": 2.0})
    found = fit.derive(lambda p: [p["size"], p["size"] * p["mean"]])
    assert_allclose(found.stderr, [0, 2 * fit.stderr["mean"]])
    with pytest.warns(RuntimeWarning, match="boundary"):
        fit = qd.fit(negative_binomial, {0: 10, 1: 40, 2: 10}, qd.MLE())
    found = fit.derive(lambda p: [p["mean"], 1 / p["size"], negative_binomial(**p).sf(2)])
    assert_allclose(found.stderr, [fit.stderr["mean"], np.nan, np.nan])


def test_a_function_without_a_derivative_gets_no_error(fit):
    centre = fit.params["mean"]
    for function in (
        lambda p: negative_binomial(**p).ppf(0.3),
        lambda p: negative_binomial(**p).ppf(0.999),
        lambda p: p["mean"] > centre,
        lambda p: (p["mean"] - centre) ** 2,
    ):
        with pytest.warns(RuntimeWarning, match="zero or missing"):
            assert np.isnan(fit.derive(function).stderr)
    with pytest.warns(RuntimeWarning, match="far from linear"):
        fit.derive(lambda p: negative_binomial(**p).ppf(0.9999) - p["mean"])


def test_a_constant_has_no_error(fit, data):
    def function(p):
        law = negative_binomial(**p)
        return [p["mean"], 3.0, 0, law.sf(-1), law.cdf(1) + law.sf(1)]

    assert_allclose(fit.derive(function).stderr, [fit.stderr["mean"], 0, 0, 0, 0])
    fit = qd.regress(poisson, "y ~ year", data, estimator=qd.MLE())
    ratios = fit.derive(lambda p: np.exp(p["year"] * np.arange(3)))
    assert_allclose(ratios.stderr, np.arange(3) * ratios.estimate * fit.stderr["year"], rtol=1e-6)


def test_a_step_is_no_constant():
    fixed = qd.fit(negative_binomial, MAY, fixed={"size": 2.0})
    with pytest.warns(RuntimeWarning, match="boundary"):
        lost = qd.fit(negative_binomial, {0: 10, 1: 40, 2: 10}, qd.MLE())
    for fit, function in (
        (fixed, lambda p: p["size"] + np.floor(p["mean"])),
        (fixed, lambda p: 0.8 < p["mean"] < 1.2),
        (lost, lambda p: p["size"] > 2),
    ):
        with pytest.warns(RuntimeWarning, match="zero or missing"):
            assert np.isnan(fit.derive(function).stderr)


def test_bad_functions(fit):
    for function in lambda p: p, lambda p: None, lambda p: negative_binomial(**p):
        with pytest.raises(TypeError, match="must return real numbers"):
            fit.derive(function)


def test_traced_errors_agree(fit):
    def function(p):
        return jnp.array([p["mean"] ** 2 / p["size"], jnp.floor(p["mean"])])

    found = jax.jit(lambda fit: fit.derive(function))(fit)
    assert_allclose(found.stderr, [fit.derive(lambda p: function(p)[0]).stderr, np.nan], rtol=1e-7)


def test_marginal_effects_and_means_equal_statsmodels(data):
    fit = qd.regress(poisson, "y ~ year", data, estimator=qd.MLE(), cov="robust")
    other = smf.poisson("y ~ year", data).fit(disp=0, cov_type="HC0")
    effect = fit.derive(
        lambda p: p["year"] * qd.design(poisson, "~ year", data, p).predict().mean().mean()
    )
    assert_allclose(effect.stderr, other.get_margeff().margeff_se[0], rtol=1e-6)
    expected = other.get_prediction(data).summary_frame()
    for found in fit.predict(level=0.95), fit.predict(data, level=0.95):
        assert_allclose(found, expected, rtol=1e-6)
        assert found.index.equals(data.index)


def test_a_binomial_mean_has_a_logit_interval(data):
    data = data.assign(y=data.y.clip(0, 4))
    fit = qd.regress(qd.families.binomial(4), "y ~ t", data, estimator=qd.MLE())
    other = smf.glm("y + I(4 - y) ~ t", data, family=sm.families.Binomial()).fit()
    expected = 4 * other.get_prediction(data).summary_frame(alpha=0.2)
    assert_allclose(fit.predict(level=0.8), expected, rtol=1e-5)


def test_a_mean_that_depends_on_several_parameters(data):
    family, new = qd.truncated(negative_binomial, lower=1), {"year": [2001, 2009], "t": [0.5, 3]}
    fit = qd.regress(family, "y ~ year", data[data.y > 0], exposure="t", estimator=qd.MLE())
    expected = fit.derive(
        lambda p: qd.design(family, "~ year", new, p, exposure="t").predict().mean()
    )
    assert_allclose(fit.predict(new, level=0.95)["stderr"], expected.stderr, rtol=1e-6)


def test_a_mean_keeps_its_error_if_a_lost_parameter_does_not_move_it(data):
    data, new = data.assign(y=data.y.clip(1, 3)), {"year": [2001, 2009], "t": [0.0, 3]}
    options = {"exposure": "t", "estimator": qd.MLE()}
    with pytest.warns(RuntimeWarning, match="boundary"):
        fit = qd.regress(negative_binomial, "y ~ year", data, **options)
    expected = qd.regress(poisson, "y ~ year", data, **options).predict(new, level=0.95)
    assert_allclose(fit.predict(new, level=0.95), expected, rtol=1e-4, atol=1e-100)
    with pytest.warns(RuntimeWarning, match="boundary"):
        fit = qd.regress(qd.zero_inflated(poisson), "y ~ year", data, **options)
    assert np.isnan(fit.predict(new, level=0.95)["stderr"][1])
