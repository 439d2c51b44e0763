"""What every estimator returns from traced code."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd.estimation import _status
from jaxqd.estimation._parameters import Parameters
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
    point, lost = solution.point, solution.lost()
    if parameters.family._mirror and not parameters.fixed:
        point, lost, covariance = _relabelled(parameters, given, point, lost, covariance)
    slopes = parameters.slopes(point)
    status, cov = qualified(solution, covariance * jnp.outer(slopes, slopes), lost)
    theta = parameters.theta(jnp.where(status == _status.NOT_FINITE, jnp.nan, point), given)
    edges = jnp.where(lost, jnp.where(point < 0, -1.0, 1.0), 0.0)
    stderr = jnp.sqrt(jnp.diagonal(cov))
    if parameters.fixed:
        free, zeros = np.array(list(parameters.free)), jnp.zeros_like(theta)
        cov = jnp.outer(zeros, zeros).at[np.ix_(free, free)].set(cov)
        edges, stderr = zeros.at[free].set(edges), zeros.at[free].set(stderr)
    return Estimate(
        tuple(theta), tuple(stderr), cov, point, status, edges, lower, upper, solution.iterations
    )


def _relabelled(
    parameters: Parameters, given: Array, point: Array, lost: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """The labelling with the smaller first parameter, unless starting values chose one."""
    twins, signs = _mirror(parameters)
    swap = (signs[0] * point[twins[0]] < point[0]) & jnp.all(jnp.isnan(given))
    twins, signs = jnp.where(swap, twins, np.arange(point.size)), jnp.where(swap, signs, 1)
    return signs * point[twins], lost[twins], jnp.outer(signs, signs) * covariance[twins][:, twins]


def _mirror(parameters: Parameters) -> np.ndarray:
    mirror, size = parameters.family._mirror, len(parameters.family.params)
    return np.array([*mirror, *((j, 1) for j in range(len(mirror), size))]).T


def as_labelled(parameters: Parameters, values: dict[str, float]) -> dict[str, float]:
    """The same distribution, in the labelling that a fit reports."""
    if not parameters.family._mirror or parameters.fixed:
        return values
    given, mirrored = list(values.values()), {}
    for (name, domain), twin, sign in zip(
        parameters.family.params.items(), *_mirror(parameters), strict=True
    ):
        mirrored[name] = given[twin] if sign > 0 else domain.lo + domain.hi - given[twin]
    return mirrored if next(iter(mirrored.values())) < given[0] else values


def qualified(solution: Solution, covariance: Array, lost: Array) -> tuple[Array, Array]:
    """The final status, and the covariance with NaN wherever it does not hold."""
    finite = jnp.all(jnp.isfinite(covariance)) & jnp.all(jnp.diagonal(covariance) >= 0)
    status = jnp.where(
        (solution.status == _status.CONVERGED) & ~finite, _status.NOT_FINITE, solution.status
    )
    # Against a wall where probabilities turn negative, no usual standard error holds.
    walled = (status == _status.BOUNDARY) & ~jnp.any(lost)
    unknown = lost | walled | (status == _status.NOT_FINITE)
    return status, jnp.where(unknown[:, None] | unknown[None], jnp.nan, covariance)
