"""Hooks and verdicts, where a trial meets a stop, a restart, a renewal or another release."""

import os
import signal
import socket
from pathlib import Path

import pytest
from support.broadcast_processes import PATIENCE, wait_until
from support.broadcast_site import VERSION, fails_for, logging_as

from bidcast.broadcast import TransferError, fetch, rollback, wait_for_release
from bidcast.model.errors import LimitError

EXEC, UNDO = logging_as("exec"), logging_as("undo")
KILL = "kill -9 $PPID"


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def pid_in(path):
    return int(wait_until(lambda: Path(path).exists() and Path(path).read_text()))


@pytest.fixture
def nowhere():
    """An address at which no server listens."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{bound.getsockname()[1]}"


def test_a_renewal_changes_only_the_signature(site):
    site.take(exec=EXEC)
    current = site.into / "current"
    before = {path.name: path.stat().st_ino for path in (current.resolve(), *current.iterdir())}
    site.sign("renewed", expires=30)
    assert site.take(exec="exit 1").release_name == "renewed"
    after = {path.name: path.stat().st_ino for path in (current.resolve(), *current.iterdir())}
    assert {name for name in before | after if before[name] != after[name]} == {".bidcast-release"}
    signatures = {(folder / ".bidcast-release").read_bytes() for folder in (current, site.served)}
    assert (len(signatures), site.log()) == (1, ["exec-v1"])


@pytest.mark.parametrize("ending", ["exec sleep 600", "trap 'exit 1' TERM; sleep 600 & wait"])
def test_a_hook_that_is_stopped_together_with_its_fetch_is_resumed(site, ending):
    site.take()
    site.ship("v2")
    hook = f"test -e pid || {{ echo $$ > pid; {ending}; }}; {EXEC}"
    follower = site.start("--follow", "--exec", hook)
    os.kill(pid_in("pid"), signal.SIGTERM)
    follower.stop()
    site.take(exec=hook)
    assert (site.version(), site.log()) == ("v2", ["exec-v2"])


def test_a_failure_goes_back_to_the_last_release_that_passed(site):
    site.take(keep=1)
    site.ship("v2")
    assert site.start("--keep", 1, "--exec", KILL).wait() == -9
    site.ship("v3")
    with pytest.raises(TransferError, match=r"'v3' .* is rolled back, .* 'v1' .* is in use again"):
        site.take(keep=1, exec=f"{EXEC}; false", on_rollback=UNDO)
    assert (site.version(), site.log()) == ("v1", ["exec-v2", "undo-v1", "exec-v3", "undo-v1"])


@pytest.mark.parametrize("keep", [2, None])
def test_a_hook_runs_when_another_release_may_be_running(site, keep):
    hook = f"{EXEC}; {fails_for('v2')}"
    site.take(keep=keep, exec=hook)
    site.ship("v2")
    with pytest.raises(TransferError, match="exited with status 1"):
        site.take(keep=keep, exec=hook)
    site.ship("v1")
    for _ in range(2):
        site.take(keep=keep, exec=hook)
    assert site.log() == ["exec-v1", "exec-v2", "exec-v1"]


def test_a_failed_restart_of_the_proven_release_leaves_it_in_use(site):
    site.take()
    (site.into / "current/file-0").unlink()
    with pytest.raises(TransferError, match="are here, but --exec exited with status 1"):
        site.take(exec="false")
    assert site.version() == "v1"
    site.take(exec=EXEC)
    assert site.log() == ["exec-v1"]


def test_a_check_that_was_cut_short_runs_again_without_the_server(site, nowhere):
    site.take()
    site.ship("v2")
    hooks = "--exec", EXEC, "--on-rollback", UNDO
    check = f"test -e once || {{ touch once; {KILL}; }}; false"
    assert site.start(*hooks, "--check", check).wait() == -9
    assert site.version() == "v2"
    site.start(*hooks, "--check", check, "--patience", 0.1, address=nowhere).ends(1)
    assert (site.version(), site.log()) == ("v1", ["exec-v2", "undo-v1"])


def test_with_a_check_a_hook_that_restarts_the_fetch_runs_once(site):
    hooks = {"exec": f"{EXEC}; {KILL}", "check": logging_as("check")}
    assert site.start("--exec", hooks["exec"], "--check", hooks["check"]).wait() == -9
    for _ in range(2):
        site.take(**hooks)
    assert site.log() == ["exec-v1", "check-v1"]


@pytest.mark.parametrize("keep", [("--keep", 2), ()])
def test_without_a_check_three_such_trials_are_a_failure(site, run, keep):
    args = "fetch", site.address, "--into", site.into, *keep, "--exec", f"{EXEC}; {KILL}"
    assert [run.bidcast(*args).wait() for _ in range(3)] == [-9] * 3
    assert "--exec was cut short 3 times" in run.bidcast(*args).ends(1).log
    assert site.log() == ["exec-v1"] * 3


def test_a_rollback_hook_that_was_cut_short_runs_again(site):
    site.take()
    site.ship("v2")
    assert site.start("--exec", "false", "--on-rollback", KILL).wait() == -9
    with pytest.raises(TransferError, match="not taken again"):
        site.take(exec="false", on_rollback=UNDO)
    assert site.log() == ["undo-v1"]


STUBBORN = "timeout 600 sh -c 'trap \"\" TERM; echo $$ > pid; sleep 600'; true"


def test_all_of_a_hook_ends_when_its_time_is_up(site):
    site.take()
    site.ship("v2")
    with pytest.raises(TransferError, match=r"rolled back, since --check ran out of its 2 s"):
        site.take(check=STUBBORN, hook_timeout=2)
    assert (site.version(), is_running(pid_in("pid"))) == ("v1", False)


def test_all_of_a_hook_ends_with_the_timeout_of_the_fetch(site):
    site.take(stage=True)
    with pytest.raises(LimitError, match="a hook was still running"):
        site.take(exec=STUBBORN, timeout=4)
    assert not is_running(pid_in("pid"))


def test_the_hook_of_a_killed_fetch_ends_before_the_next_one_begins(site):
    killed = site.start("--exec", STUBBORN)
    pid = pid_in("pid")
    killed.kill()
    killed.wait()
    site.take(exec=f"! grep -qs '^State:.[^Z]' /proc/{pid}/status")
    assert site.version() == "v1"


def test_what_a_successful_hook_leaves_running_is_spared(site):
    site.take(exec="sleep 600 > /dev/null 2>&1 & echo $! > pid")
    pid = pid_in("pid")
    assert is_running(pid)
    os.kill(pid, signal.SIGKILL)


def test_a_hook_inherits_no_options(site, monkeypatch):
    monkeypatch.setenv("BIDCAST_EXEC", "env > environment")
    monkeypatch.setenv("BIDCAST_FETCH_BID", "1")
    site.start().ends()
    names = {line.partition("=")[0] for line in Path("environment").read_text().splitlines()}
    assert {name for name in names if name.startswith("BIDCAST_")} - {"BIDCAST_FOLDER_CACHE"} == {
        "BIDCAST_RELEASE_ID",
        "BIDCAST_RELEASE_NAME",
        "BIDCAST_RELEASE_DIR",
        "BIDCAST_PREVIOUS_ID",
    }


def test_waiting_after_a_new_signature_waits_for_the_retry(site):
    site.follow("--check", f"{fails_for('v2')} || {{ test -e mended && sleep 1; }}")
    site.ship("v2")
    with pytest.raises(TransferError, match="--check exited with status 1"):
        wait_for_release(site.address, timeout=PATIENCE)
    Path("mended").touch()
    site.sign("v2")
    wait_for_release(site.address, timeout=PATIENCE)
    assert site.version() == "v2"


def test_a_fetch_that_loses_the_server_during_its_hook_still_counts_as_finished(site, run):
    run.state = site.root / "other-state"
    server = run.serve(*(options := ("--code", "erasure", "--exit-after", 1)))
    hook = "touch begun; until test -e go; do sleep 0.05; done"
    taking = site.start("--exec", hook, "--patience", PATIENCE, address=server.address)
    wait_until(Path("begun").exists)
    server.kill()
    server.wait()
    server = run.serve(*options, port=server.port)
    Path("go").touch()
    taking.ends()
    assert "'c' finished" in server.ends().log


def test_a_rollback_during_a_hook_stands(site, run):
    site.take()
    site.ship("v2")
    taking = site.start("--exec", "touch begun; until test -e go; do sleep 0.05; done")
    wait_until(Path("begun").exists)
    rollback(site.into)
    Path("go").touch()
    assert "was rolled back here" in taking.ends(1).log
    assert site.version() == "v1"


@pytest.mark.parametrize("keep", [2, None])
def test_a_change_outside_the_patterns_causes_no_switch_and_no_hook(site, keep):
    options = {"patterns": ["a", "version"], "exec": EXEC, "keep": keep}
    site.ship("v1", {"a/x": b"1", "b/x": b"1"})
    site.take(**options)
    folder = (site.into / "current").resolve()
    second = site.ship("v1", {"b/x": b"2"})
    assert site.take(**options).release == second
    assert ((site.into / "current").resolve(), site.log()) == (folder, ["exec-v1"])
    assert not site.client()["behind"]
    site.ship("v1", {"a/x": b"2"})
    site.take(**options)
    assert site.log() == ["exec-v1"] * 2


def test_in_place_nothing_changes_until_before_agrees(site):
    site.take(keep=None)
    site.ship("v2")
    with pytest.raises(TransferError, match="is not fetched, since --before exited with status 1"):
        site.take(keep=None, before="false")
    assert (site.into / "version").read_text() == "v1"
    fetch(site.address, site.into, before=f"{VERSION} > seen")
    assert (Path("seen").read_text(), (site.into / "version").read_text()) == ("v1", "v2")


def test_in_place_a_failed_check_is_a_verdict(site):
    for message in ("are here, but --check exited", "is not taken again"):
        with pytest.raises(TransferError, match=message):
            site.take(keep=None, exec=EXEC, check="false")
    assert site.log() == ["exec-v1"]
