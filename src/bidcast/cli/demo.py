"""``bidcast demo``."""

import signal
from typing import Annotated

from typer import Exit, Option

from bidcast.cli.terminal import notice
from bidcast.model.errors import whole_number
from bidcast.model.text import table


def command(
    clients: Annotated[int, Option(metavar="N", help="How many clients, and files.")] = 5,
    size: Annotated[int, Option(metavar="BYTES", help="The size of each file.")] = 2 << 20,
) -> None:
    """Run a server and clients on this machine, and count the bytes.

    Each client lacks a different one of the files. All of it happens in a temporary folder and
    on loopback.
    """
    from bidcast.broadcast.demo import run_demo
    from bidcast.broadcast.errors import TransferError

    whole_number(clients, "--clients", 2, 8)
    whole_number(size, "--size", 1, 1 << 27)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    bid = f"{1.1 / clients:.2f}"
    print(f"Serving {clients} files of {size:,} bytes to {clients} clients that each lack one.")
    print(f"A transmission costs 1. Each bids {bid} a chunk, which wins only if they share it.\n")
    try:
        demo = run_demo(clients, size, bid)
    except TransferError as error:
        notice(f"error: {error}")
        raise Exit(1) from None
    print(table(("client", "lacked", "chunks won", "paid"), demo.clients, "<<>>"))
    print("\nEvery client's folder is now identical to the server's.\n")
    uncoded, sent = clients * size, demo.broadcast + demo.control
    rows = [
        ("uncoded multicast needs at least", f"{uncoded:,}", "1.00"),
        ("bidcast sent", f"{sent:,}", f"{sent / uncoded:.2f}"),
        ("  of which control messages", f"{demo.control:,}", ""),
    ]
    print(table(("", "bytes", "share"), rows, "<>>"))
