"""Arrays with their derivatives in the parameters: all that estimation sees of a family."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._arrays import dot
from jaxqd._lanes import lane_count, merged, split
from jaxqd._runtime import namespace
from jaxqd.model._autodiff import value_and_partials
from jaxqd.model._logspace import LOG_ZERO, UNFELT, log_complement, log_sum


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jet:
    """`value`, and derivatives with one and two more leading axes, as far as they were wanted."""

    value: Any
    first: Any = None
    second: Any = None

    @property
    def parts(self) -> list[Any]:
        return [part for part in (self.value, self.first, self.second) if part is not None]

    def map(self, linear: Callable[..., Any], *others: "Jet") -> "Jet":
        """A linear function that leaves leading axes alone."""
        return Jet(*map(linear, self.parts, *(other.parts for other in others)))

    def __getitem__(self, index: tuple[Any, ...]) -> "Jet":
        return self.map(lambda part: part[..., *index])

    def __add__(self, other: "Jet") -> "Jet":
        return self.map(lambda left, right: left + right, other)

    def __sub__(self, other: "Jet") -> "Jet":
        return self.map(lambda left, right: left - right, other)

    def __mul__(self, other: "Jet | Any") -> "Jet":
        """By a jet, or by values without derivatives."""
        if not isinstance(other, Jet):
            return self.map(lambda part: part * namespace(part).broadcast_to(other, part.shape))
        left, right = self * other.value, other * self.value
        if self.first is None:
            return left
        if self.second is None:
            return Jet(left.value, left.first + right.first)
        cross = self.first[:, None] * other.first[None] + other.first[:, None] * self.first[None]
        return Jet(left.value, left.first + right.first, left.second + right.second + cross)

    def shifted(self, constant: Any) -> "Jet":
        return Jet(self.value + constant, self.first, self.second)

    def where(self, mask: Any, other: "Jet | Any" = LOG_ZERO) -> "Jet":
        """`other` outside `mask`. It is a jet, or values without derivatives."""
        xp = namespace(mask, self.value)
        others = other.parts if isinstance(other, Jet) else [other, 0.0, 0.0]
        pairs = enumerate(zip(self.parts, others, strict=False))
        return Jet(*(xp.where(mask[(None,) * depth], *pair) for depth, pair in pairs))

    def log_sum(self) -> "Jet":
        """Over the last axis, which stays. Its derivatives are a mean and a covariance."""
        total = log_sum(self.value)[..., None]
        if self.first is None:
            return Jet(total)
        shares, felt = (
            namespace(total).exp(self.value - total),
            self.where(self.value - total > UNFELT),
        )
        mean = dot(felt.first, shares)[..., None]
        if self.second is None:
            return Jet(total, mean)
        spread = felt.second + _outer(felt.first - mean)
        return Jet(total, mean, dot(spread, shares)[..., None])

    def log_add(self, other: "Jet") -> "Jet":
        xp = namespace(self, other)
        both = self.map(lambda *parts: xp.stack(xp.broadcast_arrays(*parts), axis=-1), other)
        return both.log_sum()[0,]

    def complement(self) -> "Jet":
        """log(1 − p), from log p."""
        value = log_complement(self.value)
        odds = namespace(value).exp(self.value - value)
        return self.chain(value, -odds, -odds * (1 + odds)).where(~(self.value >= 0))

    def chain(self, value: Any, slope: Any, bend: Any) -> "Jet":
        """An elementwise function, inputs with its first two derivatives at `self.value`."""
        if self.first is None:
            return Jet(value)
        if self.second is None:
            return Jet(value, slope[None] * self.first)
        second = slope[None, None] * self.second + bend[None, None] * _outer(self.first)
        return Jet(value, slope[None] * self.first, second)

    def moved(self, shift: Array) -> Array:
        """The Taylor polynomial, through which autodiff carries these derivatives further."""
        slopes = self.first
        if self.second is not None:
            slopes = slopes + jnp.tensordot(shift, self.second, 1) / 2
        return self.value if slopes is None else self.value + jnp.tensordot(shift, slopes, 1)


def _outer(first: Any) -> Any:
    return first[:, None] * first[None]


def jet_of(function: Callable[[Array], Array], size: int, order: int) -> Jet:
    """`function` of a shift in `size` coordinates, at no shift."""
    origin = jnp.zeros(size)
    if order < 2:
        return Jet(*value_and_partials(function, origin)) if order else Jet(function(origin))
    (value, first), (_, second) = value_and_partials(
        lambda shift: value_and_partials(function, shift), origin
    )
    return Jet(value, first, second)


class Chart(NamedTuple):
    """Parameter vectors as functions of a solver's coordinates, to `order` derivatives.

    `theta` has shape (parameters, classes), and `slopes` and `bends` are its derivatives.
    Coordinate j moves the parameter `moves[j]` alone, or none if that is −1. A `rough` chart is
    for ranking starting points, where a sum that is cut short will do.
    """

    theta: Any
    slopes: Any = None
    bends: Any = None
    moves: tuple[int, ...] = ()
    order: int = 0
    rough: bool = False

    def part(self, first: int, stop: int) -> "Chart":
        """Some of the parameters, in the same coordinates."""
        theta, slopes, bends = (None if x is None else x[first:stop] for x in self[:3])
        moves = tuple(j - first if first <= j < stop else -1 for j in self.moves)
        return self._replace(theta=theta, slopes=slopes, bends=bends, moves=moves)

    def take(self, classes: Any) -> "Chart":
        theta, slopes, bends = (None if x is None else x[:, classes] for x in self[:3])
        return self._replace(theta=theta, slopes=slopes, bends=bends)

    def over_lanes(self, function: Callable[..., Jet], *arguments: Any) -> Jet:
        """`function(chart, *arguments)`, to which the lanes are classes. See `expand`."""
        count, classes = lane_count(self[:3], arguments), self.theta.shape[1]
        theta, slopes, bends = jax.tree.map(lambda x: merged(x, count, classes, 1), self[:3])
        rows = [
            merged(x, count, classes, 0) if len(x) > 1 or lane_count(x) else x for x in arguments
        ]
        found = function(self._replace(theta=theta, slopes=slopes, bends=bends), *rows)
        return found.map(lambda part: split(part, count, -2))

    def parameter(self, index: int) -> Jet:
        """With shape (classes, 1)."""
        parts, own = [self.theta[index]], np.equal(self.moves, index) * 1.0
        if self.order:
            parts.append(own[:, None] * self.slopes[index][None])
        if self.order == 2:
            parts.append(np.diag(own)[..., None] * self.bends[index][None, None])
        return Jet(*parts)[:, None]

    def expand(self, function: Callable[..., Array], *arguments: Any) -> Jet:
        """Traced, `function(theta, *arguments)` of each class, with the classes next to last.

        An argument has a row for each class, or one for all. Classes are independent, so one
        shift of all their coordinates gives every derivative.
        """

        def shifted(shift: Array) -> Array:
            rows = list(self.theta)
            for step, j in zip(shift, self.moves, strict=True):
                if self.order and j >= 0:
                    bend = step * self.bends[j] / 2 if self.order == 2 else 0.0
                    rows[j] = rows[j] + step * (self.slopes[j] + bend)
            theta, shared = jnp.stack(rows), [jnp.asarray(x)[0] for x in arguments]
            if theta.shape[1] == 1:
                return function(theta[:, 0], *shared)[..., None, :]
            axes = [None if len(x) == 1 else 0 for x in arguments]
            inputs = [x if len(x) > 1 else row for x, row in zip(arguments, shared, strict=True)]
            return jax.vmap(function, (1, *axes), -2)(theta, *inputs)

        return jet_of(shifted, len(self.moves), self.order)
