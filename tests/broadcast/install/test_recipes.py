"""The manual's recipes that its own ``console`` blocks cannot run, taken from its pages."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.broadcast_folders import describe
from support.broadcast_processes import wait_until, write_tree

import bidcast

DOCS = Path(__file__).parents[3] / "docs"


def block(page, first_line):
    text = (DOCS / page).read_text("utf-8")
    return re.search(rf"^{re.escape(first_line)}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)[1]


@pytest.mark.skipif(not shutil.which("rsync"), reason="it needs rsync")
def test_the_guides_rsync_copies_a_time_that_differs_by_less_than_a_second(tmp_path):
    [flags] = re.findall(r"^rsync (.*) build/v42 ", (DOCS / "lan.md").read_text("utf-8"), re.M)
    source = write_tree(tmp_path / "build/v42", {"folder/file": b"data"})
    (tmp_path / "v42/folder").mkdir(parents=True)
    (source / "empty").mkdir()
    (tmp_path / "v42/empty").mkdir()
    os.utime(source / "empty", ns=(10**18, 10**18 + 1))
    os.utime(tmp_path / "v42/empty", ns=(10**18, 10**18 + 2))
    subprocess.run(["rsync", *flags.split(), source, tmp_path], check=True)
    assert describe(tmp_path / "v42") == describe(source)


def test_bidcast_upgrades_itself_and_keeps_out_a_version_that_cannot_start(site, run):
    def ship(version, last_line=""):
        package = site.served / "bidcast"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(bidcast.__file__).parent, package, ignore=ignored, dirs_exist_ok=True)
        with (package / "__init__.py").open("a") as file:
            file.write(f"__version__ = {version!r}\n{last_line}\n")
        site.ship(version)

    launcher = "#!/bin/sh\n" + block("recipes.md", "#!/bin/sh")
    restart = 'if [ "$1 $3" = "restart bidcast-upgrade" ]; then kill "$(cat pid)"; sleep 600; fi'
    programs = {
        "bidcast": launcher.replace("/srv/bidcast", shlex.quote(str(site.into))),
        "python3": f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"',
        "systemctl": f'#!/bin/sh\necho "$1" >> log\n{restart}',
    }
    folder = write_tree(site.root / "bin", {name: text.encode() for name, text in programs.items()})
    for program in folder.iterdir():
        program.chmod(0o755)
    settings = shlex.split(block("recipes.md", "# /etc/bidcast/upgrade.env"))
    environment = os.environ | dict(setting.split("=", 1) for setting in settings)
    environment |= {"BIDCAST_INTO": str(site.into), "PATH": f"{folder}:{os.environ['PATH']}"}

    def start():
        command = folder / "bidcast", "fetch", site.address, "--follow", "--id", "c"
        follower = run.spawn(*command, env=environment)
        Path("pid").write_text(str(follower.pid))
        return follower

    ship("v1")
    site.take()
    follower = start()
    ship("v2")
    follower.ends()
    follower = start()
    wait_until(lambda: site.client()["release_name"] == "v2")
    ship("v3", "raise SystemExit(1)")
    follower.says("--before exited with status 1")
    assert site.log() == ["restart", "is-active"]
    assert (
        run.spawn(folder / "bidcast", "--version", env=environment).ends().output == "bidcast v2\n"
    )
