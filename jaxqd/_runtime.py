"""The line between traced and checked code."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from functools import lru_cache, partial, wraps
from numbers import Integral, Real
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxqd._lanes import Lanes, lanes_numpy

Function = TypeVar("Function", bound=Callable[..., Any])
Values = ArrayLike | Sequence[float]

# Each program keeps memory and mappings, of which a process has only so many.
_KEPT_PROGRAMS = 64
_NUMPY = (np.ndarray, np.generic)
_THREAD_SETTINGS = (
    *("enable_x64", "default_device", "default_matmul_precision", "threefry_partitionable"),
    *("numpy_dtype_promotion", "numpy_rank_promotion", "log_compiles"),
)


def warn_if_float32() -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        warnings.warn(
            "JAX is running in float32, where jaxqd's estimates, tails and samples are "
            "unreliable. Unset JAX_ENABLE_X64 or set it to 1.",
            RuntimeWarning,
            stacklevel=3,
        )


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is abstract, so that its value cannot be checked."""
    return namespace(*trees) is jnp


def namespace(*arrays: Any) -> Any:
    """NumPy where it will do: it needs no compilation, and stays concrete inside a `jit`."""
    for tree in arrays:
        if not isinstance(tree, _NUMPY):
            for leaf in (tree,) if type(tree) is Lanes else jax.tree.leaves(tree):
                if type(leaf) is Lanes:
                    return lanes_numpy
                if isinstance(leaf, jax.core.Tracer):
                    return jnp
    return np


def on_host(tree: Any) -> Any:
    """NumPy arrays in place of those that are not traced."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if namespace(leaf) is np else leaf, tree)


def on_device(tree: Any) -> Any:
    """JAX arrays, as every public result has."""
    if is_traced(tree):
        return tree
    with jax.core.eval_context():
        # A program that does nothing moves a number several times as fast as `device_put`.
        return jax.tree.map(lambda x: _same(x) if _is_float(x) else jax.device_put(x), tree)


_same = jax.jit(lambda number: number)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, _NUMPY) and leaf.shape == () and leaf.dtype == float


def standard_promotion(function: Function) -> Function:
    """The library mixes booleans, integers and floats, whatever its caller has chosen."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return run  # type: ignore[return-value]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def with_settings(function: Function) -> Function:
    """JAX's context managers hold for one thread. This carries the caller's to another."""
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _THREAD_SETTINGS}

    @wraps(function)
    def run(*args: Any) -> Any:
        with ExitStack() as contexts:
            for name, value in settings.items():
                contexts.enter_context(getattr(jax, name)(value))
            return function(*args)

    return run  # type: ignore[return-value]


def compiled(static: int = 0, **tuning: bool) -> Callable[[Function], Function]:
    """`jax.jit` with the first `static` arguments static, and all passed by position.

    With concrete arguments the function runs at once, even inside someone else's `jit`, so
    that its result can be checked. The `tuning` is for `compiler_options`.
    Only the programs that were used last are kept. `lower` is that of `jax.jit`.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        def jitted(*args: Any) -> Any:
            leaves, tree = jax.tree.flatten(args[static:])
            key = function, args[:static], (tree, *map(np.shape, leaves))
            return _nested(*key) if is_traced(*leaves) else _top_level(*key, **tuning)

        @wraps(function)
        def run(*args: Any) -> Any:
            with nullcontext() if is_traced(args[static:]) else jax.core.eval_context():
                return jitted(*args)(*args[static:])

        run.lower = lambda *args: jitted(*args).lower(*args[static:])  # type: ignore[attr-defined]
        return run

    return decorate


def direct(static: int = 0) -> Callable[[Function], Function]:
    """The two drivers of one algorithm: NumPy on concrete arguments, and `compiled` on traced."""

    def decorate(function: Callable[..., Any]) -> Any:
        traced: Any = compiled(static)(function)

        @wraps(function)
        def run(*args: Any) -> Any:
            if is_traced(args[static:]):
                return traced(*args)
            with np.errstate(all="ignore"):
                return function(*args[:static], *on_host(args[static:]))

        return run

    return decorate


@lru_cache(_KEPT_PROGRAMS)
def _nested(function: Callable[..., Any], statics: tuple[Any, ...], shapes: Any) -> Any:
    return jax.jit(partial(standard_promotion(function), *statics))


@lru_cache(_KEPT_PROGRAMS)
def _top_level(
    function: Callable[..., Any], statics: tuple[Any, ...], shapes: Any, **tuning: bool
) -> Any:
    return jax.jit(
        partial(standard_promotion(function), *statics),
        compiler_options=compiler_options(**tuning),
    )


def compiler_options(
    long_running: bool = False, small: bool = False, batched: bool = False
) -> dict[str, Any]:
    """XLA options for the versions on which they were measured.

    The YNNPACK kernels are slow on small arrays. The older fusion emitters, which only 0.10 has,
    compile a third sooner and run a fifth slower, which matters only if a program is
    `long_running`. A `small` one gains nothing from being compiled in parts. A `batched` one has
    many short sums, which could not fuse with their terms if they were summed as trees, and it has
    a core to itself.
    """
    version = jax.__version_info__[:2]
    if jax.default_backend() != "cpu" or version not in ((0, 10), (0, 12)):
        return {}
    options: dict[str, Any] = {
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_prefer_vector_width": 512,
    }
    if version == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = long_running
    if small or batched:
        options |= {"xla_cpu_parallel_codegen_split_count": 1, "xla_backend_optimization_level": 1}
    if batched:
        options["xla_disable_hlo_passes"] = "tree_reduction_rewriter,cpu-parallel-task-assigner"
    return options


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """`value` as an int. Floats such as 1e6 are accepted."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and (isinstance(value, Integral) or float(value).is_integer())):
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def power_of_two(size: float) -> int:
    return 1 << (max(math.ceil(size), 1) - 1).bit_length()


def bucket(size: float, smallest: int = 64) -> int:
    """The padded length for `size` items. Few lengths mean few compilations."""
    length = smallest
    while length < size:
        length *= 4
    return length


def fine_bucket(size: float) -> int:
    """Four lengths to an octave, for work whose cost grows with the padding."""
    step = max(8, 1 << max(int(size).bit_length() - 3, 0))
    return step * max(math.ceil(size / step), 1)
