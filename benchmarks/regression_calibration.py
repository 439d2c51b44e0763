"""The bias and coverage of the default QDE in a regression, beside those of the MLE.

Run `python benchmarks/regression_calibration.py`. It prints a table in Markdown.
"""

import jax
import numpy as np
from scipy import stats

import jaxqd as qd

REPLICATES = {100: 4000, 1000: 2000}
TRUTH = {"Intercept": 1.0, "x": 0.5}
MODELS = {
    "Poisson": (qd.families.poisson, {}),
    "Negative binomial, size 3": (qd.families.negative_binomial, {"size": 3.0}),
    "Negative binomial, size 0.7": (qd.families.negative_binomial, {"size": 0.7}),
}


def slope(design, n, estimator):
    study = qd.simulate(
        design, replicates=REPLICATES[n], key=jax.random.key(0), estimator=estimator
    )
    row = study.summary().loc["x"]
    cover, failed = 100 * row.coverage, 100 * row.failure_rate
    return f"{row.bias:+.3f} | {row.rmse:.3f} | {cover:.1f} | {failed:.1f}"


if __name__ == "__main__":
    print("| Family | n | QDE: bias | RMSE | Cover | Failed | MLE: bias | RMSE | Cover | Failed |")
    print("|---" * 10 + "|")
    for name, (family, constants) in MODELS.items():
        for n in REPLICATES:
            rows = {"x": stats.norm.ppf((np.arange(n) + 0.5) / n)}
            design = qd.design(family, "~ x", rows, TRUTH | constants)
            results = [slope(design, n, estimator) for estimator in (qd.QDE(), qd.MLE())]
            print(f"| {name} | {n:,} | {' | '.join(results)} |", flush=True)
