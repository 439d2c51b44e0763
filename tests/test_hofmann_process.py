"""The Hofmann process. At a = 1 it is a negative binomial whose size does not change with time."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from catalogue import hofmann
from numpy.testing import assert_allclose
from scipy import stats
from support import estimates

import jaxqd as qd
from jaxqd.families import hofmann_process

CELLS = np.arange(60)
TIMES, X = np.array([0.25, 1.0, 3.0, 0.5]), np.array([0, 0, 1, 1])


@pytest.mark.parametrize("t", [0.1, 2.5])
def test_distribution_at_a_time(t):
    law = hofmann_process(t)(p=0.8, c=0.6, a=0.7)
    expected = [float(hofmann(k, *map(mp.mpf, (0.8 * t, 0.6 * t, 0.7)))) for k in (0, 1, 4, 17)]
    assert_allclose(law.pmf([0, 1, 4, 17]), expected, rtol=1e-10)
    assert_allclose([law.mean(), law.var()], [0.8 * t, 0.8 * t + 0.8 * 0.7 * 0.6 * t**2])


@pytest.mark.parametrize("fixed", [{}, {"c": 0.3}])
def test_regression_on_unequal_times(fixed):
    frame = pd.concat(
        pd.DataFrame({"y": CELLS, "t": t, "x": x}).assign(
            n=[1e4 * float(hofmann(k, t * np.exp(0.2 - 0.4 * x), 0.3 * t, 2)) for k in range(60)]
        )
        for t, x in zip(TIMES, X, strict=True)
    )
    options = {"frequency": "n", "exposure": "t", "estimator": qd.MLE(), "fixed": fixed}
    result = qd.regress(hofmann_process(1), "y ~ x", frame, **options)
    assert_allclose(estimates(result), [0.2, -0.4, *[0.3] * (not fixed), 2], rtol=1e-6)
    rows = result.predict({"x": [0, 0], "t": [10, 0]})
    assert_allclose(rows.var(), [10 * np.exp(0.2) * 7, 0], rtol=1e-6, atol=1e-100)
    assert_allclose(rows.pmf(0)[1], 1)


def test_exposure_scales_c_only_in_the_process():
    truth, data = {"Intercept": 0.0, "c": 0.5, "a": 1.0}, {"t": TIMES}
    for family, sizes in [(hofmann_process(1), 2), (qd.families.hofmann, 2 * TIMES)]:
        rows = qd.design(family, "~ 1", data, truth, exposure="t").predict()
        assert_allclose(rows.pmf(3), stats.nbinom.pmf(3, sizes, sizes / (sizes + TIMES)))


def test_compound_sums_have_their_recursion():
    count = qd.zero_modified(hofmann_process(3))(p=1.0, c=0.5, a=1.0, p0=0.4**2)
    total = qd.aggregate.compound(count, [0.5, 0.5], 32, "recursion")
    assert_allclose(total.probabilities, stats.nbinom.pmf(np.arange(32), 2, 2 / 3.5), rtol=1e-10)


@pytest.mark.parametrize("time", [0, -1.0, np.nan, np.inf, "1", [1, 2]])
def test_a_time_is_one_positive_number(time):
    with pytest.raises(ValueError, match="time must be one positive number"):
        hofmann_process(time)


def test_the_process_does_not_hold_the_family_on_unequal_times():
    frame = pd.concat(
        pd.DataFrame({"y": CELLS, "t": t, "n": 1e3 * stats.nbinom.pmf(CELLS, 2, 2 / (2 + t))})
        for t in (1.0, 1.001)
    )
    options = {"frequency": "n", "exposure": "t", "estimator": qd.MLE()}
    full = qd.regress(hofmann_process(1), "y ~ 1", frame, fixed={"a": 1.0}, **options)
    null = qd.regress(qd.families.hofmann, "y ~ 1", frame, fixed={"a": 1.0, "c": 0.5}, **options)
    with pytest.raises(ValueError, match="not nested"):
        qd.likelihood_ratio_test(full, null)
