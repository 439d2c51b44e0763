"""What an objective depends on, and sums over its classes.

Each class gives a small model in its own linear predictors, and the chain rule carries it to the
coefficients. The weights of a regression are thus block-banded, and nothing is dense over all rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxqd._runtime import compiled, is_traced, namespace, on_host
from jaxqd.estimation._structure import Covariates, Structure
from jaxqd.model._jet import Chart

# Classes times cells handled at once, which bounds the memory that intermediate arrays take.
_CHUNK_CELLS = 2**14
# With more classes than this, and more entries, a sum over them repays a program of its own.
_MANY_CLASSES, _MANY_ENTRIES = 2**11, 2**19


class Frame(NamedTuple):
    """The solver's coordinates in a regression: coefficients = origin + basis @ point."""

    origin: Any
    basis: Any


class Problem(NamedTuple):
    """`classes` and `covariates` have a row for each class. A plain fit has no `frame`.

    A local model is divided by `n`. `extra` is whatever else its objective needs.
    """

    classes: Any
    cells: Any
    n: Any
    known: Any
    covariates: Covariates | None = None
    frame: Frame | None = None
    extra: Any = None

    def coefficients(self, point: Any) -> Any:
        return point if self.frame is None else self.frame.origin + self.frame.basis @ point

    def chart(self, structure: Structure, point: Any, order: int = 0) -> Chart:
        if self.frame is None or self.covariates is None:
            return structure.chart(point[:, None], self.known, None, order)
        # The whitened columns are formed first: large coefficients of opposite sign would
        # otherwise cancel afresh in every row.
        base = structure.predictors(self.covariates.matrix, self.frame.origin)
        predictors = base + structure.predictors(self.matrix, point)
        return structure.chart(predictors, self.known, self.covariates.exposure, order)

    @property
    def matrix(self) -> Any:
        return self.frame and self.covariates and self.covariates.matrix @ self.frame.basis


def framed(structure: Structure, coefficients: Any, basis: Any) -> tuple[Any, Frame | None]:
    """The point of `coefficients`, in a frame about them.

    A constant parameter keeps its own coordinate, whose sign says which edge is nearer.
    """
    if structure.is_plain:
        return coefficients, None
    xp, constant = namespace(coefficients), structure.is_constant
    return xp.where(constant, coefficients, 0.0), Frame(
        xp.where(constant, 0.0, coefficients), basis
    )


OfClasses = Callable[[Any, Any, Problem], Any]
"""Of (objective, point, problem): a pytree with the classes on its last axis."""


def summed(function: OfClasses, objective: Any, point: Any, problem: Problem) -> Any:
    """The total over classes, with derivatives in the solver's coordinates."""
    parts = _by_chunk(function, objective, True, point, problem)
    return parts if problem.frame is None else jax.tree.map(lambda x: x.sum(axis=0), parts)


def each_class(function: OfClasses, objective: Any, point: Any, problem: Problem) -> Any:
    parts = _by_chunk(function, objective, False, point, problem)
    if problem.frame is None:
        return parts
    return jax.tree.map(
        lambda x: namespace(x).moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), parts
    )


def _by_chunk(
    function: OfClasses, objective: Any, chain: bool, point: Any, problem: Problem
) -> Any:
    """A regression's results are stacked by chunk."""

    def of_chunk(rows: tuple[Any, Any]) -> Any:
        chunk = problem._replace(classes=rows[0], covariates=rows[1])
        results, matrix = function(objective, point, chunk), chunk.matrix
        if not chain:
            return results
        return jax.tree.map(lambda leaf: objective.structure.chain(matrix, leaf), results)

    rows = problem.classes, problem.covariates
    if problem.covariates is None or problem.frame is None:
        return of_chunk(rows)
    count, cells = len(problem.covariates.exposure), problem.cells.size
    traced, largest = is_traced(point, problem), max(_CHUNK_CELLS // max(cells, 8), 1)
    if not traced and count > _MANY_CLASSES // 16 and count * max(cells, 256) > _MANY_ENTRIES:
        return on_host(_compiled_by_chunk(function, objective, chain, point, problem))
    if count <= largest:
        return jax.tree.map(lambda leaf: leaf[None], of_chunk(rows))
    size = min(count & -count, 1 << largest.bit_length() - 1)
    chunks = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), rows)
    if traced:
        return lax.map(of_chunk, chunks)
    parts = [of_chunk(jax.tree.map(lambda x: x[j], chunks)) for j in range(count // size)]  # noqa: B023
    return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)


_compiled_by_chunk = compiled(static=3)(_by_chunk)


def padded_count(count: int) -> int:
    """At most an eighth more, so that similar data share compiled code and split into chunks."""
    step = 1 << max(count.bit_length() - 4, 3)
    return -(-count // step) * step
