"""Which chunk each client should ask for, so that few transmissions serve them all.

Left alone, each would ask for the first chunk that it lacks. Those rarely XOR together, and a
round could cost more than plain multicast. The advice never looks at a bid, and binds nobody.
"""

from collections.abc import Sequence
from random import Random
from typing import NamedTuple

from bidcast.broadcast.wire.bitsets import lowest


class ClientChunks(NamedTuple):
    """A client's chunks as bitsets. ``stuck``: its last bid lost, so try something else."""

    holds: int
    needs: int
    stuck: bool = False


class _Clique:
    """One XOR in the making. Each term is the set of chunks that would still do for it.

    The sets only shrink, and no chunk is picked until everybody is placed.
    """

    def __init__(self, clients: Sequence[ClientChunks], first: int) -> None:
        self.clients = clients
        self.terms = [clients[first].needs]
        self.term_of = {first: 0}
        self._held_by_all = clients[first].holds

    def admit(self, place: int, width: int) -> bool:
        """Let a client share a term, or else add one, if it holds all the others."""
        client = self.clients[place]
        held = [term & client.holds for term in self.terms]
        lacking = [number for number, term in enumerate(held) if not term]
        if len(lacking) > 1:
            return False
        for number in lacking or range(len(held)):
            if shared := self.terms[number] & client.needs:
                held[number] = shared
                break
        else:
            own = client.needs & self._held_by_all
            if lacking or not own or len(held) >= width:
                return False
            number = len(held)
            held.append(own)
        self.terms = held
        self.term_of[place] = number
        self._held_by_all &= client.holds
        return True

    def prefer(self, chunks: int) -> None:
        self.terms = [term & chunks or term for term in self.terms]


def advise(clients: Sequence[ClientChunks], width: int, random: Random) -> list[int | None]:
    """A chunk for each client that needs any, with at most ``width`` chunks in one XOR.

    >>> first = ClientChunks(holds=0b100, needs=0b011)
    >>> advise([first, ClientChunks(holds=0b010, needs=0b100)], 2, Random())
    [1, 2]
    """
    waiting = [place for place, client in enumerate(clients) if client.needs]
    choices = [client.needs.bit_count() for client in clients]
    # Those with no choice go first, then those with the longest way to go.
    waiting.sort(key=lambda place: (choices[place] > 1, -choices[place]))
    if any(client.stuck for client in clients):
        random.shuffle(waiting)
    advice: list[int | None] = [None] * len(clients)
    placed: list[int] = []
    taken = 0
    while waiting:
        clique = _Clique(clients, waiting[0])
        waiting = [place for place in waiting[1:] if not clique.admit(place, width)]
        own = dict(clique.term_of)
        clique.prefer(~taken)
        for place in placed:  # served already, but may overhear a second chunk
            clique.admit(place, width=0)
        if len(clique.terms) == 1:
            for place in (*placed, *waiting):  # a chunk that others hold may close a cycle
                clique.prefer(clients[place].holds)
        stuck = any(clients[place].stuck for place in own)
        picks = [_any_of(term, random) if stuck else lowest(term) for term in clique.terms]
        for place, term in own.items():
            advice[place] = picks[term]
            taken |= 1 << picks[term]
        placed.extend(own)
    return advice


def _any_of(chunks: int, random: Random) -> int:
    skipped = random.randint(lowest(chunks), chunks.bit_length() - 1)
    return skipped + lowest(chunks >> skipped)
