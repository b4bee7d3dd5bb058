"""The edge of a control connection, where frames become messages and messages become frames."""

from collections.abc import Sequence
from typing import ClassVar

from msgspec.structs import replace

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.chunking import MAX_PIECES
from bidcast.broadcast.wire.compression import THOROUGH, compress, expand
from bidcast.broadcast.wire.manifest import Manifest
from bidcast.broadcast.wire.manifest_format import encode_manifest, parse_manifest


class Adapter:
    """Speaks the current protocol on one connection. A subclass translates an older one.

    A server calls ``opening``, ``from_client`` and ``to_client``, and a client the other two. An
    empty frame means that there is nothing to send.
    """

    number: ClassVar[int] = 3
    capabilities: ClassVar[tuple[str, ...]] = tuple(m.Capability)

    @classmethod
    def control_path(cls) -> str:
        """The route of this protocol's WebSocket."""
        return f"/v{cls.number}/control"

    @classmethod
    def upgrade_advice(cls) -> str:
        """What a client of this protocol is told when the server needs more of it."""
        return f"upgrade bidcast on this client, which speaks protocol {cls.number}"

    @staticmethod
    def encode_manifest(manifest: Manifest) -> bytes:
        return encode_manifest(manifest)

    @staticmethod
    def parse_manifest(data: bytes) -> Manifest:
        return parse_manifest(data)

    def opening(self) -> list[m.FromClient]:
        """What a client of this protocol means by merely connecting."""
        return []

    def from_client(self, frame: bytes) -> list[m.FromClient]:
        messages = m.parse_from_client(frame)
        if sum(isinstance(one, m.Hello) and one.packed for one in messages) > 1:
            raise ProtocolError("Hello is out of place")  # each could expand to a megabyte
        return [
            _unpack(one) if isinstance(one, m.Hello) and one.packed else one for one in messages
        ]

    def to_client(self, messages: Sequence[m.FromServer]) -> bytes:
        return self._pack(messages)

    def from_server(self, frame: bytes) -> list[m.FromServer]:
        return m.parse_from_server(frame)

    def to_server(self, messages: Sequence[m.FromClient]) -> bytes:
        return self._pack(messages)

    def _pack(self, messages: Sequence[m.Message]) -> bytes:
        short = [_shorten(one) if isinstance(one, m.Hello) else one for one in messages]
        return m.pack(short) if short else b""


def _shorten(hello: m.Hello) -> m.Hello:
    """Compress the bitmaps. Most chunks are either held or needed, so their XOR is all but free."""
    if len(hello.holds) != len(hello.needs):
        return hello
    packed = compress(hello.holds + _xor(hello.holds, hello.needs), THOROUGH)
    if len(packed) >= 2 * len(hello.holds):
        return hello
    return replace(hello, holds=packed, needs=b"", packed=True)


def _unpack(hello: m.Hello) -> m.Hello:
    both = expand(hello.holds, MAX_PIECES // 4, "a hello")
    holds, either = both[: len(both) // 2], both[len(both) // 2 :]
    return replace(hello, holds=holds, needs=_xor(holds, either), packed=False)


def _xor(one: bytes, other: bytes) -> bytes:
    bits = int.from_bytes(one, "little") ^ int.from_bytes(other, "little")
    return bits.to_bytes(len(other), "little")
