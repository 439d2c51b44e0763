"""jaxopt's Gauss-Newton solver, with a direct and safeguarded step. Only this module imports it.

The stock step is undamped, uses conjugate gradients and reports NaN as converged. This one
solves the p × p system directly inside a trust region. It holds a parameter still once the data
no longer feel it, which is how both a boundary and a lack of identification show.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqd.estimation import _status
from jaxqd.estimation._small_matrices import (
    Elimination,
    Factors,
    Matrix,
    Vector,
    dot,
    entries,
    factor,
    solve_unsymmetric,
    stacked,
    times,
)

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    import jaxopt
    import jaxopt.loop

MAX_ITERATIONS = 200
_LONGEST_STEP = 4.0
# Converged: the step is 1e-8 of one observation's standard error, and short in itself.
_DECREMENT = 1e-16
_SHORT_STEP = 1e-3


class LocalModel(NamedTuple):
    """The objective per observation near a point: ½‖r‖², Jᵀr and JᵀJ for least squares.

    Estimating equations that are the gradient of nothing have no `value`.
    """

    value: Array | None
    gradient: Vector
    curvature: Matrix


class Solution(NamedTuple):
    """`held` parameters were left out of the last step. `lost` ones carry no information."""

    point: Array
    curvature: Array
    status: Array
    held: Vector
    lost: Vector
    iterations: Array

    def inverse_curvature(self) -> Array:
        return stacked(factor(entries(self.curvature), self.held).inverse())


class _State(NamedTuple):
    """`error` is 1 while running and 0 once done, for jaxopt's loop."""

    iter_num: Array
    error: Array
    status: Array
    model: LocalModel
    plain_curvature: Matrix
    step: Vector
    radius: Array
    was_regular: Array
    hit_wall: Array


@dataclass(eq=False)
class SafeguardedGaussNewton(jaxopt.GaussNewton):
    """`residual_fun(point)` returns a `LocalModel`. Each update evaluates it once.

    Curvature below `resolution`, per observation, counts as none. `exact` says that the
    curvature is the Hessian, which needs no secant correction.
    """

    resolution: float = 1e-14
    exact: bool = False

    def init_state(self, init_params: Vector) -> _State:
        zero, no = jnp.zeros(()), jnp.asarray(False)
        zeros = [zero] * len(init_params)
        model = LocalModel(zero, zeros, [zeros] * len(zeros))
        count, status = jnp.asarray(0, int), jnp.asarray(_status.ITERATION_LIMIT, int)
        return _State(count, zero + 1, status, model, model.curvature, zeros, zero + 1, no, no)

    def _run(self, init_params: Vector) -> jaxopt.OptStep:
        """jaxopt's loop without its unrolled first update, which doubles the compile time."""
        carry: Any = (jaxopt.OptStep(init_params, self.init_state(init_params)), ((), {}))
        return jaxopt.loop.while_loop(
            self._cond_fun, self._body_fun, carry, self.maxiter, jit=True
        )[0]

    def update(self, params: Vector, state: _State) -> jaxopt.OptStep:
        trial_point = [z + d for z, d in zip(params, state.step, strict=True)]
        trial = self.residual_fun(jnp.stack(trial_point))
        finite = _all([jnp.isfinite(leaf) for leaf in jax.tree.leaves(trial)])
        first = state.iter_num == 0
        accept = finite & (first | _improves(state.model, trial, state.step))

        curvature = trial.curvature if self.exact else _secant_corrected(trial, state)
        value = state.model.value if trial.value is None else trial.value
        corrected = LocalModel(value, trial.gradient, curvature)
        point, model, plain = jax.tree.map(
            partial(jnp.where, accept),
            (trial_point, corrected, trial.curvature),
            (params, state.model, state.plain_curvature),
        )
        radius = jnp.where(
            accept, jnp.minimum(2 * state.radius, _LONGEST_STEP), _norm(state.step) / 4
        )

        factors, weak = self.analyse(point, model)
        newton = [-d for d in factors.solve(model.gradient)]
        decrement, length = -dot(model.gradient, newton), _norm(newton)
        step = _within_radius(newton, model, factors.held, radius)

        precise = jnp.finfo(length.dtype).bits == 64
        settled = (decrement < (_DECREMENT if precise else 1e-9)) & (length < _SHORT_STEP)
        stalled = radius < 1e-11
        was_regular = state.was_regular | (accept & ~_any(weak))
        hit_wall = ~finite | (state.hit_wall & (radius < 1e-3))
        solved = settled | (stalled & (decrement < 1e-11))
        status = jnp.select(
            [first & ~finite, solved & ~_any(weak), solved & was_regular, solved, hit_wall],
            [
                _status.NOT_FINITE,
                _status.CONVERGED,
                _status.BOUNDARY,
                _status.NOT_IDENTIFIED,
                _status.BOUNDARY,
            ],
            _status.ITERATION_LIMIT,
        )
        error = jnp.where(settled | stalled | (first & ~finite), 0.0, 1.0)
        count = state.iter_num + 1
        return jaxopt.OptStep(
            point, _State(count, error, status, model, plain, step, radius, was_regular, hit_wall)
        )

    def analyse(self, point: Vector, model: LocalModel) -> tuple[Factors, list[Array]]:
        """Factor the curvature, and say which pivots are too weak to trust.

        A weak parameter is held unless the gradient clearly draws it back from the edge.
        """
        elimination = Elimination(model.curvature)
        gradient: list[Array] = []
        weak = []
        for j, position in enumerate(point):
            multipliers = elimination.factors.lower[j]
            slope = model.gradient[j] - sum(
                m * g for m, g in zip(multipliers, gradient, strict=True)
            )
            gradient.append(slope)
            floor = self.resolution * (1 + 100 * jnp.abs(model.curvature[j][j]))
            weak.append(jnp.abs(elimination.pivot) < floor)
            outwards = (slope * position <= 0) & (jnp.abs(slope) < 1e-4)
            hold = weak[-1] & (outwards | (jnp.abs(slope) < 10 * floor))
            elimination.eliminate(jnp.maximum(jnp.abs(elimination.pivot), floor / 1e3), hold)
        return elimination.factors, weak


