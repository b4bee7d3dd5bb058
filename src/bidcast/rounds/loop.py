"""The loop of rounds, and the price of a winner over its window."""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

Bids = TypeVar("Bids")
Result = TypeVar("Result")
Bids_co = TypeVar("Bids_co", covariant=True)
Result_contra = TypeVar("Result_contra", contravariant=True)


class Audience(Protocol[Bids_co, Result_contra]):
    """Clients over time: those of an instance with windows, or simulated viewers."""

    @property
    def round(self) -> int:
        """The round that comes next."""

    def bids(self) -> Bids_co:
        """The reports of those who take part in that round."""

    def hear(self, result: Result_contra) -> None:
        """Take in what the auction decided, and move on to a later round."""


def play(
    audience: Audience[Bids, Result], auction: Callable[[Bids], Result], last_round: int
) -> Iterator[tuple[int, Bids, Result]]:
    """Hold an auction in each round. Gives the round, its bids and its result, once all know it."""
    while (round := audience.round) <= last_round:
        bids = audience.bids()
        result = auction(bids)
        audience.hear(result)
        yield round, bids, result


def window_price(
    others: Audience[Bids, Result],
    auction: Callable[[Bids], Result],
    one_round_price: Callable[[Bids], int],
    deadline: int,
    ceiling: int,
) -> int:
    """What a winner pays: its least one-round price, over its window, in the run without it.

    ``others`` is the audience without the winner, from the round in which its window opens.
    ``one_round_price`` is the lowest bid with which the winner would be served beside these bids.
    ``ceiling`` is a price at which it is known to be served, such as the cost.

    Nothing here depends on the winner's bid, and a narrower window can only raise the least price.
    So it gains nothing by a false bid, by coming late or by leaving early.
    """
    price = ceiling
    for _, bids, _ in play(others, auction, deadline):
        price = min(price, one_round_price(bids))
        if price == 0:
            break
    return price
