"""One run of ``fetch``: the work of each state in ``session.client_states``."""

import asyncio
import math
import secrets
from collections.abc import Callable
from functools import partial

from bidcast.broadcast.client.connection import ClientConnection
from bidcast.broadcast.client.disk_work import DiskWork
from bidcast.broadcast.client.http_client import HttpClient
from bidcast.broadcast.client.line import Line
from bidcast.broadcast.client.receipt import Receipt
from bidcast.broadcast.client.standing import Standing
from bidcast.broadcast.client.transfer import ClientOptions, Transfer
from bidcast.broadcast.errors import (
    Declined,
    Interrupted,
    ProtocolError,
    Superseded,
    TransferError,
    Unreachable,
)
from bidcast.broadcast.install.destination import Destination
from bidcast.broadcast.mirror.fetch_cache import FetchCache
from bidcast.broadcast.session.client_protocol import ClientProtocol
from bidcast.broadcast.session.client_states import TRANSITIONS, Event, State
from bidcast.broadcast.wire import compression
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.manifest import legible
from bidcast.model.errors import InputError, LimitError
from bidcast.runtime.memory import release_freed_memory

_LAST_WORD = 2.0  # seconds to wait for a lost server once every byte is here
_LOOK_SECONDS = 1.0  # between a waiting client's looks at its releases
_HOOK_NOTE = "its files are here, and it runs its hook"


