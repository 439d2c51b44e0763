"""Counts that were seen as classes, from the likelihood to the plots."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import estimates

import jaxqd as qd
from jaxqd.cli import main
from jaxqd.families import binomial, geometric, negative_binomial, poisson, zeta

MLE = qd.MLE()
CLASSES = {0: 30, "1-2": 90, "3-4": 55, "5+": 25}
OBSERVED = np.array(list(CLASSES.values()))


def shares(law, firsts):
    return -np.diff(law.sf(np.array(firsts) - 1), append=0)


@pytest.mark.parametrize("family", [poisson, support.bare_poisson])
def test_the_mle_and_its_error(family):
    def loglik(lam):
        return OBSERVED @ np.log(shares(stats.poisson(lam), [0, 1, 3, 5]))

    result = qd.fit(family, CLASSES, MLE)
    (lam,) = estimates(result)
    assert_allclose([lam, result.loglik], [2.305517, loglik(lam)], atol=5e-7)
    curvature = (2 * loglik(lam) - loglik(lam + 1e-4) - loglik(lam - 1e-4)) / 1e-8
    assert_allclose(result.stderr["lam"], curvature**-0.5, rtol=1e-5)


@given(st.lists(st.integers(1, 9), min_size=3, max_size=6), st.booleans(), st.floats(2, 12))
def test_exact_frequencies_of_any_classes_give_the_truth(widths, is_open, mean):
    firsts = np.cumsum([0, *widths])
    labels = [f"{a}-{b - 1}" for a, b in zip(firsts, firsts[1:], strict=False)]
    labels.append(f"{firsts[-1]}+" if is_open else f"{firsts[-1]} to 400")
    frequencies = 1e3 * shares(stats.nbinom(3, 3 / (3 + mean)), firsts)
    result = qd.fit(negative_binomial, dict(zip(labels, frequencies, strict=True)), MLE)
    assert_allclose(estimates(result), [mean, 3], rtol=1e-6)


def test_classes_that_reach_beyond_the_support():
    frequencies = 500 * shares(stats.zipf(2.5), [1, 3, 10])
    result = qd.fit(zeta, dict(zip(["≤2", "3-9", "10+"], frequencies, strict=True)), MLE)
    assert_allclose(estimates(result), 1.5)
    assert_allclose(result.gof(method="pearson").observed, frequencies)
    frequencies = 500 * shares(stats.binom(8, 0.4), [0, 3, 5])
    result = qd.fit(binomial(8), dict(zip(["<3", "3-4", "5-20"], frequencies, strict=True)), MLE)
    assert_allclose(result.gof(method="pearson").expected, frequencies)
    assert list(result.frequencies().index) == ["0-2", "3-4", "5-8"]
    with pytest.raises(ValueError, match="9-12 is outside the support"):
        qd.fit(binomial(8), {"0-8": 5, "9-12": 1}, MLE)


def test_under_jit():
    def lam(frequencies):
        return qd.fit(poisson, qd.Counts.from_table(["0", "1-2", "3-9"], frequencies), MLE).params

    assert_allclose(jax.jit(lam)(OBSERVED[:3])["lam"], lam(OBSERVED[:3])["lam"], rtol=1e-9)


def test_tests_tables_and_plots():
    result = qd.fit(poisson, CLASSES, MLE)
    expected = 200 * shares(stats.poisson(result.params["lam"]), [0, 1, 3, 5])
    test = result.gof(method="pearson")
    assert_allclose([test.statistic, test.pvalue], stats.chisquare(OBSERVED, expected, ddof=1))
    assert repr(test) in result.summary()
    assert_allclose(result.frequencies(), np.c_[OBSERVED, expected])
    assert list(result.gof([0, 3, 5], method="likelihood_ratio").observed) == [120, 55, 25]
    assert qd.gof(poisson(lam=2), CLASSES, method="pearson").df == 3
    ax = qd.plot.frequencies([result, qd.fit(geometric, CLASSES, MLE)])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0", "1-2", "3-4", "5+"]
    assert_allclose(ax.lines[0].get_ydata(), expected)
    assert_allclose(qd.plot.rootogram(result).lines[0].get_ydata(), np.sqrt(expected))

    table = qd.compare([geometric, poisson, negative_binomial], CLASSES)
    assert_allclose(table.pearson_pvalue["poisson"], test.pvalue)
    assert table.distance.isna().all()
    statistic = 2 * (table.loglik["negative_binomial"] - table.loglik["poisson"])
    larger = qd.fit(negative_binomial, CLASSES, MLE)
    for test in (qd.overdispersion_test(CLASSES), qd.likelihood_ratio_test(larger, result)):
        assert_allclose(test.pvalue, stats.chi2.sf(statistic, 1) / 2)


def test_a_gap_between_classes_is_an_empty_class():
    result = qd.fit(poisson, {"0-1": 60, "4-5": 40}, MLE)
    assert result.frequencies().observed.to_dict() == {"0-1": 60, "2-3": 0, "4-5": 40, "6+": 0}
    assert list(result.gof(method="pearson").observed) == [60, 0, 40]


def test_what_needs_single_values_says_so():
    result = qd.fit(poisson, CLASSES, MLE)
    for call, cause in [
        (lambda: qd.fit(poisson, CLASSES), r"seen as classes\. Use qd\.MLE"),
        (result.gof, "Use method='pearson'"),
        (lambda: qd.gof(poisson(lam=2), CLASSES), "Use method='pearson'"),
        (lambda: result.gof([0, 2, 5], method="pearson"), "inside the observed class 1-2"),
        (lambda: result.confint(bootstrap=9, key=jax.random.key(0)), "bootstrap does not take"),
        (lambda: qd.plot.ratios(result), "no ratio to plot"),
        (lambda: qd.fit(poisson, {0: 5, "1-99999999": 3}, MLE), "The limit is"),
        (
            lambda: qd.wald_test(result, qd.fit(poisson, {0: 30, 1: 90, 3: 55, "5+": 25}, MLE)),
            "differ",
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_the_command(tmp_path, capsys):
    path = tmp_path / "classes.csv"
    path.write_text("count,frequency\n0,30\n1-2,90\n3 to 4,55\n5+,25\n")
    assert main(["fit", str(path), "--family", "poisson", "--estimator", "mle", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["params"]["lam"], record["gof"]["df"]) == (pytest.approx(2.305517), 2)


def test_a_censored_response(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 3, 600)
    y = rng.poisson(np.exp(0.6 + 0.5 * x))
    # Half of the rows were recorded more coarsely than the others.
    coarse = np.arange(600) % 2 == 0
    firsts = np.where(y <= 1, 0, np.where(coarse & (y >= 5), 5, np.minimum(y, 8)))
    lasts = np.where(y <= 1, 1, np.where(y >= np.where(coarse, 5, 8), np.inf, y))
    labels = [
        f"{a}+" if b > 99 else "≤1" if a == 0 else str(a)
        for a, b in zip(firsts, lasts, strict=True)
    ]
    frame = pd.DataFrame({"x": x, "y": labels})

    def loss(beta):
        law = stats.poisson(np.exp(beta[0] + beta[1] * x))
        return -np.log(law.sf(firsts - 1) - law.sf(lasts)).sum()

    best = optimize.minimize(
        loss, [0.5, 0.5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    )
    frame.to_csv(tmp_path / "rows.csv", index=False)
    for family, data in [(poisson, frame), (support.bare_poisson, tmp_path / "rows.csv")]:
        result = qd.regress(family, "y ~ x", data, estimator=MLE)
        assert_allclose([*estimates(result), result.loglik], [*best.x, -best.fun], rtol=1e-6)
    table, law = result.frequencies(), stats.poisson(np.exp(best.x[0] + best.x[1] * x))
    assert list(table.index) == ["0-1", "2", "3", "4", "5+"]
    assert_allclose(table.loc["5+"], [np.sum(y >= 5), law.sf(4).sum()], rtol=1e-6)
    assert result.gof(method="pearson").pvalue > 0.01
    assert len(qd.plot.rootogram(result).patches) == 5
    with pytest.raises(ValueError, match=r"Use qd\.MLE"):
        qd.regress(poisson, "y ~ x", frame)
