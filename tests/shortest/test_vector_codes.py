import json
import math
import random
import re
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.index_coding import (
    assert_carries_bytes,
    digraph,
    entropy_lp,
    petersen,
    ring,
    ring_complement,
)
from support.strategies import instances

import bidcast
from bidcast import Client, Instance, ShortestCode, shortest_code
from bidcast.runtime.budget import Budget
from bidcast.runtime.clock import CLOCK
from bidcast.shortest import classic, entropy, reduction, stages

PENTAGON = ring(5, 1, 1)


def checked(instance, split="auto", effort=0.1, **options):
    code = shortest_code(instance, split=split, effort=effort, **options)
    assert ShortestCode.from_dict(json.loads(code.to_json())) == code
    assert bidcast.verify(instance, code).violations == ()
    assert code.rate == Fraction(len(code.transmissions), code.split)
    assert code.lower_bound == math.ceil(code.rate_bound * code.split)
    return code


def figures(instance, **options):
    code = checked(instance, **options)
    return code.split, str(code.rate), str(code.rate_bound)


def side_by_side(*problems):
    return Instance(
        Client(f"{k}{c.id}", {f"{k}{want}": 1 for want in c.bids}, [f"{k}{h}" for h in c.has])
        for k, problem in enumerate(problems)
        for c in problem.clients
    )


@st.composite
def near_rings(draw):
    """A ring of five or six with a few changes: random instances seldom have a fractional rate."""
    rng, size = draw(st.randoms(use_true_random=True)), draw(st.sampled_from([5, 5, 6]))
    requests = [(k, {(k + 1) % 5, (k - 1) % 5}) for k in range(size)]
    requests += [(rng.randrange(size), set(rng.sample(range(size), 3))) for _ in range(2)]
    for _ in range(rng.randrange(4)):
        rng.choice(requests)[1].symmetric_difference_update({rng.randrange(size)})
    return Instance(
        Client(f"c{k}", {want: 1}, has - {want}) for k, (want, has) in enumerate(requests)
    )


@given(near_rings() | instances(5, multicast=True, bundles=True))
def test_a_small_instance_gets_the_entropy_lp_and_a_code_that_carries_bytes(instance):
    pytest.importorskip("scipy")
    code = checked(instance, effort=0.01)
    assert code.rate_bound == pytest.approx(entropy_lp(instance))
    assert code.rate <= len(shortest_code(instance, effort=0.01).transmissions)
    assert_carries_bytes(instance, code)


