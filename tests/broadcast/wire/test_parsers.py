"""Any bytes either parse or raise the one protocol error, and what parses breaks nothing."""

from contextlib import suppress
from functools import partial
from random import Random
from typing import get_args

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from msgspec import msgpack
from simulator.network import singly
from simulator.scripted import ScriptedWorld

from bidcast.broadcast.errors import ProtocolError
from bidcast.broadcast.market.lots.layout import lay_out, pack_lot
from bidcast.broadcast.wire import messages as m
from bidcast.broadcast.wire.adapter import Adapter
from bidcast.broadcast.wire.chunking import FixedChunks, Pieces
from bidcast.broadcast.wire.compression import compress, expand
from bidcast.broadcast.wire.datagrams import FULL_SYMBOL, Beacon, Envelope, SealedEnvelope
from bidcast.broadcast.wire.manifest import Manifest, Metadata, Node, Tree, digest
from bidcast.broadcast.wire.manifest_format import encode_manifest, parse_manifest
from bidcast.broadcast.wire.protocol1 import Protocol1
from bidcast.broadcast.wire.protocol2 import Protocol2
from bidcast.mechanisms import find

TAG = b"12345678"
KEY = m.Key(b"1234", bytes(32))
TREE = Tree(
    files=[Node("a/é", 5, 0o600, -7), Node("b\udcff", 0, 0o755), Node("c", 9)],
    folders=[Node("", mode=0o755), Node("a", mode=0o1777), Node("d")],
    links=[Node("a/l", 0, 0o777, 3, "../../x")],
    excludes=["*.tmp"],
    skipped=["pipe"],
    unread=["d/"],
    specials=[],
)
CHUNKED = Manifest(TREE, FixedChunks(4), 4, [2, 0, 3], range(5), [4, 1, 4, 4, 1], bytes(160))
PIECED = Manifest(TREE, Pieces(256), 9, [2, 0, 3], [0, 1, 0, 0, 1], [4, 1], bytes(64))
OWNED = Metadata(0o104755, 12, 34, (0, 0), ((b"user.a", b"1"),))
ARCHIVE = Tree(
    files=[Node(name, 0, 0o755, 5, "", OWNED, 1, 0) for name in "ab"],
    folders=[Node("", 0, 0o755, 0, "", Metadata(0o42755, 0, 0))],
    links=[],
    excludes=[],
    skipped=["null"],
    unread=[],
    specials=[Node("null", 0, 0o666, 7, "", Metadata(0o20666, 0, 0, (1, 3)))],
)
ARCHIVED = Manifest(ARCHIVE, FixedChunks(4), 4, [0, 0], [], [], b"")
TEXT = b"text " * 100
LOT, (PACKED,) = pack_lot(1, 512, [([0], TEXT)], paid=False, level=3)
ONE_PIECE = Manifest(Tree([Node("t", 500)]), Pieces(256), 9, [1], [0], [500], digest(TEXT))
WELCOME = m.Welcome(bytes(32), bytes(32), 10**6, "127.255.255.255", 7667, TAG)
UP = [
    m.Relayed("release", "signature", 5, 3, 2, 1, "why"),
    *(m.Hello("zoë", b"\1", b"\2"), m.Bid(1, 500_000, (0,), (2,)), m.Proofs((bytes(16), b""))),
    *(m.Need(0, 3, 2), m.Fetch(1, True), m.Stored((1, 2)), m.Bye(), m.Enter("zoë", b"1"), m.Ask()),
    *(
        m.LotBid(1, 5, b"\1", bytes(16), 2),
        m.Slow(9),
        m.TooBig(1472),
        m.Progress(3, 2, 1),
        m.Quit(""),
        m.Hearing(),
        m.Installed("id", "name", "other id", "why"),
        m.Follow("why"),
        m.AskOutline(direct=False, quick=True),
        m.AskBlocks(direct=True, blocks=b"\1"),
        m.AskHistory(False, bytes(32)),
        m.Bases(b"\x01"),
        m.BadPatch(3),
        m.AskLot(1),
    ),
]
DOWN = [
    *(WELCOME, m.Owed((1,))),
    *(m.Call(None), m.Challenge((0,)), m.Round(0, ((0, 1), (2,)), 1, 7), m.Waiting("why")),
    *(
        m.Sent(0, 3),
        m.Gone(0),
        m.Direct(1, b"data"),
        m.Refused("no", True),
        m.Admission(WELCOME, KEY),
    ),
    *(KEY, m.Fit(512), m.Listing(0, 9, 512), m.Fragment(b"x"), m.Listed(b"y"), LOT, m.LotWon(0, 1)),
    *(m.Detach(), m.Farewell(), m.LotNotice(1, 0, 9, 512, bytes(16))),
    *(m.NewRelease(), m.Turn("release", granted=True)),
]


