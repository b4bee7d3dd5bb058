"""Run an auction, send real bytes by its outcome, and check what each client decodes."""

import random
import sys
from pathlib import Path

import bidcast

instance = bidcast.load(Path(__file__).with_name("round.json"))
outcome = bidcast.solve(instance)

rng = random.Random(0)
names = sorted({name for client in instance.clients for name in (*client.bids, *client.has)})
chunks = {name: rng.randbytes(rng.randrange(40_000, 50_000)) for name in names}
payloads = bidcast.encode(outcome, chunks)

delivered = 0
for client in instance.clients:
    holdings = {name: chunks[name] for name in client.has}
    for want in outcome.client(client.id).received:
        decoded = bidcast.decode(outcome, payloads, want, holdings)
        if decoded != chunks[want]:
            sys.exit(f"{client.id} decoded the wrong bytes for {want}")
        delivered += len(decoded)
        print(f"{client.id} decoded {want}: {len(decoded):,} bytes, identical to the original")
print(f"Sent {sum(map(len, payloads)):,} bytes to deliver {delivered:,}.")
