"""``window_price`` for all the winners of an instance together, in one pass over the rounds.

Two facts shorten the work. A winner lost the rounds before its own, so their prices are no lower
than its bid. And a greedy rule leaves no group worth taking, so a round in which nobody arrives
serves nobody, and offers no group that the round before did not offer at its end.
"""

import numpy as np

from bidcast.model.arrays import Flags, Indices, Longs, Rows, joined, select_rows, starts
from bidcast.model.instance import Instance, to_columns, windows_of
from bidcast.model.market import Terms, held_requests, open_market
from bidcast.rounds.timetable import some_clients
from bidcast.rules.greedy.greedy_rule import OpenPrices, lower_prices
from bidcast.runtime.budget import Budget

NOT_SERVED = -1


def window_prices(instance: Instance, served_in: Longs, terms: Terms, budget: Budget) -> Longs:
    """Each client's price in millionths, given the round in which it was served."""
    columns, cost = to_columns(instance)
    arrives, deadline = windows_of(instance)
    bidders = np.flatnonzero(~held_requests(instance)).astype(np.int32)  # the others pay nothing
    bidders = bidders[np.argsort(arrives[bidders], kind="stable")]
    rounds, first_arrival = np.unique(arrives[bidders], return_index=True)
    budget.stage("pricing winners", len(rounds))

    prices = np.where(served_in == NOT_SERVED, 0, np.minimum(columns.bids, cost))
    prices[held_requests(instance)] = 0
    waiting = bidders[:0]
    open_prices = _newly_open(waiting, prices)
    for round, arriving in zip(rounds.tolist(), np.split(bidders, first_arrival[1:]), strict=False):
        waiting = np.concatenate((waiting[deadline[waiting] >= round], arriving))
        wins = served_in[waiting] == round
        open_prices = _both(open_prices, _newly_open(waiting[wins], prices))
        open_prices = _still_open(open_prices, deadline, round)
        if len(open_prices.winners):
            with budget.share() as share:
                open_prices = _after_round(open_prices, instance, waiting, terms, share)
            prices[open_prices.winners] = open_prices.least
        waiting = waiting[~wins]
        budget.advance()
    return prices


def _newly_open(winners: Indices, prices: Longs) -> OpenPrices:
    """Until the round that a client wins, the run without it is the real one."""
    no_differences = Rows(np.zeros(len(winners) + 1, np.int64), np.zeros(0, np.int32))
    return OpenPrices(winners, prices[winners], no_differences)


def _both(first: OpenPrices, second: OpenPrices) -> OpenPrices:
    return OpenPrices(
        winners=np.concatenate((first.winners, second.winners)),
        least=np.concatenate((first.least, second.least)),
        differences=joined(first.differences, second.differences),
    )


def _still_open(prices: OpenPrices, deadline: Longs, round: int) -> OpenPrices:
    """Without the prices that can fall no further, and without clients whose window has closed."""
    kept = np.flatnonzero((deadline[prices.winners] >= round) & (prices.least > 0))
    start, differing = select_rows(prices.differences, kept)
    in_window: Flags = deadline[differing] >= round
    differences = Rows(starts(in_window.astype(np.int32))[start], differing[in_window])
    return OpenPrices(prices.winners[kept], prices.least[kept], differences)


def _after_round(
    prices: OpenPrices, instance: Instance, waiting: Indices, terms: Terms, budget: Budget
) -> OpenPrices:
    """``lower_prices``, between the instance's numbering of clients and that of a market."""
    places = np.unique(np.concatenate((waiting, prices.winners, prices.differences.items)))
    market, origins = open_market(some_clients(instance, places))
    to_instance, to_market = places[origins.client], np.argsort(origins.client).astype(np.int32)

    def in_market(clients: Indices) -> Indices:
        return to_market[np.searchsorted(places, clients)]

    really_waits = np.zeros(market.clients, np.bool_)
    really_waits[in_market(waiting)] = True
    start, differing = prices.differences
    before = OpenPrices(in_market(prices.winners), prices.least, Rows(start, in_market(differing)))
    after = lower_prices(market, really_waits, before, terms, budget)
    start, differing = after.differences
    return OpenPrices(prices.winners, after.least, Rows(start, to_instance[differing]))
