"""erasure on a fleet whose clients each want all that they lack, and its bytes."""

import sys
import time

import numpy as np
from harness import heading, isolated, memory_mb, row, timed, yardstick

import bidcast

STAGES = ("Instance", "solve", "to_json", "explain", "verify")


def reports(clients, chunks, share):
    """Each client lacks a random ``share`` of the chunks, and bids up to a tenth of the cost."""
    rng = np.random.default_rng(0)
    names = np.array([f"d{number:05}" for number in range(chunks)], object)
    for number in range(clients):
        lacks = rng.random(chunks) < share
        bids = (rng.integers(0, 10_000, lacks.sum()) / 100_000).tolist()
        wants = dict(zip(names[lacks], bids, strict=True))
        yield bidcast.Client(f"c{number}", wants, names[~lacks].tolist())


def measure(clients, chunks, share):
    """Seconds for each stage, the peak memory after the solve, and parities over the floor."""
    reported = list(reports(clients, chunks, share))
    building, instance = timed(lambda: bidcast.Instance(reported))
    floor = max(len(client.bids) for client in reported)
    reported.clear()
    solving, outcome = timed(lambda: bidcast.solve(instance, "erasure"))
    peak = memory_mb()
    writing, _ = timed(outcome.to_json)
    explaining, _ = timed(lambda: bidcast.explain(instance, outcome, "c0"))
    verifying, verdict = timed(lambda: bidcast.verify(instance, outcome, samples=3))
    assert verdict.ok
    seconds = building, solving, writing, explaining, verifying
    return seconds, peak, len(outcome.transmissions) / floor


def both_rules(clients, chunks, share):
    """For each rule: the least processor time of three solves, welfare, and revenue over cost."""
    instance = bidcast.Instance(reports(clients, chunks, share))
    for rule in ("vcg", "cost-share"):
        times = []
        for _ in range(3):
            begun = time.process_time()
            outcome = bidcast.solve(instance, "erasure", rule)
            times.append(time.process_time() - begun)
        yield rule, min(times), outcome.welfare, outcome.revenue / len(outcome.transmissions)


def throughput(lacking, size=1 << 16):
    """MB of a lot encoded each second, and milliseconds to decode one chunk of it."""
    rng = np.random.default_rng(0)
    chunks = {f"d{number:03}": rng.bytes(size) for number in range(256)}
    names = list(chunks)
    owner = bidcast.Client("owner", dict.fromkeys(names[lacking:], 0), [])
    client = bidcast.Client("client", dict.fromkeys(names[:lacking], 1), names[lacking:])
    outcome = bidcast.solve(bidcast.Instance([owner, client]), "erasure")
    holdings = {name: chunks[name] for name in client.has}
    encoding, payloads = timed(lambda: bidcast.encode(outcome, chunks))
    decoding, decoded = timed(lambda: bidcast.decode(outcome, payloads, names[1], holdings), 3)
    assert decoded == chunks[names[1]]
    return 256 * size / encoding / 1e6, decoding * 1e3


def main(clients=1000, chunks=10_000):
    heading(
        f"erasure/vcg, {clients:,} clients and {chunks:,} chunks, in yardsticks of "
        f"{yardstick():.2f} s (verify tests 3 prices)",
        "Each lacks",
        *STAGES,
        "Peak MB",
        "Parities over the floor",
    )
    for share in (0.2, 0.5):
        seconds, peak, excess = isolated(measure, clients, chunks, share)
        times = (f"{spent / yardstick():.2f}" for spent in seconds)
        row(f"{share:.0%}", *times, f"{peak:,.0f}", f"{excess:.2f}")
    heading("The two rules", "Each lacks", "Rule", "solve", "Welfare", "Revenue over cost")
    for share in (0.2, 0.5):
        for rule, seconds, welfare, recovery in both_rules(clients, chunks, share):
            row(
                f"{share:.0%}",
                rule,
                f"{seconds / yardstick():.2f}",
                f"{welfare:,.0f}",
                f"{recovery:.6f}",
            )
    heading("A lot of 256 chunks of 64 KiB", "Parities", "encode, MB/s", "decode one chunk, ms")
    for lacking in (8, 128):
        row(lacking, *(f"{figure:.0f}" for figure in throughput(lacking)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
