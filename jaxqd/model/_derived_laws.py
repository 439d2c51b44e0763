"""Laws made from another: by reweighting its cells, or by adding an atom at zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqd.model._law import Block, Diagnosis, Fault, Law, Source
from jaxqd.model._logspace import LOG_ZERO, floored, log_complement, safe_log
from jaxqd.model._moments import COUNT, Moments, Power
from jaxqd.model._pointwise import PointwiseSource
from jaxqd.model._tail_fit import Far


@dataclass(frozen=True, eq=False)
class Reweighted:
    """The weights of `base` up to `stop`, each multiplied by `factor(cells)`."""

    base: Source
    factor: Callable[[Array], Array]
    stop: float

    @property
    def start(self) -> int:
        return self.base.start

    def begin(self, theta: Array) -> Any:
        return self.base.begin(theta), jnp.ones(())

    def advance(self, theta: Array, state: Any, cells: Array) -> tuple[Any, Block]:
        """The state also holds the latest positive factor, which stands in across a gap."""
        base_state, (log_weights, faults, errors, outline) = self.base.advance(
            theta, state[0], cells
        )
        inside = cells <= self.stop
        factor = self.factor(jnp.minimum(cells, self.stop))
        latest = lax.cummax(jnp.where(factor > 0, jnp.arange(cells.size), -1))
        filled = jnp.where(latest >= 0, factor[latest], state[1])
        outline = (log_weights if outline is None else outline) + jnp.log(filled)
        own = jnp.select([factor < 0, ~jnp.isfinite(factor)], [Fault.NEGATIVE, Fault.NOT_FINITE], 0)
        faults = jnp.where(inside, jnp.where(faults == Fault.NONE, own, faults), Fault.NONE)
        log_weights = jnp.where(inside, floored(log_weights + safe_log(factor)), LOG_ZERO)
        log_weights = jnp.where(faults == Fault.NONE, log_weights, jnp.nan)
        return (base_state, filled[-1]), Block(log_weights, faults, errors, outline)

    def last_rise(self, theta: Array) -> Array:
        return jnp.minimum(self.base.last_rise(theta), self.stop)

    def far(self, theta: Array, cells: Array) -> Far:
        base, own = self.base.far(theta, cells), safe_log(self.factor(cells))
        return base._replace(levels=own if base.levels is None else base.levels + own)


@dataclass(frozen=True, eq=False)
class ZeroMixture:
    """0 with the probability in the last parameter, and otherwise a draw from `rest`."""

    rest: Law
    rest_start: int
    stop: float

    @property
    def source(self) -> Source:
        return PointwiseSource(self.logpmf, 0, self.stop, self._last_rise)

    def log_weights(self, theta: Array, cells: Array) -> Array:
        return self.logpmf(theta, cells)

    def logpmf(self, theta: Array, cells: Array) -> Array:
        rest = self.rest.logpmf(theta[:-1], jnp.maximum(cells, self.rest_start))
        rest = jnp.where(cells >= self.rest_start, rest + safe_log(1 - theta[-1]), LOG_ZERO)
        return jnp.where(cells == 0, jnp.logaddexp(safe_log(theta[-1]), rest), rest)

    def log_tails(self, theta: Array, cells: Array) -> tuple[Array, Array]:
        below, above = self.rest.log_tails(theta[:-1], jnp.maximum(cells, self.rest_start))
        reached, log_rest = cells >= self.rest_start, safe_log(1 - theta[-1])
        below = jnp.logaddexp(safe_log(theta[-1]), jnp.where(reached, log_rest + below, LOG_ZERO))
        above = log_rest + jnp.where(reached, above, 0.0)
        return jnp.where(above < -1, log_complement(above), below), above

    def moments(self, theta: Array, statistic: Power = COUNT) -> tuple[Array, Array]:
        rest = Moments(safe_log(1 - theta[-1]), *self.rest.moments(theta[:-1], statistic))
        return Moments(safe_log(theta[-1]), statistic(0.0)).merge(rest)[1:]

    def invert(self, theta: Array, uniforms: Array) -> Array:
        excess = (uniforms - theta[-1]) / (1 - theta[-1])
        rest = self.rest.invert(theta[:-1], jnp.clip(excess, 0.0, 1 - jnp.finfo(float).epsneg))
        return jnp.where((excess < 0) & ~jnp.isnan(rest), 0.0, rest)

    def diagnose(self, theta: Array) -> Diagnosis:
        return self.rest.diagnose(theta[:-1])

    def _last_rise(self, theta: Array) -> Array:
        """The rest may rise long after the atom, so nothing before its median is an end."""
        return self.rest.invert(theta[:-1], jnp.full(1, 0.5))[0]
