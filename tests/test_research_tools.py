"""`efficiency` and `check_family`."""

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import support
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special

import jaxqd as qd
from jaxqd import families


def test_default_qde_is_fully_efficient():
    result = qd.efficiency(families.hermite(a1=1.5, a2=0.9))
    assert_allclose([*result.params.values(), result.overall], 1, rtol=1e-8)


def test_efficiency_with_a_known_parameter():
    truth = families.negative_binomial(mean=4.0, size=3.0)
    result, variance = qd.efficiency(truth, fixed={"size": 3.0}), 4 + 4**2 / 3
    assert_allclose(result.to_frame(), [[variance, variance, 1]], rtol=1e-8)
    assert "1 overall" in result._repr_html_()
    with pytest.raises(ValueError, match="but the truth is"):
        qd.efficiency(truth, fixed={"size": 2.0})


def test_efficiency_of_the_papers_rows_against_dense_algebra():
    p, i = support.clustered_pmf(60, 1.5, 0.9), np.arange(2, 13)
    slopes = np.array([np.append(np.zeros(lag), p[:-lag]) - p for lag in (1, 2)])
    best = np.linalg.inv(slopes / p @ slopes.T)
    rows = np.zeros((11, 60))
    rows[i - 2, i], rows[i - 2, i - 1], rows[i - 2, i - 2] = 1, -1.5 / i, -1.8 / i
    design = np.column_stack([p[i - 1] / i, 2 * p[i - 2] / i])
    own = np.linalg.inv(design.T @ np.linalg.solve(rows * p @ rows.T, design))
    result = qd.efficiency(families.hermite(a1=1.5, a2=0.9), qd.QDE(upper=12, boundary_rows=False))
    assert_allclose(list(result.params.values()), np.diag(best) / np.diag(own), rtol=1e-8)
    assert_allclose(result.overall, np.linalg.det(best) / np.linalg.det(own), rtol=1e-8)


@pytest.mark.parametrize("rho", [0.3, 1.0])
def test_efficiency_counts_the_information_in_a_heavy_tail(rho):
    logs = np.log(np.arange(1, 252))
    p = np.exp(-(rho + 1) * logs) / special.zeta(rho + 1)
    kept = p @ (logs - p @ logs / p.sum()) ** 2
    information = float(mp.diff(lambda s: mp.log(mp.zeta(s)), rho + 1, 2))
    result = qd.efficiency(families.zeta(rho=rho), qd.QDE(form="log_ratio", upper=251))
    assert_allclose(result.overall, kept / information, rtol=1e-4)


def test_a_sound_family_passes_with_its_closed_form():
    def logpmf(k, lam):
        return k * jnp.log(lam) - lam - gammaln(k + 1)

    report = qd.check_family(support.bare_poisson, logpmf=logpmf)
    assert (report.ok, report.identified, report.matches_closed_form) == (True, True, True)
    assert qd.check_family(support.bare_poisson).matches_closed_form is None
    off = qd.check_family(support.bare_poisson, logpmf=lambda k, lam: logpmf(k, lam) + 1e-6)
    assert (off.matches_closed_form, off.stable) == (False, True)


@pytest.mark.parametrize(
    ("phi", "failure", "words"),
    [
        (lambda i, a, b: a - b * i, "nonnegative", "negative probability"),
        (lambda i, a, b: a + b / i, "normalisable", "cannot be normalised"),
        (lambda i, a, b: (a + b) / i, "identified", "not identified"),
    ],
)
def test_each_failure_is_named(phi, failure, words):
    report = qd.check_family(qd.family(params={"a": qd.positive, "b": qd.positive})(phi))
    assert not report.ok
    assert getattr(report, failure) is False
    assert words in repr(report)
