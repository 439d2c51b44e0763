"""The objectives of a regression: sums over classes of those of a single table.

Each class gives a small model in its own linear predictors, and the chain rule carries it to
the coefficients. The weights are thus block-banded, and nothing is dense over all rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqd.data._counts import Counts
from jaxqd.estimation import _conditional
from jaxqd.estimation._conditional import Sample
from jaxqd.estimation._distance import Staged
from jaxqd.estimation._likelihood import log_likelihood
from jaxqd.estimation._qde import QDE
from jaxqd.estimation._small_matrices import sandwich
from jaxqd.estimation._solver import LocalModel, Solution, solve
from jaxqd.estimation._window import Window
from jaxqd.estimation.regression._structure import Covariates, Structure, in_chunks
from jaxqd.model._autodiff import value_gradient_hessian


class Frame(NamedTuple):
    """The solver's coordinates: coefficients = origin + basis @ point."""

    origin: Array
    basis: Array

    def coefficients(self, point: Array) -> Array:
        return self.origin + self.basis @ point


class Ranges(NamedTuple):
    """Per class: its frequencies, its size, and the cells in use, from the first to the last."""

    frequencies: Array
    n: Array
    used: Array


class Problem(NamedTuple):
    """Everything traced that an objective depends on. `classes` has one row for each class."""

    frame: Frame
    covariates: Covariates
    classes: Any
    cells: Array
    n: Array
    first_stage: Array
    scale: Array


ClassFunction = Callable[[Array, Array, Any, Array], Any]
"""Of (predictors, given, `classes`, first-stage predictors), with a row for each class."""


def each_class(
    structure: Structure,
    function: ClassFunction,
    point: Array,
    problem: Problem,
    finish: Callable[[Array, Any], Any] | None = None,
) -> Any:
    """`function` of every class, or the sum over chunks of `finish(matrix, results)`."""
    frame = problem.frame

    def chunk(rows: tuple[Covariates, Any]) -> Any:
        covariates, classes = rows
        # The whitened columns are formed first: large coefficients of opposite sign would
        # otherwise cancel afresh in every row.
        matrix = covariates.matrix @ frame.basis
        base = structure.predictors(covariates.matrix, frame.origin)
        eta, staged = (base + structure.predictors(matrix, z) for z in (point, problem.first_stage))
        results = function(eta, jax.vmap(structure.given)(covariates.exposure), classes, staged)
        return results if finish is None else finish(matrix, results)

    parts = in_chunks(chunk, (problem.covariates, problem.classes), problem.cells.size)
    if finish is None:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), parts)
    return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), parts)


def _summed_model(
    structure: Structure, function: ClassFunction, point: Array, problem: Problem
) -> LocalModel:
    def chain(matrix: Array, models: LocalModel) -> LocalModel:
        return LocalModel(
            None if models.value is None else jnp.sum(models.value),
            structure.chain_vector(matrix, models.gradient),
            structure.chain_matrix(matrix, models.curvature),
        )

    total = each_class(structure, function, point, problem, chain)
    return jax.tree.map(lambda leaf: leaf / problem.n, total)


def _weigh(weight: Array, results: Any) -> Any:
    """A class of weight 0 adds nothing, even if its own results are NaN."""
    return jax.tree.map(lambda leaf: jnp.where(weight == 0, 0.0, weight * leaf), results)


@dataclass(frozen=True)
class Likelihood:
    """`classes` is a pair: values and frequencies. If `dense`, the values are the common cells."""

    structure: Structure
    dense: bool = False
    open_last: bool = False

    def value(self, point: Array, problem: Problem) -> Array:
        def one(eta: Array, given: Array, table: Any, _: Array) -> Array:
            return self._of_class(problem.cells, eta, given, table)

        return each_class(
            self.structure, jax.vmap(one), point, problem, lambda _, terms: jnp.sum(terms)
        )

    def local_model(self, point: Array, problem: Problem) -> LocalModel:
        def many(etas: Array, given: Array, tables: Any, _: Array) -> LocalModel:
            # Classes are independent, so one shift of all their predictors gives every
            # derivative, and with the classes on the last axis, where they vectorise.
            def losses(shift: Array) -> Array:
                of_class = jax.vmap(partial(self._of_class, problem.cells), (1, 0, 0))
                return -of_class(etas.T + shift[:, None], given, tables)

            value, gradient, hessian = value_gradient_hessian(losses, jnp.zeros_like(etas[0]))
            return LocalModel(value, gradient.T, hessian.T)

        return _summed_model(self.structure, many, point, problem)

    def _of_class(self, cells: Array, eta: Array, given: Array, table: Any) -> Array:
        values, frequencies = table
        if self.dense:
            data = Counts._on_cells(cells, frequencies, self.open_last)
        else:
            data = Counts._on_cells(values[None], frequencies[None], False)
        theta = self.structure.parameters.theta(eta, given)
        return log_likelihood(self.structure.family, theta, data) + 0 * jnp.sum(theta)


