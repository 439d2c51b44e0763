"""Replicates, drawn, fitted and tested under `vmap`, in chunks spread over devices and hosts.

Replicate j depends only on the key and j, so how they are spread changes nothing but rounding.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from jaxqd._display import progress_bar
from jaxqd._runtime import bucket, compiled, is_traced, whole_number
from jaxqd.simulation._replicate import UNFINISHED, Outcomes, Procedure
from jaxqd.simulation._tables import TableSampler, draw_tables

MAX_REPLICATES = 10**8
# Replicates times cells in one chunk: small enough for a CPU's cache, or large enough to fill
# an accelerator.
_CPU_CHUNK_CELLS, _ACCELERATOR_CHUNK_CELLS = 2**16, 2**23
# Small studies all get chunks of this size, and so share their compiled code.
_FEW = 512
_STAGGER = 8
_SLOW_LANES = 8
# Chunks for each thread between reports of progress.
_CHUNKS_PER_ROUND = 16
# JAX's context managers hold for one thread, so the workers take these over from the caller.
_THREAD_SETTINGS = (
    *("enable_x64", "default_device", "default_matmul_precision", "threefry_partitionable"),
    *("numpy_dtype_promotion", "numpy_rank_promotion", "log_compiles"),
)


class Recorder(Protocol):
    """Keeps finished replicates safe between runs."""

    def restore(self, outcomes: Outcomes) -> int:
        """Fill in the replicates already done, and return their number."""

    def record(self, outcomes: Outcomes, done: int) -> None: ...


@dataclass(frozen=True, eq=False)
class Job:
    """`operands` is the procedure's first argument."""

    procedure: Procedure
    operands: Any
    sampler: TableSampler
    key: Array
    replicates: int

    def __post_init__(self) -> None:
        replicates = whole_number("The number of replicates", self.replicates, minimum=1)
        if replicates > MAX_REPLICATES:
            raise ValueError(
                f"{replicates:,} replicates are above the limit of {MAX_REPLICATES:,}."
            )
        object.__setattr__(self, "replicates", replicates)
        object.__setattr__(self, "key", typed_key(self.key))


def typed_key(key: Any) -> Array:
    if isinstance(key, Array | np.ndarray) and key.dtype == np.uint32:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    is_key = isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not is_key or key.shape:
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
    return key


def run(
    job: Job,
    chunk_size: int | None = None,
    progress: bool | None = None,
    recorder: Recorder | None = None,
) -> Outcomes:
    size = _default_chunk(job) if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    if size * job.sampler.shares.size > 2**28:
        raise ValueError(f"chunk_size = {size:,} would hold more than {2**28:,} cells at once.")
    if is_traced(job.key):
        chunk = partial(_chunk, job.procedure, size, job.operands, job.sampler, job.key)
        chunks = jax.lax.map(chunk, jnp.arange(0, job.replicates, size))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: job.replicates], chunks)

    real, shape = jax.dtypes.canonicalize_dtype(float), (job.replicates, job.procedure.columns)
    outcomes = Outcomes(
        np.empty(shape, real),
        np.empty(shape, real),
        np.empty(shape[0], np.int8),
        np.empty(shape[0], real),
    )
    done = 0 if recorder is None else recorder.restore(outcomes)
    if jax.process_count() > 1:
        _check_hosts_agree(job, size, done)
    wanted = progress if jax.process_index() == 0 else False
    with progress_bar(wanted, job.replicates, " samples", done) as advance:
        for block in _rounds(job, size, done):
            count = min(len(block.status), job.replicates - done)
            for whole, part in zip(outcomes, block, strict=True):
                whole[done : done + count] = part[:count]
            done += count
            advance(count)
            if recorder is not None and jax.process_index() == 0:
                recorder.record(outcomes, done)
    return outcomes


