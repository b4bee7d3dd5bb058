"""The demonstration: a real server and real clients, in processes of their own, on loopback."""

import json
import os
import subprocess
import sys
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from bidcast.broadcast.client.status_client import StatusClient, wait_for_release
from bidcast.broadcast.errors import TransferError, cause
from bidcast.broadcast.wire.status import ServerStatus

_TIMEOUT = 300  # seconds


class Scene(NamedTuple):
    """What a demonstration serves, what each client lacks, and the options of both commands."""

    sizes: Mapping[str, int]  # of the served files
    lacks: Mapping[str, Collection[str]]  # each client's missing files
    serve: Sequence[str] = ()
    fetch: Sequence[str] = ()
    release: int = 0  # bytes of a later release, which the clients then stay to follow
    stride: int = 1  # one more release then changes a byte of that file in every so many


class Demo(NamedTuple):
    """What a demonstration's clients and server reported."""

    receipts: list[dict[str, Any]]
    status: ServerStatus
    after_releases: Sequence[Mapping[str, Any]]  # the status after each, if the scene has them


def run_demo(scene: Scene) -> Demo:
    """Play a scene. Raises ``TransferError`` unless every client ends up with every file."""
    try:
        with TemporaryDirectory(prefix="bidcast-demo-") as root, ExitStack() as processes:
            return _run(Path(root), scene, processes)
    except OSError as error:
        raise TransferError(f"the demo could not run: {cause(error)}") from None


def _run(root: Path, scene: Scene, processes: ExitStack) -> Demo:
    for folder in ("served", *scene.lacks):
        (root / folder).mkdir()
    for name, size in scene.sizes.items():
        data = os.urandom(size)
        for folder in ("served", *scene.lacks):
            if name not in scene.lacks.get(folder, ()):
                (root / folder / name).write_bytes(data)
    # Rounds this small take less time in plain Python than the solver would take to compile.
    environment = {"NUMBA_DISABLE_JIT": "1", "BIDCAST_FOLDER_CACHE": str(root / "cache")}

    def start(name: str, args: Sequence[object]) -> "subprocess.Popen[str]":
        with (root / f"{name}.log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "bidcast", *map(str, args)],
                stdout=subprocess.PIPE,
                stderr=log,
                env=os.environ | environment,
                encoding="utf-8",
                errors="replace",
            )
        processes.enter_context(process)
        processes.callback(process.terminate)
        return process

    def failure(name: str) -> TransferError:
        return TransferError(f"{name} failed: {(root / f'{name}.log').read_text().strip()[-500:]}")

    serve = ["serve", root / "served", "--deadline", 5, "--state", root / "state", "--port", 0]
    server = start("server", [*serve, "--wait-for", len(scene.lacks), *scene.serve])
    if not (server.stdout and (banner := server.stdout.readline())):
        raise failure("server")
    address = banner.split()[-1]
    fetch = ["fetch", address, "--json", "--timeout", _TIMEOUT, "--patience", 60, *scene.fetch]
    if scene.release:
        fetch.append("--follow")
    fetches = {id: start(id, [*fetch, "--into", root / id, "--id", id]) for id in scene.lacks}

    def receipt(id: str) -> dict[str, Any]:
        """Wait for a client to finish a release, and compare its files with the server's."""
        output = fetches[id].stdout
        if not (output and (text := output.readline() if scene.release else output.read())):
            raise failure(id)
        if _files(root / id) != _files(root / "served"):
            raise TransferError(f"the files of {id} differ from the server's")
        return dict(json.loads(text))

    receipts, status = list(map(receipt, fetches)), StatusClient(address).status()
    if not scene.release:
        return Demo(receipts, status, ())

    def ship(contents: bytes | bytearray) -> Mapping[str, Any]:
        (root / "release.bin").write_bytes(contents)
        (root / "release.bin").replace(root / "served/release.bin")
        for id in fetches:
            receipt(id)
        return wait_for_release(address, timeout=_TIMEOUT)

    first = os.urandom(scene.release)
    rebuilt = bytearray(first)
    rebuilt[:: scene.stride] = bytes(byte ^ 1 for byte in first[:: scene.stride])
    return Demo(receipts, status, [ship(first), ship(rebuilt)])


def _files(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.iterdir()}
