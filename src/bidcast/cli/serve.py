"""``bidcast serve``."""

import logging
import os
import sys
import threading
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from bidcast.cli.options import Code, MaxWidth, Rule
from bidcast.cli.terminal import notice, progress_bar
from bidcast.mechanisms import DEFAULT, find
from bidcast.model.text import printable


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder to serve.")],
    state: Annotated[Path, Option(metavar="STATE_DIR", help="Where the ledger is kept.")],
    port: Annotated[int, Option(metavar="P", help="TCP and UDP port; 0 picks a free one.")] = 7667,
    chunk_size: Annotated[int, Option(metavar="BYTES", help="What one bid buys.")] = 524288,
    wait_for: Annotated[
        int, Option(metavar="N", help="Hold the first round until N clients have joined.")
    ] = 1,
    rate: Annotated[
        float | None,
        Option(metavar="MBIT", help="Mbit/s to send; 0 for no cap. Default 100, on loopback 400."),
    ] = None,
    code: Code = DEFAULT.code,
    rule: Rule = DEFAULT.rule,
    max_width: MaxWidth = 8,
    cost: Annotated[str, Option(metavar="X", help="Cost of one transmission.")] = "1",
    deadline: Annotated[
        float, Option(metavar="S", help="How long a round waits for a late client.")
    ] = 0.5,
    time_limit: Annotated[
        float, Option(metavar="S", help="A round that takes longer to solve is void.")
    ] = 10.0,
    interface: Annotated[
        str | None,
        Option(metavar="NAME", help="Serve a LAN by multicast on this interface or address."),
    ] = None,
    group: Annotated[
        str | None, Option(metavar="ADDRESS", help="Multicast group; default 239.255.66.67.")
    ] = None,
    ttl: Annotated[
        int | None, Option(metavar="N", help="Multicast time to live; default 1, this link only.")
    ] = None,
    credentials: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="From 'bidcast credentials'; required off loopback."),
    ] = None,
    max_clients: Annotated[int, Option(metavar="N", help="Most clients at once.")] = 64,
    verbose: Annotated[bool, Option("--verbose", "-v", help="Log every round.")] = False,
    quiet: Annotated[bool, Option("--quiet", "-q", help="Log only warnings.")] = False,
) -> None:
    """Serve a folder by auction and coded broadcast.

    Without --interface everything stays on this machine. The broadcast is not encrypted: anyone
    on the network can read it. Ctrl-C or SIGTERM stops the server cleanly.
    """
    import asyncio

    from bidcast.broadcast.credentials import read_access
    from bidcast.broadcast.errors import TransferError
    from bidcast.broadcast.protocol.rounds import Rules
    from bidcast.broadcast.server.main import serve
    from bidcast.broadcast.server.settings import Settings
    from bidcast.broadcast.server.source import Source
    from bidcast.model.amounts import to_cost

    level = logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO
    logging.getLogger("bidcast.broadcast").setLevel(level)
    rules = Rules(find(code, rule), to_cost(cost), max_width, deadline, time_limit)
    settings = Settings(
        state=state,
        rules=rules,
        port=port,
        chunk_size=chunk_size,
        wait_for=wait_for,
        max_clients=max_clients,
        rate=rate,
        interface=interface,
        group=group,
        ttl=ttl,
        credentials=credentials,
    )
    access = read_access(credentials) if credentials else None
    with progress_bar() as progress:
        source = Source(folder, chunk_size, [state, credentials or state], progress)

    def listening(address: str) -> None:
        files = source.manifest.files
        print(
            f"Serving {printable(str(folder))} (files: {len(files):,}, bytes: "
            f"{sum(file.size for file in files):,}) by {rules.mechanism.name} on {address}",
            flush=True,
        )

    status = 0
    try:
        asyncio.run(serve(settings, source, access, listening))
    except TransferError as error:
        notice(f"error: {error}")
        status = 1
    if threading.active_count() > 1:
        # The solver is still compiling, which would crash an orderly exit. The ledger is closed.
        sys.stderr.flush()
        os._exit(status)
    raise Exit(status)
