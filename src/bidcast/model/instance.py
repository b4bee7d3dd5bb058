"""What the clients reported: the input of an auction."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from bidcast.model.amounts import (
    Amount,
    round_to_millionths,
    to_cost,
    to_decimal,
    to_json_number,
    to_millionths,
    total,
)
from bidcast.model.columns import ColumnBuilder, Columns
from bidcast.model.errors import InputError, quote
from bidcast.model.frozen_map import FrozenMap
from bidcast.model.json_layout import json_text
from bidcast.model.names import Spellings, to_name, to_object, two_spellings
from bidcast.model.offers import ListedOffer, Offers, best_offer
from bidcast.model.windows import Windows


class _Report(NamedTuple):
    """The part of a ``Client`` that it unpacks to."""

    id: str
    bids: Mapping[str, Decimal]
    has: Collection[str] = ()


class Client(_Report):
    """One client's report. An ``Instance`` checks it.

    It is the named tuple ``(id, bids, has)``. A window of rounds is given by keyword.

    Attributes:
        id: Its name.
        bids: Each chunk that it wants, with the bid for it. More than one make a bundle, whose
            bids add up. For values that do not, give ``Offers``.
        has: The chunks that it holds.
        arrives: For ``solve_rounds``, the first round in which it takes part; by default 0.
        deadline: The last such round; by default the first.
    """

    # These stay outside the tuple, since released programs unpack a client into three.
    arrives: int | None = None
    deadline: int | None = None

    def __new__(
        cls,
        id: str,
        bids: Mapping[str, Decimal],
        has: Collection[str] = (),
        *,
        arrives: int | None = None,
        deadline: int | None = None,
    ) -> Self:
        client = tuple.__new__(cls, (id, bids, has))
        if arrives is not None or deadline is not None:
            vars(client).update(arrives=arrives, deadline=deadline)
        return client

    @property
    def offers(self) -> tuple[ListedOffer, ...]:
        """Each offer's chunks and bid; none unless ``bids`` are ``Offers``."""
        return self.bids.listed if isinstance(self.bids, Offers) else ()

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | vars(self)

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    __replace__ = _replace

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Client is immutable; use _replace({name}=...)")

    def __eq__(self, other: object) -> bool:
        window = getattr(other, "arrives", None), getattr(other, "deadline", None)
        return (self.arrives, self.deadline) == window and super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
        return f"{type(self).__name__}({fields})"


