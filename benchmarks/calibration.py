"""Is every catalogue family calibrated with default settings and automatic starts?

Run `python benchmarks/calibration.py [family ...]`. It replaces their rows in docs/calibration.csv,
and prints the table of docs/calibration.md. `--runs` chooses among the runs below, and `--scale`
multiplies their replicates. The whole takes about half an hour on two cores.
"""

import argparse
import time
from pathlib import Path

import jax
import pandas as pd
from jax.scipy.special import gammaln

import jaxqd as qd
from jaxqd import families as F

CSV = Path(__file__).resolve().parent.parent / "docs" / "calibration.csv"
PAPER = qd.QDE(upper="first_gap", boundary_rows=False, jacobian="observed")
# The sample size, the estimator and the replicates. Small samples get profile intervals too.
RUNS = {
    "small": (200, qd.QDE(), 2000),
    "small-mle": (200, qd.MLE(), 2000),
    "large": (2000, qd.QDE(), 4000),
    "paper": (2000, PAPER, 800),
}
AIM = 93, 98
# A fit takes milliseconds, so these get an eighth of the replicates.
SLOW = ("generalized_waring", "neyman", "hofmann", "sichel", "poisson_tweedie", "poisson_pareto")
SLOW += ("poisson_inverse_gamma", "poisson_truncated_normal", "poisson_transformed", "poisson_burr")
SLOW += ("poisson_loglogistic", "poisson_weibull", "sundt")
TRUTHS = [
    (F.poisson, 3.5),
    (F.negative_binomial, 4, 3),
    (F.binomial(12), 0.4),
    (F.geometric, 0.3),
    (F.logarithmic, 0.7),
    (F.etnb, -0.3, 0.2),
    (F.panjer_ab0, 0.4, 1.5),
    (F.panjer_ab1, 0.5, 0.8, 0.4),
    (F.zeta, 1.5),
    (F.yule, 2.5),
    (F.generalized_yule, 2),
    (F.good, -0.4, 0.8),
    (F.generalized_waring, 1.5, 20, 4),
    (F.generalized_poisson, 2, 0.3),
    (F.hyper_poisson, 4, 2.5),
    (F.com_poisson, 3, 1.3),
    (F.beta_binomial(12), 2, 3),
    (F.exponential_family(lambda k: -2 * gammaln(k + 1)), 2.5),
    (F.bell, 1.2),
    (F.discrete_weibull, 0.8, 1.3),
    (F.discrete_lognormal, 1, 0.6),
    (F.power_law_cutoff, 1.2, 0.15),
    (F.zipf_mandelbrot, 3.5, 2),
    (F.bounded_zipf(20), 0.8),
    (F.poisson_lindley, 0.6),
    (F.borel_tanner(2), 0.4),
    (F.double_poisson, 4, 1.6),
    (F.extended_generalized_poisson, 4, -0.1),
    (F.hermite, 1.5, 0.9),
    (F.polya_aeppli, 2, 0.4),
    (F.poisson_inverse_gaussian, 3, 5),
    (F.delaporte, 1.2, 3, 2),
    (F.neyman_type_a, 2, 1.5),
    (F.hofmann, 2, 1.5, 0.7),
    (F.poisson_tweedie, 4, 3, 0.3),
    (F.sundt(2), 0.3, 1, 0.05, 0.4),
    (F.sichel, -0.7, 1, 5),
    (F.poisson_beta, 2, 3, 12),
    (F.poisson_pareto, 3, 8),
    (F.poisson_inverse_gamma, 4, 12),
    (F.poisson_truncated_normal, 4, 3),
    (F.poisson_truncated_gamma, 2, 6, 14),
    (F.poisson_weibull(3), 6),
    (F.poisson_transformed_gamma(2), 1.5, 5),
    (F.poisson_transformed_beta(2), 1.5, 2.5, 8),
    (F.poisson_burr(2), 2, 6),
    (F.poisson_loglogistic(3), 4),
]


def measured(distribution, run, scale):
    """A row for each parameter, in percent but for the RMSE over the Cramér-Rao bound."""
    family, (n, estimator, replicates) = distribution.family, RUNS[run]
    estimator = estimator if family.order else qd.MLE()
    replicates = round(replicates * scale / (8 if family.name.startswith(SLOW) else 1))
    key, profile = jax.random.key(n), n <= 200
    found = qd.simulate(distribution, n, replicates, key, estimator=estimator, profile=profile)
    summary = found.summary()
    columns = {
        "family": family.name,
        "run": run,
        "n": n,
        "estimator": "paper" if estimator == PAPER else repr(estimator),
        "replicates": replicates,
        "parameter": summary.index,
        "true": summary.true,
        "converged": (100 * (1 - summary.failure_rate)).round(1),
        "wald": (100 * summary.coverage).round(1),
        "profile": (100 * summary.profile_coverage).round(2) if profile else None,
        "size": (100 * summary.rejection).round(1),
        "rmse": (summary.efficiency**-0.5).map("{:.3g}".format).astype(float),
    }
    return pd.DataFrame(columns)


def record(rows):
    order = {family.name: j for j, (family, *_) in enumerate(TRUTHS)} | {
        run: j for j, run in enumerate(RUNS)
    }
    if CSV.exists():
        kept = pd.read_csv(CSV)
        is_same = (kept.family == rows.family.iloc[0]) & (kept.run == rows.run.iloc[0])
        rows = pd.concat([kept[~is_same], rows])
    rows = rows.sort_values(["family", "run"], key=lambda column: column.map(order))
    rows.to_csv(CSV, index=False)


def span(values):
    """The lowest, the median and the highest."""
    return " / ".join(f"{x:.1f}" for x in values.quantile([0, 0.5, 1])) if values.any() else ""


def report():
    rows = pd.read_csv(CSV)
    for run, own in rows.groupby("run", sort=False):
        spans = [span(own[name]) for name in ("converged", "wald", "profile", "size")]
        print(f"| {run} | {own.family.nunique()} | {' | '.join(spans)} | {own.rmse.median():.2f} |")
    misses = rows[rows.profile.notna() & ~rows.profile.between(*AIM)]
    print(f"\nProfile coverage outside {AIM}:\n{misses.to_string(index=False)}")


def main(names, runs, scale):
    for family, *values in TRUTHS:
        if names and family.name.split("(")[0] not in names:
            continue
        distribution = family(**dict(zip(family.params, values, strict=True)))
        for run in runs:
            if family.order or run in ("small-mle", "large"):
                start = time.perf_counter()
                record(measured(distribution, run, scale))
                print(f"{family.name}, {run}: {time.perf_counter() - start:.0f} s", flush=True)
        jax.clear_caches()
    report()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--runs", nargs="*", choices=RUNS, default=list(RUNS))
    parser.add_argument("--scale", type=float, default=1.0)
    main(**vars(parser.parse_args()))
