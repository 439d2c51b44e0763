"""What each command does. It returns text, or with `--json` the data to print.

A command imports what only it needs.
"""

import inspect
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

import jaxqd
from jaxqd import families
from jaxqd._display import table
from jaxqd.cli import _lookup
from jaxqd.cli._lookup import find_counts, find_family, values_by_name
from jaxqd.cli._profile import profile_record, with_profile
from jaxqd.estimation._estimators import MLE, QDE, Estimator
from jaxqd.model._family import Family

_DRAWN_FAMILIES = 4
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def _fit(options: Namespace) -> Any:
    from jaxqd.fitting._fit import fit

    if _has_many(options):
        return _fit_many(options)
    _check_outputs(options)
    family, (data, dropped) = find_family(options.family), find_counts(options)
    result = fit(family, data, _estimator(options), **_given(options))
    _report_dropped(options, dropped)
    _draw(options, _panel("frequencies", result))
    if not options.json:
        return with_profile(result) if options.profile else result.summary()
    test = result.gof(method="distance" if data._lasts is None else "pearson")
    return _fit_record(options, result) | {
        "dropped": dropped,
        "range": [int(cell) if cell == cell else None for cell in map(float, result.range)],
        "gof": {name: getattr(test, name) for name in ("statistic", "df", "pvalue", "cells")},
    }


def _compare(options: Namespace) -> Any:
    from jaxqd.fitting._compare import compare_with_fits

    has_many = _has_many(options)
    _check_outputs(options, options.output)
    named, estimator = bool(options.family), _estimator(options)
    if options.formula is not None:
        from jaxqd.cli._regression import compare_models

        frame, n, dropped = compare_models(options, estimator)
    else:
        for option in ("also", "exposure", "trials"):
            if getattr(options, option):
                raise ValueError(f"--{option} needs --formula.")
        members = {text: find_family(text) for text in options.family or ()}
        members = members or {family.name: family for family in families.CATALOGUE}
        if has_many:
            return _compare_many(options, members)
        data, dropped = find_counts(options)
        frame, n = compare_with_fits(members, data, estimator), data.n
    refused = [] if named else frame.index[frame.status == "refused"].tolist()
    if len(refused) == len(frame):
        raise ValueError(f"no family of the catalogue takes these data. {frame.message.iloc[0]}")
    frame = frame.drop(refused)
    _report_dropped(options, dropped)
    fits = frame.pop("fit")[frame.aic.notna()].tolist()
    _draw(options, _panel("frequencies", fits if named else fits[:_DRAWN_FAMILIES]))
    if options.json:
        return {
            "n": n,
            "dropped": dropped,
            "estimator": repr(estimator),
            "fits": _records(frame),
            "refused": refused,
        }
    columns = ["loglik", "aic", "bic", "delta_aic", "pearson_pvalue"]
    rows = [["family", *columns, "status"]]
    rows += [
        [str(n), *(_number(r[c], ".3f") for c in columns), r.status] for n, r in frame.iterrows()
    ]
    details = [
        f"{name}: {', '.join(f'{key} = {x:.5g}' for key, x in row.params.items())}"
        + f"{'. ' * bool(row.params and row.message)}{row.message}"
        for name, row in frame.iterrows()
    ]
    details += [f"\nThese cannot take the data: {', '.join(refused)}."] * bool(refused)
    return "\n".join([*table(rows), "", *details])


def _has_many(options: Namespace) -> bool:
    for option in ("header", "labels"):
        if getattr(options, option) is not None and not options.rows:
            raise ValueError(f"--{option} and --no-{option} are for --rows.")
    if options.output and not (options.by or options.rows):
        raise ValueError("--output is for --by or --rows.")
    if options.output and Path(options.output).suffix.lower() in (".xlsx", ".xls", ".json"):
        raise ValueError("--output writes CSV, so give it a name that ends in .csv.")
    paths = [Path(name) for name in (options.output, options.data) if name]
    if options.output and all(map(Path.exists, paths)) and Path.samefile(*paths):
        raise ValueError("--output would overwrite the data.")
    return bool(options.by or options.rows)


def _fit_many(options: Namespace) -> Any:
    from jaxqd.cli._many import find_tables, fit_each, results

    _check_outputs(options, options.output)
    family, (tables, dropped) = find_family(options.family), find_tables(options)
    fits = fit_each(family, tables, _estimator(options), **_given(options))
    fits._warn()
    _report_dropped(options, dropped)
    _draw(options, *(_panel("estimates", fits, parameter=name) for name in fits._structure.domains))
    record = {"family": family.name, "estimator": repr(fits.estimator), "dropped": dropped}
    frame = fits.to_frame(method="profile" if options.profile else "wald")
    return results(options, frame, record)


def _compare_many(options: Namespace, members: dict[str, Family]) -> Any:
    from jaxqd.cli._many import compare_each, find_tables, results

    if options.plot:
        raise ValueError("compare has no plot of many data sets. Drop --plot, or use fit.")
    (tables, dropped), estimator = find_tables(options), _estimator(options)
    frame, refused = compare_each(members, tables, estimator, bool(options.family))
    _report_dropped(options, dropped)
    if refused:
        print(f"jaxqd: these take none of the data sets: {', '.join(refused)}.", file=sys.stderr)
    record = {"dropped": dropped, "estimator": repr(estimator), "refused": refused}
    return results(options, frame, record)