class Instance:
    """The cost of one transmission and the clients' reports. Immutable.

    Args:
        clients: The reports. Names may be whole numbers, and bids any kind of number; bids are
            rounded to millionths.
        cost: What one transmission costs.
        chunks: The server's catalogue, in order, from which ``erasure`` cuts its lots.

    Raises:
        InputError: A name, an amount or a window is bad, two clients have one id, or a want is not
            in the catalogue.
        LimitError: The input is past a size limit.

    Examples:
        >>> pair = [Client("a", {"x": 0.7}, ["y"]), Client("b", {"y": 0.6}, ["x"])]
        >>> Instance(pair).clients[0].bids["x"]
        Decimal('0.7')
    """

    def __init__(
        self,
        clients: Iterable[Client] = (),
        cost: Amount = 1,
        chunks: Iterable[str | int] | None = None,
    ) -> None:
        if not isinstance(clients, Iterable):
            raise InputError(f"the clients must be a list of bidcast.Client, not {quote(clients)}")
        builder = ColumnBuilder()
        for number, client in enumerate(clients, 1):
            if not isinstance(client, Client):
                raise InputError(f"client {number} must be a bidcast.Client, not {quote(client)}")
            try:
                builder.add_report(client.id, client.bids, client.has)
                builder.add_window(client.arrives, client.deadline)
            except InputError as error:
                raise _at_client(error, number, client.id) from None
        self._cost = to_cost(cost)
        self._columns = builder.finish(chunks)
        _check_spellings(self._columns, stacklevel=3)

    @classmethod
    def from_dict(
        cls, data: Mapping[str, Any] | list[Any], *, default_bid: Amount | None = None
    ) -> "Instance":
        """Read the JSON form.

        Args:
            data: ``{"cost": …, "chunks": […], "clients": […]}``, or the bare list of clients.
            default_bid: The bid for each want that has none. With it, ``wants`` may list several
                chunks.

        Returns:
            The instance, with the clients in the order given.

        Raises:
            InputError: The data is malformed. The message names the client and the cause.
            LimitError: The input is past a size limit.
        """
        check_default_bid(default_bid)
        if isinstance(data, list):
            data = {"clients": data}
        data = to_object(data, "the instance", ("cost", "chunks", "clients"))
        if "clients" not in data:
            raise InputError("the key 'clients' is missing")
        if not isinstance(data["clients"], list | tuple):
            raise InputError(f"'clients' must be a list, not {quote(data['clients'])}")
        cost = to_cost(data.get("cost", 1))
        builder = ColumnBuilder()
        for number, client in enumerate(data["clients"], 1):
            try:
                builder.add_object(
                    client if default_bid is None else _with_bids(client, default_bid)
                )
            except InputError as error:
                name = client.get("id") if isinstance(client, Mapping) else None
                raise _at_client(error, number, name) from None
        return from_columns(builder.finish(data.get("chunks")), cost)

    @property
    def cost(self) -> Decimal:
        """What one transmission costs."""
        return to_decimal(self._cost)

    @property
    def clients(self) -> tuple[Client, ...]:
        """The clients in input order, each with its holdings as a tuple."""
        return self._clients

    @property
    def chunks(self) -> tuple[str, ...] | None:
        """The server's catalogue, if the instance has one."""
        catalogue, names = self._columns.catalogue, self._columns.chunks
        return None if catalogue is None else tuple(map(names.__getitem__, catalogue.tolist()))

    @property
    def unicast(self) -> bool:
        """Whether no two clients want the same chunk."""
        wants = self._columns.wants.items
        return bool(np.bincount(wants).max(initial=0) <= 1)

    @property
    def has_bundles(self) -> bool:
        """Whether some client wants more than one chunk."""
        return len(self._columns.bids) > len(self)

    @property
    def has_offers(self) -> bool:
        """Whether some client's values are given as ``Offers``."""
        return bool(self._columns.offers)

    @property
    def has_windows(self) -> bool:
        """Whether some client gave ``arrives`` or ``deadline``. Then ``clients`` all have both."""
        return self._columns.windows is not None

    def client(self, id: str | int) -> Client:
        """Look up one client.

        Args:
            id: Its id, in any spelling.

        Returns:
            Its report.

        Raises:
            InputError: No client has this id.
        """
        return self.clients[self._place(id)]

    def with_client(self, client: Client) -> Self:
        """Replace one client's report, for instance to try a lie.

        Args:
            client: The new report, under the id of the one that it replaces.

        Returns:
            A copy; this instance stays as it is.

        Raises:
            InputError: No client has this id, or the report is bad.
        """
        if not isinstance(client, Client):
            raise InputError(f"with_client needs a bidcast.Client, not {quote(client)}")
        clients = list(self.clients)
        place = self._place(client.id)
        clients[place] = client._replace(id=clients[place].id)
        return (
            type(self)(clients, self.cost)  # a subclass need not know of catalogues
            if self.chunks is None
            else type(self)(clients, self.cost, self.chunks)
        )

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, which ``from_dict`` reads back."""
        clients: list[dict[str, object]] = []
        for client in self.clients:
            bids = {chunk: to_json_number(bid) for chunk, bid in client.bids.items()}
            if client.offers:
                offers = [{"wants": [*w], "bid": to_json_number(bid)} for w, bid in client.offers]
                clients.append({"id": client.id, "offers": offers, "has": [*client.has]})
            elif len(bids) == 1:
                ((want, bid),) = bids.items()
                clients.append({"id": client.id, "wants": want, "has": [*client.has], "bid": bid})
            else:
                clients.append({"id": client.id, "bids": bids, "has": [*client.has]})
            if self.has_windows:
                clients[-1] |= {"arrives": client.arrives, "deadline": client.deadline}
        catalogue = {} if self.chunks is None else {"chunks": list(self.chunks)}
        return {"cost": to_json_number(self.cost), **catalogue, "clients": clients}

    def to_json(self) -> str:
        """The JSON form as text, one client on each line."""
        return json_text(self.to_dict())

    def __len__(self) -> int:
        return len(self._columns.ids)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Instance):
            return NotImplemented
        return (self._cost, self.chunks, self.clients) == (other._cost, other.chunks, other.clients)

    def __hash__(self) -> int:
        return hash((self._cost, self._columns.ids))

    def __repr__(self) -> str:
        return f"<Instance of {len(self):,} clients, cost {self.cost}>"

    def _place(self, id: object) -> int:
        try:
            return self._columns.ids.index(self._spellings.of(id, "the client's id"))
        except ValueError:
            raise InputError(f"no client has the id {quote(id)}") from None

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self._columns.ids)

    @cached_property
    def _clients(self) -> tuple[Client, ...]:
        ids, chunks, wants, bids, held, offers, _, windows = self._columns
        names = np.array(chunks, object)
        wanted, holdings = names[wants.items].tolist(), names[held.items].tolist()
        distinct, which = np.unique(bids, return_inverse=True)  # large bundles repeat their bids
        amounts = np.fromiter(map(to_decimal, distinct.tolist()), object)[which].tolist()
        spans = zip(ids, pairwise(wants.start.tolist()), pairwise(held.start.tolist()), strict=True)
        clients = [
            Client(
                name,
                FrozenMap(zip(wanted[a:b], amounts[a:b], strict=True)),
                tuple(dict.fromkeys(holdings[c:d])),
            )
            for name, (a, b), (c, d) in spans
        ]
        for place, own in offers.items():
            listed = ((map(chunks.__getitem__, offer), to_decimal(bid)) for offer, bid in own)
            clients[place] = clients[place]._replace(bids=Offers(listed))
        if windows is not None:
            ends = zip(clients, windows.arrives.tolist(), windows.deadline.tolist(), strict=True)
            clients = [client._replace(arrives=a, deadline=d) for client, a, d in ends]
        return tuple(clients)


def from_columns(columns: Columns, cost: int, *, new_names: bool = True) -> Instance:
    """Wrap columns that are already valid; ``cost`` is in millionths."""
    if new_names:
        _check_spellings(columns, stacklevel=4)
    instance = Instance.__new__(Instance)
    instance._columns, instance._cost = columns, cost
    return instance


def to_columns(instance: Instance) -> tuple[Columns, int]:
    """The inverse of ``from_columns``. The arrays are shared: leave them unchanged."""
    return instance._columns, instance._cost


def windows_of(instance: Instance) -> Windows:
    """Every client's window. In an instance without any, that is round 0."""
    windows = instance._columns.windows
    if windows is None:
        return Windows(np.zeros(len(instance), np.int64), np.zeros(len(instance), np.int64))
    return windows


