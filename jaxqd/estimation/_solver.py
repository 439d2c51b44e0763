"""jaxopt's Gauss-Newton solver, with a direct and safeguarded step. Only this module imports it.

The stock step is undamped, uses conjugate gradients and reports NaN as converged. This one
solves the p × p system directly inside a trust region. It holds a parameter still once the data
no longer feel it, which is how both a boundary and a lack of identification show.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqd.estimation import _status
from jaxqd.estimation._small_matrices import dot, eliminate, inverse

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    import jaxopt
    import jaxopt.loop

MAX_ITERATIONS = 1000
_LONGEST_STEP = 4.0
# Converged: the step's squared size in one observation's standard errors, and its length, are
# under these. That step is then taken too, which leaves far less.
_TOLERANCE, _FLOAT32_TOLERANCE = (1e-16, 1e-3), (1e-9, 1e-3)
# The curvature is from before that step, so this looser pair does for the point alone.
_POINT_TOLERANCE = (1e-11, 3e-6)


class LocalModel(NamedTuple):
    """The objective per observation near a point: ½‖r‖², Jᵀr and JᵀJ for least squares.

    Estimating equations that are the gradient of nothing have no `value`.
    """

    value: Array | None
    gradient: Array
    curvature: Array


class Solution(NamedTuple):
    """`held` coordinates were left out of the last step. Curvature below `floors` is noise."""

    point: Array
    curvature: Array
    status: Array
    held: Array
    floors: Array
    iterations: Array

    def lost(self, combinations: Array | None = None) -> Array:
        """Which coordinates, or which `combinations` of them, the data say nothing about.

        Along a ridge several run off together, though only the last is held. Each has a variance
        that soars once the held ones are let go.
        """
        curvature, floors = lax.stop_gradient((self.curvature, self.floors))
        holds = jnp.stack([self.held, jnp.zeros_like(self.held)])
        spreads = jax.vmap(inverse, (None, 0))(curvature + jnp.diag(floors), holds)
        rows = jnp.eye(len(floors)) if combinations is None else combinations
        pinned, loose = jnp.abs(dot(spreads if combinations is None else rows @ spreads, rows))
        return loose > 1e4 * pinned


class _State(NamedTuple):
    """`error` is 1 while running and 0 once done, for jaxopt's loop."""

    iter_num: Array
    error: Array
    status: Array
    model: LocalModel
    plain_curvature: Array
    held: Array
    step: Array
    radius: Array
    bent: Array
    was_regular: Array
    hit_wall: Array


@dataclass(eq=False)
class SafeguardedGaussNewton(jaxopt.GaussNewton):
    """`residual_fun(point)` returns a `LocalModel`. Each update evaluates it once.

    `exact` says that the curvature is the Hessian, which needs no secant correction.
    """

    exact: bool = False
    point_only: bool = False

    def init_state(self, init_params: Array) -> _State:
        size, one, no = init_params.size, jnp.ones(()), jnp.asarray(False)
        model = LocalModel(0 * one, jnp.zeros(size), jnp.zeros((size, size)))
        count, status = jnp.asarray(0, int), jnp.asarray(_status.ITERATION_LIMIT, int)
        held = jnp.zeros(size, bool)
        return _State(
            count, one, status, model, model.curvature, held, model.gradient, one, no, no, no
        )

    def _run(self, init_params: Array) -> jaxopt.OptStep:
        """jaxopt's loop without its unrolled first update, which doubles the compile time."""
        carry: Any = (jaxopt.OptStep(init_params, self.init_state(init_params)), ((), {}))
        return jaxopt.loop.while_loop(
            self._cond_fun, self._body_fun, carry, self.maxiter, jit=True
        )[0]

    def update(self, params: Array, state: _State) -> jaxopt.OptStep:
        trial = self.residual_fun(params + state.step)
        finite = jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(trial)))
        first = state.iter_num == 0
        accept = finite & (first | _improves(state.model, trial, state.step))

        curvature = trial.curvature if self.exact else _secant_corrected(trial, state)
        value = state.model.value if trial.value is None else trial.value
        point, model, plain = jax.tree.map(
            partial(jnp.where, accept),
            (params + state.step, LocalModel(value, trial.gradient, curvature), trial.curvature),
            (params, state.model, state.plain_curvature),
        )
        # A straight step leaves a curved valley. Before it is given up, it is bent back in by a
        # short damped step from where it landed.
        bend = ~accept & finite & ~state.bent & (trial.value is not None)
        tried = _norm(state.step)
        grown = jnp.minimum(jnp.where(state.bent, 1.0, 2.0) * state.radius, _LONGEST_STEP)
        radius = jnp.where(accept, grown, jnp.where(bend, tried, tried / 4))

        newton, held, weak = _full_step(point, model, self.floors(model.curvature))
        decrement, length = -dot(model.gradient, newton), _norm(newton)
        gradient, matrix = jax.tree.map(partial(jnp.where, bend), trial[1:], model[1:])
        damped = _damped_step(gradient, matrix, held, jnp.where(bend, tried / 2, radius))
        step = jnp.where(bend, state.step + damped, jnp.where(length <= radius, newton, damped))

        tolerances = [_TOLERANCE if jnp.finfo(length.dtype).bits == 64 else _FLOAT32_TOLERANCE]
        tolerances += [_POINT_TOLERANCE] * self.point_only
        settled = reduce(
            or_, [(decrement < small) & (length < short) for small, short in tolerances]
        )
        stalled = radius < 1e-11
        was_regular = state.was_regular | (accept & ~weak)
        hit_wall = ~finite | (state.hit_wall & (radius < 1e-3))
        solved = settled | (stalled & (decrement < 1e-11))
        status = _first_that_holds(
            (first & ~finite, _status.NOT_FINITE),
            (solved & ~weak, _status.CONVERGED),
            (solved & was_regular, _status.BOUNDARY),
            (solved, _status.NOT_IDENTIFIED),
            (hit_wall, _status.BOUNDARY),
            otherwise=_status.ITERATION_LIMIT,
        )
        error = jnp.where(settled | stalled | (first & ~finite), 0.0, 1.0)
        count = state.iter_num + 1
        return jaxopt.OptStep(
            point,
            _State(
                count, error, status, model, plain, held, step, radius, bend, was_regular, hit_wall
            ),
        )

    def floors(self, curvature: Array) -> Array:
        # A Hessian fades towards an edge as the square root of the information does.
        resolution = 1e-10 if self.exact else 1e-14
        return resolution * (1 + 100 * jnp.abs(dot(curvature, jnp.eye(len(curvature)))))


