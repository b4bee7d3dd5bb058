"""Starting, signalling and stopping the server."""

import asyncio
import logging
import signal
import threading
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bidcast.broadcast.errors import Problems, TransferError
from bidcast.broadcast.fleet.relay import RelayReporter
from bidcast.broadcast.fleet.roster_file import RosterFile, standing_halt
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.history import History
from bidcast.broadcast.fs.locks import FolderRegistry, Use
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.source import Snapshot, Source
from bidcast.broadcast.fs.walk import ProgressCallback, identities
from bidcast.broadcast.install.kept_folder import CURRENT, keeps_releases
from bidcast.broadcast.market.ledger import Ledger, Tariff
from bidcast.broadcast.market.setup import compile_solver, require_solver
from bidcast.broadcast.market.xor.turns import too_many
from bidcast.broadcast.net.addresses import Address
from bidcast.broadcast.net.credentials import read_server_credentials
from bidcast.broadcast.net.listener import connection_capacity
from bidcast.broadcast.server.engine import Engine
from bidcast.broadcast.server.http_server import HttpServer
from bidcast.broadcast.server.settings import Settings
from bidcast.broadcast.server.sockets import Sockets
from bidcast.broadcast.wire.messages import Refused
from bidcast.broadcast.wire.status import ServerStatus
from bidcast.model.errors import InputError, LimitError

log = logging.getLogger(__name__)


class Summary(NamedTuple):
    """How a run of the server ended."""

    status: ServerStatus  # as the server stopped
    absent: list[str]  # ids with a token that never came
    timed_out: bool


class Running(NamedTuple):
    """A server that has read its folder. Use ``http`` and ``engine`` only on its event loop."""

    address: str  # HOST:PORT
    snapshot: Snapshot  # that it found
    engine: Engine
    http: HttpServer


async def run_server(
    settings: Settings,
    progress: ProgressCallback,
    serving: Callable[[Running], None],
    *,
    signals: bool,
) -> Summary:
    """Serve until told to stop, by the engine's ``end`` or with ``signals`` by one of those.

    Clients can connect, and signals are heard, while the folder is first read, which ``progress``
    follows. Then ``serving`` is called.
    """
    loop, auction = asyncio.get_running_loop(), settings.auction
    access = read_server_credentials(settings.credentials) if settings.credentials else None
    capacity = connection_capacity(settings.max_clients)
    require_solver(auction)
    _keep_any_halt(settings)
    async with AsyncExitStack() as stack:
        source = _open_source(settings, stack.enter_context(FolderRegistry()))
        sockets = Sockets(settings, capacity, stack)
        listener, udp_sender = sockets.listener, sockets.udp_sender
        ledger = Ledger(settings.state, auction.mechanism.name, auction.cost)
        _announce_tariff(settings, ledger.last_tariff)
        roster = RosterFile(settings.state, _relay_reporter(settings.folder))
        watch = partial(_start_watcher, source, stack)
        history = History(settings.state, settings.history) if settings.history else None
        config = settings.server_config
        engine = Engine(config, source, ledger, roster, udp_sender, progress, watch, history)
        loop.set_exception_handler(partial(_on_stray_error, engine.problems))
        sockets.follow_interface(engine.problems)
        http = HttpServer(settings, engine, listener, access)
        end = loop.time() + settings.timeout if settings.timeout else None
        try:
            if signals:
                _on_signals(SIGINT=engine.end, SIGTERM=engine.end, SIGHUP=http.reload)
            with suppress(TimeoutError):
                async with asyncio.timeout_at(end):
                    await engine.wait_for(engine.opened)
                    if engine.opened.done() and (snapshot := engine.protocol.snapshots.current):
                        group, port = udp_sender.destination
                        encrypted = ", encrypted" if settings.encrypted else ""
                        log.info("datagrams go to %s%s", Address(group, port), encrypted)
                        serving(Running(str(sockets.address), snapshot, engine, http))
                        _prepare(settings, engine)
                    await asyncio.wait([engine.ended])
            summary = Summary(http.status(), http.absent(), not engine.ended.done())
        finally:
            await engine.close()
            await http.close(_last_word(engine.ended.result()))
    if error := engine.ended.result():
        raise error
    return summary


