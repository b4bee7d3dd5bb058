import compileall
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.broadcast_processes import Processes

COMMITS = {  # by the protocol that each speaks
    1: "bfc8960346923f73f2ed6567b4919a5ac075ce4d",
    2: "2b4f1e9a998f70e8264c8a67e525ac47747c330e",
    3: "130b294664a04a4cf64ca396e4dcd59b799d851d",
}


@pytest.fixture
def run(tmp_path):
    with Processes(tmp_path, forks=True) as processes:
        yield processes


@pytest.fixture(scope="session")
def releases(tmp_path_factory):
    """For each old protocol, the environment in which ``python -m bidcast`` is its release."""
    environments, checkout = {}, Path(__file__).parents[2]
    for protocol, commit in COMMITS.items():
        root = tmp_path_factory.mktemp("release")
        archive = "git", "archive", "--output", root / "src.tar", commit, "src"
        if not shutil.which("git") or subprocess.run(archive, cwd=checkout).returncode:
            pytest.skip("the released commits are not in this checkout's history")
        subprocess.run([sys.executable, "-m", "tarfile", "-e", root / "src.tar", root], check=True)
        compileall.compile_dir(root / "src", quiet=2)  # once, and not in each process
        environments[protocol] = {"PYTHONPATH": str(root / "src")}
    return environments
