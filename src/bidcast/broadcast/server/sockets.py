"""The server's two ports, which follow its interface and that interface's addresses."""

import asyncio
import logging
import os
from contextlib import AsyncExitStack, closing

from bidcast.broadcast.errors import Problems, cause
from bidcast.broadcast.net.addresses import Address
from bidcast.broadcast.net.listener import Listener
from bidcast.broadcast.net.udp import UdpSender
from bidcast.broadcast.server.settings import Settings
from bidcast.model.errors import InputError

log = logging.getLogger(__name__)

_CHECK_SECONDS = 0.5


class Sockets:
    """Opens the TCP and the UDP port until ``stack`` closes, or raises ``InputError``."""

    def __init__(self, settings: Settings, capacity: int, stack: AsyncExitStack) -> None:
        self._settings, self._stack, medium = settings, stack, settings.medium
        ttl = 1 if settings.ttl is None else settings.ttl
        self.listener = Listener(settings.port, capacity, settings.mtu)
        stack.push_async_callback(self.listener.close)
        try:
            self.listener.listen_on(medium)
            self.udp_sender = stack.enter_context(
                closing(UdpSender(medium, self.listener.port, ttl))
            )
        except OSError as error:
            problem = os.strerror(error.errno) if error.errno else cause(error)
            raise InputError(
                f"cannot listen on {Address(medium.host, settings.port)}: {problem}; "
                "choose another --port"
            ) from None

    @property
    def address(self) -> Address:
        return Address(self.udp_sender.medium.host, self.listener.port)

    def follow_interface(self, problems: Problems) -> None:
        """From now on, move both ports whenever the interface or its addresses change."""

        async def follow() -> None:
            while True:
                await asyncio.sleep(_CHECK_SECONDS)
                try:
                    self._catch_up()
                    problems.clear("interface")
                except Exception as error:  # the next look may go better
                    problems.note("interface", f"clients may not get through: {cause(error)}")

        if self._settings.interface is not None:
            self._stack.callback(asyncio.create_task(follow()).cancel)

    def _catch_up(self) -> None:
        medium = self._settings.find_medium_again()
        has_changed, self.udp_sender.medium = medium != self.udp_sender.medium, medium
        self.listener.listen_on(medium)
        if has_changed:
            log.warning("the interface has changed; listening on %s", self.address)
