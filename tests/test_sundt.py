"""Sundt's classes: their members, what is no member, and fits from no starting values."""

import numpy as np
import pytest
import support
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import clustered_pmf, estimates, polya_aeppli_pmf, table

import jaxqd as qd
from jaxqd.families import sundt

CELLS = np.arange(80)


def at(*values):
    family = sundt(len(values) // 2)
    return family(**dict(zip(family.params, values, strict=True)))


def plain_pmf(values, size=300):
    p = [1.0]
    for i in range(1, size):
        rows = enumerate(np.reshape(values, (-1, 2))[:i], 1)
        p.append(sum((a + b / i) * p[i - j] for j, (a, b) in rows))
    p = np.where(np.cumsum(np.less(p, 0)) > 0, 0.0, p)
    return p / p.sum()


MEMBERS = {
    "hermite": ((0, 1.5, 0, 1.8), clustered_pmf(80, 1.5, 0.9)),
    "polya_aeppli": ((0.8, 0.4, -0.16, 0.32), polya_aeppli_pmf(80, 2.0, 0.4)),
    "delaporte": (
        (0.5, 2.5, 0, -1),
        np.convolve(stats.nbinom.pmf(CELLS, 2, 0.5), stats.poisson.pmf(CELLS, 2))[:80],
    ),
}


@pytest.mark.parametrize("name", MEMBERS)
def test_members_and_their_parameters(name):
    values, pmf = MEMBERS[name]
    assert_allclose(at(*values).pmf(CELLS), pmf, rtol=1e-10)
    for estimator in (qd.QDE(), qd.MLE()):
        assert_allclose(estimates(qd.fit(sundt(2), table(1e4 * pmf), estimator)), values, atol=1e-7)


@support.CUT_SHORT
def test_truncated_data():
    values, pmf = MEMBERS["hermite"]
    assert_allclose(estimates(qd.fit(sundt(2), table(1e4 * pmf[2:14], 2))), values, atol=1e-7)


def test_the_mle_of_a_sample_is_the_maximum():
    values, pmf = MEMBERS["hermite"]
    counts = np.random.default_rng(0).multinomial(5000, pmf)
    seen = np.flatnonzero(counts)

    def loss(x):
        return -counts[seen] @ np.log(plain_pmf(x, 80)[seen] + 1e-300)

    best = optimize.minimize(loss, values, method="Powell", tol=1e-12)
    fit = qd.fit(sundt(2), table(counts), qd.MLE())
    assert_allclose(estimates(fit), best.x, atol=1e-4)
    assert_allclose(fit.loglik, -best.fun, rtol=1e-10)


def test_a_slightly_negative_term_ends_the_support():
    # In the second the recursion turns negative in a later block of cells.
    for values in [(0.06, 1.41, -0.05, 1.81), (-0.5, 50.2, 0, 0)]:
        expected = plain_pmf(values)
        assert expected[-1] == 0
        assert_allclose(at(*values).pmf(np.arange(300)), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ((0.2, -1, 0.1, 1), "negative probability at i = 1"),
        ((0, 1, 0, -5), "negative probability at i = 2"),
        ((1.5, 1, -0.1, 1), "finite sum"),
    ],
)
def test_what_is_no_distribution_is_refused(values, cause):
    with pytest.raises(ValueError, match=cause):
        at(*values)


def test_a_lower_order_is_not_identified():
    with pytest.warns(RuntimeWarning, match="not identified"):
        qd.fit(sundt(2), table(1e4 * stats.nbinom.pmf(CELLS, 4, 0.6)))
    with pytest.raises(ValueError, match="order must be at least 1"):
        sundt(0)
