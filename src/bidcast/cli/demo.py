"""``bidcast demo``."""

import signal
from random import Random
from typing import Annotated

from typer import Option

from bidcast.model.errors import whole_number
from bidcast.model.text import table

_FLEET_FILES = 200
_RELEASE_BYTES = 5_000_000
_STRIDE = 1000


def command(
    clients: Annotated[int, Option(metavar="N", help="How many clients, and files.")] = 5,
    size: Annotated[int, Option(metavar="BYTES", help="The size of each file.")] = 2 << 20,
    fleet: Annotated[
        int, Option(metavar="N", help="Clients in the second part; 0 leaves it out.")
    ] = 12,
) -> None:
    """Run a server and clients on this machine, and count the bytes.

    First each client lacks a different file, and XORs serve them all. Then a fleet that holds
    random halves is updated with the erasure code, and stays to follow two more releases, of
    which the second comes as a patch. All of it happens in a temporary folder and on loopback.
    """

    whole_number(clients, "--clients", 2, 8)
    whole_number(size, "--size", 1, 1 << 27)
    whole_number(fleet, "--fleet", 0, 64)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _share_xors(clients, size)
    if fleet:
        _update_fleet(fleet)


def _share_xors(clients: int, size: int) -> None:
    from bidcast.broadcast.demo import Scene, run_demo

    bid = f"{1.1 / clients:.2f}"
    print(f"Serving {clients} files of {size:,} bytes to {clients} clients that each lack one.")
    print(f"A transmission costs 1. Each bids {bid} a chunk, which wins only if they share it.\n")
    names = {f"client-{number}": f"file-{number}.bin" for number in range(1, clients + 1)}
    lacks = {id: [name] for id, name in names.items()}
    demo = run_demo(Scene(dict.fromkeys(names.values(), size), lacks, fetch=("--bid", bid)))
    won = [(r["id"], names[r["id"]], r["won"], r["paid"]) for r in demo.receipts]
    print(table(("client", "lacked", "chunks won", "paid"), won, "<<>>"))
    print("\nEvery client's folder is now identical to the server's.\n")
    uncoded, sent = clients * size, demo.status["sent"]
    rows = [
        ("uncoded multicast needs at least", f"{uncoded:,}", "1.00"),
        ("bidcast sent", f"{sent:,}", f"{sent / uncoded:.2f}"),
        ("  of which control messages", f"{demo.status['control']:,}", ""),
    ]
    print(table(("", "bytes", "share"), rows, "<>>"))


def _update_fleet(clients: int) -> None:
    from bidcast.broadcast.demo import Scene, run_demo

    print(f"\nNow a fleet, with --code erasure: {clients} clients, each of which holds its own")
    print(f"random half of {_FLEET_FILES} files.\n", flush=True)
    random = Random(0)
    sizes = {f"file-{n}.bin": random.randint(10_000, 110_000) for n in range(_FLEET_FILES)}
    lacks = {f"host-{n}": set(random.sample([*sizes], _FLEET_FILES // 2)) for n in range(clients)}
    serve = "--code", "erasure", "--history", "1"
    demo = run_demo(Scene(sizes, lacks, serve, release=_RELEASE_BYTES, stride=_STRIDE))
    missing = [sum(sizes[name] for name in names) for names in lacks.values()]
    everything = sum(sizes[name] for name in set[str]().union(*lacks.values()))
    figures = {
        "a connection to each needs": sum(missing),
        "plain multicast needs": everything,
        "the erasure code sent": demo.status["sent"],
        "the client furthest behind lacked": max(missing),
    }
    rows = [(name, f"{n:,}", f"{n / max(missing):.2f}") for name, n in figures.items()]
    print(table(("", "bytes", "times"), rows, "<>>"))
    print("\nAll of those folders are now identical to the server's too.")
    added, rebuilt = demo.after_releases
    sent = added["sent"] - demo.status["sent"]
    print(f"\nThe clients stay, with --follow, and a file of {_RELEASE_BYTES:,} bytes is added.")
    print(f"The server notices it, and sends {sent:,} bytes: {sent / _RELEASE_BYTES:.2f} copies.")
    sent = rebuilt["sent"] - added["sent"]
    print(
        f"\nThen one byte in every {_STRIDE:,} of that file changes, so that no piece is the same."
    )
    print(f"With --history the server sends one patch for all: {sent:,} bytes, with all control")
    print(f"messages, or {sent / _RELEASE_BYTES:.3f} copies.")
    print(f"All {clients} now have release {rebuilt['release']}.")
