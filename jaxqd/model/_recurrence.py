"""The recursion p_i = φ_1 p_{i−1} + … + φ_r p_{i−r}, run forwards as a rescaled scan."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqd.model._law import Block, Fault
from jaxqd.model._logspace import LOG_ZERO, floored, safe_log
from jaxqd.model._power_tail import last_bend

# A weight with a larger relative rounding error is noise.
_NOISE = 1e-2
_BALANCE_BLOCK, _BALANCE_CELLS = 256, 2**16
_RISE_PROBES = np.floor(2.0 ** np.arange(4, 40.5, 0.5))


class _State(NamedTuple):
    """The last r weights, newest first, in units of 2^exponent, and their rounding errors."""

    recent: Array
    errors: Array
    exponent: Array
    initial: Array


@dataclass(frozen=True, eq=False)
class Recurrence:
    """A family's recursion, as a source of weights.

    `phi(theta, i)` has shape (order,) for one cell. `initial(theta)` gives the first weights;
    without it there is one, and the weights below `start` are zero. With a `constant` φ₀,
    the weights are the probabilities themselves.
    """

    phi: Callable[[Array, Array], Array]
    order: int
    start: int
    stop: float
    initial: Callable[[Array], Array] | None = None
    constant: Callable[[Array, Array], Array] | None = None
    # Some φ are ratios of probabilities that may be too far apart for a float.
    may_underflow: bool = False

    @property
    def first_row(self) -> int:
        """The first cell at which the recursion holds."""
        return self.start + (1 if self.initial is None else self.order)

    def coefficients(self, theta: Array, cells: Array) -> Array:
        """φ with shape (order, cells). It is only ever called where the recursion holds."""
        rows = self._rows(cells)
        phi = jax.vmap(self.phi, in_axes=(None, 0), out_axes=1)(theta, rows)
        if self.order == 1:
            return phi
        lags = np.arange(1, self.order + 1)[:, None]
        return jnp.where(rows[None] - lags >= self.start, phi, 0.0)

    def constants(self, theta: Array, cells: Array) -> Array:
        if self.constant is None:
            return jnp.zeros_like(cells)
        return jax.vmap(self.constant, in_axes=(None, 0))(theta, self._rows(cells))

    def begin(self, theta: Array) -> _State:
        initial = jnp.ones(1) if self.initial is None else self.initial(theta)
        if self.constant is not None:
            initial *= self._balancing_factor(theta, initial)
        zeros = jnp.zeros(self.order)
        return _State(zeros, zeros, jnp.zeros(()), initial)

    def advance(self, theta: Array, state: _State, cells: Array) -> tuple[_State, Block]:
        phi, first, constants = self._inputs(theta, state.initial, cells)
        given = first + constants
        # Rounding is imitated by errors of one unit with signs that follow no pattern.
        noise = jnp.finfo(cells.dtype).eps * jnp.where(jnp.sin(cells * cells) > 0, 1.0, -1.0)
        state, (weights, errors, exponents) = lax.scan(_step, state, (phi.T, given, noise))

        size = lax.stop_gradient(jnp.abs(weights))
        faults = jnp.select(
            [~jnp.isfinite(weights), jnp.abs(errors) > _NOISE * size, weights < 0],
            [Fault.NOT_FINITE, Fault.UNSTABLE, Fault.NEGATIVE],
            Fault.NONE,
        )
        log_weights = floored(safe_log(jnp.abs(weights)) + exponents * math.log(2))
        log_weights = jnp.where(faults == Fault.NONE, log_weights, jnp.nan)
        return state, Block(log_weights, faults, jnp.abs(errors) / jnp.where(size > 0, size, 1.0))

    def last_rise(self, theta: Array) -> Array:
        if self.constant is not None:
            return jnp.zeros(())
        probes = jnp.asarray(_RISE_PROBES)
        phi = self.coefficients(theta, probes)
        rising = jnp.all(phi >= 0, axis=0) & (jnp.sum(phi, axis=0) > 1 + 1e-14)
        return jnp.max(jnp.where(rising & (probes <= self.stop), probes, 0.0))

    def last_bend(self, theta: Array) -> Array:
        if self.order > 1 or self.constant is not None:
            return jnp.zeros(())
        return last_bend(lambda cells: cells * jnp.log(self.coefficients(theta, cells)[0]))

    def log_products(self, theta: Array, cells: Array) -> Array:
        """For order 1, log(p_i / p_first) on a run of cells: no earlier cell is needed."""
        phi = self.coefficients(theta, cells)[0]
        steps = jnp.where(cells > cells[0], safe_log(phi), 0.0)

        def add(total: Array, step: Array) -> tuple[Array, Array]:
            total = jnp.where(total < LOG_ZERO / 2, LOG_ZERO, total + step)
            return total, total

        return lax.scan(add, jnp.zeros(()), steps)[1]

    def _rows(self, cells: Array) -> Array:
        return jnp.clip(cells, self.first_row, max(self.stop, self.first_row))

    def _inputs(self, theta: Array, initial: Array, cells: Array) -> tuple[Array, Array, Array]:
        """φ, the initial weights and φ₀, each zero on the cells where it does not apply."""
        is_row = (cells >= self.first_row) & (cells <= self.stop)
        index = jnp.clip(cells - self.start, 0, initial.size - 1).astype(int)
        return (
            jnp.where(is_row[None], self.coefficients(theta, cells), 0.0),
            jnp.where(cells < min(self.first_row, self.stop + 1), initial[index], 0.0),
            jnp.where(is_row, self.constants(theta, cells), 0.0),
        )

    def _balancing_factor(self, theta: Array, initial: Array) -> Array:
        """The multiple of `initial` for which the probabilities sum to 1.

        They are that multiple of the solution without φ₀, plus the solution from φ₀ alone. If
        those two sums do not settle, or cancel, `initial` is taken as it stands.
        """

        def step(recent: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            latest = inputs[0] @ recent + inputs[1]
            return jnp.concatenate([latest[None], recent[:-1]]), latest

        def next_block(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            first, recent, sums, _ = carry
            phi, *parts = self._inputs(theta, initial, first + jnp.arange(_BALANCE_BLOCK))
            recent, terms = lax.scan(step, recent, (phi.T, jnp.stack(parts, axis=1)))
            sums += jnp.sum(terms, axis=0)
            settled = jnp.all(jnp.max(jnp.abs(terms[-8:]), axis=0) <= 1e-19 * jnp.abs(sums))
            return first + _BALANCE_BLOCK, recent, sums, settled

        first = jnp.asarray(self.start, float)
        _, _, (free, forced), settled = lax.while_loop(
            lambda carry: ~carry[3] & (carry[0] < first + _BALANCE_CELLS),
            next_block,
            (first, jnp.zeros((self.order, 2)), jnp.zeros(2), jnp.asarray(False)),
        )
        usable = settled & (free != 0) & (jnp.abs(1 - forced) > 1e-6)
        return jnp.where(usable, (1 - forced) / free, 1.0)


def _step(state: _State, inputs: tuple[Array, ...]) -> tuple[_State, Any]:
    phi, given, noise = inputs
    # Once the support has ended, φ may be anything.
    phi = jnp.where((state.recent == 0) & ~jnp.isfinite(phi), 0.0, phi)
    terms = phi * state.recent
    added = given * jnp.exp2(-jnp.where(given == 0, 0.0, state.exponent))
    weight = jnp.sum(terms) + added
    error = jnp.sum(phi * state.errors) + noise * (jnp.sum(jnp.abs(terms)) + jnp.abs(added))
    recent = jnp.concatenate([weight[None], state.recent[:-1]])
    errors = lax.stop_gradient(jnp.concatenate([error[None], state.errors[:-1]]))

    # Powers of two rescale without rounding.
    shift = jnp.frexp(lax.stop_gradient(jnp.max(jnp.abs(recent))))[1]
    factor = _power_of_two(-shift, weight.dtype)
    following = _State(recent * factor, errors * factor, state.exponent + shift, state.initial)
    return following, (weight, errors[0], state.exponent)


def _power_of_two(exponent: Array, dtype: np.dtype) -> Array:
    info = jnp.finfo(dtype)
    biased = jnp.clip(exponent + info.maxexp - 1, 1, 2 * info.maxexp - 2)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, dtype)
