"""The checks of ``verify`` that run the mechanism again: who is served, and each price.

``fresh`` is the outcome of a new solve, against which the saved ``outcome`` is judged.
"""

from collections.abc import Collection, Iterator
from heapq import nlargest

from bidcast.checking.reception import Reception
from bidcast.checking.reruns import Reruns, value_of
from bidcast.checking.verification.violations import Violation
from bidcast.mechanisms.pricing import PriceQuestion
from bidcast.model.amounts import format_amount, round_to_millionths
from bidcast.model.errors import quote
from bidcast.model.instance import Client
from bidcast.model.outcome import Outcome
from bidcast.model.phrases import count, formula, listing

_LOSERS_TESTED = 3


def check_allocation(outcome: Outcome, fresh: Outcome, reruns: Reruns) -> Iterator[Violation]:
    """``vcg`` may take any optimum, and ``lp`` any code as good. The others leave no choice."""
    name = f"{outcome.code}/{outcome.rule}"
    if reruns.rule.optimal:
        claimed = _welfare(outcome, reruns)
        if claimed != round_to_millionths(fresh.welfare):
            yield Violation(
                "allocation",
                f"serving these clients with these transmissions gives welfare "
                f"{format_amount(claimed)}, but the optimum of {name} is {fresh.welfare}",
            )
        return
    yield from _check_losers(outcome, fresh, reruns)
    if reruns.menus:  # a menu settles its own ties
        yield from check_received(outcome, fresh)
        yield from _check_free_code(outcome, fresh, reruns)
        return
    ties = reruns.rule.any_code
    for id, served, _, _ in fresh.clients:
        if served != outcome.client(id).served and not (ties and _bids_its_price(id, reruns)):
            fault = f"is left out, but {name} serves it" if served else f"loses under {name}"
            ties = False  # each takes a solve, and the outcome is wrong already
            yield Violation("allocation", f"client {quote(id)} {fault}", id)
    if reruns.rule.any_code:
        yield from _check_free_code(outcome, fresh, reruns)
        return
    if len(outcome.transmissions) != len(fresh.transmissions):
        sent = count(len(outcome.transmissions), "transmission")
        yield Violation(
            "allocation", f"the outcome has {sent}, but {name} sends {len(fresh.transmissions):,}"
        )
    expected = Reception(fresh.transmissions, fresh.field)
    for number, transmission in enumerate(outcome.transmissions, 1):
        if not expected.implies(transmission):
            yield Violation(
                "allocation",
                f"transmission {number} ({formula(transmission, fresh.field)}) is not one that "
                f"{name} sends, nor a combination of those",
            )


def check_received(outcome: Outcome, fresh: Outcome) -> Iterator[Violation]:
    """Where a rule that leaves no choice of who receives what does otherwise."""
    name = f"{outcome.code}/{outcome.rule}"
    for id, _, due, _ in fresh.clients:
        received = outcome.client(id).received
        if missing := set(due).difference(received):
            reason = (
                f"client {quote(id)} goes without {quote(min(missing))}, but wins it under {name}"
            )
            yield Violation("allocation", reason, id)
        elif extra := set(received).difference(due):
            reason = f"client {quote(id)} receives {quote(min(extra))}, but loses it under {name}"
            yield Violation("allocation", reason, id)


def _welfare(outcome: Outcome, reruns: Reruns) -> int:
    welfare = -reruns.cost * len(outcome.transmissions)
    for client in reruns.instance.clients:
        welfare += value_of(client, client.bids.keys() & outcome.client(client.id).received)
    return welfare


def _bids_its_price(id: str, reruns: Reruns) -> bool:
    """Whether the client may win or lose. A bid of the cost may not."""
    client = reruns.instance.client(id)
    bid = value_of(client, client.bids)
    if bid >= reruns.cost or client.bids.keys() <= set(client.has):
        return False
    return bool(reruns.formula and reruns.formula(id) == bid)


