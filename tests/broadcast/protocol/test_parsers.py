"""Any bytes either parse or raise the one protocol error, and what parses breaks nothing."""

from contextlib import suppress
from random import Random
from typing import get_args

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.broadcast_simulation import World

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.protocol import messages as m
from bidcast.broadcast.protocol.datagrams import (
    SYMBOL_SIZE,
    Assembly,
    Fountain,
    pack_datagram,
    parse_datagram,
)
from bidcast.broadcast.protocol.manifest import MAX_CHUNK_SIZE, File, Manifest
from bidcast.payload.xor import HEADER

TAG = b"12345678"
UP = [
    *(m.Hello("zoë", b"\1", b"\2"), m.Bid(1, 500_000, (0,), (2,)), m.Proofs((bytes(16), b""))),
    *(m.Need(0, 3, 2), m.Fetch(1, True), m.Stored((1, 2)), m.Bye()),
]
DOWN = [
    *(m.Welcome(bytes(32), bytes(32), 10**6, "127.255.255.255", 7667, TAG), m.Owed((1,))),
    *(m.Call(None), m.Challenge((0,)), m.Round(0, ((0, 1), (2,)), 1, 7), m.Waiting("why")),
    *(m.Sent(0, 3), m.Gone(0), m.Direct(1, b"data"), m.Refused("no", True)),
]
MANIFEST = Manifest(4, [File("a/é", 5), File("b", 0, True)], ["c"], bytes(64))
PARSERS = {
    "from client": (m.parse_from_client, m.pack(UP)),
    "from server": (m.parse_from_server, m.pack(DOWN)),
    "manifest": (Manifest.parse, MANIFEST.encoded),
    "datagram": (lambda data: parse_datagram(TAG, data), pack_datagram(TAG, 1, 2, b"symbol")),
}


def test_every_message_survives_the_wire():
    assert {type(message) for message in UP} == set(get_args(m.FromClient))
    assert {type(message) for message in DOWN} == set(get_args(m.FromServer))
    assert m.parse_from_client(m.pack(UP)) == UP
    assert m.parse_from_server(m.pack(DOWN)) == DOWN
    assert Manifest.parse(MANIFEST.encoded).digest == MANIFEST.digest


def test_the_bytes_of_version_1_are_fixed():
    assert m.pack([m.Bid(5, 600_000, (4,))]).hex() == "91950105ce000927c0910490"
    assert m.pack([m.Round(9, ((5, 6),), 5, 1)]).hex() == "91951409919205060501"
    assert pack_datagram(TAG, 1, 2, b"x") == TAG + bytes.fromhex("00000001 00000002") + b"x"


@pytest.mark.parametrize("name", PARSERS)
def test_damaged_input_parses_or_raises_the_protocol_error(name):
    parse, valid = PARSERS[name]
    random, outcomes = Random(0), set()
    for _ in range(20_000):
        data = bytearray(valid)
        for _ in range(random.randint(1, 3)):
            start = random.randrange(len(data) + 1)
            data[start : start + random.choice((0, 1, 1, 1, 9))] = random.randbytes(
                random.choice((0, 1, 1, 1, 5))
            )
        try:
            parse(bytes(data))
            outcomes.add("parsed")
        except ProtocolError:
            outcomes.add("refused")
    assert outcomes == {"parsed", "refused"}


@pytest.mark.parametrize("name", PARSERS)
@given(data=st.binary(max_size=80))
@example(data=b"\x91" * 100_000)
@example(data=b"\xdd\xff\xff\xff\xff")
@example(data=b"\x91\x94\x00\xa1\xff\xc4\x00\xc4\x00")
def test_any_bytes_parse_or_raise_the_protocol_error(name, data):
    with suppress(ProtocolError):
        assert PARSERS[name][0](data) is not None


@pytest.mark.parametrize(
    "message",
    [m.Bid(-1), m.Bid(0, -1), m.Bid(0, 10**15 + 1), m.Bid(0, 0.5), m.Stored((0,) * 1025), DOWN[2]],
    ids=lambda message: repr(message)[:30],
)
def test_values_out_of_range_are_refused(message):
    with pytest.raises(ProtocolError):
        m.parse_from_client(m.pack([message]))


number = st.integers(0, 4) | st.just(2**32 - 1)
numbers = st.lists(number, max_size=3).map(tuple)
from_client = st.one_of(
    st.builds(m.Bid, st.none() | number, st.sampled_from([0, 10**6, 10**15]), numbers, numbers),
    st.builds(m.Bid, st.integers(0, 3), st.just(10**6)),
    st.builds(m.Proofs, st.lists(st.binary(max_size=16), max_size=2).map(tuple)),
    st.builds(m.Need, number, number, number),
    st.builds(m.Fetch, number, st.booleans()),
    st.builds(m.Stored, numbers),
)
from_server = st.one_of(
    st.builds(m.Round, number, st.lists(numbers.filter(len), max_size=3).map(tuple), number),
    *(st.builds(kind, numbers) for kind in (m.Owed, m.Challenge)),
    *(st.builds(kind, number) for kind in (m.Call, m.Gone)),
    st.builds(m.Sent, number, number),
    st.builds(m.Direct, number, st.binary()),
)


@settings(max_examples=settings().max_examples // 2)
@given(st.lists(from_client, max_size=12), st.lists(from_server, max_size=12))
def test_senseless_messages_harm_no_other_client_and_no_file(tmp_path_factory, up, down):
    net = World(tmp_path_factory.mktemp("state"), 4, deadline=0.01)
    honest = net.client("honest", [0])
    rogue = net.auctioneer.join(m.Hello("rogue", b"\6", b"\x09"), bytes(32))
    misled = net.client("misled", [1])
    misled.tamper = lambda message: None
    for message in up:
        net.run(0.002)
        with suppress(ProtocolError):
            net.auctioneer.receive(rogue, message, net.now)
    for message in down:
        with suppress(ProtocolError):
            misled.bidder.receive(message, net.now)
        net.run(0.002)
    net.finish([honest])
    net.ledger.close(finished=True)
    assert all(data == net.data[chunk] for chunk, data in misled.shelf.items())


@pytest.mark.parametrize(
    "paths",
    [
        *(["../x"], ["a/../../x"], ["/etc/x"], ["a//b"], ["a/."], [""], ["a\0b"]),
        *(["a", "a"], ["a", "a.b", "a/b"], [".x.bidcast-part"]),
    ],
    ids=repr,
)
def test_a_manifest_with_an_unsafe_or_repeated_name_is_refused(paths):
    for manifest in (
        Manifest(1, [File(p, 0) for p in paths], [], b""),
        Manifest(1, [], paths, b""),
    ):
        with pytest.raises(ProtocolError, match="name"):
            Manifest.parse(manifest.encoded)


@pytest.mark.parametrize("size", [9, SYMBOL_SIZE, SYMBOL_SIZE + 1, 70_000, MAX_CHUNK_SIZE + HEADER])
def test_repair_symbols_stand_in_for_any_lost_ones_and_fit_the_mtu(size):
    random = Random(size)
    payload = random.randbytes(size)
    fountain, assembly = Fountain(payload), Assembly(size)
    places = list(range(1, fountain.sources * 5 // 4 + 5))
    random.shuffle(places)
    for place in places[: fountain.sources + 2]:
        symbol = fountain.symbol(place)
        assert len(pack_datagram(TAG, 0, place, symbol)) + 20 + 8 <= 1500
        assembly.add(place, symbol)
        assert not assembly.add(place, symbol)
    assert assembly.payload == payload
