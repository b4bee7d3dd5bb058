"""A market's independent parts, and the limits on their size."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bidcast.model.arrays import Longs, row_numbers, select_rows
from bidcast.model.errors import LimitError
from bidcast.model.market import Market, Offer
from bidcast.rules.vcg.offers import Fallback, fallbacks
from bidcast.structures.graphs import chunk_components

LinearCode = list[dict[int, int]]  # transmissions: chunk -> non-zero coefficient


class Limit(NamedTuple):
    """The largest part that a field allows: so many chunks, or else so many requests."""

    chunks: int
    requests: int


LIMITS = {
    2: Limit(12, 18),
    3: Limit(9, 12),
    4: Limit(8, 11),
    5: Limit(8, 9),
    7: Limit(7, 8),
    8: Limit(7, 8),
}


class Request(NamedTuple):
    """One client's bid for one chunk of a part, with what the client holds there."""

    chunk: int  # numbered within the part
    holds: int  # a bit for each chunk of the part
    bid: int  # capped at the cost, since an uncoded chunk can earn the rest; 0 in a claim
    owner: int


class Claim(NamedTuple):
    """Requests of one client that are valued together: its offers, or one want's sub-chunks."""

    owner: int
    requests: tuple[int, ...]  # numbered within the part
    fallbacks: Sequence[Fallback]  # by rising loss, from 0; the last has no request


class LinearPart(NamedTuple):
    """An independent part of a market, small enough to search for its best linear code."""

    cost: int
    chunks: list[int]  # their numbers in the market
    requests: list[Request]
    claims: Sequence[Claim] = ()
    split: int = 1  # so many chunks in a row, and requests in a row, are one chunk's sub-chunks

    def all_claims(self) -> list[Claim]:
        """The claims, and one more for each plain bid."""
        plain = [
            Claim(owner, (number,), [Fallback(0, (number,)), Fallback(bid, ())])
            for number, (_, _, bid, owner) in enumerate(self.requests)
            if bid
        ]
        return [*plain, *self.claims]


def subchunk_requests(request: Request, split: int) -> list[Request]:
    """A request for each sub-chunk of a request's chunk. They have no bids of their own."""
    chunk, holds, _, owner = request
    held = (other for other in range(holds.bit_length()) if holds >> other & 1)
    bits = sum((1 << split) - 1 << other * split for other in held)
    return [Request(chunk * split + subchunk, bits, 0, owner) for subchunk in range(split)]


def cut_into_subchunks(part: LinearPart, split: int) -> LinearPart:
    """The part whose scalar codes are this one's vector codes. Amounts grow ``split`` times.

    A sub-chunk then costs what a chunk did, and a want is a claim for all of its sub-chunks.
    """

    def subchunks(numbers: Sequence[int]) -> tuple[int, ...]:
        return tuple(number * split + subchunk for number in numbers for subchunk in range(split))

    requests = [
        subchunk for request in part.requests for subchunk in subchunk_requests(request, split)
    ]
    claims = [
        Claim(
            owner,
            subchunks(own),
            [Fallback(loss * split, subchunks(kept)) for loss, kept in options],
        )
        for owner, own, options in part.all_claims()
    ]
    return LinearPart(part.cost, list(subchunks(part.chunks)), requests, claims, split)


def find_parts(market: Market, field: int, split: int) -> Iterator[LinearPart]:
    """The market's independent parts, without its bids of 0.

    If any part is too large for this ``split``, the ``LimitError`` comes before the first part.
    """
    bidding = np.flatnonzero(market.bid)
    want, owner = market.want[bidding], market.owner[bidding]
    held = select_rows(market.held, owner)
    asker, part_of = row_numbers(held), chunk_components(market)
    _check_sizes(
        chunks=np.bincount(part_of),
        requests=np.bincount(part_of[want], minlength=market.chunks),
        field=field,
        split=split,
    )

    chunks: dict[int, list[int]] = {}
    place = np.zeros(market.chunks, np.int64)
    for chunk, label in enumerate(part_of.tolist()):
        place[chunk] = len(chunks.setdefault(label, []))
        chunks[label].append(chunk)
    inside = part_of[want[asker]] == part_of[held.items]
    holds = np.zeros(len(want), np.int64)
    np.bitwise_or.at(holds, asker[inside], 1 << place[held.items[inside]])

    requests: dict[int, list[Request]] = {}
    number_of = {}  # each request's number within its part
    bid = np.minimum(market.bid[bidding], market.cost)
    bid[np.isin(owner, list(market.offers))] = 0
    columns = bidding, part_of[want], place[want], holds, bid, owner
    for number, label, *request in zip(*(column.tolist() for column in columns), strict=True):
        number_of[number] = len(requests.setdefault(label, []))
        requests[label].append(Request(*request))
    claims: dict[int, list[Claim]] = {label: [] for label in requests}
    for client, offers in market.offers.items():
        own = [Offer(o.bid, tuple(map(number_of.__getitem__, o.requests))) for o in offers]
        numbers = tuple(sorted({number for offer in own for number in offer.requests}))
        label = part_of[market.want[offers[0].requests[0]]]
        claims[label].append(Claim(client, numbers, fallbacks(own, market.cost)))
    for label in requests:
        yield LinearPart(market.cost, chunks[label], requests[label], claims[label])


def _check_sizes(chunks: Longs, requests: Longs, field: int, split: int) -> None:
    """Sub-chunks count as chunks. A part of one chunk needs no search, whatever the split."""
    most_chunks, most_requests = (limit // split for limit in LIMITS[field])
    for label in np.flatnonzero(chunks > max(most_chunks, 1)):
        if requests[label] > most_requests:
            cut = f" with a split of {split}" if split > 1 else ""
            raise LimitError(
                f"linear/vcg over GF({field}){cut} takes parts of up to {most_requests} requests, "
                f"or of up to {max(most_chunks, 1)} chunks, and a part here has "
                f"{requests[label]:,} requests for {chunks[label]:,} chunks"
            )
