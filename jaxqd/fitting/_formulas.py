"""From formulas and a DataFrame to design matrices, with errors that name the column."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqd._runtime import whole_number
from jaxqd.data._frames import read_variables
from jaxqd.fitting._columns import canonical, check_levels, column, conformed, numbers, specimen
from jaxqd.fitting._terms import RightSide, Use, check_arithmetic, possible_columns

if TYPE_CHECKING:
    import pandas as pd

Bins = Mapping[str, int | Sequence[float]]
MAX_ENTRIES = 2**28
MAX_COLUMNS = 2000


def read_model_data(
    path: Any, formula: Any, *others: Any, cluster: Any = None, **options: Any
) -> "pd.DataFrame":
    """A file, checked in the columns that the formulas, `others` and `cluster` name."""
    variables, factors = [], []
    for text in formula.values() if isinstance(formula, Mapping) else [formula]:
        names, levels = possible_columns(text)
        variables += names
        factors += levels
    variables += [other for other in others if isinstance(other, str)]
    if isinstance(cluster, str) and cluster not in variables:
        variables.append(cluster)
        factors.append(cluster)
    return read_variables(path, variables, factors, **options)


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns rows into design matrices the same way each time: same types, levels and bins."""

    terms: Mapping[str, RightSide]
    specs: dict[str, Any]
    edges: dict[str, np.ndarray]
    specimens: dict[str, "pd.Series"]
    # The fitted rows, kept only if a term may read other rows than its own.
    fitted: "pd.DataFrame | None"

    def names(self, parameter: str) -> list[str]:
        return [self.terms[parameter].restore(c) for c in self.specs[parameter].column_names]

    def encode(self, frame: "pd.DataFrame") -> dict[str, np.ndarray]:
        import pandas as pd

        frame = _binned(frame, self.edges)
        typed = {n: conformed(n, column(frame, n), like) for n, like in self.specimens.items()}
        frame, matrices = pd.DataFrame(typed, frame.index), {}
        for name, spec in self.specs.items():
            _check_levels(spec, self.terms[name], frame)
            matrices[name] = _matrix(spec, self.terms[name], frame)[0]
            self._warn_if_rows_interact(name, frame, matrices[name])
        return matrices

    def _warn_if_rows_interact(self, name: str, frame: "pd.DataFrame", alone: np.ndarray) -> None:
        """A term such as `x - x.mean()` changes when the fitted and the new rows are joined."""
        import pandas as pd

        spec, terms = self.specs[name], self.terms[name]
        if self.fitted is None or terms.is_rowwise or frame.equals(self.fitted):
            return
        apart = np.vstack([_matrix(spec, terms, self.fitted)[0], alone])
        joined = _matrix(spec, terms, pd.concat([self.fitted, frame], ignore_index=True))[0]
        same = np.isclose(apart, joined, rtol=1e-9, atol=0, equal_nan=True).all(axis=0)
        for j in np.flatnonzero(~same)[:1]:
            warnings.warn(
                f"{self.names(name)[j]} depends on other rows than its own, and is computed here "
                "from the new rows, not the fitted ones. Use scale(x) or center(x), which remember "
                "the fit, or make the term a column of the data.",
                RuntimeWarning,
                stacklevel=6,
            )


def build_encoder(
    terms: Mapping[str, RightSide], frame: "pd.DataFrame", bins: Bins
) -> tuple[Encoder, dict[str, np.ndarray], "pd.DataFrame"]:
    """The encoder, each parameter's matrix, and the covariates that they were made from."""
    import formulaic
    import pandas as pd

    edges = {name: _edges(name, numbers(frame, name), rule) for name, rule in bins.items()}
    frame, used = _binned(frame, edges), variables(terms)
    for name in edges.keys() - used:
        raise ValueError(f"bins names the column {name!r}, which no formula uses.")
    typed = pd.DataFrame({name: canonical(frame[name]) for name in used}, frame.index)
    specs, matrices = {}, {}
    for name, own in terms.items():
        _check_columns(own, typed)
        spec = formulaic.ModelSpec(formula=own.formula, na_action="ignore", output="numpy")
        matrices[name], specs[name] = _matrix(spec, own, typed)
        if not matrices[name].shape[1]:
            raise ValueError(f"The formula for {name} has no columns.")
    fitted = None if all(own.is_rowwise for own in terms.values()) else typed
    specimens = {name: specimen(typed[name]) for name in used}
    return Encoder(terms, specs, edges, specimens, fitted), matrices, frame[used]


