"""Which pieces go into the next lot. It looks at holdings and needs, never at bids.

A lot costs what its neediest winner lacks, so the aim is that all lack about the same, and that
those with the longest way to go lack no less than anybody.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bidcast.broadcast.market.lots.layout import MAX_LOT_PIECES
from bidcast.broadcast.wire.chunking import Integers
from bidcast.broadcast.wire.messages import MAX_PARCELS

# What a piece is to a client. An owed one was bought on an earlier connection, and is yet to be
# sent. An offered one is in an open lot. A paid one has counted towards the client's price, and
# the client cannot claim it, usually because it is still on its way.
ABSENT, HELD, NEEDED, OWED, OFFERED, PAID = range(6)

LOT_SIZE = 6 << 20  # with every parcel padded, it still fits one transmission

_WINDOW = 8  # lots' worth of pieces to choose from; the bound makes files finish as it goes
_WINDOW_PIECES = 4 * MAX_LOT_PIECES
_STEPS, _LONGEST_STEP = 48, 1 << 18  # a lot is filled in at least so many, of at most so much
_LOAD_SCALE, _REMAINDER_SCALE = 1.0, 3.0  # in steps: who counts as one of the neediest
_FAIR_SHARE = 0.3  # of the credit for a piece, which goes to every client alike

Floats = NDArray[np.float64]


class ClientDemand(NamedTuple):
    """One client's ``states`` of all pieces, and the bytes that it still needs."""

    states: bytearray
    remaining: int
    start: int = 0  # the piece from which it wants to go on
    urgent: int = 0  # bytes from there that it wants before any other


