"""Discretisation, and what a distribution on a grid answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sums import ACTUAR, WITH_ZERO, S, assert_matches, convolved, slope

from jaxqd import families as F
from jaxqd.aggregate import compound, correlated_sum, discretize, reinsurer_total

SEVERITIES = {
    "gamma_shape2_rate1": (stats.gamma(2), 0.5),
    "pareto_lomax_shape3_scale10": (stats.lomax(3, scale=10), 2),
}


@pytest.mark.parametrize("name", SEVERITIES)
def test_actuar(name):
    distribution, step = SEVERITIES[name]
    for rule, case in ACTUAR["discretize"][name].items():
        method = rule.replace("unbiased", "mean_preserving")
        for source in (distribution, distribution.cdf):
            claim = discretize(source, step, len(case["mass"]), method)
            assert_matches(claim.probabilities, case["mass"])
            assert_allclose(claim.mass_beyond, 1 - case["total"], 1e-10)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.gamma(0.3),
        stats.uniform(0.123, 3.3),
        stats.expon(scale=0.001),
        stats.pareto(9, 0, 1.7),
    ],
)
def test_the_mean_survives_kinks_and_steep_parts(distribution):
    claim = discretize(distribution, 1.0, method="mean_preserving")
    assert_allclose(claim.probabilities @ claim.amounts, distribution.mean(), 1e-9)


def test_a_severity_that_passes_its_grid():
    count, claim = F.poisson(lam=2), stats.lomax(2.5)
    short, long = (discretize(claim, 0.5, size, "mean_preserving") for size in (128, 512))
    total = compound(count, short)
    assert total.size == 128
    assert_matches(total.probabilities[:127], compound(count, long).probabilities[:127])
    assert_allclose(total.mean(), 2 * claim.mean())
    assert_allclose(total.tvar(0.99), compound(count, long).tvar(0.99), 1e-5)
    with pytest.raises(ValueError, match="beyond its 128 cells"):
        compound(count, short, 256)
    with pytest.raises(ValueError, match="beyond the grid"):
        compound(count, discretize(claim, 0.5, 128)).tvar(0.99)
    capped = discretize(claim, 0.5, 128, "mean_preserving", capped=True)
    assert_allclose(compound(count, capped).mean(), 2 * (1 - 64.5**-1.5) / 1.5, 1e-10)


@pytest.mark.parametrize("method", ["rounding", "mean_preserving"])
def test_a_premium_is_differentiable_in_the_severity(method):
    def premium(cdf):
        return compound(F.poisson(lam=2), discretize(cdf, 0.5, 64, method)).layer(3, 4)

    def traced(shape):
        return premium(lambda x: -jnp.expm1(-(x**shape)))

    expected = slope(lambda shape: premium(stats.weibull_min(shape)), 0.9)
    assert_allclose(jax.grad(traced)(0.9), expected, 1e-7)
    with pytest.raises(ValueError, match="Give size="):
        jax.jit(traced)(0.9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((stats.norm(1), 1), "cannot be negative"),
        ((stats.lomax(1), 1), "the limit"),
        ((stats.expon(), 1, 2**24), "past the limit"),
        ((stats.expon().pdf, 1, 8), "must be finite, and rise"),
        (([0.5, 0.5], 1), "SciPy distribution or a cdf"),
    ],
)
def test_discretize_refuses(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        discretize(*arguments)


def test_every_question_against_plain_sums():
    total = compound(F.poisson(lam=3), WITH_ZERO, 128, step=0.1)
    pmf, amounts = convolved(stats.poisson.pmf(range(99), 3), WITH_ZERO, 128), np.arange(128) / 10
    x = np.array([-1, 0, 0.25, 0.3, 0.7, 2, 50, np.inf])
    cell = np.isclose(x[:, None], amounts)
    assert_matches(total.pmf(x), cell @ pmf)
    assert_matches(total.cdf(x), (amounts <= x[:, None]) @ pmf)
    assert_matches(total.sf(x), (amounts > x[:, None]) @ pmf)
    assert_matches(total.logpmf([0.25, 9]), [-np.inf, np.log(pmf[90])])
    assert_matches([total.logcdf(0.3), total.logsf(0.3)], np.log([pmf[:4].sum(), pmf[4:].sum()]))
    assert_matches(total.stop_loss(x), np.maximum(amounts - x[:, None], 0) @ pmf)
    for limit in (0, 0.45, 100, np.inf):
        assert_matches(total.layer(x, limit), np.clip(amounts - x[:, None], 0, limit) @ pmf)
    assert_matches(total.moment(3), amounts**3 @ pmf)
    assert_matches(total.moment(3, central=True), 3 * 5.5e-3)
    assert_allclose(total.ppf(total.cdf(amounts[:25])), amounts[:25])
    assert_array_equal(total.ppf([0, 1, 2, np.nan]), [-0.1, np.inf, np.nan, np.nan])
    for level in (0, 0.5, 0.99):
        weights = np.diff(np.maximum(pmf.cumsum(), level), prepend=level)
        assert_allclose(total.tvar(level), amounts @ weights / (1 - level), 1e-10)
    assert np.isnan([total.pmf(np.nan), total.cdf(np.nan), total.stop_loss(np.nan)]).all()
    with pytest.raises(ValueError, match="level must be"):
        total.tvar(99)
    assert repr(total) == "<Lattice by recursion: 0 to 12.7 in steps of 0.1>"


def test_samples_follow_the_distribution():
    total = compound(2, S, step=5)
    draws = np.asarray(total.sample(jax.random.key(0), (200, 100)))
    observed = np.bincount((draws.ravel() / 5).astype(int))
    assert observed[:2].sum() == 0
    assert stats.chisquare(observed[2:], 20_000 * np.convolve(S, S)[2:]).pvalue > 1e-3


def test_a_batch_answers_for_each_member():
    batch = jax.vmap(lambda lam: compound(F.poisson(lam=lam), S, 64))(jnp.array([1.0, 2.0]))
    assert_allclose(batch.mean(), [1.7, 3.4])
    assert_allclose(batch.cdf([0, 0.5]), np.exp([[-1, -1], [-2, -2]]))


def test_a_little_mass_in_a_heavy_tail_is_not_neglected():
    claim = discretize(stats.lomax(2.5), 1, 2**13)
    assert claim.mass_beyond < 1e-9
    total = compound(F.poisson(lam=5), claim)
    for question in (total.mean, total.var, lambda: total.stop_loss(8000), lambda: total.moment(2)):
        with pytest.raises(ValueError, match="mean_preserving"):
            question()
    total = compound(
        F.poisson(lam=5), discretize(stats.lomax(2.5), 1, 2**13, "mean_preserving"), 2**13
    )
    # So far out, one large claim makes the total.
    assert_allclose(total.stop_loss(8000), 5 * 8000**-1.5 / 1.5, 0.01)


def test_the_mean_of_an_empirical_cdf():
    x = np.sort(np.random.default_rng(0).lognormal(6, 1, 200))
    claim = discretize(lambda v: np.searchsorted(x, v, "right") / 200, 50, method="mean_preserving")
    assert_allclose(claim.mean(), x.mean(), 1e-8)
    assert discretize(stats.uniform(0, 15), 1).ppf(1) == 15


def test_what_rounding_hides_is_refused():
    with pytest.raises(ValueError, match="logsf is unknown"):
        compound(F.poisson(lam=3), [0, 1], 20).logsf(25)
    with pytest.raises(ValueError, match="within rounding"):
        compound(F.poisson(lam=1000), S, method="fft").ppf(1e-30)
    fourth = jax.grad(lambda lam: compound(F.poisson(lam=lam), S, 2**16).moment(4, central=True))
    assert_allclose(fourth(3.0), 21.5 + 6 * 3 * 3.5**2, 1e-8)


@pytest.mark.parametrize("has_sf", [True, False])
def test_a_logarithm_that_neglected_claims_could_change_warns(has_sf):
    amount, count = stats.lognorm(0.7), F.poisson(lam=2)
    claim = discretize(amount if has_sf else amount.cdf, 0.5, 1024)
    whole = -np.diff(amount.sf(0.5 * np.arange(2048) + 0.25), prepend=1)
    expected = np.log(convolved(stats.poisson(2).pmf(np.arange(60)), whole, 2048))
    total = compound(count, claim, 2048, "recursion")
    assert_allclose(total.logpmf([0, 10, 100]), expected[[0, 20, 200]], 1e-6)
    # One claim past the severity's grid would make nearly all of this cell.
    with pytest.warns(RuntimeWarning, match="were left out"):
        total.logpmf(900)
    if has_sf:
        within = compound(count, claim, 1024, "recursion")
        assert_allclose(within.logpmf(500), expected[1000], 1e-10)


def test_neglected_claims_leave_the_lower_tail_known():
    claim = discretize(stats.expon(), 1, 30, "lower")
    total = compound(F.poisson(lam=200), claim, 1024, "recursion")
    assert_allclose(total.logpmf(0), -200)
    # The claims that were left out count as beyond the grid, and make 7e-11 of a true 2e-11.
    with pytest.warns(RuntimeWarning, match="logsf may be inaccurate"):
        total.logsf(510)


def test_correlated_sums_warn_of_neglected_claims_too():
    claim = discretize(stats.lognorm(0.7), 1, 256)
    for total in (correlated_sum(2, claim, 0.0, 400), reinsurer_total(2, claim, 1, 0.0, 400)):
        with pytest.warns(RuntimeWarning, match="were left out"):
            total.logpmf(300)


def test_the_check_for_neglected_claims_refuses_nothing():
    total = compound(F.poisson(lam=200), discretize(stats.expon(), 1, 30, "lower"), 256)
    assert total.logpmf(1000.5) == -np.inf
