"""Branch and bound over the generator matrix of a code, one chunk's column at a time.

A request is *lost* exactly when its chunk's column lies in the span of its *noise*: the columns of
the other chunks that it lacks. More columns only widen that span, so a loss is final. Each column
either lies in the span of the earlier ones or opens a new row, which visits every code once.

The *waste* of a code is its cost plus the bids that it loses. One search pursues several *goals*,
each of which forgives the losses of one client, and finds the least waste for each.

Requests in a *claim* have no bids of their own. Their loss is that of the claim's first fallback
with no lost chunk. It too can only grow.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bidcast.algebra.packed_vectors import (
    Space,
    eliminate,
    entry_at,
    leading_shift,
    normalised,
    widen,
)
from bidcast.compiler import bare, inner, kernel, stopped
from bidcast.model.arrays import Longs
from bidcast.runtime.budget import DONE

# Above any waste that matters, and far enough below 2⁶³ to add amounts to.
HUGE = 1 << 61
_LOST, _PENDING = 0, -1

REQUEST = np.dtype([(name, np.int64) for name in ("chunk", "holds", "bid", "goal", "claim")])
GOAL = np.dtype([(name, np.int64) for name in ("waste", "stake")])
_LEVEL = np.dtype([(name, np.int64) for name in ("rank", "waste", "placed", "chunk", "left")])

Records = NDArray[np.void]


class Losses(NamedTuple):
    """The fallbacks of all claims. A request that is in none has the claim -1."""

    first: Longs  # [claim]: where its fallbacks begin
    loss: Longs  # [fallback]
    needs: Longs  # [fallback]: a bit for each of its chunks


class _Path(NamedTuple):
    """The state at each depth of the search, where the depth is the number of columns placed."""

    levels: Records
    noise: Longs  # [request]: a basis in echelon form, of which deeper levels use more
    noise_rank: Longs  # [depth, request]
    signal: Longs  # [depth, request]: its chunk's column modulo its noise, or _PENDING
    forgiven: Longs  # [depth, goal]
    linked: Longs  # [depth, row]: the bits of the rows that columns tie to this one
    missing: Longs  # [depth, claim]: a bit for each chunk that it has lost


class _Tables(NamedTuple):
    """Scratch space for rating every column of one chunk at once."""

    vectors: Longs  # all vectors, those with fewer rows first
    span: Longs
    loss: Longs  # [column]
    excuse: Longs  # [column]: the waste up to which a goal that forgives the loss may improve
    charged: Longs  # [column]: the last claim whose loss it was charged
    losses: Losses


class Scratch(NamedTuple):
    """All the working memory of one search."""

    path: _Path
    tables: _Tables
    options: Longs  # [depth]: the columns still to try
    columns: Longs


def scratch_for(
    space: Space, chunks: int, requests: int, goals: int, rank: int, losses: Losses
) -> Scratch:
    """Room for a search in which no code has more than ``rank`` rows."""
    rank = min(rank, chunks - 1)  # the last column's new row is never searched
    count, depths = space.order**rank, chunks + 1
    path = _Path(
        levels=np.zeros(depths, _LEVEL),
        noise=np.empty((requests, chunks), np.int64),
        noise_rank=np.zeros((depths, requests), np.int64),
        signal=np.full((depths, requests), _PENDING, np.int64),
        forgiven=np.zeros((depths, goals), np.int64),
        linked=np.zeros((depths, chunks), np.int64),
        missing=np.zeros((depths, len(losses.first)), np.int64),
    )
    packed_columns = 1 << (space.bits * rank)
    tables = _Tables(
        vectors=np.zeros(count, np.int64),
        span=np.zeros(count, np.int64),
        loss=np.empty(packed_columns, np.int64),
        excuse=np.empty(packed_columns, np.int64),
        charged=np.empty(packed_columns, np.int64),
        losses=losses,
    )
    return Scratch(
        path=path,
        tables=tables,
        options=np.empty((depths, count + 1), np.int64),
        columns=np.zeros(chunks, np.int64),
    )


@kernel
def search(
    field: Space,
    requests: Records,
    goals: Records,
    cost: int,
    enough: int,
    scratch: Scratch,
    found: Longs,
    signals: Longs,
) -> None:
    """Lower each goal's waste to the least possible, or stop once the first goal's is ``enough``.

    Whenever the first goal improves, the columns of its code go to ``found``.
    """
    path, options, columns = scratch.path, scratch.options, scratch.columns
    space, tables = bare(field), bare(scratch.tables)
    size, row = int(np.int64(1)), 0  # a bare literal would compile the callee once more
    while size < len(scratch.tables.vectors):
        size = widen(space, tables.vectors, size, 1 << space.bits * row)
        row += 1
    depth = int(np.int64(0))
    _branch(space, requests, goals, cost, path, tables, options, depth)
    while depth >= 0 and not stopped(signals):
        level = path.levels[depth]
        if level["left"] == 0:
            depth -= 1
            continue
        level["left"] -= 1
        columns[level["chunk"]] = options[depth, level["left"]]
        _place(space, requests, cost, path, depth, columns[level["chunk"]])
        if path.missing.shape[1]:
            _charge_claims(requests, tables.losses, path, depth)
        signals[DONE] += 1
        if depth + 1 < len(columns):
            depth += 1
            _branch(space, requests, goals, cost, path, tables, options, depth)
        elif _record(goals, path, depth + 1):
            for chunk in range(len(columns)):
                found[chunk] = columns[chunk]
            if goals[0]["waste"] <= enough:
                return


@inner
def _record(goals: Records, path: _Path, depth: int) -> bool:
    """Credit a complete code to every goal; return whether the first one improved."""
    before = goals[0]["waste"]
    for goal in range(len(goals)):
        waste = path.levels[depth]["waste"] - path.forgiven[depth, goal]
        goals[goal]["waste"] = min(goals[goal]["waste"], waste)
    return bool(goals[0]["waste"] < before)


@inner
def _place(
    space: Space, requests: Records, cost: int, path: _Path, depth: int, column: int
) -> None:
    """Derive the next level from giving this level's chunk a column."""
    level, below = path.levels[depth], path.levels[depth + 1]
    chunk = level["chunk"]
    opens = column >> space.bits * level["rank"]
    below["rank"] = level["rank"] + opens
    below["waste"] = level["waste"] + opens * cost
    below["placed"] = level["placed"] | 1 << chunk
    for goal in range(path.forgiven.shape[1]):
        path.forgiven[depth + 1, goal] = path.forgiven[depth, goal]
    for number in range(len(requests)):
        request = requests[number]
        rank, signal = path.noise_rank[depth, number], path.signal[depth, number]
        if signal != _LOST and not request["holds"] >> chunk & 1:
            rest = column
            for place in range(rank):
                rest = eliminate(space, rest, path.noise[number, place])
            if request["chunk"] == chunk:
                signal = rest
            elif rest:
                path.noise[number, rank] = rest = normalised(space, rest)
                rank += 1
                if signal != _PENDING:
                    signal = eliminate(space, signal, rest)
            if signal == _LOST:
                below["waste"] += request["bid"]
                path.forgiven[depth + 1, request["goal"]] += request["bid"]
        path.noise_rank[depth + 1, number], path.signal[depth + 1, number] = rank, signal
    if space.order > 2:
        _link(space, path.linked, depth, level["rank"], column)