def variables(terms: Mapping[str, RightSide]) -> list[str]:
    """The columns that the formulas read, in the order of their names within each formula."""
    names = (name for own in terms.values() for name in sorted(u.name for u in own.uses.values()))
    return list(dict.fromkeys(names))


def _check_columns(terms: RightSide, frame: "pd.DataFrame") -> None:
    for name, _, role, _ in terms.uses.values():
        kind = frame[name].dtype.kind
        if kind == "c" or (kind in "mM" and role == "term"):
            raise ValueError(
                f"The column {name!r} holds {frame[name].dtype}. Convert it to real numbers, or "
                "write C(name) for a factor."
            )
        limit = min(MAX_COLUMNS, MAX_ENTRIES / len(frame))
        if kind not in "biufmM" and (levels := frame[name].nunique()) > limit:
            raise ValueError(
                f"The column {name!r} is a factor with {levels:,} levels, which is too many. "
                "If it holds numbers, convert it."
            )
    kinds = {alias: _as_used(frame[use.name], use).dtype.kind for alias, use in terms.uses.items()}
    check_arithmetic(terms, [alias for alias, kind in kinds.items() if kind == "b"])


def _as_used(values: "pd.Series", use: Use) -> "pd.Series":
    """Arithmetic is in float64, where nothing wraps round. Levels keep their labels."""
    if use.part:
        try:
            values = canonical(attrgetter(use.part)(values))
        except AttributeError as error:
            raise ValueError(f"{use.shown} cannot be read: {error}") from None
    if values.dtype == "category" and use.role in ("term", "levels"):
        return values.cat.remove_unused_categories()
    kind = values.dtype.kind
    if use.role == "logic" and kind == "f" and values.isin([0, 1]).all():
        return values.astype(int)
    return values.astype(float) if kind in "bi" and use.role in ("term", "number") else values


def _matrix(spec: Any, terms: RightSide, frame: "pd.DataFrame") -> tuple[np.ndarray, Any]:
    import pandas as pd
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.materializers import PandasMaterializer

    data = {alias: _as_used(frame[use.name], use) for alias, use in terms.uses.items()}
    # formulaic's own exp10(x) is x**10.
    context = {"exp10": lambda x: 10.0**x}
    materializer = PandasMaterializer(pd.DataFrame(data, frame.index), context)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = materializer.get_model_matrix(spec)
            values = np.asarray(matrix, float)
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        cause = terms.restore(str(error))
        raise ValueError(f"The formula cannot be applied to the data: {cause}") from None
    # A missing level would be coded as the baseline.
    for code, factor in materializer.factor_cache.items():
        is_computed = factor.metadata.kind.value == "categorical" and code not in terms.uses
        if is_computed and np.any(pd.isna(factor.values.__wrapped__)):
            raise ValueError(f"The factor {terms.restore(code)} gives missing values.")
    return values, matrix.model_spec


def _check_levels(spec: Any, terms: RightSide, frame: "pd.DataFrame") -> None:
    for factor, contrasts in spec.factor_contrasts.items():
        wrapped = re.fullmatch(r"C\((\w+)(,.*)?\)", factor.expr)
        if use := terms.uses.get(wrapped[1] if wrapped else factor.expr):
            check_levels(use.name, _as_used(frame[use.name], use), list(contrasts.levels))


def _edges(name: str, values: np.ndarray, rule: int | Sequence[float]) -> np.ndarray:
    if np.ndim(rule) == 0:
        count = whole_number(f"The number of bins for {name!r}", rule, minimum=2)
        return np.linspace(values.min(), values.max(), count + 1)
    edges = np.asarray(rule, float)
    if edges.ndim != 1 or edges.size < 2 or not np.all(np.diff(edges) > 0) or np.isinf(edges).any():
        raise ValueError(f"The bin edges for {name!r} must be finite and increasing.")
    return edges


def _binned(frame: "pd.DataFrame", edges: Mapping[str, np.ndarray]) -> "pd.DataFrame":
    """Each value becomes the midpoint of its bin. A bin holds its left edge, and the last both."""
    frame = frame.copy(deep=False)
    for name, cuts in edges.items():
        values = numbers(frame, name)
        for value in values[(values < cuts[0]) | (values > cuts[-1])][:1]:
            raise ValueError(
                f"The column {name!r} has the value {value:g}, outside its bins from "
                f"{cuts[0]:g} to {cuts[-1]:g}."
            )
        frame[name] = ((cuts[:-1] + cuts[1:]) / 2)[np.searchsorted(cuts[1:-1], values, "right")]
    return frame
