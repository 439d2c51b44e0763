"""The line between traced and checked code."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Values = ArrayLike | Sequence[float]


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
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*arrays: Any) -> Any:
    """NumPy where it will do: it needs no compilation, and stays concrete inside a `jit`."""
    return jnp if is_traced(arrays) else np


def compiled(
    static: int = 0, long_running: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`jax.jit` with the first `static` arguments static, and all passed by position.

    With concrete arguments the function runs at once, even inside someone else's `jit`, so
    that its result can be checked. Quick compilation comes first, unless it is `long_running`.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        nested = jax.jit(function, static_argnums=range(static))

        @cache
        def top_level() -> Callable[..., Result]:
            return jax.jit(
                function, static_argnums=range(static), compiler_options=_options(long_running)
            )

        @wraps(function)
        def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if is_traced(args[static:]):
                return nested(*args, **kwargs)
            with jax.core.eval_context():
                return top_level()(*args, **kwargs)

        return run

    return decorate


def _options(long_running: bool) -> dict[str, Any]:
    """XLA options for the version on which they were measured.

    The YNNPACK kernels are slow on small arrays. The older fusion emitters compile a third
    sooner, and run a fifth slower.
    """
    if jax.default_backend() != "cpu" or jax.__version_info__[:2] != (0, 10):
        return {}
    return {
        "xla_cpu_use_fusion_emitters": long_running,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_prefer_vector_width": 512,
    }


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
