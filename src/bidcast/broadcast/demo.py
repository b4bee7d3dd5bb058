"""The demonstration: a real server and real clients, in processes of their own, on loopback."""

import filecmp
import json
import os
import subprocess
import sys
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from bidcast.broadcast.errors import TransferError, cause

_TIMEOUT = 300  # seconds


class Demo(NamedTuple):
    clients: list[tuple[str, str, int, float]]  # id, the file it lacked, chunks won, paid
    broadcast: int  # bytes of datagrams
    control: int  # bytes of manifests and control messages, in both directions


def run_demo(clients: int, size: int, bid: str) -> Demo:
    """Raises ``TransferError`` unless every client ends up with every file."""
    try:
        with TemporaryDirectory(prefix="bidcast-demo-") as root, ExitStack() as processes:
            return _run(Path(root), clients, size, bid, processes)
    except OSError as error:
        raise TransferError(f"the demo could not run: {cause(error)}") from None


def _run(root: Path, count: int, size: int, bid: str, processes: ExitStack) -> Demo:
    lacks = {f"client-{number}": f"file-{number}.bin" for number in range(1, count + 1)}
    for folder in ("served", *lacks):
        (root / folder).mkdir()
    for name in lacks.values():
        data = os.urandom(size)
        for folder in ("served", *lacks):
            if lacks.get(folder) != name:
                (root / folder / name).write_bytes(data)

    def start(name: str, *args: object, **environment: str) -> "subprocess.Popen[str]":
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

    # Rounds this small take less time in plain Python than the solver would take to compile.
    options = "--state", root / "state", "--port", 0, "--wait-for", count, "--deadline", 5
    server = start("server", "serve", root / "served", *options, NUMBA_DISABLE_JIT="1")
    if not (server.stdout and (banner := server.stdout.readline())):
        raise failure("server")
    address = banner.split()[-1]
    fetch = "fetch", address, "--bid", bid, "--json", "--timeout", _TIMEOUT
    fetches = {id: start(id, *fetch, "--into", root / id, "--id", id) for id in lacks}
    rows = []
    for id, process in fetches.items():
        output, _ = process.communicate()
        if process.returncode:
            raise failure(id)
        same, _, _ = filecmp.cmpfiles(root / "served", root / id, lacks.values(), shallow=False)
        if sorted(same) != sorted(lacks.values()) or len(os.listdir(root / id)) != count:
            raise TransferError(f"the files of {id} differ from the server's")
        receipt = json.loads(output)
        rows.append((id, lacks[id], receipt["won"], receipt["paid"]))
    counts = _scrape(address)
    control = counts["bidcast_control_bytes"] + counts["bidcast_direct_bytes"]
    return Demo(rows, counts["bidcast_datagram_bytes"], control)


def _scrape(address: str) -> dict[str, int]:
    with closing(HTTPConnection(address, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
    families = text_string_to_metric_families(text)
    return {family.name: int(family.samples[0].value) for family in families}