@dataclass(frozen=True)
class Distances:
    """A QDE over classes. `classes` is a `Ranges`."""

    structure: Structure
    estimator: QDE

    def rows(self, ranges: Ranges) -> Array:
        """The number of rows that each class gives."""
        observed = jnp.sum(jnp.where(ranges.used, ranges.frequencies, 0.0), axis=-1) > 0
        rows = jnp.sum(ranges.used, axis=-1) - self.estimator._skipped_cells(self.structure.family)
        return jnp.where(observed, jnp.maximum(rows, 0), 0)

    def minimise(self, start: Array, problem: Problem) -> tuple[Solution, Problem]:
        """As for one table, every other QDE starts from the default one."""
        first = solve(self._conditional_model, start, problem)
        if self._is_conditional:
            return first, problem
        problem = problem._replace(first_stage=first.point)
        if not self._distance.is_efficient:
            size = jnp.trace(self._model(first.point, problem).curvature)
            problem = problem._replace(scale=jax.lax.stop_gradient(jax.lax.rsqrt(size + 1e-300)))
        return solve(self._model, first.point, problem), problem

    def covariance(self, point: Array, problem: Problem, held: Array) -> Array:
        def one(eta: Array, given: Array, ranges: Ranges, _: Array) -> tuple[Array, Array | None]:
            sample, n = self._sample(problem.cells, given, ranges)
            if self._is_conditional:
                model = _conditional.local_model(self.structure.parameters, eta, sample)
                return _weigh(n * jnp.sum(sample.window.kept), model.curvature), None
            bread, meat = self._distance.bread_and_meat(eta, sample)
            if meat is None:
                return _weigh(n, bread), None
            return _weigh(jnp.sign(n), (bread, meat / jnp.where(n > 0, n, 1.0)))

        def chain(matrix: Array, parts: Any) -> Any:
            return jax.tree.map(partial(self.structure.chain_matrix, matrix), parts)

        bread, meat = each_class(self.structure, jax.vmap(one), point, problem, chain)
        return sandwich(bread, meat, held)

    def statistics(self, point: Array, problem: Problem) -> Array:
        """D² of each class."""

        def one(eta: Array, given: Array, ranges: Ranges, staged: Array) -> Array:
            sample, n = self._sample(problem.cells, given, ranges)
            if self._is_conditional:
                return _weigh(
                    n, _conditional.pearson_distance(self.structure.parameters, eta, sample)
                )
            return _weigh(n, self._distance.value(eta, Staged(sample, staged, problem.scale)))

        return each_class(self.structure, jax.vmap(one), point, problem)

    def expected(self, point: Array, problem: Problem) -> Array:
        """Each class's expected counts, given its total on the cells in use."""

        def one(eta: Array, given: Array, ranges: Ranges, _: Array) -> Array:
            sample, n = self._sample(problem.cells, given, ranges)
            log_shares = _conditional.conditional_logpmf(self.structure.parameters, eta, sample)
            return _weigh(n * jnp.sum(sample.window.kept), jnp.exp(log_shares))

        return each_class(self.structure, jax.vmap(one), point, problem)

    @property
    def _is_conditional(self) -> bool:
        return self.estimator._is_conditional(self.structure.family)

    @property
    def _distance(self) -> Any:
        return self.estimator._distance(self.structure.parameters)

    def _sample(self, cells: Array, given: Array, ranges: Ranges) -> tuple[Sample, Array]:
        """A class without rows gets a harmless table, and the size 0."""
        usable = self.rows(ranges) > 0
        n = jnp.where(usable, ranges.n, 1.0)
        shares = jnp.where(usable, ranges.frequencies / n, 1 / cells.size)
        used = jnp.where(usable, ranges.used, cells <= cells[0] + 1)
        window = Window(cells, shares, n, cells[0], cells[-1], used).restricted(used)
        return Sample(window, given), jnp.where(usable, n, 0.0)

    def _conditional_model(self, point: Array, problem: Problem) -> LocalModel:
        def one(eta: Array, given: Array, ranges: Ranges, _: Array) -> LocalModel:
            sample, n = self._sample(problem.cells, given, ranges)
            model = _conditional.local_model(self.structure.parameters, eta, sample)
            return self._inside_domain(eta, given, _weigh(n * jnp.sum(sample.window.kept), model))

        return _summed_model(self.structure, jax.vmap(one), point, problem)

    def _model(self, point: Array, problem: Problem) -> LocalModel:
        def one(eta: Array, given: Array, ranges: Ranges, staged: Array) -> LocalModel:
            sample, n = self._sample(problem.cells, given, ranges)
            model = self._distance.local_model(eta, Staged(sample, staged, problem.scale))
            # Fixed weights are the same in every class, whatever its size.
            weight = n if self._distance.is_efficient else jnp.sign(n)
            return self._inside_domain(eta, given, _weigh(weight, model))

        return _summed_model(self.structure, jax.vmap(one), point, problem)

    def _inside_domain(self, eta: Array, given: Array, model: LocalModel) -> LocalModel:
        """Even a class without rows must keep its parameters valid."""
        invalid = 0 * jnp.sum(self.structure.parameters.theta(eta, given))
        return model._replace(gradient=model.gradient + invalid)
