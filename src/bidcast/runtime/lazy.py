"""Public names that load on first use."""

import sys
from collections.abc import Mapping
from importlib import import_module


def export(package: str, homes: Mapping[str, str]) -> None:
    """Give a package each name in ``homes``, from the submodule that it maps to."""
    namespace = vars(sys.modules[package])

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        namespace[name] = getattr(import_module(f"{package}.{homes[name]}"), name)
        return namespace[name]

    namespace.update(__all__=sorted(homes), __getattr__=load, __dir__=lambda: sorted(homes))
