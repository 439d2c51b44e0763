"""Symmetric p × p systems for small p, unrolled into scalar arithmetic.

Under `vmap` every scalar becomes one contiguous vector of replicates, and no LAPACK routine is
called: batched ones inside a loop can deadlock jaxlib on CPU.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Vector = Sequence[Array]
Matrix = Sequence[Sequence[Array]]


def dot(left: Vector, right: Vector) -> Array:
    products = [a * b for a, b in zip(left, right, strict=True)]
    return sum(products[1:], products[0])


def times(matrix: Matrix, vector: Vector) -> list[Array]:
    return [dot(row, vector) for row in matrix]


def entries(matrix: Array) -> list[list[Array]]:
    return [list(row) for row in matrix]


def stacked(matrix: Matrix) -> Array:
    return jnp.stack([jnp.stack(row) for row in matrix])


def gram(left: Array, right: Array | None = None) -> list[list[Array]]:
    """The products of the rows of `left` and `right`, which the caller knows to be symmetric."""
    right = left if right is None else right
    size = len(left)
    lower = [[jnp.sum(left[i] * right[j]) for j in range(i + 1)] for i in range(size)]
    return [[lower[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)]


class Factors(NamedTuple):
    """L D Lᵀ, with the reciprocal of D. A held unknown has reciprocal 0, and stays at 0."""

    lower: list[list[Array]]
    reciprocals: list[Array]
    held: list[Array]

    def solve(self, vector: Vector) -> list[Array]:
        size = len(vector)
        forward: list[Array] = []
        for i in range(size):
            forward.append(vector[i] - sum(self.lower[i][j] * forward[j] for j in range(i)))
        solution = [value * scale for value, scale in zip(forward, self.reciprocals, strict=True)]
        for i in reversed(range(size)):
            solution[i] -= sum(self.lower[j][i] * solution[j] for j in range(i + 1, size))
        return solution

    def inverse(self) -> list[list[Array]]:
        size = len(self.held)
        return [self.solve([jnp.asarray(float(i == j)) for i in range(size)]) for j in range(size)]


class Elimination:
    """Builds `Factors` one unknown at a time, so that the caller can inspect each pivot."""

    def __init__(self, matrix: Matrix) -> None:
        self._rest = [list(row) for row in matrix]
        self.factors = Factors([[] for _ in matrix], [], [])

    @property
    def pivot(self) -> Array:
        current = len(self.factors.held)
        return self._rest[current][current]

    def eliminate(self, pivot: Array, hold: Array) -> None:
        current, size = len(self.factors.held), len(self._rest)
        reciprocal = jnp.where(hold, 0.0, 1 / jnp.where(hold, 1.0, pivot))
        self.factors.reciprocals.append(reciprocal)
        self.factors.held.append(hold)
        for i in range(current + 1, size):
            multiplier = self._rest[i][current] * reciprocal
            self.factors.lower[i].append(multiplier)
            for j in range(current + 1, i + 1):
                self._rest[i][j] -= multiplier * self._rest[j][current]


def factor(matrix: Matrix, held: Vector) -> Factors:
    """Factor the rows and columns that are not `held`."""
    elimination = Elimination(matrix)
    for hold in held:
        elimination.eliminate(elimination.pivot, hold)
    return elimination.factors


def solve_unsymmetric(matrix: Array, vector: Array, held: Vector) -> Array:
    """Solve a system whose symmetric part is definite, so that no pivoting is needed."""
    free = ~jnp.stack(held)
    size = len(held)
    matrix = jnp.where(free[:, None] & free[None, :], matrix, jnp.eye(size))
    rows = list(jnp.concatenate([matrix, jnp.eye(size)], axis=1))
    for i in range(size):
        rows[i] = rows[i] / rows[i][i]
        rows = [row if j == i else row - row[i] * rows[i] for j, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:] @ jnp.where(free, vector, 0.0)
