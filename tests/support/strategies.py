"""Small instances, full of ties."""

from decimal import Decimal

from hypothesis import strategies as st

import bidcast


def amount(millionths):
    return Decimal(millionths).scaleb(-6)


def millionths(value):
    return int(value * 10**6)


@st.composite
def instances(draw, most=6, multicast=False, bundles=False, costs=(4, 6, 12, 10**6, 10**12)):
    """Bids come from a coarse grid around the cost, and names are in no particular order."""
    size = draw(st.integers(2, most))
    rng = draw(st.randoms(use_true_random=True))
    cost = rng.choice(costs)
    chunks = [f"d{number}" for number in rng.sample(range(20), size)]
    wants = [rng.choice(chunks[1:]) for _ in chunks] if multicast else chunks
    chance = rng.choice([0.2, 0.35, 0.5, 0.85])
    steps = rng.choice([(0, 1, 2, 3, 4, 5), (2, 3, 4), (3, 4), (4,)])
    bids = []
    for want in wants:
        if not (bundles and bids and rng.random() < 0.35 and want not in bids[-1]):
            bids.append({})
        bids[-1][want] = amount(max(0, rng.choice(steps) * cost // 4 - rng.choice([0, 0, 0, 1])))
    clients = []
    for number, (name, own) in enumerate(zip(rng.sample(range(20), len(bids)), bids, strict=True)):
        has = {chunk for chunk in chunks if rng.random() < chance}
        if chance < 0.3:
            has.add(wants[(number + 1) % size])  # a long ring, which chance alone seldom makes
        clients.append(bidcast.Client(f"c{name}", own, sorted(has - set(own))))
    return bidcast.Instance(clients, amount(cost))


def instances_for(mechanism, most=6, **options):
    """Every kind of instance that a row of the mechanism table applies to."""
    return st.one_of(
        instances(most, multicast, bundles, **options)
        for multicast in {False, mechanism.multicast}
        for bundles in {False, mechanism.bundles}
    )
