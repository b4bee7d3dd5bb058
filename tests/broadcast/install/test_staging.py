"""``--stage``, ``activate`` and ``--before``: a release that is whole, and not yet in use."""

import json
from pathlib import Path

import pytest
from support.broadcast_processes import wait_until
from support.broadcast_site import fails_for, logging_as

from bidcast.broadcast import TransferError, activate
from bidcast.model.errors import InputError

EXEC = logging_as("exec")


def test_a_staged_release_is_put_in_use_later_without_the_server(site, run):
    site.take()
    second = site.ship("v2")
    receipt = json.loads(site.start("--stage", "--json", "--exec", EXEC).ends().output)
    assert (receipt["staged"], receipt["release"], site.version()) == (True, second, "v1")
    client = site.client()
    assert (client["staged"], client["behind"], client["release_name"]) == (second, True, "v1")
    assert "staged: 1" in run.bidcast("status", site.address).ends().output
    site.close()
    assert "is now release 'v2'" in run.bidcast("activate", site.into, "--exec", EXEC).ends().output
    assert activate(site.into, exec=EXEC) == second
    assert (site.version(), site.log()) == ("v2", ["exec-v2"])


def test_activate_runs_beside_a_follower_which_reports_each_verdict(site):
    follower = site.follow("--stage")
    assert site.version() is None
    activate(site.into)
    site.comes_to_run("v1")
    second = site.ship("v2")
    wait_until(lambda: site.client()["staged"] == second)
    with pytest.raises(TransferError, match="rolled back, since --check exited with status 1"):
        activate(site.into, check=fails_for("v2"))
    wait_until(lambda: site.client()["hook_failure"])
    follower.stop()
    site.follow("--stage").says("is not taken again")
    activate(site.into, release="v2")
    site.comes_to_run("v2")


def test_a_follower_leaves_a_trial_of_activate_to_activate(site, run):
    site.take()
    site.ship("v2")
    site.take(stage=True)
    hooks = "--exec", "kill -9 $PPID", "--check", "false"
    assert run.bidcast("activate", site.into, *hooks).wait() == -9
    site.take(stage=True)
    assert site.client()["on_trial"]
    run.bidcast("activate", site.into, *hooks).ends(1)
    assert site.version() == "v1"


def test_only_the_release_on_offer_stays_staged(site):
    site.take()
    for version in ("v2", "v3"):
        site.ship(version)
        site.take(stage=True)
    assert site.kept() == ["v1", "v3"]
    site.ship("v1")
    assert not site.take(stage=True).staged
    activate(site.into)
    assert site.version() == "v1"


def test_a_staged_release_that_was_altered_is_not_put_in_use_until_it_is_mended(site):
    site.take()
    second = site.ship("v2")
    site.take(stage=True)
    (site.into / "releases" / second / "version").write_text("v9")
    with pytest.raises(TransferError, match="stays staged, since 'version' has been written to"):
        activate(site.into)
    assert site.version() == "v1"
    site.take(stage=True)
    activate(site.into)
    assert site.version() == "v2"


def test_before_sees_the_staged_folder_and_can_keep_it_staged(site):
    site.take()
    site.ship("v2")
    with pytest.raises(TransferError, match="stays staged, since --before exited with status 1"):
        site.take(before=f"{logging_as('before')}; false", exec=EXEC)
    assert site.take(before="cat into/current/version > seen", exec=EXEC).received == 0
    assert (site.log(), Path("seen").read_text()) == (["before-v2", "exec-v2"], "v1")


def test_a_follower_asks_again_even_without_the_server(site):
    site.follow("--before", "test -e ready")
    assert "--before exited with status 1" in site.client()["note"]
    site.close()
    Path("ready").touch()
    wait_until(lambda: site.version() == "v1")


def test_what_cannot_work_is_refused(site, tmp_path):
    with pytest.raises(InputError, match="--stage needs --keep"):
        site.take(keep=None, stage=True)
    with pytest.raises(InputError, match="--hook-timeout must be a number, above 0"):
        site.take(hook_timeout=0)
    with pytest.raises(InputError, match="no release is kept here"):
        activate(tmp_path)
    site.take()
    with pytest.raises(InputError, match=r"no kept release is 'v7'; here are 'v1'"):
        activate(site.into, release="v7")
