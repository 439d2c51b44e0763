"""A recursion whose first probability is known, so that its pmf needs no sum over the tail."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqd.model._kernel import Recipe
from jaxqd.model._law import Diagnosis, Fault
from jaxqd.model._logspace import LOG_ZERO, UNDERFLOW, floored
from jaxqd.model._moments import COUNT, Power
from jaxqd.model._sweep import Sweep
from jaxqd.model._swept_law import SweptLaw


@dataclass(frozen=True, eq=False, kw_only=True)
class AnchoredLaw(SweptLaw):
    """`source` must be stable and start at the weight 1, whose probability is exp(`log_first`)."""

    log_first: Callable[[Array], Array]
    known_moments: Callable[[Array], tuple[Array, Array]]

    @property
    def kernel_options(self) -> dict[str, Any]:
        return {"origin": self.source.start}

    def recipe(self) -> Recipe:
        def advance(theta: Array, state: Any, cells: Array) -> tuple[Any, Array, list[Any]]:
            state, block = self.source.advance(theta, state, cells)
            return state, floored(block.log_weights + self.log_first(theta)), []

        return Recipe(advance, self.source.begin)

    def logpmf(self, theta: Array, cells: Array) -> Array:
        last = self.source.start + self.max_cells
        values = floored(self.log_weights(theta, jnp.minimum(cells, last)) + self.log_first(theta))
        vanished = (values < UNDERFLOW) & (last > self.known_moments(theta)[0])
        return jnp.where(cells <= last, values, jnp.where(vanished, LOG_ZERO, jnp.nan))

    def moments(self, theta: Array, statistic: Power = COUNT) -> tuple[Array, Array]:
        return (
            self.known_moments(theta) if statistic is COUNT else super().moments(theta, statistic)
        )

    def diagnose(self, theta: Array) -> Diagnosis:
        return Diagnosis(jnp.asarray(Fault.NONE, int), jnp.zeros(()))

    def _log_total(self, theta: Array, result: Sweep) -> Array:
        return jnp.where(jnp.isnan(result.log_total), -self.log_first(theta), result.log_total)
