"""Correlated sums and the cluster model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sums import PAPERS, assert_matches, slope
from support import estimates, table

import jaxqd as qd
from jaxqd import aggregate
from jaxqd import families as F
from jaxqd.aggregate import cluster_family, cluster_sum, correlated_binomial, correlated_sum

SEVERITY = [0.4, 0.3, 0.2, 0.1]
TRUTH = {"p1": 0.3, "alpha1": 0.6, "alpha2": 0.2, "rho1": 0.4, "rho2": 0.7}


def count_of(case):
    return case.get("n") or case.get("count_pmf") or F.poisson(lam=case["count_poisson_mean"])


SUMS = {
    "correlated_binomial": lambda c: correlated_binomial(c["n"], c["alpha"], c["rho"]),
    "equicorrelated_sum": lambda c: correlated_sum(count_of(c), c["severity"], c["rho"]),
    "random_sum": lambda c: correlated_sum(count_of(c), c["severity"], c["rho"]),
    "reinsurer_count": lambda c: aggregate.reinsurer_count(count_of(c), SEVERITY, 1.5, c["rho"]),
    "reinsurer_amount": lambda c: aggregate.reinsurer_total(
        count_of(c), c["severity"], c["retention"], c["rho"]
    ),
    "clusters": lambda c: cluster_sum(c["n"], c["p"], c["alpha"], c["rho"]),
}


@pytest.mark.parametrize("name", SUMS)
def test_reference(name):
    for case in PAPERS[name]:
        total = SUMS[name](case)
        assert_matches(total.probabilities, case["pmf"])
        pmf, cells = np.asarray(total.probabilities), np.arange(total.size)
        mean = pmf @ cells
        assert_matches([pmf.sum(), total.mean(), total.var()], [1, mean, pmf @ (cells - mean) ** 2])


def test_the_range_of_rho():
    lowest = -(0.3**9) / (1 - 0.3**9)
    assert_allclose(correlated_binomial(10, 0.3, lowest).pmf(10), 0, atol=1e-19)
    for build, limit in [
        (lambda: correlated_binomial(10, 0.3, -0.1), "-1.968"),
        (lambda: correlated_binomial(10, 0.3, 1.01), "-1.968"),
        (lambda: correlated_sum(F.poisson(lam=2), [0.7, 0.3], -0.01), "0"),
        (lambda: correlated_sum(2, SEVERITY, -0.2), "-0.111"),
        (lambda: cluster_sum(10, [0.5, 0.5], [0.5, 0.3], [0.2, -0.1]), "-1.968"),
    ]:
        with pytest.raises(ValueError, match=f"valid range, which here is {limit}"):
            build()
    with pytest.raises(ValueError, match="whole number of steps"):
        aggregate.reinsurer_total(4, SEVERITY, 0.5)


def test_transformations():
    def premiums(x):
        lam, rho, retention = x
        total = aggregate.reinsurer_total(F.poisson(lam=lam), SEVERITY, retention, rho, 64)
        clusters = cluster_sum(6, [0.3, 0.7], jnp.stack([lam / 4, 0.0]), jnp.stack([rho, 0.5]))
        return jnp.stack([total.mean(), total.moment(2, central=True), clusters.stop_loss(2)])

    point = np.array([2.0, 0.3, 1.0])
    jacobians = jax.jit(jax.vmap(jax.jacrev(premiums)))(jnp.array([point, [2, -0.3, 1]]))
    assert_allclose(jacobians[0, 0], [0.4, 0, -2 * 0.3], atol=1e-12)
    # The variance is λ E Y² + ρ λ² Var Y.
    assert_allclose(jacobians[0, 1, :2], [0.6 + 0.3 * 4 * 0.44, 4 * 0.44])
    expected = slope(lambda rho: cluster_sum(6, [0.3, 0.7], [0.5, 0], [rho, 0.5]).stop_loss(2), 0.3)
    assert_allclose(jacobians[0, 2, 1], expected)
    assert np.isfinite(jacobians[0]).all()
    assert np.isnan(jacobians[1, 1:]).any(axis=1).all()


def test_fifty_clusters_against_a_simulation():
    rng = np.random.default_rng(0)
    p, (alpha, rho) = rng.dirichlet(np.full(50, 0.3)), rng.uniform(size=(2, 50))
    sizes, alike = rng.multinomial(170, p, 20_000), rng.uniform(size=(20_000, 50)) < rho
    draws = np.where(alike, sizes * rng.binomial(1, alpha, sizes.shape), rng.binomial(sizes, alpha))
    sample = cluster_sum(170, p, alpha, rho).sample(jax.random.key(0), 20_000)
    assert stats.ks_2samp(draws.sum(axis=1), np.asarray(sample)).pvalue > 1e-3


@pytest.mark.slow
def test_parameters_come_back_from_two_thousand_sums():
    family, total = cluster_family(170), cluster_sum(170, [0.7, 0.3], [0.2, 0.6], [0.7, 0.4])
    assert_allclose(family(**TRUTH).pmf(np.arange(171)), total.probabilities, 1e-10)
    fisher = np.array([0.0021, 0.0039, 0.0036, 0.016, 0.016])
    for key in jax.random.split(jax.random.key(0), 5):
        fit = qd.fit(family, total.sample(key, 2000), qd.MLE())
        assert np.all(np.abs(estimates(fit) - list(TRUTH.values())) < 4 * fisher)
        assert_allclose(list(fit.stderr.values()), fisher, 0.2)
    assert fit.gof(method="pearson").pvalue > 1e-3


@pytest.mark.parametrize(
    ("model", "truth", "alpha", "rho"),
    [
        ("B1", [0.3, 0.6, 0.4], [0.6, 0.6], [0.4, 0.4]),
        ("B2", [0.3, 0.6, 0.2, 0.4], [0.6, 0.2], [0.4, 0.4]),
        ("B3", [0.3, 0.6, 0.4, 0.7], [0.6, 0.6], [0.4, 0.7]),
    ],
)
def test_restricted_models(model, truth, alpha, rho):
    data = table(1e4 * np.asarray(cluster_sum(10, [0.3, 0.7], alpha, rho).probabilities))
    assert_allclose(estimates(qd.fit(cluster_family(10, model), data, qd.MLE())), truth, 1e-6)


@pytest.mark.slow
def test_a_fit_that_is_not_identified_says_so():
    too_few_trials = 1e4 * np.asarray(
        cluster_sum(4, [0.3, 0.7], [0.6, 0.2], [0.4, 0.7]).pmf(range(5))
    )
    independent = 1e4 * stats.binom.pmf(np.arange(171), 170, 0.3)
    for trials, data in [(4, table(too_few_trials)), (170, table(independent)), (170, [60])]:
        with pytest.warns(RuntimeWarning, match="not identified"):
            fit = qd.fit(cluster_family(trials), data, qd.MLE())
        assert np.isnan(list(fit.stderr.values())).all()


@pytest.mark.slow
def test_a_study_labels_the_truth_as_the_fits_do():
    truth = cluster_family(10, "B1")(p1=0.7, alpha=0.4, rho=0.5)
    summary = qd.simulate(truth, 10**6, 8, jax.random.key(0), estimator=qd.MLE()).summary()
    assert_allclose(summary["true"], [0.3, 0.4, 0.5])
    assert_allclose(summary["mean"], summary["true"], atol=0.01)


def mixed_binomial(trials, alpha, rho):
    pmf = (1 - rho) * stats.binom.pmf(np.arange(trials + 1), trials, alpha)
    np.add.at(pmf, [0, trials], [rho * (1 - alpha), rho * alpha])
    return pmf


def test_the_correlated_binomial_is_fitted():
    family, cells = aggregate.correlated_binomial_family(12), np.arange(13)
    for alpha, rho in [(0.3, 0.0), (0.3, 1.0), (1e-9, 0.5), (0.3, 0.2)]:
        law, pmf = family(alpha=alpha, rho=rho), mixed_binomial(12, alpha, rho)
        assert_allclose(law.pmf(cells), pmf, rtol=1e-12)
        assert_allclose([law.mean(), law.var()], [pmf @ cells, pmf @ (cells - 12 * alpha) ** 2])
    for estimator in (qd.QDE(), qd.QDE(upper=6), qd.MLE()):
        assert_allclose(estimates(qd.fit(family, table(1e3 * pmf), estimator)), [0.3, 0.2], 1e-7)
    with pytest.warns(RuntimeWarning, match="not identified"):
        qd.fit(family, table(1e3 * pmf), qd.QDE(lower=1, upper=11))


def enumerated_clusters(counts, p, alpha, rho):
    pmf = np.zeros(len(counts))
    for n, weight in enumerate(counts):
        for m in range(n + 1):
            both = np.convolve(*map(mixed_binomial, (m, n - m), alpha, rho))
            pmf[: n + 1] += weight * stats.binom.pmf(m, n, p[0]) * both
    return pmf


def test_a_random_number_of_trials():
    clusters = [0.3, 0.7], [0.6, 0.2], [0.4, 0.7]
    for trials, counts in [
        ([0.1, 0.2, 0.0, 0.7], [0.1, 0.2, 0.0, 0.7]),
        (F.negative_binomial(mean=3.0, size=9.0), stats.nbinom.pmf(np.arange(56), 9, 0.75)),
    ]:
        total, pmf = cluster_sum(trials, *clusters), enumerated_clusters(counts, *clusters)
        cells = np.arange(pmf.size)
        assert_allclose(total.pmf(cells), pmf, rtol=1e-11, atol=1e-20)
        assert_allclose(
            [total.mean(), total.var()], [pmf @ cells, pmf @ (cells - pmf @ cells) ** 2]
        )
    with pytest.raises(ValueError, match="limit of 2,500"):
        cluster_sum(F.poisson(lam=5000.0), *clusters)
    with pytest.raises(ValueError, match="valid range, which here is 0"):
        cluster_sum(F.poisson(lam=2.0), [1.0], [0.5], [-1e-9])