def _all(flags: Vector) -> Array:
    return reduce(jnp.logical_and, flags)


def _any(flags: Vector) -> Array:
    return reduce(jnp.logical_or, flags)


def _norm(vector: Vector) -> Array:
    return jnp.sqrt(dot(vector, vector))


def _improves(current: LocalModel, trial: LocalModel, step: Vector) -> Array:
    """A lower value, or where values cannot tell, a slope that has not badly overshot."""
    slope = dot(current.gradient, step)
    flatter = dot(trial.gradient, step) < -0.9 * slope
    if trial.value is None or current.value is None:
        return flatter
    rounding = 1e4 * jnp.finfo(slope.dtype).eps * (1 + jnp.abs(current.value))
    lower = trial.value <= current.value + 1e-4 * slope
    return jnp.where(-slope < rounding, flatter, lower)


def _secant_corrected(trial: LocalModel, state: _State) -> Matrix:
    """One BFGS update after a short step. Plain steps crawl when the model fits badly."""
    change = [new - old for new, old in zip(trial.gradient, state.model.gradient, strict=True)]
    predicted = times(trial.curvature, state.step)
    expected, observed = dot(state.step, predicted), dot(state.step, change)
    use = (_norm(state.step) < 0.3) & (observed > 1e-3 * expected) & (expected > 1e-22)
    add = jnp.where(use, 1 / jnp.where(use, observed, 1.0), 0.0)
    remove = jnp.where(use, 1 / jnp.where(use, expected, 1.0), 0.0)
    return [
        [
            entry + add * change[i] * change[j] - remove * predicted[i] * predicted[j]
            for j, entry in enumerate(row)
        ]
        for i, row in enumerate(trial.curvature)
    ]


def _within_radius(newton: Vector, model: LocalModel, held: Vector, radius: Array) -> list[Array]:
    """The full step if it is short enough, or else a Levenberg-Marquardt step that is."""
    free_gradient = [jnp.where(hold, 0.0, g) for hold, g in zip(held, model.gradient, strict=True)]
    damping = _norm(free_gradient) / radius
    elimination = Elimination(model.curvature)
    for hold in held:
        elimination.eliminate(jnp.abs(elimination.pivot + damping / 2) + damping / 2, hold)
    damped = elimination.factors.solve(model.gradient)
    shrink = jnp.minimum(1.0, radius / _norm(damped))
    fits = _norm(newton) <= radius
    return [jnp.where(fits, n, -shrink * d) for n, d in zip(newton, damped, strict=True)]


def solve(
    local_model: Callable[[Array, Any], LocalModel],
    start: Array,
    data: Any,
    *,
    exact: bool = False,
) -> Solution:
    """Find where the gradient of `local_model(point, data)` vanishes.

    The point is differentiable in `data`, in either mode, by the implicit function theorem.
    `local_model` must not close over traced values.
    """

    @jax.custom_jvp
    def run(start: Array, data: Any) -> Solution:
        solver = SafeguardedGaussNewton(
            lambda point: local_model(point, data),
            maxiter=MAX_ITERATIONS,
            tol=0.5,
            implicit_diff=False,
            unroll=False,
            # A Hessian fades towards an edge as the square root of the information does.
            resolution=1e-10 if exact else 1e-14,
            exact=exact,
        )
        return _conclude(solver, *solver.run(list(start)))

    @run.defjvp
    def run_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Solution, Any]:
        solution, data = run(*primals), primals[1]

        def derivatives(point: Array, data: Any) -> tuple[Array, Array]:
            model = local_model(point, data)
            return jnp.stack(model.gradient), stacked(model.curvature)

        jacobian, bending = jax.jacfwd(derivatives)(solution.point, data)
        pushed, bent = jax.jvp(partial(derivatives, solution.point), (data,), (tangents[1],))[1]
        shift = -solve_unsymmetric(jacobian, pushed, solution.held)
        still = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
        return solution, still._replace(point=shift, curvature=bent + bending @ shift)

    return run(lax.stop_gradient(start), data)


def _conclude(solver: SafeguardedGaussNewton, point: Vector, state: _State) -> Solution:
    factors, weak = solver.analyse(point, state.model)
    # Along a ridge several parameters run off together, though only the last is held.
    floors = [solver.resolution * (1 + 100 * row[j]) for j, row in enumerate(state.model.curvature)]
    ridged = [
        [entry + (i == j) * floors[i] for j, entry in enumerate(row)]
        for i, row in enumerate(state.model.curvature)
    ]
    variances = factor(ridged, [jnp.asarray(False)] * len(weak)).inverse()
    lost = [
        flag | (_any(weak) & (jnp.abs(variances[j][j]) * floors[j] > 1e-2))
        for j, flag in enumerate(weak)
    ]
    # The last step is known to be tiny, and costs nothing to take.
    converged = state.status == _status.CONVERGED
    final = [z + jnp.where(converged, d, 0.0) for z, d in zip(point, state.step, strict=True)]
    curvature = stacked(state.plain_curvature)
    return Solution(jnp.stack(final), curvature, state.status, factors.held, lost, state.iter_num)
