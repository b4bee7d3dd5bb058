"""The memory in which ``best_clique`` searches: sets of clients, and a cache of who fits with whom.

A search for the best clique through a chunk looks only at that chunk's *row* of ``graph.near``.
The row begins with the clients that want the chunk. Those that could share an XOR with them follow,
grouped by the chunk that they want, the most valuable group first.

A client is known by its place in the row, its *bit*, and a set of clients is a *mask* of such bits.
Kernels cannot allocate, so the masks lie end to end in one array, and each is known by its offset.
"""

from typing import NamedTuple

import numpy as np

from bidcast.compiler import inner, prefetch
from bidcast.groups.best.group_store import PADDING
from bidcast.groups.best.search_graph import SearchGraph
from bidcast.model.arrays import Indices, Longs
from bidcast.structures.bitsets import clear_bits

# The order of the masks: the best clique so far, one for scratch work, then one for each depth.
BEST, TRIAL, _FIRST_DEPTH = range(3)

# Prices go from neighbour to neighbour, so the cache need only hold the rows of a region.
_CACHE_ROWS, _CACHE_WORDS = 4096, 1 << 24

# Places in ``FitCache.counters``.
_WRITTEN = 0  # how many words were ever written, counted from 1
_EMPTIED = 1  # that count when the cache was last emptied
_CAPACITY = 2  # the length of ``words``
_KEY_MASK = 3  # the bits of a key that choose its place in ``written_at``
_INDEXED = 4  # the chunk whose row ``bit_of`` describes


class Row(NamedTuple):
    """The row of ``graph.near`` that is being searched."""

    chunk: int
    start: int  # bit b stands for the client graph.near.items[start + b]
    size: int
    words: int  # in one mask


class Path(NamedTuple):
    """The branch that the search is on, with an entry for each depth."""

    cursor: Longs  # in the depth's mask, the members lie below this bit and the candidates from it
    gain: Longs  # the members' value, less the cost
    bar: Longs  # the least gain with which they could be picked; see ``WaitList``


class TopChunks(NamedTuple):
    """The most valuable candidate chunks, best first, while a bound is worked out."""

    worth: Longs  # the value of the candidates that want the chunk
    lead: Longs  # the rank of the first of them
    bit: Longs  # and its bit


class Ceilings(NamedTuple):
    """What earlier searches have learnt about the first branches of each chunk's search."""

    above: Longs  # for each entry of graph.near, more than its branch can gain; 0 if unknown
    effort: Longs  # for each chunk, the steps spent on it since it last learnt
    learning_steps: Longs  # for each chunk, what it last spent on learning; -1 once all is learnt


class FitCache(NamedTuple):
    """Masks of who fits with whom. When it is full, it forgets everything."""

    words: Longs  # entries end to end: a key, then its mask
    written_at: Longs  # by the low bits of a key, the count of words written before its entry
    bit_of: Indices  # each client's bit in one row, or -1
    counters: Longs


class CliqueSpace(NamedTuple):
    """One thread's memory for the search."""

    masks: Longs
    value_at: Longs  # for each bit, its client's value
    chunk_at: Indices  # for each bit, its client's want
    steps_left: Longs  # the search stops when the first entry is 0
    path: Path
    top: TopChunks
    ceilings: Ceilings
    cache: FitCache


def new_clique_space(graph: SearchGraph, width: int) -> CliqueSpace:
    longest_row = int(np.diff(graph.near.start).max())
    mask_words = (longest_row + 63) >> 6
    cursor, gain, bar, worth, lead, bit = np.zeros((6, width + PADDING), np.int64)
    return CliqueSpace(
        masks=np.zeros((_FIRST_DEPTH + width + 1) * mask_words + PADDING, np.int64),
        value_at=np.zeros(longest_row + PADDING, np.int64),
        chunk_at=np.zeros(longest_row + PADDING, np.int32),
        steps_left=np.zeros(PADDING, np.int64),
        path=Path(cursor, gain, bar),
        top=TopChunks(worth, lead, bit),
        ceilings=Ceilings(
            above=np.zeros(len(graph.near.items), np.int64),
            effort=np.zeros(graph.chunks, np.int64),
            learning_steps=np.zeros(graph.chunks, np.int64),
        ),
        cache=_new_cache(graph),
    )


def _new_cache(graph: SearchGraph) -> FitCache:
    row_sizes = np.diff(graph.near.start)
    entry_words = 1 + ((row_sizes + 63) >> 6)  # for each row
    kinds = 1 if graph.unicast else 2  # only multicast calls ``fits_with_client``
    for_everything = kinds * int(row_sizes @ entry_words)
    largest_entry = int(entry_words.max())
    for_a_region = _CACHE_ROWS * int(row_sizes.max()) * largest_entry
    capacity = max(min(for_everything, for_a_region, _CACHE_WORDS), largest_entry)
    places = 1 << min(kinds * len(graph.near.items), capacity).bit_length()
    counters = np.zeros(_INDEXED + PADDING, np.int64)
    counters[_WRITTEN] = counters[_EMPTIED] = 1
    counters[_CAPACITY], counters[_KEY_MASK] = capacity, places - 1
    return FitCache(
        words=np.empty(capacity, np.int64),
        written_at=np.zeros(places, np.int64),
        bit_of=np.full(len(graph.want), -1, np.int32),
        counters=counters,
    )


