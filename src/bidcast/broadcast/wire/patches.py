"""Patches: binary differences that turn old bytes, the *base*, into new ones.

A patch is a Zstandard frame of an HDiffPatch diff, less the start of its header. That start has
the sizes of the base and the result, and the client writes it, so a patch has no say in them.
"""

import re
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct, msgpack
from numpy.typing import NDArray

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire.bitsets import Flags, from_bitmap, to_bitmap, to_flags
from bidcast.broadcast.wire.compression import QUICK_PORTABLE, compress, expand
from bidcast.broadcast.wire.manifest import MAX_MANIFEST_SIZE, SHORT_DIGEST
from bidcast.broadcast.wire.manifest_delta import uncompressed
from bidcast.broadcast.wire.messages import parse
from bidcast.payload.proofs import NONCE_SIZE, prove

MAX_PART = 32 << 20  # bytes in the base of a lot's patch, and in its result
MAX_CATALOGUE = 1 << 18  # pieces

_LEVEL = 12
_NUMBER = rb"[\x80-\xff]{0,4}[\x00-\x7f]"
# The rest of the header: a count, and four sections that are not compressed. HDiffPatch would
# read anything else as an older format, in which the diff chooses the size of the result.
_PLAIN_SECTIONS = re.compile(_NUMBER + (_NUMBER + rb"\x00") * 4)

_MATCH = 32  # bytes in a row that unrelated files seldom share
_PROBES, _LEAST_HITS = 256, 8
_MIXERS = np.array([3**39, 5**27, 7**22, 11**18], np.uint64)


class HistoryAnswer(Struct, array_like=True):
    """The answer to ``AskHistory``: the catalogue's short digests, and the manifest's patch."""

    catalogue: Annotated[bytes, Meta(max_length=MAX_CATALOGUE * SHORT_DIGEST)]
    patch: bytes = b""
    size: Annotated[int, Meta(ge=0, le=MAX_MANIFEST_SIZE)] = 0  # of the uncompressed manifest

    def manifest(self, last: bytes) -> bytes:
        """The encoded manifest that follows the ``last``, to be checked against its digest."""
        return compress(apply_patch(uncompressed(last), self.patch, self.size), QUICK_PORTABLE)


_HISTORY_ANSWER = msgpack.Decoder(HistoryAnswer)


def parse_history(data: bytes) -> HistoryAnswer:
    """Read a server's answer, or raise ``ProtocolError``."""
    answer = parse(_HISTORY_ANSWER, data)
    if len(answer.catalogue) % SHORT_DIGEST:
        raise ProtocolError("the catalogue has the wrong length")
    return answer


def pack_bases(held: Flags) -> bytes:
    return compress(to_bitmap(held))


def parse_bases(packed: bytes, count: int) -> Flags:
    """Which of a catalogue's ``count`` pieces a client holds, or ``ProtocolError``."""
    return to_flags(from_bitmap(expand(packed, -(-count // 8), "a bitmap"), count), count)


def make_patch(base: bytes, result: bytes) -> bytes:
    """The patch from ``base`` to ``result``. It can take a second for every 2 MB."""
    import hdiffpatch  # only a fleet that is sent patches needs it

    diff = hdiffpatch.diff(base, result, validate=False, big_cache_match=True)
    return compress(diff.removeprefix(_header(len(base), len(result))), _LEVEL)


def apply_patch(base: bytes, patch: bytes | memoryview, size: int) -> bytes:
    """The ``size`` bytes that a patch makes of a base, or ``ProtocolError``.

    The caller must check them against their digests.
    """
    import hdiffpatch

    body = expand(patch, 2 * size + 64, "a patch")
    if not _PLAIN_SECTIONS.match(body):
        raise ProtocolError("a patch is malformed")
    try:
        return hdiffpatch.apply(base, _header(len(base), size) + body)
    except hdiffpatch.HDiffPatchError:
        raise ProtocolError("a patch is malformed") from None


def base_token(base: bytes) -> bytes:
    """What stands for a base in a proof of holding. The digests of its pieces do not give it."""
    return prove(bytes(NONCE_SIZE), "", 0, base)


def resembles(base: bytes, result: bytes) -> bool:
    """Whether a patch may be worth making, judged in a hundredth of the time that it takes.

    It looks in the base for short stretches from all over the result.
    """
    if min(len(base), len(result)) < 2 * _MATCH:
        return False
    blocks = np.frombuffer(base, np.uint8, len(base) // _MATCH * _MATCH).reshape(-1, _MATCH)
    known = np.sort(_fingerprints(blocks))
    # A stretch of twice a block's length that lies in the base covers one of its blocks.
    starts = np.linspace(0, len(result) - 2 * _MATCH, _PROBES).astype(np.int64)
    windows = np.lib.stride_tricks.sliding_window_view(np.frombuffer(result, np.uint8), _MATCH)
    sought = _fingerprints(windows[starts[:, None] + np.arange(_MATCH)])
    nearest = known[np.searchsorted(known, sought).clip(max=len(known) - 1)]
    return int((nearest == sought).any(axis=1).sum()) >= _LEAST_HITS


def _fingerprints(blocks: NDArray[np.uint8]) -> NDArray[np.uint64]:
    fingerprints: NDArray[np.uint64] = blocks.view(np.uint64) @ _MIXERS
    return fingerprints


def _header(base_size: int, result_size: int) -> bytes:
    return b"HDIFF13&\0" + _number(result_size) + _number(base_size)


def _number(value: int) -> bytes:
    """Seven bits to a byte, the highest first. All bytes but the last have their top bit set."""
    digits = [value & 0x7F]
    while value := value >> 7:
        digits.append(value & 0x7F | 0x80)
    return bytes(reversed(digits))
