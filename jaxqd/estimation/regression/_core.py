"""A regression fit as a pure traced function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqd.data._counts import Counts
from jaxqd.estimation import _conditional, _status
from jaxqd.estimation._conditional import Sample
from jaxqd.estimation._estimate import qualified
from jaxqd.estimation._mle import MLE, Estimator, Observed
from jaxqd.estimation._small_matrices import inverse
from jaxqd.estimation._solver import solve
from jaxqd.estimation._window import is_valid
from jaxqd.estimation.regression._classes import Observations, Tables, class_sizes, tabulate
from jaxqd.estimation.regression._objectives import Distances, Frame, Likelihood, Problem, Ranges
from jaxqd.estimation.regression._structure import Covariates, Structure

MAX_TABLE_ENTRIES = 2**27
_POOLED_CELLS = 1024


class Coefficients(NamedTuple):
    """The traced outcome of a regression, as reported and in the solver's order."""

    values: Array
    stderr: Array
    cov: Array
    status: Array
    lost: Array
    frame: Frame
    point: Array


class Grouped(NamedTuple):
    """The data of a regression: sparse `observations`, or a simulated table for each class."""

    covariates: Covariates
    observations: Observations | None
    tables: Tables | None = None

    def sizes(self) -> Array:
        if self.tables is not None:
            return jnp.sum(self.tables.frequencies, axis=1)
        assert self.observations is not None
        return class_sizes(self.observations, len(self.covariates.exposure))

    def pooled(self, width: int) -> Counts:
        if self.tables is not None:
            return self.tables.counts(jnp.sum(self.tables.frequencies, axis=0))
        assert self.observations is not None
        _, values, frequencies = self.observations
        return Counts(values, frequencies, len(values), jnp.inf, width, False)


def qde_problem(
    structure: Structure, estimator: Estimator, width: int, data: Grouped, frame: Frame
) -> Problem:
    """All classes share the range of the pooled data, unless each stops at its own first gap."""
    classes = len(data.covariates.exposure)
    if classes * width > 2 * MAX_TABLE_ENTRIES:
        raise ValueError(f"{classes:,} classes of {width:,} cells are too many for a distance.")
    pooled = data.pooled(width)
    window = estimator._shared_window(structure.family, pooled, width)
    tables = data.tables
    if tables is None:
        assert data.observations is not None
        tables = tabulate(data.observations, classes, window.cells[0], width)
    used = jnp.broadcast_to(window.used, tables.frequencies.shape)
    if estimator._stops_at_gap:
        used &= jnp.cumsum(used & ~(tables.frequencies > 0), axis=1) == 0
    ranges = Ranges(tables.frequencies, data.sizes(), used)
    return Problem(
        frame, data.covariates, ranges, window.cells, window.n, 0 * frame.origin, jnp.ones(())
    )


def likelihood_problem(
    structure: Structure, data: Grouped, frame: Frame
) -> tuple[Likelihood, Problem]:
    pooled = data.pooled(_POOLED_CELLS)
    n = jnp.where(is_valid(structure.family, pooled), pooled.n, jnp.nan)
    if data.tables is not None:
        likelihood = Likelihood(structure, True, data.tables.open_last)
        covariates, classes, cells = (
            data.covariates,
            (None, data.tables.frequencies),
            data.tables.cells,
        )
    else:
        assert data.observations is not None
        likelihood, cells = Likelihood(structure), jnp.zeros(1)
        covariates, classes = data.covariates.take(data.observations.classes), data.observations[1:]
    return likelihood, Problem(frame, covariates, classes, cells, n, 0 * frame.origin, jnp.ones(()))


def estimate_coefficients(
    structure: Structure, estimator: Estimator, width: int, data: Grouped, init: Array
) -> Coefficients:
    """`init` holds starting values as they are reported, and NaN where there is none."""
    frame, start = _starting_frame(structure, width, lax.stop_gradient(data), init)
    if isinstance(estimator, MLE):
        likelihood, problem = likelihood_problem(structure, data, frame)
        solution = solve(likelihood.local_model, start, problem, exact=True)
        covariance = inverse(solution.curvature, solution.held) / problem.n
    else:
        distances = Distances(structure, estimator)
        problem = qde_problem(structure, estimator, width, data, frame)
        solution, problem = distances.minimise(start, problem)
        if estimator._is_conditional(structure.family):
            covariance = inverse(solution.curvature, solution.held) / problem.n
        else:
            covariance = distances.covariance(solution.point, problem, solution.held)

    lost = solution.lost(frame.basis)
    values, covariance = natural_scale(structure, frame, solution.point, covariance)
    status, cov = qualified(solution, covariance, lost)
    values = jnp.where(status == _status.NOT_FINITE, jnp.nan, values)
    return Coefficients(
        values, jnp.sqrt(jnp.diagonal(cov)), cov, status, lost, frame, solution.point
    )


def natural_scale(
    structure: Structure, frame: Frame, point: Array, covariance: Array
) -> tuple[Array, Array]:
    coefficients = frame.coefficients(point)
    values, slopes = jax.jvp(structure.reported, (coefficients,), (jnp.ones_like(coefficients),))
    jacobian = slopes[:, None] * frame.basis
    return values, jacobian @ covariance @ jacobian.T


def _starting_frame(
    structure: Structure, width: int, data: Grouped, init: Array
) -> tuple[Frame, Array]:
    """Start where every class is as near as its columns allow to a rough fit of the pooled data.

    A unit step of the solver is about a unit on each parameter's own unconstrained scale.
    """
    linked, family = structure.parameters, structure.family
    free, sizes = list(linked.free), data.sizes()
    given = jnp.asarray(structure.fixed_values).at[jnp.array(free)].set(jnp.nan)
    if width <= _POOLED_CELLS or data.tables is not None:
        sample = Sample(MLE()._window(family, data.pooled(width), width), given)
        rough = _conditional.starting_point(linked.unlinked, sample)
    else:
        rough, _ = MLE()._starting_point(
            linked.unlinked, Observed(data.pooled(width), given), _POOLED_CELLS
        )

    exposure = sizes @ data.covariates.exposure / jnp.sum(sizes)
    predictors, units = jax.jvp(
        lambda z: linked.point(linked.unlinked.theta(z, given).at[0].divide(exposure)),
        (rough,),
        (jnp.ones_like(rough),),
    )
    whitening = structure.whitening(data.covariates.matrix, sizes)
    means = sizes @ data.covariates.matrix @ whitening / jnp.sum(sizes)
    lengths = [span.stop - span.start for span in structure.spans]
    target, unit = (jnp.repeat(x, np.array(lengths)) for x in (predictors, jnp.abs(units)))
    coefficients = jnp.where(
        jnp.isnan(init), whitening @ (means * target), structure.unreported(init)
    )

    # A constant parameter keeps its own coordinate, whose sign says which edge is nearer.
    constant = np.repeat([names is None for names in structure.columns], lengths)
    frame = Frame(
        jnp.where(constant, 0.0, coefficients), whitening * jnp.where(constant, 1.0, unit)[None]
    )
    return frame, jnp.where(constant, coefficients, 0.0)
