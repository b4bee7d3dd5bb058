"""What every rule takes and returns: the instance as arrays, in an order fixed by names alone."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bidcast.model.arrays import (
    Flags,
    Indices,
    Integers,
    Longs,
    Rows,
    row_numbers,
    sorted_rows,
    starts,
)
from bidcast.model.columns import Columns
from bidcast.model.errors import InputError, quote
from bidcast.model.instance import Instance, refuse_windows, to_columns
from bidcast.model.names import composed

_BLOCK = 1 << 15
_SHORT_NAME = 32
_FIRST_BYTES = np.array([(1 << 64) - (1 << 64 - 8 * kept) for kept in range(9)], np.uint64)


class Offer(NamedTuple):
    """A client's bid for a set of its requests together."""

    bid: int  # millionths, beyond what the client's holdings are worth to it
    requests: tuple[int, ...]  # ascending


class Market(NamedTuple):
    """An instance as the solvers see it: arrays, in an order that its rows cannot change.

    Clients and chunks are numbered in the order of their names.

    A *request* is one client's bid for one chunk. Requests are sorted by client, then chunk;
    without bundles, request ``i`` is client ``i``'s. Left out are requests for a chunk that the
    client holds, clients with no other request, and chunks that no request is for.

    A client in ``offers`` gains the highest bid among its offers whose requests are all served.
    They come by falling bid, and each is worth more than any within it. Their requests have a
    ``bid`` of the cost, which is the most that serving one can save.
    """

    cost: int  # millionths
    chunks: int
    owner: Indices  # the client of each request
    want: Indices  # the chunk of each request
    bid: Longs  # the bid of each request, in millionths
    held: Rows  # the chunks of each client, ascending
    offers: Mapping[int, tuple[Offer, ...]] = {}  # by client

    @property
    def clients(self) -> int:
        return len(self.held.start) - 1

    @property
    def unicast(self) -> bool:
        return len(self.want) == self.chunks

    @property
    def has_bundles(self) -> bool:
        return len(self.want) > self.clients


class Terms(NamedTuple):
    """The caller's choices, already checked, and what they mean to a solver."""

    code: str
    rule: str
    max_width: int
    field: int
    payments: bool
    width: int  # the most chunks in one XOR
    cycles: bool  # cycles of three or more clients are groups
    instant: bool  # only decoding from a single transmission counts
    by_size: bool  # groups score gain / √members
    split: int = 1  # sub-chunks in each chunk
    sealed: bool = False  # only a lot's winners can read its parities


class Award(NamedTuple):
    """A rule's decision, in the market's numbering."""

    transmissions: Sequence[Mapping[int, int]]  # chunk -> non-zero coefficient
    # Under a split, sub-chunk k of a chunk, from 0, has the number chunk * split + k.
    served: Flags  # for each request
    prices: Sequence[int] | None  # Python ints in millionths, for each client; None if skipped


class Origins(NamedTuple):
    """Where the market's numbers came from, as places in the instance's columns."""

    client: Integers
    chunk: Integers
    request: Integers
    already_held: Flags  # for each request of the instance


def open_market(
    instance: Instance, *, in_lots: bool = False, offers: bool = False
) -> tuple[Market, Origins]:
    """Put an instance in canonical form.

    With ``in_lots`` the chunks are the catalogue, in its order, or else every listed want. A caller
    that reads ``Market.offers`` says so with ``offers``; to any other they are bad input.
    """
    refuse_windows(instance)
    columns, cost = to_columns(instance)
    if columns.offers and not offers:
        client = quote(columns.ids[min(columns.offers)])
        raise InputError(f"client {client} makes offers, which only an auction under vcg takes")
    asker, wanted = row_numbers(columns.wants), columns.wants.items
    already_held = held_requests(instance)
    requests = np.flatnonzero(~already_held)
    clients, client_number = by_name(asker[requests], columns.ids)
    chunks, chunk_number = by_name(wanted if in_lots else wanted[requests], columns.chunks)
    if in_lots and columns.catalogue is not None:
        chunks = columns.catalogue
        chunk_number[chunks] = np.arange(len(chunks), dtype=np.int32)
    owner, want = client_number[asker[requests]], chunk_number[wanted[requests]]
    order = np.argsort(owner.astype(np.int64) << 32 | want)
    market = Market(
        cost,
        len(chunks),
        owner[order],
        want[order],
        columns.bids[requests[order]],
        _renumbered(columns.held, clients, chunk_number),
    )
    origins = Origins(clients, chunks, requests[order], already_held)
    return _with_offers(market, origins, columns) if columns.offers else market, origins