class Session:
    """Stays with the server until a release is in use, or with ``on_release`` for ever.

    ``on_release`` gets each receipt, and ends the session by returning true. Such a follower goes
    on after a failure, unless that shows that it was set up wrongly, or its patience has run out.
    """

    def __init__(
        self,
        options: ClientOptions,
        http: HttpClient,
        destination: Destination,
        cache: FetchCache,
        on_release: Callable[[Receipt], object] | None = None,
    ) -> None:
        self._options, self._destination, self._cache = options, destination, cache
        self._keeper, self._on_release = destination.keeper, on_release
        self._now = asyncio.get_running_loop().time
        self._disk = DiskWork(options.progress, on_tick=self._tell_installed)
        self._line = Line(
            http,
            options.patience,
            following=bool(on_release),
            stepped=self._on_step,
            closed=self._on_closed,
        )
        self._transfer = Transfer(options, destination, cache, self._disk)
        self._standing = Standing(self._now)
        self._instance = secrets.token_bytes(8)
        self._admission: m.Admission | None = None  # the latest
        self._staged: Receipt | None = None  # of a release that has no verdict yet
        self._result: Receipt | None = None

    async def run(self, limit: float | None) -> Receipt:
        """Take the steps until the fetch is done, or for at most ``limit`` seconds."""
        give_up_at = self._now() + (limit or math.inf)
        try:
            async with asyncio.timeout(limit) as deadline:
                try:
                    return await self._take_steps()
                except (Exception, asyncio.CancelledError) as error:
                    self._disk.stop()
                    is_late = self._now() >= give_up_at
                    stop = "its timeout ran out" if is_late else "it was stopped"
                    await self._quit(legible(str(error)) or stop)
                    raise
                finally:
                    await self._disk.close()
                    await self._line.hang_up()
        except TimeoutError:
            if not deadline.expired():
                raise
            if self._result and not self._on_release:  # only the last word was missing
                return self._result
            raise LimitError(f"the timeout of {limit:g} s ran out{self._why_late()}") from None
        finally:
            self._transfer.warn_if_unfinished()

    async def _take_steps(self) -> Receipt:
        if not self._options.dry_run:  # a bad release may be what keeps the server out of reach
            resume = partial(self._keeper.resume, self._disk.report)
            await self._disk.in_thread(resume)
        state, last = State.OFFLINE, None
        while state is not State.DONE:
            event = await self._work_in(state)
            if self._on_release and self._result:
                last, self._result = self._result, None
                event = Event.FINISHED if self._on_release(last) else event
            state = TRANSITIONS[state][event]
        receipt = self._result or last
        assert receipt
        return receipt

    async def _work_in(self, state: State) -> Event:
        """Do the work of a state, and turn what goes wrong into an event if it can be one."""
        work = {
            State.OFFLINE: self._connect,
            State.ENTERING: self._enter,
            State.SURVEYING: self._survey,
            State.BUYING: self._buy,
            State.INSTALLING: self._install,
            State.FOLLOWING: self._follow,
            State.LEAVING: self._leave,
        }[state]
        try:
            return await work()
        except Superseded:
            await self._line.begin_again(ClientProtocol(self._transfer.agent))
            return Event.SUPERSEDED
        except Interrupted as error:
            await self._line.hang_up()
            self._line.note_loss(error)
            return Event.HUNG_UP
        except ProtocolError as error:
            address = self._line.http.address
            return await self._fail(TransferError(f"{address} broke the protocol: {error}"), state)
        except (TransferError, InputError) as error:
            return await self._fail(error, state)

    # The states.

    async def _connect(self) -> Event:
        line, transfer = self._line, self._transfer
        if line.http.reread_credentials():
            self._standing.on_new_credentials()
        if self._now() < self._standing.connect_at:
            self._disk.start_if_free(self._tend)
            await asyncio.sleep(_LOOK_SECONDS)
            return Event.WAIT
        if line.lost:
            is_undecided = not transfer.is_staged or self._disk.is_busy or self._result
            can_finish = transfer.has_every_byte and is_undecided
            if can_finish and line.waited >= min(line.patience, _LAST_WORD):
                if line.has_run_out or not self._is_counted:
                    return Event.ARRIVED
                self._disk.start_if_free(self._put_in_use)
            elif line.has_run_out:
                raise line.unreachable()
            else:
                self._disk.start_if_free(self._tend if self._on_release else transfer.take_stock)
            await line.pause(expects_news=bool(self._on_release))
        await line.connect(ClientProtocol(self._transfer.agent))
        return Event.CONNECTED

    async def _enter(self) -> Event:
        options, connection = self._options, self._connection
        protocol = connection.protocol
        enter = m.Enter(
            options.id,
            self._instance,
            again=bool(self._admission),
            looking=options.dry_run,
            ordered=self._transfer.agent.ordered,
            buffer=options.listen.buffer.granted,
            capabilities=Adapter.capabilities,
            following=bool(self._on_release),
            zstandard=compression.VERSION,
            stages=self._keeper.stages,
        )
        protocol.outbox.put(enter)
        connection.wake()
        if not (self._on_release or self._admission):
            parse = connection.adapter.parse_manifest
            await self._disk.do(partial(self._transfer.look_ahead, parse), connection)
        admission = await connection.until(lambda: protocol.admission)
        assert admission
        self._admission = admission
        self._keeper.on_admission(rollout=admission.rollout)
        self._on_step(connection, self._now())
        self._tell_installed()
        if self._on_release and not self._line.can(m.Capability.RELEASES):
            raise InputError(
                "--follow needs a newer server: one of protocol 1 or 2 announces nothing"
            )
        await self._disk.wait(connection)  # a hook may be about to give its verdict
        is_known = self._standing.covers(admission.welcome.manifest)
        if is_known and not admission.rollout:
            self._keeper.on_turn(m.Turn(self._keeper.offered.id, granted=True))
        # A fetch that is to end says hello again, since only that lets it say goodbye.
        return Event.KNOWN_OFFER if is_known and self._on_release else Event.NEW_OFFER

    async def _survey(self) -> Event:
        self._standing.forget()
        self._staged = self._result = None
        await self._transfer.survey(self._connection, self._line.http)
        if not self._options.dry_run:
            return Event.SURVEYED
        await self._transfer.list_changes()
        self._result = self._receipt()
        return Event.LISTED

    async def _buy(self) -> Event:
        await self._transfer.buy(self._connection)
        return Event.ARRIVED

    async def _install(self) -> Event:
        connection, reporter = self._line.connection, self._transfer.reporter
        if connection:
            self._line.trouble = ""
            self._transfer.count_traffic(connection)
            if self._keeper.has_hooks:
                reporter.step(connection, self._now(), last=True, doing=_HOOK_NOTE)
                connection.wake()
        await self._disk.do(self._put_in_use, connection)
        if connection:
            reporter.step(connection, self._now(), last=True)
        return await self._report_standing()

    async def _follow(self) -> Event:
        connection = self._connection
        protocol, turn = connection.protocol, connection.protocol.turn
        if protocol.following is not None:
            await connection.until(lambda: protocol.turn != turn, _LOOK_SECONDS)
        await self._disk.do(self._tend, connection)
        return await self._report_standing()

    async def _leave(self) -> Event:
        if connection := self._line.connection:
            protocol = connection.protocol
            is_following = protocol.following is not None and self._line.can(m.Capability.STAYING)
            if not (protocol.bidder or is_following):
                await self._quit("it was stopped")
                return Event.LEFT
            self._tell_installed()
            await connection.say_last(m.Bye())
            if self._is_counted and not protocol.acknowledged:
                raise Interrupted("it did not confirm that this fetch has finished")
        return Event.LEFT

    # Work on the folder, which goes on when a connection breaks.

    async def _put_in_use(self) -> None:
        transfer = self._transfer
        if self._result or not transfer.is_under_way:  # it was done while the server was away
            return
        if await transfer.stage():
            self._staged = self._receipt()
            self._standing.on_staged(transfer.manifest)
            if self._on_release:
                await transfer.drop_mirror()
            await self._tend()

    async def _tend(self) -> None:
        """Let the installer do what is due, and see whether the staged release has a verdict."""
        try:
            tend = partial(self._keeper.tend, self._now(), self._disk.report)
            is_disturbed = await self._disk.in_thread(tend)
        except TransferError as error:
            if not self._on_release:
                raise
            # Each failure puts the retry off, so one that repeats must count only once.
            if legible(str(error)) != self._standing.note:
                self._standing.on_failure(error, self._standing.manifest)
            return
        if self._staged:
            self._conclude(self._staged)
        if is_disturbed:
            self._standing.forget()
        if self._on_release and not self._transfer.is_under_way and self._cache.open_hashes:
            await self._disk.in_thread(self._rest)

    def _conclude(self, receipt: Receipt) -> None:
        try:
            why = self._keeper.why_waiting()
        except TransferError as error:
            if not self._on_release:
                raise
            self._standing.on_failure(error, self._standing.manifest)
        else:
            self._standing.on_waiting(why)
            if why:
                return
            self._standing.on_success()
            self._result, receipt.staged = receipt, self._keeper.is_staged
        self._staged = None
        if self._on_release:
            self._start_new_account()

    def _rest(self) -> None:
        """A follower need not hold open folders, digests or freed buffers while it waits."""
        self._destination.close()
        self._cache.save()
        release_freed_memory()

    # Talking to the server.

    async def _report_standing(self) -> Event:
        """Tell the server that nothing more is wanted of this manifest, and say what comes next."""
        line, standing = self._line, self._standing
        if self._result and not self._on_release:
            return Event.FINISHED
        if not (connection := line.connection):
            return Event.HUNG_UP
        protocol = connection.protocol
        assert protocol.welcome
        if not standing.covers(protocol.welcome.manifest):
            self._admission = None  # so the server reads its folder again
            await self._quit(standing.note or "its folder needs mending, so it begins again")
            return Event.HUNG_UP
        self._tell_installed()
        if not line.can(m.Capability.STAYING):
            if protocol.bidder:  # an older server takes a follower only at the start
                if not standing.note:
                    await connection.say_last(m.Bye())
                await line.hang_up(standing.note)
                return Event.HUNG_UP
            if protocol.following is not None:
                return Event.WAIT
        self._transfer.reporter.follow(None)
        protocol.follow(standing.note)
        await connection.flush()
        return Event.WAIT

    async def _fail(self, error: TransferError | InputError, state: State) -> Event:
        """Have a follower go on after a failure, or else raise it."""
        protocol = self._line.connection.protocol if self._line.connection else None
        welcome = protocol.welcome if protocol else None
        concerns_a_release = isinstance(error, TransferError) and self._admission
        is_set_up_wrongly = self._standing.is_first and not concerns_a_release
        if not self._on_release or is_set_up_wrongly or isinstance(error, Unreachable):
            raise error from None
        self._standing.on_failure(error, welcome.manifest if welcome else None)
        is_refusal = isinstance(error, Declined) and state is State.SURVEYING
        if not is_refusal:
            await self._quit(self._standing.note)
        await self._disk.settle()
        self._transfer.warn_if_unfinished()
        self._staged = None
        self._start_new_account()
        return Event.DECLINED if is_refusal else Event.HUNG_UP

    async def _quit(self, reason: str) -> None:
        if connection := self._line.connection:
            self._transfer.reporter.step(connection, self._now(), last=True)
            self._tell_installed()
        await self._line.hang_up(reason)

    def _on_step(self, connection: ClientConnection, now: float) -> None:
        self._transfer.reporter.step(connection, now)
        if connection.protocol.turn and connection.protocol.admission is self._admission:
            self._keeper.on_turn(connection.protocol.turn)

    def _on_closed(self, connection: ClientConnection) -> None:
        self._transfer.count_traffic(connection)
        self._transfer.reporter.follow(None)
        self._disk.comes_after(connection)

    def _tell_installed(self) -> None:
        connection = self._line.connection
        is_heard = self._line.can(m.Capability.RELEASES) and not self._options.dry_run
        if connection and is_heard and connection.protocol.tell(self._keeper.installed()):
            connection.wake()
        relayed = self._keeper.relayed if self._line.can(m.Capability.RELAYS) else None
        if connection and relayed and connection.protocol.tell(relayed):
            connection.wake()

    # The rest.

    @property
    def _connection(self) -> ClientConnection:
        assert self._line.connection
        return self._line.connection

    @property
    def _is_counted(self) -> bool:
        """Whether the server will exit once enough have finished, and so must hear that we have."""
        return bool(self._admission and self._admission.counting and not self._on_release)

    def _start_new_account(self) -> None:
        self._transfer = Transfer(self._options, self._destination, self._cache, self._disk)

    def _receipt(self) -> Receipt:
        receipt = self._transfer.receipt()
        receipt.release, receipt.release_name = self._keeper.offered.release
        return receipt

    def _why_late(self) -> str:
        if self._on_release:
            return " while following"
        if self._line.trouble:
            return f": {self._line.http.address}: {self._line.trouble}"
        if self._keeper.record.due or self._staged:
            return f": {self._standing.note or 'a hook was still running'}"
        return f": {self._transfer.agent.waiting or 'the transfer was still under way'}"
