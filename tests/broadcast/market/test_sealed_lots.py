"""``erasure``/``cost-share`` on a simulated network: the shares, and what a loser can learn."""

from decimal import Decimal
from fractions import Fraction
from math import ceil
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from simulator.scripted import ScriptedWorld

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.market.lots import auctioneer
from bidcast.broadcast.market.lots.layout import Stripes, lay_out
from bidcast.broadcast.transport.fec import FecDecoder
from bidcast.broadcast.transport.receiver import Receiver
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.bitsets import to_bitmap
from bidcast.broadcast.wire.datagrams import FULL_SYMBOL, Envelope, SealedEnvelope
from bidcast.broadcast.wire.protocol2 import Protocol2
from bidcast.mechanisms import find

RULES = {rule: find("erasure", rule, sealing=True) for rule in ("vcg", "cost-share")}
UNIT = 10**6


@pytest.fixture
def sealed(world):
    return lambda *args, **options: world(*args, mechanism=RULES["cost-share"], **options)


def balances(statement):
    return {account.client: account.amount for account in statement.accounts()}


def ticking_clock(lacking, values, cost):
    """The ascending auction as it is defined, a unit at a time: the symbols, and the prices."""
    waiting, prices, sent, price = set(range(len(lacking))), {}, 0, 0
    while waiting := {i for i in waiting if values[i] >= price}:
        groups = {lacking[i]: {j for j in waiting if lacking[j] <= lacking[i]} for i in waiting}
        affordable = [t for t, group in groups.items() if price * len(group) >= (t - sent) * cost]
        if affordable:
            sent = max(affordable)
            prices |= dict.fromkeys(groups[sent], price)
            waiting -= groups[sent]
        else:
            price += 1
    return sent, prices


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**32))
def test_a_lot_is_billed_as_a_ticking_clock_would(tmp_path_factory, seed):
    random = Random(seed)
    lengths = [random.randint(1, 2) for _ in range(6)]
    cost, chunk = random.choice((1, 2, 4)), random.choice((FULL_SYMBOL, 2000))
    sizes, state = [n * FULL_SYMBOL for n in lengths], tmp_path_factory.mktemp("state")
    terms = {"mechanism": RULES["cost-share"], "cost": cost, "chunk_size": chunk}
    with ScriptedWorld(state, 6, sizes, seed=seed, **terms) as net:
        holds = [set(random.sample(range(6), random.randint(0, 5))) for _ in range(4)]
        bids = [random.randint(0, cost) for _ in holds]
        for number, (held, bid) in enumerate(zip(holds, bids, strict=True)):
            net.client(str(number), held, bid=Decimal(bid) / UNIT)
        while not net.rounds:
            net.run(0.001)
        statement = net.statement()
    lacking = [sum(lengths[p] for p in set(range(6)) - held) for held in holds]
    values = [
        ceil(Fraction(b * n * FULL_SYMBOL, chunk)) for b, n in zip(bids, lacking, strict=True)
    ]
    sent, prices = ticking_clock(lacking, [v * chunk for v in values], cost * FULL_SYMBOL)
    assert balances(statement) == {str(i): ceil(Fraction(p, chunk)) for i, p in prices.items()}
    assert statement.revenue >= statement.cost == ceil(Fraction(sent * FULL_SYMBOL * cost, chunk))


def test_five_empty_machines_pay_a_fifth_each(sealed):
    net = sealed(50, 20_000)
    for number in range(5):
        net.client(f"c{number}")
    statement = net.finish()
    assert set(balances(statement).values()) == {ceil(Fraction(statement.cost, 5))}


@pytest.mark.parametrize("loss", [0, 0.1])
def test_winners_still_use_what_they_hold(sealed, loss):
    data = [Random(n).randbytes(3000) * (1 + n % 3) for n in range(60)]
    net, random = sealed(60, data=data), Random(0)
    for number in range(8):
        net.client(f"c{number}", random.sample(range(60), 45)).loss = loss
    net.finish()
    assert not any(station.got(m.Direct) for station in net.stations)
    assert net.sender.datagrams - net.sender.repairs <= 15 * 3