def _regress(options: Namespace) -> Any:
    from jaxqd.cli._regression import fit_model

    _check_outputs(options)
    result = fit_model(options, _estimator(options), **_given(options))
    dropped = result.design._labels.dropped
    _report_dropped(options, dropped)
    _draw(options, _panel("rootogram", result))
    if not options.json:
        return with_profile(result) if options.profile else result.summary()
    return _fit_record(options, result) | {
        "dropped": dropped,
        "coefficients": _records(result.coefficients()),
    }


def _simulate(options: Namespace) -> Any:
    from jaxqd.studies._simulate import simulate
    from jaxqd.studies._study import HEADLINES

    _check_outputs(options, options.save, options.checkpoint)
    family, truth = find_family(options.family), values_by_name(options.params)
    if truth.keys() != family.params.keys():
        example = " ".join(f"{name}=..." for name in family.params)
        raise ValueError(f"{family.name} needs its true values as --params {example}")
    if not 0 <= options.seed < 2**63:
        raise ValueError("--seed must be from 0 to 2^63 - 1.")
    study = simulate(
        family(**truth),
        options.n,
        options.replicates,
        jax.random.key(options.seed),
        options.fit and find_family(options.fit),
        _estimator(options),
        fixed=values_by_name(options.fixed),
        checkpoint=options.checkpoint,
    )
    if options.save:
        study.save(options.save)
    summary, setting = study.summary(), study._setting
    panels = [_panel("sampling_distribution", study, parameter=name) for name in summary.index]
    _draw(options, *panels, _panel("pvalues", study))
    if options.json:
        record = {"distribution": setting.drawn_from, "family": setting.fitted}
        sizes = {"estimator": setting.estimator, "n": setting.n, "replicates": len(study.pvalue)}
        return record | sizes | {"failures": study.failures, "summary": _records(summary)}
    rows = [[str(n), *(_number(x, ".4g") for x in r)] for n, r in summary[HEADLINES].iterrows()]
    return "\n".join([repr(study)[1:-1], "", *table([["", *HEADLINES], *rows])])


def _families(options: Namespace) -> Any:
    if options.name is None:
        records = [_family_record(name, getattr(families, name)) for name in _lookup.NAMES]
        if options.json:
            return {"families": records}
        width = max(len(record["name"]) for record in records)
        return "\n".join(f"{record['name']:{width}}  {record['summary']}" for record in records)
    is_named = options.name in _lookup.NAMES
    entry = getattr(families, options.name) if is_named else find_family(options.name)
    record = _family_record(options.name if is_named else entry.name, entry)
    if options.json:
        return record
    domains = ", ".join(f"{name} in {domain}" for name, domain in record["params"].items())
    return f"{record['name']}: {domains}\n\n{record['description']}".strip()


def _family_record(name: str, entry: Any) -> dict[str, Any]:
    """A constructor is described by one of its families."""
    family = entry if isinstance(entry, Family) else entry(2)
    return {
        "name": name if family is entry else f"{name}({_lookup.argument_of(name)})",
        "params": {key: repr(domain) for key, domain in family.params.items()},
        "summary": f"{', '.join(family.params)}; from {family.start}",
        "description": inspect.cleandoc(entry.__doc__ or ""),
    }


def _estimator(options: Namespace) -> Estimator:
    return MLE() if options.estimator == "mle" else QDE()


def _given(options: Namespace) -> dict[str, Any]:
    return {"init": values_by_name(options.init), "fixed": values_by_name(options.fixed)}


def _report_dropped(options: Namespace, rows: int) -> None:
    if rows or options.missing == "drop":
        print(f"jaxqd: dropped {rows:,} incomplete row{'s' * (rows != 1)}.", file=sys.stderr)


def _fit_record(options: Namespace, result: Any) -> dict[str, Any]:
    names = ("params", "stderr", "status", "message", "loglik", "aic", "bic")
    record = {"family": result.family.name, "estimator": repr(result.estimator), "n": result._n}
    record |= {name: getattr(result, name) for name in names}
    return record | ({"profile": profile_record(result)} if options.profile else {})


def _records(frame: Any) -> list[dict[str, Any]]:
    return frame.reset_index().to_dict("records")


def _number(value: float, style: str) -> str:
    return f"{value:{style}}" if value == value else ""


def _check_outputs(options: Namespace, *others: str | None) -> None:
    """Before the work, so that none of it is lost."""
    if options.plot and Path(options.plot).suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot needs a name that ends in one of {', '.join(_PICTURES)}.")
    for path in map(Path, filter(None, (options.plot, *others))):
        if path.is_dir() or not path.parent.is_dir():
            cause = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise ValueError(f"{path} cannot be written: {cause}.")


def _panel(name: str, result: Any, **options: Any) -> Callable[[Any], Any]:
    """The plots are loaded only if one is drawn."""
    return lambda ax: getattr(jaxqd.plot, name)(result, ax, **options)


def _draw(options: Namespace, *panels: Callable[..., Any]) -> None:
    """A result that has nothing to draw is still printed."""
    if not options.plot:
        return
    from matplotlib.figure import Figure

    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure((6 if columns == 1 else 4.5 * columns, 3.8 * rows), 150, layout="constrained")
    for index, panel in enumerate(panels):
        ax = figure.add_subplot(rows, columns, index + 1)
        try:
            panel(ax)
        except (ValueError, TypeError) as error:
            ax.set_axis_off()
            warnings.warn(f"A plot is left blank. {error}", RuntimeWarning, stacklevel=1)
    figure.savefig(options.plot)


COMMANDS = {
    "fit": _fit,
    "compare": _compare,
    "regress": _regress,
    "simulate": _simulate,
    "families": _families,
}
