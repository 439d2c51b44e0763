"""Linear systems in the parameters, by Gauss-Jordan elimination in plain array operations.

No LAPACK routine is called: batched ones inside a loop can deadlock jaxlib on CPU. The systems
are definite or nearly so, which makes row exchanges unnecessary.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

PivotRule = Callable[[Array, Array, Array], tuple[Array, Array, Any]]
"""From (index, pivot, that row of the right-hand side) to (pivot to use, hold?, any note)."""


def dot(left: Array, right: Array) -> Array:
    """A product and a sum fuse with their neighbours under `vmap`, unlike a tiny matmul."""
    return jnp.sum(left * jnp.broadcast_to(right, left.shape), axis=-1)


def gram(left: Array | list[Array], right: Array | list[Array] | None = None) -> Array:
    """The products of the few long rows of `left` and `right`, known to be symmetric."""
    right = left if right is None else right
    size = len(left)
    lower = [[jnp.sum(left[i] * right[j]) for j in range(i + 1)] for i in range(size)]
    rows = [[lower[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]
    return jnp.array(rows)


def eliminate(matrix: Array, right: Array, rule: PivotRule) -> tuple[Array, Array, Any]:
    """Solve for each column of `right`. Returns the solution, the held unknowns and the notes.

    A held unknown is 0 and its equation is dropped. Replacing a pivot is the same as changing
    that diagonal entry.
    """
    size = len(matrix)
    indices = jnp.arange(size)

    def step(system: Array, j: Array) -> tuple[Array, Any]:
        pivot, hold, note = rule(j, system[j, j], system[j, size:])
        row = jnp.where(hold, 0.0, system[j] / jnp.where(hold, 1.0, pivot))[None]
        rest = system - system[:, j][:, None] * row
        return jnp.where((indices == j)[:, None], row, rest), (hold, note)

    system, (held, notes) = lax.scan(step, jnp.concatenate([matrix, right], axis=1), indices)
    return system[:, size:], held, notes


def inverse(matrix: Array, held: Array | None = None) -> Array:
    """The inverse over the rows and columns that are not `held`, and 0 in those."""
    holds = jnp.zeros(len(matrix), bool) if held is None else held
    return eliminate(matrix, jnp.eye(len(matrix)), lambda j, pivot, _: (pivot, holds[j], None))[0]


def sandwich(bread: Array, meat: Array | None, held: Array | None = None) -> Array:
    """bread⁻¹ meat bread⁻¹, where None stands for meat = bread."""
    outer = inverse(bread, held)
    return outer if meat is None else outer @ meat @ outer
