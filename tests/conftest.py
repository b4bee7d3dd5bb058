import compileall
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from bidcast.compiler import compiling

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=3000)
settings.load_profile("quick")

# A background job starts with Ctrl-C ignored, and would hand that on to the processes under test.
signal.signal(signal.SIGINT, signal.default_int_handler)

ROOT = Path(__file__).parent.parent


def pytest_sessionstart():
    """Under PYTHONDONTWRITEBYTECODE, each process that a test starts would compile bidcast anew."""
    compileall.compile_dir(ROOT / "src", quiet=2)


@pytest.fixture(scope="session", autouse=True)
def native_kernels():
    """Test the machine code, however small the instance. tests/compiler tests the interpreter."""
    with compiling():
        yield


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """What fetches remember of their folders stays out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BIDCAST_FOLDER_CACHE", str(tmp_path_factory.mktemp("folder-cache")))
        yield


@pytest.fixture
def spy(monkeypatch):
    """``spy(owner, name)`` gives a list that gains the arguments of each call of that function.

    With ``instead``, that runs in its place. The list then shows that an injected fault fired.
    """

    def watch(owner, name, instead=None):
        calls, function = [], instead or getattr(owner, name)

        def noted(*args, **options):
            calls.append(args)
            return function(*args, **options)

        monkeypatch.setattr(owner, name, noted)
        return calls

    return watch


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and public data, which is not part of the project."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("../shared, with the reference cases and public data, is absent")
    return folder


@pytest.fixture(scope="session")
def example():
    return ROOT / "examples" / "round.json"


@pytest.fixture(scope="session")
def cli():
    """Run ``bidcast`` in a process of its own; the result has returncode, stdout and stderr."""

    def run(*args, timeout=300, **options):
        command = [sys.executable, "-m", "bidcast", *map(str, args)]
        return subprocess.run(
            command, capture_output=True, encoding="utf-8", timeout=timeout, **options
        )

    return run
