"""Writes the sentences of ``explain``: how a client decodes, and who set its price."""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

from bidcast.checking.reruns import Reruns, value_of
from bidcast.mechanisms.pricing import PriceQuestion
from bidcast.model.amounts import format_amount, round_to_millionths
from bidcast.model.frozen_map import FrozenMap
from bidcast.model.instance import Client
from bidcast.model.offers import named_bids, named_wants
from bidcast.model.outcome import Outcome
from bidcast.model.phrases import count, formula, listing
from bidcast.model.subchunks import subchunk_names
from bidcast.presenting.grouping import Grouping, ServedGroup
from bidcast.presenting.lots import AnyGrouping
from bidcast.presenting.winning_bids import WinningBid

if TYPE_CHECKING:
    from bidcast.rules.lp.named_menus import MenuEntry, MenuReading


class Decoding(NamedTuple):
    """A chunk as a weighted sum of transmissions and held chunks.

    Attributes:
        chunk: The chunk that is recovered; under a split, the sub-chunk.
        places: The transmissions to add, as indices into ``outcome.transmissions``.
        weights: The coefficient of each of them.
        held: The held chunks to add, each with its coefficient.
    """

    chunk: str
    places: tuple[int, ...]
    weights: tuple[int, ...]
    held: Mapping[str, int]


def decodings(client: Client, outcome: Outcome, grouping: AnyGrouping) -> tuple[Decoding, ...]:
    recipes = grouping.recipes_of(client)
    received = outcome.client(client.id).received
    subchunks = (
        subchunk for chunk in received for subchunk in subchunk_names(chunk, outcome.split)
    )
    ordered = ((subchunk, *recipes[subchunk]) for subchunk in subchunks)
    return tuple(
        Decoding(chunk, tuple(sent), tuple(sent.values()), FrozenMap(held))
        for chunk, sent, held in ordered
    )


def partners(client: Client, grouping: AnyGrouping) -> tuple[str, ...]:
    groups = {id(group): group for group in grouping.groups_of(client).values()}
    members = dict.fromkeys(member for group in groups.values() for member in group.members)
    return tuple(member for member in members if member != client.id)


def bids_in_words(client: Client) -> str:
    """Its bids, such as "0.5 for x and 0.7 for y"; or its offers, of which only one counts."""
    bids = [f"{bid} for {wants}" for wants, bid in named_bids(client.bids).items()]
    return listing(bids, word="or" if client.offers else "and")


def outline(
    client: Client, outcome: Outcome, grouping: Grouping, payment: Decimal | None
) -> list[str]:
    """What the client gets and pays, with whom, and how it decodes."""
    _, served, received, _ = outcome.client(client.id)
    bids = bids_in_words(client)
    if not served:
        part = f" It can decode {listing(received)}, which completes no offer." * bool(received)
        return [f"{client.id} bid {bids} and lost. It pays {payment or 'nothing'}.{part}"]
    what = f" {listing(received)}" if len(client.bids) > 1 else ""
    if client.offers:
        what += f", worth {format_amount(value_of(client, received))} to it"
    pays = "" if payment is None else f" It pays {payment}."
    sentences = [f"{client.id} bid {bids} and won{what}.{pays}"]
    subchunks = {decoding.chunk: decoding for decoding in decodings(client, outcome, grouping)}
    for chunk in received:
        if group := grouping.group_of.get((client.id, chunk)):
            sentences.append(_company(client, chunk, group))
            sentences += [
                _recipe(subchunks[p], outcome) for p in subchunk_names(chunk, outcome.split)
            ]
        else:
            sentences.append(f"It already holds {chunk}, so that costs nothing.")
    return sentences


def _company(client: Client, chunk: str, group: ServedGroup) -> str:
    others = [member for member in group.members[:10] if member != client.id]
    if len(group.members) > 10:  # naming a long cycle for each member would be quadratic
        others = [*others[:3], f"{len(group.members) - 4:,} more"]
    sent = count(len(group.transmissions), "transmission")
    if not others:
        return f"It has {sent} to itself for {chunk}."
    shape = "" if group.kind in ("uncoded", "combination") else f", as a {group.kind}"
    return f"It shares {sent} with {listing(others)}{shape}."


def _recipe(decoding: Decoding, outcome: Outcome) -> str:
    chunk, places, weights, held = decoding
    numbers = listing([f"{place + 1}" for place in places])
    source = f"transmission{'s' * (len(places) > 1)} {numbers}"
    if weights == (1,) and not held:
        return f"It reads {chunk} from {source}, which is not coded."
    terms = {
        f"({formula(outcome.transmissions[place], outcome.field)})": weight
        for place, weight in zip(places, weights, strict=True)
    }
    own = f" and its own {listing(list(held))}" if held else ""
    return f"It decodes from {source}{own}: {chunk} = {formula({**terms, **held}, outcome.field)}."


