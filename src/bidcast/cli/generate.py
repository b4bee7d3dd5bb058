"""The command ``bidcast generate``: write a seeded random instance."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from bidcast.cli.options import Seed
from bidcast.cli.terminal import write_utf8
from bidcast.runtime.files import check_writable, write_file

_CACHING_USERS = 7


def command(
    context: Context,
    workload: Annotated[
        str,
        Argument(
            metavar="WORKLOAD", help="paper, radio, dense, crowded, bundles, timed or caching."
        ),
    ],
    clients: Annotated[
        int,
        Option("--clients", "-n", "--users", metavar="N", help="How many clients; 7 in caching."),
    ] = 100,
    seed: Seed = 0,
    held: Annotated[
        int | None,
        Option(
            "--held",
            "-t",
            metavar="H",
            help="Holdings of a client in paper, or holders of a part in caching; default 3.",
        ),
    ] = None,
    files: Annotated[
        int | None,
        Option(metavar="F", help="In caching, how many different files the users ask for."),
    ] = None,
    wants: Annotated[
        int | None, Option(metavar="K", help="Wants of each client; default 1, and 3 in bundles.")
    ] = None,
    bid: Annotated[
        str | None, Option(metavar="X", help="Everyone's bid; by default uniform on (0, 1).")
    ] = None,
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="FILE", help="Write here, not to the screen.")
    ] = None,
) -> None:
    """Make a seeded random instance.

    Client i wants chunk i, and a transmission costs 1. In paper, each client holds exactly H other
    chunks. In radio, clients are points in a square and hold half of about 24 neighbours' chunks.
    In dense and crowded, they hold any other chunk with probability 0.3 and 0.9. In bundles, each
    wants three chunks of its own, and holds any other with probability 0.5. timed is dense with
    windows for bidcast rounds: about 20 clients arrive in each round, and stay for 0 to 4 more.

    caching is coded caching with K = N users and t = H. Each user's file has a part for every set
    of t users. A user holds all parts whose set includes it, and wants the rest of its own file.
    With --files, the users ask for F files in turn, so that demands repeat.
    """
    from bidcast.builders.workloads import generate

    source = context.get_parameter_source("clients")
    if workload == "caching" and source is not None and source.name == "DEFAULT":
        clients = _CACHING_USERS
    if out:
        check_writable(out)
    instance = generate(workload, clients, seed=seed, held=held, bid=bid, files=files, wants=wants)
    text = instance.to_json()
    if out:
        write_file(out, text + "\n")
    else:
        write_utf8(text)
