"""The asymptotic efficiency of a QDE against maximum likelihood."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._display import frame_html
from jaxqd._runtime import bucket, compiled, warn_if_float32
from jaxqd.estimation._fit import DEFAULT_ESTIMATOR, specify
from jaxqd.estimation._mle import MLE
from jaxqd.estimation._qde import MAX_CELLS, QDE
from jaxqd.estimation._small_matrices import inverse
from jaxqd.estimation.regression._core import MAX_TABLE_ENTRIES, natural_scale
from jaxqd.estimation.regression._design import Design, one_class
from jaxqd.estimation.regression._objectives import Distances, Frame, Problem, Ranges, each_class
from jaxqd.estimation.regression._structure import Covariates, Structure
from jaxqd.estimation.regression._tables import class_pmf
from jaxqd.model._autodiff import value_and_partials
from jaxqd.model._distribution import Distribution, check_single, log_tails, logpmf
from jaxqd.model._logspace import floored, log_complement

if TYPE_CHECKING:
    import pandas as pd

_NEGLIGIBLE = 1e-13
_HEAVY_CELLS = 2**14
# Where classes begin in a heavy tail, as multiples of its first cell. Pooling so finely loses
# less than a thousandth of the information in the tail.
_TAIL_CLASSES = np.exp(0.03 * np.arange(512) + 0.001 * np.arange(512) ** 2)


@dataclass(frozen=True, eq=False)
class Efficiency:
    """The variance of the MLE over that of the QDE, as the sample grows.

    Attributes:
        params: The ratio for each free parameter.
        overall: The ratio of the determinants of the two covariance matrices.
        range: The first and last cell that the QDE was given.
        cov, mle_cov: The two matrices, in the order of `params`: for one observation from a
            distribution, or for all the observations of a design.
    """

    params: dict[str, float]
    overall: float
    range: tuple[int, int]
    cov: np.ndarray = field(repr=False)
    mle_cov: np.ndarray = field(repr=False)

    def to_frame(self) -> "pd.DataFrame":
        """Each parameter's `variance`, `mle_variance` and `efficiency`."""
        import pandas as pd

        columns = {"variance": np.diag(self.cov), "mle_variance": np.diag(self.mle_cov)}
        frame = pd.DataFrame(columns, pd.Index(list(self.params), name="parameter"))
        return frame.assign(efficiency=list(self.params.values()))

    def _repr_html_(self) -> str:
        title = "Efficiency on the range {} to {}".format(*self.range)
        return frame_html(f"{title}: {self.overall:.4g} overall", self.to_frame())


def efficiency(
    distribution: Distribution | Design,
    estimator: QDE = DEFAULT_ESTIMATOR,
    *,
    fixed: Iterable[str] = (),
) -> Efficiency:
    """How much of the information in a large sample a QDE uses.

    Unless the estimator sets its range, it gets all cells but 1e-13 of the mass at each end, or
    some 16,000 cells of a heavy tail.

    Args:
        distribution: The true distribution, or a regression's `design`.
        fixed: The names of a distribution's parameters that are known, or a dict as in `fit`.

    >>> import jaxqd as qd
    >>> result = qd.efficiency(qd.families.poisson(lam=2.0), qd.QDE(upper=3))
    >>> print(f"{result.overall:.4f}")
    0.4203
    """
    warn_if_float32()
    if not isinstance(estimator, QDE):
        raise TypeError(f"estimator must be a qd.QDE, not {estimator!r}.")
    if isinstance(fixed, Mapping) and isinstance(distribution, Distribution):
        for name, value in fixed.items():
            if distribution.params.get(name, value) != value:
                raise ValueError(f"fixed has {name} = {value}, but the truth is {distribution!r}.")
    design = _as_design(distribution, [fixed] if isinstance(fixed, str) else list(fixed))
    family, structure = design.family, design._structure
    estimator._check_family(family)
    first, last = _bulk_range(design)
    lower = first if estimator.lower is None else max(estimator.lower, family.start)
    upper = last if estimator._last_cell is None else int(min(estimator._last_cell, family._stop))
    if design._labels.count == 1:
        estimator._check_rows(structure.parameters, lower, upper)
    _check_size(design, lower, upper)

    best = cramer_rao(design, first, last)
    if np.isnan(best).any():
        raise ValueError(f"{distribution!r} is not identified, so efficiency is undefined there.")
    arrays = design._covariates, design._sizes, design._values
    unordered = _qde_covariance(
        structure, estimator, bucket(upper - lower + 1), *arrays, lower, upper
    )
    own = np.asarray(unordered)[np.ix_(design._order, design._order)]
    if not np.all(np.diag(own) > 0):
        raise ValueError(f"{estimator!r} has no finite covariance on the range {lower} to {upper}.")
    ratios = dict(zip(design.params, (np.diag(best) / np.diag(own)).tolist(), strict=True))
    overall = float(np.exp(np.linalg.slogdet(best)[1] - np.linalg.slogdet(own)[1]))
    return Efficiency(ratios, overall, (lower, upper), own, best)


