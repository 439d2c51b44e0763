"""A regression's residuals, against SciPy and mpmath, and their plots."""

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxqd as qd
from jaxqd.families import negative_binomial, poisson

KEY, MLE = jax.random.key(0), qd.MLE()


def uniforms(n):
    return np.asarray(jax.random.uniform(KEY, (n,)))


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame({"x": rng.normal(size=n).round(1), "g": rng.choice(["a", "$b$"], n)})
    frame = frame.assign(t=rng.choice([1.0, 2], n), f=rng.integers(0, 4, n))
    frame["y"] = rng.negative_binomial(2, 2 / (2 + frame.t * np.exp(frame.x / 2)))
    frame.loc[3, "x"], frame.loc[5, ["t", "y"]] = np.nan, 0
    return frame.set_axis([f"row {j}" for j in rng.permutation(n)])


@pytest.fixture(scope="module")
def fit(data):
    options = {"frequency": "f", "exposure": "t", "missing": "drop", "estimator": MLE}
    with pytest.warns(RuntimeWarning, match="Dropped 1"):
        return qd.regress(negative_binomial, "y ~ x + g", data, **options)


def test_residuals_follow_the_rows(data, fit):
    rows = data.dropna().query("t > 0")
    mean, size = (np.asarray(x) for x in fit.predict(rows).params.values())
    law = stats.nbinom(size, size / (size + mean))
    expected = {
        "response": rows.y - mean,
        "pearson": (rows.y - mean) / law.std(),
        "quantile": stats.norm.ppf(law.cdf(rows.y - 1) + uniforms(len(rows)) * law.pmf(rows.y)),
    }
    for kind, values in expected.items():
        found = fit.residuals(kind, key=KEY)
        assert found.index.equals(data.dropna().index)
        assert np.isnan(found[data.index[5]])
        assert_allclose(found[rows.index], values, rtol=1e-8)
    with pytest.raises(ValueError, match="need key="):
        fit.residuals("quantile")
    with pytest.raises(ValueError, match="kind must be one of"):
        fit.residuals("deviance")


def test_far_in_both_tails():
    y = np.array([0.0, 3, 900, 1000, 4000])
    fit = qd.regress(poisson, y, np.ones((5, 1)), estimator=MLE)
    counts, y[:] = y.astype(int).tolist(), 0
    lam = mpmath.mpf(sum(counts)) / 5
    for k, u, z in zip(counts, uniforms(5), fit.residuals("quantile", key=KEY), strict=True):
        pmf = [mpmath.exp(-lam) * lam**j / mpmath.factorial(j) for j in range(k + 100)]
        tail = sum(pmf[:k]) + u * pmf[k] if z < 0 else sum(pmf[k + 1 :]) + (1 - u) * pmf[k]
        assert_allclose(float(mpmath.log(tail)), stats.norm.logcdf(-abs(z)), rtol=1e-7)


def test_classes_and_infinite_variances():
    table = {"y": ["0", "1-2", "3+"], "n": [30, 50, 20]}
    fit = qd.regress(poisson, "y ~ 1", table, frequency="n", estimator=MLE)
    ends = stats.poisson.cdf([-1, 0, 2, np.inf], np.exp(fit.params["Intercept"]))
    expected = stats.norm.ppf(ends[:-1] + uniforms(3) * np.diff(ends))
    assert_allclose(fit.residuals("quantile", key=KEY), expected)
    with pytest.raises(ValueError, match="seen as classes"):
        fit.residuals("response")
    fit = qd.regress(qd.families.zeta, "y ~ 1", {"y": [1, 1, 1, 2, 3, 40]}, estimator=MLE)
    assert np.isfinite(fit.residuals("quantile", key=KEY)).all()
    with pytest.raises(ValueError, match="is infinite"):
        fit.residuals("pearson")


def test_plots_have_a_point_for_each_observation(data, fit):
    rows = data.dropna().query("t > 0")
    rows = rows.loc[rows.index.repeat(rows.f)]
    normal, values = qd.plot.qq(fit, Figure().subplots()).lines[-1].get_data()
    assert len(values) == len(rows)
    assert stats.kstest(values, "norm").pvalue > 0.001
    assert_allclose(normal, stats.norm.ppf((np.arange(len(rows)) + 0.5) / len(rows)))
    means = fit.predict(rows).mean()
    for against, places in (None, means), ("x", rows.x), (data.x, rows.x), (data.f, rows.f):
        ax = qd.plot.residuals(fit, Figure().subplots(), against=against, kind="response")
        assert_allclose(ax.lines[0].get_data(), [places, rows.y - np.asarray(means)])
    ax = qd.plot.residuals(fit, Figure().subplots(), against="g")
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"\$b\$", "a"]
    for against, message in ("z", "no covariate"), ([1], "1 entries"), (data.f[::-1], "index"):
        with pytest.raises(ValueError, match=message):
            qd.plot.residuals(fit, against=against)


def test_huge_frequencies_keep_their_weights():
    table = {"y": np.arange(9), "n": np.round(1e9 * stats.poisson.pmf(np.arange(9), 0.5))}
    fit = qd.regress(poisson, "y ~ 1", table, frequency="n", estimator=MLE)
    normal, values = qd.plot.qq(fit, Figure().subplots()).lines[-1].get_data()
    assert len(values) < 300_000
    assert np.abs(normal - values).mean() < 0.01
