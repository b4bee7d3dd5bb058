import pytest
from blake3 import blake3
from hypothesis import given
from hypothesis import strategies as st

from bidcast.payload.proofs import PROOF_SIZE, check, prove

pytestmark = pytest.mark.quick

NONCE = bytes(range(32))


@given(st.binary(min_size=32, max_size=32), st.text(), st.integers(0, 2**32), st.binary())
def test_an_honest_proof_holds(nonce, client, chunk, data):
    assert check(prove(nonce, client, chunk, data), nonce, client, chunk, data)


def test_a_proof_is_what_the_protocol_page_says():
    binding = NONCE + b"\0\0\0\0\0\0\0\7" + "zoë".encode()
    key = blake3(binding, derive_key_context="bidcast proof of holding, version 1").digest()
    assert prove(NONCE, "zoë", 7, b"data") == blake3(b"data", key=key).digest()[:16]


@pytest.mark.parametrize("place", [0, 1023, 1024, 99_999])
def test_every_part_of_the_chunk_counts(place):
    data, other = bytes(100_000), bytearray(100_000)
    other[place] = 1
    assert not check(prove(NONCE, "a", 0, bytes(other)), NONCE, "a", 0, data)


def test_nothing_that_others_know_makes_a_proof():
    data = b"chunk" * 1000
    digest = blake3(data).digest()
    forgeries = [
        b"",
        digest[:PROOF_SIZE],
        prove(NONCE, "a", 3, digest),
        prove(NONCE, "b", 3, data),
        prove(NONCE, "a", 4, data),
        prove(bytes(32), "a", 3, data),
        prove(NONCE, "a", 3, data)[:-1],
    ]
    assert not any(check(forgery, NONCE, "a", 3, data) for forgery in forgeries)


def test_a_short_nonce_is_refused():
    with pytest.raises(ValueError, match="32 bytes"):
        prove(b"short", "a", 0, b"")