def _with_offers(market: Market, origins: Origins, columns: Columns) -> Market:
    """Add the offers that can matter. One offer for one chunk becomes a plain bid."""
    first = np.searchsorted(market.owner, np.arange(market.clients + 1)).tolist()
    chunk_of = origins.chunk[market.want].tolist()
    bid, offers = market.bid.copy(), {}
    for client, place in enumerate(origins.client.tolist()):
        if place not in columns.offers:
            continue
        request_for = {chunk_of[request]: request for request in range(*first[client : client + 2])}
        useful = _useful_offers(
            Offer(amount, tuple(sorted(request_for[c] for c in chunks if c in request_for)))
            for chunks, amount in columns.offers[place]
        )
        requests = list({request for offer in useful for request in offer.requests})
        if len(requests) > 1:
            bid[requests], offers[client] = market.cost, useful
        elif requests:
            bid[requests] = useful[0].bid
    return market._replace(bid=bid, offers=offers)


def _useful_offers(offers: Iterable[Offer]) -> tuple[Offer, ...]:
    """The offers that beat all those within them, less the value of what is held already."""
    ranked = sorted(offers, key=lambda offer: (-offer.bid, len(offer.requests), offer))
    held = max((bid for bid, requests in ranked if not requests), default=0)
    useful: dict[frozenset[int], Offer] = {}
    for bid, requests in ranked:
        if bid > held and not any(map(frozenset(requests).issuperset, useful)):
            useful[frozenset(requests)] = Offer(bid - held, requests)
    return tuple(useful.values())


def _renumbered(rows: Rows, chosen: Indices, number: Indices) -> Rows:
    """These rows, with each item replaced by its number or dropped for -1; ascending, no repeats.

    It works a block at a time, which stays in the processor's cache.
    """
    begin = rows.start[chosen]
    lengths = rows.start[chosen + 1] - begin
    before = starts(lengths)
    start, items = np.zeros(len(chosen) + 1, np.int64), np.empty(before[-1], np.int32)
    cuts = np.searchsorted(before, np.arange(_BLOCK, before[-1], _BLOCK)).tolist()
    for low, high in pairwise([0, *cuts, len(chosen)]):
        places = np.repeat(begin[low:high] - before[low:high], lengths[low:high])
        places += np.arange(before[low], before[high])
        item = number.take(rows.items.take(places))
        row = np.repeat(np.arange(high - low), lengths[low:high])
        if item.min(initial=0) < 0:
            row, item = row[item >= 0], item[item >= 0]
        block = sorted_rows(row, item, high - low)
        start[low : high + 1] = start[low] + block.start
        items[start[low] : start[high]] = block.items
    return Rows(start, items[: start[-1]])


def held_requests(instance: Instance) -> Flags:
    """For each request in the instance's columns, whether its client holds the chunk."""
    columns, _ = to_columns(instance)
    wanted, (start, held) = columns.wants.items, columns.held
    if instance.has_bundles:
        asker, holder = row_numbers(columns.wants), row_numbers(columns.held)
        if len(instance) * len(columns.chunks) > 16 * (len(wanted) + len(held)):
            wanted_pairs = (asker.astype(np.int64) << 32) | wanted
            held_pairs = (holder.astype(np.int64) << 32) | held
            return np.isin(wanted_pairs, held_pairs)
        holds = np.zeros((len(instance), len(columns.chunks)), np.bool_)  # far quicker than a sort
        holds[holder, held] = True
        return holds[asker, wanted]
    flags = np.zeros(len(wanted), np.bool_)
    places = np.flatnonzero(np.repeat(wanted, np.diff(start)) == held)
    flags[np.searchsorted(start, places, "right") - 1] = True
    return flags


def by_name(used: Indices, names: Sequence[str]) -> tuple[Indices, Indices]:
    """The used places sorted by name, and each place's new number (-1 if unused)."""
    present = np.flatnonzero(np.bincount(used, minlength=len(names)))
    places = _in_order(present, names).astype(np.int32)
    number = np.full(len(names), -1, np.int32)
    number[places] = np.arange(len(places), dtype=np.int32)
    return places, number


def _in_order(places: Integers, names: Sequence[str]) -> Integers:
    text = "\0".join(names)
    if len(places) > 200 and text.isascii():
        # Short names sort several times faster as big-endian words.
        data = np.frombuffer(text.encode() + bytes(_SHORT_NAME + 8), np.uint8)
        ends = np.flatnonzero(data[: len(text) + 1] == 0)
        lengths = np.diff(ends, prepend=-1) - 1
        if len(ends) == len(names) and lengths.max() <= _SHORT_NAME:
            begin, lengths = (ends - lengths)[places], lengths[places]
            words = np.ndarray(len(data) - 7, ">u8", data, strides=(1,))  # one at every byte
            keys = [
                words[begin + at] & _FIRST_BYTES[np.clip(lengths - at, 0, 8)]
                for at in range(0, lengths.max(), 8)
            ]
            return places[np.lexsort(keys[::-1]) if len(keys) > 1 else np.argsort(keys[0])]
    order = places.tolist()
    if not text.isascii():  # sort as a file would spell them
        order.sort(key=names.__getitem__)
        names = list(map(composed, names))
    return np.array(sorted(order, key=names.__getitem__), np.int32)
