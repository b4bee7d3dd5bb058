"""The report's graph of who holds whose chunk: clients on a circle, each group side by side."""

import cmath
import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby

from bidcast.model.instance import Client, Instance, is_served
from bidcast.model.markup import Markup, tag
from bidcast.model.phrases import listing
from bidcast.presenting.grouping import Grouping, ServedGroup
from bidcast.presenting.lots import AnyGrouping
from bidcast.presenting.narration import bids_in_words

_ALL_UP_TO = 90
_EXCERPT = 60
_UPRIGHT_UP_TO = 14
_LABEL_LENGTH = 18


class DependencyFigure:
    """``shown`` are the clients drawn, in their order around the circle."""

    def __init__(self, instance: Instance, grouping: AnyGrouping) -> None:
        self._clients = {client.id: client for client in instance.clients}
        self._grouping = grouping
        self._wanters: dict[str, list[str]] = {}
        for client in instance.clients:
            for want in client.bids:
                self._wanters.setdefault(want, []).append(client.id)
        self._group = {member: group for group in grouping.groups for member in group.members}
        chosen = self._clients if len(instance) <= _ALL_UP_TO else self._excerpt()
        by_size = sorted(chosen, key=self._group_size, reverse=True)
        self.shown = list(dict.fromkeys(m for id in by_size for m in self._in_order(id, chosen)))

    def svg(self, anchors: Mapping[str, str]) -> Markup:
        """The picture, with each client linked to its anchor."""
        count = len(self.shown)
        radius = min(310.0, 90 + 9 * count)
        dot = min(9.0, 1.7 * radius / count)
        turn = cmath.exp(2j * math.pi / count)
        at = {id: -1j * radius * turn ** (place + 0.5) for place, id in enumerate(self.shown)}
        arcs = {id: self._arcs_among(id, at) for id in at}
        faint = min(0.6, 5 / math.sqrt(1 + sum(map(len, arcs.values()))))
        bands, nodes, used = list(self._bands(at, radius, dot)), [], []
        for id, point in at.items():
            client, group = self._clients[id], self._group.get(id)
            arrows = "".join(_arrow(at[other], point, dot, 6) for other in arcs[id])
            face = tag(
                "a",
                tag("title", _summary(client)),
                tag("circle", cx=_round(point.real), cy=_round(point.imag), r=_round(dot)),
                _label(id, point, dot, upright=count <= _UPRIGHT_UP_TO),
                href=anchors.get(id),
            )
            if group:
                kind: str = group.kind
            else:
                kind = "held" if self._holds_a_want(client) else "lost"
            holds = tag("path", d=arrows, class_="holds", opacity=f"{faint:.2f}")
            nodes.append(tag("g", holds, face, class_=f"node {kind}"))
            for other, shared in self._uses(id):
                if other in at:
                    arrow = _arrow(at[other], point, dot, 7)
                    used.append(tag("path", d=arrow, class_=f"uses {shared.kind}"))
        room = 26 + 8 * min(_LABEL_LENGTH, max(map(len, at)))
        wide = radius + room + 10
        tall = radius + (45 if count <= _UPRIGHT_UP_TO else room)
        return tag(
            "svg",
            *bands,
            *nodes,
            *used,
            viewBox=f"{-wide:g} {-tall:g} {2 * wide:g} {2 * tall:g}",
            width=f"{2 * wide:g}",
            aria_label="The dependency graph, with the chosen groups marked",
        )

    def _group_size(self, id: str) -> int:
        return len(self._group[id].members) if id in self._group else 0

    def _holds_a_want(self, client: Client) -> bool:
        return is_served(client, client.bids.keys() & client.has)

    def _excerpt(self) -> dict[str, None]:
        """Whole groups, spreading out along holdings from the largest."""
        chosen: dict[str, None] = {}
        for seed in sorted(self._clients, key=self._group_size, reverse=True):
            queue = [seed]
            for id in queue:
                if len(chosen) >= _EXCERPT:
                    return dict.fromkeys(list(chosen)[:_ALL_UP_TO])
                if id not in chosen:
                    chosen |= dict.fromkeys(self._in_order(id, self._clients))
                    queue += self._arcs(id)
        return chosen

    def _in_order(self, id: str, among: Mapping[str, object]) -> list[str]:
        """The client's group, following the holdings that its members decode with."""
        left = dict.fromkeys(self._group[id].members if id in self._group else [id])
        order: list[str] = []
        while left and len(order) < _ALL_UP_TO:
            del left[id]
            order += [id] * (id in among)
            following = (other for other, _ in self._uses(id) if other in left)
            id = next(following, next(iter(left), id))
        return order

    def _arcs(self, id: str) -> list[str]:
        others = (o for chunk in self._clients[id].has for o in self._wanters.get(chunk, ()))
        return [other for other in dict.fromkeys(others) if other != id]

    def _arcs_among(self, id: str, among: Iterable[str]) -> list[str]:
        held = frozenset(self._clients[id].has)
        return [o for o in among if o != id and not held.isdisjoint(self._clients[o].bids)]

    def _uses(self, id: str) -> Iterator[tuple[str, ServedGroup]]:
        """The members of its groups whose wants the client decodes with."""
        if not isinstance(self._grouping, Grouping):
            return  # a lot is decoded with every holding in it, so there are none to pick out
        group_of = self._grouping.group_of
        for want in self._grouping.groups_of(self._clients[id]):
            for chunk in self._grouping.held_for((id, want)):
                for other in self._wanters.get(chunk, ()):
                    if other != id and group_of.get((other, chunk)) is group_of[id, want]:
                        yield other, group_of[id, want]

    def _bands(self, at: Mapping[str, complex], radius: float, dot: float) -> Iterable[Markup]:
        for group, members in groupby(at, key=self._group.get):
            if group:
                points = [at[member] for member in members]
                steps = "".join(
                    f"A{radius:g} {radius:g} 0 0 1 {_xy(point)}" for point in points[1:]
                )
                numbers = listing([str(place + 1) for place in group.transmissions])
                yield tag(
                    "path",
                    tag("title", f"{group.kind}: {listing(group.members)}; sent as {numbers}"),
                    d=f"M{_xy(points[0])}h0{steps}",
                    class_=f"band {group.kind}",
                    stroke_width=_round(3.2 * dot),
                )


