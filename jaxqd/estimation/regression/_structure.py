"""What is static in a regression, and the traced arrays that go with it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxqd.estimation.regression._links import Linked
from jaxqd.model._domains import Domain, real
from jaxqd.model._family import Family

# Classes times cells handled at once, which bounds the memory that intermediate arrays take.
_CHUNK_CELLS = 2**14


class Covariates(NamedTuple):
    """One row for each class. `matrix` holds the columns of all parameters side by side."""

    matrix: Any
    exposure: Any

    def take(self, rows: Any) -> "Covariates":
        return Covariates(self.matrix[rows], self.exposure[rows])


@dataclass(frozen=True)
class Structure:
    """`columns` names the coefficients of each free parameter, or is None for a constant one.

    Inside the solver a constant parameter is a coefficient too: of a column of ones, on its
    unconstrained scale. Coefficients stand in the order of the free parameters.
    """

    parameters: Linked
    columns: tuple[tuple[str, ...] | None, ...]
    fixed_values: tuple[float, ...]

    @property
    def family(self) -> Family:
        return self.parameters.family

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([1 if names is None else len(names) for names in self.columns]).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    @cached_property
    def domains(self) -> dict[str, Domain]:
        """The name and domain of each coefficient as it is reported, in the solver's order."""
        params = list(self.family.params)
        result: dict[str, Domain] = {}
        for names, (j, domain) in zip(self.columns, self.parameters.free.items(), strict=True):
            result |= {params[j]: domain} if names is None else dict.fromkeys(names, real)
        return result

    def reported(self, coefficients: Array) -> Array:
        """The coefficients, with constant parameters on their natural scale."""
        for span, domain in self._constants():
            coefficients = coefficients.at[span].set(domain.constrain(coefficients[span]))
        return coefficients

    def unreported(self, values: Array) -> Array:
        for span, domain in self._constants():
            values = values.at[span].set(domain.unconstrain(values[span]))
        return values

    def predictors(self, matrix: Array, coefficients: Array) -> Array:
        """Shape (classes, free parameters)."""
        return jnp.stack([matrix[:, span] @ coefficients[span] for span in self.spans], axis=1)

    def given(self, exposure: Array) -> Array:
        """For one class. Exposure multiplies the family's first parameter."""
        values = jnp.asarray(self.fixed_values)
        return values.at[0].multiply(exposure)

    def thetas(self, covariates: Covariates, coefficients: Array) -> Array:
        """Shape (classes, parameters)."""
        return jax.vmap(lambda eta, exposure: self.parameters.theta(eta, self.given(exposure)))(
            self.predictors(covariates.matrix, coefficients), covariates.exposure
        )

    def chain_vector(self, matrix: Array, gradients: Array) -> Array:
        """From gradients in each class's predictors to the gradient in the coefficients."""
        return jnp.concatenate(
            [gradients[:, a] @ matrix[:, span] for a, span in enumerate(self.spans)]
        )

    def chain_matrix(self, matrix: Array, curvatures: Array) -> Array:
        spans = list(enumerate(self.spans))
        return jnp.block(
            [
                [
                    matrix[:, row].T @ (curvatures[:, a, b, None] * matrix[:, column])
                    for b, column in spans
                ]
                for a, row in spans
            ]
        )

    def whitening(self, matrix: Array, weights: Array) -> Array:
        """T such that each parameter's columns of `matrix @ T` are orthonormal.

        The solver works on those, so the scale and origin of a covariate do not matter to it.
        """
        blocks = []
        for span in self.spans:
            block = jnp.eye(span.stop - span.start)
            # Products square the condition number. A second pass wins those digits back.
            for _ in range(2):
                columns = matrix[:, span] @ block
                block @= _inverse_root(columns.T @ (weights[:, None] * columns) / jnp.sum(weights))
            blocks.append(block)
        return lax.stop_gradient(block_diag(*blocks))

    def _constants(self) -> list[tuple[slice, Domain]]:
        parts = zip(self.spans, self.columns, self.parameters.free.values(), strict=True)
        return [(span, domain) for span, names, domain in parts if names is None]


def _inverse_root(gram: Array) -> Array:
    """Gram-Schmidt on the products of the columns. A dependent column is left near zero."""
    size = len(gram)
    lengths = jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1.0)

    def step(basis: Array, j: Array) -> tuple[Array, None]:
        overlaps = basis[:, j] @ gram @ basis
        length = jnp.maximum(overlaps[j], 1e-14 * lengths[j])
        basis -= jnp.outer(basis[:, j], jnp.where(jnp.arange(size) > j, overlaps / length, 0.0))
        return basis.at[:, j].multiply(lax.rsqrt(length)), None

    return lax.scan(step, jnp.eye(size), jnp.arange(size))[0]


def padded_count(count: int) -> int:
    """At most an eighth more, so that similar data share compiled code and split into chunks."""
    step = 1 << max(count.bit_length() - 4, 3)
    return -(-count // step) * step


def in_chunks(function: Callable[[Any], Any], classes: Any, cells: int) -> Any:
    """`function` of consecutive chunks of `classes`, with the results stacked on a new axis."""
    count = len(jax.tree.leaves(classes)[0])
    largest = max(_CHUNK_CELLS // max(cells, 8), 1)
    if count <= largest:
        return jax.tree.map(lambda leaf: leaf[None], function(classes))
    size = min(count & -count, 1 << largest.bit_length() - 1)
    return lax.map(function, jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), classes))
