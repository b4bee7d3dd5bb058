"""A winner pays the lowest bid with which it would have been served anywhere in its window."""

import random
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.slow_rounds import by_bisection, timed_instances
from support.strategies import millionths

import bidcast
from bidcast import Client, Instance, solve, solve_rounds
from bidcast.rounds.loop import play, window_price
from bidcast.rules.greedy import greedy_rule
from bidcast.runtime import spreading

SMALL_COSTS = (4, 6, 12, 100)


def winners(outcome):
    return {c.id: (c.round, millionths(c.payment)) for c in outcome.clients if c.served}


@pytest.mark.parametrize("multicast", [False, True])
@pytest.mark.parametrize("code", ["mixed", "cycles"])
@given(data=st.data())
def test_prices_are_the_thresholds_that_bisection_finds(code, multicast, data):
    instance = data.draw(timed_instances(multicast=multicast, costs=SMALL_COSTS))
    assert winners(solve_rounds(instance, code)) == by_bisection(instance, code, "greedy")


@given(timed_instances(costs=SMALL_COSTS))
def test_sqrt_rounds_its_thresholds_up(instance):
    assert winners(solve_rounds(instance, "cycles", "sqrt")) == by_bisection(
        instance, "cycles", "sqrt"
    )


class EveryRound:
    """The plainest audience: it passes over no round."""

    def __init__(self, clients, cost):
        self.round, self.unserved, self.cost = 0, clients, cost

    def bids(self):
        waiting = [c for c in self.unserved if c.arrives <= self.round <= c.deadline]
        return [Client(id, bids, has) for id, bids, has in waiting]

    def hear(self, outcome):
        served = {client.id for client in outcome.clients if client.served}
        self.unserved = [client for client in self.unserved if client.id not in served]
        self.round += 1


def by_the_plain_function(instance, id, code, rule):
    winner, cost = instance.client(id), instance.cost
    eager = Client(id, dict.fromkeys(winner.bids, cost), winner.has)

    def auction(bids):
        return solve(Instance(bids, cost), code, rule, payments=False)

    def one_round_price(bids):
        return millionths(solve(Instance([*bids, eager], cost), code, rule).client(id).payment)

    others = EveryRound([client for client in instance.clients if client.id != id], cost)
    for _ in play(others, auction, winner.arrives - 1):
        pass
    return window_price(others, auction, one_round_price, winner.deadline, millionths(cost))


def crowded_rounds(seed, clients, chunks, chance):
    """Many clients in few rounds, so that the runs without a winner drift far from the real one."""
    rng, reports = random.Random(seed), []
    for number in range(clients):
        want, arrives = number % chunks, rng.randrange(4)
        has = [chunk for chunk in range(chunks) if chunk != want and rng.random() < chance]
        bid = Decimal(rng.randint(0, 10 if seed % 2 else 1000)) / (10 if seed % 2 else 1000)
        window = {"arrives": arrives, "deadline": arrives + rng.randrange(4)}
        reports.append(Client(number, {want: bid}, has, **window))
    return Instance(reports)


@pytest.mark.parametrize(
    ("code", "rule", "chunks", "chance"),
    [
        ("mixed", "greedy", 40, 0.3),
        ("mixed", "greedy", 22, 0.25),
        ("cliques", "greedy", 15, 0.6),
        ("cycles", "sqrt", 40, 0.15),
    ],
)
@settings(max_examples=max(settings().max_examples // 60, 1))
@given(seed=st.integers(0, 10**6))
def test_replays_give_the_prices_of_the_plain_function(code, rule, chunks, chance, seed):
    instance = crowded_rounds(seed, 40, chunks, chance)
    prices = {id: price for id, (_, price) in winners(solve_rounds(instance, code, rule)).items()}
    assert prices == {id: by_the_plain_function(instance, id, code, rule) for id in prices}


def test_neither_threads_nor_a_lack_of_room_change_a_price(monkeypatch, spy):
    instance = crowded_rounds(2, 400, 400, 0.1)
    expected = solve_rounds(instance, threads=1)
    monkeypatch.setattr(greedy_rule, "FIRST_ROOM", 1)
    monkeypatch.setattr(greedy_rule, "_SMALL", 0)
    monkeypatch.setattr(spreading, "_WORTH_A_THREAD", 1e-9)
    monkeypatch.setattr(spreading, "_SLICE_SECONDS", 0)
    attempts, twins = spy(greedy_rule, "new_run"), spy(greedy_rule, "copy_for_thread")
    assert solve_rounds(instance, threads=3) == expected
    assert max(room for *_, room in attempts) > 1
    assert twins


@given(timed_instances(multicast=True))
def test_no_price_is_above_that_of_the_winning_round(instance):
    by_window, by_round = solve_rounds(instance), solve_rounds(instance, pricing="round")
    assert (by_window.rounds, by_window.welfare) == (by_round.rounds, by_round.welfare)
    pairs = zip(by_window.clients, by_round.clients, strict=True)
    assert all(a.payment <= b.payment for a, b in pairs)


@pytest.mark.parametrize("workload", ["dense", "radio"])
def test_a_single_round_has_the_prices_of_solve(workload):
    instance = bidcast.generate(workload, 150)
    outcome, once = solve_rounds(instance), solve(instance)
    assert [client[:4] for client in outcome.clients] == list(once.clients)
    assert outcome.rounds == ((0, once.transmissions),)
