"""The asymptotic efficiency of a QDE against maximum likelihood."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._runtime import bucket, compiled, warn_if_float32
from jaxqd.estimation import _conditional
from jaxqd.estimation._conditional import Sample
from jaxqd.estimation._fit import DEFAULT_ESTIMATOR, specify
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._qde import MAX_CELLS, QDE
from jaxqd.estimation._small_matrices import factor, stacked
from jaxqd.estimation._window import Window
from jaxqd.model._autodiff import value_and_partials
from jaxqd.model._distribution import Distribution, check_single, log_tails, logpmf
from jaxqd.model._logspace import floored, log_complement

_NEGLIGIBLE = 1e-13
_HEAVY_CELLS = 2**14
# Where classes begin in a heavy tail, as multiples of its first cell. Pooling so finely loses
# less than a thousandth of the information in the tail.
_TAIL_CLASSES = np.exp(0.03 * np.arange(512) + 0.001 * np.arange(512) ** 2)


@dataclass(frozen=True)
class Efficiency:
    """The variance of the MLE over that of the QDE, as the sample grows.

    Attributes:
        params: The ratio for each free parameter.
        overall: The ratio of the determinants of the two covariance matrices.
        range: The first and last cell that the QDE was given.
    """

    params: dict[str, float]
    overall: float
    range: tuple[int, int]


def efficiency(
    distribution: Distribution, estimator: QDE = DEFAULT_ESTIMATOR, *, fixed: Iterable[str] = ()
) -> Efficiency:
    """How much of the information in a large sample from `distribution` a QDE uses.

    Unless the estimator sets its range, it gets all cells but 1e-13 of the mass at each end, or
    some 16,000 cells of a heavy tail. `fixed` names parameters that are known.

    >>> import jaxqd as qd
    >>> result = qd.efficiency(qd.families.poisson(lam=2.0), qd.QDE(upper=3))
    >>> print(f"{result.overall:.4f}")
    0.4203
    """
    warn_if_float32()
    check_single(distribution)
    if not isinstance(estimator, QDE):
        raise TypeError(f"estimator must be a qd.QDE, not {estimator!r}.")
    family = distribution.family
    known = {
        name: distribution.params.get(name, 0.0)
        for name in ([fixed] if isinstance(fixed, str) else fixed)
    }
    parameters, theta = specify(family, estimator, distribution.params, known)
    first, last = bulk_range(distribution)
    lower = first if estimator.lower is None else max(estimator.lower, family.start)
    upper = last if estimator._last_cell is None else int(min(estimator._last_cell, family._stop))
    estimator._check_rows(parameters, lower, upper)
    if upper - lower >= MAX_CELLS:
        raise ValueError(f"The range {lower} to {upper} is above the limit of {MAX_CELLS:,} cells.")

    information = fisher_information(parameters, distribution, first, last)
    if not is_identified(information):
        raise ValueError(f"{distribution!r} is not identified, so efficiency is undefined there.")
    best = np.linalg.inv(information)
    width = bucket(upper - lower + 1)
    own = np.asarray(_qde_covariance(estimator, parameters, width, theta, lower, upper))
    if not np.all(np.diag(own) > 0):
        raise ValueError(f"{estimator!r} has no finite covariance on the range {lower} to {upper}.")
    names = [name for name in family.params if name not in known]
    ratios = dict(zip(names, (np.diag(best) / np.diag(own)).tolist(), strict=True))
    return Efficiency(ratios, float(np.linalg.det(best) / np.linalg.det(own)), (lower, upper))


def bulk_range(distribution: Distribution) -> tuple[int, int]:
    first, bulk, last = np.asarray(distribution.ppf([_NEGLIGIBLE, 0.9, 1 - _NEGLIGIBLE]))
    last = np.fmin(last, first + max(_HEAVY_CELLS - 1, min(16 * (bulk - first), MAX_CELLS - 1)))
    if not last - first < MAX_CELLS or (last < bulk and np.isfinite(distribution.var())):
        raise ValueError(f"{distribution!r} spreads over more than {MAX_CELLS:,} cells.")
    return int(first), int(last)


def fisher_information(
    parameters: Parameters, distribution: Distribution, first: int, last: int
) -> np.ndarray:
    """The information in one observation, on the unconstrained scale."""
    theta = np.array(distribution._values, float)
    heavy = last - first >= _HEAVY_CELLS - 1 and last < distribution.family._stop
    return np.asarray(_information(parameters, bucket(last - first + 1), heavy, theta, first, last))


def is_identified(information: np.ndarray) -> bool:
    scale = np.sqrt(np.diag(information))
    if not np.all(scale > 1e-12):
        return False
    return bool(np.linalg.eigvalsh(information / np.outer(scale, scale))[0] > 1e-12)


@compiled(static=3)
def _information(
    parameters: Parameters, width: int, heavy: bool, theta: Any, first: int, last: int
) -> Array:
    family, cells = parameters.family, first + jnp.arange(width, dtype=float)

    def log_shares(point: Array) -> Array:
        own = parameters.theta(point, theta)
        single = jnp.where(cells <= last, logpmf(family, own, jnp.minimum(cells, last)), -jnp.inf)
        if not heavy:
            return floored(single)
        above = floored(log_tails(family, own, jnp.floor(last * _TAIL_CLASSES))[:, 1])
        pooled = above[:-1] + log_complement(jnp.diff(above))
        return floored(jnp.concatenate([single, pooled, above[-1:]]))

    values, scores = value_and_partials(log_shares, parameters.point(theta))
    scores = jnp.where(values[None] > -700, scores * jnp.exp(values / 2)[None], 0.0)
    return scores @ scores.T


@compiled(static=3)
def _qde_covariance(
    estimator: QDE, parameters: Parameters, width: int, theta: Any, lower: int, upper: int
) -> Array:
    """n Cov of the QDE on the unconstrained scale, from exact frequencies."""
    cells = lower + jnp.arange(width, dtype=float)
    shares = jnp.exp(logpmf(parameters.family, theta, jnp.minimum(cells, upper)))
    window = Window(
        cells, shares, jnp.ones(()), cells[0], jnp.asarray(upper, float), cells <= upper
    )
    sample, point = Sample(window, theta), parameters.point(theta)
    held = [jnp.asarray(False)] * point.size
    if not estimator._is_conditional(parameters.family):
        return estimator._distance(parameters).covariance(point, sample, held)
    information = _conditional.local_model(parameters, point, sample).curvature
    return stacked(factor(information, held).inverse()) / jnp.sum(window.kept)
