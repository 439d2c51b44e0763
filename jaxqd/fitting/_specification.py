"""Reading and checking what a user says about a regression."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxqd._runtime import check_choice, is_traced, namespace
from jaxqd.data._classes import class_bounds, has_labels
from jaxqd.data._counts import as_vector, check_frequencies
from jaxqd.estimation._estimators import MLE
from jaxqd.estimation._links import DOMAIN_LINK, LINKS, default_link
from jaxqd.estimation._structure import Covariates, Structure
from jaxqd.fitting import _columns, _formulas
from jaxqd.fitting._checks import specify
from jaxqd.fitting._classes import group_rows, padded
from jaxqd.fitting._formulas import Bins, Encoder
from jaxqd.fitting._missing import Missing, as_rows, complete_rows, in_place, take
from jaxqd.fitting._terms import read_terms, split_formula
from jaxqd.fitting._trials import check_trials, scale_name
from jaxqd.model._family import Family

Formula = str | Mapping[str, str]
Link = str | Mapping[str, str] | None


@dataclass(eq=False)
class Opaque:
    """Static data that hashes by identity."""

    value: Any = None


@dataclass(frozen=True)
class Labels:
    """What is needed to read new data, and to name the classes and find each data row's."""

    count: int
    modelled: tuple[str, ...] = ()
    has_exposure: bool = False
    exposure_column: str | None = None
    encoder: Encoder | None = None
    classes: Opaque = field(default_factory=Opaque)
    membership: Opaque = field(default_factory=Opaque)
    # The number of incomplete rows that were left out.
    dropped: int = 0
    # Rows at exposure 0 are in no class. If there are any: which they are, and their covariates.
    unexposed: Opaque = field(default_factory=Opaque)
    # The pandas index of all the user's rows, and the positions of the complete ones.
    rows: Opaque = field(default_factory=Opaque)

    @property
    def index(self) -> Any:
        """That of the complete rows."""
        index, positions = self.rows.value
        return index[positions] if self.dropped else index


class Response(NamedTuple):
    """If any count was seen as a class, `values` and `lasts` are the ends of each."""

    name: str | None
    values: Any
    lasts: np.ndarray | None = None


class Specification(NamedTuple):
    """`covariates` has a row for each class, and `membership` gives each exposed row's class.

    `frequencies` and `response` have the complete rows, which stood at `positions` in the data.
    `exposed` indexes those of them whose exposure is not 0, and `clusters` numbers their clusters.
    """

    structure: Structure
    labels: Labels
    covariates: Covariates
    known: np.ndarray
    membership: np.ndarray
    frequencies: Any
    response: Response | None
    positions: np.ndarray
    exposed: np.ndarray
    clusters: np.ndarray | None