def _first_that_holds(*cases: tuple[Array, int], otherwise: int) -> Array:
    result = jnp.asarray(otherwise, int)
    for condition, value in reversed(cases):
        result = jnp.where(condition, value, result)
    return result


def _norm(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


def _improves(current: LocalModel, trial: LocalModel, step: Array) -> Array:
    """A lower value, or where values cannot tell, a slope that has not badly overshot."""
    slope = dot(current.gradient, step)
    flatter = dot(trial.gradient, step) < -0.9 * slope
    if trial.value is None or current.value is None:
        return flatter
    rounding = 1e4 * jnp.finfo(slope.dtype).eps * (1 + jnp.abs(current.value))
    lower = trial.value <= current.value - 1e-4 * jnp.abs(slope)
    return jnp.where(jnp.abs(slope) < rounding, flatter, lower)


def _secant_corrected(trial: LocalModel, state: _State) -> Array:
    """One BFGS update, since plain steps converge slowly when the model fits badly.

    It is for the last, short steps only: in a curved valley it misleads.
    """
    change, predicted = trial.gradient - state.model.gradient, dot(trial.curvature, state.step)
    expected, observed = dot(state.step, predicted), dot(state.step, change)
    closing_in = (_norm(state.step) < 0.01) & (state.radius >= _LONGEST_STEP)
    use = closing_in & (observed > 1e-3 * expected) & (expected > 1e-22)
    update = jnp.outer(change, change) / observed - jnp.outer(predicted, predicted) / expected
    return trial.curvature + jnp.where(use, update, 0.0)


def _full_step(point: Array, model: LocalModel, floors: Array) -> tuple[Array, Array, Array]:
    """The undamped step, the coordinates it holds, and whether any pivot is too weak to trust.

    A weak coordinate is held unless the gradient clearly draws it back from the edge.
    """

    def rule(j: Array, pivot: Array, right: Array) -> tuple[Array, Array, Array]:
        slope, weak = right[0], jnp.abs(pivot) < floors[j]
        outwards = (slope * point[j] <= 0) & (jnp.abs(slope) < 1e-4)
        hold = weak & (outwards | (jnp.abs(slope) < 10 * floors[j]))
        return jnp.maximum(jnp.abs(pivot), floors[j] / 1e3), hold, weak

    solution, held, weak = eliminate(model.curvature, model.gradient[:, None], rule)
    return -solution[:, 0], held, jnp.any(weak)


def _damped_step(gradient: Array, curvature: Array, held: Array, radius: Array) -> Array:
    """A Levenberg-Marquardt step that is no longer than `radius`."""
    half = _norm(jnp.where(held, 0.0, gradient)) / radius / 2
    step = -eliminate(
        curvature,
        gradient[:, None],
        lambda j, pivot, _: (jnp.abs(pivot + half) + half, held[j], None),
    )[0][:, 0]
    return step * jnp.minimum(1.0, radius / _norm(step))


def solve(
    local_model: Callable[[Array, Any], LocalModel],
    start: Array,
    data: Any,
    *,
    exact: bool = False,
    point_only: bool = False,
    max_iterations: int = MAX_ITERATIONS,
) -> Solution:
    """Find where the gradient of `local_model(point, data)` vanishes.

    The point is differentiable in `data`, in either mode, by the implicit function theorem.
    `local_model` must not close over traced values. With `point_only`, the solver may stop a step
    sooner, and the curvature is good to five digits.
    """

    @jax.custom_jvp
    def run(start: Array, data: Any) -> Solution:
        solver = SafeguardedGaussNewton(
            lambda point: local_model(point, data),
            maxiter=max_iterations,
            tol=0.5,
            implicit_diff=False,
            unroll=False,
            exact=exact,
            point_only=point_only,
        )
        point, state = solver.run(start)
        # The last step is known to be tiny, and costs nothing to take.
        point += jnp.where((state.status == _status.CONVERGED) & ~state.bent, state.step, 0.0)
        curvature = state.plain_curvature
        floors = solver.floors(curvature)
        return Solution(point, curvature, state.status, state.held, floors, state.iter_num)

    @run.defjvp
    def run_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Solution, Any]:
        solution, data = run(*primals), primals[1]

        def derivatives(point: Array, data: Any) -> tuple[Array, Array]:
            return local_model(point, data)[1:]

        jacobian, bending = jax.jacfwd(derivatives)(solution.point, data)
        pushed, bent = jax.jvp(partial(derivatives, solution.point), (data,), (tangents[1],))[1]
        shift = -inverse(jacobian, solution.held) @ pushed
        still = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
        return solution, still._replace(point=shift, curvature=bent + bending @ shift)

    return run(lax.stop_gradient(start), data)
