"""A regression model with known coefficients, for efficiency and simulation studies."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqd._runtime import compiled, is_traced, namespace, warn_if_float32
from jaxqd.estimation.regression import _formulas
from jaxqd.estimation.regression._formulas import Bins
from jaxqd.estimation.regression._links import DOMAIN_LINK, Linked
from jaxqd.estimation.regression._specification import (
    Formula,
    Labels,
    Link,
    Opaque,
    assemble,
    per_row,
    read_specification,
)
from jaxqd.estimation.regression._structure import Covariates, Structure
from jaxqd.model._distribution import Distribution
from jaxqd.model._family import Family


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Classes of covariates with their sizes, and the coefficients that govern them."""

    _structure: Structure = field(metadata={"static": True})
    _labels: Labels = field(metadata={"static": True})
    _covariates: Covariates
    _sizes: Any
    _values: Any

    @property
    def family(self) -> Family:
        return self._structure.family

    @property
    def params(self) -> dict[str, Array]:
        return self._named(self._values)

    def predict(self, data: Any = None, *, exposure: Any = None) -> Distribution:
        """The distribution of each row of `data`, or of the original data, as one batch.

        Its `params`, `mean()` and `pmf(k)` have one entry for each row; `pmf(k[:, None])` has a
        row for each k. `exposure` is a column's name or an array, by default the fitted column.
        """
        if data is None:
            if exposure is not None:
                raise ValueError("A new exposure needs data to go with it.")
            covariates = self._covariates.take(self._labels.membership.value)
        else:
            covariates = self._encode(data, exposure)
        values = _class_parameters(self._structure, covariates, self._values)
        if not is_traced(values):
            for name, domain in self.family.params.items():
                invalid = np.isnan(values[list(self.family.params).index(name)])
                for row in np.flatnonzero(invalid & np.isfinite(self._values).all())[:1]:
                    raise ValueError(
                        f"At position {row}, {name} falls outside its domain {domain}."
                    )
        return Distribution(self.family, values)

    def __repr__(self) -> str:
        if is_traced(self._values) or np.ndim(self._values) != 1:
            return f"<Design of {self.family.name}, traced or batched>"
        params = ", ".join(f"{name}={value:.6g}" for name, value in self.params.items())
        return f"<Design: {self.family.name} on {self._labels.count:,} classes, {params}>"

    @property
    def _order(self) -> list[int]:
        """Design columns come first, and then the constant parameters."""
        parts = list(zip(self._structure.spans, self._structure.columns, strict=True))
        parts.sort(key=lambda part: part[1] is None)
        return [j for span, _ in parts for j in range(span.start, span.stop)]

    def _unpadded(self) -> "Design":
        """Padding is a large share of a small design, which needs no chunks."""
        count = self._labels.count
        if count > 64:
            return self
        return replace(
            self, _covariates=self._covariates.take(slice(count)), _sizes=self._sizes[:count]
        )

    def _by_class(self) -> Distribution:
        covariates = self._covariates.take(slice(self._labels.count))
        return Distribution(
            self.family, _class_parameters(self._structure, covariates, self._values)
        )

    def _of_class(self, index: int) -> Distribution:
        values = _class_parameters(
            self._structure, self._covariates.take(slice(index, index + 1)), self._values
        )
        return Distribution(self.family, tuple(np.asarray(value)[0] for value in values))

    def _named(self, vector: Any) -> dict[str, Any]:
        names = list(self._structure.domains)
        if is_traced(vector):
            return {names[j]: vector[..., j] for j in self._order}
        entries = jax.device_put(list(np.moveaxis(np.asarray(vector), -1, 0)))
        return {names[j]: entries[j] for j in self._order}

    def _encode(self, data: Any, exposure: Any) -> Covariates:
        labels = self._labels
        exposure = labels.exposure_column if exposure is None else exposure
        if labels.has_exposure != (exposure is not None):
            raise ValueError(
                f"The model was built with{'' if labels.has_exposure else 'out'} exposure=."
            )
        frame = None
        matrices: Mapping[str, Any]
        if labels.encoder is not None:
            frame = _formulas.as_frame(data)
            matrices = labels.encoder.encode(frame)
        else:
            matrices = data if isinstance(data, Mapping) else {labels.modelled[0]: data}
            if set(matrices) != set(labels.modelled):
                raise ValueError(f"Give a design matrix for each of: {', '.join(labels.modelled)}.")
        return assemble(self._structure, matrices, per_row("exposure", exposure, data, frame))


@compiled(static=1)
def _class_parameters(
    structure: Structure, covariates: Covariates, values: Array
) -> tuple[Array, ...]:
    return tuple(structure.thetas(covariates, structure.unreported(values)).T)


def coefficient_vector(structure: Structure, given: Mapping[str, Any]) -> Any:
    """Values by name in the solver's order, with NaN for those not given."""
    for name, value in given.items():
        if name not in structure.domains:
            raise ValueError(
                f"There is no coefficient {name!r}. There are: {', '.join(structure.domains)}."
            )
        domain = structure.domains[name]
        if not is_traced(value) and not domain.lo < value < domain.hi:
            raise ValueError(f"{name} = {value} is not inside its domain {domain}.")
    vector = [given.get(name, np.nan) for name in structure.domains]
    return namespace(vector).array(vector, float)


def design(
    family: Family,
    formula: Formula | None,
    data: Any,
    params: Mapping[str, float],
    *,
    frequency: Any = None,
    exposure: Any = None,
    link: Link = None,
    bins: Bins | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Design:
    """A regression model with the coefficients `params`, for `efficiency` and `simulate`.

    The other arguments are those of `regress`, except that the formula needs no response and
    `frequency` gives each row's number of observations. For a design matrix, `formula` is None.

    >>> import jaxqd as qd
    >>> classes = {"age": [20, 50], "lives": [300, 700]}
    >>> truth = {"Intercept": 3.0, "age": -0.03}
    >>> model = qd.design(qd.families.zeta, "~ age", classes, truth, frequency="lives",
    ...                   link="identity")
    >>> print(model.predict().params["rho"])
    [2.4 1.5]
    """
    warn_if_float32()
    spec = read_specification(family, formula, data, frequency, exposure, link, bins, fixed)
    values = coefficient_vector(spec.structure, params)
    if missing := [name for name in spec.structure.domains if name not in params]:
        raise ValueError(f"params lacks a value for: {', '.join(missing)}.")
    sizes = np.bincount(spec.membership, spec.frequencies, len(spec.covariates.exposure))
    result = Design(spec.structure, spec.labels, spec.covariates, sizes, values)
    result.predict()
    return result


def one_class(distribution: Distribution, fixed: Collection[str]) -> Design:
    """A single observation from `distribution`, as a regression without covariates."""
    family, params = distribution.family, distribution.params
    free = [name for name in params if name not in fixed]
    linked = Linked(family, frozenset(fixed), links=(DOMAIN_LINK,) * len(free))
    fixed_values = tuple(float(params[name]) if name in fixed else 1.0 for name in params)
    structure = Structure(linked, (None,) * len(free), fixed_values)
    values = coefficient_vector(structure, {name: params[name] for name in free})
    covariates = Covariates(np.ones((1, len(free))), np.ones(1))
    return Design(
        structure, Labels(1, membership=Opaque(np.zeros(1, int))), covariates, np.ones(1), values
    )
