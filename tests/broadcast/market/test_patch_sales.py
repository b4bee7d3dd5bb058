"""Who gets which patch, and at what price, on the made-up network."""

import itertools
from contextlib import ExitStack
from random import Random

import numpy as np
import pytest
from simulator.memory import MemorySource, MemoryStore, manifest_of
from simulator.scripted import ScriptedWorld, Station

from bidcast.broadcast.fs.history import History
from bidcast.broadcast.market.patches import catalogue, maker
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.chunking import Pieces
from bidcast.broadcast.wire.manifest import SHORT_DIGEST, digest, shorten
from bidcast.mechanisms import find
from bidcast.model.amounts import UNIT

PIECES, SIZE, SYMBOL = 20, 8000, 1456
WHOLE = -(-PIECES * SIZE // SYMBOL)  # symbols
RULES = pytest.mark.parametrize("rule", ["vcg", "cost-share"])


def versions(count, edit=400):
    """Each version has new bytes in every piece, each time in another place."""
    random = Random(0)
    pieces = [random.randbytes(SIZE) for _ in range(PIECES)]
    for number in range(count):
        at = number * edit
        yield (pieces := [p[:at] + random.randbytes(edit) + p[at + edit :] for p in pieces])


def snapshot_of(pieces):
    release = digest(b"".join(pieces)).hex()[:32]
    return MemorySource(manifest_of(pieces, Pieces(SIZE), SYMBOL, release), pieces)


class MemoryBases:
    def __init__(self, listing, pieces):
        here = {shorten(digest(piece)): piece for piece in pieces}
        starts = range(0, len(listing), SHORT_DIGEST)
        self.pieces = [here.get(listing[at : at + SHORT_DIGEST], b"") for at in starts]
        self.held = np.array(list(map(bool, self.pieces)))

    def read(self, numbers):
        return b"".join(self.pieces[number] for number in numbers)


class Keeper(Station):
    """A client that has the pieces of some earlier releases."""

    def __init__(self, world, id, releases, wants, bid):
        self.old = [piece for number in releases for piece in world.releases[number]]
        super().__init__(world, id, MemoryStore(world.manifest.sizes, {}), wants, bid)

    def bases_in(self, catalogue):
        return MemoryBases(catalogue, self.old)

    def lose_base(self):
        bases = self.inventory.bases
        bases.pieces[:] = [piece[::-1] for piece in bases.pieces]


class Fleet(ScriptedWorld):
    """Serves the last of the ``releases``. A symbol costs 1, so prices count symbols."""

    def __init__(self, state, releases, rule="vcg"):
        self.releases = list(releases)
        history = History(state, len(self.releases))
        state.mkdir(exist_ok=True)
        for snapshot in map(snapshot_of, self.releases[:-1]):
            history.add(snapshot)
            history.copy_pieces(snapshot, lambda *_: None)
        data, mechanism = self.releases[-1], find("erasure", rule, sealing=True)
        manifest = snapshot_of(data).manifest
        super().__init__(
            state, len(data), data=data, manifest=manifest, history=history, mechanism=mechanism
        )

    def keeper(self, id, *releases, wants=range(PIECES), bid=None):
        return self.add(Keeper(self, id, releases, wants, bid))

    def outcome(self, stations=None):
        """The symbols that were sold, and what each client has paid."""
        statement = self.finish(stations)
        paid = {account.client: account.amount / UNIT for account in statement.accounts()}
        return statement.cost / UNIT, paid


@pytest.fixture
def fleet(tmp_path):
    """Makes fleets, each with a state folder of its own."""
    states = (tmp_path / str(number) for number in itertools.count())
    with ExitStack() as stack:
        yield lambda releases=None, rule="vcg": stack.enter_context(
            Fleet(next(states), releases or versions(2), rule)
        )


def alone(fleet, releases, *held):
    """What a client with these releases pays when nobody else is there."""
    world = fleet(releases)
    world.keeper("alone", *held)
    return world.outcome()[0]


@RULES
def test_a_client_alone_pays_for_the_symbols_of_its_patch(fleet, rule):
    world = fleet(rule=rule)
    client = world.keeper("ada", 0)
    sold, paid = world.outcome()
    (lot,) = client.got(m.Lot)
    assert PIECES * 400 < lot.sizes[0] < PIECES * 420
    assert sold == paid["ada"] == 6
    assert bool(client.got(m.LotWon)[0].key) == (rule == "cost-share")


@pytest.mark.parametrize(("rule", "price"), [("vcg", 0), ("cost-share", 2)])
def test_clients_on_one_release_share_one_patch(fleet, rule, price):
    world = fleet(rule=rule)
    for id in "abc":
        world.keeper(id, 0)
    assert world.outcome() == (6, dict.fromkeys("abc", price))


@RULES
def test_clients_that_kept_the_oldest_release_share_its_patch(fleet, rule):
    releases = list(versions(4))
    own = {"a": alone(fleet, releases, 0), "b": alone(fleet, releases, 0, 1)}
    own["c"] = alone(fleet, releases, 0, 1, 2)
    assert own == {"a": 17, "b": 12, "c": 6}
    world = fleet(releases, rule)
    for number, id in enumerate("abc"):
        world.keeper(id, *range(number + 1))
    sold, paid = world.outcome()
    assert sold == own["a"]
    assert all(paid[id] <= own[id] for id in own)
    assert rule == "vcg" or sum(paid.values()) >= sold


def test_nobody_shares_a_patch_of_which_an_equal_share_costs_more_than_its_own(fleet):
    world = fleet(versions(4), "cost-share")
    world.keeper("a", 0)
    world.keeper("c", 0, 1, 2)
    assert world.outcome() == (23, {"a": 17, "c": 6})


@RULES
def test_a_client_whose_partner_bids_nothing_pays_only_for_its_own_patch(fleet, rule):
    world = fleet(versions(4), rule)
    world.keeper("a", 0, bid=0)
    client = world.keeper("b", 0, 1)
    assert world.outcome([client]) == (12, {"b": 12})


@RULES
def test_patches_that_would_exceed_one_stream_give_way_to_it(fleet, rule):
    releases = list(versions(4, edit=1700))
    assert alone(fleet, releases, 0) < WHOLE
    world = fleet(releases, rule)
    for number, id in enumerate("abc"):
        world.keeper(id, number)
    assert world.outcome()[0] == WHOLE


@RULES
def test_no_patch_is_made_while_the_pieces_are_sent_in_any_case(fleet, rule):
    world = fleet(rule=rule)
    world.keeper("ada", 0)
    world.client("empty")
    assert world.outcome()[0] == WHOLE
    assert not world.server.seller.sale.auctioneer._maker.made


def test_a_client_without_bases_gets_its_few_pieces_beside_the_patch(fleet):
    world = fleet(rule="cost-share")
    world.keeper("ada", 0)
    world.client("bo", has=range(1, PIECES))
    assert world.outcome() == (12, {"ada": 6, "bo": 6})


def test_a_client_that_wants_a_part_pays_for_a_patch_of_that_part(fleet):
    world = fleet()
    world.keeper("ada", 0, wants=range(5))
    assert world.outcome() == (2, {"ada": 2})


def test_unrelated_bytes_go_as_pieces(fleet):
    world = fleet([next(versions(1)), next(versions(1, edit=SIZE))])
    world.keeper("ada", 0)
    assert world.outcome()[0] == WHOLE


@RULES
def test_a_claim_to_a_base_must_be_proved(fleet, rule):
    world = fleet(rule=rule)
    world.keeper("liar", 0).lose_base()
    assert world.outcome() == (WHOLE, {"liar": WHOLE})


@RULES
def test_pieces_come_free_if_the_base_is_lost_after_the_bid(fleet, rule):
    world = fleet(rule=rule)
    client = world.keeper("ada", 0)
    world.run_until(lambda: world.rounds, 10)
    client.lose_base()
    assert world.outcome() == (6, {"ada": 6})
    assert [lot.paid for lot in client.got(m.Lot)] == [False, True]


@RULES
@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_patch_costs_only_traffic(fleet, monkeypatch, rule, seed):
    def damaged(base, result, make=maker.make_patch):
        patch, random = bytearray(make(base, result)), Random(seed)
        patch[random.randrange(30 if seed % 2 else len(patch))] ^= random.randint(1, 255)
        return bytes(patch)

    monkeypatch.setattr(maker, "make_patch", damaged)
    world = fleet(rule=rule)
    client = world.keeper("ada", 0)
    assert world.outcome() == (6, {"ada": 6})
    assert client.got(m.Lot)[-1].paid


@pytest.mark.parametrize("hear", [lambda datagram: None, lambda datagram: datagram[:-1] + b"?"])
def test_a_patch_whose_datagrams_fail_comes_directly(fleet, hear):
    world = fleet()
    client = world.keeper("ada", 0)
    client.hear = hear
    assert world.outcome() == (6, {"ada": 6})
    assert [len(direct.data) for direct in client.got(m.Direct)] == [
        1 + client.got(m.Lot)[0].sizes[0]
    ]


@RULES
def test_a_patch_that_was_paid_for_is_sent_again_after_a_crash(fleet, monkeypatch, rule):
    monkeypatch.setattr(catalogue, "PART_SIZE", PIECES * SIZE // 2)
    world = fleet(rule=rule)
    client = world.keeper("ada", 0)
    world.run_until(lambda: world.rounds, 10)
    world.restart_server()
    assert world.outcome() == (6, {"ada": 6})
    assert [(lot.paid, bool(lot.base)) for lot in client.got(m.Lot)] == [
        (False, True),
        (True, True),
        (False, True),
    ]


def test_a_losing_bidder_for_a_patch_holds_nobody_up(fleet):
    world = fleet()
    world.keeper("miser", 0, bid=0)
    world.run(1)
    client = world.client("late")
    assert world.outcome([client])[1]["late"] == WHOLE


def test_nobody_waits_long_for_a_patch(fleet):
    world = fleet()
    auctioneer = world.server.seller.sale.auctioneer
    start = auctioneer._maker.start_jobs
    auctioneer._maker.start_jobs = lambda now: start(now)[:0]  # none ever ends
    client = world.keeper("ada", 0)
    assert world.outcome()[0] == WHOLE
    assert maker.LONGEST_WAIT < client.finished < maker.LONGEST_WAIT + 2


def test_only_a_patch_that_was_won_can_be_bad(fleet):
    world = fleet()
    client = world.client("ada")
    client.tamper = lambda one: m.BadPatch(one.chunks[0]) if isinstance(one, m.Stored) else one
    world.run(5)
    assert "no patch that was won" in client.got(m.Refused)[0].reason


@RULES
@pytest.mark.parametrize("seed", range(5))
def test_a_wave_never_costs_more_than_without_patches(fleet, monkeypatch, rule, seed):
    """Nor does a client that is sent patches pay more than it would alone."""
    monkeypatch.setattr(catalogue, "PART_SIZE", 60_000)
    random = Random(seed)
    edit = random.choice((100, 400, 1500))
    releases = list(versions(4, edit))
    held = [random.sample(range(3), random.randint(1, 3)) for _ in range(random.randint(2, 4))]
    world = fleet(releases, rule)
    clients = [world.keeper(f"c{number}", *each) for number, each in enumerate(held)]
    sold, paid = world.outcome()
    assert sold <= WHOLE
    patched = {
        client.id: each
        for client, each in zip(clients, held, strict=True)
        if any(lot.base for lot in client.got(m.Lot))
    }
    assert patched or edit == 1500  # such patches may together exceed one stream
    for id, each in patched.items():
        assert paid[id] <= alone(fleet, releases, *each)


def test_a_patch_that_is_resumed_can_still_be_fetched_directly(fleet):
    net = fleet()
    station = net.keeper("a", 0)
    station.loss = 1
    net.run_until(lambda: station.got(m.LotWon), 60)
    station.disconnect()
    station.connect()
    assert net.outcome()[0] < WHOLE / 4
    assert len(station.got(m.LotWon)) == len(station.got(m.Direct)) == 1
