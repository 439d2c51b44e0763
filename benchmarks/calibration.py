"""Is every catalogue family calibrated with default settings and automatic starts?

Run `python benchmarks/calibration.py [family ...]`. It prints the rows of docs/calibration.md.
With `--n 50000` it runs the default estimator alone, at that size. A simple family takes about a
minute on one core, and a mixed Poisson one up to twenty.
"""

import argparse

import jax
from jax.scipy.special import gammaln

import jaxqd as qd
from jaxqd import families as F

REPLICATES, SIZES = 10_000, (2000, 200)
PAPER = qd.QDE(upper="first_gap", boundary_rows=False, jacobian="observed")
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


def span(values, digits):
    """The range over a family's parameters."""
    low, high = (
        f"{x:.{digits}f}" if abs(x) <= 100 else ">100" for x in (values.min(), values.max())
    )
    return "–" if values.isna().all() else low if low == high else f"{low}–{high}"


def figures(distribution, n, estimator, replicates=REPLICATES):
    summary = qd.simulate(
        distribution, n, replicates, jax.random.key(n), estimator=estimator
    ).summary()
    return [
        span(100 * (1 - summary.failure_rate), 1),
        span(100 * summary.coverage, 1),
        span(100 * summary.rejection, 1),
        span(summary.efficiency**-0.5, 2),
    ]


def main(names, only_size):
    for family, *values in TRUTHS:
        if names and family.name.split("(")[0] not in names:
            continue
        distribution = family(**dict(zip(family.params, values, strict=True)))
        few = 1000 if family._has_slow_cells else REPLICATES  # Quadrature makes failing fits slow.
        for n in [only_size] if only_size else SIZES:
            cells = figures(distribution, n, qd.MLE() if family.order is None else qd.QDE())
            if not only_size:
                cells += ["–"] * 4 if family.order is None else figures(distribution, n, PAPER, few)
            label = f"{family.name}: {', '.join(map(str, values))}"
            print(f"| {label} | {n} | {' | '.join(cells)} |", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--n", type=int)
    options = parser.parse_args()
    main(options.names, options.n)