def _arrow(start: complex, end: complex, dot: float, head: float) -> str:
    """A curve that bends towards the centre, most between neighbours, and stops short of a dot."""
    middle, length = (start + end) / 2, abs(end - start)
    bend = middle * max(0.3, 1 - (26 + 0.3 * length) / max(abs(middle), 1))
    leaving, arriving = (bend - start) / abs(bend - start), (end - bend) / abs(end - bend)
    tail, tip = start + leaving * (dot + 2), end - arriving * (dot + 2)
    left, right = (tip - arriving * head * cmath.exp(side * 0.42j) for side in (1, -1))
    return f"M{_xy(tail)}Q{_xy(bend)} {_xy(tip)}M{_xy(left)}L{_xy(tip)} {_xy(right)}"


def _label(id: str, point: complex, dot: float, upright: bool) -> Markup:
    half = _LABEL_LENGTH // 2  # long names tend to differ at their ends
    text = id if len(id) <= _LABEL_LENGTH else f"{id[:half]}…{id[1 - half :]}"
    spot = point * (1 + (2 * dot + (8 if upright else 2)) / abs(point))
    flipped = spot.real < 0
    angle = 0 if upright else math.degrees(cmath.phase(-spot if flipped else spot))
    side = "end" if flipped else "start"
    is_centred = upright and abs(spot.real) < 1
    anchor = "middle" if is_centred else side
    transform = f"translate({_xy(spot)}) rotate({angle:.1f})"
    return tag("text", text, transform=transform, text_anchor=anchor, dy="0.35em")


def _summary(client: Client) -> str:
    return f"{client.id} bids {bids_in_words(client)}, and holds {listing(list(client.has))}"


def _round(number: float) -> str:
    return f"{number:.1f}"


def _xy(point: complex) -> str:
    return f"{point.real:.1f} {point.imag:.1f}"
