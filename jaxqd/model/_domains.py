"""Parameter domains, and the maps that let solvers work without constraints."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

Closed = Literal["neither", "left", "right", "both"]


@dataclass(frozen=True)
class Domain:
    """An interval of allowed values. Estimates stay strictly inside it."""

    lo: float
    hi: float
    closed: Closed = "neither"

    @property
    def is_real_line(self) -> bool:
        return math.isinf(self.lo) and math.isinf(self.hi)

    def contains(self, value: Any) -> Any:
        above = value >= self.lo if self.closed in ("left", "both") else value > self.lo
        below = value <= self.hi if self.closed in ("right", "both") else value < self.hi
        return above & below

    def constrain(self, free: Array) -> Array:
        """An increasing map of the real line onto the domain, logarithmic towards each edge."""
        if self.is_real_line:
            return jnp.sinh(free)
        if math.isinf(self.hi):
            return self.lo + jnp.exp(free)
        if math.isinf(self.lo):
            return self.hi - jnp.exp(-free)
        return self.lo + (self.hi - self.lo) * jax.nn.sigmoid(free)

    def unconstrain(self, value: Array) -> Array:
        if self.is_real_line:
            return jnp.arcsinh(value)
        above = jnp.log(value - self.lo) if math.isfinite(self.lo) else 0.0
        below = jnp.log(self.hi - value) if math.isfinite(self.hi) else 0.0
        return jnp.asarray(above - below)

    def wald_interval(self, value: Array, margin: Array) -> tuple[Array, Array]:
        """`value` ± `margin`, carried to the unconstrained scale if the domain has an edge."""
        if self.is_real_line:
            return value - margin, value + margin
        free, spread = jax.jvp(self.unconstrain, (value,), (margin,))
        return self.constrain(free - spread), self.constrain(free + spread)

    def __repr__(self) -> str:
        left = "[" if self.closed in ("left", "both") else "("
        right = "]" if self.closed in ("right", "both") else ")"
        return f"{left}{self.lo:g}, {self.hi:g}{right}"


def interval(lo: float, hi: float, closed: Closed = "neither") -> Domain:
    """The domain lo < θ < hi. Either end may be infinite.

    `closed` names the finite ends at which a distribution may also be built, or a
    parameter fixed.

    >>> interval(0, 1, closed="left")
    [0, 1)
    """
    if not lo < hi:
        raise ValueError(f"An interval needs lo < hi, but lo = {lo} and hi = {hi}.")
    if closed not in ("neither", "left", "right", "both"):
        raise ValueError(f"closed must be 'neither', 'left', 'right' or 'both', not {closed!r}.")
    domain = Domain(float(lo), float(hi), closed)
    if domain.contains(math.inf) or domain.contains(-math.inf):
        raise ValueError("An infinite end of an interval cannot be closed.")
    return domain


real = interval(-math.inf, math.inf)
positive = interval(0, math.inf)
unit = interval(0, 1)
