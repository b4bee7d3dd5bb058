"""A build hook that takes the main project's dependencies, less those of the solvers."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface

# pip learns which Python is needed only from the metadata, so this hook must run on older ones too.
try:
    import tomllib
except ModuleNotFoundError:
    import tomli as tomllib  # Hatchling brings it there

_SOLVERS = "numba", "llvmlite", "highspy"


class WithoutSolvers(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        whole = tomllib.loads((Path(self.root).parent / "pyproject.toml").read_text("utf-8"))
        needs = whole["project"]["dependencies"]
        metadata["dependencies"] = [need for need in needs if not need.startswith(_SOLVERS)]