@pytest.mark.parametrize(
    ("instance", "split", "rate"),
    [
        (Instance(), 1, "0"),
        (ring(4, 0), 1, "4"),
        (PENTAGON, 2, "5/2"),
        (ring(7, 1, 1), 2, "7/2"),
        (ring(9, 1, 1), 2, "9/2"),
        (ring(11, 1, 1), 2, "11/2"),
        (ring_complement(7), 3, "7/3"),
        (ring(8, 2, 1), 2, "7/2"),
        (petersen(), 1, "5"),
        (ring(20, 4, 2), 3, "6"),
        (side_by_side(PENTAGON, ring_complement(7), ring(2, 0), ring(3, 1)), 6, "53/6"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_known_rates_are_reached_and_proven(instance, split, rate):
    code = checked(instance)
    assert (code.split, code.rate, code.rate_bound) == (split, Fraction(rate), Fraction(rate))
    assert_carries_bytes(instance, code, clients=5)


def test_the_problems_of_five_receivers_with_a_gap_all_have_the_rate_of_the_pentagon(shared):
    rates = []
    for line in (shared / "data" / "graphs5.txt").read_text().split():
        holdings = [[k - 1 for k in json.loads(held)] for held in re.findall(r"\[.*?\]", line)]
        masks = tuple((k, sum(1 << j for j in held)) for k, held in enumerate(holdings))
        if entropy.largest_acyclic_set(entropy.Demands(5, masks)) == 2:
            rates.append(figures(digraph(holdings), effort=0.001))
    assert set(rates) == {(1, "2", "2"), (2, "5/2", "5/2")}
    assert rates.count((2, "5/2", "5/2")) == 28


@pytest.mark.parametrize(("split", "length"), [(1, 3), (2, 5), (3, 8), (7, 18), (64, 160)])
def test_a_given_split_is_kept_and_gets_its_shortest_code(split, length):
    code = checked(PENTAGON, split)
    assert (code.split, len(code.transmissions), code.optimal) == (split, length, True)
    assert code.rate_bound == Fraction(5, 2)
    assert ("no code of any split sends less." in str(code)) == (split % 2 == 0)
    assert_carries_bytes(PENTAGON, code)


def test_subsets_of_a_large_part_add_up_unless_a_cycle_joins_them_all():
    size = 20  # four pentagons, and one client of each also holds a chunk of the next
    holdings = [[k // 5 * 5 + (k + step) % 5 for step in (1, 4)] for k in range(size)]
    for k in range(0, size, 5):
        holdings[k].append((k + 7) % size)
    code = checked(digraph(holdings))
    assert (len(code.witness), code.rate_bound) == (8, Fraction(19, 2))


def test_a_subset_of_ten_chunks_is_tried_whole():
    holdings = [[int(chunk[1:]) for chunk in client.has] for client in petersen().clients]
    holdings[0].append(10)
    code = checked(digraph([*holdings, [0, 11], [10, 12], [11, 13], [12]]), effort=1)
    assert (len(code.witness), code.rate_bound, code.rate) == (6, 7, 7)


@settings(max_examples=settings().max_examples // 5)
@given(st.integers(0, 10**6))
def test_linked_pentagons_with_bundles_and_repeated_demands_verify(seed):
    rng, size = random.Random(seed), 20
    clients = []
    for k in range(size + 4):
        wants = {k % size, *rng.sample(range(size), int(rng.random() < 0.1))}
        has = {k % size // 5 * 5 + (k + step) % 5 for step in (1, 4)}
        has |= set(rng.sample(range(size), int(rng.random() < 0.5)))
        clients.append(Client(f"c{k}", dict.fromkeys(wants, 1), has - wants))
    code = checked(Instance(clients), effort=0.02)
    assert len(code.witness) <= code.rate_bound <= code.rate


def test_proofs_keep_their_chunks_when_a_large_instance_is_renumbered(monkeypatch, spy):
    monkeypatch.setattr(reduction, "_CACHED_CHUNKS", 0)
    renumberings = spy(reduction, "breadth_first_places")
    assert figures(side_by_side(ring(8, 2, 1), ring(7, 1, 1), ring(1, 0))) == (2, "8", "8")
    assert renumberings


def test_a_part_too_large_to_split_repeats_its_scalar_code(monkeypatch):
    monkeypatch.setattr(stages, "MOST_COPIED_HOLDINGS", 25)
    assert figures(side_by_side(PENTAGON, ring(7, 1, 1)), split=2) == (2, "13/2", "6")


def test_weights_that_cannot_be_made_exact_are_no_proof(monkeypatch):
    demands = entropy.Demands(5, tuple((k, 1 << (k + 1) % 5 | 1 << (k - 1) % 5) for k in range(5)))
    assert entropy.entropy_bound(demands, Budget()).value == Fraction(5, 2)
    monkeypatch.setattr(entropy, "_NOISE", 0.75)
    assert entropy.entropy_bound(demands, Budget()) is None
    assert figures(PENTAGON) == (2, "5/2", "2")


def test_the_result_ignores_row_order_and_a_generous_limit():
    instance = side_by_side(ring(8, 2, 1), PENTAGON)
    turned = Instance(client._replace(has=client.has[::-1]) for client in instance.clients[::-1])
    assert checked(turned, time_limit=10**6) == checked(instance)


@pytest.mark.parametrize("looks", [1, 100, 1000])
def test_a_time_limit_gives_the_best_so_far(looks, monkeypatch):
    instance = side_by_side(PENTAGON, bidcast.generate("radio", 100))
    ticks = iter(range(looks + 10_000))  # a search that ignored the clock would run out of these
    monkeypatch.setattr(CLOCK, "now", lambda: next(ticks))
    code = shortest_code(instance, split=2, time_limit=looks, effort=1000)
    monkeypatch.undo()
    assert code.split == 2
    assert bidcast.verify(instance, code)


def test_names_that_look_like_sub_chunks_stay_apart():
    names = ["d", "d#1", "d#1#2", "Zoe\u0308", "#"]
    instance = Instance(Client(k, {names[k]: 1}, [names[k - 1], names[k - 4]]) for k in range(5))
    code = checked(instance)
    assert code.rate == Fraction(5, 2)
    assert_carries_bytes(instance, code)


@pytest.mark.parametrize("split", [0, 65, -1, 2.0, "2", "Auto", True, [2]], ids=repr)
def test_a_bad_split_is_refused(split):
    with pytest.raises(bidcast.InputError, match="'auto' or a whole number from 1 to 64"):
        shortest_code(PENTAGON, split=split)


def test_a_split_past_the_limits_is_refused_and_auto_stays_within_them(monkeypatch):
    with pytest.raises(bidcast.InputError, match="too long to number"):
        shortest_code(Instance([Client("a", {"x" * 4096: 1})]), split=2)
    monkeypatch.setattr(classic, "MAX_CLIENTS", 14)
    with pytest.raises(bidcast.LimitError, match="use at most 2"):
        shortest_code(ring_complement(7), split=3)
    assert figures(ring_complement(7)) == (2, "5/2", "7/3")
