"""Finds the best linear code by choosing whom to serve, where a part has few requests.

Every set of requests, written as a bit mask, has a *floor*: no code that serves it is shorter. The
set that looks best by its floor is tried. Either a code of that length exists, and is optimal, or
the floors rise. Floors do not depend on bids, so every price reuses them.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from bidcast.algebra.packed_vectors import Space
from bidcast.compiler import kernel, lowest_bit
from bidcast.model.arrays import Longs
from bidcast.rules.vcg.linear.part import Claim, LinearCode, LinearPart
from bidcast.rules.vcg.linear.vector_search import vector_code_for
from bidcast.runtime.budget import Budget


class Subsets:
    """Finds a part's best linear code by trying sets of requests to serve, the likeliest first."""

    def __init__(self, part: LinearPart, space: Space, budget: Budget) -> None:
        self._part, self._space, self._budget = part, space, budget
        self._helpers = [_helpers_of(own, part) for own in range(len(part.requests))]
        self._chain = np.zeros(1 << len(part.requests), np.int8)
        budget.run(_longest_chains, np.array(self._helpers, np.int64), self._chain)
        self._floor = self._chain.copy()
        self._codes: dict[int, LinearCode] = {}
        self._options = [(claim.owner, _options(claim, part.cost)) for claim in part.all_claims()]

    def best(self) -> tuple[int, LinearCode]:
        waste, served = self._least_waste(-1, self._part.cost * len(self._part.chunks) + 1)
        return waste, self._codes[served]

    def best_without(self, known: Mapping[int, int]) -> dict[int, int]:
        return {owner: self._least_waste(owner, waste)[0] for owner, waste in known.items()}

    def _least_waste(self, silent: int, known: int) -> tuple[int, int]:
        """The least waste with one client's bids at 0, and whom to serve if it beats ``known``."""
        cost = self._part.cost
        sets, lost = np.zeros(1, np.int64), np.zeros(1, np.int64)
        for options in (options for owner, options in self._options if owner != silent):
            if len(options) == 1:  # its loss is 0
                sets |= options[0][1]
            else:
                sets = np.concatenate([sets | served for _, served in options])
                lost = np.concatenate([lost + loss for loss, _ in options])
        while True:
            waste = lost + self._floor[sets].astype(np.int64) * cost
            hopeful = waste < known
            if not hopeful.any():
                return known, 0
            served = int(sets[waste.argmin()])
            if self._attain(served):
                return int(waste.min()), served
            sets, lost = sets[hopeful], lost[hopeful]

    def _attain(self, served: int) -> bool:
        """Find a code as short as the set's floor, or else raise that floor."""
        floor = int(self._floor[served])
        code: LinearCode = []
        for subchunk in self._pieces(served):
            if subchunk not in self._codes:
                rank = int(self._floor[subchunk])
                requests = [self._part.requests[number] for number in self._chain_first(subchunk)]
                found = vector_code_for(requests, self._part.split, rank, self._space, self._budget)
                if found is None:
                    self._raise_floor(subchunk, rank + 1)
                    return False
                self._codes[subchunk] = found
            code += self._codes[subchunk]
        self._codes[served] = code
        if len(code) > floor:
            self._raise_floor(served, len(code))
        return len(code) == floor

    def _raise_floor(self, served: int, floor: int) -> None:
        """Dropping a request saves at most one transmission, so other sets rise with this one."""
        dropped = np.bitwise_count(served & ~np.arange(len(self._floor), dtype=np.int32))
        np.maximum(self._floor, floor - dropped.astype(np.int8), out=self._floor)

    def _pieces(self, served: int) -> Iterator[int]:
        """The sets of requests that help one another in a circle; each needs a code of its own."""
        reach = {number: self._helpers[number] & served | 1 << number for number in _bits(served)}
        for middle in reach:
            for number in reach:
                if reach[number] >> middle & 1:
                    reach[number] |= reach[middle]
        for common in dict.fromkeys(reach.values()):
            yield sum(1 << number for number in reach if reach[number] == common)

    def _chain_first(self, served: int) -> list[int]:
        """The requests, led by a longest chain: its columns must open a row each, in this order."""
        chain = served
        for number in _bits(served):
            if self._chain[chain ^ 1 << number] == self._chain[served]:
                chain ^= 1 << number
        order = _bits(served ^ chain)
        while chain:
            last = next(number for number in _bits(chain) if not self._helpers[number] & chain)
            order.insert(0, last)
            chain ^= 1 << last
        return order


def _options(claim: Claim, cost: int) -> list[tuple[int, int]]:
    """The loss and the set of requests of each way to serve a claim that an optimum may need.

    A loss is never needed if uncoded chunks would undo it for no more. So a request that bids the
    cost is always served.
    """
    best, *others = [(loss, sum(1 << n for n in served)) for loss, served in claim.fallbacks]
    return [best, *(o for o in others if o[0] < cost * (best[1] & ~o[1]).bit_count())]


def _bits(mask: int) -> list[int]:
    return [number for number in range(mask.bit_length()) if mask >> number & 1]


@kernel
def _longest_chains(helpers: Longs, chain: NDArray[np.int8]) -> None:
    """For each set, the most requests that can be lined up with none helped by an earlier one."""
    for served in range(1, len(chain)):
        rest, longest = served, 0
        while rest:
            number = lowest_bit(rest)
            rest &= rest - 1
            unhelped = helpers[number] & served == 0
            longest = max(longest, chain[served ^ 1 << number] + unhelped)
        chain[served] = longest


def _helpers_of(own: int, part: LinearPart) -> int:
    """A bit for each other request whose chunk this one's client holds, or asks for too."""
    request = part.requests[own]
    held_or_wanted = request.holds | (1 << request.chunk)
    return sum(
        1 << number
        for number, other in enumerate(part.requests)
        if number != own and held_or_wanted & (1 << other.chunk)
    )