def read_specification(
    family: Family,
    formula: Formula | None,
    data: Any,
    frequency: Any,
    exposure: Any,
    link: Link,
    bins: Bins | None,
    fixed: Mapping[str, float] | None,
    counts: Any = None,
    missing: Missing | None = None,
    cluster: Any = None,
) -> Specification:
    """Without a `formula`, `data` is a design matrix, or a dict of them by parameter."""
    if is_traced(fixed):
        raise ValueError("The fixed values of a regression must be concrete, not traced.")
    plain, known = specify(family, MLE(), None, fixed)
    free, scale = list(plain.domains), scale_name(family)
    # All that has a value in each row, by its label in messages.
    sources: dict[str, Any] = {}
    frame, encoder, shown, response_name = None, None, None, None
    if formula is None:
        if bins:
            raise ValueError("bins needs a formula and a DataFrame.")
        given = _by_parameter(family, free, data, "a design matrix")
        given = {name: as_rows("design matrix", x, 2) for name, x in given.items()}
        sources |= {f"design matrix for {name}": x for name, x in given.items()}
        count = len(next(iter(given.values())))
    else:
        frame = _columns.as_frame(data)
        response_name, sides = _sides(_by_parameter(family, free, formula, "a formula"))
        # A loop, since a comprehension would shift a warning's stack level before Python 3.12.
        terms = {}
        for name, side in sides.items():
            terms[name] = read_terms(side, frame.columns)
        mentioned = [response_name, *_formulas.variables(terms), exposure, frequency, cluster]
        used = [name for name in mentioned if isinstance(name, str)]
        sources |= {f"column {name!r}": _columns.find(frame, name) for name in used}
        count = len(frame)
    index = _index([counts, *given.values()] if frame is None else [data], count)
    if isinstance(cluster, list | tuple):
        # NumPy would make text of a NaN among names.
        cluster = np.array(cluster, object)
    vectors = {"counts": counts, scale: exposure, "frequency": frequency, "cluster": cluster}
    for role, source in vectors.items():
        if source is not None and not isinstance(source, str):
            check_alignment(role, source, data)
            label = "response" if role == "counts" else role
            vectors[role] = sources[label] = as_rows(label, source, 1)
    if "response" in sources and len(sources["response"]) != count:
        raise ValueError(f"There are {len(sources['response'])} counts but {count} rows.")
    positions = complete_rows(sources, count, missing)
    counts, exposure, frequency, cluster = (
        x if x is None or isinstance(x, str) else take(x, positions) for x in vectors.values()
    )

    response: Response | None = None
    if frame is None:
        matrices = {name: _as_matrix(take(x, positions)) for name, x in given.items()}
        names = {name: [f"x{j}" for j in range(x.shape[1])] for name, x in matrices.items()}
        if counts is not None:
            response = _response(None, counts, positions)
    else:
        frame = take(frame, positions)
        if response_name is not None:
            values: Any = _columns.column(frame, response_name)
            values = values if has_labels(values) else _columns.numbers(frame, response_name)
            response = _response(response_name, values, positions)
        encoder, matrices, shown = _formulas.build_encoder(terms, frame, bins or {})
        names = {name: encoder.names(name) for name in matrices}

    columns = _coefficient_names(free, names)
    links = _links(family, free, list(matrices), link)
    structure = Structure(family, plain.fixed, links, columns)
    if exposure is not None and not family._has_trials:
        _check_takes_exposure(family, free)
    rows = assemble(structure, matrices, per_row(scale, exposure, None, frame), positions)
    frequencies = _frequencies(per_row("frequency", frequency, None, frame), positions)

    is_zero = np.zeros(len(positions), bool) if is_traced(exposure) else rows.exposure == 0
    exposed, unexposed = np.flatnonzero(~is_zero), None
    if is_zero.any():
        if not exposed.size or not (is_traced(frequencies) or frequencies[exposed].any()):
            raise ValueError("The data are empty: every observation has the exposure 0.")
        rows, unexposed = rows.take(exposed), (is_zero, rows.take(np.flatnonzero(is_zero)))

    membership, firsts = group_rows(rows)
    covariates = rows.take(firsts)
    if not is_traced(covariates, frequencies):
        sizes = np.bincount(membership, frequencies[exposed])
        _check_rank(structure, covariates.matrix[sizes > 0])
    named = exposure if isinstance(exposure, str) else None
    if shown is not None:
        shown = shown.iloc[exposed[firsts]].reset_index(drop=True)
        if exposure is not None and not is_traced(covariates):
            shown[named or scale] = covariates.exposure
    labels = Labels(
        len(firsts),
        tuple(matrices),
        exposure is not None,
        named,
        encoder,
        Opaque(shown),
        Opaque(membership),
        count - len(positions),
        Opaque(unexposed),
        Opaque((index, positions)),
    )
    covariates = Covariates(*map(padded, covariates))
    clusters = None if cluster is None else _cluster_codes(cluster, frame)[exposed]
    of_rows = membership, frequencies, response, positions, exposed, clusters
    return Specification(structure, labels, covariates, known, *of_rows)


def _index(sources: list[Any], count: int) -> Any:
    """That of the first pandas object, or of a dict of columns."""
    import pandas as pd

    for source in sources:
        if isinstance(source, Mapping):
            return pd.DataFrame(source, copy=False).index
        if isinstance(source, pd.Series | pd.DataFrame):
            return source.index
    return pd.RangeIndex(count)


