"""The import order of the folders, and the one place that knows jaxopt."""

import ast
from pathlib import Path

import jaxqd

ROOT = Path(jaxqd.__file__).parent
ORDER = [
    "_runtime",
    "data",
    "datasets",
    "model",
    "families",
    "estimation",
    "inference",
    "simulation",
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
