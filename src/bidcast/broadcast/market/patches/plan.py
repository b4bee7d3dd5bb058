"""Who is offered which patches. It looks at holdings and needs, never at bids.

A client's *own* patches are those of its own recipes. It shares another's where it can, but counts
as needing no more symbols than its own have, so it never pays more than they cost. If the patches
of a wave would come to more than the one stream of pieces that serves everybody, there are none.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bidcast.broadcast.market.patches.catalogue import Recipe
from bidcast.broadcast.transport.fec import count_symbols
from bidcast.broadcast.wire.bitsets import Flags
from bidcast.broadcast.wire.chunking import Integers

Weights = NDArray[np.float64]  # the bytes that each piece would take in a lot of pieces


@dataclass(frozen=True, eq=False)
class Patch:
    """A patch that has been made. ``plain``: the fewest bytes that its pieces would take."""

    pieces: Integers
    base: Integers
    data: bytes
    token: bytes  # of the base
    plain: int


@dataclass(eq=False)
class Demand:
    """So many ``clients`` that need and hold the same pieces, and hold the same ``bases``."""

    needs: Flags
    holds: Flags
    bases: Flags
    clients: int = 1
    may_share: bool = True
    recipes: Sequence[Recipe] = field(default_factory=list)


class Offer(NamedTuple):
    """A patch for a client, and if it is not its own, the symbols that it counts as needing."""

    patch: Patch
    worth: int | None = None


def choose_offers(
    demands: Sequence[Demand],
    patches: Mapping[Recipe, Patch | None],
    sizes: Integers,
    symbol: int,
    *,
    sealed: bool,
) -> dict[Demand, list[Offer]]:
    """The offers for each demand, or none at all if one stream of pieces is as cheap."""
    owns = {d: list(filter(None, map(patches.get, d.recipes))) for d in demands}
    weights = sizes.astype(np.float64)
    for patch in (patch for own in owns.values() for patch in own):
        weights[patch.pieces] = sizes[patch.pieces] * (patch.plain / sizes[patch.pieces].sum())

    offers: dict[Demand, list[Offer]] = {}
    provided: list[list[Patch]] = []
    buyers: Counter[Patch] = Counter()
    for demand in in_order_of_sharing(demands):
        own = owns[demand]
        shared = (_share(demand, own, other, weights, symbol) for other in provided)
        if sealed:  # each must be able to pay an equal share, or it would drop out
            shared = (each for each in shared if _can_pay(each, buyers, demand.clients, symbol))
        offers[demand] = next(filter(None, shared), []) if demand.may_share else []
        if own and not offers[demand]:
            offers[demand] = [Offer(patch) for patch in own]
            provided.append(own)
        buyers.update({offer.patch: demand.clients for offer in offers[demand]})

    rests = [_after(demand, offers[demand]) for demand in demands]
    symbols = sum(count_symbols(len(patch.data), symbol) for patch in buyers)
    symbols += count_symbols(stream_size(rests, weights), symbol)
    return offers if symbols < count_symbols(stream_size(demands, weights), symbol) else {}


def in_order_of_sharing(demands: Sequence[Demand]) -> list[Demand]:
    """Those with the fewest bases first, since the others may be able to use their patches."""
    return sorted(demands, key=lambda demand: (demand.bases.sum(), -demand.needs.sum()))


def stream_size(demands: Sequence[Demand], weights: Weights | Integers) -> int:
    """About the bytes of one coded stream for these demands: what the neediest lacks of it."""
    buying = [demand for demand in demands if demand.needs.any()]
    needed = np.logical_or.reduce([demand.needs for demand in buying])
    return int(max((weights[needed & ~demand.holds].sum() for demand in buying), default=0))


def _share(
    demand: Demand, own: Sequence[Patch], other: Sequence[Patch], weights: Weights, symbol: int
) -> list[Offer]:
    """Those of another's patches that a demand can use, if they give it all that its own would."""
    usable = [
        patch
        for patch in other
        if demand.bases[patch.base].all()
        and demand.needs[patch.pieces].any()
        and (demand.needs | demand.holds)[patch.pieces].all()
    ]
    gained, by_own = _pieces_of(usable, demand), _pieces_of(own, demand)
    if not usable or (by_own & ~gained).any():
        return []
    lengths = [count_symbols(len(patch.data), symbol) for patch in usable]
    alone = sum(count_symbols(len(patch.data), symbol) for patch in own)
    alone += int(weights[gained & ~by_own].sum()) // symbol
    if alone >= sum(lengths):
        return [Offer(patch) for patch in usable]
    return [
        Offer(patch, length * alone // sum(lengths))
        for patch, length in zip(usable, lengths, strict=True)
    ]


def _can_pay(offers: Sequence[Offer], buyers: Counter[Patch], newcomers: int, symbol: int) -> bool:
    return all(
        worth is None
        or worth * (buyers[patch] + newcomers) >= count_symbols(len(patch.data), symbol)
        for patch, worth in offers
    )


def _after(demand: Demand, offers: Sequence[Offer]) -> Demand:
    """What is left of a demand once it has these patches."""
    gained = _pieces_of([offer.patch for offer in offers], demand)
    return Demand(needs=demand.needs & ~gained, holds=demand.holds | gained, bases=demand.bases)


def _pieces_of(patches: Sequence[Patch], demand: Demand) -> Flags:
    """The needed pieces that these patches make."""
    made = np.zeros_like(demand.needs)
    for patch in patches:
        made[patch.pieces] = True
    return made & demand.needs
