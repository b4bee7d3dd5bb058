"""A real Dask scheduler, with worker processes, on loopback."""

import socket
import subprocess
import sys
import time

import pytest

from bidcast import InputError, LimitError, generate, simulate, solve, sweep
from bidcast.broadcast import Offer, Video
from bidcast.experiments import cluster
from bidcast.experiments.runner import Experiment, Series
from bidcast.experiments.sweeps import runs_csv
from bidcast.experiments.trials import Options, Setting

distributed = pytest.importorskip("distributed")

PLAN = [Series(Setting("radio", 500), ("mixed/greedy", "cycles/sqrt"), 40)]

# A nanny would restart the worker that the test kills, and could outlive the test.
WORKER = """
import asyncio, sys
from distributed import Worker

async def main():
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with Worker(sys.argv[1], nthreads=1, name=sys.argv[2], memory_limit=0, **options) as w:
        await w.finished()

asyncio.run(main())
"""


@pytest.fixture
def scheduler():
    with distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        protocol="tcp",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as running:
        yield running


@pytest.fixture
def start_worker(scheduler, tmp_path):
    processes = []

    def start(name, preamble=""):
        command = [sys.executable, "-c", preamble + WORKER, scheduler.scheduler_address, name]
        processes.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
        deadline = time.monotonic() + 120
        while name not in scheduler.scheduler.aliases:
            assert processes[-1].poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def run(folder, progress=None, **where):
    folder.mkdir(exist_ok=True)
    experiment = Experiment(PLAN, Options(payments=True), seed=7, **where)
    experiment.run(folder, progress)
    return runs_csv(experiment)


# This worker does one batch, then hangs in its second: it is sure to die with work in hand.
STALLING = """
import pathlib, time
from bidcast.experiments import trials

def measure(*args, calls=[], real=trials._measure):
    calls.append(1)
    if len(calls) > 5:
        pathlib.Path("stalled").touch()
        time.sleep(600)
    return real(*args)

trials._measure = measure
"""


def test_killing_a_worker_midway_changes_no_number(scheduler, start_worker, tmp_path):
    expected = run(tmp_path / "local", jobs=1)
    victim = start_worker("victim", STALLING)
    done_at_kill = []

    def kill_midway(stage, done, total):
        if done and not done_at_kill and (tmp_path / "stalled").exists():
            start_worker("survivor")
            victim.kill()
            done_at_kill.append(done)

    assert run(tmp_path / "dask", kill_midway, scheduler=scheduler.scheduler_address) == expected
    assert 0 < done_at_kill[0] < 80
    assert victim.wait() != 0


def test_a_worker_without_bidcast_gets_a_plain_message(scheduler, start_worker, tmp_path):
    start_worker("bare", "import sys; sys.modules['bidcast'] = None")
    with pytest.raises(InputError, match="install this version on every worker"):
        run(tmp_path, scheduler=scheduler.scheduler_address)


def test_a_lost_scheduler_ends_the_run(scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 3)
    with pytest.raises(LimitError, match="lost the scheduler"):
        run(tmp_path, lambda *_: scheduler.close(), scheduler=scheduler.scheduler_address)


def test_an_address_that_does_not_answer_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            run(tmp_path, scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
    with pytest.raises(InputError, match="cannot use the scheduler address"):
        run(tmp_path, scheduler="pigeon://127.0.0.1")


def test_a_users_functions_and_instances_run_on_the_cluster(scheduler, start_worker):
    def run(mechanism, **where):
        own = {"workloads": lambda n, seed: generate("dense", n, seed=seed), "clients": [5, 6]}
        return sweep(mechanism, **own, instances=generate("paper", 5), runs=2, **where).runs

    start_worker("only")
    address = scheduler.scheduler_address
    assert run(lambda i: solve(i, "pairs"), scheduler=address) == run(lambda i: solve(i, "pairs"))
    with pytest.raises(TypeError, match="len"):  # the user's own error, and no fault of a worker
        run(lambda i: solve(i) if len(i) == 5 else len(None), scheduler=address)


def test_a_simulation_with_a_users_policy_runs_on_the_cluster(scheduler, start_worker):
    policies = [Video(2), lambda now: Offer(now.earliest, 0.1 * now.losses)]
    options = {"viewers": 2, "rounds": 30, "runs": 2, "policies": policies, "pricing": "window"}
    start_worker("only")
    on_cluster = simulate(**options, scheduler=scheduler.scheduler_address)
    assert on_cluster.runs == simulate(**options).runs
