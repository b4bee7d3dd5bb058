"""Patches make the right bytes, and no patch can do harm."""

import subprocess
import sys
from contextlib import suppress
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from simulator.memory import manifest_of

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.market.lots.layout import lay_out, patch_lot
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.chunking import Pieces
from bidcast.broadcast.wire.compression import compress
from bidcast.broadcast.wire.patches import (
    HistoryAnswer,
    apply_patch,
    make_patch,
    pack_bases,
    parse_bases,
    parse_history,
    resembles,
)

# It runs apart, so that a crash fails one test, and its peak memory is its own.
FUZZ = """
import resource
from collections import Counter
from random import Random
from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.wire.compression import compress, expand
from bidcast.broadcast.wire.patches import apply_patch, make_patch

random, outcomes = Random(0), Counter()
base = random.randbytes(3000)
result = bytearray(base[:1000] + b"new" + base[1200:] + base[100:600] + random.randbytes(300))
result[::97] = bytes(len(result[::97]))
body = expand(make_patch(base, bytes(result)), 10_000, "")
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
for _ in range(20_000):
    damaged = bytearray(body)
    for _ in range(random.randint(1, 4)):
        at = random.randrange(random.choice((10, 40, len(body))))
        huge = bytes([random.choice((0x80, 0x81, 0xBF, 0xFF))] * random.randint(1, 9) + [1])
        damaged[at : at + random.randint(0, 2)] = random.choice((b"", random.randbytes(1), huge))
    try:
        outcomes[len(apply_patch(base, compress(damaged), len(result))) == len(result)] += 1
    except ProtocolError:
        outcomes["refused"] += 1
assert outcomes.keys() == {True, "refused"}, outcomes
assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < 1.5 * before
"""


@given(st.binary(max_size=400), st.binary(max_size=50), st.integers(0, 400), st.integers(0, 400))
def test_a_patch_makes_its_result(base, insert, start, end):
    result = base[:start] + insert + base[end:] + b"."
    assert apply_patch(base, make_patch(base, result), len(result)) == result


@pytest.mark.parametrize("size", [127, 128, 16_383, 16_384, 2_097_152])
def test_sizes_of_any_number_of_digits_fit_the_header(size):
    base = bytes(size)
    assert apply_patch(base, make_patch(base, base[1:] + b"x"), size) == base[1:] + b"x"


@pytest.mark.skipif(sys.platform == "win32", reason="it measures memory as Unix does")
def test_seeded_damage_neither_crashes_nor_takes_memory():
    done = subprocess.run([sys.executable, "-c", FUZZ], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@given(st.binary(max_size=300))
def test_any_bytes_are_refused_or_have_the_size_that_was_asked_for(data):
    for patch in (data, compress(data), compress(bytes(9) + data)):
        with suppress(ProtocolError):
            assert len(apply_patch(b"base", patch, 100)) == 100
    with suppress(ProtocolError):
        assert len(parse_bases(compress(data), 99)) == 99
    with suppress(ProtocolError):
        assert isinstance(parse_history(data), HistoryAnswer)


def test_a_patch_cannot_expand_far_past_its_result():
    with pytest.raises(ProtocolError, match="expands past"):
        apply_patch(b"", compress(bytes(10**7)), 1000)


@pytest.mark.parametrize("answer", [[b"four"], [b"", b"", 1 << 40], [b"", b"", -1]])
def test_a_senseless_history_is_refused(answer):
    with pytest.raises(ProtocolError):
        parse_history(m.pack(answer))


@given(st.lists(st.booleans(), max_size=100))
def test_held_bases_survive_the_wire(flags):
    assert parse_bases(pack_bases(np.array(flags, np.bool_)), len(flags)).tolist() == flags


@pytest.mark.parametrize(
    "change",
    [
        {"base": (0, 2**32 - 1)},
        {"base": (0,)},
        {"sizes": (0,), "checks": b""},
        {"parcels": ((0, 1), (1, 1)), "sizes": (9, 0)},
    ],
)
def test_a_senseless_lot_with_a_base_is_refused(change):
    manifest = manifest_of([b"one", b"two"], Pieces(256), 256)
    lot = patch_lot(1, 256, [0], [4, 5, 9], b"a patch", paid=False)
    assert lay_out(lot, manifest)[0].base == [4, 5, 9]
    with pytest.raises(ProtocolError):
        lay_out(replace(lot, **change), manifest)


def test_shifted_and_altered_bytes_resemble_their_base_and_unrelated_ones_do_not():
    random = Random(0)
    base = random.randbytes(100_000)
    altered = bytearray(base[13:])
    altered[::100] = bytes(len(altered[::100]))
    assert resembles(base, bytes(altered))
    assert resembles(base, random.randbytes(100_000) + base[5:20_000])
    assert not resembles(base, random.randbytes(100_000))
    assert not resembles(b"", base)
