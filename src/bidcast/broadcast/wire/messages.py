"""Control messages. A frame is a MessagePack array of them; each is an array led by its tag."""

import math
from enum import StrEnum
from typing import Annotated, Generic, TypeVar

from msgspec import Meta, MsgspecError, Struct, msgpack

from bidcast.broadcast.errors import ProtocolError
from bidcast.model.amounts import MAX_AMOUNT, UNIT
from bidcast.model.errors import InputError, quote
from bidcast.payload.proofs import NONCE_SIZE, PROOF_SIZE

T = TypeVar("T")

TAG_SIZE = 8
LOT_KEY_SIZE = 16
MAX_ID_LENGTH = 64
MAX_LIST = 1024  # chunks in one message from a client, and messages in its frame
MAX_CLIENTS = MAX_LIST  # a challenge names at most one chunk for each
MAX_PARCELS = 1024
MAX_PAYLOAD = 8 << 20  # RaptorQ interleaves larger blocks, and source symbols stop being slices
MAX_LOT = 8 * MAX_PAYLOAD
MAX_OPEN_LOTS = 4  # that have been called, and are not yet awarded
NOTICE_DIGEST, NOTICE_SIZE = 16, 32  # bytes of a notice's digest, and about of the whole
MAX_NOTE_LENGTH = 400
PART_SIZE = 1 << 16  # long data is cut up, so that other messages can pass in between
LINGER = 0.02  # seconds for which a message may wait to share a frame

Index = Annotated[int, Meta(ge=0, lt=2**32)]
Millionths = Annotated[int, Meta(ge=0, le=MAX_AMOUNT * UNIT)]
Chunks = Annotated[tuple[Index, ...], Meta(max_length=MAX_LIST)]
Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Note = Annotated[str, Meta(max_length=MAX_NOTE_LENGTH)]
SymbolSize = Annotated[int, Meta(ge=256, le=1456, multiple_of=8)]
Capabilities = Annotated[tuple[Annotated[str, Meta(max_length=32)], ...], Meta(max_length=64)]


class Capability(StrEnum):
    """A part of the protocol that a peer may lack. Each side lists its own when they meet."""

    CONTROL_MANIFEST = "manifest"  # the manifest comes on request, rather than by HTTP
    FEEDBACK = "feedback"  # beacons, and reports of progress and congestion
    SMALL_DATAGRAMS = "mtu"
    GROUPS = "groups"  # datagrams that are sealed together
    PARTIAL_TREES = "partial"  # manifests that list what the server could not read
    LOTS = "lots"
    ENCRYPTION = "encryption"
    RELEASES = "releases"  # ``Installed`` and ``Follow``
    MANIFEST_DELTAS = "deltas"  # ``AskOutline`` and ``AskBlocks``
    SEALED_LOTS = "sealed"  # the key in ``LotWon``
    LARGE_LOTS = "large-lots"  # in stripes, salted, several at once, and called by ``LotNotice``
    STAYING = "staying"  # ``NewRelease``, and ``Follow`` straight after a transfer
    PATCHES = "patches"  # ``AskHistory`` and lots with a base; a server needs ``--history``
    RELAYS = "relays"  # ``Relayed``
    TURNS = "turns"  # ``Turn``, and all the fields of ``Installed``


class Message(Struct, array_like=True, frozen=True):
    """One control message. Fields beyond those that we know are ignored, so that it can grow."""


# From the client.


class Hello(Message, tag=0, frozen=True):
    """Who the client is, and bitmaps of the chunks that it holds and lacks but wants."""

    id: Annotated[str, Meta(max_length=MAX_ID_LENGTH)]
    holds: bytes
    needs: bytes
    packed: bool = False  # on the wire only: ``holds`` has both, compressed
    resuming: Chunks = ()  # lots that it won on its last connection, and has symbols of


class Bid(Message, tag=1, frozen=True):
    """The answer to a call, with changes of holdings. Without a chunk, the client sits out."""

    chunk: Index | None
    amount: Millionths = 0
    gained: Chunks = ()
    dropped: Chunks = ()


class Proofs(Message, tag=2, frozen=True):
    """The answer to a challenge, in its order. An empty proof withdraws the claim."""

    proofs: Annotated[
        tuple[Annotated[bytes, Meta(max_length=PROOF_SIZE)], ...], Meta(max_length=MAX_LIST)
    ]


class Need(Message, tag=3, frozen=True):
    """After the first ``seen`` symbols of a transmission, the client wants ``count`` more."""

    serial: Index
    seen: Index
    count: Index


