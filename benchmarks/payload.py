"""Encoding and decoding throughput, beside a plain NumPy XOR of the same bytes."""

from functools import reduce

import numpy as np
from harness import heading, row, timed

import bidcast


def measure(width, size):
    """Gigabytes of input for each second, for one XOR of ``width`` chunks of ``size`` bytes."""
    rng = np.random.default_rng(0)
    chunks = {str(number): rng.bytes(size) for number in range(width)}
    clique = [bidcast.Client(name, {name: 1}, set(chunks) - {name}) for name in chunks]
    outcome = bidcast.solve(bidcast.Instance(clique))
    arrays = [np.frombuffer(chunk, np.uint8) for chunk in chunks.values()]
    holdings = {name: chunk for name, chunk in chunks.items() if name != "0"}
    plain, _ = timed(lambda: reduce(np.bitwise_xor, arrays), 30)
    encoding, payloads = timed(lambda: bidcast.encode(outcome, chunks), 30)
    decoding, decoded = timed(lambda: bidcast.decode(outcome, payloads, "0", holdings), 30)
    assert decoded == chunks["0"]
    return [width * size / seconds / 1e9 for seconds in (plain, encoding, decoding)]


if __name__ == "__main__":
    heading("Payload, GB of input for each second", "XOR of", "NumPy", "encode", "decode")
    for width, size in ((2, 1 << 16), (2, 1 << 20), (8, 1 << 20), (2, 1 << 26)):
        row(f"{width} × {size >> 10:,} KiB", *(f"{rate:.1f}" for rate in measure(width, size)))
