"""The collective model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sums import ACTUAR, PAPERS, WITH_ZERO, S, assert_matches, convolved, hofmann, slope
from support import bare_poisson

import jaxqd as qd
from jaxqd import families as F
from jaxqd.aggregate import compound, individual

METHODS = ["recursion", "fft"]
COUNTS = np.arange(400)
ACTUAR_COUNTS = {
    "poisson": lambda: F.poisson(lam=3),
    "nbinom": lambda: F.negative_binomial(mean=3.75, size=2.5),
    "binomial": lambda: F.binomial(10)(p=0.3),
    "zm_poisson": lambda: qd.zero_modified(F.poisson)(lam=3, p0=0.4),
    "zm_nbinom": lambda: qd.zero_modified(F.negative_binomial)(mean=3.75, size=2.5, p0=0.4),
}


@pytest.mark.parametrize("name", ACTUAR_COUNTS)
def test_actuar(name):
    case, count = ACTUAR["aggregate"][name], ACTUAR_COUNTS[name]()
    for total in [
        compound(count, case["fx"]),
        *(compound(count, case["fx"], 256, m) for m in METHODS),
    ]:
        assert_matches(total.probabilities, case["pmf"])
        assert_matches(total.cdf(np.arange(40)), case["cdf"][:40])
        assert_matches(total.mean(), case["mean"])
        quantiles = total.ppf(case["levels"])
        assert quantiles.tolist() == case["VaR"]
        assert_allclose(
            quantiles + total.stop_loss(quantiles) / total.sf(quantiles), case["CTE"], 1e-9
        )


@pytest.mark.parametrize("method", METHODS)
def test_hofmann_reference(method):
    for case in PAPERS["hofmann"]:
        count = hofmann(case["p"], case["c"], case["a"])
        assert_matches(compound(count, [0, 1], 256, method).probabilities, case["pmf"])


def modified(pmf, p0):
    return np.append(p0, (1 - p0) * pmf[1:] / pmf[1:].sum())


def own(distribution):
    return distribution, distribution.pmf(COUNTS)


CLOSED = {
    "logarithmic": lambda: (F.logarithmic(p=0.7), stats.logser.pmf(COUNTS, 0.7)),
    "geometric": lambda: (F.geometric(p=0.3), stats.geom.pmf(COUNTS + 1, 0.3)),
    "binomial": lambda: (F.binomial(10)(p=0.5), stats.binom.pmf(COUNTS, 10, 0.5)),
    "long binomial": lambda: (F.binomial(900)(p=0.02), stats.binom.pmf(COUNTS, 900, 0.02)),
    "nearly Poisson": lambda: (
        F.negative_binomial(mean=4, size=1e15),
        stats.poisson.pmf(COUNTS, 4),
    ),
    "modified": lambda: (
        qd.zero_modified(F.poisson)(lam=30, p0=0.01),
        modified(stats.poisson.pmf(COUNTS, 30), 0.01),
    ),
    "barely truncated": lambda: (
        qd.truncated(F.poisson, lower=1)(lam=1e-9),
        modified(stats.poisson.pmf(COUNTS, 1e-9), 0),
    ),
    "inflated": lambda: (
        qd.zero_inflated(F.poisson)(lam=2, pi=0.3),
        0.7 * stats.poisson.pmf(COUNTS, 2) + 0.3 * (COUNTS == 0),
    ),
    "etnb": lambda: own(F.etnb(size=-0.8, p=0.3)),
    "panjer_ab0": lambda: (F.panjer_ab0(a=0.4, b=0.8), stats.nbinom.pmf(COUNTS, 3, 0.6)),
    "inverse Gaussian": lambda: own(F.poisson_inverse_gaussian(mean=3, shape=5)),
    "Pólya-Aeppli": lambda: own(F.polya_aeppli(theta=2, p=0.4)),
    "vector": lambda: ([0.1, 0.2, 0.7], [0.1, 0.2, 0.7]),
    "fixed": lambda: (3, [0, 0, 0, 1]),
}


@pytest.mark.parametrize("name", CLOSED)
def test_severity_with_mass_at_zero(name):
    count, pmf = CLOSED[name]()
    expected = convolved(pmf, WITH_ZERO, 256)
    recursion, fft = (compound(count, WITH_ZERO, 256, method) for method in METHODS)
    assert_allclose(recursion.probabilities[:100], expected[:100], rtol=1e-10, atol=1e-200)
    assert_matches(fft.probabilities, expected)
    mean = expected @ np.arange(256)
    assert_allclose([fft.mean(), fft.var()], [mean, expected @ (np.arange(256) - mean) ** 2], 1e-8)
    assert compound(count, WITH_ZERO).mass_beyond == 0


def test_any_frequency_goes_through_the_transform():
    fit = qd.fit(bare_poisson, qd.datasets.load("horse_kicks"))
    pmf = stats.poisson.pmf(COUNTS, float(fit.params["lam"]))
    assert_matches(
        compound(fit.distribution, WITH_ZERO).probabilities, convolved(pmf, WITH_ZERO, 30)
    )
    with pytest.raises(ValueError, match="not known to be in Panjer's or Hofmann's class"):
        compound(fit.distribution, S, method="recursion")
    cut = F.panjer_ab0(a=-0.5, b=2.2)
    assert_matches(compound(cut, S, 16).probabilities, convolved(cut.pmf(COUNTS), S, 16))


def test_a_heavy_tail_does_not_wrap_round():
    pmf = stats.zipf.pmf(np.arange(3000), 2.5)
    total = compound(F.zeta(rho=1.5), WITH_ZERO, 256)
    expected = convolved(pmf, WITH_ZERO, 256)
    assert_allclose(total.probabilities, expected, atol=1e-13)
    assert_allclose(total.mass_beyond, 1 - expected.sum(), atol=1e-11)
    mean = 1.3 * stats.zipf.mean(2.5)
    limited = np.minimum(np.arange(256), 20) @ expected + 20 * (1 - expected.sum())
    assert_allclose([total.mean(), total.stop_loss(20)], [mean, mean - limited], 1e-9)
    assert total.var() == np.inf
    for question in (lambda: total.moment(3), lambda: total.stop_loss(300), lambda: total.cdf(300)):
        with pytest.raises(ValueError, match="beyond the grid"):
            question()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lam", [730, 100_000])
def test_a_start_that_underflows(lam, method):
    total = compound(F.poisson(lam=lam), S, method=method)
    pmf, cells = np.asarray(total.probabilities), np.arange(total.size)
    assert_allclose([pmf.sum(), pmf @ cells / lam, total.mean() / lam], [1, 1.7, 1.7], 1e-9)
    assert_allclose(pmf @ (cells - 1.7 * lam) ** 2, 3.5 * lam, 1e-7)
    assert pmf.min() >= 0
    with pytest.raises(ValueError, match="cannot be told from 0"):
        total.logpmf(0)


def test_a_grid_that_is_too_short_says_so():
    total = compound(F.poisson(lam=100_000), S, 2**16, "fft")
    assert_allclose(total.mass_beyond, 1, atol=1e-12)
    assert total.cdf(60_000) < 1e-12
    questions = [total.mean, total.var, lambda: total.ppf(0.5), lambda: total.tvar(0.9)]
    for question in [*questions, lambda: total.sample(jax.random.key(0))]:
        with pytest.raises(ValueError, match="leaves out a probability of 1"):
            question()
    assert np.isnan(jax.jit(lambda law: law.mean())(total))
    assert_allclose(total.layer(1000, 500), 500)


@pytest.mark.parametrize("method", METHODS)
def test_a_binomial_whose_panjer_recursion_is_unstable(method):
    total = compound(F.binomial(100)(p=0.95), S, method=method)
    assert total.size == 301
    assert_matches(total.probabilities, convolved(stats.binom.pmf(COUNTS, 100, 0.95), S, 301))


@given(
    st.floats(0.01, 200),
    st.floats(0.1, 100),
    st.lists(st.floats(0, 1), min_size=70, max_size=70).filter(lambda f: sum(f) > 0.01),
)
def test_the_methods_agree_however_much_the_grid_holds(mean, size, weights):
    count, severity = F.negative_binomial(mean=mean, size=size), np.array(weights) / sum(weights)
    recursion, fft = (compound(count, severity, 200, method) for method in METHODS)
    assert_allclose(fft.probabilities, recursion.probabilities, atol=2e-13)


@pytest.mark.parametrize(
    ("family", "method", "size"),
    [(F.poisson, "recursion", 64), (F.poisson, "fft", 24), (bare_poisson, "fft", 64)],
)
def test_transformations(family, method, size):
    def premium(x):
        severity = jnp.stack([x[1], 0.7 - x[1], 0.3])
        return compound(family(lam=x[0]), severity, size, method, step=x[2]).tvar(0.95)

    def reference(x):
        pmf = convolved(stats.poisson.pmf(COUNTS[:80], x[0]), [x[1], 0.7 - x[1], 0.3], 160)
        quantile = np.searchsorted(pmf.cumsum(), 0.95)
        return x[2] * (quantile + np.maximum(np.arange(160) - quantile, 0) @ pmf / 0.05)

    point = np.array([4.0, 0.2, 10.0])
    points = jnp.array([point, [-1, 0.2, 10], [4, 0.9, 10]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(premium)))(points)
    assert_allclose(values[0], reference(point), 1e-9)
    slopes = [slope(lambda h, d=d: reference(point + h * d), 0.0) for d in np.eye(3)]
    assert_allclose(gradients[0], slopes, 1e-7)
    assert np.isnan(values[1:]).all()
    assert np.isnan(gradients[1:]).any(axis=1).all()


def test_derivatives_need_no_size_outside_jit():
    def premium(size):
        return compound(F.etnb(size=size, p=0.4), S).stop_loss(3.5)

    for derivative in (jax.grad, jax.jacfwd):
        assert_allclose(derivative(premium)(0.0), slope(premium, 0.0), 1e-8)
    with pytest.raises(ValueError, match="Give size="):
        jax.jit(premium)(0.5)


def test_it_lowers_for_cuda():
    def premiums(lam):
        return [compound(F.poisson(lam=lam), S, 64, method).tvar(0.9) for method in METHODS]

    assert jax.export.export(jax.jit(premiums), platforms=["cuda"])(3.0).platforms == ("cuda",)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"severity": [0.5, 0.4]}, "sum to 0.9"),
        ({"severity": [1.2, -0.2]}, "negative or non-finite probability at 1"),
        ({"severity": [0.5, np.nan]}, "non-finite probability at 1"),
        ({"severity": [[1.0]]}, "must be a vector"),
        ({"severity": pd.Series([3, 3, 1]).value_counts(normalize=True)}, r"labels \[3 1\]"),
        ({"frequency": pd.Series({1: 0.5, 2: 0.5})}, r"labels \[1 2\]"),
        ({"severity": stats.expon()}, "discretize"),
        ({"frequency": F.poisson}, r"poisson\(lam=...\)"),
        ({"frequency": 2.5}, "whole number"),
        ({"size": 2**30}, "past the limit of 8,388,608"),
        ({"frequency": F.poisson(lam=1e9)}, "needs a grid of about 1.7e"),
        ({"severity": np.full(2**20, 2.0**-20), "size": 2**20, "method": "recursion"}, "'fft'"),
        ({"step": 0}, "step must be positive"),
        ({"method": "panjer"}, "method must be one of"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compound(**{"frequency": F.poisson(lam=3), "severity": S} | arguments)


def test_labels_that_agree_or_only_number_the_rows_are_accepted():
    on_grid, column = pd.Series(S, [0, 0.1, 0.2, 0.3]), pd.Series(S, [4, 5, 7, 9], name="p")
    for severity in (on_grid, column):
        assert_allclose(compound(F.poisson(lam=3), severity, step=0.1).mean(), 0.51)


def test_constant_inputs_need_no_size_inside_jit():
    fitted = jax.device_put(qd.zero_modified(F.poisson)(lam=3.0, p0=0.4))
    for build in (lambda: compound(fitted, S), lambda: individual([[0.9, 0.1]], "hipp", 2)):
        assert_allclose(jax.jit(lambda x, build=build: build().cdf(x))(1.0), build().cdf(1.0))
