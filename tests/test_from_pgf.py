"""Families from generating functions, against SciPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxqd as qd
from jaxqd.families import poisson_tweedie

of_a = qd.from_pgf(params={"a": qd.positive})
poisson = of_a(lambda z, a: jnp.exp(a * (z - 1)))


@pytest.mark.parametrize("mean", [2.0, 1e4])
def test_poisson_keeps_its_digits_where_it_underflows(mean):
    k = np.r_[0, 1, 70, 300, np.floor(mean + np.sqrt(mean) * np.arange(-1, 9))]
    assert np.allclose(poisson(a=mean).logpmf(k), stats.poisson.logpmf(k, mean), 0, 1e-9)


def test_a_singularity_at_one():
    sibuya, k = of_a(lambda z, a: 1 - (1 - z) ** a)(a=0.5), [0, 1, 9, 300, 10**4, 10**9]
    expected = [abs(float(mpmath.binomial(0.5, j))) * (j > 0) for j in k]
    assert np.allclose(sibuya.pmf(k), expected, 1e-10, 0)


def test_gaps_are_exact():
    found = of_a(lambda z, a: z**7 * jnp.exp(a * (z**3 - 1)))(a=1.0).pmf(np.arange(11))
    assert np.allclose(found, np.isin(np.arange(11), [7, 10]) / np.e, 1e-12, 0)


@pytest.mark.parametrize(
    ("pgf", "reason"),
    [
        (lambda z, a: jnp.exp(a * z), r"G\(1\) is 7.389"),
        (lambda z, a: 1 - (1 - z) ** a, "negative coefficient, -1, at k = 2"),
        (lambda z, a: jnp.exp(a * (abs(z) - 1)), "applies abs"),
        (lambda z, a: (1 - a * 0.7) / (1 - a * 0.7 * z), "not analytic"),
    ],
)
def test_what_is_no_pgf_is_refused(pgf, reason):
    with pytest.raises(ValueError, match=reason):
        of_a(pgf)(a=2.0)


def test_a_wrong_function_is_refused_at_once():
    with pytest.raises(TypeError, match="complex z"):
        of_a(lambda z, a: jax.lax.lgamma(z + a))
    with pytest.raises(TypeError, match=r"\(z, a\)"):
        of_a(lambda z, b: z)


def test_a_fit_refuses_what_is_no_pgf():
    with pytest.raises(ValueError, match=r"G\(1\)"):
        qd.fit(of_a(lambda z, a: 2 * jnp.exp(a * (z - 1))), [0, 1, 1, 2, 3])


@pytest.mark.parametrize("power", [0.5, 0.0, 3e-7, -1.0, -20.0])
def test_poisson_tweedie_against_mpmath(power):
    with mpmath.workdps(60):
        a = mpmath.mpf(power or 1e-25)
        c = 2 / (1 - a)
        w = [4 * (1 + c) ** (a - 1)]
        p = [mpmath.exp(-4 * ((1 + c) ** a - 1) / (c * a))]
        for n in range(1, 100):
            p.append(mpmath.fdot(w, p[::-1]) / n)
            w.append(w[-1] * (n - a) * c / ((1 + c) * n))
    found = poisson_tweedie(mean=4.0, dispersion=3.0, power=power).pmf(np.arange(100))
    assert np.allclose(found, np.array(p, float), 1e-10, 0)


@pytest.mark.parametrize("estimator", [qd.QDE(), qd.MLE()])
def test_poisson_tweedie_recovers_a_negative_binomial(estimator):
    table = dict(enumerate(np.round(1e12 * stats.nbinom.pmf(np.arange(100), 2, 1 / 3))))
    found = qd.fit(poisson_tweedie, table, estimator)
    assert np.allclose(list(found.params.values()), [4, 3, 0], 0, 1e-5)


def test_reverse_mode():
    assert jax.grad(lambda a: poisson(a=a).logpmf(300))(2.0) == pytest.approx(149)


def looped(z, a):
    return jax.lax.scan(
        lambda total, p: (total * z + p, None), 0 * z, jnp.array([a, 0.5 - a, 0.5])
    )[0]


@pytest.mark.parametrize(
    "pgf",
    [
        lambda z, a: (z - 2) / -2 - 0.5 + (1 - a) * z + jnp.exp(0.0) * a * (1 - (1 - z**2)),
        lambda z, a: (
            jnp.sum(z**2 * np.array([0.5, 0.5]) * a)
            + jnp.sum(np.full(2, 0.25) + (0.25 - a / 2) * z)
        ),
        lambda z, a: jnp.polyval(jnp.array([a, 0.5 - a, 0.5]), z),
        looped,
    ],
)
def test_every_spelling_is_analytic_and_has_a_series(pgf):
    """Versions of JAX trace these differently."""
    found = of_a(pgf)(a=0.125).pmf(np.arange(5))
    assert np.allclose(found, [0.5, 0.375, 0.125, 0, 0], 1e-13, 0)


@pytest.mark.parametrize(
    "changed",
    [
        lambda z: jax.lax.complex(2 * z.real - 1, 3 * z.imag),
        lambda z: jax.lax.complex(2 * z.real, 3 * z.imag) - 1,
        lambda z: 1 + jax.lax.complex(1 - z.real, z.imag),
    ],
)
def test_parts_that_are_treated_differently_are_refused(changed):
    with pytest.raises(ValueError, match="applies imag"):
        of_a(lambda z, a: jnp.exp(a * (changed(z) - 1)))(a=2.0)
