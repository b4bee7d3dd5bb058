import math
from itertools import combinations

import numpy as np
import pytest

import bidcast
from bidcast.builders.workloads import WORKLOADS, _in_range


@pytest.mark.parametrize("workload", WORKLOADS)
def test_a_seed_fixes_the_instance_and_bids_leave_holdings_alone(workload):
    instance = bidcast.generate(workload, 40, seed=1)
    assert instance == bidcast.generate(workload, 40, seed=1) != bidcast.generate(workload, 40)
    tied = bidcast.generate(workload, 40, seed=1, bid=1)
    for number, (client, same) in enumerate(zip(instance.clients, tied.clients, strict=True), 1):
        assert 0 < client.bids[f"d{number}"] < 1 == same.bids[f"d{number}"]
        assert f"d{number}" not in client.has
        assert client.has == same.has


@pytest.mark.parametrize(("clients", "held"), [(7, 6), (200, 3), (100, 70), (5, 0)])
def test_paper_holds_exactly_so_many(clients, held):
    assert {len(c.has) for c in bidcast.generate("paper", clients, held=held).clients} == {held}


def test_paper_chooses_uniformly():
    picks = [bidcast.generate("paper", 5, held=2, seed=s).clients[2].has for s in range(1200)]
    counts = [picks.count(pair) for pair in set(picks)]
    assert len(counts) == 6
    assert 150 < min(counts) <= max(counts) < 250


@pytest.mark.parametrize(("workload", "chance"), [("dense", 0.3), ("crowded", 0.9)])
def test_holdings_have_the_stated_probability(workload, chance):
    held = sum(len(client.has) for client in bidcast.generate(workload, 200).clients)
    assert held / (200 * 199) == pytest.approx(chance, abs=0.01)


@pytest.mark.parametrize("count", [1, 5, 30, 400])
def test_the_radio_grid_finds_exactly_the_pairs_in_range(count):
    x, y = points = np.random.default_rng(count).random((2, count))

    class AlwaysHears:
        def random(self, shape):
            return points if shape == (2, count) else np.zeros(shape)

    close = np.hypot(x[:, None] - x, y[:, None] - y) <= math.sqrt(24 / (math.pi * count))
    expected = [(a, b) for a, b in np.argwhere(close).tolist() if a != b]
    assert sorted(zip(*_in_range(AlwaysHears(), count), strict=True)) == expected


@pytest.mark.parametrize("workload", [*WORKLOADS, "bundles"])
def test_each_client_can_want_several_chunks_of_its_own(workload):
    instance = bidcast.generate(workload, 30, wants=2)
    for number, client in enumerate(instance.clients, 1):
        assert list(client.bids) == [f"d{2 * number - 1}", f"d{2 * number}"]
        assert client.bids.keys().isdisjoint(client.has)
    assert len({chunk for client in instance.clients for chunk in client.has}) > 40


def test_bundles_has_three_wants_and_radio_hears_each_of_them_by_chance():
    instance = bidcast.generate("bundles", 100)
    assert {len(client.bids) for client in instance.clients} == {3}
    assert sum(len(c.has) for c in instance.clients) / (100 * 297) == pytest.approx(0.5, abs=0.01)
    one, three = (bidcast.generate("radio", 500, wants=wants) for wants in (1, 3))
    held = [sum(len(client.has) for client in radio.clients) for radio in (one, three)]
    assert held[1] / held[0] == pytest.approx(3, abs=0.2)
    assert any(len(client.has) % 3 for client in three.clients)


def test_timed_is_dense_with_windows():
    timed, dense = bidcast.generate("timed", 200, seed=3), bidcast.generate("dense", 200, seed=3)
    assert [tuple(client) for client in timed.clients] == list(dense.clients)
    assert {client.arrives for client in timed.clients} == set(range(10))
    assert {client.deadline - client.arrives for client in timed.clients} == set(range(5))


def test_impossible_requests_are_refused():
    with pytest.raises(bidcast.InputError, match="did you mean 'radio'"):
        bidcast.generate("raido", 5)
    with pytest.raises(bidcast.InputError, match="from 0 to 4"):
        bidcast.generate("paper", 5, held=5)
    with pytest.raises(bidcast.LimitError, match="held chunks"):
        bidcast.generate("dense", 1_000_000)


@pytest.mark.parametrize(("users", "sharers"), [(1, 0), (3, 0), (4, 1), (5, 4), (7, 3), (11, 2)])
def test_caching_is_served_by_the_known_code(users, sharers):
    def part(file, members):
        return "-".join([f"f{file}", *map(str, members)])

    everyone = range(1, users + 1)
    sets = list(combinations(everyone, sharers))
    instance = bidcast.generate("caching", users, held=sharers)
    for user, client in zip(everyone, instance.clients, strict=True):
        assert set(client.bids) == {part(user, s) for s in sets if user not in s}
        assert set(client.has) == {part(file, s) for file in everyone for s in sets if user in s}
    served = set()
    for members in combinations(everyone, sharers + 1):
        xor = {part(user, [other for other in members if other != user]) for user in members}
        for user in members:
            (gained,) = xor - set(instance.client(f"c{user}").has)
            served.add(gained)
    assert served == {want for client in instance.clients for want in client.bids}


@pytest.mark.parametrize(("users", "sharers"), [(100, 3), (40, 20), (5_000_000, 2_500_000)])
def test_caching_that_is_too_large_is_refused(users, sharers):
    with pytest.raises(bidcast.LimitError, match="use fewer users"):
        bidcast.generate("caching", users, held=sharers)


def test_the_command_makes_caching_for_seven_users_unless_told(cli):
    assert cli("generate", "caching").stdout == bidcast.generate("caching", 7).to_json() + "\n"
    chosen = bidcast.generate("caching", 4, held=2, bid=1).to_json()
    assert cli("generate", "caching", "--users", 4, "-t", 2, "--bid", 1).stdout == chosen + "\n"


def test_caching_users_ask_for_fewer_files_in_turn():
    clients = bidcast.generate("caching", 3, held=1, files=2).clients
    wants = [["f1-2", "f1-3"], ["f2-1", "f2-3"], ["f1-1", "f1-2"]]
    assert [list(client.bids) for client in clients] == wants
    assert [client.has for client in clients] == [(f"f1-{k}", f"f2-{k}") for k in (1, 2, 3)]
    assert bidcast.generate("caching", 5, files=5) == bidcast.generate("caching", 5)


@pytest.mark.parametrize(("workload", "files"), [("caching", 0), ("caching", 6), ("radio", 2)])
def test_a_bad_number_of_files_is_refused(workload, files):
    with pytest.raises(bidcast.InputError, match=r"^files"):
        bidcast.generate(workload, 5, files=files)
