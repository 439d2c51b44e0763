"""Argument parsing and output."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxqd.cli._lookup import find_data, find_family
from jaxqd.estimation._fit import fit
from jaxqd.estimation._mle import MLE
from jaxqd.estimation._qde import QDE
from jaxqd.estimation._result import Fit

_EXAMPLES = """examples:
  jaxqd fit horse_kicks --family poisson
  jaxqd fit saxony_boys --family "binomial(12)"
  jaxqd fit claims.csv --family negative_binomial --json
"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The exit code is 0 if a fit was made, whatever its status, and else 2."""
    options = _parser().parse_args(arguments)
    estimator = MLE() if options.estimator == "mle" else QDE()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            result = fit(find_family(options.family), find_data(options.data), estimator)
            print(json.dumps(_record(result), indent=2) if options.json else result.summary())
    except (ValueError, OSError) as error:
        print(f"jaxqd: error: {error}", file=sys.stderr)
        return 2
    for warning in caught:
        print(f"jaxqd: warning: {warning.message}", file=sys.stderr)
    return 0


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser("jaxqd", description="Fit count distributions.", **style)
    commands = parser.add_subparsers(dest="command", required=True)
    command = commands.add_parser("fit", help="fit a family to a frequency table", **style)
    command.add_argument(
        "data", metavar="DATA", help="a shipped data set's name, or a count,frequency CSV file"
    )
    command.add_argument("--family", required=True, metavar="NAME", help="a family's name")
    command.add_argument("--estimator", choices=["qde", "mle"], default="qde", help="default: qde")
    command.add_argument("--json", action="store_true", help="print JSON in place of a table")
    return parser


def _number(value: Any) -> float | None:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else None


def _record(result: Fit) -> dict[str, Any]:
    test = result.gof()
    return {
        "family": result.family.name,
        "estimator": repr(result.estimator),
        "n": _number(result.data.n),
        "range": [int(cell) for cell in result.range],
        "params": {name: _number(value) for name, value in result.params.items()},
        "stderr": {name: _number(value) for name, value in result.stderr.items()},
        "status": result.status,
        "message": result.message,
        "loglik": _number(result.loglik),
        "aic": _number(result.aic),
        "bic": _number(result.bic),
        "gof": {
            "statistic": _number(test.statistic),
            "df": int(test.df),
            "pvalue": _number(test.pvalue),
            "cells": test.cells.tolist(),
        },
    }