@inner
def mask_at_depth(row: Row, depth: int) -> int:
    """The offset in ``masks`` of a depth's members and candidates."""
    return (_FIRST_DEPTH + depth) * row.words


@inner
def copy_members(space: CliqueSpace, row: Row, depth: int, target: int) -> None:
    """Make the mask ``BEST`` or ``TRIAL`` hold a depth's members, without its candidates."""
    source, cursor = mask_at_depth(row, depth), space.path.cursor[depth]
    for word in range(row.words):
        member_bits = cursor - (word << 6)
        bits = space.masks[source + word] if member_bits > 0 else 0
        if 0 < member_bits < 64:
            bits &= ~(-1 << member_bits)
        space.masks[target * row.words + word] = bits


@inner
def cached_fits(cache: FitCache, row: Row, bit: int) -> int:
    """What ``work_out_fits`` gave, or 0 if the cache does not have it.

    Callers try the two in turn. One function for both is too large to be inlined, and slower.
    """
    return _look_up(cache, row.start + bit)


@inner
def work_out_fits(graph: SearchGraph, cache: FitCache, row: Row, bit: int) -> int:
    """The offset in ``cache.words`` of those who could share an XOR with the want at ``bit``."""
    mask = _add_empty_mask(graph, cache, row, row.start + bit)
    client = graph.near.items[row.start + bit]
    chunk = client if graph.unicast else graph.want[client]
    for entry in range(graph.near.start[chunk], graph.near.start[chunk + 1]):
        _include(cache, mask, graph.near.items[entry])
    return mask


@inner
def fits_with_client(graph: SearchGraph, cache: FitCache, row: Row, bit: int) -> int:
    """The offset in ``cache.words`` of those whose want the client at ``bit`` holds or shares."""
    key = graph.near.start[graph.chunks] + row.start + bit  # above the keys of the other kind
    cached = _look_up(cache, key)
    if cached:
        return cached
    mask = _add_empty_mask(graph, cache, row, key)
    client = graph.near.items[row.start + bit]
    wanted = graph.want[client]
    for other in range(graph.first[wanted], graph.first[wanted + 1]):
        _include(cache, mask, other)
    for entry in range(graph.holds.start[client], graph.holds.start[client + 1]):
        held = graph.holds.items[entry]
        for other in range(graph.first[held], graph.first[held + 1]):
            _include(cache, mask, other)
    return mask


@inner
def prefetch_fits(cache: FitCache, row: Row) -> None:
    key_mask, emptied = cache.counters[_KEY_MASK], cache.counters[_EMPTIED]
    for key in range(row.start, row.start + row.size):
        prefetch(cache.words, max(cache.written_at[key & key_mask] - emptied, 0))


@inner
def _look_up(cache: FitCache, key: int) -> int:
    """The offset of a key's mask, or 0 if the cache does not have it."""
    entry: int = cache.written_at[key & cache.counters[_KEY_MASK]] - cache.counters[_EMPTIED]
    return entry + 1 if entry >= 0 and cache.words[entry] == key else 0


@inner
def _add_empty_mask(graph: SearchGraph, cache: FitCache, row: Row, key: int) -> int:
    """Give a key a new entry, make ``bit_of`` describe the row, and return the mask's offset."""
    near, counters = graph.near, cache.counters
    indexed, is_first_entry = counters[_INDEXED], counters[_WRITTEN] == 1
    if indexed != row.chunk or is_first_entry:
        for place in range(near.start[indexed], near.start[indexed + 1]):
            cache.bit_of[near.items[place]] = -1
        for bit in range(row.size):
            cache.bit_of[near.items[row.start + bit]] = bit
        counters[_INDEXED] = row.chunk

    entry: int = counters[_WRITTEN] - counters[_EMPTIED]
    if entry + row.words >= counters[_CAPACITY]:
        counters[_EMPTIED], entry = counters[_WRITTEN], 0
    cache.written_at[key & counters[_KEY_MASK]] = counters[_WRITTEN]
    counters[_WRITTEN] += 1 + row.words
    cache.words[entry] = key
    clear_bits(cache.words, entry + 1, row.words)
    return entry + 1


@inner
def _include(cache: FitCache, mask: int, client: int) -> None:
    """Add a client to a mask if it is in the row. A branch here would often be mispredicted."""
    bit = cache.bit_of[client]
    in_row = 1 if bit >= 0 else 0
    word = max(bit, 0) >> 6
    cache.words[mask + word] |= in_row << (bit & 63)
