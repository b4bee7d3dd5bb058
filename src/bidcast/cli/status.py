"""``bidcast status``."""

import sys
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bidcast.cli.options import Json
from bidcast.cli.terminal import write_utf8
from bidcast.model.errors import InputError
from bidcast.model.text import printable, table

_MOST_ROWS = 50  # of a table; past that, the machines are summed up
_MOST_GROUPS = 10
_REFRESH_SECONDS = 0.5
_MARKS = {
    "behind": "behind",
    "staged": "next staged",
    "on_trial": "next on trial",
    "hook_failure": "hook failed",
}


def command(
    server: Annotated[
        str, Argument(metavar="HOST[:PORT]", help="The server; the port is 7667 by default.")
    ],
    credentials: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="With the server's server.crt and metrics.token."),
    ] = None,
    watch: Annotated[bool, Option("--watch", help="Keep it up to date until Ctrl-C.")] = False,
    json: Json = False,
    wait: Annotated[
        bool, Option("--wait", help="Return once the clients have the release; 1 on a failure.")
    ] = False,
    whole_roster: Annotated[
        bool,
        Option("--all", help="List every machine; with --wait, also await the absent and relayed."),
    ] = False,
    release: Annotated[
        str | None,
        Option(metavar="NAME", help="With --wait, its name or id; default what is served now."),
    ] = None,
    clients: Annotated[
        int | None, Option(metavar="N", help="With --wait, how many; default all that are known.")
    ] = None,
    timeout: Annotated[
        float | None, Option(metavar="S", help="With --wait, give up (exit status 3).")
    ] = None,
) -> None:
    """Show each client's state, release, progress, loss and payment on a running server."""
    from bidcast.broadcast.client.status_client import StatusClient, wait_for_release
    from bidcast.model.json_layout import json_text

    if watch and json:
        raise InputError("choose one of --watch and --json")
    if watch and wait:
        raise InputError("choose one of --watch and --wait")
    if not wait and (release, clients, timeout) != (None, None, None):
        raise InputError("--release, --clients and --timeout need --wait")
    operator = StatusClient(server, credentials)
    show = partial(describe, most_rows=None if whole_roster and not wait else _MOST_ROWS)
    if wait:
        status = wait_for_release(
            server,
            release,
            clients=clients,
            credentials=credentials,
            timeout=timeout,
            whole_roster=whole_roster,
        )
        write_utf8(json_text(status) if json else show(status))
    elif json:
        write_utf8(json_text(operator.status()))
    elif not watch:
        print(show(operator.status()))
    elif sys.stdout.isatty():
        from rich.live import Live
        from rich.text import Text

        with Live(auto_refresh=False) as live:
            while True:
                live.update(Text(show(operator.status())), refresh=True)
                time.sleep(_REFRESH_SECONDS)
    else:
        while True:
            print(show(operator.status()), end="\n\n", flush=True)
            time.sleep(4 * _REFRESH_SECONDS)


def describe(status: Mapping[str, Any], most_rows: int | None = _MOST_ROWS) -> str:
    clients, absent = status["clients"], status.get("absent", [])
    finished = sum(map(is_done, clients))
    waiting = f"; waiting for {status['waiting_for']:,} more" if status["waiting_for"] else ""
    waiting += f"; {len(absent):,} absent" if absent else ""
    return (
        f"{printable(status['mechanism'])} at {status['rate']:g} Mbit/s; "
        f"{finished:,} of {len(clients):,} clients finished{waiting}\n"
        f"{_describe_release(status)}{_describe_fleet(status)}{describe_traffic(status)}"
        + "".join(f"\nProblem: {printable(each)}" for each in status.get("problems", ()))
        + (f"\n\n{describe_clients(clients, most_rows)}" if clients else "")
        + (f"\n\n{_describe_absent(absent, most_rows)}" if absent else "")
    )


def _describe_fleet(status: Mapping[str, Any]) -> str:
    lines = []
    if (relayed := status.get("relayed")) and relayed["machines"]:
        lines.append(f"Behind relays, and counted above: {_describe_relayed(relayed)}")
    if rollout := status.get("rollout"):
        halt = f" {rollout['halt']}" if rollout["halt"] else ""
        waiting = f"; it waits for {rollout['waits_for']}" if rollout["waits_for"] else ""
        lines.append(f"Rollout: {rollout['wave']}{halt}{waiting}")
    return "".join(f"{printable(line)}\n" for line in lines)


