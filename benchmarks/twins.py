"""How often a second id with the same want erases a client's bill, or gains anything at all."""

from itertools import count, islice

from harness import heading, row

import bidcast

TRIALS = 90
MECHANISMS = (
    ("mixed", "greedy"),
    ("cliques", "vcg"),
    ("cycles", "vcg"),
    ("linear", "vcg"),
    ("erasure", "cost-share"),
)


def paying_clients(code, rule):
    """From each draw in which somebody pays, the instance and the first who does."""
    for seed in count():
        instance = bidcast.generate("crowded", 6, seed=seed)
        payers = [
            result.id for result in bidcast.solve(instance, code, rule).clients if result.payment
        ]
        if payers:
            yield instance, instance.client(payers[0])


def is_erased(instance, client, code, rule):
    twinned = bidcast.Instance([*instance.clients, client._replace(id="twin")])
    outcome = bidcast.solve(twinned, code, rule)
    own, twin = outcome.client(client.id), outcome.client("twin")
    return own.served and own.payment == twin.payment == 0


def main():
    heading(f"Twins, in {TRIALS} trials", "Mechanism", "Bill erased", "Any gain")
    for code, rule in MECHANISMS:
        erased = gained = 0
        for instance, client in islice(paying_clients(code, rule), TRIALS):
            erased += is_erased(instance, client, code, rule)
            audit = bidcast.audit(instance, code, rule, twins=True, clients=[client.id], samples=1)
            gained += bool(audit.twins.lies)
        row(f"`{code}`/`{rule}`", erased, gained)


if __name__ == "__main__":
    main()
