"""One client's menu by the names of its wants, for ``explain``."""

from collections.abc import Collection
from typing import NamedTuple

from bidcast.compiler import solver_named
from bidcast.model.instance import Instance, to_columns
from bidcast.model.market import Terms, open_market
from bidcast.relaxation.column_pricer import ColumnPricer
from bidcast.relaxation.subsets import SubsetRelaxation
from bidcast.rules.lp.menus import Menu, rows_by_client, whole_client_parts
from bidcast.runtime.budget import Budget

_WHOLE_MENU_UP_TO = 3  # wants; of a longer menu only the sets next to the one taken are read


class Place(NamedTuple):
    """Where a client is in the LP."""

    part: int
    rows: dict[str, int]  # by want, in the order of their names
    bids: list[int]  # for those wants, in millionths


class Places:
    """An instance's parts, and the place of each client that lacks something."""

    def __init__(self, instance: Instance) -> None:
        market, origins = open_market(instance)
        columns, _ = to_columns(instance)
        self.parts = whole_client_parts(market)
        self.of: dict[str, Place] = {}
        for number, part in enumerate(self.parts):
            for client, rows in rows_by_client(market, part).items():
                requests = part.requests[rows]
                wants = [columns.chunks[chunk] for chunk in origins.chunk[market.want[requests]]]
                self.of[columns.ids[origins.client[client]]] = Place(
                    number, dict(zip(wants, rows, strict=True)), market.bid[requests].tolist()
                )


class MenuEntry(NamedTuple):
    """A set of wants, its price, and by how much the client's bids pass that. In millionths."""

    wants: tuple[str, ...]
    price: int
    surplus: int


class MenuReading(NamedTuple):
    """What a client's menu says of the set that it received."""

    taken: MenuEntry
    is_best: bool
    others: list[MenuEntry]  # the best first; the empty set is left out
    is_whole: bool  # whether those are all the others
    winning_bids: dict[str, int]


class NamedMenus:
    """The menus of many clients of one instance. A part is solved when it is first needed."""

    def __init__(self, instance: Instance, terms: Terms, budget: Budget) -> None:
        self._instance, self._terms, self._budget = instance, terms, budget
        self._places: Places | None = None
        self._relaxations: dict[int, SubsetRelaxation] = {}

    @solver_named("the menus of lp", 25)
    def read(self, client: str, received: Collection[str]) -> MenuReading | None:
        """``None`` if the client already holds all that it wants."""
        self._places = self._places or Places(self._instance)
        if client not in self._places.of:
            return None
        number, rows, bids = self._places.of[client]
        demand, _, unit = self._places.parts[number]
        if number not in self._relaxations:
            pricer = ColumnPricer(demand, self._terms, self._budget)
            self._relaxations[number] = SubsetRelaxation(pricer, self._budget)
        menu, names = Menu(list(rows.values()), self._relaxations[number], unit), list(rows)

        def entry(wants: int) -> MenuEntry:
            self._budget.check()
            places, price = [n for n in range(len(names)) if wants >> n & 1], menu.price(wants)
            worth = sum(bids[place] for place in places)
            return MenuEntry(tuple(names[place] for place in places), price, worth - price)

        taken = sum(1 << place for place, name in enumerate(names) if name in received)
        is_whole = len(names) <= _WHOLE_MENU_UP_TO
        one_want_away = [taken ^ (1 << place) for place in range(len(names))]
        listed = range(1 << len(names)) if is_whole else one_want_away
        others = [entry(wants) for wants in listed if wants not in (0, taken)]
        return MenuReading(
            taken=entry(taken),
            is_best=entry(taken).surplus == entry(menu.choice(bids).wants).surplus,
            others=sorted(others, key=lambda other: -other.surplus),
            is_whole=is_whole,
            winning_bids={
                name: menu.winning_bid(bids, place, demand.cost * unit)
                for place, name in enumerate(names)
            },
        )
