import numpy as np
import pytest
import support
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import estimates, table

import jaxqd as qd
from jaxqd import families

MAY = qd.datasets.load("federalist_may")
MODELS = {
    "negative_binomial": (families.negative_binomial, support.negative_binomial_pmf, (4.0, 3.0)),
    "hermite": (families.hermite, support.clustered_pmf, (1.5, 0.9)),
    "polya_aeppli": (families.polya_aeppli, support.polya_aeppli_pmf, (2.0, 0.4)),
    "inverse_gaussian": (
        families.poisson_inverse_gaussian,
        support.inverse_gaussian_pmf,
        (3.0, 5.0),
    ),
    "order_3": (support.triple_hermite, support.clustered_pmf, (1.0, 0.7, 0.5)),
}


def draw(name, n=5000):
    _, pmf, truth = MODELS[name]
    return np.random.default_rng(0).multinomial(n, pmf(60, *truth))


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("qde1", {"weights": "continuous"}),
        ("qde2", {"weights": "empirical"}),
        ("qde3", {"weights": "identity"}),
        ("qde4", {"form": "ratio", "weights": "continuous"}),
        ("qde5", {"form": "ratio", "weights": "empirical"}),
        ("qde6", {"form": "ratio", "weights": "identity"}),
    ],
)
def test_luong_doray_table_2(column, options):
    rows = np.genfromtxt(support.REFERENCE / "luong_doray_table2.csv", delimiter=",", names=True)
    assert len(rows) == 25
    for row in rows:
        sample = qd.datasets.load("poisson_samples", lam=row["lam"])
        data = table(sample.frequencies[: int(row["q"]) + 1])
        result = qd.fit(families.poisson, data, qd.QDE(**options))
        assert float(result.params["lam"]) == pytest.approx(row[column], abs=1e-5)


@support.CUT_SHORT
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("dropped", [0, 2])
def test_default_is_the_conditional_mle(name, dropped):
    family, pmf, truth = MODELS[name]
    frequencies = draw(name)
    frequencies[:dropped] = 0
    result = qd.fit(family, table(frequencies))
    upper = np.flatnonzero(frequencies)[-1]
    assert result.range == (dropped, upper)
    expected = support.conditional_mle(pmf, frequencies, dropped, upper, truth)
    assert_allclose(estimates(result), expected, rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_default_solves_the_banded_equations(name):
    result = qd.fit(MODELS[name][0], table(draw(name)))
    equations = result.equations()
    weighted = np.linalg.solve(equations.sigma, equations.S)
    assert_allclose(equations.residuals @ weighted, 0, atol=1e-8)
    assert_allclose(result.cov, np.linalg.inv(equations.S.T @ weighted) / 5000, rtol=1e-6)


@support.CUT_SHORT
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("lower", "upper"), [(0, 6), (3, 40), (2, 9)])
def test_truncated_data_give_the_same_parameters(name, lower, upper):
    family, pmf, truth = MODELS[name]
    result = qd.fit(family, table(1e4 * pmf(upper + 1, *truth)[lower:], start=lower))
    assert_allclose(estimates(result), truth, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("negative_binomial", {"form": "ratio"}),
        ("negative_binomial", {"form": "log_ratio"}),
        ("negative_binomial", {"form": "inverse_ratio", "weights": "continuous"}),
        ("hermite", {"weights": "empirical"}),
        ("hermite", {"weights": "identity", "boundary_rows": False}),
        ("polya_aeppli", {"jacobian": "observed"}),
    ],
)
def test_every_option_survives_truncation(name, options):
    family, pmf, truth = MODELS[name]
    result = qd.fit(family, table(1e4 * pmf(10, *truth)[2:], start=2), qd.QDE(**options))
    assert_allclose(estimates(result), truth, rtol=1e-6)


