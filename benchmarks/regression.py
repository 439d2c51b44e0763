"""Doray & Arsenault's Table 6, a large regression beside statsmodels, and a first hurdle fit.

Run `python benchmarks/regression.py`, with the argument `hurdle` for the last alone.
"""

import json
import resource
import subprocess
import sys
import time
from functools import partial

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm
from timing import cold_and_warm, seconds

import jaxqd as qd

CLASSES = {"age": [20, 30, 40, 50, 60, 70], "w": [100, 386, 689, 521, 221, 83]}
SETTINGS = {
    -0.01: [2.5, 3.0, 3.5, 4.0, 4.5],
    -0.02: [3.0, 3.5, 4.0, 4.5],
    -0.03: [4.0, 4.5, 5.0],
    -0.04: [4.5, 5.0],
    -0.05: [5.0],
}
ESTIMATORS = {"QDE": qd.QDE(), "MLE": qd.MLE()}

HURDLE = """
import sys
import numpy as np, jaxqd as qd
rng = np.random.default_rng(0)
data = dict(zip("abcde", rng.normal(size=(5, 915))))
counts = rng.negative_binomial(2, 2 / (2 + np.exp(0.5 + 0.4 * data["a"] - 0.2 * data["b"])))
data["y"] = counts * (rng.logistic(2, size=915) > data["c"])
formulas = {"mean": "y ~ a + b + c + d + e", "p0": "~ a + b + c + d + e"}
family = qd.zero_modified(qd.families.negative_binomial)
result = qd.regress(family, formulas, data, estimator=getattr(qd, sys.argv[1])())
assert "converged" in result.summary()
"""


def first_hurdle():
    for name in ESTIMATORS:
        taken = seconds(partial(subprocess.check_call, [sys.executable, "-c", HURDLE, name]))
        print(
            f"Hurdle negative binomial, 915 rows, {name}, fresh process: {taken:.1f} s", flush=True
        )


def table_6():
    designs = {
        f"a={a}, b={b}": qd.design(
            qd.families.zeta,
            "~ age",
            CLASSES,
            {"Intercept": b - 1, "age": a},
            frequency="w",
            link="identity",
        )
        for a, intercepts in SETTINGS.items()
        for b in intercepts
    }
    estimators = {"QDE": qd.QDE(form="log_ratio", upper="first_gap"), "MLE": qd.MLE()}
    times = []
    for _ in range(2):
        start = time.perf_counter()
        grid = qd.simulate_grid(
            designs, replicates=1000, key=jax.random.key(0), estimators=estimators
        )
        times.append(time.perf_counter() - start)
    rows = {}
    for (setting, _, estimator), study in grid.items():
        row = rows.setdefault(setting, {})
        truth = designs[setting].params
        for symbol, name in [("a", "age"), ("b", "Intercept")]:
            values = study.params[name][study.converged]
            row[estimator, f"bias {symbol}"] = values.mean() - float(truth[name])
            row[estimator, f"var {symbol}"] = values.var(ddof=1)
        row[estimator, "failed"] = int(np.sum(~study.converged))
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format))
    print(f"Table 6: {times[0]:.0f} s with compilation, {times[1]:.0f} s warm\n", flush=True)


def make_data(rows):
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(rows), rng.normal(size=(rows, 9))])
    mean = np.exp(matrix @ np.linspace(0.3, -0.1, 10))
    return rng.negative_binomial(3, 3 / (3 + mean)), matrix


def measure(name, rows):
    """Compile time, warm time and the process's peak memory in GiB."""
    y, matrix = make_data(rows)

    def run():
        if name == "statsmodels":
            return sm.NegativeBinomial(y, matrix).fit(disp=0, maxiter=200).bse
        return qd.regress(
            qd.families.negative_binomial, y, matrix, estimator=ESTIMATORS[name]
        ).stderr

    unit = 2**30 if sys.platform == "darwin" else 2**20
    return *cold_and_warm(run), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def large_regression():
    print(f"{'':12}{'rows':>10}{'warm':>10}{'compile':>10}{'peak':>12}")
    cases = [
        ("statsmodels", 10**5),
        *((name, rows) for name in ESTIMATORS for rows in (10**5, 10**6)),
    ]
    for name, rows in cases:
        output = subprocess.check_output([sys.executable, __file__, name, str(rows)])
        compiling, warm, peak = json.loads(output)
        print(
            f"{name:12}{rows:10,}{warm:8.2f} s{max(compiling, 0):8.1f} s{peak:8.2f} GiB", flush=True
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["hurdle"]:
        first_hurdle()
    elif len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        first_hurdle()
        large_regression()
        table_6()
