"""Control messages. A frame is a MessagePack array of them; each is an array led by its tag."""

import math
from typing import Annotated, Generic, TypeVar

from msgspec import Meta, MsgspecError, Struct, msgpack

from bidcast.broadcast.errors import ProtocolError
from bidcast.model.amounts import MAX_AMOUNT, UNIT
from bidcast.model.errors import InputError, quote
from bidcast.payload.proofs import NONCE_SIZE, PROOF_SIZE

T = TypeVar("T")

VERSION = 1
MANIFEST_PATH = f"/v{VERSION}/manifest"
CONTROL_PATH = f"/v{VERSION}/control"

TAG_SIZE = 8
MAX_ID_LENGTH = 64
MAX_LIST = 1024  # chunks in one message from a client, and messages in its frame
MAX_CLIENTS = MAX_LIST  # a challenge names at most one chunk for each
LINGER = 0.02  # seconds for which a message may wait to share a frame

Index = Annotated[int, Meta(ge=0, lt=2**32)]
Millionths = Annotated[int, Meta(ge=0, le=MAX_AMOUNT * UNIT)]
Chunks = Annotated[tuple[Index, ...], Meta(max_length=MAX_LIST)]


class Message(Struct, array_like=True, frozen=True, forbid_unknown_fields=True):
    pass


# From the client.


class Hello(Message, tag=0, frozen=True):
    """Who the client is, and bitmaps of the chunks that it holds and lacks but wants."""

    id: Annotated[str, Meta(max_length=MAX_ID_LENGTH)]
    holds: bytes
    needs: bytes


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
    """Send this paid chunk over the control channel. ``deaf``: no datagram arrives at all."""

    chunk: Index
    deaf: bool = False


class Stored(Message, tag=5, frozen=True):
    """These paid chunks are safely on disk, and no longer owed."""

    chunks: Chunks


class Bye(Message, tag=6, frozen=True):
    """The client is done. The server closes once the ledger is up to date."""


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
    """Chunks that the client has paid for and not yet stored. The answer to every hello."""

    chunks: tuple[Index, ...]


class Call(Message, tag=18, frozen=True):
    """Bid now. Asking for the suggested chunk lets one transmission serve the most clients."""

    suggested: Index | None


class Challenge(Message, tag=19, frozen=True):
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


FromClient = Hello | Bid | Proofs | Need | Fetch | Stored | Bye
FromServer = Welcome | Owed | Call | Challenge | Round | Waiting | Sent | Gone | Direct | Refused

_FROM_CLIENT = msgpack.Decoder(Annotated[list[FromClient], Meta(max_length=MAX_LIST)])
_FROM_SERVER = msgpack.Decoder(list[FromServer])

pack = msgpack.Encoder().encode


def parse(decoder: "msgpack.Decoder[T]", data: bytes) -> T:
    """Decode bytes from the other side, or raise ``ProtocolError``."""
    try:
        return decoder.decode(data)
    except (MsgspecError, ValueError, OverflowError, RecursionError) as error:
        raise ProtocolError(f"malformed message: {str(error)[:200]}") from None


def parse_from_client(frame: bytes) -> list[FromClient]:
    messages: list[FromClient] = parse(_FROM_CLIENT, frame)
    return messages


def parse_from_server(frame: bytes) -> list[FromServer]:
    return parse(_FROM_SERVER, frame)


def check_id(name: object) -> str:
    """Check a client's id."""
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
    """Messages on their way out. Unhurried ones share a frame, which saves most headers."""

    def __init__(self) -> None:
        self.due = math.inf
        self._messages: list[T] = []

    def put(self, message: T, due: float = -math.inf) -> None:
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
