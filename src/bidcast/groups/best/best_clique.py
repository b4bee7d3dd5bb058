"""The best clique through a chunk, by branch and bound over the other chunks of the XOR.

A clique is served by one XOR: each member wants one of its chunks and holds all the others. Its
gain is its members' value, less the cost. The search begins with the given chunk alone, and adds
one chunk at each depth::

    explore(members, candidates):
        if the members beat the best clique so far, they become the best
        while the members, with the most valuable candidates, could beat it:
            take from the candidates those who want the first one's chunk
            explore(the members and those taken, the candidates who fit with that chunk)

``_explore`` is that, with a stack in place of the recursion. ``clique_space`` says how its sets are
stored, and ``clique_bounds`` answers "could beat it". The rest of this file makes it quicker.

- On unicast each chunk has one client, and the candidates come by falling value. So a candidate can
  often be dropped without a branch, and a chunk that is searched often learns *ceilings*: for each
  first branch, more than it could gain if everybody waited.
- On multicast a chunk has several clients. A new chunk drives out the members that do not hold it,
  and a branch ends when one of its chunks has no member left.
"""

from bidcast.compiler import count_bits, inner, stopped
from bidcast.groups.best.clique_bounds import (
    may_win_tie,
    sum_of_top_chunks,
    sum_of_top_clients,
    trial_wins_tie,
)
from bidcast.groups.best.clique_space import (
    BEST,
    TRIAL,
    Ceilings,
    CliqueSpace,
    Row,
    cached_fits,
    copy_members,
    fits_with_client,
    mask_at_depth,
    prefetch_fits,
    work_out_fits,
)
from bidcast.groups.best.group_store import Groups, describe, make_room
from bidcast.groups.best.search_graph import NO_CAP, Query, SearchGraph, Shape, WaitList, bar_of
from bidcast.structures.bitsets import flip_bit, has_bit, next_bit

_SHORT_ROW = 24  # such a row has too few branches to learn about
_EFFORT_BEFORE_LEARNING = 1_000  # in steps of the search
_EFFORT_FOR_A_LEARNING_STEP = 8  # before another attempt, for each step that the last one had
_ALL_LEARNT = -1  # in ``Ceilings.learning_steps``
_NOBODY = -1  # in place of a client that must be a member


@inner
def best_clique(
    graph: SearchGraph,
    shape: Shape,
    waiting: WaitList,
    space: CliqueSpace,
    query: Query,
    groups: Groups,
    slot: int,
) -> bool:
    """Put the best open clique in ``slot``, and say whether there is one."""
    chunk, start = query.chunk, graph.near.start[query.chunk]
    size = graph.near.start[chunk + 1] - start
    row = Row(chunk, start, size, (size + 63) >> 6)

    is_pricing = waiting.picks > 0  # prices search the same chunk again and again
    may_learn = graph.unicast and is_pricing and size > _SHORT_ROW and shape.width > 2
    if may_learn and _is_worth_learning(space.ceilings, chunk):
        _learn_ceilings(graph, shape, waiting, space, row)
    if may_learn and space.ceilings.learning_steps[chunk] == _ALL_LEARNT:
        prefetch_fits(space.cache, row)

    _begin(graph, shape, waiting, space, query, row)
    space.steps_left[0] = NO_CAP
    gain = _explore(graph, shape, waiting, space, query.client, row, 0)
    if may_learn:
        space.ceilings.effort[chunk] += NO_CAP - space.steps_left[0]

    best, members = BEST * row.words, 0
    for word in range(row.words):
        members += count_bits(space.masks[best + word])
    if not members or not make_room(groups, slot, members):
        return False
    bit = -1
    for place in range(groups.start[slot], groups.start[slot] + members):
        bit = next_bit(space.masks, best, row.words, bit + 1)
        groups.members[place] = graph.near.items[start + bit]
    describe(groups, slot, gain, 1, shape.by_size)
    return True


@inner
def _begin(
    graph: SearchGraph, shape: Shape, waiting: WaitList, space: CliqueSpace, query: Query, row: Row
) -> None:
    """Fill depth 0 with those who take part, and note the value and the want at each bit."""
    for word in range(row.words):
        taking_part = 0
        for bit in range(word << 6, min((word + 1) << 6, row.size)):
            client = graph.near.items[row.start + bit]
            chunk = client if graph.unicast else graph.want[client]
            space.value_at[bit], space.chunk_at[bit] = waiting.value[client], chunk
            waits = waiting.until[client] >= query.now
            is_released = waiting.release[chunk] <= query.newest
            taking_part |= (1 if waits & is_released else 0) << (bit & 63)
        space.masks[BEST * row.words + word] = 0
        space.masks[mask_at_depth(row, 0) + word] = taking_part
    space.path.cursor[0] = graph.first[row.chunk + 1] - graph.first[row.chunk]
    space.path.gain[0] = space.value_at[0] - shape.cost  # on multicast, ``_recount`` corrects it
    space.path.bar[0] = 0