def compose(
    clients: Sequence[ClientDemand],
    sizes: Integers,
    capacity: int,
    symbol: int,
    state: int = NEEDED,
) -> list[list[int]]:
    """The parcels of a lot, of pieces that are in ``state`` for somebody.

    The first client leads: it holds or needs every piece, and needs the first that it asks for.
    So with a bid of the cost it wins, and gets somewhere.
    """
    window, forced = _window(clients, sizes, capacity, state)
    if not len(window):
        return []
    table = np.stack([np.frombuffer(client.states, np.uint8)[window] for client in clients], axis=1)
    if state == NEEDED:
        fitting = _bills_nobody_twice(table)
        window, forced, table = window[fitting], forced[fitting], table[fitting]
    table[(table != HELD) & (table != state)] = ABSENT
    _, kinds = np.unique(table.view(f"V{len(clients)}").ravel(), return_inverse=True)
    order = np.lexsort((window, kinds))
    window, forced, kinds, table = window[order], forced[order], kinds[order], table[order]
    lengths = sizes[window]

    # A unit is a stretch of one kind of piece, and is taken whole.
    step = min(max(1, capacity // _STEPS), _LONGEST_STEP)
    stretch = (np.cumsum(lengths) - lengths) // step
    marks = np.stack((kinds, stretch, forced, np.arange(len(window)) // (MAX_LOT_PIECES // 16)))
    starts = np.flatnonzero(np.diff(marks, prepend=-1).any(axis=0))
    units = _Units(
        sizes=np.add.reduceat(lengths, starts),
        counts=np.diff(starts, append=len(window)),
        kinds=kinds[starts],
        lacks=(table[starts] != HELD).astype(np.float64),
        needs=(table[starts] == state).astype(np.float64),
    )
    first = np.argsort(-forced[starts], kind="stable")[: np.count_nonzero(forced[starts])]
    remaining = np.array([client.remaining for client in clients], np.float64)
    taken = np.repeat(_choose(units, first.tolist(), remaining, capacity, step), units.counts)
    return _parcels(window[taken], kinds[taken], lengths[taken], table[taken] != HELD, symbol)


class _Units(NamedTuple):
    """Stretches of like pieces, from which a lot is filled."""

    sizes: Integers
    counts: Integers
    kinds: Integers
    lacks: Floats  # unit by client
    needs: Floats


def _window(
    clients: Sequence[ClientDemand], sizes: Integers, capacity: int, state: int
) -> tuple[Integers, Integers]:
    """The pieces that are soonest due to anybody; and 2 for the leader's first, 1 if urgent."""
    leader = np.frombuffer(clients[0].states, np.uint8)
    lists, ranks, urgencies = [], [], []
    for client in clients:
        pieces = _next_pieces(client, sizes, client.urgent or _WINDOW * capacity, state)
        pieces = pieces[(leader[pieces] == HELD) | (leader[pieces] == state)]
        lists.append(pieces)
        ranks.append(np.cumsum(sizes[pieces]) - sizes[pieces])
        urgencies.append(np.full(len(pieces), int(client.urgent > 0)))
    urgencies[0][:1] = 2
    pieces, rank, urgency = map(np.concatenate, (lists, ranks, urgencies))
    order = np.lexsort((rank, -urgency))
    order = order[np.sort(np.unique(pieces[order], return_index=True)[1])][:_WINDOW_PIECES]
    lengths = sizes[pieces[order]]
    order = order[np.cumsum(lengths) - lengths < _WINDOW * capacity]
    return pieces[order], urgency[order]


def _bills_nobody_twice(table: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Which pieces may share a lot with the first. ``table`` has their states, piece by client.

    A winner pays for all that it lacks of a lot. So a lot must not have both a piece that a client
    needs, and one that it has bought or is about to. The first piece decides which kind stays out.
    """
    bought = (table == PAID) | (table == OWED) | (table == OFFERED)
    sits_out = bought[0]
    fitting = ~np.where(sits_out, table == NEEDED, bought).any(axis=1)
    return np.asarray(fitting)


def _next_pieces(client: ClientDemand, sizes: Integers, quota: int, state: int) -> Integers:
    start = client.states.find(state, client.start)
    start = client.states.find(state) if start < 0 else start
    if start < 0:
        return np.zeros(0, np.int64)
    states, span = np.frombuffer(client.states, np.uint8), 1024
    while True:
        pieces = start + np.flatnonzero(states[start : start + span] == state)[:_WINDOW_PIECES]
        before = np.cumsum(sizes[pieces]) - sizes[pieces]
        enough = len(pieces) == _WINDOW_PIECES or (len(pieces) and before[-1] >= quota)
        if enough or start + span >= len(states):
            return pieces[before < quota]
        span *= 4


def _choose(
    units: _Units, first: list[int], remaining: Floats, capacity: int, step: int
) -> NDArray[np.bool_]:
    """Take the units that least burden the most burdened, and most help those furthest behind."""
    taken = np.zeros(len(units.sizes), np.bool_)
    load, kinds = np.zeros(len(remaining)), set()
    size = count = 0
    uniform = not units.kinds.any()
    candidates = first
    while candidates:
        goal = size + (capacity if uniform or candidates is first else step // 4)
        for number, unit in enumerate(candidates):
            size += units.sizes.item(unit)
            count += units.counts.item(unit)
            kinds.add(units.kinds.item(unit))
            full = size > capacity or count > MAX_LOT_PIECES or len(kinds) > MAX_PARCELS
            if full and taken.any():
                return taken
            taken[unit] = True
            if size >= goal:
                candidates = candidates[: number + 1]
                break
        load += units.sizes[candidates] @ units.lacks[candidates]
        remaining = remaining - units.sizes[candidates] @ units.needs[candidates]
        behind = _softmax(remaining / (_REMAINDER_SCALE * step))
        credit = (1 - _FAIR_SHARE) * behind + _FAIR_SHARE / len(remaining)
        scores = units.lacks @ _softmax(load / (_LOAD_SCALE * step)) - units.needs @ credit
        order = np.argsort(scores.round(9), kind="stable")
        candidates = order[~taken[order]][: None if uniform else 16].tolist()
    return taken


def _softmax(values: Floats) -> Floats:
    weights: Floats = np.exp(values - values.max())
    return weights / float(weights.sum())


def _parcels(
    pieces: Integers, kinds: Integers, lengths: Integers, lacks: NDArray[np.bool_], symbol: int
) -> list[list[int]]:
    starts = np.flatnonzero(np.diff(kinds, prepend=-1))
    parcels = [part.tolist() for part in np.split(pieces, starts[1:])]
    sizes = np.add.reduceat(lengths, starts)
    joined = _worth_joining(sizes, lacks[starts], symbol)
    if joined.any():
        lump = sorted(piece for number in np.flatnonzero(joined) for piece in parcels[number])
        parcels = [parcels[number] for number in np.flatnonzero(~joined)] + [lump]
    return sorted(parcels)


def _worth_joining(sizes: Integers, lacks: NDArray[np.bool_], symbol: int) -> NDArray[np.bool_]:
    """The tiny parcels to send as one, as their padding would cost more.

    No client may lack more symbols for it, or it would pay for pieces that it holds.
    """
    joined = sizes < symbol
    while True:
        symbols_apart = lacks[joined].sum(axis=0)
        symbols_joined = -(-sizes[joined].sum() // symbol)
        worse_off = (symbols_apart > 0) & (symbols_apart < symbols_joined)
        if not worse_off.any():
            return joined if symbols_apart.max() > symbols_joined else np.zeros_like(joined)
        joined &= ~lacks[:, worse_off].any(axis=1)
