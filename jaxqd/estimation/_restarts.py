"""Maximum likelihood where there may be several maxima, or a ridge of them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqd.estimation import _status
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._small_matrices import inverse
from jaxqd.estimation._solver import LocalModel, Solution, solve
from jaxqd.model._autodiff import value_and_partials, value_gradient_hessian

# From a point and the data: the log probability of each cell, and its share of the observations.
Cells = Callable[[Array, Any], tuple[Array, Array]]

_CLIMBING_STEPS = 100
# An unconstrained coordinate this far out has run to an edge of its domain.
_EDGE = 7.0


def scattered(count: int, dimensions: int) -> np.ndarray:
    """Starting points that are always the same."""
    return 1.5 * np.random.default_rng(0).normal(size=(count, dimensions))


def maximise(
    parameters: Parameters, cells: Cells, starts: Array, data: Any, given: Array
) -> Solution:
    """Climb from each start by scoring, and finish the best by Newton steps.

    Starting values in `given` override the matching coordinate of every start.
    """

    def scoring(point: Array, data: Any) -> LocalModel:
        (logs, shares), (scores, _) = value_and_partials(lambda z: cells(z, data), point)
        return LocalModel(-shares @ logs, -scores @ shares, scores * shares[None] @ scores.T)

    def loss(point: Array, data: Any) -> Array:
        logs, shares = cells(point, data)
        return -shares @ logs

    def newton(point: Array, data: Any) -> LocalModel:
        return LocalModel(*value_gradient_hessian(lambda z: loss(z, data), point))

    still, chosen = lax.stop_gradient((data, parameters.point(given)))

    def climb(start: Array) -> tuple[Array, Array]:
        start = jnp.where(jnp.isnan(chosen), start, chosen)
        point = solve(scoring, start, still, point_only=True, max_iterations=_CLIMBING_STEPS).point
        return point, jnp.nan_to_num(loss(point, still), nan=jnp.inf)

    points, losses = lax.map(climb, lax.stop_gradient(starts))
    solution = parameters.solve(newton, points[jnp.argmin(losses)], data, exact=True)
    return _classified(solution, lambda point: loss(point, still))


def covariance_of(solution: Solution) -> Array:
    """For one observation. On a ridge, errors conditional on one point of it would mislead."""
    covariance = inverse(solution.curvature, solution.held)
    return jnp.where(solution.status == _status.NOT_IDENTIFIED, jnp.nan, covariance)


def _classified(solution: Solution, loss: Callable[[Array], Array]) -> Solution:
    """Begun at the top, the solver cannot tell a ridge from an edge. The lost coordinates can.

    One is not identified if it is far from any edge, or can come back from one at no cost.
    """
    point, lost = lax.stop_gradient(solution.point), solution.lost()
    losses = lax.map(loss, point[None] * (1 - jnp.eye(point.size + 1, point.size)))
    idle = (jnp.abs(point) < _EDGE) | (losses[:-1] < losses[-1] + 1e-8)
    status = solution.status
    ended = (status == _status.CONVERGED) | (status == _status.NOT_FINITE) | ~jnp.any(lost)
    # A search may also creep along a ridge until it runs out of steps.
    on_edge = jnp.where(status == _status.ITERATION_LIMIT, status, _status.BOUNDARY)
    found = jnp.where(jnp.any(lost & idle), _status.NOT_IDENTIFIED, on_edge)
    return solution._replace(status=jnp.where(ended, status, found))
