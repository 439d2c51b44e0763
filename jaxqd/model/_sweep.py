"""One pass over a source's cells, block by block, until the rest is negligible or a power law.

The number of blocks depends on the parameters, but every shape is static.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqd._runtime import namespace
from jaxqd.model._law import Diagnosis, Fault, Source
from jaxqd.model._logspace import LOG_ZERO, is_zero, log_complement, log_sum
from jaxqd.model._power_tail import (
    ANCHORS,
    FIRST_OCTAVE,
    PowerTail,
    fit_tail,
    no_tail,
    tail_or_none,
)

MAX_SWEPT_CELLS = 2**22
NEGLIGIBLE = math.log(1e-17)
# Mass that may be left out when rounding error ends a sweep early.
TOLERATED_LOSS = math.log(1e-9)
# A probability whose estimated relative rounding error is larger is not reported.
ERROR_LIMIT = 1e-8
_TAIL_TOLERANCE = 1e-11
_OCTAVES = 2.0 ** np.arange(FIRST_OCTAVE - ANCHORS + 1, 24)

Summary = TypeVar("Summary")


class Sweep(NamedTuple):
    """Cells up to `last` were visited; `tail` or an unknown `log_lost` lies above them.

    Cells from `doubtful` on count in sums, but have lost too many digits to be reported.
    """

    last: Array
    doubtful: Array
    log_visited: Array
    log_lost: Array
    tail: PowerTail
    diagnosis: Diagnosis

    @property
    def log_total(self) -> Array:
        """The log of the normalising constant, or NaN if there is none to trust."""
        total = jnp.logaddexp(self.log_visited, self.tail.log_mass_above(self.last))
        usable = (self.diagnosis.fault != Fault.DIVERGES) & ~is_zero(total)
        return jnp.where(usable & (self.log_lost < total + TOLERATED_LOSS), total, jnp.nan)


class _Progress(NamedTuple):
    sweep: Sweep
    state: Any
    log_error: Array
    log_beyond_reach: Array
    anchors: Array
    log_recent: Array
    done: Array


def sweep(
    source: Source,
    theta: Array,
    visit: Callable[[Summary, Array, Array], Summary],
    summary: Summary,
    *,
    block: int,
    reach: Array | float = -1.0,
    normalised: bool = False,
    max_cells: int = MAX_SWEPT_CELLS,
) -> tuple[Sweep, Summary]:
    """Fold `visit(summary, cells, log_weights)` over the support.

    The mass above the cell `reach` is also found to full relative precision. If the weights are
    `normalised`, a dip between modes is never mistaken for the end.
    """
    last_rise = lax.stop_gradient(source.last_rise(theta))
    power_from = jnp.maximum(last_rise, lax.stop_gradient(source.last_bend(theta)))
    limit = source.start + max_cells - 1

    def next_block(carry: tuple[_Progress, Summary]) -> tuple[_Progress, Summary]:
        progress, summary = carry
        cells = progress.sweep.last + 1 + jnp.arange(block, dtype=float)
        state, (log_weights, faults, errors, outline) = source.advance(theta, progress.state, cells)

        first_bad = jnp.argmax(faults != Fault.NONE)
        fault = faults[first_bad]
        broken = fault != Fault.NONE
        last = jnp.where(broken, cells[first_bad] - 1, cells[-1])
        log_weights = jnp.where(cells <= last, log_weights, LOG_ZERO)
        visited = jnp.logaddexp(progress.sweep.log_visited, log_sum(log_weights))
        plain = lax.stop_gradient(log_weights)
        beyond = jnp.logaddexp(
            progress.log_beyond_reach, log_sum(jnp.where(cells > reach, plain, LOG_ZERO))
        )
        inexact = (errors > ERROR_LIMIT) & (cells <= last) & ~is_zero(log_weights)
        doubtful = jnp.minimum(progress.sweep.doubtful, jnp.min(jnp.where(inexact, cells, jnp.inf)))
        log_errors = jnp.where(inexact, plain + jnp.log(errors), LOG_ZERO)
        log_error = jnp.logaddexp(progress.log_error, log_sum(log_errors))
        anchors = _record_anchors(progress.anchors, cells, log_weights)
        # The tail is only recognised here. It is fitted once, with derivatives, after the loop.
        tail = _power_tail(source, lax.stop_gradient(anchors), last)
        has_tail = tail.present & ~broken & (last >= power_from)

        outline = plain if outline is None else lax.stop_gradient(outline)
        recent = jnp.concatenate([progress.log_recent, outline])
        rest = jnp.where(
            broken,
            log_remainder(lax.dynamic_slice(recent, (first_bad,), (4,))),
            log_remainder(outline),
        )
        ended = ~broken & ((last >= source.stop) | (is_zero(rest) & ~is_zero(visited)))
        faded = ~broken & has_faded(rest, last, beyond)
        complete = ended | (faded & (last >= last_rise))
        if normalised:
            complete &= (visited > -1e-9) | (last >= source.stop) | (last >= limit)
        complete |= has_tail

        hopeless = (last_rise > limit) & (last >= source.start + 2**FIRST_OCTAVE)
        fault = jnp.select(
            [
                broken,
                (has_tail & tail.diverges()) | (~complete & hopeless),
                ~complete & (last >= limit),
            ],
            [fault, Fault.DIVERGES, Fault.TOO_LONG],
            Fault.NONE,
        )
        where = jnp.where(hopeless & ~broken, last_rise, last + 1)
        lost = jnp.logaddexp(jnp.where(complete, LOG_ZERO, rest), log_error)
        result = Sweep(
            last,
            doubtful,
            visited,
            lost,
            no_tail()._replace(present=has_tail),
            Diagnosis(fault, where),
        )
        done = complete | (fault != Fault.NONE)
        return (
            _Progress(result, state, log_error, beyond, anchors, recent[-4:], done),
            visit(summary, cells, log_weights),
        )

    zero = jnp.asarray(LOG_ZERO, float)
    before = jnp.asarray(source.start - 1.0, float)
    sound = Diagnosis(jnp.asarray(Fault.NONE, int), before)
    nothing = Sweep(before, jnp.asarray(jnp.inf, float), zero, zero, no_tail(), sound)
    progress = _Progress(
        nothing,
        source.begin(theta),
        zero,
        zero,
        jnp.full(_OCTAVES.size, zero),
        jnp.full(4, zero),
        jnp.asarray(False),
    )
    progress, summary = lax.while_loop(
        lambda carry: ~carry[0].done, next_block, (progress, summary)
    )
    result = progress.sweep
    tail = _power_tail(source, progress.anchors, result.last)
    return result._replace(tail=tail_or_none(result.tail.present, tail)), summary


def pick(values: Array, cells: Array, wanted: Array, otherwise: Array) -> Array:
    """The block's `values` at the `wanted` cells that it covers."""
    index = jnp.clip(wanted - cells[0], 0, cells.size - 1).astype(int)
    return jnp.where((wanted >= cells[0]) & (wanted <= cells[-1]), values[index], otherwise)


