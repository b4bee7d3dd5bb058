"""``bidcast generate``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bidcast.cli.options import Seed
from bidcast.cli.terminal import check_writable, write_file, write_utf8


def command(
    workload: Annotated[str, Argument(metavar="WORKLOAD", help="paper, radio, dense or crowded.")],
    clients: Annotated[int, Option("--clients", "-n", metavar="N", help="How many clients.")] = 100,
    seed: Seed = 0,
    held: Annotated[
        int | None, Option(metavar="H", help="Chunks that each client holds in paper; default 3.")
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
    In dense and crowded, they hold any other chunk with probability 0.3 and 0.9.
    """
    from bidcast.builders.workloads import generate

    if out:
        check_writable(out)
    text = generate(workload, clients, seed=seed, held=held, bid=bid).to_json()
    if out:
        write_file(out, text + "\n")
    else:
        write_utf8(text)
