"""The default QDE, whose banded algebra has a closed form.

With the boundary rows, the recursion's matrix A has the model pmf p as its only null vector, so
Aᵀ(A D Aᵀ)⁻¹A = D⁻¹ − 11ᵀ/Σp. The distance is then Pearson's on the range, the estimating
equations are the score of the likelihood conditional on the range, and a Gauss-Newton step is
a scoring step. That likelihood is the safeguard's merit function. Nothing here divides by p.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqd.estimation._parameters import Parameters, sample_moments
from jaxqd.estimation._small_matrices import gram
from jaxqd.estimation._solver import LocalModel
from jaxqd.estimation._window import Window
from jaxqd.model._autodiff import value_and_partials
from jaxqd.model._logspace import LOG_ZERO, log_sum


class Sample(NamedTuple):
    """Everything traced that an objective depends on."""

    window: Window
    given: Array


def conditional_logpmf(parameters: Parameters, point: Array, sample: Sample) -> Array:
    window = sample.window
    theta = parameters.theta(point, sample.given)
    log_weights = parameters.family._log_weights(theta, window.cells, window.upper)
    log_weights = jnp.where(window.used, log_weights, LOG_ZERO)
    return log_weights - log_sum(log_weights)


def local_model(parameters: Parameters, point: Array, sample: Sample) -> LocalModel:
    window = sample.window
    log_weights, scores = value_and_partials(
        lambda z: parameters.family._log_weights(
            parameters.theta(z, sample.given), window.cells, window.upper
        ),
        point,
    )
    log_weights = jnp.where(window.used, log_weights, LOG_ZERO)
    log_weights -= lax.stop_gradient(jnp.max(log_weights))
    weights, observed = jnp.exp(log_weights), window.kept / jnp.sum(window.kept)
    total = jnp.sum(weights)

    # One score at a time, so that under vmap no array has a short axis.
    centred = [jnp.where(window.used, score, 0.0) for score in scores]
    centred = [score - jnp.sum(weights * score) / total for score in centred]
    return LocalModel(
        _unless_impossible(jnp.log(total) - jnp.sum(observed * log_weights)),
        -jnp.stack([jnp.sum(observed * score) for score in centred]),
        gram(centred, [weights * score for score in centred]) / total,
    )


def pearson_distance(parameters: Parameters, point: Array, sample: Sample) -> Array:
    """uᵀ Σ*⁻¹ u."""
    kept = sample.window.kept
    expected = jnp.sum(kept) * jnp.exp(conditional_logpmf(parameters, point, sample))
    empty = (expected == 0) & (kept == 0)
    return jnp.sum((kept - expected) ** 2 / jnp.where(empty, 1.0, expected))


def starting_point(parameters: Parameters, sample: Sample) -> Array:
    """The best candidate by conditional likelihood.

    A candidate's weights do not depend on the data, so replicates under `vmap` share them.
    """
    window, given = lax.stop_gradient(sample)
    observed, used = window.kept / jnp.sum(window.kept), window.used.astype(float)

    possible = window.cells <= parameters.family._stop

    def loss(point: Array) -> Array:
        log_weights = parameters.family._log_weights(parameters.theta(point, given), window.cells)
        log_weights = jnp.where(possible & ~jnp.isnan(log_weights), log_weights, LOG_ZERO)
        log_weights -= jnp.max(log_weights)
        # Wide padding may hold the peak. A floor keeps such candidates comparable.
        total = jnp.maximum(used @ jnp.exp(log_weights), 1e-300)
        value = jnp.log(total) - observed @ log_weights
        return _unless_impossible(value)

    moments = sample_moments(window.cells, observed)
    return parameters.best_start(loss, window.cells.size, given, moments)


def _unless_impossible(loss: Array) -> Array:
    """Infinite if an observed cell has probability 0."""
    return jnp.where(loss > 1e15, jnp.inf, loss)
