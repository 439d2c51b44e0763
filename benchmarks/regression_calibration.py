"""The bias and coverage of the default QDE in a regression, beside those of the MLE.

Run `python benchmarks/regression_calibration.py`. It prints a table in Markdown.
"""

import warnings

import numpy as np
from scipy import stats

import jaxqd as qd

REPLICATES, SLOPE = 1000, 0.5
# The size of each negative binomial, which is infinite for the Poisson.
SIZES = (np.inf, 3.0, 0.7)


def samples(size, n):
    rng, x = np.random.default_rng(0), stats.norm.ppf((np.arange(n) + 0.5) / n)
    for _ in range(REPLICATES):
        mixing = 1.0 if np.isinf(size) else rng.gamma(size, 1 / size, n)
        yield rng.poisson(mixing * np.exp(1 + SLOPE * x)), np.column_stack([np.ones(n), x])


def outcome(family, y, matrix, estimator):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = qd.regress(family, y, matrix, estimator=estimator)
    low, high = map(float, result.confint()["x1"])
    return float(result.params["x1"]) - SLOPE, low <= SLOPE <= high, bool(caught)


def columns(size, n, estimator):
    family = qd.families.poisson if np.isinf(size) else qd.families.negative_binomial
    errors, covered, warned = np.transpose(
        [outcome(family, *s, estimator) for s in samples(size, n)]
    )
    accuracy = f"{errors.mean():+.3f} | {np.sqrt(np.mean(errors**2)):.3f}"
    return f"{accuracy} | {100 * covered.mean():.1f} | {100 * warned.mean():.1f}"


if __name__ == "__main__":
    print("| Counts | n | QDE: bias | RMSE | Cover | Warns | MLE: bias | RMSE | Cover | Warns |")
    print("|---" * 10 + "|")
    for size in SIZES:
        name = "Poisson" if np.isinf(size) else f"Negative binomial, size {size:g}"
        for n in (100, 1000):
            results = [columns(size, n, estimator) for estimator in (qd.QDE(), qd.MLE())]
            print(f"| {name} | {n:,} | {' | '.join(results)} |", flush=True)
