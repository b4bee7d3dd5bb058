"""The versions of the protocol that bidcast speaks."""

from collections.abc import Callable

from bidcast.broadcast.wire.abilities import Features
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.manifest import Manifest
from bidcast.broadcast.wire.protocol1 import Protocol1, encode_decoy
from bidcast.broadcast.wire.protocol2 import Protocol2

# Newest first, which is the order in which a client tries them.
PROTOCOLS: tuple[type[Adapter], ...] = (Adapter, Protocol2, Protocol1)
SPOKEN = f"protocols {Protocol1.number} to {Adapter.number}"

MANIFEST_PATH = "/v1/manifest"  # at which a client of protocol 1 gets it, before it connects


def manifest_by_http(
    manifest: Manifest, features: Features, encoding: Callable[[type[Adapter]], tuple[bytes, bytes]]
) -> bytes:
    """The answer at ``MANIFEST_PATH``. ``encoding`` gives a protocol's manifest and its digest."""
    if features.missing_from(Protocol1.capabilities):
        return encode_decoy(manifest)
    return encoding(Protocol1)[0]