@inner
def _charge_claims(requests: Records, losses: Losses, path: _Path, depth: int) -> None:
    """Add to the next level what the claims lose with the requests that it has just lost."""
    below = path.levels[depth + 1]
    for claim in range(path.missing.shape[1]):
        path.missing[depth + 1, claim] = path.missing[depth, claim]
    for number in range(len(requests)):
        request = requests[number]
        claim, goal = request["claim"], request["goal"]
        if claim >= 0 and path.signal[depth + 1, number] == _LOST != path.signal[depth, number]:
            loss = _further_loss(losses, claim, path.missing[depth + 1, claim], request["chunk"])
            path.missing[depth + 1, claim] |= 1 << request["chunk"]
            below["waste"] = min(below["waste"] + loss, HUGE)
            path.forgiven[depth + 1, goal] = min(path.forgiven[depth + 1, goal] + loss, HUGE)


@inner
def _further_loss(losses: Losses, claim: int, missing: int, chunk: int) -> int:
    """What a claim loses with one more chunk."""
    before = losses.first[claim]
    while losses.needs[before] & missing:
        before += 1
    after = before
    while losses.needs[after] & (missing | 1 << chunk):
        after += 1
    return int(losses.loss[after] - losses.loss[before])


@inner
def _link(space: Space, linked: Longs, depth: int, rank: int, column: int) -> None:
    """Tie together the rows in which the column is not zero."""
    linked[depth, rank] = (1 << space.bits) - 1 << space.bits * rank
    tied = 0
    for row in range(rank + 1):
        if linked[depth, row] & column:
            tied |= linked[depth, row]
    for row in range(rank + 1):
        linked[depth + 1, row] = tied if linked[depth, row] & column else linked[depth, row]


