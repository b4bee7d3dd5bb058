import pytest
from support.broadcast_mounts import Mounts
from support.broadcast_processes import Processes
from support.broadcast_simulation import World


@pytest.fixture
def world(tmp_path):
    """Makes simulated networks."""
    made = []

    def make(*args, **options):
        made.append(World(tmp_path / f"state-{len(made)}", *args, **options))
        return made[-1]

    yield make
    for each in made:
        each.ledger.close(finished=True)


@pytest.fixture
def run(tmp_path):
    """Starts real servers and clients in ``tmp_path``, and ends them."""
    with Processes(tmp_path, forks=True) as processes:
        yield processes


@pytest.fixture
def mounts():
    with Mounts() as private:
        yield private


@pytest.fixture(params=["mixed", "erasure"])
def code(request):
    """The options of a server, for each kind of code."""
    return "--code", request.param
