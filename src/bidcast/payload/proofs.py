"""Proofs that a client holds a chunk.

A proof is a keyed BLAKE3 hash of the whole chunk. The key comes from a nonce that the server
draws for each connection, the client's id and the chunk's number. So a published digest of the
chunk does not help to make one, and neither does a proof by another client or from another day.
"""

from hmac import compare_digest

from blake3 import blake3

NONCE_SIZE = 32
PROOF_SIZE = 16

_CONTEXT = "bidcast proof of holding, version 1"


def prove(nonce: bytes, client: str, chunk: int, data: bytes) -> bytes:
    """The proof that ``client`` holds ``data``, the bytes of the chunk with this number."""
    if len(nonce) != NONCE_SIZE:
        raise ValueError(f"a nonce has {NONCE_SIZE} bytes, not {len(nonce)}")
    binding = nonce + chunk.to_bytes(8, "big") + client.encode()
    key = blake3(binding, derive_key_context=_CONTEXT).digest()
    return blake3(data, key=key).digest(PROOF_SIZE)


def check(proof: bytes, nonce: bytes, client: str, chunk: int, data: bytes) -> bool:
    """Whether ``proof`` is what ``prove`` gives.

    >>> nonce = bytes(NONCE_SIZE)
    >>> proof = prove(nonce, "ada", 7, b"chunk")
    >>> check(proof, nonce, "ada", 7, b"chunk"), check(proof, nonce, "bob", 7, b"chunk")
    (True, False)
    """
    return compare_digest(proof, prove(nonce, client, chunk, data))
