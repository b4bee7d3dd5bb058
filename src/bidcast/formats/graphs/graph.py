"""A graph on its way to becoming an instance, and the count of what was left out of it."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from itertools import count
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bidcast.model.amounts import Amount, to_cost, to_millionths
from bidcast.model.arrays import Indices, Longs, Rows, sorted_rows
from bidcast.model.columns import Columns
from bidcast.model.errors import InputError, quote, whole_number
from bidcast.model.instance import Instance, from_columns
from bidcast.model.limits import check_size
from bidcast.model.names import to_name

Bids = Amount | Mapping[str, Amount] | Mapping[int, Amount] | Iterable[Amount] | None

# What a reader passes over, in the singular and the plural.
COMMENT = ("comment", "comments")
HEADER = ("header line", "header lines")
INCOMPLETE = ("incomplete line", "incomplete lines")
LOOP = ("self-loop", "self-loops")
REPEAT = ("repeated arc", "repeated arcs")
ZERO = ("arc of weight 0", "arcs of weight 0")


class Graph(NamedTuple):
    """Vertex ``heads[i]`` holds the chunk of vertex ``tails[i]``."""

    names: tuple[str, ...]
    tails: Indices
    heads: Indices

    def reversed(self) -> Self:
        return self._replace(tails=self.heads, heads=self.tails)

    def both_ways(self) -> Self:
        return self._replace(
            tails=np.concatenate((self.tails, self.heads)),
            heads=np.concatenate((self.heads, self.tails)),
        )

    def holdings(self) -> list[tuple[str, str]]:
        """Each holder with a chunk that it holds, by name."""
        arcs = zip(self.heads.tolist(), self.tails.tolist(), strict=True)
        return [(self.names[head], self.names[tail]) for head, tail in arcs]

    def to_instance(self, bids: Bids, cost: Amount, seed: int) -> Instance:
        """Each vertex is a client that wants the chunk of its own name."""
        clients, price = len(self.names), to_cost(cost)
        held = sorted_rows(self.heads, self.tails, clients)
        check_size(clients, len(held.items))
        wants = Rows(np.arange(clients + 1, dtype=np.int64), np.arange(clients, dtype=np.int32))
        offers = self._offers(bids, price, whole_number(seed, "seed", 0))
        return from_columns(Columns(self.names, self.names, wants, offers, held), price)

    def _offers(self, bids: Bids, cost: int, seed: int) -> Longs:
        clients = len(self.names)
        if bids is None:
            return np.random.default_rng(seed).integers(1, max(cost, 2), clients, np.int64)
        if hasattr(bids, "items"):  # a mapping, or a pandas series
            values = self._in_order(bids.items())
        elif isinstance(bids, str | bytes) or not isinstance(bids, Iterable):
            return np.full(clients, to_millionths(bids, "bid"), np.int64)
        elif len(values := list(bids)) != clients:
            raise InputError(f"there are {len(values):,} bids for {clients:,} vertices")
        offers = np.empty(clients, np.int64)
        for place, value in enumerate(values):
            try:
                offers[place] = to_millionths(value, "bid")
            except InputError as error:
                raise InputError(f"vertex {quote(self.names[place])}: {error}") from None
        return offers

    def _in_order(self, pairs: Iterable[tuple[object, object]]) -> list[object]:
        bids = {}
        for vertex, bid in pairs:
            if (name := vertex_name(vertex)) in bids:
                raise InputError(f"the vertex {quote(name)} has two bids")
            bids[name] = bid
        if strangers := bids.keys() - set(self.names):
            raise InputError(f"there is a bid for {quote(min(strangers))}, which is not a vertex")
        if lacking := [name for name in self.names if name not in bids]:
            more = f" and {len(lacking) - 1:,} more" if len(lacking) > 1 else ""
            raise InputError(f"there is no bid for the vertex {quote(lacking[0])}{more}")
        return [bids[name] for name in self.names]


def vertex_name(vertex: object) -> str:
    """Strings and whole numbers are names already. Any other label counts as it prints."""
    plain = isinstance(vertex, str) or (isinstance(vertex, float) and vertex.is_integer())
    return to_name(vertex if plain else str(vertex), "a vertex")


class Collector:
    """Gathers a file's vertices and arcs, and counts what it skips."""

    def __init__(self) -> None:
        self.undirected = False
        self.notes: list[str] = []
        self._numbers: defaultdict[str, int] = defaultdict(count().__next__)
        self._tails, self._heads, self._weights = array("i"), array("i"), array("d")
        self._skipped: Counter[tuple[str, str]] = Counter()
        self._first_line: dict[tuple[str, str], int] = {}

    def vertex(self, name: str) -> int:
        return self._numbers[name]

    def number_vertices(self, vertices: int) -> None:
        """Declare the vertices 1 to ``vertices``, so that those without arcs are clients too."""
        check_size(vertices, 0)
        for number in range(1, vertices + 1):
            self.vertex(str(number))

    def arc(self, line: int, tail: str, head: str, weight: float = 1.0) -> None:
        start, end = self._numbers[tail], self._numbers[head]
        if start == end or not weight:
            self.skip(line, LOOP if start == end else ZERO)
            return
        self._tails.append(start)
        self._heads.append(end)
        self._weights.append(weight)
        check_size(len(self._numbers), len(self._tails))

    def skip(self, line: int, kind: tuple[str, str]) -> None:
        self._skipped[kind] += 1
        self._first_line[kind] = min(line, self._first_line.get(kind, line))

    def compare_count(self, declared: int, found: int) -> None:
        if declared != found:
            self.notes.append(f"the header declares {declared:,} arcs, but the file has {found:,}")

    def finish(self) -> tuple[Graph, NDArray[np.float64]]:
        """The graph and its weights, in an order that does not depend on that of the lines."""
        names = sorted((to_name(name, "a vertex") for name in self._numbers), key=_natural)
        check_size(len(names), 0)
        place = np.empty(len(names), np.int64)
        place[[self._numbers[name] for name in names]] = np.arange(len(names))
        keys = place[np.asarray(self._tails)] << 32 | place[np.asarray(self._heads)]
        arcs, which = np.unique(keys, return_inverse=True)
        weights = np.full(len(arcs), -np.inf)
        np.maximum.at(weights, which, np.asarray(self._weights))
        self._skipped[REPEAT] = len(keys) - len(arcs)
        return Graph(tuple(names), (arcs >> 32).astype(np.int32), arcs.astype(np.int32)), weights

    def skipped(self) -> list[str]:
        """Such as "2 comments (first on line 1)"."""
        phrases = []
        for kind, times in (+self._skipped).items():
            line = self._first_line.get(kind)
            place = f" ({'first on ' if times > 1 else ''}line {line})" if line else ""
            phrases.append(f"{times:,} {kind[times > 1]}{place}")
        return phrases


def _natural(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """Sorts n2 before n10."""
    parts = enumerate(re.split("([0-9]+)", name))
    return [(len(part), part) if place % 2 else part for place, part in parts], name
