import jax
import numpy as np
import pytest
import support
from numpy.testing import assert_allclose
from scipy import stats
from support import table

import jaxqd as qd
from jaxqd import families

FREQUENCIES = np.random.default_rng(0).multinomial(2000, support.negative_binomial_pmf(80, 4, 3))
DATA = table(FREQUENCIES)
UPPER = np.flatnonzero(FREQUENCIES)[-1]


def pearson(pmf, cells, ddof):
    observed = FREQUENCIES[cells]
    return stats.chisquare(observed, pmf[cells] / pmf[cells].sum() * observed.sum(), ddof=ddof)


def assert_same(test, expected):
    assert_allclose([test.statistic, test.pvalue], expected, rtol=1e-6)


@pytest.mark.parametrize("estimator", [qd.QDE(), qd.QDE(jacobian="observed")])
def test_simple_test_is_pearsons_on_the_range(estimator):
    distribution = families.negative_binomial(mean=4, size=3)
    pmf = support.negative_binomial_pmf(UPPER + 1, 4, 3)
    test = qd.gof(distribution, DATA, estimator=estimator)
    assert list(test.cells) == list(np.flatnonzero(2000 * pmf / pmf.sum() >= 5))
    assert test.df == len(test.cells) - 1
    assert_same(test, pearson(pmf, test.cells, 0))
    everything = qd.gof(distribution, DATA, "fit", estimator=estimator)
    assert_same(everything, pearson(pmf, np.arange(UPPER + 1), 0))


@pytest.mark.parametrize("estimator", [qd.QDE(), qd.QDE(weights="identity")])
def test_composite_test_minimises_again_on_well_filled_cells(estimator):
    test = qd.fit(families.negative_binomial, DATA, estimator).gof()
    last = test.cells[-1]
    assert last < UPPER
    theta = support.conditional_mle(support.negative_binomial_pmf, FREQUENCIES, 0, last, (4, 3))
    assert test.df == last - 2
    assert_same(test, pearson(support.negative_binomial_pmf(last + 1, *theta), test.cells, 2))


def test_papers_statistic_on_the_estimation_range():
    result = qd.fit(families.polya_aeppli, DATA, qd.QDE(boundary_rows=False, upper=15))
    test, equations = result.gof(cells="fit"), result.equations()
    distance = equations.residuals @ np.linalg.solve(equations.sigma, equations.residuals)
    assert test.df == 15 + 1 - 2 - 2
    assert_same(test, [2000 * distance, stats.chi2.sf(2000 * distance, 12)])


def test_wrong_model_is_rejected_and_truncation_is_not():
    assert qd.fit(families.poisson, DATA).gof().pvalue < 1e-50
    truncated = table(1e5 * stats.poisson.pmf(np.arange(2, 6), 5.0), start=2)
    assert qd.gof(families.poisson(lam=5), truncated).statistic < 1e-15


def test_too_few_cells_points_to_the_bootstrap():
    result = qd.fit(families.negative_binomial, table([30, 9, 3, 1, 1, 1]))
    with pytest.warns(RuntimeWarning, match="bootstrap"):
        test = result.gof()
    assert test.df == 0
    assert np.isnan(test.pvalue)
    assert "bootstrap" in result.summary()
    assert 0.05 < result.gof("fit", bootstrap=500, key=jax.random.key(0)).pvalue <= 1


def test_bootstrap_agrees_with_chi_square_in_large_samples():
    result = qd.fit(families.negative_binomial, DATA)
    pvalue = float(result.gof().pvalue)
    bootstrapped = result.gof(bootstrap=4000, key=jax.random.key(0))
    assert abs(bootstrapped.pvalue - pvalue) < 4 * np.sqrt(pvalue * (1 - pvalue) / 4000)
    with pytest.raises(ValueError, match="key="):
        result.gof(bootstrap=100)