def _cluster_codes(cluster: Any, frame: Any) -> np.ndarray:
    import pandas as pd

    if isinstance(cluster, str):
        cluster = _columns.column(_frame_for("cluster", cluster, frame), cluster)
    return pd.factorize(cluster if isinstance(cluster, pd.Series) else np.asarray(cluster))[0]


def _sides(formulas: Mapping[str, str]) -> tuple[str | None, dict[str, str]]:
    """The response's column, if there is one, and each right-hand side."""
    sides = {name: split_formula(text) for name, text in formulas.items()}
    responses = {left for left, _ in sides.values() if left}
    if len(responses) > 1:
        raise ValueError(f"The formulas name different responses: {', '.join(sorted(responses))}.")
    return next(iter(responses), None), {name: right for name, (_, right) in sides.items()}


def _response(name: str | None, counts: Any, positions: np.ndarray) -> Response:
    if not has_labels(counts):
        return Response(name, as_vector("counts", counts))
    try:
        firsts, lasts = class_bounds(in_place(np.asarray(counts, object), positions))
    except ValueError as error:
        raise ValueError(f"In the column {name!r}: {error}" if name else str(error)) from None
    return Response(name, firsts[positions], lasts[positions] if np.any(firsts < lasts) else None)


def per_row(role: str, source: Any, data: Any, frame: Any) -> tuple[str, Any] | None:
    """A column's name or an array, as a label for messages and the numbers."""
    if source is None:
        return None
    if not isinstance(source, str):
        check_alignment(role, source, data)
        return role, as_vector(f"{role} values", source)
    values = _columns.numbers(_frame_for(role, source, frame), source)
    return f"{role} in the column {source!r}", values


def _frame_for(role: str, name: str, frame: Any) -> Any:
    if frame is None:
        raise ValueError(f"{role}={name!r} names a column, which needs a DataFrame.")
    return frame


def check_alignment(role: str, source: Any, data: Any) -> None:
    """Rows are matched by position, which is wrong if two pandas objects are indexed apart."""
    indexes = [getattr(item, "index", None) for item in (source, data)]
    if all(hasattr(index, "equals") for index in indexes) and not source.index.equals(data.index):
        raise ValueError(
            f"The index of the {role} differs from that of the data. Make it a column of the "
            "data, or pass .to_numpy() to match rows by position."
        )


def assemble(
    structure: Structure,
    matrices: Mapping[str, Any],
    exposure: tuple[str, Any] | None,
    positions: np.ndarray | None = None,
) -> Covariates:
    """Each parameter's columns side by side, with a column of ones for a constant one."""
    params, count = list(structure.family.params), len(next(iter(matrices.values())))
    blocks, positions = [], np.arange(count) if positions is None else positions
    for j, names in zip(structure.free, structure.columns, strict=True):
        block = np.ones((count, 1)) if names is None else _as_matrix(matrices[params[j]])
        if block.shape != (count, len(names or "1")):
            expected = (count, len(names or "1"))
            raise ValueError(f"The matrix for {params[j]} has shape {block.shape}, not {expected}.")
        if names is not None and not is_traced(block):
            for row, index in np.argwhere(~np.isfinite(block))[:1]:
                raise ValueError(
                    f"The column {names[index]!r} is missing or not finite at position "
                    f"{positions[row]}."
                )
        blocks.append(block)
    label, exposures = exposure or ("exposure", np.ones(count))
    _check_length(label, exposures, count)
    if structure.family._has_trials:
        check_trials(label, exposures, positions)
    elif not is_traced(exposures):
        for row in np.flatnonzero(~((exposures >= 0) & np.isfinite(exposures)))[:1]:
            raise ValueError(
                f"The {label} must be positive or zero, and finite, but is {exposures[row]:g} at "
                f"position {positions[row]}."
            )
    return Covariates(namespace(blocks).concatenate(blocks, axis=1), exposures)


def _check_length(label: str, values: Any, count: int) -> None:
    if len(values) != count:
        raise ValueError(f"The {label} has {len(values)} entries, but there are {count} rows.")


def _frequencies(source: tuple[str, Any] | None, positions: np.ndarray) -> Any:
    label, frequencies = source or ("frequency", np.ones(len(positions)))
    if not is_traced(frequencies):
        check_frequencies(in_place(frequencies, positions), label)
    return frequencies


