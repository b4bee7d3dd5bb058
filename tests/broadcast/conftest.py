from contextlib import ExitStack
from itertools import count
from subprocess import CompletedProcess

import pytest
from simulator.scripted import ScriptedWorld
from support.broadcast_mounts import Mounts
from support.broadcast_processes import PATIENCE, Processes


@pytest.fixture
def world(tmp_path):
    """Makes simulated networks."""
    states = (tmp_path / f"state-{number}" for number in count())
    with ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(
            ScriptedWorld(next(states), *args, **options)
        )


@pytest.fixture
def run(tmp_path):
    """Starts real servers and clients in ``tmp_path``, and ends them."""
    with Processes(tmp_path, forks=True) as processes:
        yield processes


@pytest.fixture
def cli(tmp_path_factory):
    """As for all tests, but in a fork."""

    def run(*args, **options):
        with Processes(tmp_path_factory.mktemp("cli"), forks=True) as processes:
            process = processes.bidcast(*args, **options)
            return CompletedProcess(args, process.wait(PATIENCE), process.output, process.log)

    return run


@pytest.fixture
def mounts():
    with Mounts() as private:
        yield private


@pytest.fixture(params=["mixed", "erasure"])
def code(request):
    """The options of a server, for each kind of code."""
    return "--code", request.param
