"""The default estimator says when the data do not hold it down."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose
from scipy import stats
from support import estimates, table

import jaxqd as qd
from jaxqd.cli import main
from jaxqd.families import binomial, negative_binomial, poisson, zeta

ADVICE = r"Either the data are truncated, or qd\.MLE\(\) is the better estimate"
CUT = table(np.round(300 * stats.poisson.pmf(np.arange(2, 7), 4.0)), start=2)


def chance_in(message):
    return float(message.split("with none is ")[1].split(". ")[0])


@pytest.mark.parametrize("family", [poisson, support.bare_poisson])
def test_the_chance_is_that_of_the_ends_that_were_not_stated(family):
    with pytest.warns(RuntimeWarning, match=f"observed range 2 to 6.*{ADVICE}") as caught:
        result = qd.fit(family, CUT)
    assert caught[0].filename == __file__
    assert result.converged
    assert result.message in result.summary()
    below, up_to = stats.poisson.cdf([1, 6], result.params["lam"])
    for ends, region in [({}, 1), ({"lower": 2}, 1 - below), ({"upper": 6}, up_to)]:
        with pytest.warns(RuntimeWarning, match=ADVICE):
            message = qd.fit(family, CUT, qd.QDE(**ends)).message
        assert chance_in(message) == float(f"{((up_to - below) / region) ** CUT.n:.1g}")


def test_nothing_is_said_once_the_truncation_is_known():
    assert qd.fit(poisson, CUT, qd.QDE(lower=2, upper=6)).message == "The fit of poisson converged."
    assert "MLE" not in qd.fit(qd.truncated(poisson, 2, 6), CUT).summary()
    assert "MLE" not in qd.fit(poisson, {0: 109, 1: 65, 2: 22, "3+": 40}).summary()


def test_a_traced_fit_has_the_advice_in_its_summary():
    assert "qd.MLE()" in jax.jit(lambda data: qd.fit(poisson, data))(CUT).summary()


def test_a_heavy_tail_counts_in_full():
    frequencies = np.round(200 * stats.zipf.pmf(np.arange(1, 9), 2.0))
    with pytest.warns(RuntimeWarning, match=ADVICE):
        result = qd.fit(zeta, table(frequencies, start=1))
    inside = stats.zipf.cdf(8, result.params["rho"] + 1)
    assert chance_in(result.message) == float(f"{inside ** frequencies.sum():.1g}")


def test_an_estimate_that_is_no_distribution():
    geometric = qd.family(params={"q": qd.positive})(lambda i, q: q)
    with pytest.warns(RuntimeWarning, match=f"cannot be summed.*{ADVICE}"):
        assert_allclose(estimates(qd.fit(geometric, {0: 10, 1: 20, 2: 40})), 2)


@pytest.mark.slow
def test_it_is_rare_on_ordinary_data():
    tables = np.random.default_rng(0).multinomial(
        500, support.negative_binomial_pmf(99, 4, 3), 1500
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        for frequencies in tables:
            qd.fit(negative_binomial, table(frequencies))
    assert 0 < len(caught) <= 0.02 * len(tables)


def test_a_boundary_that_the_mle_does_not_reach():
    x = [4, 2, 1, *[0] * 14]
    with pytest.warns(RuntimeWarning, match=f"does not reach that boundary.*{ADVICE}"):
        assert "simpler" not in qd.fit(negative_binomial, x).message
    assert_allclose(
        estimates(qd.fit(negative_binomial, x, qd.MLE())), [0.41176, 0.15144], atol=5e-6
    )
    groups = {"y": [12, 15, 9, 11, 31, 28, 35, 95], "g": list("aaaabbbc")}
    with pytest.warns(RuntimeWarning, match=f"does not reach that boundary.*{ADVICE}"):
        qd.regress(poisson, "y ~ g", groups)
    with pytest.warns(RuntimeWarning, match="Consider a simpler model.$"):
        qd.fit(negative_binomial, table([12, 27, 29, 19, 9, 3, 1]))


def test_a_regression_that_expects_counts_far_outside():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300)})
    frame["y"] = rng.poisson(np.exp(1 + 0.6 * frame.x))
    assert "MLE" not in qd.regress(poisson, "y ~ x", frame).summary()
    with pytest.warns(RuntimeWarning, match=ADVICE):
        result = qd.regress(poisson, "y ~ x", frame[frame.y <= 6])
    chance = np.prod(stats.poisson.cdf(6, result.predict().params["lam"]))
    assert chance_in(result.summary()) == float(f"{chance:.1g}")


@pytest.mark.parametrize("estimator", [qd.QDE(), qd.MLE()])
@pytest.mark.parametrize("x", [[1, 2, 3, 4, 5, 6], [1, 2, 3, 3, 5, 6]])
def test_separated_data(estimator, x):
    with pytest.warns(RuntimeWarning, match="The data are separated") as caught:
        qd.regress(binomial(1), "y ~ x", {"y": [0, 0, 0, 1, 1, 1], "x": x}, estimator=estimator)
    assert "link" not in str(caught[0].message)


def test_a_wall_is_not_taken_for_separation():
    data = {"y": [0, 0, 0, 1, 0, 1, 1, 1], "x": range(8)}
    with pytest.warns(RuntimeWarning, match="Try the default link"):
        qd.regress(binomial(1), "y ~ x", data, link="identity", estimator=qd.MLE())


def test_the_command_gives_the_advice_in_its_own_terms(tmp_path, capsys):
    CUT.to_frame().to_csv(tmp_path / "cut.csv", index=False)
    for flags in ([], ["--json"]):
        assert main(["fit", str(tmp_path / "cut.csv"), "--family", "poisson", *flags]) == 0
        assert all("or --estimator mle is the better" in text for text in capsys.readouterr())
