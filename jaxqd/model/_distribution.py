"""A family at given parameters, with SciPy's method names."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqd._runtime import Values, bucket, compiled, is_traced, namespace
from jaxqd.model._autodiff import reversible
from jaxqd.model._faults import warn_of_nan
from jaxqd.model._logspace import LOG_ZERO, unfloored
from jaxqd.model._search import first_true
from jaxqd.model._smooth_law import SmoothLaw

if TYPE_CHECKING:
    from jaxqd.model._family import Family

Query = Callable[["Family", Array, Array], Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """The result of `family(**params)`. It is a pytree whose leaves are the parameters.

    Methods broadcast their argument against the parameters, and work under `jit`, `vmap` and
    both modes of differentiation. Under those, invalid parameters give NaN.
    """

    family: "Family" = field(metadata={"static": True})
    _values: tuple[Any, ...]

    @property
    def params(self) -> dict[str, Array]:
        return dict(zip(self.family.params, self._values, strict=True))

    def pmf(self, k: Values) -> Array:
        """P(X = k). It is 0 outside the support and between whole numbers."""
        return self._ask(logpmf, k, exp=True)

    def logpmf(self, k: Values) -> Array:
        return self._ask(logpmf, k)

    def cdf(self, k: Values) -> Array:
        """P(X ≤ k)."""
        return self._ask(log_tails, k, column=0, exp=True)

    def logcdf(self, k: Values) -> Array:
        return self._ask(log_tails, k, column=0)

    def sf(self, k: Values) -> Array:
        """P(X > k), summed directly, so it keeps its digits far into the tail."""
        return self._ask(log_tails, k, column=1, exp=True)

    def logsf(self, k: Values) -> Array:
        return self._ask(log_tails, k, column=1)

    def ppf(self, q: Values) -> Array:
        """The smallest k with cdf(k) ≥ q, as a float. As in SciPy, ppf(0) is `start` − 1."""
        return self._ask(ppf, q)

    def mean(self) -> Array:
        """The mean, or inf if there is none."""
        return self._ask(_moments, 0.0, column=0)

    def var(self) -> Array:
        """The variance, or inf if there is none."""
        return self._ask(_moments, 0.0, column=1)

    def sample(self, key: Array, shape: int | Sequence[int] | None = None) -> Array:
        """Independent integer draws by inversion. `shape` defaults to that of the parameters.

        A draw too large for the integer type, possible in very heavy tails, is an error. Under
        `jit` it is the largest integer, and a draw from an invalid distribution is −1.
        """
        if shape is None:
            shape = self._shape
        shape = (int(shape),) if isinstance(shape, int | np.integer) else tuple(shape)
        if np.broadcast_shapes(shape, self._shape) != shape:
            raise ValueError(f"Parameters of shape {self._shape} do not broadcast to {shape}.")
        draws = self._ask(_invert, jax.random.uniform(key, shape))
        if not is_traced(draws) and np.any(np.asarray(draws) >= 2.0**63):
            raise OverflowError(
                f"{self!r} drew {np.max(np.asarray(draws)):.3g}, more than an integer holds. "
                "For draws as floats, use ppf(jax.random.uniform(key, shape))."
            )
        return jnp.where(jnp.isnan(draws), -1, draws).astype(int)

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            is_number = isinstance(value, Array | np.ndarray | float) and not is_traced(value)
            return f"{float(value):.6g}" if is_number and np.ndim(value) == 0 else str(value)

        params = ", ".join(f"{name}={show(value)}" for name, value in self.params.items())
        return f"{self.family.name}({params})"

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(jnp.shape(value) for value in self._values))

    def _ask(
        self, query: Query, points: Values, column: int | None = None, exp: bool = False
    ) -> Array:
        """Concrete answers are finished in NumPy, where a new shape costs no compilation."""
        points = jnp.asarray(points, float) if is_traced(points) else np.asarray(points, float)
        if self._shape:
            answers: Any = _ask_elementwise(query, self, points)
        else:
            # Queries are padded so that a new length seldom compiles again.
            size = math.prod(points.shape)
            xp = namespace(points)
            length = size if xp is jnp and size else _padded_length(size)
            flat = points.ravel() if size else np.zeros(1)
            answers = _ask_many(query, self, xp.pad(flat, (0, length - flat.size), mode="edge"))
            answers = answers if is_traced(answers) else np.asarray(answers)
            answers = answers[:size].reshape(points.shape + answers.shape[1:])
        if column is not None:
            answers = answers[..., column]
        if is_traced(answers):
            return jnp.exp(answers) if exp else answers
        answers = np.asarray(answers)
        askable = (points >= 0) & (points <= 1) if query is ppf else ~np.isnan(points)
        if np.any(np.isnan(answers) & askable):
            warn_of_nan(self)
        with jax.core.eval_context():
            return jax.device_put(np.exp(answers) if exp else answers)


def check_single(distribution: Distribution) -> None:
    if not isinstance(distribution, Distribution) or distribution._shape:
        raise TypeError(f"Expected one distribution, such as poisson(lam=2), not {distribution!r}.")


def _padded_length(size: int) -> int:
    return bucket(size, 16) if size <= 2**16 else 2**16 * math.ceil(size / 2**16)


@compiled(static=1)
def _ask_many(query: Query, distribution: Distribution, points: Array) -> Array:
    family = distribution.family
    theta = jnp.stack(distribution._values).astype(float)
    inside = family._contains(theta)
    answers = query(family, jnp.where(inside, theta, family._centre()), points)
    return jnp.where(inside, answers, jnp.nan)


@compiled(static=1)
def _ask_elementwise(query: Query, distribution: Distribution, points: ArrayLike) -> Array:
    def ask_one(point: Array, *values: Array) -> Array:
        return _ask_many(query, Distribution(distribution.family, values), point[None])[0]

    arrays = jnp.broadcast_arrays(points, *distribution._values)
    answers = jax.vmap(ask_one)(*(array.ravel() for array in arrays))
    return answers.reshape(arrays[0].shape + answers.shape[1:])


def logpmf(family: "Family", theta: Array, k: Array) -> Array:
    """The log pmf of a vector of any real numbers."""
    inside = (k >= family.start) & (k <= family._stop) & (k == jnp.floor(k)) & jnp.isfinite(k)
    law = family._law
    has_loops = not (isinstance(law, SmoothLaw) and law.normalised)
    values = (reversible(law.logpmf) if has_loops else law.logpmf)(
        theta, jnp.where(inside, k, family.start)
    )
    return jnp.where(jnp.isnan(k), jnp.nan, unfloored(jnp.where(inside, values, LOG_ZERO)))


def log_tails(family: "Family", theta: Array, k: Array) -> Array:
    """The log cdf and the log survival function, on the last axis."""
    k = jnp.floor(k)
    before, after = k < family.start, k >= family._stop
    cells = jnp.where(before | after | jnp.isnan(k), family.start, k)
    below, above = reversible(family._law.log_tails)(theta, cells)
    below = jnp.select([jnp.isnan(k), before, after], [jnp.nan, LOG_ZERO, 0.0], below)
    above = jnp.select([jnp.isnan(k), before, after], [jnp.nan, 0.0, LOG_ZERO], above)
    return unfloored(jnp.minimum(jnp.stack([below, above], axis=-1), 0.0))


def ppf(family: "Family", theta: Array, q: Array) -> Array:
    theta, q = lax.stop_gradient((theta, q))
    interior = (q > 0) & (q < 1)
    # Rounding must not push ppf(cdf(k)) on to k + 1.
    slack = 1e-12 * jnp.minimum(q, 1 - q) + jnp.where(q > 0.5, jnp.finfo(float).eps / 2, 0.0)

    def margin(k: Array) -> Array:
        below, above = jnp.exp(log_tails(family, theta, k)).T
        return jnp.where(interior, jnp.where(q > 0.5, 1 - q - above, below - q) + slack, 0.0)

    k = first_true(margin, jnp.full_like(q, family.start))
    return jnp.select([interior, q == 0, q == 1], [k, family.start - 1.0, family._stop], jnp.nan)


def _moments(family: "Family", theta: Array, points: Array) -> Array:
    return jnp.broadcast_to(jnp.stack(reversible(family._law.moments)(theta)), (points.size, 2))


def _invert(family: "Family", theta: Array, uniforms: Array) -> Array:
    return family._law.invert(lax.stop_gradient(theta), uniforms)
