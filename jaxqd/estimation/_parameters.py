"""The split of a family's parameters into free and fixed, and the search for a start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqd.estimation._solver import MAX_ITERATIONS, LocalModel, Solution, solve
from jaxqd.model._domains import Domain
from jaxqd.model._family import Family

# Unconstrained values tried for each parameter, by the number of free parameters.
_LEVELS = {
    1: (0, -1, 1, -2, 2, -3, 3, -5, 5, -7, 7, 9, 12, 16),
    2: (0, -0.6, 0.6, -1.2, 1.2, -2, 2, -3, 3, -4.5, 4.5, 8),
    3: (0.2, -1.5, 1.5, -3.5, 3.5),
    4: (0.3, -1.5, 1.5, 3.5),
}
# Beside a guess, the grid is only a safety net.
_LEVELS_BESIDE_GUESS = _LEVELS | {2: (0, -1.8, 1.8, -4, 4)}
_FEW_LEVELS = (0.3, -1.5, 2)
_MAX_CANDIDATES = 256
# Cells times candidates evaluated at once.
_GRID_BUDGET = 2**20


@dataclass(frozen=True)
class Parameters:
    """Maps a solver's unconstrained point to the family's full parameter vector.

    `given` below is a full vector holding the fixed values, any starting values, and NaN.
    """

    family: Family
    fixed: frozenset[str] = frozenset()
    max_iterations: int = MAX_ITERATIONS

    @property
    def free(self) -> dict[int, Domain]:
        """The domains of the free parameters, by position."""
        params = self.family.params.items()
        return {j: domain for j, (name, domain) in enumerate(params) if name not in self.fixed}

    def theta(self, point: Array, given: Array) -> Array:
        values = list(given)
        for coordinate, (j, domain) in zip(point, self.free.items(), strict=True):
            values[j] = domain.constrain(coordinate)
        return jnp.stack(values)

    def point(self, theta: Array) -> Array:
        return jnp.stack([domain.unconstrain(theta[j]) for j, domain in self.free.items()])

    def solve(
        self, model: Callable[[Array, Any], LocalModel], start: Array, data: Any, **options: bool
    ) -> Solution:
        return solve(model, start, data, max_iterations=self.max_iterations, **options)

    def slopes(self, point: Array) -> Array:
        """The derivative of each free parameter with respect to its own coordinate."""
        pairs = zip(point, self.free.values(), strict=True)
        return jnp.stack([jax.grad(domain.constrain)(z) for z, domain in pairs])

    def best_start(
        self,
        loss: Callable[[Array], Array],
        cost: int,
        given: Array,
        moments: tuple[Array, Array],
        proposals: Sequence[Array] = (),
        search: bool = True,
    ) -> Array:
        """The point with the least `loss` among the family's guess, `proposals` and a grid.

        Starting values in `given` override the matching coordinate of every candidate.
        `cost` is the number of cells in one evaluation. Without `search` there is no grid.
        """
        chosen = self.point(given)

        def score(point: Array) -> tuple[Array, Array]:
            point = jnp.where(jnp.isnan(chosen), point, chosen)
            value = loss(point) + 1e-9 * jnp.sum(point**2)  # Ties go to the middle.
            return point, jnp.where(jnp.isfinite(value), value, jnp.inf)

        def best_of(candidates: Array) -> tuple[Array, Array]:
            if len(candidates) * cost <= _GRID_BUDGET:
                points, losses = jax.vmap(score)(candidates)
            else:
                points, losses = lax.map(score, candidates)
            return points[jnp.argmin(losses)], jnp.min(losses)

        # The grid is kept apart because, unlike the others, it is the same for every table.
        groups = (
            [jnp.asarray(_grid(len(self.free), self.family._guess is not None))] if search else []
        )
        if self.family._guess is not None:
            proposals = [*proposals, self.point(self.family._guess(*moments))]
        if proposals:
            groups.append(jnp.stack(proposals))
        (best, least), *others = map(best_of, groups)
        for point, value in others:
            best = jnp.where(value < least, point, best)
        return lax.stop_gradient(best)


@cache
def _grid(dimensions: int, has_guess: bool) -> np.ndarray:
    levels = (_LEVELS_BESIDE_GUESS if has_guess else _LEVELS).get(dimensions, _FEW_LEVELS)
    if len(levels) ** dimensions <= _MAX_CANDIDATES:
        points = np.array(list(product(levels, repeat=dimensions)), float)
    else:
        points = np.random.default_rng(0).choice(levels, (_MAX_CANDIDATES, dimensions))
    # No two coordinates are equal: many families are degenerate where two parameters agree.
    return points + 0.07 * np.arange(dimensions)


def sample_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    total = jnp.sum(weights)
    mean = jnp.sum(weights * values) / total
    return mean, jnp.sum(weights * (values - mean) ** 2) / total
