"""``bidcast serve``."""

import logging
import os
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit, Option

from bidcast.cli.options import Code, MaxWidth, Rule
from bidcast.cli.quick_start import quick_start
from bidcast.cli.terminal import notice
from bidcast.cli.transfer_bar import transfer_bar
from bidcast.mechanisms import DEFAULT
from bidcast.model.text import printable

if TYPE_CHECKING:
    from bidcast.broadcast.server.main import Running, Summary


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder, or one file, to serve.")],
    state: Annotated[Path, Option(metavar="STATE_DIR", help="Where the ledger is kept.")],
    port: Annotated[int, Option(metavar="P", help="TCP and UDP port; 0 picks a free one.")] = 7667,
    chunk_size: Annotated[
        int, Option(metavar="BYTES", help="What a bid and the cost are for.")
    ] = 524288,
    wait_for: Annotated[
        int, Option(metavar="N", help="Hold the first round until N clients have joined.")
    ] = 1,
    rate: Annotated[
        float | None,
        Option(metavar="MBIT", help="Most Mbit/s to send; by default what the clients can take."),
    ] = None,
    code: Code = DEFAULT.code,
    rule: Rule = None,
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
        str | None,
        Option(
            metavar="ADDRESS", help="Multicast group; default 239.255.66.67 or ff15::efff:4243."
        ),
    ] = None,
    ttl: Annotated[
        int | None, Option(metavar="N", help="Multicast time to live; default 1, this link only.")
    ] = None,
    credentials: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="From 'bidcast credentials'; required off loopback."),
    ] = None,
    max_clients: Annotated[
        int | None, Option(metavar="N", help="Most clients at once; by default up to 1,024.")
    ] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="PATTERN", help="Do not serve this; may be repeated.")
    ] = None,
    piece_size: Annotated[
        int | None,
        Option(metavar="BYTES", help="For erasure, how finely to match files; default 16384."),
    ] = None,
    encrypt: Annotated[
        bool,
        Option(
            "--encrypt", help="Encrypt an XOR code too, which clients of protocol 1 cannot join."
        ),
    ] = False,
    min_rate: Annotated[
        float | None,
        Option(metavar="MBIT", help="Move a slower client to TCP if that helps; default 0.25."),
    ] = None,
    mtu: Annotated[
        int | None, Option(metavar="BYTES", help="Longest packet; by default found out.")
    ] = None,
    wait_timeout: Annotated[
        float | None, Option(metavar="S", help="Stop waiting for --wait-for, and start.")
    ] = None,
    exit_after: Annotated[
        int | None,
        Option(metavar="N", help="Exit once N clients are done; status 1 unless all finished."),
    ] = None,
    timeout: Annotated[
        float | None, Option(metavar="S", help="Stop after S seconds in all (exit status 3).")
    ] = None,
    verbose: Annotated[bool, Option("--verbose", "-v", help="Log every round.")] = False,
    quiet: Annotated[bool, Option("--quiet", "-q", help="Log only warnings.")] = False,
    checksum: Annotated[
        bool, Option("--checksum", help="Hash every file for each fetch, whatever its times say.")
    ] = False,
    gather: Annotated[
        float | None,
        Option(metavar="S", help="Hold arriving clients for S seconds, or until --wait-for."),
    ] = None,
    history: Annotated[
        int,
        Option(metavar="N", help="Keep N earlier releases, and send patches; implies erasure."),
    ] = 0,
    canary: Annotated[
        list[str] | None,
        Option(metavar="PATTERN", help="Clients with such an id switch first; may be repeated."),
    ] = None,
    soak: Annotated[
        str | None,
        Option(metavar="S|manual", help="How long the rest wait after the canaries; default 0."),
    ] = None,
    batch: Annotated[
        int | None, Option(metavar="N", help="Most machines that switch at once; default all.")
    ] = None,
    context: Context = None,  # type: ignore[assignment]  # Typer knows no optional one
) -> None:
    """Serve a folder by auction and coded broadcast.

    For a fleet use --code erasure, and for updates --history. Without --interface everything stays
    on this machine. The folder may change while it is served. SIGHUP rereads the tokens, and Ctrl-C
    or SIGTERM stops the server cleanly. An option may also be a variable, as in BIDCAST_HISTORY=3.
    """
    with quick_start():
        from bidcast.broadcast.errors import TransferError
        from bidcast.broadcast.market.auction_config import AuctionConfig
        from bidcast.broadcast.net import timer
        from bidcast.broadcast.net.listener import most_clients
        from bidcast.broadcast.server.main import run_server
        from bidcast.broadcast.server.settings import Settings

    level = logging.WARNING if quiet else logging.INFO
    logging.getLogger("bidcast.broadcast").setLevel(logging.DEBUG if verbose else level)
    code_source = context and context.get_parameter_source("code")
    needs_erasure = history or canary or soak is not None or batch is not None
    if needs_erasure and code_source and code_source.name == "DEFAULT":
        code = "erasure"
    auction = AuctionConfig.from_options(code, rule, cost, max_width, deadline, time_limit)
    settings = Settings(
        folder=folder,
        state=state,
        exclude=exclude or (),
        checksum=checksum,
        gather=gather,
        canary=canary or (),
        soak=soak,
        batch=batch,
        auction=auction,
        port=port,
        chunk_size=chunk_size,
        piece_size=piece_size,
        wait_for=wait_for,
        wait_timeout=wait_timeout,
        exit_after=exit_after,
        timeout=timeout,
        max_clients=most_clients() if max_clients is None else max_clients,
        rate=rate,
        min_rate=min_rate,
        mtu=mtu,
        interface=interface,
        group=group,
        ttl=ttl,
        credentials=credentials,
        encrypt=encrypt,
        history=history,
    )
    first_reading = ExitStack()

    def serving(running: "Running") -> None:
        first_reading.close()
        files = running.snapshot.manifest.files
        print(
            f"Serving {printable(str(folder))} (files: {len(files):,}, bytes: "
            f"{sum(file.size for file in files):,}) by {auction.mechanism.name} "
            f"on {running.address}",
            flush=True,
        )

    try:
        with first_reading:
            progress = first_reading.enter_context(transfer_bar())
            summary = timer.run(run_server(settings, progress, serving, signals=True))
        status = _summarise(summary, exit_after)
    except TransferError as error:
        notice(f"error: {error}")
        status = 1
    if threading.active_count() > 1:
        # The solver is still compiling, which would crash an orderly exit. The ledger is closed.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    raise Exit(status)


def _summarise(summary: "Summary", awaited: int | None) -> int:
    """Say what was done and who is not done, and give the exit status."""
    from bidcast.cli.status import describe_clients, describe_traffic, is_done

    clients = summary.status["clients"]
    unfinished = [client for client in clients if not is_done(client)]
    finished = len(clients) - len(unfinished)
    lines = [
        f"{finished:,} of {max(len(clients), awaited or 0):,} clients finished.",
        describe_traffic(summary.status),
    ]
    if behind := [client for client in clients if is_done(client) and client.get("behind")]:
        lines += ["", "Finished before the folder last changed:", describe_clients(behind)]
    if unfinished:
        lines += ["", "Not finished:", describe_clients(unfinished)]
    if awaited and len(clients) < awaited and summary.absent:
        lines += ["", f"Never came: {printable(', '.join(summary.absent))}"]
    with suppress(OSError):  # whoever read the first line may be long gone
        os.write(
            sys.stdout.fileno(), "\n".join([*lines, ""]).encode(sys.stdout.encoding, "replace")
        )
    if summary.timed_out:
        notice("error: the timeout ran out")
        return 3
    return int(bool(awaited and (unfinished or finished < awaited)))
