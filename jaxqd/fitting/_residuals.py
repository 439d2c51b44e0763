"""The residuals of a regression's rows."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np

from jaxqd._arrays import special
from jaxqd._runtime import check_choice
from jaxqd.estimation._structure import Covariates
from jaxqd.fitting._classes import group_rows
from jaxqd.model._distribution import Distribution

Kind = Literal["response", "pearson", "quantile"]


class Observed(NamedTuple):
    """The complete rows of the data. If any count was seen as a class, `lasts` has their ends."""

    values: Any
    lasts: Any
    frequencies: Any


def residuals(kind: Kind, laws: Distribution, seen: Observed, rows: np.ndarray, key: Any) -> Any:
    """Of `rows`, where `laws` has the distribution of every row. A repeated row draws again."""
    check_choice("kind", kind, get_args(Kind))
    if kind == "quantile" and key is None:
        raise ValueError("Quantile residuals are randomised, and need key=jax.random.key(seed).")
    if kind != "quantile" and seen.lasts is not None:
        raise ValueError(
            f"Counts that were seen as classes have no {kind} residuals. Use kind='quantile'."
        )
    # Rows that are alike are worked out once.
    theta, lasts = laws._theta, seen.values if seen.lasts is None else seen.lasts
    ends = [seen.values - 1, lasts] * (kind == "quantile")
    alike, firsts = group_rows(Covariates(np.vstack([theta, *ends]).T[rows], np.ones(len(rows))))
    distinct = replace(laws, _values=tuple(theta[:, rows[firsts]]))
    if kind == "quantile":
        cells = np.array(ends)[:, rows[firsts]]
        below, above = (np.asarray(tail(cells)) for tail in (distinct.logcdf, distinct.logsf))
        uniforms = np.asarray(jax.random.uniform(key, rows.shape))
        return _normal_scores(below[:, alike], above[:, alike], uniforms)
    gaps = seen.values[rows] - _finite("mean", kind, distinct.mean())[alike]
    if kind == "response":
        return gaps
    with np.errstate(all="ignore"):
        return gaps / np.sqrt(_finite("variance", kind, distinct.var()))[alike]


def _finite(name: str, kind: str, moments: Any) -> np.ndarray:
    if np.isinf(moments := np.asarray(moments)).any():
        raise ValueError(
            f"The fitted {name} is infinite in some rows, so there are no {kind} residuals. Use "
            "kind='quantile'."
        )
    return moments


@np.errstate(all="ignore")
def _normal_scores(below: np.ndarray, above: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Dunn & Smyth's, from the log tails on each side of a count. The smaller has the digits."""
    shares = np.array([np.log1p(-uniforms), np.log(uniforms)])
    lower, upper = (np.logaddexp(*(shares + tails)) for tails in (below, above))
    return np.where(lower < upper, 1, -1) * special().ndtri_exp(np.minimum(lower, upper))
