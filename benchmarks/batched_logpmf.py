"""Time `logpmf` and its gradient on 10,000 rows with their own parameters, beside sums by hand.

Run `python benchmarks/batched_logpmf.py`. It takes about two minutes on two cores.
"""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from timing import seconds

import jaxqd as qd

ROWS, CELLS = 10_000, jnp.arange(128.0)
RNG = np.random.default_rng(0)


@qd.family(params={"a": qd.positive, "b": qd.positive})
def com_poisson(i, a, b):
    return a / i**b


@qd.family(params={"a": qd.positive, "b": qd.positive})
def hermite(i, a, b):
    return a / i, 2 * b / i


def closed_weights(a, b, k):
    weights = CELLS * jnp.log(a)[:, None] - b[:, None] * gammaln(CELLS + 1)
    return k * jnp.log(a) - b * gammaln(k + 1.0) - logsumexp(weights, axis=1)


def products_of_phi(a, b, k):
    steps = jnp.log(a[:, None] / CELLS[1:] ** b[:, None])
    weights = jnp.pad(jnp.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    return weights[np.arange(ROWS), k] - logsumexp(weights, axis=1)


def scanned(a, b, k):
    def step(recent, i):
        weight = (a * recent[0] + 2 * b * recent[1]) / i
        return (weight, recent[0]), recent[0]

    weights = jax.lax.scan(step, (jnp.ones(ROWS), jnp.zeros(ROWS)), CELLS + 1)[1]
    return jnp.log(weights[k, np.arange(ROWS)] / weights.sum(axis=0))


def compare(family, *by_hand):
    a, b = jnp.exp(RNG.normal(1, 0.4, ROWS)), jnp.asarray(RNG.uniform(0.7, 1.5, ROWS))
    k = family(a=a, b=b).sample(jax.random.key(0))

    def jaxqd(a, b, k):
        return family(a=a, b=b).logpmf(k)

    for label, transform in (
        ("value", lambda f: f),
        ("gradient", lambda f: jax.value_and_grad(f, (0, 1))),
    ):
        jobs = {}
        for logpmf in (jaxqd, *by_hand):
            compiled = jax.jit(transform(lambda *x, logpmf=logpmf: logpmf(*x).sum()))
            jobs[logpmf.__name__] = lambda compiled=compiled: compiled(a, b, k)
        firsts = [seconds(job) for job in jobs.values()]
        # In turns, so that a change in the machine's speed touches all alike.
        turns = [[seconds(job) for job in jobs.values()] for _ in range(50)]
        warm = list(map(statistics.median, zip(*turns, strict=True)))
        for name, first, each in zip(jobs, firsts, warm, strict=True):
            print(
                f"{family.name:12}{label:9}{name:16}{each * 1e3:7.1f} ms, compile {first:4.1f} s, "
                f"jaxqd takes {warm[0] / each:.2f} of its time",
                flush=True,
            )
    errors = [abs(f(a, b, k) - jax.jit(jaxqd)(a, b, k)).max() for f in by_hand]
    print(f"they differ by at most {max(errors):.0e}")


if __name__ == "__main__":
    print(f"{jax.devices()}, jax {jax.__version__}")
    compare(com_poisson, closed_weights, products_of_phi)
    compare(hermite, scanned)
