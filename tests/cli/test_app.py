import os
import subprocess
import sys
from pathlib import Path

import pytest

import bidcast
from bidcast.cli.app import COMMANDS


def test_version(cli):
    assert cli("--version").stdout == f"bidcast {bidcast.__version__}\n"


def test_help_lists_every_command_and_loads_nothing_heavy(cli):
    done = cli("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert all(f"\n  {name} " in done.stdout for name in COMMANDS)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "aiohttp", "highspy", "rich.console"}


def test_the_shell_completes_commands_and_codes(cli):
    def complete(words):
        request = {"COMP_WORDS": words, "COMP_CWORD": str(len(words.split()) - 1)}
        return cli(env=os.environ | request | {"_BIDCAST_COMPLETE": "complete_bash"}).stdout.split()

    assert complete("bidcast sol") == ["solve"]
    assert complete("bidcast solve --code c") == ["cliques", "cycles"]


def test_a_reader_that_leaves_early_causes_no_noise():
    command = [sys.executable, "-m", "bidcast", "generate", "radio", "-n", "5000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"{\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait(60)) == (b"", 141)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_gets_one_message():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "bidcast", "generate", "radio"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (1, "bidcast: error: No space left on device\n")


def test_every_public_name_loads():
    assert all(callable(getattr(bidcast, name)) for name in bidcast.__all__)
