"""``vcg`` with offers, and ``linear``/``vcg`` with a split, against a search of all codes."""

import random
from decimal import Decimal
from itertools import product

import pytest
from support.checking import BOTH_OR_EITHER, ring
from support.exhaustive_offers import check_against_all_codes, random_instance

from bidcast import Client, InputError, Instance, LimitError, Offers, decode, encode, solve
from bidcast.mechanisms import MECHANISMS
from bidcast.rules.vcg import optimum
from bidcast.rules.vcg.linear import linear_rule, vector_search

pytestmark = pytest.mark.filterwarnings("ignore:client .* already holds")

CODES = ("pairs", "cycles", "cliques", "linear")


@pytest.fixture(params=["listed groups, all codes", "generated groups, subsets"])
def every_method(request, monkeypatch):
    first = request.param.startswith("listed")
    monkeypatch.setattr(optimum, "FEW_GROUPS", 40 if first else 0)
    monkeypatch.setattr(linear_rule, "_FEW_VECTORS", 10**9 if first else 0)


@pytest.mark.parametrize("code", CODES)
def test_offers_get_the_optimum_at_vcg_prices(code, every_method):
    for seed in range(40):
        rng = random.Random(seed)
        chunks = rng.randint(2, 4 if code == "cliques" else 5)
        instance = random_instance(rng, chunks, rng.randint(1, 8), unicast=seed % 4 == 0)
        outcome = solve(instance, code, "vcg", max_width=rng.choice([1, 3, 8]))
        check_against_all_codes(instance, outcome)


@pytest.mark.parametrize(
    ("chunks", "split", "seeds"), [(1, 5, 10), (2, 2, 30), (3, 2, 4), (2, 3, 4)]
)
def test_a_split_gets_the_best_vector_code_at_vcg_prices(chunks, split, seeds, every_method):
    for seed in range(seeds):
        rng = random.Random(seed)
        instance = random_instance(rng, chunks, rng.randint(2, 5), offering=0.3)
        check_against_all_codes(instance, solve(instance, "linear", split=split))


def best_over_choices(instance, code, silent=None):
    """The optimum, by trying each choice of offers on the solver for bids that add up."""
    plain = [c for c in instance.clients if not c.offers and c.id != silent]
    offering = [c for c in instance.clients if c.offers and c.id != silent]
    best = 0
    for choice in product(*([None, *client.offers] for client in offering)):
        clients, rest = list(plain), 0
        for client, (wants, bid) in (p for p in zip(offering, choice, strict=True) if p[1]):
            clients.append(client._replace(bids=dict.fromkeys(wants, 1)))  # sure to be served
            rest += bid - len(wants)
        best = max(best, rest + solve(Instance(clients), code, "vcg", payments=False).welfare)
    return best


@pytest.mark.parametrize("code", CODES)
def test_a_larger_instance_agrees_with_trying_every_choice_of_offers(code, every_method):
    rng, size = random.Random(code), 8 if code == "linear" else 14
    clients = []
    for number in range(size):
        other, *has = rng.sample([chunk for chunk in range(size) if chunk != number], 5)
        bids = [Decimal(rng.randint(4, 9)) / 10 for _ in range(2)]
        offers = Offers({(number, other): 2 * bids[0], number: bids[1]})
        clients.append(Client(number, offers if number < 2 else {number: bids[0]}, has))
    instance = Instance(clients)
    outcome = solve(instance, code, "vcg")
    assert outcome.welfare == best_over_choices(instance, code) > 0
    for client in instance.clients[:4]:
        _, _, received, payment = outcome.client(client.id)
        value = (
            client.bids.value(received) if client.offers else sum(map(client.bids.get, received))
        )
        assert payment == best_over_choices(instance, code, client.id) - (outcome.welfare - value)


@pytest.mark.parametrize("code", CODES)
def test_nobody_pays_for_a_useless_half_or_a_spare_chunk(code):
    outcome = solve(BOTH_OR_EITHER, code, "vcg")
    assert outcome.client("both") == ("both", False, (), 0)
    assert outcome.client("either") == ("either", True, ("u",), Decimal("0.3"))