class Eavesdropper:
    """Keeps all that reaches a client, and decodes as much of it as it can."""

    def __init__(self, station):
        self.station, self.datagrams = station, []
        station.hear = lambda datagram: self.datagrams.append(datagram) or datagram
        self.admissions = [station.protocol.admission]

    def readable(self):
        """The pieces that it lacks, and whose first bytes lie in what it got or decoded."""
        station, net = self.station, self.station.world
        self.admissions.append(station.protocol.admission)
        keys = [key for won in station.got(m.LotWon) if (key := won.key)]
        texts = [*self.datagrams, m.pack(station.received)]
        for lot in net.lots[:8]:  # even those that were not announced to it
            parcels = lay_out(lot, net.manifest)
            for key in (None, *keys):
                stripes = Stripes.of(lot, parcels, key)
                for payload in self._decode(stripes, parcels):
                    texts += [bytes(stripes.gather(parcel, [payload])) for parcel in parcels]
        seen = b"".join(texts)
        lacked = set(range(len(net.data))) - station.store.keys()
        return {piece for piece in lacked if net.data[piece][:32] in seen}

    def _decode(self, stripes, parcels):
        """Try every transmission as this lot, with the parcels that it holds filled in."""
        for admission in self.admissions:
            receiver, secret = Receiver(), admission.key
            receiver.accept(SealedEnvelope(secret) if secret else Envelope(admission.welcome.tag))
            for serial in range(8):
                decoder = FecDecoder(stripes.size(0), stripes.symbol)
                for parcel in parcels:
                    if blob := self.station.store.read(parcel.pieces):
                        decoder.hold(parcel.symbols.start, *stripes.scatter(parcel, blob))
                receiver.listen(serial, decoder)
            for datagram in self.datagrams:
                receiver.datagrams(datagram, len(datagram), 0.0, 0.0)
            for job in receiver.take_jobs():
                job.done(job.work(), 0.0)
            yield from (payload for _, payload in receiver.ended)


@pytest.mark.parametrize("credentials", [False, True])
@pytest.mark.parametrize("winners", ["empty", "holding", "crashed"])
@pytest.mark.parametrize("rule", RULES)
def test_nothing_that_reaches_a_loser_gives_it_the_bytes(world, rule, winners, credentials):
    """Under ``vcg`` the same eavesdropping succeeds, which shows that it could."""
    net = world(12, 5000, mechanism=RULES[rule], sealed=credentials)
    payers = [net.client(id, has) for id, has in (("a", range(4)), ("b", range(4, 8)))]
    if winners == "empty":  # so that source symbols are sent
        payers.append(net.client("c"))
    payers[0].loss, payers[1].loss = 0.3, 0.3 if winners == "crashed" else 1
    loser = net.client("loser", range(2, 10), bid=0)
    loser.tamper = lambda message: (  # under vcg a bid of 0 would win
        replace(message, amount=None)
        if rule == "vcg" and isinstance(message, m.LotBid)
        else message
    )
    eavesdropper = Eavesdropper(loser)
    while not net.sender.serial:
        net.run(0.001)
    if winners == "crashed":
        net.restart_server()
    net.finish(payers)
    assert net.sender.repairs
    assert eavesdropper.readable() == ({0, 1, 10, 11} if rule == "vcg" else set())
    assert "loser" not in balances(net.statement())
    keys = [sale.key for _, sale in net.rounds if sale.key]
    assert len(set(keys)) == len(keys) >= (rule == "cost-share")
    assert not any(key in m.pack(loser.received) + b"".join(eavesdropper.datagrams) for key in keys)


def test_a_loser_gets_no_repair_and_no_direct_data(sealed):
    net = sealed(4)
    net.client("a").loss = 1
    loser = net.client("loser", [0, 1, 2], bid=0)
    net.run(0.03)
    assert net.sender.repair("loser", m.Need(0, 0, 5)) == m.Gone(0)
    with pytest.raises(ProtocolError, match="not owed"):
        net.server.dispatch(loser.peer, m.Fetch(1), net.now)


@pytest.mark.parametrize("size", [5000, 40], ids=["parcels", "one lump"])
@pytest.mark.parametrize("claims", [b"\0\0\0\0\0\0", b"\0\1\1\1\1\1"], ids=["honest", "lying"])
@pytest.mark.parametrize("first", ["cheat", "payer"])
def test_being_owed_one_piece_does_not_open_what_others_are_owed(sealed, first, claims, size):
    net = sealed(6, size)
    wants = {"cheat": [0], "payer": range(6)}
    stations = {}
    for id in sorted(wants, key=lambda id: id != first):
        stations[id] = net.client(id, [], wants[id])
        stations[id].loss = 1
        net.run(0.03)
    cheat, payer = stations["cheat"], stations["payer"]
    before = balances(net.statement())
    cheat.wants, cheat.policy, cheat.loss, payer.loss = range(6), (lambda now: None), 0, 0
    cheat.tamper = lambda message: (
        replace(message, holds=to_bitmap(claims)) if isinstance(message, m.Hello) else message
    )
    cheat.received.clear()
    cheat.restart()
    net.restart_server()
    eavesdropper = Eavesdropper(cheat)
    net.finish([payer])
    assert list(cheat.store) == [0]
    assert not eavesdropper.readable()
    assert balances(net.statement()) == before


