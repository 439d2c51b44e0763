"""Two-step weights and differences of D², against dense matrices and SciPy."""

import jax
import numpy as np
import pytest
import support
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import clustered_pmf, estimates, negative_binomial_pmf, table

import jaxqd as qd
from jaxqd import families as F

TWO_STEP = qd.QDE(weights="two_step")
COUNTS = np.array([60, 96, 118, 81, 66, 33, 25, 0, 9, 4])
CELLS = np.arange(COUNTS.size)
pytestmark = support.CUT_SHORT


def two_step(matrices, pmfs, tables, start):
    """`matrices(θ)` has A for each class."""

    def minimise(roots):
        def residuals(x):
            parts = zip(roots, matrices(x), tables, strict=True)
            return np.concatenate([np.linalg.solve(L, A @ f / f.sum()) for L, A, f in parts])

        return optimize.least_squares(residuals, start, "3-point", xtol=1e-15, ftol=None, gtol=None)

    first = minimise([np.eye(len(A)) for A in matrices(start)]).x
    parts = zip(matrices(first), pmfs(first), tables, strict=True)
    best = minimise([np.linalg.cholesky(A * p / p.sum() @ A.T / f.sum()) for A, p, f in parts])
    return best.x


def poisson_rows(lam):
    return (np.eye(CELLS.size) - np.diag(lam / CELLS[1:], -1))[1:]


def test_two_step_of_order_two():
    def rows(x):
        return [poisson_rows(x[0]) - np.diag(2 * x[1] / CELLS[2:], -2)[1:]]

    best = two_step(rows, lambda x: [clustered_pmf(10, *x)], [COUNTS], [1.5, 0.5])
    fit = qd.fit(F.hermite, table(COUNTS), TWO_STEP)
    assert_allclose(estimates(fit), best, rtol=1e-7)
    assert_allclose(fit.gof().statistic, qd.fit(F.hermite, table(COUNTS)).gof().statistic)


def test_two_step_regression():
    tables = [COUNTS, np.array([9, 25, 60, 70, 77, 51, 40, 20, 9, 6])]
    best = two_step(
        lambda x: [poisson_rows(lam) for lam in np.exp(np.cumsum(x))],
        lambda x: [stats.poisson.pmf(CELLS, lam) for lam in np.exp(np.cumsum(x))],
        tables,
        [1.0, 0.3],
    )
    data = {"y": np.tile(CELLS, 2), "x": np.repeat([0, 1], 10), "n": np.concatenate(tables)}
    result = qd.regress(F.poisson, "y ~ x", data, frequency="n", estimator=TWO_STEP)
    assert_allclose(estimates(result), best, rtol=1e-7)


def test_two_step_has_the_derivative_of_both_steps():
    def lam(counts):
        return qd.fit(F.poisson, table(counts), TWO_STEP).params["lam"]

    step = np.eye(10)[2]
    value, slope = jax.jit(lambda x: jax.jvp(lam, (x,), (step,)))(1.0 * COUNTS)
    assert_allclose(value, lam(COUNTS), rtol=1e-9)
    assert_allclose(slope, (lam(COUNTS + 0.01 * step) - lam(COUNTS - 0.01 * step)) / 0.02, 1e-5)


def poisson_pmf(size, lam):
    return stats.poisson.pmf(np.arange(size), lam)


def pearson(pmf, counts, lower, upper, start):
    """At the conditional MLE."""
    p = pmf(upper + 1, *support.conditional_mle(pmf, counts, lower, upper, start))[lower:]
    observed = counts[lower : upper + 1]
    return stats.chisquare(observed, observed.sum() * p / p.sum()).statistic


@pytest.mark.parametrize(("cells", "upper"), [("fit", 9), ("expected", 7)])
def test_difference_of_pearson_statistics(cells, upper):
    fall = pearson(poisson_pmf, COUNTS, 1, upper, [2.5])
    fall -= pearson(negative_binomial_pmf, COUNTS, 1, upper, [2.5, 6])
    data = table(COUNTS[1:], 1)
    null, full = qd.fit(F.poisson, data), qd.fit(F.negative_binomial, data)
    test = qd.distance_difference_test(null, full, cells)
    assert list(test.cells) == list(range(1, upper + 1))
    assert_allclose([test.statistic, test.df], [fall, 1], rtol=1e-5)
    assert_allclose(test.pvalue, stats.chi2.sf(fall, 1) / 2, rtol=1e-4)
    if cells == "expected":
        p = poisson_pmf(10, *estimates(null))[1:]
        assert np.sum(COUNTS[1:].sum() * p / p.sum() >= 5) == upper
        assert repr(qd.overdispersion_test(data, qd.QDE())) == repr(test)


def test_a_null_inside_the_domain():
    data = table(COUNTS)
    full, null = (qd.fit(F.negative_binomial, data, fixed=x) for x in (None, {"size": 4}))
    test = qd.distance_difference_test(full, null, "fit")
    fall = null.gof("fit").statistic - full.gof("fit").statistic
    assert_allclose([test.statistic, test.pvalue], [fall, stats.chi2.sf(fall, 1)])


def test_gross_overdispersion_is_seen():
    y = np.random.default_rng(0).negative_binomial(1, 1 / 41, 400)
    assert qd.overdispersion_test(y, qd.QDE()).pvalue < 1e-10


def test_regressions_share_the_finer_classes():
    tables = np.array([COUNTS, [9, 25, 60, 70, 77, 51, 40, 20, 9, 6]])
    data = {"y": np.tile(CELLS, 2), "x": np.repeat([0, 1], 10), "n": tables.ravel()}
    full, null = (qd.regress(F.poisson, text, data, frequency="n") for text in ("y ~ x", "y ~ 1"))
    p = poisson_pmf(10, *support.conditional_mle(poisson_pmf, tables.sum(axis=0), 0, 9, [3]))
    fall = sum(
        stats.chisquare(f, f.sum() * p / p.sum()).statistic - pearson(poisson_pmf, f, 0, 9, [3])
        for f in tables
    )
    test = qd.distance_difference_test(full, null, "fit")
    assert_allclose([test.statistic, test.df], [fall, 1], rtol=1e-5)


def test_fits_that_cannot_be_compared():
    data, rows = table(COUNTS), qd.QDE(boundary_rows=False)
    full = qd.fit(F.hermite, data)
    for first, second, cause in [
        (full, qd.fit(F.poisson, data, qd.MLE()), "likelihood_ratio_test"),
        (full, qd.fit(F.poisson, data, qd.QDE(upper=6)), "the same QDE"),
        (full, qd.fit(F.poisson, table(COUNTS[:-1])), "different data"),
        (full, qd.fit(F.geometric, data), "not nested"),
        (qd.fit(F.hermite, data, rows), qd.fit(F.poisson, data, rows), "boundary_rows=True"),
    ]:
        with pytest.raises(ValueError, match=cause):
            qd.distance_difference_test(first, second)
    with pytest.warns(RuntimeWarning, match="too few cells"):
        assert np.isnan(qd.overdispersion_test(table([30, 9, 2, 1]), qd.QDE()).pvalue)