def multinomial_covariance(residuals, p):
    """n Cov(u) by the delta method, which is exact for the residual form."""
    steps = 1e-20j * np.eye(len(p))
    jacobian = np.array([residuals(p + step).imag * 1e20 for step in steps]).T
    return jacobian @ (np.diag(p) - np.outer(p, p)) @ jacobian.T


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("boundary_rows", [True, False])
def test_residual_sigma_is_the_multinomial_covariance(order, boundary_rows):
    family = (families.poisson, families.hermite, support.triple_hermite)[order - 1]
    rates = (1.3, 0.6, 0.4)[:order]
    p = support.clustered_pmf(60, *rates)

    def residuals(shares):
        tied = [shares[i] - p[i] / p[i - 1] * shares[i - 1] for i in range(2, 1 + order)]
        inner = [
            shares[i] - sum(j * rate / i * shares[i - j] for j, rate in enumerate(rates, 1))
            for i in range(1 + order, 11)
        ]
        return np.array(tied * boundary_rows + inner)

    estimator = qd.QDE(lower=1, upper=10, boundary_rows=boundary_rows)
    equations = qd.fit(family, table(1e3 * p), estimator).equations()
    assert list(equations.rows) == list(range(2 if boundary_rows else 1 + order, 11))
    assert_allclose(equations.sigma, multinomial_covariance(residuals, p), rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize(
    ("form", "link", "slope"),
    [
        ("ratio", lambda r: r, lambda i, lam: 1 / i),
        ("log_ratio", np.log, lambda i, lam: i**0 / lam),
        ("inverse_ratio", lambda r: 1 / r, lambda i, lam: -i / lam**2),
    ],
)
def test_ratio_sigma_is_the_multinomial_covariance(form, link, slope):
    p = stats.poisson.pmf(np.arange(40), 2.5)
    equations = qd.fit(families.poisson, table(1e3 * p), qd.QDE(form=form, upper=7)).equations()
    expected = multinomial_covariance(lambda shares: link(shares[1:8] / shares[:7]), p)
    assert_allclose(equations.sigma, expected, rtol=1e-6, atol=1e-9)
    assert_allclose(equations.S[:, 0], slope(np.arange(1, 8), 2.5), rtol=1e-6)


def dense_hermite(theta, shares):
    """The paper's rows for the Hermite family: A, and ∂Φ/∂θ at `shares`."""
    i = np.arange(2, len(shares))
    matrix = np.zeros((len(i), len(shares)))
    matrix[i - 2, i], matrix[i - 2, i - 1], matrix[i - 2, i - 2] = (
        1,
        -theta[0] / i,
        -2 * theta[1] / i,
    )
    return matrix, np.column_stack([shares[1:-1] / i, 2 * shares[:-2] / i])


@pytest.mark.parametrize("jacobian", ["expected", "observed"])
def test_iterated_weights_against_dense_algebra(jacobian):
    shares = draw("hermite")[:11] / 5000

    def equations(theta):
        p = support.clustered_pmf(11, *theta)
        matrix, slopes = dense_hermite(theta, p if jacobian == "expected" else shares)
        return slopes.T @ np.linalg.solve(matrix * p @ matrix.T, matrix @ shares)

    estimator = qd.QDE(jacobian=jacobian, upper=10, boundary_rows=False)
    result = qd.fit(families.hermite, table(draw("hermite")), estimator)
    assert_allclose(estimates(result), optimize.root(equations, [1.5, 0.9], tol=1e-13).x, rtol=1e-6)


@pytest.mark.parametrize("kind", ["identity", "matrix"])
def test_fixed_weights_and_their_sandwich(kind):
    shares = draw("hermite")[:11] / 5000
    root = np.random.default_rng(1).normal(size=(9, 9))
    weights = np.eye(9) if kind == "identity" else root @ root.T + np.eye(9)
    estimator = qd.QDE(weights=weights if kind == "matrix" else kind, upper=10, boundary_rows=False)
    result = qd.fit(families.hermite, table(draw("hermite")), estimator)

    design = dense_hermite((0, 0), shares)[1]
    theta = np.linalg.solve(design.T @ weights @ design, design.T @ weights @ shares[2:])
    assert_allclose(estimates(result), theta, rtol=1e-7)
    p = support.clustered_pmf(11, *theta)
    p *= shares.sum() / p.sum()
    matrix, slopes = dense_hermite(theta, p)
    influence = np.linalg.solve(slopes.T @ weights @ slopes, slopes.T @ weights)
    assert_allclose(result.cov, influence @ (matrix * p @ matrix.T) @ influence.T / 5000, rtol=1e-6)


def test_log_ratio_reproduces_doray_arsenault():
    printed = {20: 2.96963, 30: 2.50960, 40: 2.18873, 50: 2.01432, 60: 1.82645, 70: 1.15345}
    estimator = qd.QDE(form="log_ratio", upper="first_gap")
    for age, rho in printed.items():
        result = qd.fit(families.zeta, qd.datasets.load("seal_policies", age=age), estimator)
        assert float(result.params["rho"]) == pytest.approx(rho, abs=1e-5)


def test_first_gap_and_open_cell_end_the_range():
    data = {0: 30, 1: 20, 2: 9, 4: 2}
    assert qd.fit(families.poisson, data, qd.QDE(upper="first_gap")).range == (0, 2)
    result = qd.fit(families.poisson, qd.Counts.from_table([0, 1, 2, 3], [30, 20, 9, 5], True))
    assert_allclose(estimates(result), estimates(qd.fit(families.poisson, table([30, 20, 9]))))
    law = stats.poisson(float(result.params["lam"]))
    assert_allclose(result.loglik, law.logpmf([0, 1, 2]) @ [30, 20, 9] + 5 * law.logsf(2))


@pytest.mark.parametrize("options", [{}, {"jacobian": "observed"}])
def test_wide_table_with_gaps(options):
    x = np.append(np.random.default_rng(0).negative_binomial(2, 2 / 2502, 1500), 20_000)
    result = qd.fit(families.negative_binomial, x, qd.QDE(**options))
    assert result.converged
    assert result.range == (x.min(), 20_000)
    if not options:
        expected = support.conditional_mle(
            support.negative_binomial_pmf, np.bincount(x), x.min(), 20_000, (2500, 2)
        )
        assert_allclose(estimates(result), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="sigma_bands"):
        _ = result.equations().sigma


def test_far_outlier_whose_probability_underflows():
    result = qd.fit(families.poisson, {0: 500, 1: 300, 2: 100, 900: 1})
    assert_allclose(result.params["lam"], 1400 / 901, rtol=1e-8)


@given(st.floats(-2, 4), st.floats(-1.5, 3))
def test_exact_frequencies_give_back_any_negative_binomial(log_mean, log_size):
    truth = np.exp([log_mean, log_size])
    result = qd.fit(families.negative_binomial, table(support.negative_binomial_pmf(60, *truth)))
    assert_allclose(estimates(result), truth, rtol=1e-5)


@support.CUT_SHORT
@given(st.floats(-1, 3), st.floats(0.3, 3))
def test_a_bare_family_needs_no_start(log_lam, nu):
    weights = np.cumprod(np.append(1, np.exp(log_lam) / np.arange(1, 25) ** nu))
    result = qd.fit(support.bare_com_poisson, table(weights))
    assert_allclose(estimates(result), [np.exp(log_lam), nu], rtol=1e-5)


@pytest.mark.parametrize("mean", [20, 200, 500])
def test_a_narrow_curved_valley(mean):
    cells = np.arange(int(0.7 * mean), int(1.3 * mean))
    result = qd.fit(support.bare_com_poisson, table(stats.poisson.pmf(cells, mean), cells[0]))
    assert_allclose(estimates(result), [mean, 1], rtol=1e-5)
