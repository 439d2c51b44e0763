"""Profile intervals against brute force in SciPy, and their coverage."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import support
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import jaxqd as qd
from jaxqd.families import negative_binomial, poisson
from jaxqd.simulation import _chunks
from jaxqd.simulation._sampler import Population
from jaxqd.simulation._tables import draw_tables

pytestmark = pytest.mark.filterwarnings("ignore:The fits? of")

MAY, KICKS = map(qd.datasets.load, ("federalist_may", "horse_kicks"))
CUT, KEY = stats.chi2.ppf(0.95, 1), jax.random.key(0)


def profile(result, level=0.95):
    return {name: np.array(ends) for name, ends in result.confint(level, method="profile").items()}


def nb_logpmf(k, mean, size):
    return stats.nbinom.logpmf(k, size, size / (size + mean))


def best(loss, low=-6, high=14):
    """The least loss of one positive parameter."""
    return optimize.minimize_scalar(
        lambda z: loss(np.exp(z)), bounds=(low, high), options={"xatol": 1e-9}
    ).fun


@given(st.lists(st.integers(0, 40), min_size=1, max_size=30), st.floats(0.5, 0.9999))
def test_a_poisson_mean(x, level):
    n, total, cut = len(x), sum(x), stats.chi2.ppf(level, 1)
    low, high = profile(qd.fit(poisson, x, qd.MLE()), level)["lam"]
    ends = np.array([low, high] if total else [high])
    deviances = 2 * (special.xlogy(total, total / (n * ends)) + n * ends - total)
    assert_allclose(deviances, cut, rtol=1e-6)
    assert low < total / n < high if total else low == 0


@pytest.mark.parametrize("estimator", [qd.MLE(), qd.QDE()])
def test_each_end_has_the_critical_deviance(estimator):
    def loss(mean, size):
        logs = nb_logpmf(MAY.values, mean, size)
        return -MAY.frequencies @ (logs - special.logsumexp(logs) * (estimator == qd.QDE()))

    fit = qd.fit(negative_binomial, MAY, estimator)
    least, ends = loss(*support.estimates(fit)), profile(fit)
    assert list(ends) == ["mean", "size"]
    losses = [best(lambda size, x=x: loss(x, size)) for x in ends["mean"]]
    losses += [best(lambda mean, x=x: loss(mean, x)) for x in ends["size"]]
    assert_allclose(2 * (np.array(losses) - least), CUT, rtol=1e-6)


def test_an_interval_is_one_sided_at_a_boundary():
    x = np.repeat(np.arange(6), [10, 45, 70, 50, 20, 5])
    fit = qd.fit(negative_binomial, x, qd.MLE())
    low, high = profile(fit)["size"]
    assert (fit.status, high) == ("boundary", np.inf)
    fall = stats.poisson.logpmf(x, x.mean()).sum() - nb_logpmf(x, x.mean(), low).sum()
    assert_allclose(2 * fall, CUT, rtol=1e-6)
    assert qd.plot.profile(fit, parameter="size").get_title("left").endswith(f"above {low:.5g}")
    # An estimate inside the domain may have such an interval too.
    inflated = qd.fit(qd.zero_inflated(poisson), KICKS, qd.MLE())
    assert inflated.converged
    assert profile(inflated)["pi"][0] == 0


def test_a_parameter_that_is_not_identified_gets_its_domain():
    product = qd.family(params=dict.fromkeys("abc", qd.positive))(lambda i, a, b, c: a * b / i**c)
    ends = profile(qd.fit(product, KICKS, fixed={"c": 1.0}))
    assert_array_equal(list(ends.values()), [[0, np.inf], [0, np.inf], [1, 1]])


def test_an_interval_ends_at_a_constraint():
    capped = qd.family(params={"lam": qd.positive}, constraint=lambda lam: lam < 0.65)(
        lambda i, lam: lam / i
    )
    low = profile(qd.fit(poisson, KICKS, qd.MLE()))["lam"][0]
    assert_allclose(profile(qd.fit(capped, KICKS, qd.MLE()))["lam"], [low, 0.65], rtol=1e-6)


def test_a_distance_with_fixed_weights():
    """For the Poisson it is quadratic in λ, so its profile is the symmetric interval."""
    for weights in ("two_step", "identity"):
        fit = qd.fit(poisson, KICKS, qd.QDE(weights=weights))
        low, high = profile(fit)["lam"]
        assert_allclose((low + high) / 2, fit.params["lam"], rtol=1e-7)
        assert_allclose((high - low) / 2, np.sqrt(CUT) * fit.stderr["lam"], rtol=0.01)


@pytest.mark.parametrize("estimator", [qd.QDE(form="log_ratio"), qd.QDE(weights="continuous")])
def test_any_distance_agrees_with_wald_in_a_large_sample(estimator):
    data = support.table(1e8 * support.negative_binomial_pmf(12, 2, 3))
    fit = qd.fit(negative_binomial, data, estimator)
    for name, ends in profile(fit).items():
        margins = np.abs(ends - fit.params[name]) / fit.stderr[name]
        assert_allclose(margins, np.sqrt(CUT), rtol=5e-3)


def test_a_regression_against_offsets_in_statsmodels():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(2000, 3, 40), "z": rng.integers(0, 2, 40)})
    frame["y"] = rng.poisson(np.exp(0.2 * (frame.x - 2000) - frame.z))
    result = qd.regress(poisson, "y ~ x + z", frame, estimator=qd.MLE())
    matrix = frame.assign(Intercept=1.0)[list(result.params)]
    for name, ends in profile(result).items():
        for end in ends:
            others, offset = matrix.drop(columns=name), end * matrix[name]
            held = sm.GLM(frame.y, others, sm.families.Poisson(), offset).fit(tol=1e-13)
            assert_allclose(2 * (result.loglik - held.llf), CUT, rtol=1e-5)


def test_a_separated_regression():
    frame = {"g": np.repeat([0, 1], 10), "y": [1, 0, 2, 1, 3, 0, 1, 2, 1, 1] + [0] * 10}
    low, high = profile(qd.regress(poisson, "y ~ g", frame, estimator=qd.MLE()))["g"]
    assert low == -np.inf
    assert_allclose(2 * 12 * np.log1p(np.exp(high)), CUT, rtol=1e-6)


def test_a_bivariate_fit():
    fit = qd.aggregate.fit_bivariate(poisson, qd.datasets.accidents())
    for end in profile(fit)["lam_0"]:
        held = qd.aggregate.fit_bivariate(poisson, fit.data, fixed={"lam_0": end})
        assert_allclose(2 * (fit.loglik - held.loglik), CUT, rtol=1e-6)


def test_the_plot_crosses_the_cut_at_the_ends():
    fit = qd.fit(negative_binomial, MAY, qd.MLE())
    (curve,) = (line for line in qd.plot.profile(fit).lines if line.get_label() == "profile")
    assert_allclose(np.interp(profile(fit)["mean"], *curve.get_data()), CUT, rtol=5e-3)


@pytest.mark.parametrize("estimator", [qd.MLE(), qd.QDE()])
def test_a_study_counts_the_intervals_of_its_samples(estimator):
    truth = negative_binomial(mean=2.0, size=8.0)
    study = qd.simulate(truth, 60, 300, KEY, estimator=estimator, profile=True)
    sampler = Population.of(truth, 60).sampler()
    tables = np.asarray(draw_tables(520, sampler.shares, sampler.sizes, KEY, 0))[:300, 0]
    data = [qd.Counts.from_table(sampler.cells, row, open_last=row[-1] > 0) for row in tables]
    fits = qd.fit_many(truth.family, dict(enumerate(data)), estimator)
    assert set(fits.status) == {"converged", "boundary"}
    for name, (low, high) in profile(fits, 0.9).items():
        covered = (low <= truth.params[name]) & (truth.params[name] <= high)
        assert study.summary(0.9).profile_coverage[name] == covered.mean()
        assert 0.83 < covered.mean() < 0.97
    frame = fits.to_frame(0.9, method="profile")
    for j in range(8):
        ends = frame.loc[j, ["size_low", "size_high"]].to_numpy(float)
        assert_allclose(ends, profile(fits[j], 0.9)["size"], rtol=1e-5)


def test_profiles_of_many_do_not_fit_again(monkeypatch):
    rows = np.random.default_rng(0).poisson(2.0, (40, 30))
    fits = qd.fit_many(poisson, rows, qd.MLE())
    monkeypatch.delattr("jaxqd.simulation._replicate.estimate")
    means, ends = rows.mean(axis=1), profile(fits)["lam"]
    assert_allclose(60 * (means * np.log(means / ends) + ends - means), CUT, rtol=1e-6)


def test_few_or_refused_data_sets():
    fits = qd.fit_many(poisson, {"kicks": KICKS, "none": []}, qd.MLE())
    assert_allclose(profile(fits)["lam"].T, [profile(fits["kicks"])["lam"], [np.nan] * 2])


def test_a_studys_profiles_are_saved(tmp_path):
    def simulate(**options):
        return qd.simulate(poisson(lam=3.0), 500, 50, KEY, checkpoint=tmp_path / "c.npz", **options)

    summary = simulate(profile=True).summary()
    pd.testing.assert_frame_equal(qd.load_study(tmp_path / "c.npz").summary(), summary)
    pd.testing.assert_frame_equal(simulate(profile=True).summary(), summary)
    with pytest.raises(ValueError, match="choice of profile= differs"):
        simulate()


@pytest.mark.slow
def test_a_program_profiles_as_numpy_does(monkeypatch):
    def deviances(truth, **options):
        return qd.simulate(
            truth, replicates=40, key=KEY, profile=True, **options
        )._outcomes.deviance

    expected = deviances(negative_binomial(mean=2.0, size=3.0), n=200)
    monkeypatch.setattr(_chunks, "_WORTH_COMPILING", 0)
    assert_allclose(deviances(negative_binomial(mean=2.0, size=3.0), n=200), expected, atol=1e-7)
    # With a coefficient for each group, the intercept's deviance is that of one Poisson mean.
    groups = {"g": [0, 1], "n": [30, 30]}
    design = qd.design(poisson, "~ g", groups, {"Intercept": 0.5, "g": 0.3}, frequency="n")
    study = qd.simulate(design, replicates=40, key=KEY, estimator=qd.MLE(), profile=True)
    means, true = np.exp(study.params["Intercept"]), np.exp(0.5)
    expected = 60 * (means * np.log(means / true) + true - means)
    assert_allclose(study._outcomes.deviance[:, 0], expected, atol=1e-8)


def test_bad_requests():
    fit = qd.fit(poisson, KICKS)
    with pytest.raises(ValueError, match="method must be one of 'wald', 'profile'"):
        fit.confint(method="likelihood")
    with pytest.raises(ValueError, match="takes no method"):
        fit.confint(method="profile", bootstrap=10, key=KEY)
    with pytest.raises(ValueError, match="needs one concrete fit"):
        jax.tree.map(lambda leaf: np.stack([leaf] * 2), fit).confint(method="profile")


def test_robust_errors_scale_the_deviance():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=4000)})
    frame["y"] = rng.negative_binomial(1, 1 / (1 + np.exp(1 + 0.3 * frame.x)))
    result = qd.regress(poisson, "y ~ x", frame, estimator=qd.MLE(), cov="robust")
    assert_allclose(np.diff(profile(result)["x"]), np.diff(result.confint()["x"]), rtol=1e-3)
    # On a boundary, the other parameters keep their intervals.
    frame["y"] = rng.binomial(4, 0.5, 4000)
    result = qd.regress(negative_binomial, "y ~ x", frame, estimator=qd.MLE(), cov="robust")
    assert_array_equal(profile(result)["size"], [0, np.inf])
    assert_allclose(np.diff(profile(result)["x"]), np.diff(result.confint()["x"]), rtol=1e-3)


def poisson_loss(y, means):
    return -stats.poisson.logpmf(y, np.maximum(means, 0)).sum()


def test_an_identity_link_slides_along_its_wall():
    x, y = np.arange(1.0, 9), np.array([0, 2, 1, 2, 2, 4, 3, 3])
    result = qd.regress(poisson, "y ~ x", {"x": x, "y": y}, link="identity", estimator=qd.MLE())
    ends = profile(result)
    # The first mean, a + b, cannot be negative.
    losses = [best(lambda m, b=b: poisson_loss(y, m + b * (x - 1)), -30, 3) for b in ends["x"]]
    losses += [
        best(lambda m, a=a: poisson_loss(y, m + (m - a) * (x - 1)), np.log(max(a, 1e-13)), 3)
        for a in ends["Intercept"]
    ]
    assert_allclose(2 * (np.array(losses) + result.loglik), CUT, rtol=1e-5)


def test_an_identity_link_finds_the_best_point_of_its_wall():
    frame = {"y": [2, 3, 1, 4, 0, 0, 0, 0], "g": [0] * 4 + [1] * 4}
    result = qd.regress(poisson, "y ~ g", frame, link="identity", estimator=qd.MLE())
    assert result.status == "boundary"
    assert_allclose(support.estimates(result), [2.5, -2.5], rtol=1e-5)
    alone = profile(qd.fit(poisson, frame["y"][:4], qd.MLE()))["lam"]
    assert_allclose(profile(result)["Intercept"], alone, rtol=1e-5)


def test_a_profile_slides_along_a_constraint():
    family = qd.family(
        params={"mean": qd.positive, "size": qd.positive},
        constraint=lambda mean, size: mean * size < 1,
    )(lambda i, mean, size: mean / (size + mean) * (size + i - 1) / i)
    fit = qd.fit(family, MAY, qd.MLE())
    size = profile(fit)["size"][1]
    loss = best(lambda m: -MAY.frequencies @ nb_logpmf(MAY.values, m, size), -6, -np.log(size))
    assert_allclose(2 * (loss + fit.loglik), CUT, rtol=1e-5)


def test_rounding_does_not_close_the_interval_of_separated_data():
    frame = {"y": [0, 0, 0, 5, 5, 5], "x": [1, 2, 3, 3.1, 5, 6], "n": [5] * 6}
    ends = profile(qd.regress(qd.families.binomial, "y ~ x", frame, trials="n"))
    assert (ends["x"][1], ends["Intercept"][0]) == (np.inf, -np.inf)
    assert 0 < ends["x"][0] < 50
