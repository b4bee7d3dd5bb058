import os
import sys
import tempfile
from types import ModuleType

import pytest

from bidcast.runtime import cache


def test_editing_a_callee_changes_the_callers_fingerprint(tmp_path, monkeypatch):
    for name in ("callee", "caller"):
        module = ModuleType(f"bidcast.{name}")
        module.__file__ = str(tmp_path / name)
        (tmp_path / name).write_text("one")
        monkeypatch.setitem(sys.modules, module.__name__, module)
    module.helper = type("Helper", (), {"__module__": "bidcast.callee"})
    before = cache.fingerprint("bidcast.caller")
    (tmp_path / "callee").write_text("two")
    cache._source_digest.cache_clear()
    assert cache.fingerprint("bidcast.caller") != before


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_temporary_folder_is_used_only_if_private(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    private = tmp_path / f"bidcast-kernels-{os.getuid()}"
    assert private in list(cache._candidates())
    private.chmod(0o777)
    assert private not in list(cache._candidates())
