"""Explanations, the summary and the report under ``erasure``."""

from decimal import Decimal

import pytest
from support.checking import fleet

import bidcast
from bidcast import Client, Instance
from bidcast.presenting.summary import summary

TRIO = Instance(
    [
        Client("a", {"x": 0.4}, ["y", "z"]),
        Client("b", {"x": 0.9, "y": 1}, ["z"]),
        Client("c", {"z": 0.5}),
    ]
)


def test_a_winner_and_a_loser_learn_why():
    outcome = bidcast.solve(TRIO, "erasure")
    assert bidcast.explain(TRIO, outcome, "b").sentences[:3] == (
        "b bid 1.9 for 2 chunks and won. It pays 1.6.",
        "It shares lot 1 with 1 other client, "
        "and decodes x and y from 2 parities and 1 held chunk.",
        "In lot 1 it lacks 2 chunks, wanted or not, and pays 1.6: "
        "the cost that the others' bids leave uncovered.",
    )
    loser = bidcast.explain(TRIO, outcome, "c")
    assert (loser.winning_bid, loser.partners, loser.decoding) == (1, (), ())
    assert "Its own come to 0.5; 1 or more would have won." in str(loser)


@pytest.mark.parametrize("payments", [True, False])
def test_each_winning_bid_is_the_least_that_wins_over_several_lots(payments):
    instance = fleet(2)
    priced = bidcast.solve(instance, "erasure")
    outcome = bidcast.solve(instance, "erasure", payments=payments)
    for client in instance.clients[1:]:
        explanation = bidcast.explain(instance, outcome, client.id)
        assert explanation.price == priced.client(client.id).payment
        assert explanation.winning_bids
        for want, least in explanation.winning_bids.items():
            for bid in {least, max(least - Decimal("0.000001"), 0)}:
                changed = instance.with_client(client._replace(bids={**client.bids, want: bid}))
                received = bidcast.solve(changed, "erasure").client(client.id).received
                assert (want in received) == (bid == least)


def test_many_lots_make_a_short_explanation():
    names = [f"d{number:04}" for number in range(11 * 256)]
    client = Client("a", dict.fromkeys(names[::256], 1), set(names) - set(names[::256]))
    instance = Instance([client, Client("lister", dict.fromkeys(names, 0))])
    text = str(bidcast.explain(instance, bidcast.solve(instance, "erasure"), "a"))
    assert "served in 3 more lots" in text
    assert "Of 3 other lots it wins 3, for 3 in all." in text


def test_the_outcome_of_other_bids_is_refused():
    other = TRIO.with_client(Client("b", {"x": 0.1, "y": 0.1}, ["z"]))
    with pytest.raises(bidcast.InputError, match="does not fit"):
        bidcast.explain(other, bidcast.solve(TRIO, "erasure"), "b")


def test_the_summary_and_the_page_speak_of_lots():
    outcome = bidcast.solve(TRIO, "erasure")
    rows = [line.split() for line in summary(TRIO, outcome).splitlines()]
    assert ["1", "x", "z", "3", "2", "2"] in rows
    assert ["b", "x", "and", "y", "1.9", "1.6"] in rows
    assert "lot × 1" in bidcast.report(TRIO, outcome)


@pytest.mark.filterwarnings("ignore:.*already holds")
@pytest.mark.parametrize("clients", [[], [Client("a", {"x": 1}, ["x"])]])
def test_an_auction_with_nothing_to_send(clients):
    instance = Instance(clients)
    outcome = bidcast.solve(instance, "erasure")
    assert bidcast.verify(instance, outcome).ok
    assert ("already holds x" in bidcast.report(instance, outcome)) == bool(clients)
    assert "0 transmissions" in summary(instance, outcome)