def _check_losers(outcome: Outcome, fresh: Outcome, reruns: Reruns) -> Iterator[Violation]:
    """The highest losing bids must not be above their prices. A fresh solve would share a fault."""
    if not reruns.formula:
        return
    losers = (
        client
        for client in reruns.instance.clients
        if not (outcome.client(client.id).served or fresh.client(client.id).served)
    )
    for bid, id in nlargest(_LOSERS_TESTED, ((value_of(c, c.bids), c.id) for c in losers)):
        if reruns.menus:
            if fault := _menu_fault(reruns.instance.client(id), (), 0, reruns):
                yield Violation("allocation", f"client {quote(id)} is left out, but {fault}", id)
        elif bid and (price := reruns.formula(id)) is not None and bid > price:
            reason = f"client {quote(id)} is left out, but bids above its price of "
            yield Violation("allocation", reason + format_amount(price), id)


def _check_free_code(outcome: Outcome, fresh: Outcome, reruns: Reruns) -> Iterator[Violation]:
    won = {chunk for result in outcome.clients for chunk in result.received}
    for number, transmission in enumerate(outcome.transmissions, 1):
        if stray := sorted(transmission.keys() - won):
            reason = f"transmission {number} has {quote(stray[0])}, which no winner wants"
            yield Violation("allocation", reason)
    if (claimed := _welfare(outcome, reruns)) < round_to_millionths(fresh.welfare):
        yield Violation(
            "allocation",
            f"serving these clients with these transmissions gives welfare "
            f"{format_amount(claimed)}, but {outcome.code}/{outcome.rule} reaches {fresh.welfare}",
        )


def fresh_price(client: Client, outcome: Outcome, fresh: Outcome) -> int:
    """The price that leaves a client as well off as in ``fresh``, as every VCG optimum does."""
    _, _, received, payment = fresh.client(client.id)
    assert payment is not None
    extra = value_of(client, outcome.client(client.id).received) - value_of(client, received)
    return round_to_millionths(payment) + extra


def price_fault(
    client: Client, price: int, fresh: Outcome, received: Collection[str], reruns: Reruns
) -> str | None:
    """Test a price by its formula, or by allocations alone, so that a pricing fault cannot hide."""
    if reruns.menus:
        return _menu_fault(client, received, price, reruns)
    if reruns.formula:
        question = PriceQuestion(reruns.instance, reruns.terms, reruns.budget, client.id, ())
        return None if reruns.formula(client.id) == price else reruns.rule.fault(question, price)
    if len(client.bids) == 1 and (fault := _threshold_fault(client, price, reruns)):
        return fault
    if reruns.rule.optimal:
        without = reruns.bidding(client.id, dict.fromkeys(client.bids, 0)).welfare
        others = round_to_millionths(fresh.welfare) - value_of(client, received)
        if price != round_to_millionths(without) - others:
            return (
                f"the others' welfare is {without} with its bids at 0, "
                f"and {format_amount(others)} in the outcome"
            )
    return None


def _menu_fault(
    client: Client, received: Collection[str], price: int, reruns: Reruns
) -> str | None:
    """The set must have this price, and one want more or less must not leave the client more."""
    assert reruns.formula
    lacked = [want for want in client.bids if want not in client.has]
    taken = [want for want in lacked if want in received]
    defined = (reruns.formula(client.id, taken) or 0) if taken else 0
    if defined != price:
        return f"its menu gives {format_amount(defined)} for {listing(taken)}"
    for changed in lacked:
        other = [want for want in lacked if (want in taken) != (want == changed)]
        cost = reruns.formula(client.id, other) or 0
        if value_of(client, other) - cost > value_of(client, taken) - price:
            return f"its menu has {listing(other)} for {format_amount(cost)}, which leaves it more"
    return None


def _threshold_fault(client: Client, price: int, reruns: Reruns) -> str | None:
    scale, above, below = reruns.rule.probes(price, reruns.finest_scale())

    def wins(bid: int) -> bool:
        bids = dict.fromkeys(client.bids, bid)
        return reruns.bidding(client.id, bids, scale=scale).client(client.id).served

    if not wins(above):
        return f"it loses with a bid {'of' if above == price * scale else 'just above'} that"
    if price and wins(below):
        return "it still wins with a bid just below that"
    return None