def _describe_relayed(relayed: Mapping[str, Any]) -> str:
    example = f" (on {relayed['hook_failure']})" if relayed["hook_failure"] else ""
    return (
        f"{relayed['machines']:,} machines, {relayed['behind']:,} behind, "
        f"{relayed['absent']:,} absent, {relayed['hooks_failed']:,} failed{example}"
    )


def _describe_absent(absent: Sequence[Mapping[str, Any]], most_rows: int | None) -> str:
    rows = [
        (machine["id"], machine["last_seen"][:16].replace("T", " "), _release_of(machine))
        for machine in absent
    ]
    kinds = [f"last had {release or 'no release'}" for _, _, release in rows]
    return _listing(("absent", "last seen (UTC)", "release"), rows, "", kinds, most_rows)


def _listing(
    header: Sequence[str],
    rows: Sequence[Sequence[object]],
    align: str,
    kinds: Sequence[str],
    most_rows: int | None,
) -> str:
    """A table of machines. Of a long one only the first rows, and how many are of each kind."""
    if most_rows is None or len(rows) <= most_rows:
        return table(header, rows, align)
    groups = Counter(kinds).most_common()
    lines = [f"{count:>9,}  {printable(kind)}" for kind, count in groups[:_MOST_GROUPS]]
    if others := sum(count for _, count in groups[_MOST_GROUPS:]):
        lines.append(f"{others:>9,}  others")
    first = table(header, rows[:_MOST_GROUPS], align)
    return "\n".join([first, f"... of {len(rows):,}, which --all lists:", *lines])


def is_done(client: Mapping[str, Any]) -> bool:
    """Whether a client has finished, or follows with the server's release in hand."""
    up_to_date = not (client.get("behind") or client.get("hook_failure"))
    if not client.get("release"):  # the server names none, so only a note tells of a failure
        up_to_date = up_to_date and not client["note"]
    return bool(client["state"] == "finished" or (client["state"] == "following" and up_to_date))


def _describe_release(status: Mapping[str, Any]) -> str:
    if not status.get("release"):
        return ""
    name = f" ({printable(status['release_name'])})" if status["release_name"] else ""
    behind = sum(client["behind"] for client in status["clients"])
    failed = sum(bool(client["hook_failure"]) for client in status["clients"])
    if relayed := status.get("relayed"):
        behind, failed = behind + relayed["behind"], failed + relayed["hooks_failed"]
    staged = sum(client.get("staged") == status["release"] for client in status["clients"])
    counts = f"behind: {behind:,}; hooks failed: {failed:,}"
    counts += f"; staged: {staged:,}" if staged else ""
    return f"Release {status['release']}{name}; {counts}\n"


def _release_of(client: Mapping[str, Any]) -> str:
    marks = [word for key, word in _MARKS.items() if client.get(key)]
    name = client.get("release_name") or (client.get("release") or "")[:8]
    return f"{name} ({', '.join(marks)})".lstrip() if marks else name


def describe_traffic(status: Mapping[str, Any]) -> str:
    return (
        f"Bytes needed: {status['needed']:,}; found locally: {status['found']:,}; "
        f"sent: {status['sent']:,} (repair: {status['repair']:,}, direct: {status['direct']:,}, "
        f"control: {status['control']:,})"
    )


def describe_clients(clients: Sequence[Mapping[str, Any]], most_rows: int | None = None) -> str:
    """Those that need attention come first, so that a short terminal shows them."""
    clients = sorted(clients, key=_urgency)
    rows = [
        (
            client["id"],
            client["address"],
            client["state"],
            _progress(client),
            f"{client['lacking']:,}",
            f"{client['loss']:.1%}",
            client["paid"],
            _release_of(client),
            _note(client),
        )
        for client in clients
    ]
    header = "client", "address", "state", "done", "bytes to go", "loss", "paid", "release", "note"
    kinds = [f"{client['state']}, with {_release_of(client) or 'no release'}" for client in clients]
    return _listing(header, rows, "<<<>>>><<", kinds, most_rows)


def _urgency(client: Mapping[str, Any]) -> tuple[bool, ...]:
    has_failed = client.get("hook_failure") or (client.get("relayed") or {}).get("hooks_failed")
    return not has_failed, is_done(client), not client.get("behind"), not client["note"]


def _note(client: Mapping[str, Any]) -> str:
    relayed = f"relays to {_describe_relayed(client['relayed'])}" if client.get("relayed") else ""
    return "; ".join(filter(None, (client["note"], relayed)))


def _progress(client: Mapping[str, Any]) -> str:
    missing = client["needed"] - client["found"]
    if missing <= 0:
        return "100%" if is_done(client) else ""
    return f"{max(0, missing - client['lacking']) * 100 // missing}%"