def test_a_fleet_shares_one_stream_of_what_it_is_owed(sealed):
    net = sealed(40, 4 * FULL_SYMBOL)
    stations = net.each_lacks_one_part(4)
    for station in stations:
        station.loss = 1
    net.run(0.03)
    before = balances(net.statement())
    for station in stations:
        station.loss = 0
    net.restart_server()
    assert balances(net.finish()) == before
    assert net.sender.datagrams - net.sender.repairs == 10 * 4


@pytest.mark.parametrize("bid", [None, "0.4"])
def test_a_false_claim_never_lowers_a_share(sealed, caplog, bid):
    def lie(message):
        if isinstance(message, m.Hello):
            return replace(message, holds=to_bitmap(b"\1\1\1\0"))
        return replace(message, held=b"\1") if isinstance(message, m.LotBid) else message

    net = sealed(4, FULL_SYMBOL)
    net.client("a", [3], bid=bid)
    net.client("liar", [], [3], bid=9).tamper = lie
    net.run(0.012)
    # Believed, it would lack one symbol of four, and pay for one.
    expected = {"a": 2 * UNIT, "liar": 2 * UNIT} if bid is None else {"liar": 4 * UNIT}
    assert balances(net.statement()) == expected
    assert "dropped the claims of 'liar'" in caplog.text


def test_a_client_that_is_too_old_is_told_so(sealed):
    with pytest.raises(ProtocolError, match="uses sealed lots; upgrade bidcast"):
        sealed(1).admit("old", protocol=Protocol2)


@pytest.mark.parametrize(
    ("rule", "clients", "hints"), [("vcg", 3, 1), ("vcg", 1, 0), ("cost-share", 3, 0)]
)
def test_a_server_that_recovers_under_half_says_so_once(world, caplog, rule, clients, hints):
    net = world(4, mechanism=RULES[rule])
    for wave in "ab":
        net.finish([net.client(f"{wave}{number}") for number in range(clients)])
    assert caplog.text.count("--rule cost-share") == hints


@pytest.mark.parametrize("rate", [60_000, 10**6])
@pytest.mark.parametrize("place", range(4))
def test_a_losing_client_does_not_change_what_the_others_pay(sealed, monkeypatch, rate, place):
    monkeypatch.setattr(auctioneer, "LOT_SIZE", 100_000)
    net, ids = sealed(25, 5 * FULL_SYMBOL, rate=rate), ["a", "b", "c", "d", "e"]
    for id in [*ids[:place], "loser", *ids[place:]]:  # the order in which they lead
        net.client(id, bid=0 if id == "loser" else None)
    statement = net.finish([station for station in net.stations if station.id in ids])
    assert balances(statement) == dict.fromkeys(ids, 25 * UNIT // 5)


def test_a_piece_that_a_winner_does_not_want_counts_only_once(sealed, monkeypatch):
    monkeypatch.setattr(auctioneer, "LOT_SIZE", 100_000)
    net = sealed(30, 5 * FULL_SYMBOL)
    net.client("loser", bid=0)
    net.finish([net.client("winner", [], range(1, 30), bid=100)])
    won = [lot for lot, (_, sale) in zip(net.lots, net.rounds, strict=True) if sale.prices]
    counted = [p for lot in won for parcel in lay_out(lot, net.manifest) for p in parcel.pieces]
    assert sorted(counted) == list(range(30))


def test_tiny_parcels_are_not_joined_at_the_expense_of_one_that_holds_most(sealed):
    net, random = sealed(300, 50, chunk_size=FULL_SYMBOL), Random(0)
    net.client("nearly", range(1, 300), bid=100)
    for number in range(10):
        net.client(f"c{number}", random.sample(range(300), 150))
    net.finish()
    ((entries, _),) = net.rounds
    parcels = lay_out(net.lots[0], net.manifest)
    assert [len(parcels[number].symbols) for number in entries[0].needed] == [1]
    assert net.sender.datagrams <= ceil(300 * 50 / FULL_SYMBOL) + 1