def open_datagram(envelope, data):
    return envelope.open(data, len(data))


def lay_out_all(frame):
    return [lay_out(one, ONE_PIECE) for one in m.parse_from_server(frame) if isinstance(one, m.Lot)]


def unpack(data):
    return lay_out(LOT, ONE_PIECE)[0].unpack(memoryview(data), ONE_PIECE)


PARSERS = {
    "from client": (m.parse_from_client, m.pack(UP)),
    "from server": (m.parse_from_server, m.pack(DOWN)),
    "manifest 1": (Protocol1.parse_manifest, Protocol1.encode_manifest(CHUNKED)),
    "manifest 2": (Protocol2.parse_manifest, Protocol2.encode_manifest(PIECED)),
    "columns 2": (
        lambda d: Protocol2.parse_manifest(compress(d)),
        expand(Protocol2.encode_manifest(PIECED), 999, ""),
    ),
    "manifest": (parse_manifest, encode_manifest(PIECED)),
    "columns": (lambda d: parse_manifest(compress(d)), expand(encode_manifest(PIECED), 999, "")),
    "archive": (lambda d: parse_manifest(compress(d)), expand(encode_manifest(ARCHIVED), 999, "")),
    "broadcast lot": (m.parse_lot, m.pack(LOT)),
    "hello": (Adapter().from_client, Adapter().to_server([m.Hello("a", bytes(99), bytes(99))])),
    "lot": (lay_out_all, m.pack([LOT])),
    "parcel": (unpack, PACKED),
    "beacon": (Beacon.parse, Beacon(1, 2, 3, 4).pack()),
    **{
        type(each).__name__: (
            partial(open_datagram, each),
            singly(each.wrap(1, 2, b"symbol", 8))[0],
        )
        for each in (Envelope(TAG), SealedEnvelope(KEY))
    },
}


def test_every_message_survives_the_wire():
    assert {type(message) for message in UP} == set(get_args(m.FromClient))
    assert {type(message) for message in DOWN} == set(get_args(m.FromServer))
    assert m.parse_from_client(m.pack(UP)) == UP
    assert m.parse_from_server(m.pack(DOWN)) == DOWN


@given(st.binary(max_size=4), st.binary(max_size=4), st.integers(1, 300))
def test_a_hello_survives_its_compression(holds, needs, repeats):
    hello = m.Hello("a", holds * repeats, needs * repeats)
    frame = Adapter().to_server([hello])
    assert Adapter().from_client(frame) == [hello]
    assert len(frame) <= (80 if len(holds) == len(needs) else len(m.pack([hello])))


@pytest.mark.parametrize(("size", "count"), [(2 << 20, 1), (1 << 20, 2)])
def test_hellos_cannot_expand_past_two_bitmaps(size, count):
    with pytest.raises(ProtocolError, match=r"expands past|out of place"):
        Adapter().from_client(m.pack([m.Hello("a", compress(bytes(size)), b"", True)] * count))


@pytest.mark.parametrize("manifest", [CHUNKED, PIECED], ids=["chunks", "pieces"])
def test_a_manifest_survives_the_wire(manifest):
    parsed = parse_manifest(encode_manifest(manifest))
    assert (parsed.tree, parsed.cut, parsed.chunk_size) == (TREE, manifest.cut, manifest.chunk_size)
    assert list(parsed.spans(range(5))) == [(0, 0, 4), (0, 4, 1), (2, 0, 4), (2, 4, 4), (2, 8, 1)]
    assert parsed.refs.tolist() == manifest.refs.tolist()


def test_what_only_an_archive_needs_survives_the_wire_and_is_hidden_from_protocol_2():
    assert parse_manifest(encode_manifest(ARCHIVED)).tree == ARCHIVE
    older = Protocol2.parse_manifest(Protocol2.encode_manifest(ARCHIVED)).tree
    assert (older.files[0], older.specials, older.skipped) == (Node("a", 0, 0o755, 5), [], ["null"])


def test_a_later_protocol_may_add_fields_and_columns():
    assert m.parse_from_client(m.pack([[8, True, "a field of the future"]])) == [m.Ask(True)]
    columns = msgpack.decode(expand(encode_manifest(PIECED), 9999, "")) | {"future": 1}
    assert parse_manifest(compress(m.pack(columns))).tree == TREE


def test_protocol_1_gets_a_delivery_whole_and_nothing_that_it_does_not_know():
    adapter = Protocol1()
    assert adapter.to_client([m.Fragment(b"ab"), m.Fit(512), m.Farewell()]) == b""
    frame = adapter.to_client([m.Fragment(b"c"), m.Direct(1, b"d"), m.Direct(2, b"e")])
    assert m.parse_from_server(frame) == [m.Direct(1, b"abcd"), m.Direct(2, b"e")]


