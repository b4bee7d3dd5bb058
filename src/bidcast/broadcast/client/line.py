"""The client's line to the server: one connection at a time, and its patience between them."""

import asyncio
import logging
import math
from collections.abc import Callable

from bidcast.broadcast.client.connection import ClientConnection
from bidcast.broadcast.client.http_client import ControlSocket, HttpClient
from bidcast.broadcast.errors import Interrupted, SentAway, Unreachable
from bidcast.broadcast.session.client_protocol import ClientProtocol
from bidcast.broadcast.wire import messages as m

log = logging.getLogger(__name__)

PATIENCE = 20.0

_FIRST_CONTACT = 8.0  # seconds; a server that was never there is probably a mistyped one
_RETRY_SECONDS, _FOLLOWER_RETRY_SECONDS = 0.25, 2.0
_QUIT_SECONDS = 0.5


class Line:
    """Opens and closes connections, and decides how long to go on trying.

    ``stepped`` is called after each step of a connection's protocol, and ``closed`` with each
    connection that has ended. Without ``patience`` a follower tries for ever.
    """

    def __init__(
        self,
        http: HttpClient,
        patience: float | None,
        *,
        following: bool,
        stepped: Callable[[ClientConnection, float], None],
        closed: Callable[[ClientConnection], None],
    ) -> None:
        self.http = http
        self.connection: ClientConnection | None = None
        self.lost: Interrupted | None = None  # why the last connection or attempt failed
        self.trouble = ""  # the same in words, once it has been logged
        self._patience, self._following = patience, following
        self._stepped, self._closed = stepped, closed
        self._now = asyncio.get_running_loop().time
        self._socket: ControlSocket | None = None
        self._has_met = False
        self._waiting_since: float | None = None  # the patience runs from here
        self._attempted_at = self._opened_at = 0.0

    @property
    def waited(self) -> float:
        return 0.0 if self._waiting_since is None else self._now() - self._waiting_since

    @property
    def patience(self) -> float:
        if self._patience:
            return self._patience
        if self._following:
            return math.inf
        return PATIENCE if self._has_met else _FIRST_CONTACT

    @property
    def has_run_out(self) -> bool:
        """Whether the patience had run out by the last attempt. We may have slept since then."""
        since_attempt = self._now() - self._attempted_at
        return self.waited >= self.patience + max(0.0, since_attempt - _RETRY_SECONDS)

    def can(self, capability: m.Capability) -> bool:
        admission = self.connection and self.connection.protocol.admission
        return bool(admission and capability in admission.capabilities)

    async def connect(self, protocol: ClientProtocol) -> None:
        self._attempted_at = self._now()
        if self._waiting_since is None:
            self._waiting_since = self._now()
        self._socket, self.lost = await self.http.connect(), None
        self._open(protocol)

    async def begin_again(self, protocol: ClientProtocol) -> None:
        """Start afresh on the same socket, as the server expects after a new release."""
        await self._close_connection()
        self._open(protocol)

    async def hang_up(self, reason: str = "") -> None:
        """Close the socket. With a ``reason``, first tell the server that this fetch has failed."""
        try:
            if self.connection and reason:
                await self.connection.say_last(m.Quit(reason[: m.MAX_NOTE_LENGTH]), _QUIT_SECONDS)
        finally:
            socket, self._socket = self._socket, None
            try:
                await self._close_connection()
            finally:
                if socket:
                    await socket.close()

    def note_loss(self, error: Interrupted) -> None:
        self.lost = error
        self._has_met |= isinstance(error, SentAway)

    def unreachable(self) -> Unreachable:
        return Unreachable(
            f"{'lost' if self._has_met else 'cannot reach'} the server at {self.http.address}: "
            f"{self.lost}; gave up after {self.waited:.0f} s"
        )

    async def pause(self, *, expects_news: bool) -> None:
        """Say why the server is lost, if that is news, and wait for the next attempt.

        ``expects_news``: being sent away is how an older server announces a release.
        """
        is_sent_away = isinstance(self.lost, SentAway)
        is_first = not self.trouble
        if is_first or (is_sent_away and str(self.lost) != self.trouble):
            say = log.info if is_first and is_sent_away and expects_news else log.warning
            say("%s: %s; trying again", self.http.address, self.lost)
        self.trouble = str(self.lost)
        longest = _FOLLOWER_RETRY_SECONDS if self._following else _RETRY_SECONDS
        await asyncio.sleep(min(max(_RETRY_SECONDS, self.waited / 4), longest))

    def _open(self, protocol: ClientProtocol) -> None:
        assert self._socket
        self._opened_at = self._now()
        self.connection = ClientConnection(self._socket, protocol, self._stepped)

    async def _close_connection(self) -> None:
        connection, self.connection = self.connection, None
        if not connection:
            return
        protocol = connection.protocol
        self._has_met |= bool(protocol.admission)
        # A refused hello, as of an id that is in use, must not renew the patience.
        was_admitted = protocol.bidder.admitted if protocol.bidder else protocol.admission
        if was_admitted:
            self._waiting_since, self.trouble = self._now(), ""
        elif self._waiting_since is not None:  # nor may it run out while a server reads its folder
            self._waiting_since += self._now() - self._opened_at
        self._closed(connection)
        await connection.close()
