"""What the main package and ``mirror-only`` declare. ``.ci/check-installs`` installs both."""

import runpy
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

pytestmark = pytest.mark.quick

ROOT = Path(__file__).parent.parent
WHOLE, MIRROR_ONLY = (
    tomllib.loads((folder / "pyproject.toml").read_text("utf-8"))["project"]
    for folder in (ROOT, ROOT / "mirror-only")
)


def test_both_name_the_python_that_they_need():
    assert WHOLE["requires-python"] == MIRROR_ONLY["requires-python"] == ">=3.11"


def test_the_build_hook_works_without_tomllib_so_that_pip_can_name_that_python(monkeypatch):
    class Hook:
        root = ROOT / "mirror-only"

    hatchling = SimpleNamespace(MetadataHookInterface=Hook)
    monkeypatch.setitem(sys.modules, "hatchling.metadata.plugin.interface", hatchling)
    monkeypatch.setitem(sys.modules, "tomli", tomllib)
    monkeypatch.setitem(sys.modules, "tomllib", None)  # as before Python 3.11
    metadata = {}
    runpy.run_path(Hook.root / "dependencies.py")["WithoutSolvers"]().update(metadata)
    left_out = set(WHOLE["dependencies"]) - set(metadata["dependencies"])
    assert {need[:5] for need in left_out} == {"numba", "highs"}
