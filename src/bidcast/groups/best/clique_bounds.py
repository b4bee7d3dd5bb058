"""What a branch of ``best_clique`` could still achieve: the most gain, or a win on a tie.

Each bound imagines that the most valuable candidates all fit with each other. The candidates are
those in a depth's mask from ``bit`` up, and ``room`` is how many more chunks the XOR may take.
"""

from bidcast.compiler import inner, lowest_bit
from bidcast.groups.best.clique_space import (
    BEST,
    TRIAL,
    CliqueSpace,
    Row,
    TopChunks,
    copy_members,
    mask_at_depth,
)
from bidcast.groups.best.group_store import NO_RANK
from bidcast.groups.best.search_graph import SearchGraph
from bidcast.model.arrays import Longs
from bidcast.structures.bitsets import clear_bits, flip_bit, has_bit, next_bit


@inner
def sum_of_top_clients(space: CliqueSpace, row: Row, depth: int, bit: int, room: int) -> int:
    """The most that the candidates could add on unicast, where they come by falling value."""
    mask, total = mask_at_depth(row, depth), 0
    for word in range(bit >> 6, row.words):
        first_bit = word << 6
        skipped = max(bit - first_bit, 0)
        candidates = space.masks[mask + word] & (-1 << skipped)
        while candidates:
            lowest = lowest_bit(candidates)
            total += space.value_at[first_bit + lowest]
            room -= 1
            if not room:
                return int(total)
            candidates ^= 1 << lowest
    return total


@inner
def sum_of_top_chunks(
    graph: SearchGraph, space: CliqueSpace, row: Row, depth: int, bit: int, room: int
) -> int:
    """The most that the candidates could add on multicast. Leaves its terms in ``top.worth``.

    ``_list_top_chunks`` gives the same terms, but its branches are often mispredicted.
    """
    mask, worths = mask_at_depth(row, depth), space.top.worth
    clear_bits(worths, 0, room)
    total, worth, chunk = 0, 0, space.chunk_at[bit]
    while True:
        if bit >= row.size or space.chunk_at[bit] != chunk:
            # The chunk is complete. It sinks into the sorted list, and the least worth drops out.
            total += worth
            for place in range(room):
                worths[place], worth = max(worths[place], worth), min(worths[place], worth)
            total -= worth
            # Chunks come by falling total, so once one cannot enter the list no later one can.
            if bit >= row.size or graph.total[space.chunk_at[bit]] <= worths[room - 1]:
                return total
            worth, chunk = 0, space.chunk_at[bit]
        worth += space.value_at[bit]
        bit = next_bit(space.masks, mask, row.words, bit + 1)


@inner
def may_win_tie(
    graph: SearchGraph, space: CliqueSpace, row: Row, depth: int, bit: int, room: int
) -> bool:
    """Whether the members with the most valuable candidates would precede the best by name."""
    mask = mask_at_depth(row, depth)
    copy_members(space, row, depth, TRIAL)
    for place in range(_list_top_chunks(graph, space, row, depth, bit, room)):
        bit = space.top.bit[place]
        chunk = space.chunk_at[bit]
        while bit < row.size and space.chunk_at[bit] == chunk:
            flip_bit(space.masks, TRIAL * row.words, bit)
            bit = next_bit(space.masks, mask, row.words, bit + 1)
    return trial_wins_tie(graph, space.masks, row)


@inner
def trial_wins_tie(graph: SearchGraph, masks: Longs, row: Row) -> bool:
    """Whether the first name in only one of ``TRIAL`` and ``BEST`` is the trial's.

    The trial's mask is overwritten.
    """
    best, differing = BEST * row.words, TRIAL * row.words
    for word in range(row.words):
        masks[differing + word] ^= masks[best + word]
    first_rank, wins = NO_RANK, False
    bit = next_bit(masks, differing, row.words, 0)
    while bit < row.size:
        rank = graph.rank[graph.near.items[row.start + bit]]
        if rank < first_rank:
            first_rank, wins = rank, not has_bit(masks, best, bit)
        bit = next_bit(masks, differing, row.words, bit + 1)
    return wins


@inner
def _list_top_chunks(
    graph: SearchGraph, space: CliqueSpace, row: Row, depth: int, bit: int, room: int
) -> int:
    """Fill ``space.top`` with the most valuable candidate chunks, and return how many there are."""
    mask, top, listed = mask_at_depth(row, depth), space.top, 0
    while bit < row.size:
        chunk = space.chunk_at[bit]
        if listed == room and not _outranks(graph.total[chunk], graph.lead[chunk], top, room - 1):
            break  # nor could any later chunk
        worth, first_bit = 0, bit
        lead = graph.rank[graph.near.items[row.start + bit]]
        while bit < row.size and space.chunk_at[bit] == chunk:
            worth += space.value_at[bit]
            bit = next_bit(space.masks, mask, row.words, bit + 1)
        place = listed
        while place and _outranks(worth, lead, top, place - 1):
            top.worth[place] = top.worth[place - 1]
            top.lead[place] = top.lead[place - 1]
            top.bit[place] = top.bit[place - 1]
            place -= 1
        top.worth[place], top.lead[place], top.bit[place] = worth, lead, first_bit
        listed = min(listed + 1, room)
    return listed


@inner
def _outranks(worth: int, lead: int, top: TopChunks, place: int) -> bool:
    """Whether a chunk goes before a listed one: by its worth, and then by its first name."""
    if worth != top.worth[place]:
        return bool(worth > top.worth[place])
    return bool(lead < top.lead[place])
