"""An outcome as text for a person."""

from collections import Counter, defaultdict
from decimal import Decimal
from itertools import islice

from bidcast.algebra.decoding import Decoder
from bidcast.checking.reruns import value_of
from bidcast.mechanisms import CODES
from bidcast.mechanisms.table import row_of
from bidcast.model.amounts import format_amount, round_to_millionths, to_decimal
from bidcast.model.instance import Instance, to_columns
from bidcast.model.market import held_requests
from bidcast.model.outcome import Outcome, spent
from bidcast.model.phrases import count, formula, listing
from bidcast.model.subchunks import subchunk_names
from bidcast.model.text import printable, table
from bidcast.presenting.lots import LotGrouping
from bidcast.presenting.width_hint import width_hint

MOST_LISTED = 100


def summary(instance: Instance, outcome: Outcome) -> str:
    """The transmissions and served clients, or a digest if there are many; then the totals."""
    served = sum(client.served for client in outcome.clients)
    parts = [
        f"{outcome.code}/{outcome.rule} serves {served:,} of {count(len(instance), 'client')} "
        f"with {count(len(outcome.transmissions), 'transmission')}"
        + (f" over GF({outcome.field})." if outcome.field != 2 else ".")
    ]
    parts.append(code_note(outcome))
    if served and CODES[outcome.code].lot:
        parts += _lots(instance, outcome)
    elif served:
        parts += _digest(outcome) if len(instance) > MOST_LISTED else _details(instance, outcome)
    return "\n\n".join(filter(None, [*parts, _totals(instance, outcome), width_hint(outcome)]))


def catalogue_warning(instance: Instance, outcome: Outcome) -> str | None:
    """What to tell the user if the clients' lists of wants have made the lots."""
    if not row_of(outcome.code, outcome.rule).coding.lot or instance.chunks is not None:
        return None
    return (
        "the instance has no catalogue, so the listed wants make the lots, and a client may gain "
        "by dropping or adding wants; list the server's chunks under 'chunks' in JSON to stop that"
    )


def code_note(outcome: Outcome) -> str:
    """What a reader must know of sealed lots or of a split; empty without either."""
    if outcome.sealed:
        return "Each lot is sealed: it must be encrypted under a key that only its winners get."
    if outcome.split == 1:
        return ""
    return (
        f"Each chunk is cut into {outcome.split} sub-chunks, numbered after a #. "
        f"A transmission is as long as one of them, and costs {outcome.cost}/{outcome.split}."
    )


def uncoded_welfare(instance: Instance) -> Decimal:
    """The best welfare without coding: send each chunk whose bids together cover the cost."""
    columns, cost = to_columns(instance)
    held = held_requests(instance)
    demand: defaultdict[int, int] = defaultdict(int)
    wants, bids = columns.wants.items[~held].tolist(), columns.bids[~held].tolist()
    for chunk, bid in zip(wants, bids, strict=True):
        demand[chunk] += bid
    free = sum(columns.bids[held].tolist())
    return to_decimal(free + sum(total - cost for total in demand.values() if total > cost))


def _details(instance: Instance, outcome: Outcome) -> list[str]:
    decoder = Decoder(outcome.transmissions, outcome.field)
    rows = []
    for client, result in zip(instance.clients, outcome.clients, strict=True):
        has = {
            subchunk for chunk in client.has for subchunk in subchunk_names(chunk, outcome.split)
        }
        for chunk in result.received if result.served else ():
            used: dict[int, int] = {}
            for subchunk in subchunk_names(chunk, outcome.split):
                recipe = decoder.recipe(subchunk, has)
                assert recipe is not None
                used |= recipe.transmissions
            source = ", ".join(f"t{number + 1}" for number in sorted(used)) or "held"
            # A bundle has one price, and offers one bid, which stand on the client's first row.
            first, bid = chunk == result.received[0], str(client.bids[chunk])
            if client.offers:
                bid = format_amount(value_of(client, result.received)) if first else ""
            price = result.payment if first and result.payment is not None else ""
            rows.append((client.id, chunk, source, bid, price))
    sent = [
        f"t{number} = {printable(formula(transmission, outcome.field, most=64))}"
        for number, transmission in enumerate(outcome.transmissions, 1)
    ]
    header = "client", "receives", "from", "bid", "price"
    listed = table(header, rows, "<<<>>")
    if outcome.revenue is not None and any(len(each.received) > 1 for each in outcome.clients):
        listed += "\nThe price in a client's first row is for all that it receives."
    return ["\n".join(sent), listed, _left_out(outcome)]


def _lots(instance: Instance, outcome: Outcome) -> list[str]:
    grouping = LotGrouping(instance, outcome)
    lots = []
    for lot, group in islice(grouping.of_lot.items(), MOST_LISTED):
        chunks = grouping.parities.lots[lot]
        parities, members = len(group.transmissions), f"{len(group.members):,}"
        lots.append((lot + 1, chunks[0], chunks[-1], len(chunks), parities, members))
    more = len(grouping.groups) - len(lots)
    header = "lot", "from", "to", "chunks", "parities", "served"
    parts = [table(header, lots, "><<>>>") if lots else ""]
    parts.append(f"Parities are sent for {count(more, 'more lot')}." if more else "")
    if len(instance) > MOST_LISTED:
        return parts + _prices(outcome)
    rows = []
    for client, (id, served, received, payment) in zip(
        instance.clients, outcome.clients, strict=True
    ):
        if served:
            some = f"{len(received):,} of {count(len(client.bids), 'chunk')}"
            what = some if len(received) > 3 else listing(received)
            bid = format_amount(value_of(client, received))
            rows.append((id, what, bid, "" if payment is None else payment))
    return [*parts, table(("client", "receives", "bid", "price"), rows, "<<>>"), _left_out(outcome)]


def _left_out(outcome: Outcome) -> str:
    left = [client.id for client in outcome.clients if not client.served]
    return f"Not served: {printable(listing(left, most=20))}." if left else ""


def _digest(outcome: Outcome) -> list[str]:
    widths = sorted(Counter(map(len, outcome.transmissions)).items())
    rows = [(width, f"{number:,}") for width, number in widths]
    return [table(("chunks combined", "transmissions"), rows, ">>"), *_prices(outcome)]


def _prices(outcome: Outcome) -> list[str]:
    parts = []
    prices = sorted(c.payment for c in outcome.clients if c.served and c.payment is not None)
    if prices:
        median = prices[len(prices) // 2]
        parts.append(f"Prices run from {prices[0]} to {prices[-1]}; the median is {median}.")
    return [*parts, "Use --json or --csv to list every client."]


def revenue_line(revenue: Decimal | None, cost: int) -> str:
    """The revenue beside the cost, which is in millionths."""
    if revenue is None:
        return f"Revenue: not computed; the cost is {format_amount(cost)}"
    line = f"Revenue: {revenue} against a cost of {format_amount(cost)}"
    if balance := round_to_millionths(revenue) - cost:
        line += f" ({'surplus' if balance > 0 else 'deficit'} {format_amount(abs(balance))})"
    return line


def _totals(instance: Instance, outcome: Outcome) -> str:
    totals = f"Welfare: {outcome.welfare}\n{revenue_line(outcome.revenue, spent(outcome))}"
    if instance.has_offers:  # even without coding, their optimum is a search of its own
        return totals
    return f"{totals}\nBest welfare without coding: {uncoded_welfare(instance)}"
