"""The checks of ``verify`` that need no solver: an outcome against its instance and itself."""

from collections import Counter
from collections.abc import Iterator

from bidcast import mechanisms
from bidcast.algebra.fields import check_field
from bidcast.auction import check_terms
from bidcast.checking.parities import Parities
from bidcast.checking.reception import Reception
from bidcast.checking.verification.violations import Violation
from bidcast.mechanisms.coding import CUSTOM
from bidcast.mechanisms.table import row_of
from bidcast.model.amounts import format_amount, round_to_millionths
from bidcast.model.errors import InputError, quote
from bidcast.model.instance import Instance, is_served, to_columns, value_of
from bidcast.model.outcome import Outcome, spent
from bidcast.model.phrases import count
from bidcast.model.subchunks import subchunk_names


def check_fit(instance: Instance, outcome: Outcome) -> list[Violation]:
    """What the other checks rely on: the same terms and clients, and real coefficients."""
    found = [*_check_terms(instance, outcome), *_check_lists(instance, outcome)]
    if found or not row_of(outcome.code, outcome.rule).coding.lot:
        return found
    faults = Parities(instance, outcome.transmissions).faults
    return [Violation("transmissions", fault) for fault in faults]


def _check_terms(instance: Instance, outcome: Outcome) -> Iterator[Violation]:
    try:
        _check_mechanism(instance, outcome)
    except InputError as error:
        yield Violation("terms", str(error))
    if outcome.cost != instance.cost:
        yield Violation(
            "terms",
            f"the outcome's cost is {outcome.cost}, but the instance's is {instance.cost}; "
            "if it was solved with --cost, give the same here",
        )


def _check_mechanism(instance: Instance, outcome: Outcome) -> None:
    if row_of(outcome.code, outcome.rule).custom:
        check_field(outcome.field, CUSTOM.fields)
        return
    row = mechanisms.find_for(instance, outcome.code, outcome.rule)
    terms = check_terms(
        outcome.code,
        outcome.rule,
        outcome.max_width,
        outcome.field,
        payments=True,
        split=outcome.split,
    )
    if outcome.sealed != row.sealed:
        raise InputError(
            f"an outcome of {row.name} is {'always' if row.sealed else 'never'} sealed"
        )
    if terms.field != outcome.field:
        raise InputError(f"{terms.code} is over GF({terms.field}), not GF({outcome.field})")


def _check_lists(instance: Instance, outcome: Outcome) -> Iterator[Violation]:
    listed = Counter(result.id for result in outcome.clients)
    for id in to_columns(instance)[0].ids:
        if (times := listed.pop(id, 0)) != 1:
            fault = f"is listed {times} times in" if times else "is missing from"
            yield Violation("clients", f"client {quote(id)} {fault} the outcome", id)
    for stranger in listed:
        yield Violation("clients", f"client {quote(stranger)} is not in the instance", stranger)
    for number, sent in enumerate(outcome.transmissions, 1):
        for chunk, coefficient in sent.items():
            if not 0 < coefficient < outcome.field:
                yield Violation(
                    "transmissions",
                    f"transmission {number} gives {quote(chunk)} the coefficient {coefficient}, "
                    f"which is not a non-zero element of GF({outcome.field})",
                )


def check_transmissions(instance: Instance, outcome: Outcome) -> Iterator[Violation]:
    """Each transmission is one that the code may send."""
    code = row_of(outcome.code, outcome.rule).coding
    if code.lot or code is CUSTOM:  # check_fit has seen to parities, and a user may send anything
        return
    wants = {chunk for client in instance.clients for chunk in client.bids}
    wanted = {subchunk for chunk in wants for subchunk in subchunk_names(chunk, outcome.split)}
    for number, sent in enumerate(outcome.transmissions, 1):
        faults = [
            f"has {quote(chunk)}, which nobody wants" for chunk in sent if chunk not in wanted
        ]
        if not sent:
            faults.append("is empty")
        if fault := code.fault(sent, outcome.max_width):
            faults.append(fault)
        yield from (Violation("transmissions", f"transmission {number} {f}") for f in faults)


def check_decoding(instance: Instance, outcome: Outcome) -> Iterator[Violation]:
    """Clients receive exactly what they can decode, and the welfare follows from that."""
    row = row_of(outcome.code, outcome.rule)
    reception = (
        Parities(instance, outcome.transmissions)
        if row.coding.lot
        else Reception(outcome.transmissions, outcome.field, row.instant, outcome.split)
    )
    source = "any single transmission" if row.instant else "the transmissions"
    welfare = -spent(outcome)
    for client in instance.clients:
        _, served, received, _ = outcome.client(client.id)
        decoded = reception.decoded(client.bids, client.has)
        if outcome.sealed:  # without the key, parities are of no use
            readable = {*received, *client.has}
            decoded = [chunk for chunk in decoded if chunk in readable]
        welfare += value_of(client, decoded)
        listed, decodable = dict.fromkeys(received), set(decoded)
        faults = [
            f"can decode {quote(chunk)}, but is not listed as receiving it"
            for chunk in decoded
            if chunk not in listed
        ]
        faults += [
            f"cannot decode {quote(chunk)} from its holdings and {source}"
            if chunk in client.bids
            else f"is said to receive {quote(chunk)}, which it did not ask for"
            for chunk in listed
            if chunk not in decodable
        ]
        if len(listed) < len(received):
            faults.append("is said to receive the same chunk twice")
        if served != is_served(client, received):
            marked, what = "served" if served else "not served", count(len(received), "chunk")
            if client.offers:
                what = f"{'no' if served else 'an'} offer in full"
            faults.append(f"is marked {marked}, but receives {what}")
        for fault in faults:
            yield Violation("decoding", f"client {quote(client.id)} {fault}", client.id)
    if round_to_millionths(outcome.welfare) != welfare:
        yield Violation(
            "totals",
            f"the welfare is given as {outcome.welfare}, but the bids of those who can decode, "
            f"less the cost, come to {format_amount(welfare)}",
        )


def check_payments(instance: Instance, outcome: Outcome) -> Iterator[Violation]:
    """Payments lie between 0 and the bid, and add up to the revenue."""
    revenue = 0
    for client in instance.clients:
        _, _, received, payment = outcome.client(client.id)
        paid = 0 if payment is None else round_to_millionths(payment)
        value = value_of(client, (chunk for chunk in received if chunk in client.bids))
        revenue += paid
        if payment is None and outcome.revenue is not None:
            fault = "has no payment, though the outcome has a revenue"
        elif payment is not None and outcome.revenue is None:
            fault = "has a payment, though the outcome has no revenue"
        elif paid < 0:
            fault = f"pays {payment}, which is negative"
        elif paid > value:
            limit = f"more than its bid of {format_amount(value)}" if received else "for nothing"
            fault = f"pays {payment}, {limit}"
        else:
            continue
        yield Violation("prices", f"client {quote(client.id)} {fault}", client.id)
    if outcome.revenue is not None and round_to_millionths(outcome.revenue) != revenue:
        yield Violation(
            "totals",
            f"the revenue is given as {outcome.revenue}, "
            f"but the payments come to {format_amount(revenue)}",
        )