def test_a_parcel_that_expands_past_its_size_is_refused_whatever_it_claims():
    assert unpack(PACKED) == TEXT
    for bomb in (TEXT + b"!", bytes(1 << 26)):
        with pytest.raises(ProtocolError, match="expands past 500 bytes"):
            unpack(compress(bomb))


def test_the_bytes_of_protocol_1_are_fixed():
    assert m.pack([m.Bid(5, 600_000, (4,))]).hex() == "91950105ce000927c0910490"
    assert m.pack([m.Round(9, ((5, 6),), 5, 1)]).hex() == "91951409919205060501"
    assert singly(Envelope(TAG).wrap(1, 2, b"x", 8)) == [
        TAG + bytes.fromhex("00000001 00000002") + b"x"
    ]


@pytest.mark.parametrize("name", PARSERS)
def test_damaged_input_parses_or_raises_the_protocol_error(name):
    parse, valid = PARSERS[name]
    random, outcomes = Random(0), set()
    for _ in range(5000):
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
    st.builds(m.LotBid, number, st.none() | st.just(10**6), st.binary(max_size=1), wish=number),
    st.sampled_from(
        [m.Slow(0), m.Slow(2**62), m.TooBig(0), m.Ask(), m.Hearing(), m.Progress(0, 9, 9, 1, 5)]
    ),
)
from_server = st.one_of(
    st.builds(m.Round, number, st.lists(numbers.filter(len), max_size=3).map(tuple), number),
    *(st.builds(kind, numbers) for kind in (m.Owed, m.Challenge)),
    *(st.builds(kind, number) for kind in (m.Call, m.Gone)),
    st.builds(m.Sent, number, number),
    st.builds(m.Direct, number, st.binary()),
    st.builds(m.Lot, number, st.just(512), st.tuples(numbers), st.just((0,)), st.just(b"")),
    st.builds(m.LotWon, number, number),
    st.sampled_from(DOWN[10:]),
)


@settings(max_examples=settings().max_examples // 2)
@given(st.lists(from_client, max_size=12), st.lists(from_server, max_size=12))
@pytest.mark.parametrize("code", ["mixed", "erasure"])
def test_senseless_messages_harm_no_other_client_and_no_file(tmp_path_factory, code, up, down):
    state = tmp_path_factory.mktemp("state")
    with ScriptedWorld(state, 4, deadline=0.01, mechanism=find(code)) as net:
        honest = net.client("honest", [0])
        rogue = net.admit("rogue")
        net.server.dispatch(rogue, m.Hello("rogue", b"\6", b"\x09"), 0.0)
        misled = net.client("misled", [1])
        misled.tamper = lambda message: None
        for message in up:
            net.run(0.002)
            with suppress(ProtocolError):
                net.server.dispatch(rogue, message, net.now)
        for message in down:
            with suppress(ProtocolError):
                misled.protocol.receive(message, net.now)
            net.run(0.002)
        net.finish([honest])
    assert all(data == net.data[chunk] for chunk, data in misled.store.items())


@pytest.mark.parametrize(
    "paths",
    [
        *(["../x"], ["a/../../x"], ["/etc/x"], ["a//b"], ["a/."], [""], ["a\0b"]),
        *(["a", "a"], ["a", "a.b", "a/b"], [".x.bidcast-part"]),
    ],
    ids=repr,
)
def test_a_manifest_with_an_unsafe_or_repeated_name_is_refused(paths):
    nodes, top = [Node(path, target="x") for path in paths], [Node("")]
    files, links = Tree(nodes, top), Tree([], top, nodes)
    for tree, encode, parse in (
        (files, Protocol1.encode_manifest, Protocol1.parse_manifest),
        *((tree, encode_manifest, parse_manifest) for tree in (files, links)),
    ):
        with pytest.raises(ProtocolError, match=r"name|links|column"):
            parse(encode(Manifest(tree, FixedChunks(1), 1, [0] * len(tree.files), [], [], b"")))


def test_nothing_may_lie_beneath_a_link_and_no_mode_is_setuid():
    tree = Tree([Node("l/x")], [Node("")], [Node("l", target="/")])
    with pytest.raises(ProtocolError, match="outside the folders"):
        parse_manifest(encode_manifest(Manifest(tree, FixedChunks(1), 1, [0], [], [], b"")))
    manifest = Manifest(Tree([Node("x", mode=0o6755)]), FixedChunks(1), 1, [0], [], [], b"")
    assert parse_manifest(encode_manifest(manifest)).files[0].mode == 0o755


def test_a_full_symbol_fills_the_mtu():
    full, rest = singly(Envelope(TAG).wrap(0, 0, bytes(FULL_SYMBOL + 1), FULL_SYMBOL))
    assert (len(full) + 20 + 8, len(rest)) == (1500, 17)