def _by_parameter(family: Family, free: list[str], given: Any, what: str) -> dict[str, Any]:
    """One item for the first free parameter, or a dict of them, put in the family's order."""
    if not isinstance(given, Mapping):
        return {free[0]: given}
    for name in given.keys() - set(free) or [None] * (not given):
        raise ValueError(
            f"{name!r} cannot have {what}: the free parameters of {family.name} are "
            f"{', '.join(free)}."
        )
    return {name: given[name] for name in free if name in given}


def _as_matrix(data: Any) -> Any:
    if np.ma.is_masked(data):
        raise ValueError("The design matrix has masked entries. Remove or fill them first.")
    try:
        matrix = jnp.asarray(data, float) if is_traced(data) else np.asarray(data, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"A design matrix must hold numbers: {error}") from None
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"A design matrix needs rows and columns, but has shape {matrix.shape}.")
    if matrix.shape[1] > _formulas.MAX_COLUMNS:
        raise ValueError(
            f"There are {matrix.shape[1]:,} columns; the limit is {_formulas.MAX_COLUMNS:,}."
        )
    return matrix


def _coefficient_names(
    free: list[str], names: Mapping[str, list[str]]
) -> tuple[tuple[str, ...] | None, ...]:
    """The first free parameter's columns keep their names, and others get a prefix: `size.age`."""
    columns = tuple(
        None
        if name not in names
        else tuple(f"{name}." * (name != free[0]) + c for c in names[name])
        for name in free
    )
    for name in set(columns[0] or ()) & (set(free) - names.keys()):
        raise ValueError(f"The column {name!r} has the name of a parameter. Rename the column.")
    for name, times in Counter(c for own in columns for c in own or ()).most_common(1):
        if times > 1:
            raise ValueError(f"Two coefficients would be named {name!r}. Rename the column.")
    return columns


def _links(family: Family, free: list[str], modelled: list[str], link: Link) -> tuple[str, ...]:
    chosen = dict(link) if isinstance(link, Mapping) else {modelled[0]: link} if link else {}
    for name, choice in chosen.items():
        if name not in modelled:
            raise ValueError(f"link names {name!r}, but covariates act on: {', '.join(modelled)}.")
        check_choice("link", choice, tuple(LINKS))
        domain = family.params[name]
        bounded = choice in ("logit", "probit", "cloglog")
        if (bounded and (domain.lo, domain.hi) != (0, 1)) or (
            choice in ("log", "sqrt") and domain.lo < 0
        ):
            raise ValueError(f"The {choice} link does not suit {name}, whose domain is {domain}.")
    defaults = {name: default_link(family.params[name]) for name in modelled}
    return tuple((defaults | chosen).get(name, DOMAIN_LINK) for name in free)


def _check_takes_exposure(family: Family, free: list[str]) -> None:
    name, domain = next(iter(family.params.items()))
    if name not in free or (domain.lo, domain.hi) != (0, np.inf):
        raise ValueError(
            f"Exposure multiplies the first parameter, which must be free and positive, but "
            f"{family.name} has {name} in {domain}."
        )


def _check_rank(structure: Structure, matrix: np.ndarray) -> None:
    """Name the first column that earlier ones explain to eleven digits, and those columns."""
    for span, names in zip(structure.spans, structure.columns, strict=True):
        if names is None:
            continue
        gram = matrix[:, span].T @ matrix[:, span]
        scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
        if np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] > 1e-9:
            continue
        triangle: Any = np.linalg.qr(matrix[:, span] / scale, mode="r")
        rests = np.pad(np.abs(np.diag(triangle)), (0, len(names)))[: len(names)]
        for j in np.flatnonzero(rests < 1e-11)[:1]:
            weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
            others = [repr(names[k]) for k in np.flatnonzero(np.abs(weights) > 1e-6)]
            if not others:
                raise ValueError(
                    f"The column {names[j]!r} is zero in every row. Drop it, or the unused level."
                )
            raise ValueError(f"The column {names[j]!r} is collinear with {', '.join(others)}.")
