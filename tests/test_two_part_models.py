"""Hurdle and zero-inflated regressions, their comparison, and the commands for them."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP

import jaxqd as qd
from jaxqd.cli import main
from jaxqd.families import binomial, negative_binomial, poisson, zeta

HURDLE, INFLATED = qd.zero_modified(negative_binomial), qd.zero_inflated(poisson)
EXACTLY = {"method": "bfgs", "gtol": 1e-9, "maxiter": 500, "disp": 0}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 400))
    y = rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.4 * x)))
    y *= rng.uniform(size=400) > special.expit(z - 1)
    return pd.DataFrame(
        {"y": y, "x": x, "z": z, "n": y + rng.integers(1, 9, 400), "g": y.cumsum() // 20}
    )


def values(result, *names):
    return [float(result.params[name]) for name in names]


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_a_hurdle_is_a_logit_and_a_truncated_count(data):
    ours = qd.regress(HURDLE, {"mean": "y ~ x", "p0": "~ z"}, data, estimator=qd.MLE())
    zeros = sm.Logit(1 * (data.y == 0), sm.add_constant(data.z)).fit(disp=0)
    counts = TruncatedLFNegativeBinomialP(data.y, sm.add_constant(data.x)).fit(**EXACTLY)
    np.testing.assert_allclose(values(ours, "p0.Intercept", "p0.z"), zeros.params, rtol=1e-6)
    found = [*values(ours, "Intercept", "x"), 1 / ours.params["size"]]
    np.testing.assert_allclose(found, counts.params, rtol=1e-4)
    assert ours.loglik == pytest.approx(zeros.llf + counts.llf)


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_zero_inflation_is_that_of_statsmodels(data):
    ours = qd.regress(INFLATED, {"lam": "y ~ x", "pi": "~ z"}, data, estimator=qd.MLE())
    matrices = sm.add_constant(data.x), sm.add_constant(data.z)
    other = sm.ZeroInflatedPoisson(data.y, *matrices).fit(**EXACTLY)
    found = values(ours, "pi.Intercept", "pi.z", "Intercept", "x")
    np.testing.assert_allclose(found, other.params, rtol=1e-5)
    assert ours.loglik == pytest.approx(other.llf)


def test_one_formula_for_several_families(data):
    options = {"frequency": 1 + data.g % 2, "exposure": "n"}
    table = qd.compare([poisson, zeta, negative_binomial], data, formula="y ~ x", **options)
    assert list(table.index) == ["negative_binomial", "poisson", "zeta"]
    assert list(table.status) == ["converged", "converged", "refused"]
    other = sm.GLM(
        data.y,
        sm.add_constant(data.x),
        sm.families.Poisson(),
        exposure=data.n,
        freq_weights=options["frequency"],
    ).fit()
    assert table.aic["poisson"] == pytest.approx(other.aic)
    assert table.params["poisson"]["x"] == pytest.approx(other.params["x"])


def test_filled_classes_are_tested(data):
    row = qd.compare([poisson], data, formula="y ~ I(x > 0)").loc["poisson"]
    alone = qd.regress(poisson, "y ~ I(x > 0)", data, estimator=qd.MLE())
    assert row.distance == pytest.approx(alone.gof().statistic)
    assert row.pearson == pytest.approx(alone.gof(method="pearson").statistic)


def test_all_families_lose_the_same_rows(data):
    holed = data.assign(x=data.x.mask(data.index < 5), z=data.z.mask(data.index >= 390))
    formula, both = {"lam": "y ~ x", "pi": "~ z"}, [poisson, INFLATED]
    with pytest.raises(ValueError, match="missing values"):
        qd.compare(both, holed, formula=formula)
    with pytest.warns(RuntimeWarning, match="Dropped 15 of 400") as caught:
        table = qd.compare(both, holed, formula=formula, missing="drop")
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(table.bic, qd.compare(both, data[5:390], formula=formula).bic)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ w"}, "no column"),
        ({"formula": "x ~ z"}, "In the column 'x'"),
        ({"formula": "~ z"}, "one response"),
        ({"formula": "y ~ x | z"}, "second part"),
        ({"formula": {"lam": "y ~ x", "p0": "~ z"}}, "no family has"),
        ({"exposure": "n"}, "need a formula"),
    ],
)
def test_a_mistake_in_the_call_is_no_refusal(data, options, message):
    with pytest.raises(ValueError, match=message):
        qd.compare([poisson], data, **options)


@pytest.fixture
def run(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.to_csv("d.csv", index=False)
    (tmp_path / "u.csv").write_text("count,frequency\n0,5\n1,25\n2,40\n3,25\n4,5\n")

    def command(line):
        code, (out, err) = main(shlex.split(line)), capsys.readouterr()
        return err if code else json.loads(out) if "--json" in line else out

    return command


def test_commands_with_a_second_formula(run, data):
    own = qd.regress(INFLATED, {"lam": "y ~ x", "pi": "~ z"}, data, estimator=qd.MLE())
    rest = "--family zero_inflated(poisson) --also 'pi ~ z' --estimator mle"
    assert run(f"regress d.csv 'y ~ x' {rest} --json")["aic"] == pytest.approx(own.aic)
    record = run("compare d.csv --formula 'y ~ x' --also 'pi ~ z' --json")
    rows = {row["family"]: row for row in record["fits"]}
    assert (record["n"], len(rows)) == (400, 6)
    assert rows["zero_inflated(poisson)"]["aic"] == pytest.approx(own.aic)
    assert "no family has" in run("compare d.csv --formula y~x --also pi~z --family poisson")
    assert "needs --formula" in run("compare d.csv --also pi~z")
    assert "names a parameter" in run("regress d.csv y~x --family poisson --also ~z")
    assert "--also" in run("regress d.csv 'y ~ x | z' --family poisson")


@pytest.mark.parametrize(
    ("words", "options"), [("--robust", {"cov": "robust"}), ("--cluster g", {"cluster": "g"})]
)
def test_commands_with_trials_and_robust_errors(run, data, words, options):
    own = qd.regress(binomial, "y ~ x", data, trials="n", **options)
    record = run(f"regress d.csv y~x --family binomial --trials n {words} --profile --json")
    assert record["stderr"]["x"] == pytest.approx(own.stderr["x"])
    np.testing.assert_allclose(record["profile"]["x"], own.confint(method="profile")["x"])
    assert "--trials n" in run("regress d.csv y~x --family binomial")


@pytest.mark.filterwarnings("ignore:The fit")
def test_profiles_in_words_and_for_many(run):
    fit = qd.fit(negative_binomial, qd.read_counts("u.csv"), qd.MLE(), fixed={"mean": 2})
    ends = fit.confint(method="profile")["size"]
    text = run("fit u.csv --family negative_binomial --estimator mle --fixed mean=2 --profile")
    assert text.endswith(f"95% profile intervals:\n  size above {ends[0]:.5g}\n")
    assert "  pi below 0.0" in run("fit u.csv --family zero_inflated(poisson) --profile")
    rows = run("fit seal_policies --by age --family zeta --profile --json")["fits"]
    fits = qd.fit_many(zeta, qd.datasets.load_frame("seal_policies"), by="age")
    low = fits[rows[0]["age"]].confint(method="profile")["rho"][0]
    assert rows[0]["rho_low"] == pytest.approx(float(low), rel=1e-5)
