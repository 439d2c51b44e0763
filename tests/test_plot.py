"""What each plot draws, and how results show in a notebook."""

import io
from functools import cache

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxqd as qd
from jaxqd import aggregate, plot
from jaxqd.families import poisson, zeta

KICKS = np.array([109, 65, 22, 3, 1])
EXPECTED = 200 * np.append(stats.poisson.pmf(range(4), 0.61), stats.poisson.sf(3, 0.61))
NAME = r"_<b>$\x$"


def phi(i, lam):
    return lam / i


phi.__name__ = NAME
oddly_named = qd.family(params={"lam": qd.positive})(phi)


@cache
def fitted():
    return qd.fit(oddly_named, qd.datasets.load("horse_kicks"), qd.MLE())


@cache
def studies():
    truths = {2.5: poisson(lam=2.5), 2: poisson(lam=2.0)}
    return qd.simulate_grid(truths, n=500, replicates=1000, key=jax.random.key(0))


def drawn(function, result, **options):
    ax = Figure().subplots()
    assert function(result, ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return ax


def test_frequencies_and_rootogram():
    ax = drawn(plot.frequencies, fitted())
    assert [bar.get_height() for bar in ax.patches] == KICKS.tolist()
    assert_allclose(ax.lines[0].get_ydata(), EXPECTED)
    assert len(ax.get_legend().texts) == 2
    ax = drawn(plot.rootogram, fitted())
    assert_allclose([bar.get_y() for bar in ax.patches], np.sqrt(EXPECTED) - np.sqrt(KICKS))
    table = fitted().frequencies()
    assert_allclose([table.observed.sum(), table.expected.sum()], 200)
    assert_allclose(table.expected[:4], EXPECTED[:4])


def test_a_wide_table_is_pooled_without_loss():
    draws = np.random.default_rng(0).poisson(1e5, 500)
    ax = drawn(plot.frequencies, qd.fit(poisson, draws, qd.MLE()))
    assert len(ax.patches) <= 61
    assert_allclose(
        [sum(bar.get_height() for bar in ax.patches), ax.lines[0].get_ydata().sum()], 500
    )
    with pytest.raises(ValueError, match="different data"):
        plot.frequencies([fitted(), qd.fit(oddly_named, [0, 1, 1], qd.MLE())], ax)


def test_ratios():
    line, points = drawn(plot.ratios, fitted()).lines
    assert_allclose(line.get_xydata().T, [[1, 2, 3, 4], 0.61 / np.arange(1, 5)])
    assert_allclose(points.get_ydata(), KICKS[1:] / KICKS[:-1])


def test_log_ratios_by_class():
    seal = qd.datasets.load_frame("seal_policies").rename(columns={"age": "a<b"})
    result = qd.regress(zeta, "count ~ `a<b`", seal, frequency="frequency", estimator=qd.MLE())
    lines = drawn(plot.log_ratios, result).lines
    slopes = result.predict({"a<b": range(20, 71, 10)}).params["rho"] + 1
    for line, slope in zip(lines[::2], slopes, strict=True):
        assert_allclose(line.get_ydata(), slope * line.get_xdata())
    assert_allclose(lines[1].get_xydata(), np.log([[1 / 2, 6 / 94]]))
    assert_allclose(drawn(plot.frequencies, result).lines[0].get_ydata().sum(), 2000)
    assert "a&lt;b" in result._repr_html_()


def test_studies():
    study = studies()[2, 500, "QDE()"]
    heights, edges, _ = drawn(plot.sampling_distribution, study).patches[0].get_data()
    assert_allclose(heights, np.histogram(study.params["lam"], edges, density=True)[0])
    sizes, rates = drawn(plot.pvalues, study).lines[0].get_data()
    assert rates[sizes == 0.05] == study.summary().rejection["lam"]
    curve = drawn(plot.power, studies(), level=0.9).lines[0].get_xydata()
    assert_allclose(curve, studies().summary(0.9)[["distribution", "rejection"]][::-1])
    frame = studies().to_frame()
    assert frame[frame.distribution == 2].estimate.tolist() == study.params["lam"].tolist()
    assert "coverage" in study._repr_html_()
    assert studies()._repr_html_().count("<tr>") == 3


def test_sums():
    total = aggregate.compound(poisson(lam=3.0), [0, 1], step=10)
    ax = drawn(plot.aggregate, total, levels=[0.5, 0.99])
    assert [line.get_xdata()[0] for line in ax.lines] == [30, 80]
    assert_allclose(ax.patches[0].get_data().values[:9], stats.poisson.pmf(range(9), 3))
    assert_allclose(total.to_frame().loc[20], [stats.poisson.pmf(2, 3), stats.poisson.cdf(2, 3)])
    assert "mean 30, variance 300" in total._repr_html_()

    pair = aggregate.bivariate(0, [0.3, 0.7], [0.5, 0.25, 0.25])
    expected = np.outer([0.3, 0.7], [0.5, 0.25, 0.25])
    assert_allclose(drawn(plot.heatmap, pair).images[0].get_array(), expected)
    assert_allclose(pair.to_frame(), expected)
    assert "<td>0.175</td>" in pair._repr_html_()
    with pytest.raises(TypeError, match="takes a Fit or Regression, not a Lattice"):
        plot.rootogram(total)


def test_a_two_way_fit():
    table = qd.datasets.accidents().to_numpy()
    fit = aggregate.fit_bivariate(poisson, table)
    shared, first, second = (stats.poisson(float(lam)).pmf for lam in fit.params.values())
    k, n, m = np.ogrid[:7, :7, :8]
    expected = 79 * (shared(k) * first(n - k) * second(m - k)).sum(axis=0)
    assert_allclose(drawn(plot.heatmap, fit).images[0].get_array(), expected)
    assert_allclose(fit.frequencies()["expected"].unstack(), expected)
    assert_allclose(fit.frequencies()["observed"].unstack(), table)


def test_tables_escape_names():
    fit = fitted()
    for result in (fit, fit.summary(), qd.check_family(oddly_named, {"lam": 1.0})):
        assert "&lt;b&gt;" in result._repr_html_()
        assert "<b>" not in result._repr_html_()
    assert_allclose(fit.to_frame().loc["lam"], [0.61, (0.61 / 200) ** 0.5, *fit.confint()["lam"]])
    test = fit.gof(method="pearson")
    assert "<th>2+</th><td>26</td>" in test._repr_html_()
    assert test.to_frame().iloc[0].tolist() == [test.statistic, test.df, test.pvalue]
    assert "<th>0</th><td>109</td>" in fit.data._repr_html_()
    assert jax.tree.map(lambda leaf: np.stack([leaf] * 2), fit)._repr_html_() is None
