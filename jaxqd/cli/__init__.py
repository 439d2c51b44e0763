"""The `jaxqd` command."""

from jaxqd.cli._main import main

__all__ = ["main"]