def test_a_part_of_an_offer_is_received_but_does_not_serve():
    instance = Instance([Client("a", Offers({("x", "y"): 0.5})), Client("b", {"x": 2})])
    outcome = solve(instance, "pairs", "vcg")
    assert outcome.client("a") == ("a", False, ("x",), 0)
    assert '"served": false, "received": ["x"], "payment": 0}' in outcome.to_json()


@pytest.mark.parametrize("code", CODES)
def test_the_order_of_rows_and_offers_changes_nothing(code):
    for seed in range(15):
        instance = random_instance(random.Random(seed), 5, 6)
        mirrored = [
            c._replace(bids=Offers((w[::-1], bid) for w, bid in c.offers[::-1])) if c.offers else c
            for c in instance.clients[::-1]
        ]
        one, other = (solve(i, code, "vcg") for i in (instance, Instance(mirrored, instance.cost)))
        assert (one.transmissions, one.clients) == (other.transmissions, other.clients[::-1])


def test_the_other_mechanisms_refuse_offers_and_name_one_that_takes_them():
    taking = {f"{code}/vcg" for code in CODES}
    for row in (row for row in MECHANISMS if row.name not in taking):
        with pytest.raises(InputError, match=f"cannot price offers.*use ({'|'.join(taking)})"):
            solve(BOTH_OR_EITHER, row.code, row.rule)


def test_the_pentagon_gains_by_a_split_and_decodes_real_bytes():
    pentagon = ring(5, "0.55")
    assert solve(pentagon, "linear").welfare == Decimal("0.2")
    outcome = solve(pentagon, "linear", split=2)
    assert (outcome.welfare, outcome.split, len(outcome.transmissions)) == (Decimal("0.25"), 2, 5)
    assert [client.payment for client in outcome.clients] == [Decimal("0.5")] * 5
    chunks = {f"d{n}": random.Random(n).randbytes(99 + n) for n in range(1, 6)}
    payloads = encode(outcome, chunks)
    for client in pentagon.clients:
        (want,) = client.bids
        assert decode(outcome, payloads, want, {c: chunks[c] for c in client.has}) == chunks[want]


def test_a_cost_that_the_split_does_not_divide_is_rounded_up_once():
    outcome = solve(ring(5, 1), "linear", split=3)
    assert (len(outcome.transmissions), outcome.welfare) == (8, Decimal("2.333333"))
    # Without a client the others need two chunks' worth.
    assert {client.payment for client in outcome.clients} == {Decimal("0.666667")}


def test_the_shortcuts_for_vector_codes_change_no_result(spy):
    def results():
        for seed in range(25):
            rng = random.Random(seed)
            extra = [[rng.randint(1, 5)] * (rng.random() < 0.6) for _ in range(5)]
            clients = [
                c._replace(has={*c.has, *(f"d{n}" for n in more)} - set(c.bids))
                for c, more in zip(
                    ring(5, rng.choice(["0.55", "0.7", 1])).clients, extra, strict=True
                )
            ]
            outcome = solve(Instance(clients), "linear", split=2)
            yield outcome.welfare, len(outcome.transmissions) % 2

    shortcuts = spy(vector_search, "_alignment_bound")
    quick = list(results())
    assert shortcuts
    spy(vector_search, "_whole_wants", instead=lambda *_: [])
    assert [welfare for welfare, _ in results()] == [welfare for welfare, _ in quick]
    assert {odd for _, odd in quick} == {0, 1}


@pytest.mark.parametrize(
    ("code", "split", "error", "cause"),
    [
        ("mixed", 2, InputError, "only linear/vcg takes a split"),
        ("linear", 0, InputError, "split must be a whole number"),
        ("linear", "2", InputError, "split must be a whole number"),
        ("linear", 4, LimitError, "split of 4 takes parts of up to 4 requests.*smaller --split"),
    ],
)
def test_a_split_that_cannot_be_solved_is_refused(code, split, error, cause):
    with pytest.raises(error, match=cause):
        solve(ring(5, 1), code, split=split)
