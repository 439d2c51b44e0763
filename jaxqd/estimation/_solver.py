"""The two drivers of the safeguarded step: a Python loop, and jaxopt's when traced.

Only this module imports jaxopt, and only for a trace, since that takes half a second.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqd._arrays import iterate
from jaxqd._runtime import is_traced, standard_promotion
from jaxqd.estimation._small_matrices import inverse
from jaxqd.estimation._step import LocalModel, Safeguard, Solution


def solve(
    local_model: Callable[[Any, Any], LocalModel],
    start: Any,
    data: Any,
    max_iterations: int,
    **options: bool,
) -> Solution:
    """Find where the gradient of `local_model(point, data)` vanishes. `data` has the size `n`.

    The point is differentiable in `data`, in either mode, by the implicit function theorem.
    `local_model` must not close over traced values. The options are those of `Safeguard`.
    """
    if not is_traced(start, data):

        def stepper(data: Any) -> Safeguard:
            return Safeguard(lambda point: local_model(point, data), n=data.n, **options)

        def goes_on(carry: Any) -> Any:
            return (carry[1].error > 0) & (carry[1].iter_num < max_iterations)

        whole = stepper(data)
        carry = start, whole.init_state(start)
        return whole.solution(
            *iterate(goes_on, lambda x, own: stepper(own).update(*x), carry, data)
        )

    @jax.custom_jvp
    def run(start: Array, data: Any) -> Solution:
        plan = {"maxiter": max_iterations, "tol": 0.5, "implicit_diff": False, "unroll": False}
        solver = _gauss_newton()(
            lambda point: local_model(point, data), n=data.n, **plan, **options
        )
        return solver.solution(*solver.run(start))

    @run.defjvp
    @standard_promotion
    def run_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Solution, Any]:
        solution, data = run(*primals), primals[1]

        def derivatives(point: Array, data: Any) -> tuple[Array, Array]:
            return local_model(point, data)[1:]

        jacobian, bending = jax.jacfwd(derivatives)(solution.point, data)
        pushed, bent = jax.jvp(partial(derivatives, solution.point), (data,), (tangents[1],))[1]
        shift = -inverse(jacobian, solution.held) @ pushed
        still = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
        return solution, still._replace(point=shift, curvature=bent + bending @ shift)

    return run(*jax.tree.map(jnp.asarray, (lax.stop_gradient(start), data)))


@cache
def _gauss_newton() -> Any:
    with warnings.catch_warnings(), jax.core.eval_context():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
        import jaxopt
        import jaxopt.loop

    @dataclass(eq=False)
    class SafeguardedGaussNewton(Safeguard, jaxopt.GaussNewton):
        def _run(self, init_params: Array) -> Any:
            """jaxopt's loop without its unrolled first update, which doubles the compile time."""
            state = jax.tree.map(jnp.asarray, self.init_state(init_params))
            carry: Any = (init_params, state), ((), {})
            return jaxopt.loop.while_loop(
                self._cond_fun, self._body_fun, carry, self.maxiter, jit=True
            )[0]

    return SafeguardedGaussNewton
