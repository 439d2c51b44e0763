"""Maximum likelihood, by safeguarded Newton steps from the QDE."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqd.data._counts import Counts
from jaxqd.estimation import _conditional, _status
from jaxqd.estimation._conditional import Sample
from jaxqd.estimation._estimate import Estimate, conclude
from jaxqd.estimation._likelihood import log_likelihood, log_terms
from jaxqd.estimation._parameters import Parameters, sample_moments
from jaxqd.estimation._qde import QDE
from jaxqd.estimation._restarts import covariance_of, maximise, scattered
from jaxqd.estimation._small_matrices import inverse
from jaxqd.estimation._solver import LocalModel
from jaxqd.estimation._window import Window, is_valid, lay_out
from jaxqd.model._autodiff import value_gradient_hessian
from jaxqd.model._family import Family
from jaxqd.model._swept_law import SweptLaw

# The starting QDE and the D² test use at most this many cells of a wide table.
MAX_WINDOW = 2**14


class Observed(NamedTuple):
    data: Counts
    given: Array


@dataclass(frozen=True)
class MLE:
    """The maximum likelihood estimator, with standard errors from the observed information.

    It takes any family, values of any size and an open last cell. Unlike the QDE, it is biased
    by truncation that the family does not declare.

    >>> import jaxqd as qd
    >>> qd.fit(qd.families.poisson, qd.datasets.load("horse_kicks"), qd.MLE())
    <Fit poisson(lam=0.61) by MLE(): converged>
    """

    @property
    def _named_cells(self) -> list[int]:
        return []

    @property
    def _for_distance_test(self) -> QDE:
        return QDE()

    def _check_family(self, family: Family) -> None:
        """Every family has a likelihood."""

    def _check_range(self, parameters: Parameters, data: Counts, lower: int, upper: int) -> None:
        """Data too thin to fit show as a boundary or a lack of identification."""

    def _width(self, family: Family, data: Counts) -> int:
        return min(data._span, MAX_WINDOW)

    def _window(self, family: Family, data: Counts, width: int) -> Window:
        return lay_out(family, data, width, None, None, stop_at_gap=False, crop=True)

    _shared_window = _window
    _stops_at_gap = False

    def _estimate(self, parameters: Parameters, data: Counts, given: Array, width: int) -> Estimate:
        observed = Observed(data, given)
        if parameters.family._restarts:
            starts = jnp.asarray(scattered(parameters.family._restarts, len(parameters.free)))
            solution = maximise(parameters, partial(_cells, parameters), starts, observed, given)
            covariance = covariance_of(solution)
        else:
            start, steps = self._starting_point(parameters, lax.stop_gradient(observed), width)
            model = partial(_local_model, parameters)
            solution = parameters.solve(model, start, observed, exact=True)
            solution = solution._replace(iterations=jnp.maximum(steps, solution.iterations))
            covariance = inverse(solution.curvature, solution.held)
        seen = data._frequencies > 0
        lower = jnp.min(jnp.where(seen, data._values, jnp.inf))
        upper = jnp.max(jnp.where(seen, data._values, 0.0))
        return conclude(parameters, solution, covariance / data.n, given, lower, upper)

    def _starting_point(
        self, parameters: Parameters, observed: Observed, width: int
    ) -> tuple[Array, Array]:
        """The point, and the steps that its QDE took."""
        data, given = observed
        sample = Sample(self._window(parameters.family, data, width), given)
        rough = _conditional.starting_point(parameters, sample)
        first = parameters.solve(partial(_conditional.local_model, parameters), rough, sample)
        # Far out on an edge, one likelihood can take a sum over millions of cells.
        from_qde = jnp.where(first.status == _status.CONVERGED, first.point, rough)
        proposals = [from_qde, rough, jnp.full_like(rough, 0.1)]
        # The window may miss most of a wide table. A closed form makes a full search cheap.
        search = data._span > width and not isinstance(parameters.family._law, SweptLaw)
        start = parameters.best_start(
            lambda point: _loss(parameters, point, observed),
            data._values.size,
            given,
            sample_moments(data._values, data._frequencies),
            proposals,
            search=search,
        )
        return start, first.iterations


def _loss(parameters: Parameters, point: Array, observed: Observed) -> Array:
    data, given = observed
    loss = -log_likelihood(parameters.family, parameters.theta(point, given), data) / data.n
    return jnp.where(is_valid(parameters.family, data), loss, jnp.nan)


def _cells(parameters: Parameters, point: Array, observed: Observed) -> tuple[Array, Array]:
    (data, given), family = observed, parameters.family
    shares = jnp.where(is_valid(family, data), data._frequencies / data.n, jnp.nan)
    return log_terms(family, parameters.theta(point, given), data), shares


def _local_model(parameters: Parameters, point: Array, observed: Observed) -> LocalModel:
    return LocalModel(*value_gradient_hessian(lambda z: _loss(parameters, z, observed), point))


Estimator = QDE | MLE