class Fetch(Message, tag=4, frozen=True):
    """Send this paid chunk or lot over the control channel. ``deaf``: no datagram arrives."""

    chunk: Index
    deaf: bool = False


class Stored(Message, tag=5, frozen=True):
    """These paid chunks or lots are safely on disk, and no longer owed."""

    chunks: Chunks


class Bye(Message, tag=6, frozen=True):
    """The client has finished. The server answers with ``Farewell``."""


class Enter(Message, tag=7, frozen=True):
    """The first message of a connection. ``instance`` is drawn once for a whole fetch."""

    id: Annotated[str, Meta(max_length=MAX_ID_LENGTH)]
    instance: Annotated[bytes, Meta(max_length=16)]
    again: bool = False  # this fetch has seen the folder before, so it need not be read anew
    looking: bool = False  # it wants only the manifest
    ordered: bool = False  # it reads the files as they come
    buffer: Count = 1 << 22  # bytes that its socket can hold
    capabilities: Capabilities = ()
    following: bool = False  # it will stay for later releases
    zstandard: Annotated[tuple[Index, ...], Meta(max_length=4)] = ()  # its version
    stages: bool = False  # it can download a release now, and switch to it when its turn comes


class Ask(Message, tag=8, frozen=True):
    """Send the manifest. ``direct``: over the control channel, as the broadcast failed."""

    direct: bool = False


class AskOutline(Message, tag=44, frozen=True):
    """Send the manifest's outline, or else all of it. ``quick``: ``AskBlocks`` follows at once."""

    direct: bool
    quick: bool


class AskBlocks(Message, tag=45, frozen=True):
    """Send the blocks of the manifest that this bitmap names."""

    direct: bool
    blocks: bytes


class AskHistory(Message, tag=50, frozen=True):
    """Send the catalogue, and a patch for the manifest with this digest, if the history has it."""

    direct: bool
    manifest: Annotated[bytes, Meta(max_length=32)] = b""


class Bases(Message, tag=51, frozen=True):
    """A compressed bitmap of the catalogue's pieces that it holds, in the frame of its hello."""

    bitmap: bytes


class BadPatch(Message, tag=52, frozen=True):
    """It has won this lot, and the patch does not give the pieces. They stay owed."""

    lot: Index


