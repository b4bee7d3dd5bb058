"""What does a viewer gain by waiting until its queue is low?

Ten viewers watch one film. One of them either bids as the others do, or stays away from the
auction until its queue is low. Both kinds of pricing are tried, on the same seeds.

    python examples/waiting.py [RUNS]
"""

import sys

import bidcast
from bidcast.broadcast import Video

VIEWERS, SEGMENT = 10, 2


class Waiting(Video):
    """Stays away until its queue is down to 7.5 seconds, at which ``Video`` bids the cost."""

    def __call__(self, now):
        offer = super().__call__(now)
        return offer if offer.amount == now.cost else None


def gains(waiters, pricing, runs):
    """For each of these viewers, its honest means and what changes if it alone waits."""
    options = {"viewers": VIEWERS, "segment": SEGMENT, "pricing": pricing, "runs": runs}
    honest = bidcast.simulate(**options)
    for waiter in waiters:
        policies = [Video(SEGMENT)] * VIEWERS
        policies[waiter - 1] = Waiting(SEGMENT)
        change = bidcast.simulate(policies=policies, **options).minus(honest)
        yield honest.viewers[waiter - 1], change.viewers[waiter - 1]


def interval(row, measure):
    return f"{row[measure]:+.1f} ± {1.96 * row[f'{measure}_stderr']:.1f}"


def main(runs):
    print("pricing  viewer  honest bill  by waiting: bill   share  rounds stalled")
    for pricing in ("round", "window"):
        for honest, change in gains([1, 2, 10], pricing, runs):
            print(
                f"{pricing:7}  {honest['viewer']:6}  {honest['bill']:11.1f}  "
                f"{interval(change, 'bill'):>16}  {change['bill'] / honest['bill']:+6.0%}  "
                f"{interval(change, 'stalled'):>14}"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
