"""The import order of the folders, and the one place that knows jaxopt."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxqd

ROOT = Path(jaxqd.__file__).parent
ORDER = [
    "_precision",
    "_runtime",
    "_arrays",
    "_display",
    "data",
    "datasets",
    "model",
    "families",
    "estimation",
    "inference",
    "simulation",
    "fitting",
    "studies",
    "aggregate",
    "plot",
    "cli",
]


def imports(path):
    """Those at the top of a module. A result's convenience method imports inside itself."""
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_a_folder_imports_only_from_those_before_it():
    paths = list(ROOT.glob("*/**/*.py"))
    assert len(paths) > 50
    for path in paths:
        own = ORDER.index(path.relative_to(ROOT).parts[0])
        used = [name.split(".")[1] for name in imports(path) if name.startswith("jaxqd.")]
        assert all(ORDER.index(name) <= own for name in used), path


def test_only_the_solver_imports_jaxopt():
    users = [path.name for path in ROOT.rglob("*.py") if "import jaxopt" in path.read_text("utf-8")]
    assert users == ["_solver.py"]


@pytest.mark.parametrize(
    ("code", "setting", "expected"),
    [
        ("import jaxqd, jax", None, "float64"),
        ("import jax, jaxqd", None, "float64"),
        # Loading the package leaves the devices to be chosen.
        (
            "from jaxqd import *; import jax; jax.config.update('jax_num_cpu_devices', 2)",
            None,
            "float64",
        ),
        ("import jaxqd, jax", "0", "float32"),
        # The package's modules first load inside a trace.
        (
            "import jaxqd as qd, jax; jax.jit(lambda x: qd.families.poisson(lam=x).pmf(1))(1.0); "
            "qd.families.poisson(lam=1.0); from jaxqd import *; fit",
            None,
            "float64",
        ),
    ],
)
def test_importing_turns_on_float64(code, setting, expected):
    environment = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"}
    environment |= {"JAX_ENABLE_X64": setting} if setting else {}
    command = [sys.executable, "-c", f"{code}; print(jax.dtypes.canonicalize_dtype(float))"]
    assert subprocess.check_output(command, env=environment, text=True).strip() == expected