@inner
def _explore(
    graph: SearchGraph,
    shape: Shape,
    waiting: WaitList,
    space: CliqueSpace,
    required: int,
    row: Row,
    first_depth: int,
) -> int:
    """Search from a depth that is filled. Leave the best members in ``BEST``, and give their gain.

    ``required`` is a client that wants the row's chunk and must be a member, or ``_NOBODY``.
    """
    path, required_bit = space.path, required - graph.first[row.chunk]
    best_gain, depth, just_descended = shape.least, first_depth, True
    while depth >= first_depth and space.steps_left[0] and not stopped(waiting.signals):
        # On arrival at a depth, its members are a new clique.
        if just_descended:
            just_descended = False
            space.steps_left[0] -= 1
            if not graph.unicast and not _recount(graph, shape, space, row, depth, required_bit):
                depth -= 1
                continue
            gain = min(path.gain[depth], shape.most)
            if gain >= max(best_gain, path.bar[depth]):
                copy_members(space, row, depth, TRIAL)
                if gain > best_gain or trial_wins_tie(graph, space.masks, row):
                    best_gain = gain
                    copy_members(space, row, depth, BEST)

        # Find the first candidate. Without one, go back up.
        room, needed = shape.width - 1 - depth, max(best_gain, path.bar[depth])
        bit = row.size
        if room:
            bit = next_bit(space.masks, mask_at_depth(row, depth), row.words, path.cursor[depth])
        if graph.unicast:
            bit = _drop_hopeless_clients(graph, waiting, space, row, depth, bit, room, needed)
        if bit >= row.size:
            depth -= 1
            continue

        # Go back up, too, if the candidates cannot beat the best.
        if graph.unicast:
            most_added = sum_of_top_clients(space, row, depth, bit, room)
        else:
            most_added = sum_of_top_chunks(graph, space, row, depth, bit, room)
        bound = min(path.gain[depth] + most_added, shape.most)
        can_only_tie = bound == best_gain
        if bound < needed or (
            can_only_tie and not may_win_tie(graph, space, row, depth, bit, room)
        ):
            depth -= 1
            continue

        # Branch on the first candidate's chunk.
        if not graph.unicast:
            # A cheaper chunk, in place of the bound's weakest, would take it below what is needed.
            least_worth = space.top.worth[room - 1] - (bound - needed)
            bit = _drop_cheap_chunks(space, row, depth, bit, least_worth)
        _branch(graph, waiting, space, row, depth, bit)
        if bound >= path.bar[depth + 1]:
            depth, just_descended = depth + 1, True
    return best_gain


@inner
def _branch(
    graph: SearchGraph, waiting: WaitList, space: CliqueSpace, row: Row, depth: int, bit: int
) -> None:
    """Fill the next depth by adding the chunk wanted at ``bit``, and drop it from this depth."""
    masks, path = space.masks, space.path
    mask, next_mask = mask_at_depth(row, depth), mask_at_depth(row, depth + 1)
    fits = cached_fits(space.cache, row, bit) or work_out_fits(graph, space.cache, row, bit)
    for word in range(row.words):
        masks[next_mask + word] = masks[mask + word] & space.cache.words[fits + word]
    path.gain[depth + 1] = path.gain[depth] + space.value_at[bit]  # on multicast, see ``_recount``

    chunk, lowest_bar = space.chunk_at[bit], NO_CAP
    while bit < row.size and space.chunk_at[bit] == chunk:
        if has_bit(masks, mask, bit):
            flip_bit(masks, mask, bit)
            lowest_bar = min(lowest_bar, bar_of(waiting, graph.near.items[row.start + bit]))
        bit += 1
    path.cursor[depth] = path.cursor[depth + 1] = bit
    path.bar[depth + 1] = max(path.bar[depth], lowest_bar)


# Unicast only.


@inner
def _drop_hopeless_clients(
    graph: SearchGraph,
    waiting: WaitList,
    space: CliqueSpace,
    row: Row,
    depth: int,
    bit: int,
    room: int,
    needed: int,
) -> int:
    """Drop candidates until one may lead to the ``needed`` gain. Give its bit, or one past the row.

    No later candidate is worth more than this one, so it is enough to count those who could join.
    """
    masks, mask, ceilings = space.masks, mask_at_depth(row, depth), space.ceilings
    has_ceilings = depth == 0 and row.size > _SHORT_ROW and ceilings.learning_steps[row.chunk] != 0
    while bit < row.size:
        value, gain = space.value_at[bit], space.path.gain[depth]
        if gain + room * value < needed:
            return row.size
        needed_here = max(needed, bar_of(waiting, space.chunk_at[bit]))
        ceiling = ceilings.above[row.start + bit] if has_ceilings else 0
        if ceiling == 0 or ceiling > needed_here:
            fits = cached_fits(space.cache, row, bit) or work_out_fits(graph, space.cache, row, bit)
            fitting = 0
            for word in range(row.words):
                fitting += count_bits(masks[mask + word] & space.cache.words[fits + word])
            joining = fitting - (depth + 1)  # the members are among those who fit
            if gain + min(joining, room) * value >= needed_here:
                break
        flip_bit(masks, mask, bit)
        bit = next_bit(masks, mask, row.words, bit + 1)
    return bit


