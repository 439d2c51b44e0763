"""Time `simulate` and one `fit` beside statsmodels. Run: python benchmarks/simulation.py"""

import jax
import numpy as np
import statsmodels.api as sm
from timing import cold_and_warm, per_item

import jaxqd as qd

N, REPLICATES = 2000, 100_000


def statsmodels_fit(sample):
    return sm.NegativeBinomial(sample, np.ones((len(sample), 1))).fit(disp=0).bse


def main():
    family = qd.families.negative_binomial
    samples = np.random.default_rng(0).negative_binomial(3, 3 / 7, (300, N))
    peer = per_item(statsmodels_fit, samples)
    study_compile, study = cold_and_warm(
        lambda: qd.simulate(family(mean=4.0, size=3.0), N, REPLICATES, jax.random.key(0))
    )
    fit_compile, _ = cold_and_warm(lambda: qd.fit(family, samples[0]))
    fit = per_item(lambda sample: qd.fit(family, sample).stderr, samples)
    print(f"statsmodels {peer * 1e6:8.1f} µs")
    for name, time, compile_time in [
        ("fit", fit, fit_compile),
        ("simulate", study / REPLICATES, study_compile),
    ]:
        print(f"{name:11} {time * 1e6:8.1f} µs {peer / time:6.1f} ×  compile {compile_time:.1f} s")


if __name__ == "__main__":
    main()