def refuse_windows(instance: Instance) -> None:
    """For whatever deals with a single round, and would pass over the windows without a word."""
    if instance.has_windows:
        raise InputError(
            "the clients have windows of rounds ('arrives' and 'deadline'), but this is about a "
            "single round; use bidcast rounds, or solve_rounds in Python"
        )


def value_of(client: Client, chunks: Iterable[str]) -> int:
    """What a client bid for these chunks together, in millionths."""
    if isinstance(client.bids, Offers):
        return round_to_millionths(client.bids.value(chunks))
    return total(map(client.bids.__getitem__, set(chunks)))


def is_served(client: Client, chunks: Collection[str]) -> bool:
    """Whether a client that decodes these wants counts as served."""
    return best_offer(client.offers, set(chunks)) is not None if client.offers else bool(chunks)


def check_default_bid(default_bid: Amount | None) -> None:
    """So that a bad one is not blamed on the first client without a bid."""
    if default_bid is not None:
        to_millionths(default_bid, "default_bid")


def _check_spellings(columns: Columns, stacklevel: int) -> None:
    """Ids that differ only in spelling stay apart, as in 0.1.0: a server admits both to a round."""
    if not (ids := two_spellings(columns.ids)):
        return
    both = " and ".join(quote(id).encode("ascii", "backslashreplace").decode() for id in ids)
    if set(ids).issubset(columns.chunks):  # only in a graph, which would price one chunk as two
        raise InputError(f"the vertices {both} are spellings of one name; merge them or rename one")
    warnings.warn(
        f"the ids {both} are spellings of one name; they count as two clients here, "
        "but a file with both cannot be loaded, so rename one",
        stacklevel=stacklevel,
    )


def _with_bids(client: object, default: Amount) -> object:
    """A client's JSON form with every missing bid filled in. Any other fault is left in it."""
    if not isinstance(client, Mapping):
        return client
    filled = dict(client)
    if "offers" in filled:
        if isinstance(offers := filled["offers"], list | tuple):
            filled["offers"] = [
                {**offer, "bid": default}
                if isinstance(offer, Mapping) and offer.get("bid") is None
                else offer
                for offer in offers
            ]
    elif "bids" not in filled:
        if filled.get("bid") is None:
            filled["bid"] = default
        if isinstance(filled.get("wants"), list | tuple):
            wants = [to_name(want, "wants") for want in filled.pop("wants")]
            if not wants:
                raise InputError("'wants' is empty; a client must want at least one chunk")
            filled["bids"] = dict.fromkeys(wants, filled.pop("bid"))
    elif isinstance(bids := filled["bids"], Mapping) and not isinstance(bids, Offers):
        filled["bids"] = {chunk: default if bid is None else bid for chunk, bid in bids.items()}
    return filled


def _at_client(error: InputError, number: int, name: object) -> InputError:
    place = f"client {quote(name)}" if isinstance(name, str | int) else "client"
    return InputError(f"{place} (number {number}): {error}")