@inner
def _is_worth_learning(ceilings: Ceilings, chunk: int) -> bool:
    """Whether a chunk has unknown ceilings, and has cost far more than learning last did."""
    last_attempt = ceilings.learning_steps[chunk]
    enough_effort = _EFFORT_BEFORE_LEARNING + _EFFORT_FOR_A_LEARNING_STEP * last_attempt
    return bool(last_attempt != _ALL_LEARNT and ceilings.effort[chunk] >= enough_effort)


@inner
def _learn_ceilings(
    graph: SearchGraph, shape: Shape, waiting: WaitList, space: CliqueSpace, row: Row
) -> None:
    """Spend up to half of the chunk's recent effort on ceilings that are still unknown."""
    # A ceiling must hold in every later search: so full values, no bars, and nobody left out.
    everyone = WaitList(
        graph.value, waiting.until, waiting.release, waiting.signals, waiting.bars, picks=0
    )
    at_any_time = Query(row.chunk, now=-1, newest=NO_CAP, client=_NOBODY)
    _begin(graph, shape, everyone, space, at_any_time, row)

    ceilings = space.ceilings
    space.steps_left[0] = ceilings.learning_steps[row.chunk] = ceilings.effort[row.chunk] >> 1
    ceilings.effort[row.chunk] = 0
    for bit in range(1, row.size):
        _branch(graph, everyone, space, row, 0, bit)
        if not ceilings.above[row.start + bit]:
            best_gain = _explore(graph, shape, everyone, space, _NOBODY, row, 1)
            if not space.steps_left[0]:
                return
            ceilings.above[row.start + bit] = best_gain + 1
    ceilings.learning_steps[row.chunk] = _ALL_LEARNT


# Multicast only.


@inner
def _drop_cheap_chunks(space: CliqueSpace, row: Row, depth: int, bit: int, least_worth: int) -> int:
    """Drop candidate chunks until one is worth enough, as some chunk is. Give its first bit."""
    mask = mask_at_depth(row, depth)
    while True:
        end, worth = bit, 0
        while end < row.size and space.chunk_at[end] == space.chunk_at[bit]:
            worth += space.value_at[end]
            end = next_bit(space.masks, mask, row.words, end + 1)
        if worth >= least_worth:
            return bit
        while bit < end:
            flip_bit(space.masks, mask, bit)
            bit = next_bit(space.masks, mask, row.words, bit + 1)


@inner
def _recount(
    graph: SearchGraph, shape: Shape, space: CliqueSpace, row: Row, depth: int, required_bit: int
) -> bool:
    """Work out a new depth's gain, now that some members have joined and some were driven out.

    Returns whether the branch may go on: each chunk has a member, and the required one is there.
    """
    masks, mask, cursor = space.masks, mask_at_depth(row, depth), space.path.cursor[depth]
    if required_bit >= 0 and not has_bit(masks, mask, required_bit):
        return False
    driven_out, mask_above = TRIAL * row.words, mask_at_depth(row, depth - 1)
    for word in range(row.words):
        masks[driven_out + word] = masks[mask_above + word] & ~masks[mask + word] if depth else 0

    # Visit each chunk that has lost a member, and last the new chunk, just below the cursor.
    gain = space.path.gain[depth - 1] if depth else -shape.cost
    bit = 0
    while bit < cursor:
        bit = min(next_bit(masks, driven_out, row.words, bit), cursor - 1)
        chunk = space.chunk_at[bit]
        while bit and space.chunk_at[bit - 1] == chunk:
            bit -= 1
        # These flags are 0 or 1, and multiply, because branches on them would be mispredicted.
        is_new = 1 if chunk == space.chunk_at[cursor - 1] else 0
        members, last_member = 0, 0
        while bit < cursor and space.chunk_at[bit] == chunk:
            is_member = 1 if has_bit(masks, mask, bit) else 0
            has_left = 1 if has_bit(masks, driven_out, bit) else 0
            gain += (is_new * is_member - has_left) * space.value_at[bit]
            members += is_member
            last_member = max(last_member, is_member * bit)
            bit += 1
        if not members:
            return False
        if members == 1:  # it has to stay, which rules out the chunks that it does not hold
            fits = fits_with_client(graph, space.cache, row, last_member)
            for word in range(row.words):
                masks[mask + word] &= space.cache.words[fits + word]
    space.path.gain[depth] = gain
    return True