def _as_design(model: Distribution | Design, fixed: list[str]) -> Design:
    if isinstance(model, Design):
        if fixed:
            raise ValueError("A design's fixed parameters are given to qd.design or qd.regress.")
        return model
    check_single(model)
    specify(model.family, MLE(), None, {name: model.params.get(name, 0.0) for name in fixed})
    return one_class(model, fixed)


def _check_size(design: Design, first: float, last: float) -> None:
    limit = min(MAX_CELLS, MAX_TABLE_ENTRIES // (4 * design._labels.count))
    if not last - first < limit:
        raise ValueError(
            f"The cells {first:.0f} to {last:.0f} are more than the limit of {limit:,}."
        )


def _bulk_range(design: Design) -> tuple[int, int]:
    levels = np.array([_NEGLIGIBLE, 0.9, 1 - _NEGLIGIBLE])
    if design._labels.count == 1:
        quantiles = np.asarray(design._of_class(0).ppf(levels))[:, None]
    else:
        quantiles = np.asarray(design._by_class().ppf(levels[:, None]))
    first, bulk, last = quantiles[0].min(), quantiles[1].max(), quantiles[2].max()
    last = np.fmin(last, first + max(_HEAVY_CELLS - 1, min(16 * (bulk - first), MAX_CELLS - 1)))
    # Only a power law may be pooled before most of its mass.
    is_light = last < bulk and np.isfinite(design._by_class().var()).all()
    _check_size(design, first, bulk if is_light else last)
    return int(first), int(last)


def cramer_rao(design: Design, first: int, last: int, heavy: bool | None = None) -> np.ndarray:
    """The inverse information in the order of `params`, or NaN if it is singular.

    The cells `first` to `last` count one by one. In a `heavy` tail, so do classes beyond them.
    """
    if heavy is None:
        heavy = last - first >= _HEAVY_CELLS - 1 and last < design.family._stop
    arrays = design._covariates, design._sizes, design._values
    information, covariance = map(
        np.asarray,
        _information(design._structure, bucket(last - first + 1), heavy, *arrays, first, last),
    )
    covariance = covariance[np.ix_(design._order, design._order)]
    return covariance if is_identified(information) else np.full_like(covariance, np.nan)


def is_identified(information: np.ndarray) -> bool:
    scale = np.sqrt(np.diag(information))
    if not np.all(scale > 1e-12):
        return False
    return bool(np.linalg.eigvalsh(information / np.outer(scale, scale))[0] > 1e-12)


def _at_truth(
    structure: Structure,
    covariates: Covariates,
    sizes: Array,
    values: Array,
    classes: Any,
    cells: Array,
) -> tuple[Array, Problem]:
    frame = Frame(structure.unreported(values), structure.whitening(covariates.matrix, sizes))
    point = jnp.zeros_like(values)
    return point, Problem(frame, covariates, classes, cells, jnp.sum(sizes), point, jnp.ones(()))


@compiled(static=3)
def _information(
    structure: Structure,
    width: int,
    heavy: bool,
    covariates: Covariates,
    sizes: Array,
    values: Array,
    first: int,
    last: int,
) -> tuple[Array, Array]:
    """The information in the solver's coordinates, and its inverse on the natural scale."""
    family, cells = structure.family, first + jnp.arange(width, dtype=float)

    def log_shares(given: Array, eta: Array) -> Array:
        theta = structure.parameters.theta(eta, given)
        single = jnp.where(cells <= last, logpmf(family, theta, jnp.minimum(cells, last)), -jnp.inf)
        if not heavy:
            return floored(single)
        above = floored(log_tails(family, theta, jnp.floor(last * _TAIL_CLASSES))[:, 1])
        pooled = above[:-1] + log_complement(jnp.diff(above))
        return floored(jnp.concatenate([single, pooled, above[-1:]]))

    def of_class(eta: Array, given: Array, size: Array, _: Array) -> Array:
        logs, scores = value_and_partials(partial(log_shares, given), eta)
        scores = jnp.where(logs[None] > -700, scores * jnp.exp(logs / 2)[None], 0.0)
        return size * scores @ scores.T

    point, problem = _at_truth(structure, covariates, sizes, values, sizes, cells)
    information = each_class(structure, jax.vmap(of_class), point, problem, structure.chain_matrix)
    return information, natural_scale(structure, problem.frame, point, inverse(information))[1]


@compiled(static=3)
def _qde_covariance(
    structure: Structure,
    estimator: QDE,
    width: int,
    covariates: Covariates,
    sizes: Array,
    values: Array,
    lower: int,
    upper: int,
) -> Array:
    """The covariance that the QDE reports on exact frequencies."""
    cells = lower + jnp.arange(width, dtype=float)
    frequencies = sizes[:, None] * class_pmf(structure, width, covariates, values, lower)
    used = (cells <= upper)[None] & (frequencies > (1e-150 if estimator._stops_at_gap else -1))
    ranges = Ranges(frequencies, sizes, used)
    point, problem = _at_truth(structure, covariates, sizes, values, ranges, cells)
    covariance = Distances(structure, estimator).covariance(
        point, problem, jnp.zeros(point.size, bool)
    )
    return natural_scale(structure, problem.frame, point, covariance)[1]
