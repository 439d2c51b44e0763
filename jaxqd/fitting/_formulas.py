"""From formulas and a DataFrame to design matrices, with errors that name the column."""

import builtins
import difflib
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxqd._runtime import whole_number
from jaxqd._wording import spelled
from jaxqd.data._frames import read_variables

if TYPE_CHECKING:
    import pandas as pd

Bins = Mapping[str, int | Sequence[float]]
MAX_ENTRIES = 2**28
MAX_COLUMNS = 2000


def as_frame(data: Any) -> "pd.DataFrame":
    import pandas as pd

    if not isinstance(data, pd.DataFrame | Mapping):
        raise TypeError(f"With a formula, data must be a DataFrame, not {type(data).__name__}.")
    frame = pd.DataFrame(data).reset_index(drop=True)
    if frame.empty:
        raise ValueError("The data are empty: there are no rows.")
    return frame


def read_model_data(path: Any, formula: Any, *others: Any, **options: Any) -> "pd.DataFrame":
    """A file, checked in the columns that the formulas and `others` name."""
    text = " ".join(map(str, formula.values() if isinstance(formula, Mapping) else [formula]))
    name = r"`([^`]+)`|\b([^\W\d]\w*)\b(?!\s*\(|\.)"
    variables, factors = (
        ["".join(groups) for groups in re.findall(pattern, text)]
        for pattern in (name, rf"\bC\(\s*(?:{name})")
    )
    variables += [other for other in others if isinstance(other, str)]
    return read_variables(path, variables, factors, **options)


def column(frame: "pd.DataFrame", name: str) -> "pd.Series":
    """A column that exists once and has no missing values."""
    if name not in frame.columns:
        names = [str(label) for label in frame.columns]
        close = difflib.get_close_matches(name, names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"There are: {', '.join(names)}."
        raise ValueError(f"There is no column {name!r}. {hint}")
    values = frame[name]
    if values.ndim > 1:
        raise ValueError(f"There is more than one column named {name!r}.")
    missing = np.flatnonzero(values.isna())
    if missing.size:
        raise ValueError(
            f"The column {name!r} has {missing.size} missing values, the first at position "
            f"{missing[0]}. Drop or fill those rows."
        )
    return values


def numbers(frame: "pd.DataFrame", name: str) -> np.ndarray:
    values = column(frame, name)
    try:
        return values.to_numpy(float)
    except (TypeError, ValueError):
        raise ValueError(f"The column {name!r} must hold numbers.") from None


def split_formula(formula: str) -> tuple[str, str]:
    """The response's column, which may be empty, and the right-hand side."""
    if not isinstance(formula, str) or formula.count("~") != 1:
        raise ValueError(f"A formula has one ~, as in 'count ~ age', but this is {formula!r}.")
    response, terms = formula.split("~")
    return response.strip().strip("`"), terms.strip()


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns rows into design matrices the same way each time: same levels, centres and bins."""

    specs: dict[str, Any]
    edges: dict[str, np.ndarray]
    variables: tuple[str, ...]

    def encode(self, frame: "pd.DataFrame") -> dict[str, np.ndarray]:
        frame = _binned(frame, self.edges)
        for name in self.variables:
            column(frame, name)
        for spec in self.specs.values():
            _check_levels(spec, frame)
        return {name: _matrix(spec, frame)[0] for name, spec in self.specs.items()}


def build_encoder(
    formulas: Mapping[str, str], frame: "pd.DataFrame", bins: Bins
) -> tuple[Encoder, dict[str, np.ndarray], "pd.DataFrame"]:
    """The encoder, each parameter's matrix, and the covariates that they were made from."""
    import formulaic

    edges = {name: _edges(name, numbers(frame, name), rule) for name, rule in bins.items()}
    frame = _binned(frame, edges)
    specs, matrices = {}, {}
    variables: dict[str, None] = {}
    for name, terms in formulas.items():
        if re.search(r"(^|[+*:-])\s*\.\s*($|[+*:-])|\|(?![^(]*\))", re.sub("`.*?`", "x", terms)):
            raise ValueError(f"Formulas have no . or |. List the columns in place of {terms!r}.")
        try:
            parsed = formulaic.Formula(terms)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            cause = re.split(r"\n|⧛", str(error))[0]
            raise ValueError(f"The formula {terms!r} cannot be read: {cause}") from None
        used = _variables(parsed, frame)
        variables |= dict.fromkeys(used)
        _check_size(frame, used)
        spec = formulaic.ModelSpec(formula=parsed, na_action="ignore", output="numpy")
        matrices[name], specs[name] = _matrix(spec, frame)
        if not matrices[name].shape[1]:
            raise ValueError(f"The formula {terms!r} has no columns.")
    for name in edges.keys() - variables.keys():
        raise ValueError(f"bins names the column {name!r}, which no formula uses.")
    return Encoder(specs, edges, tuple(variables)), matrices, frame[list(variables)]


def _variables(formula: Any, frame: "pd.DataFrame") -> list[str]:
    """The data columns that a formula reads. Any other name must be one of formulaic's."""
    from formulaic.transforms import TRANSFORMS

    names = []
    for variable in sorted(formula.required_variables):
        name = str(variable) if variable in frame.columns else variable.split(".")[0]
        if name == "offset" and name not in frame.columns:
            exposure = spelled("exposure='t'")
            raise ValueError(f"Formulas have no offset(). For offset(log(t)), pass {exposure}.")
        if name in ("factor", "as") and name not in frame.columns:
            raise ValueError("Formulas have no factor(). Write C(name).")
        if name in frame.columns or not (name in TRANSFORMS or hasattr(builtins, name)):
            column(frame, name)
            names.append(name)
    # formulaic does not list the columns inside a transform that keeps state.
    inside = re.findall(r"`([^`]+)`|([^\W\d]\w*)", " ".join(str(term) for term in formula))
    for name in dict.fromkeys(quoted or plain for quoted, plain in inside):
        if name in frame.columns and name not in names and name not in TRANSFORMS:
            column(frame, name)
            names.append(name)
    return names


def _check_size(frame: "pd.DataFrame", names: list[str]) -> None:
    for name in names:
        if frame[name].dtype.kind not in "biuf" and (levels := frame[name].nunique()) > min(
            MAX_COLUMNS, MAX_ENTRIES / len(frame)
        ):
            raise ValueError(
                f"The column {name!r} is a factor with {levels:,} levels, which is too many. "
                "If it holds numbers, convert it."
            )


def _matrix(spec: Any, frame: "pd.DataFrame") -> tuple[np.ndarray, Any]:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(frame, context={})
    except (FormulaicError, DataMismatchWarning) as error:
        raise ValueError(f"The formula cannot be applied to the data: {error}") from None
    return np.asarray(matrix, float), matrix.model_spec


def _check_levels(spec: Any, frame: "pd.DataFrame") -> None:
    for factor, contrasts in spec.factor_contrasts.items():
        wrapped = re.fullmatch(r"C\(`?([^,`()]+)`?(,.*)?\)", factor.expr)
        name = wrapped[1] if wrapped else factor.expr
        if name in frame.columns:
            for level in frame[name][~frame[name].isin(contrasts.levels)].head(1).tolist():
                raise ValueError(
                    f"The column {name!r} has the level {level!r}, which the model has not seen. "
                    f"It knows: {', '.join(map(str, contrasts.levels))}."
                )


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
