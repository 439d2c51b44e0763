"""A fit in words."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqd._display import Text, report
from jaxqd._runtime import compiled
from jaxqd.estimation._estimated import Estimated
from jaxqd.estimation._solver import MAX_ITERATIONS
from jaxqd.model._derived_laws import ZeroMixture
from jaxqd.model._distribution import Distribution
from jaxqd.model._family import Family

if TYPE_CHECKING:
    from jaxqd.estimation._result import Fit

_PROBE_CELLS = 64


def explain(fit: "Fit") -> str:
    subject, domains = f"The fit of {fit.family.name}", fit.family.params
    edges = zip(domains, np.asarray(fit._estimate.edges), strict=True)
    runs = {
        name: domains[name].hi if edge > 0 else domains[name].lo for name, edge in edges if edge
    }
    if fit.status != "boundary":
        return explain_status(subject, str(fit.status), list(runs))
    if runs:
        return at_boundary(subject, runs, fit._limit)
    return (
        f"{subject} stopped on a boundary: beyond {fit._label} its probabilities are not "
        "valid. Standard errors do not apply there."
    )


def at_boundary(subject: str, runs: Mapping[str, float], limit: str) -> str:
    edges = ", ".join(f"{name} → {edge:g}" for name, edge in runs.items())
    return (
        f"{subject} ran to the boundary of its domain: {edges}{limit}. The value shown is where "
        "the search stopped, and has no standard error. Consider a simpler model."
    )


def explain_status(subject: str, status: str, lost: list[str]) -> str:
    if status == "converged":
        return f"{subject} converged."
    if status == "not_identified":
        return (
            f"{subject} is not identified: these data cannot determine {' and '.join(lost)}. "
            "Fix a parameter with fixed=, or use a simpler model."
        )
    if status == "iteration_limit":
        return (
            f"{subject} did not converge within the iteration limit of {MAX_ITERATIONS}. "
            "Try starting values with init=, or another estimator."
        )
    return (
        f"{subject} is not finite: the probabilities or weights are undefined, or zero at an "
        "observed value. Check φ, or try init= or a narrower range. Under jit, this also marks "
        "invalid data, and traced values too widely spread for the QDE: set QDE(upper=)."
    )


def limit_of(distribution: Distribution) -> str:
    """The name of the simpler distribution that this one has become, if it has one."""
    family = distribution.family
    cells = family.start + np.arange(_PROBE_CELLS, dtype=float)
    cells = cells[cells <= family._stop]
    if cells.size < 6:
        return ""
    # An atom at zero does not change what the rest has become.
    first = 1 if isinstance(family._law, ZeroMixture) else 0
    steps = np.diff(np.asarray(log_weights(family, distribution._values, cells)))[first:]
    i = cells[first + 1 :]
    shapes = {"Poisson": 1 / i, "geometric": i**0, "logarithmic": (i - 1) / i}
    for name, shape in shapes.items():
        if shape.all() and np.ptp(steps - np.log(shape)) < 1e-3 and name.lower() != family.name:
            return f", the {name} limit"
    return ""


@compiled(static=1)
def log_weights(family: Family, values: tuple[Array, ...], cells: Any) -> Array:
    return family._log_weights(jnp.stack(values), cells)


def likelihood_line(fit: Estimated) -> str:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        exists = not np.isnan(fit.loglik)
    if not exists:
        return "no log-likelihood: over its whole range, the family has no distribution here"
    return f"log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.3f}, BIC {fit.bic:.3f}"


def range_used(fit: "Fit") -> str:
    lower, upper = (int(cell) for cell in fit.range)
    values, frequencies = fit.data.values, fit.data.frequencies
    unused = frequencies[(values < lower) | (values > upper)].sum()
    left_out = f" ({unused:,.10g} observations outside)" if unused else ""
    return f"range {lower} to {upper}{left_out}"


def summarise(fit: "Fit", scope: str, test: Any) -> Text:
    rows = [["", "estimate", "stderr", "95% low", "95% high"]]
    for name, bounds in fit.confint().items():
        numbers = [f"{float(x):.5g}" for x in (fit.params[name], fit.stderr[name], *bounds)]
        rows.append([name, numbers[0], "fixed", "", ""] if name in fit._fixed else [name, *numbers])
    above = [
        f"{fit.family.name} fitted by {fit.estimator!r}: {fit.status}",
        f"n = {float(fit._n):,.10g}, {scope}",
    ]
    below = [likelihood_line(fit), repr(test)]
    return report(above, rows, below if fit.converged else [*below, fit.message])