class LotBid(Message, tag=9, frozen=True):
    """The answer to a lot: the bid for each chunk's worth, if any, and the parcels it holds."""

    lot: Index
    amount: Millionths | None
    held: Annotated[bytes, Meta(max_length=MAX_PARCELS // 8)] = b""
    proof: Annotated[bytes, Meta(max_length=PROOF_SIZE)] = b""
    wish: Index | None = None  # the piece that it wants next, if it cares


class Slow(Message, tag=10, frozen=True):
    """Only this many bytes a second get through. Nil: its loss has proved to be no congestion."""

    rate: Count | None


class TooBig(Message, tag=11, frozen=True):
    """Beacons get through to the client, and datagrams of this length never do."""

    size: Index


class Progress(Message, tag=12, frozen=True):
    """For the operator: bytes of this fetch, datagrams of this connection, and why some fail."""

    needed: Count
    found: Count
    lacking: Count
    sent: Count = 0
    heard: Count = 0
    trouble: Note = ""

    @property
    def loss(self) -> float:
        """The share of the datagrams that did not arrive."""
        return max(0.0, 1 - self.heard / self.sent) if self.sent else 0.0


class Quit(Message, tag=13, frozen=True):
    """The client has failed, and will not come back by itself."""

    reason: Note


class Hearing(Message, tag=14, frozen=True):
    """Datagrams arrive, for the first time or again. Until one client says so the pace is low."""


class Installed(Message, tag=15, frozen=True):
    """The state of a client's releases, by their ids. It is sent again whenever it changes."""

    release: Note = ""  # in use, and proven
    name: Note = ""
    failed_release: Note = ""  # the latest whose hook failed
    failure: Note = ""
    failed_signature: Note = ""  # its ``signature_id``; under another it is tried again
    staged: Note = ""
    why_staged: Note = ""  # what keeps it from being used, other than its turn
    on_trial: Note = ""
    problem: Note = ""  # that the operator should mend, such as a release that cannot be pruned


class Relayed(Message, tag=60, frozen=True):
    """How the clients of a relay stand towards a release. It is sent again whenever it changes."""

    release: Note = ""
    signature: Note = ""  # its ``signature_id``
    machines: Index = 0  # on the relay's roster, and on those of any relays behind it
    behind: Index = 0
    failed: Index = 0
    absent: Index = 0  # they have not come since its server started, or are followers that left
    example: Note = ""  # of a failure


class Follow(Message, tag=36, frozen=True):
    """The client wants nothing more of this manifest, and waits for its turn or another release.

    ``note`` says why it does not have this release, if it has not.
    """

    note: Note = ""


class AskLot(Message, tag=37, frozen=True):
    """Send this ``Lot`` here, as its broadcast was lost. If it has closed, this is the answer."""

    lot: Index


# From the server.


class Welcome(Message, tag=16, frozen=True):
    """Where the datagrams go, and the terms of this connection."""

    manifest: bytes  # its digest
    nonce: Annotated[bytes, Meta(min_length=NONCE_SIZE, max_length=NONCE_SIZE)]
    cost: Millionths
    group: str
    port: Annotated[int, Meta(ge=1, le=65535)]
    tag: Annotated[bytes, Meta(min_length=TAG_SIZE, max_length=TAG_SIZE)]


class Owed(Message, tag=17, frozen=True):
    """Chunks that the client has paid for and not yet stored. The answer to every hello.

    Under lots it has instead the numbers of those that the client may resume.
    """

    chunks: tuple[Index, ...]


class Call(Message, tag=18, frozen=True):
    """Bid now. Asking for the suggested chunk lets one transmission serve the most clients."""

    suggested: Index | None


class Challenge(Message, tag=19, frozen=True):
    """Prove the claims to hold these chunks."""

    chunks: Chunks


class Round(Message, tag=20, frozen=True):
    """What a round sends, numbered from ``serial``, and what this client won and pays."""

    serial: Index
    transmissions: tuple[Annotated[tuple[Index, ...], Meta(min_length=1)], ...]
    won: Index | None = None
    price: Millionths = 0


class Waiting(Message, tag=21, frozen=True):
    """Why the client is not being served. An empty reason means that its bid was too low."""

    reason: str = ""


class Sent(Message, tag=22, frozen=True):
    """The first ``count`` symbols of a transmission have left the server."""

    serial: Index
    count: Index


class Gone(Message, tag=23, frozen=True):
    """This transmission will not be repaired any further."""

    serial: Index


class Direct(Message, tag=24, frozen=True):
    """The answer to a fetch."""

    chunk: Index
    data: bytes


class Refused(Message, tag=25, frozen=True):
    """The server is about to close the connection. ``retry``: trying again may help."""

    reason: str
    retry: bool = False


class Key(Message, tag=27, frozen=True):
    """Datagrams that begin with ``id`` are encrypted under ``secret``."""

    id: Annotated[bytes, Meta(min_length=4, max_length=4)]
    secret: Annotated[bytes, Meta(min_length=32, max_length=32)]


class Admission(Message, tag=26, frozen=True):
    """The answer to ``Enter``. ``counting``: the server will exit once enough have said ``Bye``."""

    welcome: Welcome
    key: Key | None = None
    capabilities: Capabilities = ()
    counting: bool = False
    rollout: bool = False  # a client that stages must wait for its ``Turn`` before it switches


class NewRelease(Message, tag=39, frozen=True):
    """The manifest is withdrawn. The server ignores all else until the client enters again."""


class Turn(Message, tag=40, frozen=True):
    """Whether the client may now switch to this release, and if not, why. The latest one holds."""

    release: Note
    granted: bool
    note: Note = ""
    halted: bool = False  # the turn will not come unless the operator acts


class Fit(Message, tag=28, frozen=True):
    """The transmissions of later rounds have symbols of this size."""

    symbol: SymbolSize


class Listing(Message, tag=29, frozen=True):
    """This transmission is the manifest."""

    serial: Index
    size: Annotated[int, Meta(ge=1, le=MAX_PAYLOAD)]
    symbol: SymbolSize


class Fragment(Message, tag=30, frozen=True):
    """These bytes go in front of those of the next ``Direct`` or ``Listed``."""

    data: bytes


class Listed(Message, tag=31, frozen=True):
    """The manifest."""

    data: bytes


class Lot(Message, tag=32, frozen=True):
    """Bid now for this lot. A parcel lists pieces as pairs: how many to skip, how many to take.

    ``sizes`` has each parcel's compressed size, or 0, and ``checks`` a hash of each compressed one.
    """

    number: Index
    symbol: SymbolSize
    parcels: Annotated[tuple[tuple[Index, ...], ...], Meta(min_length=1, max_length=MAX_PARCELS)]
    sizes: tuple[Index, ...]
    checks: bytes
    paid: bool = False  # it makes up for what is owed, so there is no auction
    level: Annotated[int, Meta(ge=1, le=9)] = 3  # of the compression
    salt: Annotated[bytes, Meta(min_length=NONCE_SIZE, max_length=NONCE_SIZE)] | None = None
    base: tuple[Index, ...] = ()  # pieces of the catalogue, if the one parcel is a patch from them


class LotNotice(Message, tag=38, frozen=True):
    """This transmission is the ``Lot`` with this number, and its digest begins so."""

    lot: Index
    serial: Index
    size: Annotated[int, Meta(ge=1, le=MAX_PAYLOAD)]
    symbol: SymbolSize
    digest: Annotated[bytes, Meta(min_length=NOTICE_DIGEST, max_length=NOTICE_DIGEST)]


class LotWon(Message, tag=33, frozen=True):
    """The client has won a lot, by default the last, whose stripes are numbered from ``serial``.

    A sealed lot comes with the ``key`` under which its parcels are encrypted.
    """

    serial: Index
    price: Count
    key: Annotated[bytes, Meta(min_length=LOT_KEY_SIZE, max_length=LOT_KEY_SIZE)] | None = None
    lot: Index | None = None


class Detach(Message, tag=34, frozen=True):
    """The client cannot keep up with the lowest rate, and is to leave the broadcast."""


class Farewell(Message, tag=35, frozen=True):
    """The ledger has all that the client confirmed, and knows that it has finished."""


FromClient = (
    (Enter | Ask | AskOutline | AskBlocks | Hello | Bye | Quit | Installed | Follow)  # the session
    | Relayed
    | (Bid | Proofs | LotBid | AskLot | Fetch | Stored)  # the auction
    | (AskHistory | Bases | BadPatch)  # patches
    | (Need | Slow | TooBig | Hearing | Progress)  # the broadcast
)
FromServer = (
    (Admission | Welcome | Key | Listing | Listed | Fragment | Refused | Farewell)
    | (NewRelease | Turn)
    | (Owed | Call | Challenge | Round | Lot | LotNotice | LotWon | Waiting | Direct)
    | (Sent | Gone | Fit | Detach)
)

_FROM_CLIENT = msgpack.Decoder(Annotated[list[FromClient], Meta(max_length=MAX_LIST)])
_FROM_SERVER = msgpack.Decoder(list[FromServer])
_LOT = msgpack.Decoder(Lot)

pack = msgpack.Encoder().encode


def parse(decoder: "msgpack.Decoder[T]", data: bytes) -> T:
    """Decode bytes from the other side, or raise ``ProtocolError``."""
    try:
        return decoder.decode(data)
    except (MsgspecError, ValueError, OverflowError, RecursionError) as error:
        raise ProtocolError(f"malformed message: {str(error)[:200]}") from None


def parse_from_client(frame: bytes) -> list[FromClient]:
    """The messages in a client's frame, or ``ProtocolError``."""
    messages: list[FromClient] = parse(_FROM_CLIENT, frame)
    return messages


def parse_from_server(frame: bytes) -> list[FromServer]:
    """The messages in a server's frame, or ``ProtocolError``."""
    return parse(_FROM_SERVER, frame)


def parse_lot(data: bytes) -> Lot:
    """A ``Lot`` that was broadcast, or ``ProtocolError``."""
    return parse(_LOT, data)


def check_id(name: object) -> str:
    """Return a client's id if it is well formed, or raise ``InputError``."""
    if not (
        isinstance(name, str)
        and 0 < len(name) <= MAX_ID_LENGTH
        and name.isprintable()
        and name == name.strip()
    ):
        raise InputError(
            f"an id has 1 to {MAX_ID_LENGTH} printable characters and no space at either end, "
            f"unlike {quote(name)}"
        )
    return name


class Outbox(Generic[T]):
    """Messages on their way out. Those that are not urgent wait to share a frame."""

    def __init__(self) -> None:
        self.due = math.inf
        self._messages: list[T] = []

    def put(self, message: T, due: float = -math.inf) -> None:
        """Queue a message, to leave no later than ``due``."""
        self._messages.append(message)
        self.due = min(self.due, due)

    def take(self, now: float) -> list[T]:
        """The next frame's messages; none if all can still wait."""
        if now < self.due:
            return []
        messages, self._messages = self._messages[:MAX_LIST], self._messages[MAX_LIST:]
        if not self._messages:
            self.due = math.inf
        return messages