def _record_anchors(anchors: Array, cells: Array, log_weights: Array) -> Array:
    return pick(log_weights, cells, jnp.asarray(_OCTAVES), anchors)


def _power_tail(source: Source, anchors: Array, last: Array) -> PowerTail:
    if math.isfinite(source.stop):
        return no_tail()
    passed = jnp.maximum(jnp.sum(jnp.asarray(_OCTAVES) <= last), ANCHORS)
    window = lax.dynamic_slice(anchors, (passed - ANCHORS,), (ANCHORS,))
    tail, error = fit_tail(window, jnp.asarray(_OCTAVES)[passed - 1])
    return tail._replace(present=error < _TAIL_TOLERANCE)


def has_faded(log_rest: Any, last: Any, log_mass: Any) -> Any:
    """The squared cell makes the rest negligible in the variance too."""
    return log_rest + 2 * namespace(last).log(last + 1) < log_mass + NEGLIGIBLE


def log_remainder(log_weights: Any) -> Any:
    """The mass after these cells, if it goes on falling as it does from one half to the other."""
    xp = namespace(log_weights)
    earlier, later = (log_sum(half) for half in xp.split(log_weights, 2, axis=-1))
    fall = later - earlier
    geometric = xp.where(fall < 0, later + fall - log_complement(fall), np.inf)
    return xp.where(is_zero(later), LOG_ZERO, geometric)
