from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import bidcast

pytestmark = pytest.mark.quick

RING = bidcast.Instance(
    bidcast.Client(want, {want: 1}, [held]) for want, held in zip("abc", "bca", strict=True)
)
CHUNKS = {"a": b"first", "b": b"", "c": b"the third\0\0"}


@pytest.fixture(scope="module")
def outcome():
    return bidcast.solve(RING)


@given(parts=st.lists(st.binary(max_size=40), min_size=3, max_size=3))
def test_chunks_of_any_lengths_come_back(outcome, parts):
    chunks = dict(zip("abc", parts, strict=True))
    payloads = bidcast.encode(outcome, chunks)
    for want, held in zip("abc", "bca", strict=True):
        assert bidcast.decode(outcome, payloads, want, {held: chunks[held]}) == chunks[want]


def test_the_byte_format_is_fixed(outcome):
    payloads = bidcast.encode(outcome, {"a": b"\x01\x02\x03", "b": b"\xff", "c": b""})
    assert payloads == [b"\x02" + bytes(7) + b"\xfe\x02\x03", b"\x01" + bytes(7) + b"\xff"]


def test_a_lost_payload_matters_only_to_those_who_need_it(outcome):
    payloads = [bidcast.encode(outcome, CHUNKS)[0], None]
    assert bidcast.decode(outcome, payloads, "a", {"b": b""}) == b"first"
    with pytest.raises(bidcast.InputError, match="'c' cannot be decoded"):
        bidcast.decode(outcome, payloads, "c", {"a": b"first"})


def test_misuse_is_named(outcome):
    payloads = bidcast.encode(outcome, CHUNKS)
    for call, cause in [
        (lambda: bidcast.encode(outcome, {"a": b""}), "chunk 'b' are missing"),
        (lambda: bidcast.encode(outcome, {**CHUNKS, "b": "text"}), "must be bytes, not str"),
        (lambda: bidcast.encode(replace(outcome, field=3), CHUNKS), r"GF\(3\)"),
        (lambda: bidcast.decode(outcome, payloads[:1], "a", {}), "1 payloads were given"),
        (lambda: bidcast.decode(outcome, [b"", b""], "a", {"b": b""}), "too short"),
        (lambda: bidcast.decode(outcome, [payloads[0][:-1], None], "a", {"b": b""}), "damaged"),
    ]:
        with pytest.raises(bidcast.InputError, match=cause):
            call()
