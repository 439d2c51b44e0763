import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import support
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import estimates

import jaxqd as qd
from jaxqd.families import binomial, negative_binomial, poisson

MLE = qd.MLE()


def make_data(n=600):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "group": rng.choice(list("abc"), n),
            "years": rng.uniform(0.5, 2, n),
        }
    )
    mean = frame.years * np.exp(0.5 + 0.4 * frame.x + 0.3 * (frame.group == "b"))
    return frame.assign(y=rng.negative_binomial(2.5, 2.5 / (2.5 + mean)))


DATA = make_data()
X = np.column_stack([np.ones(600), DATA.group == "b", DATA.group == "c", DATA.x])
FORMULA = "y ~ group + x"


def errors(result):
    return np.array(list(result.stderr.values()))


def test_poisson_equals_statsmodels():
    expected = sm.Poisson(DATA.y, X, exposure=DATA.years).fit(disp=0, tol=1e-13)
    result = qd.regress(poisson, FORMULA, DATA, exposure="years", estimator=MLE)
    assert list(result.params) == ["Intercept", "group[T.b]", "group[T.c]", "x"]
    table = result.coefficients()
    assert_allclose(table.estimate, expected.params, rtol=1e-6)
    assert_allclose(result.cov, expected.cov_params(), rtol=1e-6)
    assert_allclose(table[["low", "high"]], expected.conf_int(), rtol=1e-6)
    assert_allclose(table.pvalue, expected.pvalues, rtol=1e-5)
    assert_allclose(
        [result.loglik, result.aic, result.bic], [expected.llf, expected.aic, expected.bic]
    )
    predicted, k = result.predict(DATA[:5]), np.arange(4)[:, None]
    assert_allclose(predicted.mean(), expected.predict()[:5], rtol=1e-6)
    assert_allclose(predicted.pmf(k), stats.poisson.pmf(k, expected.predict()[:5]), rtol=1e-6)


def test_negative_binomial_equals_statsmodels():
    model = sm.NegativeBinomial(DATA.y, X, exposure=DATA.years)
    expected = model.fit([0.5, 0.3, 0, 0.4, 0.4], method="newton", tol=1e-13, disp=0)
    result = qd.regress(negative_binomial, FORMULA, DATA, exposure="years", estimator=MLE)
    *beta, alpha = expected.params
    assert list(result.params)[-1] == "size"
    assert_allclose(estimates(result), [*beta, 1 / alpha], rtol=1e-6)
    assert_allclose(errors(result), expected.bse * [1, 1, 1, 1, alpha**-2], rtol=1e-6)

    null = qd.regress(poisson, FORMULA, DATA, exposure="years", estimator=MLE)
    test = qd.likelihood_ratio_test(result, null)
    assert_allclose(test.pvalue, stats.chi2.sf(2 * (expected.llf - null.loglik), 1) / 2, rtol=1e-5)


def test_default_qde_with_a_class_for_each_row_is_the_conditional_mle():
    cells = np.arange(DATA.y.max() + 1)

    def score(beta):
        shares = special.softmax(np.outer(X @ beta, cells) - special.gammaln(cells + 1), axis=1)
        return X.T @ (DATA.y - shares @ cells)

    result = qd.regress(poisson, FORMULA, DATA)
    assert_allclose(estimates(result), optimize.root(score, np.zeros(4), tol=1e-13).x, rtol=1e-6)
    assert_allclose(estimates(qd.regress(support.bare_poisson, FORMULA, DATA)), estimates(result))
    with pytest.warns(RuntimeWarning, match="bins="):
        assert np.isnan(result.gof().pvalue)


@pytest.mark.parametrize(
    "estimator", [qd.QDE(), qd.QDE(weights="identity", boundary_rows=False), MLE]
)
def test_several_parameters_each_with_a_formula(estimator):
    rows = [
        (x, k, 1e3 * p)
        for x in (0, 1, 2)
        for k, p in enumerate(support.clustered_pmf(45, np.exp(0.2 + 0.3 * x), 1.0 - 0.3 * x))
    ]
    result = qd.regress(
        qd.families.hermite,
        {"a1": "y ~ x", "a2": "~ x"},
        pd.DataFrame(rows, columns=["x", "y", "w"]),
        frequency="w",
        link={"a2": "identity"},
        estimator=estimator,
    )
    assert list(result.params) == ["Intercept", "x", "a2.Intercept", "a2.x"]
    assert_allclose(estimates(result), [0.2, 0.3, 1.0, -0.3], rtol=1e-6)


@pytest.mark.parametrize("estimator", [qd.QDE(), qd.QDE(weights="identity")])
def test_without_covariates_it_is_the_plain_fit(estimator):
    result = qd.regress(poisson, "y ~ 1", DATA, link="identity", estimator=estimator)
    plain = qd.fit(poisson, DATA.y.to_numpy(), estimator)
    assert_allclose(
        [*estimates(result), *errors(result)], [*estimates(plain), *errors(plain)], 1e-6
    )
    assert_allclose(result.gof().statistic, plain.gof().statistic, rtol=1e-6)


@pytest.mark.parametrize(("link", "peer"), [(None, "Logit"), ("cloglog", "CLogLog")])
def test_links_interactions_and_transformed_terms(link, peer):
    data = DATA.assign(y=np.minimum(DATA.y, 12))
    result = qd.regress(
        binomial(12), "y ~ group * x + np.log(years)", data, link=link, estimator=MLE
    )
    matrix = np.column_stack([X, np.log(DATA.years), X[:, 1:3] * X[:, 3:]])
    family = sm.families.Binomial(getattr(sm.families.links, peer)())
    expected = sm.GLM(np.column_stack([data.y, 12 - data.y]), matrix, family).fit(tol=1e-14)
    assert_allclose(estimates(result), expected.params, atol=1e-7)


