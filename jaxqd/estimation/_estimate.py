"""What every estimator returns from traced code."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqd.estimation import _status
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._small_matrices import stacked
from jaxqd.estimation._solver import Solution


class Estimate(NamedTuple):
    """The traced outcome of a fit, on the natural scale and over all parameters.

    `edges` is −1 or 1 for a parameter that ran to the lower or upper end of its domain, or was
    not identified. `lower` and `upper` are the range of cells used.
    """

    values: tuple[Array, ...]
    stderr: tuple[Array, ...]
    cov: Array
    point: Array
    status: Array
    edges: Array
    lower: Array
    upper: Array
    iterations: Array


def conclude(
    parameters: Parameters,
    solution: Solution,
    covariance: Array,
    given: Array,
    lower: Array,
    upper: Array,
) -> Estimate:
    """Carry a solution and its covariance from the unconstrained scale to the natural one."""
    point, positions = solution.point, list(parameters.free)
    slopes = parameters.slopes(point)
    size = len(parameters.family.params)
    zero = jnp.zeros(())
    cov, edges = [[zero] * size for _ in range(size)], [zero] * size
    finite = jnp.all(jnp.isfinite(covariance)) & jnp.all(jnp.diagonal(covariance) >= 0)
    status = jnp.where(
        (solution.status == _status.CONVERGED) & ~finite, _status.NOT_FINITE, solution.status
    )
    failed = status == _status.NOT_FINITE
    # Against a wall where probabilities turn negative, no usual standard error holds.
    walled = (status == _status.BOUNDARY) & ~jnp.stack(solution.lost).any()
    for a, i in enumerate(positions):
        edges[i] = jnp.where(solution.lost[a], jnp.where(point[a] < 0, -1.0, 1.0), 0.0)
        for b, j in enumerate(positions):
            unknown = solution.lost[a] | solution.lost[b] | failed | walled
            cov[i][j] = jnp.where(unknown, jnp.nan, slopes[a] * covariance[a, b] * slopes[b])

    theta = parameters.theta(jnp.where(failed, jnp.nan, point), given)
    return Estimate(
        tuple(theta),
        tuple(jnp.sqrt(cov[i][i]) if i in positions else zero for i in range(size)),
        stacked(cov),
        point,
        status,
        jnp.stack(edges),
        lower,
        upper,
        solution.iterations,
    )