def _default_chunk(job: Job) -> int:
    if jax.default_backend() == "cpu" and job.procedure.structure.family._costly:
        return min(_SLOW_LANES, max(_CPU_CHUNK_CELLS // job.sampler.shares.size, 1))
    budget = _CPU_CHUNK_CELLS if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_CELLS
    largest = 1 << max(budget // job.sampler.shares.size, 1).bit_length() - 1
    each = job.replicates / jax.device_count()
    size = min(largest, _FEW if each <= 16 * _FEW else bucket(each / 4, _FEW))
    # With a power of two, transposing maps every row to the same cache set: half as slow again.
    return size + _STAGGER * (size >= 64)


def _analyse(procedure: Procedure, operands: Any, sampler: TableSampler, tables: Array) -> Outcomes:
    return jax.vmap(procedure, (None, None, 0))(operands, sampler, tables)


_analyse_few = compiled(static=1)(_analyse)
_analyse_many = compiled(static=1, long_running=True)(_analyse)


def _chunk(
    procedure: Procedure, size: int, operands: Any, sampler: TableSampler, key: Array, first: Any
) -> Outcomes:
    """Drawing is compiled apart, so that every family and estimator shares it."""
    tables = draw_tables(size, sampler.shares, sampler.sizes, key, first)
    analyse = _analyse_few if size <= _FEW + _STAGGER else _analyse_many
    return analyse(procedure, operands, sampler, tables)


@lru_cache(maxsize=8)
def _on_every_device(procedure: Procedure, size: int) -> Callable[..., Outcomes]:
    """Consecutive chunks, one on each local device. Their loops do not wait for each other."""

    def own_chunk(operands: Any, sampler: TableSampler, key: Array, first: Array) -> Outcomes:
        own_first = first + size * jax.lax.axis_index("chunks")
        return _chunk(procedure, size, operands, sampler, key, own_first)

    mesh = Mesh(np.array(jax.local_devices()), ("chunks",))
    specs: dict[str, Any] = {"in_specs": PartitionSpec(), "out_specs": PartitionSpec("chunks")}
    return jax.jit(jax.shard_map(own_chunk, mesh=mesh, check_vma=False, **specs))


def _rounds(job: Job, size: int, done: int) -> Iterator[Outcomes]:
    """Consecutive blocks of outcomes from `done` on. Every host gets all of each block."""
    devices, hosts = jax.local_device_count(), jax.process_count()
    hasty = job.procedure.hasty() if size > 4 * _SLOW_LANES else job.procedure
    compute: Callable[..., Outcomes]
    compute = partial(_chunk, hasty, size) if devices == 1 else _on_every_device(hasty, size)
    with jax.core.eval_context():
        operands, sampler = jax.tree.map(jnp.asarray, (job.operands, job.sampler))

    settings = {name: getattr(jax.config, f"jax_{name}") for name in _THREAD_SETTINGS}

    def fetch(first: int) -> Outcomes:
        with jax.core.eval_context(), ExitStack() as contexts:
            for name, value in settings.items():
                contexts.enter_context(getattr(jax, name)(value))
            outcomes = jax.tree.map(np.array, compute(operands, sampler, job.key, first))
            slow = np.flatnonzero(outcomes.status[: max(job.replicates - first, 0)] == UNFINISHED)
            if slow.size:
                tables: Any = np.asarray(
                    draw_tables(step, job.sampler.shares, job.sampler.sizes, job.key, first)
                )
                for lanes in np.resize(slow, (-(-slow.size // _SLOW_LANES), _SLOW_LANES)):
                    redone = _analyse_few(job.procedure, operands, sampler, tables[lanes])
                    for whole, part in zip(outcomes, redone, strict=True):
                        whole[lanes] = part
            return outcomes

    # XLA runs a small chunk on one core, so each core gets a thread. On an accelerator, the
    # second thread keeps the queue full.
    threads = max(_cores() // devices, 1) if jax.default_backend() == "cpu" else 2
    step, calls = size * devices, 1  # The first call compiles, and runs alone.
    with ThreadPoolExecutor(threads) as pool:
        while done < job.replicates:
            calls = min(calls, -(-(job.replicates - done) // (step * hosts)))
            first = done + jax.process_index() * calls * step
            parts = pool.map(fetch, range(first, first + calls * step, step))
            block = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
            yield block if hosts == 1 else multihost_utils.process_allgather(block, tiled=True)
            done += hosts * calls * step
            calls = min(4 * calls, _CHUNKS_PER_ROUND * (threads if hosts == 1 else 2))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _check_hosts_agree(job: Job, size: int, done: int) -> None:
    plan = [size, done, job.replicates, jax.local_device_count(), job.sampler.shares.size]
    sums = [np.sum(jax.random.key_data(job.key)), job.sampler.sizes.sum(), job.sampler.shares.sum()]
    plans = multihost_utils.process_allgather(np.array([*plan, *sums], float))
    if not np.allclose(plans, plans[:1], rtol=1e-11, atol=0):
        raise ValueError(
            "The processes disagree. Each needs the same study and key, the same number of "
            "devices, and any checkpoint on a file system that they share."
        )