def single(
    client: Client, outcome: Outcome, margin: WinningBid, price: int, reruns: Reruns
) -> Iterator[str]:
    """Why a client with one want won or lost, and who set the price."""
    ((want, bid),) = client.bids.items()
    if want in client.has:
        return
    least, served = format_amount(margin.bid), outcome.client(client.id).served
    if not served:
        short = margin.bid - round_to_millionths(bid)
        gap = f"It was {format_amount(short)} short" if short > 1 else "It only just missed"
        company = f", together with {listing(margin.partners)}" if margin.partners else ""
        yield f"{gap}: a bid of {least} or more would have won{company}."
    elif not price:
        tie = "Every bid wins" if not margin.bid else "Every bid above 0 wins"
        yield f"{tie}: the others' bids already pay for what it needs, so no rival sets a price."
        return
    else:
        bids = f"of {least} or more" if margin.bid == price else f"above {format_amount(price)}"
        yield f"It won because its bid reaches its threshold: any bid {bids} wins, at this price."
    question = PriceQuestion(
        reruns.instance, reruns.terms, reruns.budget, client.id, margin.partners
    )
    yield _cause(margin, "price" if served else "threshold", reruns.rule.why(question))
    for partner, group in margin.taken[:3]:
        if others := [member for member in group.members if member != partner]:
            yield f"It could pair with {partner}, who goes with {listing(others)} instead."


def _cause(margin: WinningBid, noun: str, posted: str | None) -> str:
    if posted:
        return f"No rival set that {noun}: {posted}."
    company = listing(margin.partners)
    if margin.instead:
        groups = "; ".join(listing(group.members) for group in margin.instead[:4])
        groups += "; and others" * (len(margin.instead) > 4)
        who = listing(margin.rivals) if margin.rivals else "Its own partners"
        return f"{who} set that {noun}: with any lower bid, {groups} are served together instead."
    if not margin.partners:
        return (
            f"No rival set that {noun}: no group takes it for less, "
            "so it must pay for a transmission of its own."
        )
    return (
        f"No rival set that {noun}: with any lower bid, "
        f"serving it with {company} is not worth the cost."
    )


def bundle(
    client: Client,
    outcome: Outcome,
    rivals: tuple[str, ...],
    margins: Mapping[str, WinningBid],
    price: int,
) -> Iterator[str]:
    """The price of a bundle or of offers by the VCG definition, and what bid wins each of them."""
    _, served, received, _ = outcome.client(client.id)
    noun = "offers" if client.offers else "bids"
    if served:
        priced = "Its offers are" if client.offers else "Its bundle is"
        others = round_to_millionths(outcome.welfare) - value_of(client, received)
        yield (
            f"{priced} priced as a whole, by the welfare that the others give up: "
            f"{format_amount(others + price)} with its {noun} at 0, against "
            f"{format_amount(others)} now."
        )
        if rivals:
            yield f"{listing(rivals)} set that price, and would receive more without its {noun}."
        elif price:
            yield "No rival set that price: it is the cost that the others' bids leave uncovered."
    for name, wants in named_wants(client.bids).items():
        verb = "wins" if set(wants) <= set(received) else "would have won"
        if not set(wants) <= set(client.has):
            least = format_amount(margins[name].bid)
            yield f"With its other {noun} unchanged, {least} or more {verb} {name}."


def menu(reading: "MenuReading") -> Iterator[str]:
    """Why a client took this set from its menu, and what bid wins each of its wants."""
    taken = reading.taken
    yield (
        "No rival set its prices. It chooses from a menu, which has a price for each set of its "
        "wants: what that set adds to the cost of the best fractional packing of groups."
    )
    if taken.wants:
        yield f"No set leaves it more than this one: {_menu_entry(taken)}."
    else:
        yield "Its bids pass the price of no set."
    if reading.others:
        yield "The other sets:" if reading.is_whole else "With one want more or less:"
        yield from (f"  {_menu_entry(entry)}." for entry in reading.others)
    for want, bid in reading.winning_bids.items():
        verb = "wins" if want in taken.wants else "would have won"
        yield f"With its other bids unchanged, {format_amount(bid)} or more {verb} {want}."


def _menu_entry(entry: "MenuEntry") -> str:
    price, surplus = format_amount(entry.price), format_amount(entry.surplus)
    return f"{listing(entry.wants, most=len(entry.wants))} for {price}, which leaves {surplus}"


def searched(client: Client, served: bool, least: Mapping[str, int], price: int) -> Iterator[str]:
    """What bisection found under a user's own mechanism, whose reasons are unknown."""
    named = named_wants(client.bids)
    for name, wants in named.items():
        if name not in least:
            yield f"No bid that was tried wins {name}."
        elif least[name]:
            bid = format_amount(least[name])
            yield f"A bid of {bid} wins {name}, and a millionth less does not."
        elif not set(wants) <= set(client.has):
            yield f"A bid of 0 wins {name}."
    if served and len(named) == len(least) == 1:
        (threshold,) = least.values()
        if price not in (threshold, threshold - 1):
            yield "Its price is not that threshold, so a lie may pay; audit searches for one."
