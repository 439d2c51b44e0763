"""Doray & Arsenault (2002): the zeta regression of Seal's data. Their b is the intercept + 1."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxqd as qd
from jaxqd.families import zeta

SEAL = qd.datasets.load_frame("seal_policies")
PAPER = qd.QDE(form="log_ratio", upper="first_gap")
MLE = qd.MLE()
AGES = [20, 30, 40, 50, 60, 70]


def regress(estimator, data=SEAL, formula="count ~ age", **options):
    return qd.regress(
        zeta, formula, data, frequency="frequency", link="identity", estimator=estimator, **options
    )


def a_and_b(result):
    return [result.params["age"], result.params["Intercept"] + 1]


def as_printed(cov):
    return [cov[1, 1], cov[0, 1], cov[0, 0]]


@pytest.mark.slow
def test_qde_its_distance_and_both_covariances():
    result = regress(PAPER)
    assert_allclose(a_and_b(result), [-0.02785616, 4.36553612], atol=1e-8, rtol=0)
    test = result.gof(cells="fit")
    assert (test.df, round(float(test.statistic), 6)) == (20, 12.438106)
    assert_allclose(as_printed(result.cov), [3.94136e-5, -1.86150e-3, 9.29005e-2], rtol=5e-6)
    long = qd.efficiency(result.design, qd.QDE(form="log_ratio", upper=251)).cov
    assert_allclose(as_printed(long), [2.13361e-5, -1.02895e-3, 5.28242e-2], rtol=5e-6)

    classes = result.classes(cells="fit")
    assert classes.age.tolist() == AGES
    assert classes.rows.tolist() == [1, 3, 3, 7, 4, 4]
    assert_allclose(classes.statistic.sum(), test.statistic)


def test_mle_and_the_tests_of_no_age_effect():
    result, null = regress(MLE), regress(MLE, formula="count ~ 1")
    assert_allclose(a_and_b(result), [-0.0250794, 4.288308], rtol=2e-6)
    assert_allclose(as_printed(result.cov), [2.31355e-5, -1.10190e-3, 5.59269e-2], rtol=5e-6)
    assert_allclose(null.params["Intercept"] + 1, 3.151614, rtol=2e-7)
    test = qd.likelihood_ratio_test(result, null)
    assert_allclose([test.statistic, test.pvalue], [26.20145, stats.chi2.sf(26.20145, 1)], 1e-5)
    assert round(float(qd.wald_test(result, null).statistic) ** 0.5, 2) == 5.21
    assert_allclose(result.confint()["age"], [-0.03451, -0.01565], atol=5e-6)


@pytest.mark.parametrize(
    ("estimator", "printed"),
    [
        (PAPER, [2.96963, 2.50960, 2.18873, 2.01432, 1.82645, 1.15345, 2.13883]),
        (MLE, [3.49709, 2.55486, 2.19805, 2.02428, 1.87565, 1.53054, 2.151614]),
    ],
)
def test_rho_by_class_and_pooled(estimator, printed):
    tables = [qd.datasets.load("seal_policies", age=age) for age in AGES]
    tables.append(qd.datasets.load("seal_policies"))
    found = [qd.fit(zeta, table, estimator).params["rho"] for table in tables]
    assert_allclose(found, printed, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("shift", "b"), [(-5, 4.22626), (0, 4.36554), (5, 4.50482)])
def test_table_3(shift, b):
    result = regress(PAPER, SEAL.assign(age=SEAL.age + shift))
    assert_allclose(a_and_b(result), [-0.0278562, b], rtol=2e-6)


def test_binning_continuous_ages_gives_the_papers_classes():
    people = SEAL.loc[SEAL.index.repeat(SEAL.frequency)].assign(frequency=1)
    people["age"] += np.random.default_rng(0).uniform(-5, 5, len(people))
    result = regress(PAPER, people, bins={"age": range(15, 76, 10)})
    assert_allclose(a_and_b(result), a_and_b(regress(PAPER)))
    assert_allclose(*result.predict({"age": [15, 24.9]}).params["rho"])


def test_table_4():
    printed = [
        [91.2, 6.5, 1.4, 0.5, 0.2, 0.1, 0.1],
        [343.6, 29.7, 7.1, 2.6, 1.2, 0.6, 0.4, 0.2, 0.1, 0.1, 0.1, 0.1],
        [594.5, 62.4, 16.7, 6.6, 3.2, 1.8, 1.1, 0.7, 0.5, 0.3, 0.2, 0.2, *[0.1] * 5],
        [431.5, 55.0, 16.5, 7.0, 3.6, 2.1, 1.3, 0.9, 0.6, 0.5, 0.3, 0.3, 0.2, 0.2, *[0.1] * 4],
        [173.2, 26.8, 9.0, 4.1, 2.3, 1.4, 0.9, 0.6, 0.5, 0.4, 0.3, 0.2, 0.2, *[0.1] * 5],
        [60.3, 11.3, 4.2, 2.1, 1.2, 0.8, 0.5, 0.4, 0.3, 0.2, 0.2, *[0.1] * 7],
    ]
    table = regress(PAPER).frequencies(by_class=True)
    for age, column in zip(AGES, printed, strict=True):
        assert_allclose(table[table.age == age].expected[: len(column)], column, atol=0.05)
    assert table[table.age == 70].observed.tolist()[:6] == [59, 12, 8, 2, 2, 0]
    assert_allclose(table.expected.sum(), 2000)


def paper_design(a, b):
    classes = {"age": AGES, "w": [100, 386, 689, 521, 221, 83]}
    params = {"Intercept": b - 1, "age": a}
    return qd.design(zeta, "~ age", classes, params, frequency="w", link="identity")


@pytest.mark.parametrize(
    ("a", "b", "ratios", "overall"),
    [
        (-0.01, 2.5, (1.13155, 1.10281), 1.2508),
        (-0.01, 3.0, (1.01527, 1.01190), 1.0275),
        (-0.01, 3.5, (1.00162, 1.00125), 1.0030),
        (-0.01, 4.0, (1.00016, 1.00012), 1.0002),
        (-0.01, 4.5, (1.00001, 1.00001), 1.0001),
        (-0.02, 3.5, (1.02944, 1.02039), 1.0475),
        (-0.02, 4.0, (1.00323, 1.00224), 1.0049),
        (-0.02, 4.5, (1.00032, 1.00022), 1.0006),
        (-0.03, 4.0, (1.06613, 1.04354), 1.1050),
        (-0.03, 4.5, (1.00758, 1.00510), 1.0112),
        (-0.03, 5.0, (1.00078, 1.00053), 1.0012),
        (-0.04, 5.0, (1.01836, 1.01207), 1.0280),
    ],
)
def test_table_5(a, b, ratios, overall):
    result = qd.efficiency(paper_design(a, b), qd.QDE(form="log_ratio", upper=251))
    assert_allclose([1 / result.params["age"], 1 / result.params["Intercept"]], ratios, atol=1e-5)
    assert_allclose(1 / result.overall, overall, atol=3e-4)


@pytest.mark.slow
def test_simulated_mle_reaches_the_bound():
    study = qd.simulate(
        paper_design(-0.02, 4.0), replicates=1500, key=jax.random.key(0), estimator=MLE
    )
    summary = study.summary()
    assert list(summary.index) == ["Intercept", "age"]
    assert (summary.failures == 0).all()
    assert (abs(summary.efficiency - 1) < 4 * summary.efficiency_mcse).all()
    assert (abs(summary.coverage - 0.95) < 4 * summary.coverage_mcse).all()


def test_a_class_without_rows_is_reported():
    lone = SEAL[(SEAL.age > 20) | (SEAL["count"] == 1)]
    with pytest.warns(RuntimeWarning, match="1 of 6 classes give no row.*94 obs.*age = 20"):
        result = regress(PAPER, lone)
    assert_allclose(a_and_b(result), a_and_b(regress(PAPER, SEAL[SEAL.age > 20])), rtol=1e-7)


def test_pearson_by_class_and_overall():
    result = regress(MLE)
    classes, test = (
        result.classes([1, 2, 3], method="pearson"),
        result.gof([1, 2, 3], method="pearson"),
    )
    shares = np.diff(
        stats.zipf.cdf([0, 1, 2], float(result.predict({"age": [40]}).params["rho"][0]) + 1),
        append=1,
    )
    assert_allclose(classes.statistic[2], stats.chisquare([590, 66, 33], 689 * shares).statistic)
    assert_allclose([test.statistic, test.df], [classes.statistic.sum(), 12 - 2])
