"""The likelihood of a two-way table under (N₀ + N₁, N₀ + N₂)."""

from dataclasses import dataclass
from functools import lru_cache, partial
from types import MappingProxyType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqd._runtime import compiled
from jaxqd.aggregate._convolution import shifts
from jaxqd.estimation._estimate import Estimate, conclude
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._restarts import covariance_of, maximise, scattered
from jaxqd.model._distribution import logpmf
from jaxqd.model._family import Family, Parametric
from jaxqd.model._logspace import LOG_ZERO, floored, is_zero

# The starts give N₀ these shares of the smaller mean.
_SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(eq=False, repr=False)
class Trivariate(Parametric):
    """Three families. Their parameters end in `_0`, `_1` and `_2`."""

    parts: tuple[Family, ...]
    _mirror: tuple[()] = ()

    def split(self, values: Any) -> list[Any]:
        ends = np.cumsum([len(part.params) for part in self.parts])
        return [
            values[end - len(part.params) : end] for part, end in zip(self.parts, ends, strict=True)
        ]

    def log_pmfs(self, theta: Array, lengths: tuple[int, ...]) -> list[Array]:
        parts = zip(self.parts, self.split(theta), lengths, strict=True)
        return [logpmf(part, values, jnp.arange(float(size))) for part, values, size in parts]

    def probabilities(self, theta: Array, shape: tuple[int, ...], open_last: bool = False) -> Array:
        """Σ_k P(N₀ = k) P(N₁ = n − k) P(N₂ = m − k). An open row or column holds all the rest."""
        count = max(shape) if open_last else min(shape)
        shared, *others = map(jnp.exp, self.log_pmfs(theta, (count, *shape)))
        first, second = (shifts(pmf, count)[:, : pmf.size] for pmf in others)
        if open_last:
            shared, first, second = map(_opened, (shared, first, second))
        return first.T * shared[None] @ second


def _opened(pmfs: Array) -> Array:
    return pmfs.at[..., -1].set(jnp.maximum(1 - pmfs[..., :-1].sum(axis=-1), 0.0))


@lru_cache(maxsize=256)
def trivariate(*parts: Family) -> Trivariate:
    params = {f"{n}_{j}": d for j, part in enumerate(parts) for n, d in part.params.items()}
    name = f"bivariate({', '.join(part.name for part in parts)})"
    return Trivariate(name, MappingProxyType(params), parts)


class Observed(NamedTuple):
    """With `conditional` at 1, the likelihood is conditional on the table's cells."""

    table: Any
    given: Any
    conditional: Any


def _model(parameters: Parameters) -> Trivariate:
    assert isinstance(model := parameters.family, Trivariate)
    return model


def log_cells(model: Trivariate, theta: Array, table: Array) -> tuple[Array, Array]:
    """The log probabilities, with 0 for an impossible empty cell, and the log of their total."""
    shared, *others = map(floored, model.log_pmfs(theta, (min(table.shape), *table.shape)))
    factors, scales = [], []
    for own in others:
        # Each row and column has its own scale, so that an outlier does not underflow.
        lags = np.arange(own.size)[None] - np.arange(shared.size)[:, None]
        logs = jnp.where(lags >= 0, own[np.maximum(lags, 0)], LOG_ZERO) + shared[:, None] / 2
        scales.append(lax.stop_gradient(jnp.max(logs, axis=0)))
        factors.append(jnp.exp(logs - scales[-1][None]))
    sums, log_scales = factors[0].T @ factors[1], scales[0][:, None] + scales[1][None]
    kept = (table != 0) | ((sums > 1e-100) & ~is_zero(log_scales))
    logs = jnp.where(kept, jnp.log(jnp.where(kept, sums, 1.0)) + log_scales, 0.0)
    return logs, jnp.log(jnp.sum(sums * jnp.exp(log_scales)) + 1e-300)


def _cells(parameters: Parameters, point: Array, observed: Observed) -> tuple[Array, Array]:
    table, given, conditional = observed
    logs, log_total = log_cells(_model(parameters), parameters.theta(point, given), table)
    shares = jnp.where(table >= 0, table / jnp.sum(table), jnp.nan)
    return (logs - conditional * log_total).ravel(), shares.ravel()


def _starts(parameters: Parameters, table: Array) -> Array:
    """Each family's guess, from a split of the table's moments."""
    model, shares = _model(parameters), table / jnp.sum(table)
    n, m = jnp.ix_(*(jnp.arange(length) for length in table.shape))
    means = [jnp.sum(shares * count) for count in (n, m)]
    n, m = n - means[0], m - means[1]
    variances, covariance = [jnp.sum(shares * x**2) for x in (n, m)], jnp.sum(shares * n * m)

    def guess(part: Family, mean: Array, variance: Array) -> Array:
        mean = jnp.maximum(mean, part.start + 1e-3)
        if part._guess is None:
            return jnp.full(len(part.params), jnp.nan)
        return part._guess(mean, jnp.maximum(variance, 1.2 * mean))

    def start(share: float) -> Array:
        common = share * jnp.minimum(*means)
        own = [(mean - common, v - covariance) for mean, v in zip(means, variances, strict=True)]
        moments = [(common, covariance), *own]
        guesses = [guess(part, *pair) for part, pair in zip(model.parts, moments, strict=True)]
        return parameters.point(jnp.concatenate(guesses))

    starts = jnp.stack([start(share) for share in _SHARES])
    return jnp.where(jnp.isfinite(starts), starts, scattered(*starts.shape) / 2)


@compiled(static=1)
def estimate(parameters: Parameters, observed: Observed) -> tuple[Estimate, Array]:
    """The MLE, and how many coordinates its last step held still."""
    table, given, _ = observed
    starts = _starts(parameters, table)
    solution = maximise(parameters, partial(_cells, parameters), starts, observed, given)
    covariance = covariance_of(solution) / jnp.sum(table)
    lower, upper = jnp.zeros(2), jnp.asarray(table.shape) - 1.0
    return conclude(parameters, solution, covariance, given, lower, upper), jnp.sum(solution.held)
