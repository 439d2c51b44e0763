"""The approximations of Hipp, De Pril and Kornya: log G, cut after `order` terms."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqd._runtime import compiled
from jaxqd.aggregate._individual._portfolio import Portfolio
from jaxqd.aggregate._numerics._convolution import direct, resized, row_by_row


@compiled(static=2)
def log_series(method: str, order: int, portfolio: Portfolio) -> Array:
    """The series h whose exponential is the approximation."""
    pmfs, numbers = portfolio
    q, length = portfolio.claim_probabilities, order * (pmfs.shape[1] - 1) + 1
    # Hipp expands log F in powers of F − 1, and the others in powers of F / f(0) − 1.
    small = pmfs.at[:, 0].set(-q) if method == "hipp" else (pmfs / pmfs[:, :1]).at[:, 0].set(0.0)

    def next_power(power: Array, k: Array) -> tuple[Array, Array]:
        return -row_by_row(direct, power, small, length), numbers @ power / k

    h = lax.scan(next_power, resized(small, length), jnp.arange(1.0, order + 1))[1].sum(axis=0)
    if method == "de_pril":
        return h.at[0].set(numbers @ jnp.log1p(-q))
    return h.at[0].set(-jnp.sum(h[1:]))


@compiled(static=2)
def error_bound(method: str, order: int, portfolio: Portfolio) -> Array:
    """e^ε − 1, where ε bounds the terms dropped from h. It is inf unless every q < ½."""
    holds = portfolio.claim_probabilities < 0.5
    q = jnp.where(holds, portfolio.claim_probabilities, 0.0)
    p = 1 - q
    if method == "hipp":
        dropped = (2 * q) ** (order + 1) / (p - q)
    else:
        dropped = (q / p) ** (order + 1) * (p / (p - q) + (p if method == "kornya" else 0.0))
    return jnp.where(jnp.all(holds), jnp.expm1(portfolio.numbers @ dropped / (order + 1)), jnp.inf)


def total_and_moments(h: Array) -> tuple[Array, Array]:
    """The mass of exp h, its first moment, and its second moment about the first."""
    cells = jnp.arange(h.size, dtype=float)
    total, mean, variance = jnp.exp(jnp.sum(h)), h @ cells, h @ cells**2
    return total, total * jnp.stack([mean, variance + (mean * (1 - total)) ** 2])
