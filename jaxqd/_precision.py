"""Float64 for the whole process, whether JAX is imported before this package or after it."""

import os
import sys
from importlib.machinery import ModuleSpec
from typing import Any


def turn_on_float64() -> None:
    """Setting `JAX_ENABLE_X64` would be simpler, but child processes would inherit it."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport:
    """Finds JAX as the other finders do, and configures it once it has loaded."""

    def find_spec(self, name: str, *where: Any) -> ModuleSpec | None:
        if name != "jax":
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _AfterImport))
        spec = next(filter(None, (finder.find_spec(name, *where) for finder in others)), None)
        if spec is not None:
            loader: Any = spec.loader
            load = loader.exec_module

            def load_and_configure(module: Any) -> None:
                del loader.exec_module
                load(module)
                if module.__name__ == "jax":
                    sys.meta_path.remove(self)
                    turn_on_float64()

            loader.exec_module = load_and_configure
        return spec