@pytest.mark.parametrize("estimator", [qd.QDE(), MLE])
@pytest.mark.parametrize(("scale", "shift"), [(1e4, 0), (1e-9, 0), (100, 1.7e9)])
def test_scale_changes_nothing_but_the_coefficient(estimator, scale, shift):
    base = qd.regress(negative_binomial, FORMULA, DATA, estimator=estimator)
    moved = qd.regress(
        negative_binomial, FORMULA, DATA.assign(x=DATA.x * scale + shift), estimator=estimator
    )
    factors = [1, 1, scale, 1]
    assert_allclose(estimates(moved)[1:] * factors, estimates(base)[1:], rtol=1e-6)
    assert_allclose(errors(moved)[1:] * factors, errors(base)[1:], rtol=1e-6)
    assert_allclose(moved.loglik, base.loglik, rtol=1e-9)


def test_frequencies_are_repeated_rows():
    weights = np.arange(600) % 3
    weighted = qd.regress(poisson, FORMULA, DATA, frequency=weights, estimator=MLE)
    repeated = qd.regress(poisson, FORMULA, DATA.loc[DATA.index.repeat(weights)], estimator=MLE)
    assert_allclose([*errors(weighted), weighted.bic], [*errors(repeated), repeated.bic])


@pytest.mark.parametrize("estimator", [qd.QDE(), MLE])
def test_arrays_under_jit_and_vmap(estimator):
    def coefficients(y, matrix):
        result = qd.regress(poisson, y, matrix, estimator=estimator)
        return list(result.params.values()), result.status

    ys = np.stack([DATA.y, DATA.y[::-1], -DATA.y])
    found, status = jax.jit(jax.vmap(coefficients, (0, None)))(ys, X)
    assert list(status) == ["converged", "converged", "not_finite"]
    expected = qd.regress(poisson, FORMULA, DATA, estimator=estimator)
    assert_allclose(np.array(found)[:, 0], estimates(expected), rtol=1e-7)


def test_edges():
    zeros_in_c = DATA.assign(y=DATA.y * (DATA.group != "c"))
    with pytest.warns(RuntimeWarning, match=r"domain: group\[T.c\] → -inf\."):
        result = qd.regress(poisson, FORMULA, zeros_in_c, estimator=MLE)
    assert np.isnan(errors(result)).tolist() == [False, False, True, False]
    with pytest.warns(RuntimeWarning, match="boundary"):
        result = qd.regress(poisson, "y ~ group", zeros_in_c, link="identity", estimator=MLE)
    assert np.all(result.predict().params["lam"] > 0)
    with pytest.warns(RuntimeWarning, match="size → inf, the Poisson limit"):
        qd.regress(negative_binomial, FORMULA, DATA.assign(y=1 + DATA.y % 3), estimator=MLE)


def test_models_that_are_not_nested_are_refused():
    full = qd.regress(poisson, FORMULA, DATA, estimator=MLE)
    other = qd.regress(poisson, "y ~ years", DATA, estimator=MLE)
    with pytest.raises(ValueError, match="not nested"):
        qd.likelihood_ratio_test(full, other)


@pytest.mark.parametrize(
    ("formula", "changes", "options", "cause"),
    [
        (FORMULA, {"x": DATA.x.mask(DATA.index == 7)}, {}, "'x' has 1 missing values.*position 7"),
        (FORMULA, {"group": DATA.group.mask(DATA.index == 7)}, {}, "'group' has 1 missing"),
        ("y ~ scale(x)", {"x": DATA.x.mask(DATA.index == 7)}, {}, "'x' has 1 missing"),
        (FORMULA, {"y": DATA.y + 0.5}, {}, "column 'y'.*fractional"),
        ("y ~ x + z", {"z": 2 * DATA.x + 1}, {}, "'z' is collinear with 'Intercept', 'x'"),
        ("y ~ np.log(x)", {}, {}, r"'np.log\(x\)' is missing or not finite"),
        ("y ~ gruop", {}, {}, "no column 'gruop'. Did you mean 'group'"),
        ("yy ~ x", {}, {}, "no column 'yy'"),
        ("~ x", {}, {}, "needs a response"),
        (
            FORMULA,
            {"years": DATA.years - DATA.years[3]},
            {"exposure": "years"},
            "'years' must be pos",
        ),
        (FORMULA, {}, {"frequency": "x"}, "column 'x' at position 1 is negative"),
        (FORMULA, {}, {"link": "logit"}, "does not suit lam"),
        (FORMULA, {}, {"bins": {"x": [0, 1]}}, "'x' has the value .* outside its bins"),
        ({"mu": FORMULA}, {}, {}, "'mu' cannot have a formula"),
    ],
)
def test_bad_input_names_the_column(formula, changes, options, cause):
    with pytest.raises(ValueError, match=cause):
        qd.regress(poisson, formula, DATA.assign(**changes), **options)


def test_bad_new_data():
    result = qd.regress(poisson, FORMULA, DATA, estimator=MLE)
    with pytest.raises(ValueError, match="'group' has the level 'd'"):
        result.predict({"x": [0.0], "group": ["d"]})
    with pytest.raises(ValueError, match="no column 'x'"):
        result.predict({"group": ["a"]})


def test_rows_are_never_matched_across_different_indexes():
    with pytest.raises(ValueError, match="index of the exposure differs"):
        qd.regress(poisson, FORMULA, DATA[::-1], exposure=DATA.years)
    result = qd.regress(poisson, FORMULA, DATA, exposure=DATA.years, estimator=MLE)
    assert_allclose(result.predict().mean(), DATA.years * np.exp(X @ estimates(result)))
