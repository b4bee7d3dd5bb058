"""The adapter for protocol 2, whose peers refuse any message or field that they do not know."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import msgspec
from msgspec.structs import astuple, replace

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.compression import expand
from bidcast.broadcast.wire.manifest import MAX_MANIFEST_SIZE, Manifest
from bidcast.broadcast.wire.manifest_format import (
    ManifestColumns,
    from_columns,
    pack_document,
    to_columns,
)

# Its manifest is an array of these, where the current one is a map.
_COLUMNS = (
    "chunk_size", "piece_size", "files", "folders", "links", "targets", "modes", "mtimes",
    "counts", "refs", "sizes", "excludes", "skipped", "unread", "digests",
)  # fmt: skip
_DECODER = msgspec.msgpack.Decoder(list[Any])


class Protocol2(Adapter):
    """Cuts messages down to what protocol 2 has, and fills in the capabilities that it implies."""

    number = 2
    capabilities: ClassVar[tuple[str, ...]] = (
        m.Capability.CONTROL_MANIFEST, m.Capability.FEEDBACK, m.Capability.SMALL_DATAGRAMS,
        m.Capability.PARTIAL_TREES, m.Capability.LOTS, m.Capability.ENCRYPTION,
    )  # fmt: skip
    # Each message that it has, with its number of fields.
    _fields: ClassVar[Mapping[type[m.Message], int]] = {
        m.Enter: 6, m.Ask: 1, m.Hello: 3, m.Bye: 0, m.Quit: 1,
        m.Bid: 4, m.Proofs: 1, m.LotBid: 5, m.Fetch: 2, m.Stored: 1,
        m.Need: 3, m.Slow: 1, m.TooBig: 1, m.Hearing: 0, m.Progress: 6,
        m.Admission: 2, m.Key: 2, m.Listing: 3, m.Listed: 1, m.Fragment: 1, m.Refused: 2,
        m.Owed: 1, m.Call: 1, m.Challenge: 1, m.Round: 4, m.Lot: 7, m.LotWon: 2,
        m.Waiting: 1, m.Direct: 2, m.Sent: 2, m.Gone: 1, m.Fit: 1, m.Detach: 0,
    }  # fmt: skip

    @staticmethod
    def encode_manifest(manifest: Manifest) -> bytes:
        columns = to_columns(manifest)
        return pack_document([getattr(columns, name) for name in _COLUMNS])

    @staticmethod
    def parse_manifest(data: bytes) -> Manifest:
        values = m.parse(_DECODER, expand(data, MAX_MANIFEST_SIZE, "the manifest"))
        try:
            named = dict(zip(_COLUMNS, values, strict=True))
            columns = msgspec.convert(named, ManifestColumns, builtin_types=[bytes])
        except (ValueError, msgspec.MsgspecError):
            raise ProtocolError("the manifest has the wrong columns") from None
        return from_columns(columns)

    def from_client(self, frame: bytes) -> list[m.FromClient]:
        return [
            replace(one, capabilities=self.capabilities) if isinstance(one, m.Enter) else one
            for one in super().from_client(frame)
        ]

    def from_server(self, frame: bytes) -> list[m.FromServer]:
        return [
            replace(one, capabilities=self.capabilities) if isinstance(one, m.Admission) else one
            for one in super().from_server(frame)
        ]

    def _pack(self, messages: Sequence[m.Message]) -> bytes:
        known = [
            (one.__struct_config__.tag, *astuple(one)[: self._fields[type(one)]])
            for one in messages
            if type(one) in self._fields
        ]
        return m.pack(known) if known else b""
