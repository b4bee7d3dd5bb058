"""Asking a running server how it is doing, and waiting until its clients have a release."""

import math
import os
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any

import msgspec

from bidcast.broadcast.errors import TransferError, Unreachable, cause, checked_path, measure
from bidcast.broadcast.net.addresses import parse_address
from bidcast.broadcast.net.credentials import read_operator_credentials
from bidcast.broadcast.wire.status import RelayStatus, ServerStatus
from bidcast.model.errors import LimitError, quote, whole_number

_TIMEOUT = 30.0
_POLL_SECONDS = 0.25
_PATIENCE = 20.0  # seconds for a server that is starting, or starting again
_BUSY = "connecting", "checking", "waiting", "fetching", "idle"
_NO_RELAYS = RelayStatus(machines=0, behind=0, hooks_failed=0, absent=0, hook_failure=None)


class StatusClient:
    """Gets the status of one server, with the operator's token if it has credentials."""

    def __init__(self, server: str, credentials: Path | None = None) -> None:
        self._credential = None if credentials is None else read_operator_credentials(credentials)
        self._address = parse_address(server, secure=self._credential is not None)

    def status(self, *, fresh: bool = False) -> ServerStatus:
        """Ask the server. ``fresh``: it first reads its folder again."""
        address, credential = self._address, self._credential
        headers = {"Authorization": f"Bearer {credential.token}"} if credential else {}
        try:
            with closing(self._connection()) as connection:
                connection.request("GET", "/status?fresh" if fresh else "/status", headers=headers)
                reply = connection.getresponse()
                if reply.status != 200:
                    raise self._refusal(reply.status)
                return msgspec.json.decode(reply.read(), type=ServerStatus)
        except (OSError, HTTPException) as error:
            dropped = not (credential or isinstance(error, ConnectionRefusedError))
            hint = " (does it need --credentials?)" if dropped else ""
            raise Unreachable(f"cannot ask {address}: {cause(error)}{hint}") from None
        except (msgspec.MsgspecError, ValueError):
            raise TransferError(f"{address} gives no status; is it a bidcast server?") from None

    def _connection(self) -> HTTPConnection:
        host, port = self._address
        if self._credential:
            return HTTPSConnection(host, port, timeout=_TIMEOUT, context=self._credential.tls())
        return HTTPConnection(host, port, timeout=_TIMEOUT)

    def _refusal(self, status: int) -> TransferError:
        """The error for an HTTP status. It is ``Unreachable`` if asking again may help."""
        address = self._address
        if status == 429:
            return Unreachable(f"cannot ask {address}: it gets too many requests from this address")
        if status == 503:
            return Unreachable(f"cannot ask {address}: it is shutting down")
        if status == 401:
            return TransferError(f"{address} refused the operator's token")
        if status == 404:
            return TransferError(f"{address} gives no status; does it speak only protocol 1?")
        return TransferError(f"{address} gives no status (HTTP status {status})")


def wait_for_release(
    server: str,
    release: str | None = None,
    *,
    clients: int | None = None,
    credentials: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    whole_roster: bool = False,
) -> dict[str, Any]:
    """Wait until a server's clients have a release, and their hooks have succeeded.

    Args:
        server: ``HOST`` or ``HOST:PORT``.
        release: Its name or id; by default the release of the served folder as it is now.
        clients: How many must have it; by default all that have come since the server
            started, and at least one.
        credentials: A folder with the server's ``server.crt`` and ``metrics.token``.
        timeout: Seconds to wait.
        whole_roster: Also wait for the absent machines, and for those behind relays.

    Returns:
        The server's status then, as ``bidcast status --json`` shows it.

    Raises:
        InputError: An argument is bad.
        LimitError: The timeout ran out. The message says who is behind.
        TransferError: The rollout is halted, failed hooks leave too few that can have it, or the
            server is unreachable.
    """
    folder = None if credentials is None else checked_path(credentials, "credentials")
    client = StatusClient(server, folder)
    least = None if clients is None else whole_number(clients, "--clients", 1)
    end = time.monotonic() + (math.inf if timeout is None else measure(timeout, "the timeout"))
    status = _ask_patiently(client, end, fresh=True)
    if "release" not in status:
        raise TransferError(f"{server} names no releases; it speaks an older protocol")
    while hindrance := _hindrance(status, release, least, whole_roster=whole_roster):
        if time.monotonic() > end:
            raise LimitError(f"the timeout of {timeout:g} s ran out: {hindrance}")
        time.sleep(_POLL_SECONDS)
        status = _ask_patiently(client, end)
    return dict(status)


def _ask_patiently(client: StatusClient, end: float, *, fresh: bool = False) -> ServerStatus:
    end = min(end, time.monotonic() + _PATIENCE)
    while time.monotonic() < end:
        with suppress(Unreachable):
            return client.status(fresh=fresh)
        time.sleep(_POLL_SECONDS)
    return client.status(fresh=fresh)


def _hindrance(
    status: ServerStatus, release: str | None, least: int | None, *, whole_roster: bool
) -> str:
    """Why the fleet does not yet have the release. It raises if it never will."""
    id, name = status.get("release"), status.get("release_name")
    withheld = [p for p in status.get("problems", ()) if p.startswith("nothing new")]
    is_offered = release in (id, name) if release else id and not withheld
    if not is_offered:
        return withheld[0] if withheld else f"the server offers {quote(name or id)}"
    rollout = status.get("rollout")
    if rollout and rollout["halt"]:
        raise TransferError(f"the rollout is halted: {rollout['halt']}")
    known = status["clients"]
    absent = status.get("absent", []) if whole_roster else []
    relayed = status.get("relayed", _NO_RELAYS) if whole_roster else _NO_RELAYS
    total = len(known) + len(absent) + relayed["machines"]
    needed = least or max(1, total)

    failed = {c["id"]: failure for c in known if (failure := c.get("hook_failure"))}
    failures = len(failed) + relayed["hooks_failed"]
    can_succeed = max(total, needed) - failures  # with any that have yet to come
    if can_succeed < needed:
        more = f" and {failures - 1:,} more" if failures > 1 else ""
        if failed:
            machine, failure = next(iter(failed.items()))
            raise TransferError(f"on {quote(machine)}{more}, {failure}")
        ending = f";{more}" if more else ""
        raise TransferError(f"behind a relay, on {relayed['hook_failure']}{ending}")

    lacking = [c for c in known if c.get("behind") or c["id"] in failed or c["state"] in _BUSY]
    lacking_ids = [machine["id"] for machine in lacking] + [machine["id"] for machine in absent]
    further_off = max(relayed["behind"], relayed["hooks_failed"]) + relayed["absent"]
    having = total - len(lacking_ids) - further_off
    if having >= needed:
        return ""
    details = [f"{having:,} of {needed:,} clients have the release"]
    if lacking_ids:
        notes = (f" ({quote(c['id'])}: {c['note']})" for c in lacking if c["note"])
        details.append(f"not {', '.join(map(quote, lacking_ids[:10]))}{next(notes, '')}")
    if absent:
        details.append(f"{len(absent):,} have not come since the server started")
    if further_off:
        details.append(f"{further_off:,} behind relays lack it")
    if rollout and rollout["waits_for"]:
        details.append(f"the rollout waits for {rollout['waits_for']}")
    return "; ".join(details)
