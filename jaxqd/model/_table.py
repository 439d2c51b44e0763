"""One table of weights, lengthened until its tail has faded, and the answers read from it.

It ends where a sweep would, but is NumPy on a kernel's output. What it cannot settle, such as a
heavy tail, a huge mean or an unstable recursion, is left to the family's law.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxqd.model._jet import Chart, Jet
from jaxqd.model._kernel import ROW
from jaxqd.model._law import Fault
from jaxqd.model._logspace import (
    LOG_ZERO,
    is_zero,
    log_complement,
    log_sum,
    running_log_sum,
    safe_log,
)
from jaxqd.model._power_tail import FIRST_OCTAVE
from jaxqd.model._smooth_law import SmoothLaw
from jaxqd.model._sweep import ERROR_LIMIT, MAX_SWEPT_CELLS, has_faded, log_remainder

if TYPE_CHECKING:
    from jaxqd.model._family import Family

LONGEST, SHORT = 2**14, 2**10
# Classes times cells.
_MAX_ENTRIES = 2**21
# A fault spoils every answer if the cell before it has this much of the mass.
_FELT = np.log(1e-6)


class Table(NamedTuple):
    """Log probabilities on the cells from `origin`, with a row for each class.

    A row is `complete` if the cells that it leaves out do not matter. Otherwise its entries are
    still right if it is `normalised`. A row with a `fault`, at `faulty_cell`, is NaN.
    """

    origin: int
    logs: Jet
    complete: np.ndarray
    normalised: np.ndarray
    fault: np.ndarray
    faulty_cell: np.ndarray

    @property
    def cells(self) -> np.ndarray:
        return self.origin + np.arange(self.logs.value.shape[1], dtype=float)

    @property
    def settled(self) -> np.ndarray:
        return self.complete | (self.fault != Fault.NONE)

    def read(self, cells: np.ndarray) -> Jet:
        return self.logs[self._index(cells)].where(cells <= self.cells[-1])

    def log_tails(self) -> tuple[np.ndarray, np.ndarray]:
        """log P(X ≤ k) and log P(X > k) of each cell. The smaller one is summed, if it can be."""
        logs = self.logs.value
        below = running_log_sum(logs)
        above = running_log_sum(np.c_[logs[:, 1:], np.full(len(logs), LOG_ZERO)], reverse=True)
        from_below = ~(below >= above) | ~self.complete[:, None]
        return (
            np.where(from_below, below, log_complement(above)),
            np.where(from_below, log_complement(below), above),
        )

    def pick(self, columns: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return columns[self._index(cells)]

    def _index(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = np.clip(cells - self.origin, 0, self.logs.value.shape[1] - 1)
        return np.arange(len(self.complete))[:, None], offsets.astype(int)


def tabulate(
    family: "Family",
    chart: Chart,
    reach: Any = -1.0,
    depth: float = -np.inf,
    longest: int = LONGEST,
) -> Table:
    """The mass above each class's `reach` is found to full precision, down to exp(`depth`)."""
    if (rest := family._rest) is not None:
        reach = np.where(np.less(reach, 0), reach, np.maximum(reach, rest.start))
        inner = tabulate(rest, chart.part(0, len(rest.params)), reach, depth, longest)
        if inner.origin > LONGEST:
            return inner._replace(
                complete=inner.complete & False, normalised=inner.complete & False
            )
        cells = np.arange(inner.cells[-1] + 1)[None]
        logs = with_atom(inner.read(cells).where(cells >= inner.origin), chart, cells)
        return inner._replace(origin=0, logs=logs)

    kernels, classes = family._kernels, chart.theta.shape[1]
    kernel = kernels.table if chart.order else kernels.closed or kernels.table
    is_closed = kernel is kernels.closed
    # Only a smooth formula says nothing about whether the support has ended before the range.
    origin = family.start if isinstance(family._law, SmoothLaw) and not is_closed else kernels.start
    origin = origin if kernel.origin is None else kernel.origin
    if chart.rough or (is_closed and family._costly):
        longest = SHORT
    longest = min(longest, _MAX_ENTRIES // classes)
    # For one class, a few more rows cost less than a second attempt.
    length = ROW if classes > 1 or family._costly else 4 * ROW
    wanted = min(np.max(reach) if np.isinf(depth) else family.start, family._stop) - origin
    # There is no use in trying if the cells are out of reach.
    longest = 0 if wanted >= longest and not chart.rough else longest
    while length <= wanted and 4 * length <= longest:
        length *= 4
    while True:
        logs, notes = kernel.run(chart, origin, length)
        table = _judged(family, origin, logs, notes, np.reshape(reach, (-1, 1)), depth)
        length *= 4
        if table.settled.all() or length > longest:
            return table


def _judged(
    family: "Family", origin: int, logs: Jet, notes: np.ndarray, reach: np.ndarray, depth: float
) -> Table:
    """End each row with its first block after which nothing matters. Closed forms have no notes."""
    is_closed, (classes, length) = not len(notes), logs.value.shape
    cells = origin + np.arange(length, dtype=float)[None]
    inside, lasts = cells <= family._stop, cells[:, ROW - 1 :: ROW]
    whole = np.where(inside, logs.value, LOG_ZERO)
    own = np.where(cells >= family.start, whole, LOG_ZERO)
    faults, errors, outline, rise = (np.isnan(whole), 0, whole, cells * 0) if is_closed else notes
    spoilt = inside & ((faults != Fault.NONE) | ((errors > ERROR_LIMIT) & ~is_zero(whole)))

    def so_far(log_weights: np.ndarray) -> np.ndarray:
        return running_log_sum(log_sum(log_weights.reshape(classes, -1, ROW)))

    # The fall is taken late in a block, so that a spike at the start does not pass for one.
    visited, rest = so_far(own), log_remainder(outline.reshape(classes, -1, ROW)[..., ROW // 2 :])
    beyond = np.maximum(so_far(np.where(cells > reach, own, LOG_ZERO)), visited + depth)
    ends = has_faded(rest, lasts, beyond) & (lasts >= np.minimum(rise[:, :1], family._stop))
    ends |= is_zero(rest)
    if is_closed:
        ends &= so_far(whole) > -1e-9
    ends = (ends | (lasts >= family._stop)) & ~is_zero(visited)
    first_spoilt = np.where(spoilt.any(axis=1), np.argmax(spoilt, axis=1), length)
    ends &= lasts < origin + first_spoilt[:, None]
    complete = ends.any(axis=1)

    last = np.where(complete, lasts[0, np.argmax(ends, axis=1)], np.inf)
    logs = logs.where(inside & (cells >= family.start) & (cells <= last[:, None]))
    normalised = np.full(classes, is_closed and not family._is_cut)
    if not normalised[0]:
        total = logs.log_sum()
        logs = (logs - total).where(~is_zero(logs.value))
        if family._has_constant and not is_closed and not family._is_derived:
            complete &= np.abs(total.value[:, 0]) <= 1e-8
    fault = np.zeros(classes, int)
    # A formula may hold where φ fails.
    if not (is_closed or complete.all() or isinstance(family._law, SmoothLaw)):
        rows, index = np.arange(classes), np.minimum(first_spoilt, length - 1)
        before = np.where(cells < origin + index[:, None], own, LOG_ZERO)
        found = faults[rows, index] * inside[0, index]
        is_felt = before[rows, index - 1] >= log_sum(before) + _FELT
        fault[:] = np.where(is_felt & (found != Fault.UNSTABLE), found, Fault.NONE)
        grows = (rise[:, 0] > origin + MAX_SWEPT_CELLS) & (length >= 2**FIRST_OCTAVE)
        fault[grows & (first_spoilt == length) & (rise[:, 0] <= family._stop)] = Fault.DIVERGES
        fault[complete] = Fault.NONE
        logs = logs.where((fault == Fault.NONE)[:, None], np.nan)
    return Table(origin, logs, complete, normalised, fault, origin + first_spoilt)


def with_atom(rest: Jet, chart: Chart, cells: Any) -> Jet:
    """Add an atom at 0, whose probability is the last parameter."""
    share = chart.parameter(len(chart.theta) - 1)
    p, q = share.value, 1 - share.value
    atom = share.chain(safe_log(p), 1 / p, -1 / p**2)
    rest += share.chain(safe_log(q), -1 / q, -1 / q**2)
    both = rest.map(lambda *parts: np.stack(np.broadcast_arrays(*parts), axis=-1), atom)
    return both.log_sum()[0,].where(cells == 0, rest)
