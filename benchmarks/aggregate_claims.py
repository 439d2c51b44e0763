"""Aggregate claims, side by side with GEMAct and `aggregate`.

Run `python benchmarks/aggregate_claims.py`. It prints the table of docs/benchmarks.md.
"""

import logging

import aggregate as peer
import numpy as np
from gemact.calculators import LossModelCalculator
from gemact.lossmodel import Frequency
from scipy import stats
from timing import cold_and_warm, seconds

from jaxqd import aggregate
from jaxqd import families as F

MEAN, POINTS, LOG2_SIZE = 50, 2**12, 16
SIZE = 2**LOG2_SIZE
CLAIM = stats.lognorm(1, scale=100)


def report(job, warm, compiling=None, against=""):
    compiled = "" if compiling is None else f"{compiling:.1f} s"
    print(f"| {job} | {1e3 * warm:,.1f} ms | {against} | {compiled} |", flush=True)


def collective():
    severity = np.asarray(aggregate.discretize(CLAIM, 1.0, POINTS, capped=True).probabilities)
    count, their_count = F.poisson(lam=MEAN), Frequency(dist="poisson", par={"mu": MEAN})
    shared = {
        "severity": {"fj": severity},
        "frequency": their_count,
        "n_aggr_dist_nodes": SIZE,
        "discr_step": 1,
    }

    def their_fft():
        return LossModelCalculator.fast_fourier_transform(**shared, tilt=False, tilt_value=0)

    def numpy_fft():
        return np.fft.irfft(np.exp(MEAN * (np.fft.rfft(severity, SIZE) - 1)))

    model = peer.Aggregate(
        "claims",
        exp_en=MEAN,
        exp_limit=POINTS - 1,
        sev_name="lognorm",
        sev_a=1,
        sev_scale=100,
        freq_name="poisson",
    )
    times = {
        "GEMAct, FFT": cold_and_warm(their_fft, 51)[1],
        # Its automatic grid can take 8 GiB an array.
        "`aggregate`, FFT": cold_and_warm(lambda: model.update(LOG2_SIZE, 1, padding=0), 21)[1],
        "A bare NumPy FFT": cold_and_warm(numpy_fft, 51)[1],
        "GEMAct, recursion": seconds(lambda: LossModelCalculator.panjer_recursion(**shared)),
    }
    for job, time in times.items():
        report(job, time)
    rivals = {"fft": ["GEMAct, FFT", "`aggregate`, FFT"], "recursion": ["GEMAct, recursion"]}
    for method, names in rivals.items():

        def ours(method=method):
            return aggregate.compound(count, severity, SIZE, method)

        compiling, warm = cold_and_warm(ours, 51)
        np.testing.assert_allclose(np.cumsum(ours().probabilities), their_fft()["cdf"], atol=1e-11)
        against = ", ".join(f"{times[name] / warm:.1f} × {name.split(',')[0]}" for name in names)
        report(f"`compound`, {method}", warm, compiling, against)


def portfolio():
    rng = np.random.default_rng(0)
    q, policies = rng.uniform(0.001, 0.05, 100_000), np.zeros((100_000, 11))
    policies[:, 0], policies[np.arange(q.size), rng.integers(1, 11, q.size)] = 1 - q, q
    for method, order in [("exact", None), ("hipp", 4)]:
        compiling, warm = cold_and_warm(
            lambda method=method, order=order: aggregate.individual(policies, method, order)
        )
        report(f"100,000 different policies, {method}", warm, compiling)
    compiling, warm = cold_and_warm(
        lambda: aggregate.individual(policies[:100], numbers=[1000] * 100)
    )
    report("100 kinds of policy, 1,000 of each, exact", warm, compiling)


def two_lines():
    counts = F.hofmann(p=3, c=1.5, a=0.3), F.poisson(lam=4), F.poisson(lam=5)
    severity = stats.binom.pmf(np.arange(11), 10, 0.3)
    for method in ("fft", "recursion"):
        compiling, warm = cold_and_warm(
            lambda method=method: aggregate.bivariate(*counts, (severity, severity), 256, method)
        )
        report(f"A 256 × 256 bivariate sum, {method}", warm, compiling)


if __name__ == "__main__":
    logging.disable()
    print("| Job | Warm | Speed against the peer | Compile |\n|---|---|---|---|")
    collective()
    portfolio()
    two_lines()
