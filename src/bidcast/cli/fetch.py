"""``bidcast fetch``."""

import logging
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from bidcast.broadcast.options import FetchOptions
from bidcast.cli.flags import with_flags
from bidcast.cli.options import Json
from bidcast.cli.quick_start import quick_start
from bidcast.cli.terminal import notice, stop_on_sigterm, write_utf8
from bidcast.cli.transfer_bar import transfer_bar
from bidcast.model.errors import InputError
from bidcast.model.text import printable, table

if TYPE_CHECKING:
    from bidcast.broadcast import Receipt


@with_flags(FetchOptions)
def command(
    server: Annotated[
        str, Argument(metavar="HOST[:PORT]", help="The server; the port is 7667 by default.")
    ],
    into: Annotated[Path, Option(metavar="DIR", help="The folder to complete.")],
    patterns: Annotated[
        list[str] | None,
        Argument(metavar="PATTERN", help="Files or folders to get, such as '*.iso'; default all."),
    ] = None,
    video: Annotated[
        float | None,
        Option(metavar="S", help="Bid like a viewer, each file being a segment of S seconds."),
    ] = None,
    prefetch: Annotated[
        float | None,
        Option(
            metavar="S", help="With --video, the queue at which the bid falls to 0; default 30."
        ),
    ] = None,
    json: Json = False,
    quiet: Annotated[
        bool, Option("--quiet", "-q", help="Print nothing unless it fails, as for cron.")
    ] = False,
    **options: Any,
) -> None:
    """Make a folder a copy of the one that a server serves.

    What is already in DIR counts as held, and lets the server code. Run it again to
    resume. The exit status is 0 once everything is verified on disk. An option may also be a
    variable, as in BIDCAST_KEEP=3.
    """
    if video is None and prefetch is not None:
        raise InputError("--prefetch needs --video")
    if video is not None and options["bid"] is not None:
        raise InputError("--video sets the bids, so it cannot go with --bid")
    with quick_start():
        from bidcast.broadcast import Video, fetch

    viewer = None if video is None else Video(video, 30.0 if prefetch is None else prefetch)
    follow, dry_run = options["follow"], options["dry_run"]
    stop_on_sigterm()
    if quiet:
        logging.getLogger("bidcast.broadcast").setLevel(logging.ERROR)

    def show(receipt: "Receipt") -> None:
        progress.clear()
        stalls = {"stalls": viewer.stalls, "stalled": round(viewer.stalled, 3)} if viewer else {}
        if json:
            text = _json(receipt, stalls, options)
            write_utf8(re.sub(r"\n *", " ", text) if follow else text)  # a line for each release
        elif dry_run:
            print(_changes(receipt))
        elif not quiet:
            signed = ", signed with a trusted key" if options["trust"] else ""
            print(_summary(receipt, into, is_kept=bool(options["keep"])) + signed)
            if viewer:
                print(f"Playback stalls: {viewer.stalls}, lasting {viewer.stalled:.1f} s in all")
        sys.stdout.flush()

    try:
        with transfer_bar(quiet=quiet) as progress:
            options |= {"bid": viewer or options["bid"], "follow": show if follow else False}
            receipt = fetch(server, into, patterns or (), progress=progress, **options)
    except KeyboardInterrupt:
        if follow:  # that is how a follower is meant to end
            return
        raise
    show(receipt)
    if receipt.problem:
        notice(f"error: a fetch would get the rest, and fail: {receipt.problem}")
        raise Exit(1)


def _json(receipt: "Receipt", stalls: Mapping[str, float], options: Mapping[str, Any]) -> str:
    from bidcast.broadcast.wire.manifest import legible
    from bidcast.model.json_layout import json_text

    fields = receipt._asdict() | dict(stalls)
    if receipt.lots or options["dry_run"]:
        fields |= {"needed": receipt.needed, "found": receipt.found, "sent": receipt.sent}
    if receipt.lots and receipt.release:
        fields |= {"release": receipt.release, "release_name": receipt.release_name or None}
    if options["stage"]:
        fields["staged"] = receipt.staged
    if options["delete"]:
        fields["deleted"] = receipt.deleted
    if options["dry_run"]:
        fields["changes"] = [c._replace(path=legible(c.path))._asdict() for c in receipt.changes]
    return json_text(fields)


def _summary(receipt: "Receipt", into: Path, *, is_kept: bool) -> str:
    state = f"{into / 'current' if is_kept else into} is complete"
    if receipt.staged:
        state = f"A release is staged in {into}"
    deleted = f"; deleted: {receipt.deleted:,}" if receipt.deleted else ""
    name = f" ({printable(receipt.release_name)})" if receipt.release_name else ""
    release = f"\nRelease: {receipt.release}{name}" if receipt.release else ""
    return (
        f"{printable(state)} (files: {receipt.files:,}, bytes received: "
        f"{receipt.received:,}); {receipt.id} paid {receipt.paid:f} "
        f"({'lots' if receipt.lots else 'chunks'} won: {receipt.won:,})\n"
        f"Bytes needed: {receipt.needed:,}; found locally: {receipt.found:,}; "
        f"sent: {receipt.sent:,}{deleted}{release}"
    )


def _changes(receipt: "Receipt") -> str:
    rows = [(c.action, f"{c.size:,}" if c.size else "", c.path) for c in receipt.changes]
    return (
        f"{table(('change', 'bytes', 'path'), rows, '<><') if rows else 'Nothing would change.'}\n"
        f"Bytes needed: {receipt.needed:,}; found locally: {receipt.found:,}; "
        f"to fetch: {receipt.received:,}. This dry run changed and bought nothing."
    )
