"""Starting and stopping the server."""

import asyncio
import logging
import os
import signal
import threading
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress

from bidcast.broadcast import udp
from bidcast.broadcast.credentials import Access
from bidcast.broadcast.errors import TransferError, cause
from bidcast.broadcast.ledger import Ledger
from bidcast.broadcast.protocol.messages import Refused
from bidcast.broadcast.server.clearing import Clearing
from bidcast.broadcast.server.engine import Engine
from bidcast.broadcast.server.settings import Settings
from bidcast.broadcast.server.site import Site
from bidcast.broadcast.server.source import Source
from bidcast.model.errors import InputError

log = logging.getLogger(__name__)

_REJOIN_SECONDS = 5.0  # after an interrupted run, some of the awaited clients may be long done


async def serve(
    settings: Settings, source: Source, access: Access | None, listening: Callable[[str], None]
) -> None:
    """Serve until SIGINT or SIGTERM. ``listening`` gets ``HOST:PORT`` once clients can connect."""
    loop = asyncio.get_running_loop()
    rules, finished = settings.rules, False
    async with AsyncExitStack() as stack:
        ledger = Ledger(settings.state, rules.mechanism.name, rules.cost)
        stack.callback(lambda: ledger.close(finished=finished))
        clearing = Clearing(source.manifest, source.read, ledger, rules)
        engine = Engine(
            source, clearing, rules, rate=settings.bytes_per_second, wait_for=settings.wait_for
        )
        site = Site(engine, access, settings.max_clients)
        address, listener = await _bind(settings, engine, site, stack)
        stack.push_async_callback(engine.close)
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, engine.end)
        if ledger.interrupted:
            loop.call_later(_REJOIN_SECONDS, engine.stop_waiting)
        await listener.start_serving()
        listening(address)
        threading.Thread(target=_warm_up, args=(loop, engine, clearing), daemon=True).start()

        error = await engine.ended
        listener.close()
        finished = not engine.auctioneer.peers
        if error is None:
            await site.close(Refused("the server is shutting down", retry=True))
            return
        known = isinstance(error, TransferError)
        await site.close(Refused(f"it stopped: {error if known else 'an internal error'}"))
        raise error


async def _bind(
    settings: Settings, engine: Engine, site: Site, stack: AsyncExitStack
) -> tuple[str, asyncio.Server]:
    address, group = settings.address, settings.destination
    try:
        listener = await site.listen(address, settings.port)
        stack.callback(listener.close)
        port = listener.sockets[0].getsockname()[1]
        sender = udp.open_sender(address, port, group, 1 if settings.ttl is None else settings.ttl)
    except OSError as error:
        problem = os.strerror(error.errno) if error.errno else cause(error)
        raise InputError(
            f"cannot listen on {address}:{settings.port}: {problem}; choose another --port"
        ) from None
    engine.broadcast_on(stack.enter_context(sender), group)
    log.info("datagrams go to %s:%d", *engine.destination)
    return f"{address}:{port}", listener


def _warm_up(loop: asyncio.AbstractEventLoop, engine: Engine, clearing: Clearing) -> None:
    with suppress(RuntimeError):  # the loop may have closed meanwhile
        try:
            clearing.warm_up()
        except Exception as error:
            loop.call_soon_threadsafe(engine.end, error)
        else:
            loop.call_soon_threadsafe(engine.warmed)