def _open_source(settings: Settings, registry: FolderRegistry) -> Source:
    credentials = [settings.credentials] if settings.credentials else []
    for identity in identities(credentials):
        registry.mark(identity, Use.CREDENTIALS)
    return Source(
        settings.folder,
        HashCache(settings.state / "index", settings.cut),
        settings.chunk_size,
        Excludes(settings.exclude),
        [settings.state, *credentials],
        checksum=settings.checksum,
        registry=registry,
    )


def _relay_reporter(served: Path) -> RelayReporter | None:
    """A server is a relay if its folder is the ``current`` of a fetch with ``--keep``."""
    is_relay = served.name == CURRENT and keeps_releases(served.parent)
    return RelayReporter(served) if is_relay else None


def _keep_any_halt(settings: Settings) -> None:
    """Without a rollout, the release that has failed would go to every machine at once."""
    if not settings.server_config.rollout and (halt := standing_halt(settings.state)):
        raise InputError(
            f"the last run's rollout is halted {halt}; give --canary, --soak or --batch as before, "
            f"or first run 'bidcast promote' on {settings.state}"
        )


def _announce_tariff(settings: Settings, last: Tariff | None) -> None:
    """A forgotten option or a mistyped ``--state`` would otherwise show only on the invoice."""
    tariff = Tariff(settings.auction.mechanism.name, settings.auction.cost, settings.chunk_size)
    if last is None:
        log.info("selling under %s; the ledger in %s has no sales yet", tariff, settings.state)
    elif last in (tariff, tariff._replace(chunk_size=None)):
        log.info("selling under %s", tariff)
    else:
        log.warning("selling under %s, but the ledger's last sale was under %s", tariff, last)


def _start_watcher(
    source: Source, stack: AsyncExitStack, settling: Callable[[bool], object], problems: Problems
) -> None:
    from bidcast.broadcast.server.watcher import FolderWatcher  # only followers need it

    watcher = FolderWatcher(source.served, settling, problems)
    watcher.start()
    stack.callback(watcher.stop)


def _on_stray_error(
    problems: Problems, loop: asyncio.AbstractEventLoop, context: dict[str, Any]
) -> None:
    """Show a failure that nothing awaited. One of a single connection is that client's concern."""
    if "exception" in context and "transport" not in context:
        problems.note("stray", f"a background task failed: {context['exception']!r}")
    loop.default_exception_handler(context)


def _last_word(error: Exception | None) -> Refused:
    if error is None:
        return Refused("the server is shutting down", retry=True)
    known = isinstance(error, TransferError | InputError | LimitError)
    return Refused(f"it stopped: {error if known else 'an internal error'}")


def _on_signals(**actions: Callable[[], None]) -> None:
    """Handle the signals that this system has, and let in any that was held back until now."""
    loop = asyncio.get_running_loop()
    for name, action in actions.items():
        if number := getattr(signal, name, None):
            try:
                loop.add_signal_handler(number, action)
            except NotImplementedError:  # Windows
                signal.signal(number, lambda *_, act=action: loop.call_soon_threadsafe(act))
            else:
                signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])


def _prepare(settings: Settings, engine: Engine) -> None:
    """Say what this set-up cannot do, and let the rounds begin once the solver has warmed up."""
    loop, mechanism = asyncio.get_running_loop(), settings.auction.mechanism
    most = mechanism.coding.most_clients
    if most and max(settings.wait_for, settings.exit_after or 0) > most:
        log.warning("%s", too_many(mechanism, most))

    def ready() -> None:
        engine.protocol.seller.set_ready()
        log.info("ready")
        engine.wake()

    def compile_first() -> None:
        with suppress(RuntimeError):  # the loop may have closed meanwhile
            try:
                compile_solver(settings.auction)
            except Exception as error:
                loop.call_soon_threadsafe(engine.end, error)
            else:
                loop.call_soon_threadsafe(ready)

    if settings.auction.lots:
        ready()
    else:  # a daemon, since a compilation cannot be cut short
        threading.Thread(target=compile_first, daemon=True).start()
