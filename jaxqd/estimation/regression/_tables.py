"""A regression in tables and words."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxqd._display import Text, report
from jaxqd._runtime import compiled, fine_bucket
from jaxqd.estimation import _report
from jaxqd.estimation._qde import QDE
from jaxqd.estimation.regression._structure import Covariates, Structure, in_chunks
from jaxqd.model._distribution import logpmf

if TYPE_CHECKING:
    import pandas as pd

    from jaxqd.estimation.regression._result import Regression

MAX_FREQUENCIES = 2**27


def class_frame(result: "Regression") -> "pd.DataFrame":
    """The covariates of each class: the data's columns, or else the design's."""
    import pandas as pd

    design = result.design
    if design._labels.classes.value is not None:
        return design._labels.classes.value.copy().rename_axis("class")
    structure = design._structure
    matrix, exposure = jax.device_get(design._covariates.take(slice(design._labels.count)))
    frame = pd.DataFrame(matrix, columns=list(structure.domains)).rename_axis("class")
    frame = frame[[name for names in structure.columns for name in names or ()]]
    return frame.assign(exposure=exposure) if design._labels.has_exposure else frame


def beside(left: "pd.DataFrame", columns: dict[str, Any]) -> "pd.DataFrame":
    """Results next to covariates. A covariate with a result's name gets an underscore."""
    return left.rename(columns={name: f"{name}_" for name in columns}).assign(**columns)


def coefficients(result: "Regression", level: float) -> "pd.DataFrame":
    table = result.to_frame(level)
    # Zero is no natural null for a constant parameter, and is often outside its domain.
    is_column = [
        any(name in (names or ()) for names in result._structure.columns) for name in table.index
    ]
    z = (table["estimate"] / table["stderr"]).where(np.array(is_column))
    table.insert(2, "z", z)
    table.insert(3, "pvalue", 2 * special.ndtr(-z.abs()))
    return table.rename_axis("coefficient")


def frequencies(result: "Regression", by_class: bool) -> "pd.DataFrame":
    import pandas as pd

    design, start = result.design, result.family.start
    classes, values, weights = jax.device_get(result._observations)
    count, seen = design._labels.count, weights > 0
    width = int(min(values[seen].max() + 1, result.family._stop)) - start + 1
    if count * width > MAX_FREQUENCIES:
        raise ValueError(
            f"{count:,} classes of {width:,} counts are above the limit of {MAX_FREQUENCIES:,}."
        )
    observed = np.zeros((count, width))
    np.add.at(observed, (classes[seen], values[seen].astype(int) - start), weights[seen])
    pmf = class_pmf(
        design._structure, fine_bucket(width), design._covariates, design._values, start
    )
    shares = np.array(pmf)[:count, :width]
    shares[:, -1] = np.maximum(1 - shares[:, :-1].sum(axis=1), shares[:, -1])
    expected = np.asarray(design._sizes)[:count, None] * shares
    counts = start + np.arange(width)
    if not by_class:
        totals = {"observed": observed.sum(axis=0), "expected": expected.sum(axis=0)}
        return pd.DataFrame(totals, pd.Index(counts, name="count"))
    rows = class_frame(result).iloc[np.repeat(np.arange(count), width)]
    columns = {
        "count": np.tile(counts, count),
        "observed": observed.ravel(),
        "expected": expected.ravel(),
    }
    return beside(rows, columns)


@compiled(static=2)
def class_pmf(
    structure: Structure, width: int, covariates: Covariates, values: Array, first: Any
) -> Array:
    """Shape (classes, cells), on `width` cells from `first`."""
    cells, coefficients = first + jnp.arange(width, dtype=float), structure.unreported(values)

    def chunk(rows: Covariates) -> Array:
        thetas = structure.thetas(rows, coefficients)
        return jnp.exp(jax.vmap(lambda theta: logpmf(structure.family, theta, cells))(thetas))

    return in_chunks(chunk, covariates, width).reshape(-1, width)


def explain(result: "Regression") -> str:
    subject, structure = f"The fit of {result.family.name}", result._structure
    flags = dict(zip(structure.domains, np.asarray(result._estimate.lost), strict=True))
    lost = [name for name, flag in flags.items() if flag]
    if result.status == "boundary" and not lost:
        return (
            f"{subject} stopped on a boundary: a step further would take some class's parameters "
            "out of their domain. Standard errors do not apply there. Try the default link."
        )
    if result.status == "boundary":
        ahead = np.asarray(result._estimate.frame.coefficients(result._estimate.point)) > 0
        signs = dict(zip(structure.domains, ahead, strict=True))
        runs = {
            name: structure.domains[name].hi if signs[name] else structure.domains[name].lo
            for name in lost
        }
        constants_only = not any(
            name in (names or ()) for name in lost for names in structure.columns
        )
        limit = _report.limit_of(result._typical()) if constants_only else ""
        return _report.at_boundary(subject, runs, limit)
    return _report.explain_status(subject, str(result.status), lost)


def summarise(result: "Regression") -> Text:
    structure, labels = result._structure, result.design._labels
    params = list(result.family.params)
    links = [
        f"{params[j]} ({link} link)"
        for j, link, names in zip(
            structure.parameters.free, structure.parameters.links, structure.columns, strict=True
        )
        if names is not None
    ]
    sizes = f"n = {float(result._n):,.10g} in {labels.count:,} classes"
    if isinstance(result.estimator, QDE):
        rows = result._rows()
        sizes += f", {rows.sum():,} rows" + f"; {np.sum(rows == 0):,} classes give no row" * (
            not rows.all()
        )
    cells = [["", "estimate", "stderr", "z", "p", "95% low", "95% high"]]
    for name, row in result.coefficients().iterrows():
        cells.append([str(name), *("" if np.isnan(x) else f"{x:.5g}" for x in row)])
    above = [
        f"{result.family.name} regression by {result.estimator!r}: {result.status}",
        f"covariates act on {', '.join(links)}",
        sizes,
    ]
    below = [_report.likelihood_line(result)]
    return report(above, cells, below if result.converged else [*below, result.message])
