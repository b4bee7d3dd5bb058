"""The outcome of several rounds as text for a person."""

from bidcast.model.amounts import format_amount, round_to_millionths
from bidcast.model.instance import Instance, value_of, windows_of
from bidcast.model.outcome import sending_cost
from bidcast.model.phrases import count, formula, listing
from bidcast.model.rounds_outcome import BY_WINDOW, RoundsOutcome
from bidcast.model.text import printable, table
from bidcast.presenting.summary import revenue_line

MOST_LISTED = 100


def rounds_summary(instance: Instance, outcome: RoundsOutcome) -> str:
    """Each round's transmissions and each client's fate, unless there are many; then the totals."""
    served = sum(client.served for client in outcome.clients)
    sent = sum(len(transmissions) for _, transmissions in outcome.rounds)
    parts = [
        f"{outcome.code}/{outcome.rule} serves {served:,} of {count(len(instance), 'client')} "
        f"with {count(sent, 'transmission')} in {count(len(outcome.rounds), 'round')}."
    ]
    if len(instance) > MOST_LISTED or sent > MOST_LISTED:
        parts.append("Use --json or --csv to list every client.")
    elif served:
        parts += [_transmissions(outcome), _clients(instance, outcome)]
    return "\n\n".join(filter(None, [*parts, _totals(outcome)]))


def _transmissions(outcome: RoundsOutcome) -> str:
    return "\n".join(
        f"round {round}: " + ", ".join(printable(formula(one, outcome.field)) for one in sent)
        for round, sent in outcome.rounds
    )


def _clients(instance: Instance, outcome: RoundsOutcome) -> str:
    windows, rows = windows_of(instance), []
    for place, (client, result) in enumerate(zip(instance.clients, outcome.clients, strict=True)):
        arrives, deadline = windows.of(place)
        bid = format_amount(value_of(client, result.received if result.served else client.bids))
        price = result.payment if result.payment is not None and result.served else ""
        round, received = (
            (result.round, listing(result.received)) if result.served else ("-", "nothing")
        )
        rows.append((client.id, arrives, deadline, round, received, bid, price))
    header = "client", "arrives", "deadline", "served in", "receives", "bid", "price"
    return table(header, rows, "<>>><>>")


def _totals(outcome: RoundsOutcome) -> str:
    each = round_to_millionths(outcome.cost)
    cost = sum(sending_cost(each, len(sent), outcome.split) for _, sent in outcome.rounds)
    lines = [f"Welfare: {outcome.welfare}", revenue_line(outcome.revenue, cost)]
    if outcome.revenue is None:
        return "\n".join(lines)
    if outcome.pricing == BY_WINDOW:
        lines.append("Each price is the lowest bid that would have won in the client's window.")
    else:
        lines.append("Each round is priced alone, so a client may gain by waiting.")
    return "\n".join(lines)