@inner
def _canonical(space: Space, linked: Longs, depth: int, column: int) -> bool:
    """Rows that are not tied can be scaled apart, so a column need only lead with 1 in each set."""
    while space.order > 2 and column:
        shift = leading_shift(space, column)
        if entry_at(space, column, shift) != 1:
            return False
        column &= ~linked[depth, shift // space.bits]
    return True


@inner
def _branch(
    space: Space,
    requests: Records,
    goals: Records,
    cost: int,
    path: _Path,
    tables: _Tables,
    options: Longs,
    depth: int,
) -> None:
    """Choose the chunk with the fewest columns that could improve a goal, and list them."""
    level = path.levels[depth]
    allowed = -HUGE
    for goal in range(len(goals)):
        allowed = max(allowed, goals[goal]["waste"] + path.forgiven[depth, goal])
    level["left"] = HUGE if level["waste"] < allowed else 0
    size = space.order ** level["rank"]
    for chunk in range(len(options) - 1):
        if level["left"] <= 1:
            return
        if level["placed"] >> chunk & 1:
            continue
        for place in range(size):
            tables.loss[tables.vectors[place]] = level["waste"]
            tables.excuse[tables.vectors[place]] = allowed
        for place in range(size if path.missing.shape[1] else 0):
            tables.charged[tables.vectors[place]] = -1
        _rate(space, requests, goals, path, tables, depth, chunk)
        # The next level's row is free until this one is done. Options are tried from the end.
        count = 0
        if level["waste"] + cost < allowed:
            options[depth + 1, 0] = 1 << space.bits * level["rank"]
            count = 1
        for place in range(size):
            column = tables.vectors[place]
            if tables.loss[column] < tables.excuse[column] and _canonical(
                space, path.linked, depth, column
            ):
                options[depth + 1, count] = column
                count += 1
        if count < level["left"]:
            level["chunk"], level["left"] = chunk, count
            for place in range(count):
                options[depth, place] = options[depth + 1, place]


@inner
def _rate(
    space: Space,
    requests: Records,
    goals: Records,
    path: _Path,
    tables: _Tables,
    depth: int,
    chunk: int,
) -> None:
    """Charge each request's bid to the columns with which this chunk would lose it.

    The losses of a claim's requests do not add up, so a column is charged for only one of them.
    """
    for number in range(len(requests)):
        request, signal = requests[number], path.signal[depth, number]
        own = request["chunk"] == chunk
        holds_chunk = (request["holds"] >> chunk) & 1
        if not own and (signal <= _LOST or holds_chunk):
            continue
        bid, claim = request["bid"], request["claim"]
        if claim >= 0:
            bid = _further_loss(tables.losses, claim, path.missing[depth, claim], request["chunk"])
            if not bid:
                continue
        first, size = 0, int(np.int64(1))
        for place in range(path.noise_rank[depth, number]):
            size = widen(space, tables.span, size, path.noise[number, place])
        if not own:
            first, size = size, widen(space, tables.span, size, signal)
        goal = goals[request["goal"]]
        excuse = goal["waste"] + goal["stake"]
        if claim >= 0:
            size = _keep_uncharged(tables, claim, first, size)
        for place in range(first, size):
            column = tables.span[place]
            tables.loss[column] = min(tables.loss[column] + bid, HUGE)
            tables.excuse[column] = max(tables.excuse[column], excuse)


@inner
def _keep_uncharged(tables: _Tables, claim: int, first: int, end: int) -> int:
    """Cut a stretch of the span down to the columns not yet charged for a claim; give its end."""
    kept = first
    for place in range(first, end):
        column = tables.span[place]
        if tables.charged[column] != claim:
            tables.charged[column], tables.span[kept] = claim, column
            kept += 1
    return kept
