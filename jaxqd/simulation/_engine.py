"""Replicates, drawn, fitted and tested under `vmap`, one chunk at a time.

Replicate j depends only on the key and j, so the chunk size changes nothing but rounding.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqd._runtime import bucket, compiled, is_traced, whole_number
from jaxqd.estimation._mle import Estimator
from jaxqd.estimation._parameters import Parameters
from jaxqd.estimation._result import Fit
from jaxqd.inference._gof import FitTest
from jaxqd.simulation._tables import TableSampler, draw_tables

MAX_REPLICATES = 10**8
# Replicates times cells in one chunk: small enough for a CPU's cache, or large enough to fill
# an accelerator.
_CPU_CHUNK_CELLS, _ACCELERATOR_CHUNK_CELLS = 2**15, 2**23


class Outcomes(NamedTuple):
    """One entry for each replicate. `values` and `stderr` have a column for each parameter."""

    values: Array
    stderr: Array
    status: Array
    pvalue: Array


@dataclass(frozen=True)
class Procedure:
    """What is done to each table."""

    parameters: Parameters
    estimator: Estimator
    test: FitTest = FitTest()

    def replicate(self, sampler: TableSampler, given: Array, frequencies: Array) -> Outcomes:
        data, width = sampler.table(frequencies), sampler.cells.size
        estimate = self.estimator._estimate(self.parameters, data, given, width)
        family, fixed = self.parameters.family, self.parameters.fixed
        test = self.test.of_one(Fit(family, self.estimator, fixed, width, data, estimate))
        return Outcomes(
            jnp.stack(estimate.values),
            jnp.stack(estimate.stderr),
            estimate.status.astype(jnp.int8),
            test.pvalue,
        )


@compiled(static=1)
def _analyse(procedure: Procedure, sampler: TableSampler, given: Array, tables: Array) -> Outcomes:
    return jax.vmap(procedure.replicate, (None, None, 0))(sampler, given, tables)


def run_chunk(
    procedure: Procedure,
    size: int,
    sampler: TableSampler,
    given: Array,
    key: Array,
    first: ArrayLike,
) -> Outcomes:
    tables = draw_tables(size, sampler.shares, sampler.n, key, first)
    return _analyse(procedure, sampler, given, tables)


def chunk_size(width: int, replicates: int) -> int:
    budget = _CPU_CHUNK_CELLS if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_CELLS
    largest = 1 << max(budget // width, 1).bit_length() - 1
    return min(largest, bucket(replicates, 512))


def run(
    procedure: Procedure, sampler: TableSampler, given: Array, key: Array, replicates: int
) -> Outcomes:
    replicates = whole_number("The number of replicates", replicates, minimum=1)
    if replicates > MAX_REPLICATES:
        raise ValueError(f"{replicates:,} replicates are above the limit of {MAX_REPLICATES:,}.")
    if not isinstance(key, Array) or jnp.issubdtype(key.dtype, jnp.signedinteger):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}.")
    size = chunk_size(sampler.cells.size, replicates)
    if is_traced(key):
        chunks = jax.lax.map(
            lambda first: run_chunk(procedure, size, sampler, given, key, first),
            jnp.arange(0, replicates, size),
        )
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:replicates], chunks)

    outcomes: Outcomes | None = None
    for first, chunk in _chunks(procedure, size, sampler, given, key, replicates):
        if outcomes is None:
            outcomes = jax.tree.map(lambda x: np.empty((replicates, *x.shape[1:]), x.dtype), chunk)
        for whole, part in zip(outcomes, chunk, strict=True):
            whole[first : first + size] = part[: replicates - first]
    assert outcomes is not None
    return outcomes


def _chunks(
    procedure: Procedure, size: int, sampler: TableSampler, given: Array, key: Array, end: int
) -> Iterator[tuple[int, Outcomes]]:
    def compute(first: int) -> tuple[int, Outcomes]:
        with jax.core.eval_context():
            return first, jax.device_get(run_chunk(procedure, size, sampler, given, key, first))

    yield compute(0)
    # XLA runs a small chunk on one core, so each core gets a thread.
    workers = os.cpu_count() or 1
    with ThreadPoolExecutor(workers) as pool:
        for first in range(size, end, 32 * workers * size):
            yield from pool.map(compute, range(first, min(first + 32 * workers * size, end), size))
