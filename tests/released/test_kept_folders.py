"""The signed folders and the folders of ``--keep`` that the third release left on disk.

Each kept folder took v1 and then v2. In ``failed`` the hook of v3 failed, in ``withdrawn`` the
operator rolled v3 back, and in ``cut-short`` the fetch was killed during that hook.
"""

import json
import os
import subprocess
from pathlib import Path

import pytest
from support.broadcast_folders import describe
from support.broadcast_processes import make_key

from bidcast.broadcast import Server, TransferError, fetch, rollback, sign

HERE = Path(__file__).parent / "third"
STORED = json.loads((HERE / "folders.json").read_text("utf-8"))
IDS = STORED["ids"]

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="the signatures name root as the owner")


@pytest.fixture(autouse=True)
def _unpacked(tmp_path, monkeypatch):
    # Python's own tarfile would round the times, which are signed.
    subprocess.run(["tar", "-xpzf", HERE / "folders.tar.gz"], cwd=tmp_path, check=True)
    monkeypatch.chdir(tmp_path)
    Path("hooks").touch()


def take(version, into, *, verdict="true", trust=(HERE / "key.pub",), **options):
    """Fetch with the options that made the folders. The hook logs its release in ``hooks``."""
    Path("verdict").write_text(verdict)
    with Server(f"signed/{version}", "state", code="erasure", port=0) as server:
        return fetch(server.address, into, keep=3, trust=trust, exec=STORED["hook"], **options)


def in_use(folder):
    return Path(folder, "current/version").read_text()


def hooks_run():
    return Path("hooks").read_text().split()


def test_a_signed_folder_is_served_and_trusted_under_its_id():
    receipt = take("v1", "new")
    assert (receipt.release, receipt.release_name) == (IDS["v1"], "v1")
    assert describe("new/current/") == describe("signed/v1/")


def test_signing_it_again_gives_the_same_id():
    make_key(Path("key"))
    assert sign("signed/v1", "key") == IDS["v1"]


@pytest.mark.parametrize("folder", ["plain", "failed", "withdrawn"])
def test_the_release_in_use_is_neither_bought_nor_hooked_again(folder):
    program = Path(folder, "current/bin/start")
    before = program.stat().st_ino
    assert take("v2", folder).received == 0
    assert (in_use(folder), hooks_run(), program.stat().st_ino) == ("v2", [], before)


def test_a_newer_release_is_built_from_the_kept_ones_which_stay_as_the_way_back():
    receipt = take("v3", "plain")
    assert receipt.found >= Path("signed/v3/data/squares").stat().st_size
    assert (in_use("plain"), hooks_run()) == ("v3", ["v3"])
    assert [rollback("plain"), rollback("plain")] == [IDS["v2"], IDS["v1"]]
    assert describe("plain/current/") == describe("signed/v1/")


@pytest.mark.parametrize(
    ("folder", "earlier"),
    [("plain", "v1"), ("failed", "v1"), ("withdrawn", "v1"), ("cut-short", "v2")],
)
def test_a_rollback_needs_no_fetch_first(folder, earlier):
    assert (rollback(folder), in_use(folder)) == (IDS[earlier], earlier)


def test_a_release_that_was_signed_earlier_is_still_refused():
    with pytest.raises(TransferError, match="signed before"):
        take("v1", "plain")
    assert in_use("plain") == "v2"


@pytest.mark.parametrize(
    ("folder", "why"), [("failed", "exited with status 1"), ("withdrawn", "rolled back")]
)
def test_a_held_release_stays_held_until_it_is_asked_for(folder, why):
    with pytest.raises(TransferError, match=why):
        take("v3", folder)
    assert (in_use(folder), hooks_run()) == ("v2", [])
    take("v3", folder, release="v3")
    assert (in_use(folder), hooks_run()) == ("v3", ["v3"])


@pytest.mark.parametrize("folder", ["failed", "withdrawn"])
def test_a_new_signature_lifts_the_hold(folder):
    public = make_key(Path("key"))
    sign("signed/v3", "key", name="v3")
    take("v3", folder, trust=[HERE / "key.pub", public])
    assert (in_use(folder), hooks_run()) == ("v3", ["v3"])


def test_a_hook_that_was_cut_short_runs_once_more():
    for _ in range(2):
        take("v3", "cut-short")
    assert (in_use("cut-short"), hooks_run()) == ("v3", ["v3"])


def test_if_that_hook_fails_the_release_before_is_in_use_again():
    with pytest.raises(TransferError, match="exited with status 1"):
        take("v3", "cut-short", verdict="false")
    assert in_use("cut-short") == "v2"
