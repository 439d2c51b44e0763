"""Point masses at the edges of domains, and the families that reach past an older one's edge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import estimates

import jaxqd as qd
from jaxqd import families as F
from jaxqd.cli._lookup import find_family

CELLS = np.arange(6)
# The family, the first parameter's edge, the other parameters, and where the mass is.
POINTS = [
    (F.poisson, 0.0, (), 0),
    (F.negative_binomial, 0.0, (2.0,), 0),
    (F.binomial(3), 0.0, (), 0),
    (F.binomial(3), 1.0, (), 3),
    (F.geometric, 1.0, (), 0),
    (F.com_poisson, 0.0, (2.0,), 0),
    (F.hyper_poisson, 0.0, (2.0,), 0),
    (F.polya_aeppli, 0.0, (0.3,), 0),
    (F.borel_tanner(2), 0.0, (), 2),
]


def each(points):
    names = [f"{family.name}-{edge}" for family, edge, *_ in points]
    return pytest.mark.parametrize(("family", "edge", "others", "point"), points, ids=names)


def at(family, *values):
    return family(**dict(zip(family.params, values, strict=True)))


def answers(law):
    k, levels = CELLS[:, None], np.array([[1e-9], [0.999]])
    moments = jnp.stack([law.mean(), law.var()]).reshape(2, -1)
    draws = law.sample(jax.random.key(0), (4, 2))
    return law.pmf(k), law.cdf(k), law.sf(k), law.ppf(levels), moments, draws


def assert_is_point(found, point):
    expected = point == CELLS, point <= CELLS, point > CELLS, point, [point, 0], point
    for values, right in zip(found, expected, strict=True):
        assert_array_equal(values[:, 0], right)


@each(POINTS)
def test_a_point_mass_alone_and_in_a_batch(family, edge, others, point):
    assert_is_point(answers(at(family, edge, *others)), point)
    batch = answers(at(family, np.array([edge, 0.4]), *others))
    assert_is_point(batch, point)
    for both, alone in zip(batch, answers(at(family, 0.4, *others)), strict=True):
        assert_allclose(both[:, 1], alone[:, -1], rtol=1e-12)


@pytest.mark.slow
def test_point_masses_under_jit():
    traced = jax.jit(lambda p: answers(F.binomial(3)(p=p)))
    assert_is_point(traced(0.0), 0)
    assert_is_point(traced(1.0), 3)


@each(POINTS[:5])
def test_a_point_mass_leaves_gradients_finite(family, edge, others, point):
    def total(first, others):
        return at(family, first, *others).pmf(CELLS[:, None]).T @ np.sqrt(CELLS + 1) @ np.ones(2)

    slopes, shared = jax.jit(jax.grad(total, (0, 1)))(np.array([edge, 0.4]), others)
    assert np.isfinite([*slopes, *shared]).all()
    up, down = (total(np.array([edge, 0.4 + step]), others) for step in (1e-6, -1e-6))
    assert_allclose(slopes[1], (up - down) / 2e-6, rtol=1e-7)


@each(POINTS[:5])
@pytest.mark.parametrize("method", ["auto", "recursion", "fft"])
def test_a_point_mass_as_a_frequency(family, edge, others, point, method):
    total = qd.aggregate.compound(at(family, edge, *others), [0, 0.5, 0.5], method=method)
    cells = np.arange(8)
    assert_allclose(total.pmf(cells), stats.binom.pmf(cells - point, point, 0.5), atol=1e-14)
    assert_allclose([total.mean(), total.var()], [1.5 * point, 0.25 * point], atol=1e-14)


@pytest.mark.parametrize(
    ("family", "fixed"),
    [(F.poisson, {"lam": 0}), (F.binomial(3), {"p": 0}), (F.geometric, {"p": 1})],
)
def test_a_fixed_point_mass_is_zero_inflation(family, fixed):
    mixed = qd.mixture(family, F.negative_binomial)
    fixed = {next(iter(mixed.params)): value for value in fixed.values()}
    cells = np.arange(60)
    pmf = 0.3 * (cells == 0) + 0.7 * stats.nbinom.pmf(cells, 3, 3 / 7)
    fit = qd.fit(mixed, qd.Counts.from_table(cells, 1e4 * pmf), qd.MLE(), fixed=fixed)
    assert_allclose(fit.distribution.pmf(cells), pmf, atol=1e-8)


def test_a_fixed_binomial_of_certain_successes():
    mixed = qd.mixture(F.binomial(3), F.poisson)
    cells = np.arange(30)
    pmf = 0.3 * (cells == 3) + 0.7 * stats.poisson.pmf(cells, 2)
    data, name = qd.Counts.from_table(cells, 1e4 * pmf), next(iter(mixed.params))
    fit = qd.fit(mixed, data, qd.MLE(), fixed={name: 1})
    assert_allclose(fit.distribution.pmf(cells), pmf, atol=1e-8)


def test_a_point_mass_cannot_be_truncated_away():
    for family, *values in [
        (qd.truncated(F.poisson, lower=1), 0),
        (qd.truncated(F.binomial(3), upper=2), 1),
        (qd.zero_modified(F.geometric), 1, 0.5),
        (qd.weighted(F.poisson, lambda k: k), 0),
    ]:
        with pytest.raises(ValueError, match="outside its domain"):
            at(family, *values)
    assert qd.truncated(F.hermite, lower=1).params["a2"].closed == "left"


def test_an_underdispersed_generalized_poisson():
    data = qd.Counts.from_table(range(8), [3, 17, 44, 58, 46, 22, 8, 2])
    fit = qd.fit(F.extended_generalized_poisson, data, qd.MLE())
    assert_allclose(estimates(fit), [4.142, -0.305], atol=1e-3)
    assert qd.fit(F.extended_generalized_poisson, data).params["lam"] < -0.25


@pytest.mark.parametrize("estimator", [qd.QDE(), qd.MLE()], ids=repr)
def test_a_zipf_exponent_below_one(estimator):
    ranks = np.arange(1, 21)
    data = qd.Counts.from_table(ranks, 1000 * ranks**-0.8)
    assert_allclose(estimates(qd.fit(F.bounded_zipf(20), data, estimator)), [0.8], rtol=1e-7)


def test_the_command_finds_constructors_and_their_limits():
    assert find_family("bounded-zipf(20)") is F.bounded_zipf(20)
    assert find_family("Borel Tanner(2)") is F.borel_tanner(2)
    for construct, least in [(F.bounded_zipf, 2), (F.borel_tanner, 1)]:
        with pytest.raises(ValueError, match=str(least)):
            construct(least - 1)
