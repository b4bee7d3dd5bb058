import csv
import io
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidcast import Client, InputError, Instance, load

pytestmark = pytest.mark.quick

HEADER = "id,wants,has,bid\n"
PAIR = Instance([Client("a", {"x": 0.7}, ["y", "z"]), Client("b", {"y": 0.6})])


def read(text, **options):
    return load(io.StringIO(text), **options)


def table(*rows, separator=","):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("id", "wants", "has", "bid"), *rows])
    return text.getvalue()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        'id,wants,has,bid\na,x,"y,z","0,7"\nb,y,,"0,6"',
        "id;wants;has;bid\na;x;y,z;0,7\nb;y;;6E-01",
        "sep=:\nid:wants:has:bid\na:x:y;z:.7\nb:y::.6",
        "id\twants\thas\tbid\na\tx\ty z\t0.7\nb\ty\t\t0.6",
        '"id" "wants" "has" "bid"\n"a" "x" "y z" 0.7\n"b" "y" "" 0.6',
        "| id | wants | has | bid |\n|---|---|---|---:|\n| a | x | y z | 0.7 |\n| b | y | | 0.6 |",
        ",id,wants,has,bid\n0,a,x,y|z,0.7\n1,b,y,,0.6",
        "id,wants,bid,has\na,x,0.7,y z\nb,y,0.6",
        "id,wants,has,bid,\na,x,y z,0.7,\nb,y,,0.6,,,",
        '# ID, Wants, Has, Bid\n# a remark\na, x, "y, z", 0.7\n\u200bb\xa0, y, , 0.6',
        '[Round 12] 5" screens\nbid,id\n\nid,wants,has,bid\na,x,y z,0.7\nb,y,,0.6\n,,,\n\x1a',
        'id,wants,has,bid,notes\na,x,"y\nz",0.7,"late,\nagain"\nb,y,,0.6,',
    ],
)
def test_layouts(text):
    assert read(text) == PAIR


@pytest.mark.parametrize(
    "cell",
    [
        *("['y', 'z']", '["y","z"]', "['y' 'z']", "[y, z]", "{y,z}", "('y', 'z',)", "'y', 'z'"),
        *('c("y", "z")', "[np.str_('y'), np.str_('z')]", "frozenset({'y', 'z'})", "y ;| z"),
    ],
)
def test_lists_as_programs_print_them(cell):
    assert read(table(("a", "x", cell, 0.7), ("b", "y", "[]", 0.6))) == PAIR


def test_whole_numbers_that_a_data_frame_wrote_as_floats():
    instance = read(table((1, 1, "2.0", 1), (2, 2, "[1.0]", 1), (3, "1.5", "1.5", 1)))
    assert [client.has for client in instance.clients] == [("2",), ("1",), ("1.5",)]


def test_rows_that_share_an_id_make_a_bundle():
    instance = read(HEADER + "a,x,p,1\nb,y,,2\na,y,p q,3\na,z,,4")
    assert instance == Instance(
        [Client("a", {"x": 1, "y": 3, "z": 4}, ["p", "q"]), Client("b", {"y": 2})]
    )


def test_a_cell_may_hold_many_chunks():
    limit = csv.field_size_limit()
    cell = " ".join(f"chunk{number}" for number in range(20_000))
    assert len(read(table(("a", "x", cell, 1))).client("a").has) == 20_000
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    ("separator", "cells", "bids"),
    [
        (";", ["0,5", "1,234"], ["0.5", "1.234"]),
        (";", ["0.5", "1.234"], ["0.5", "1.234"]),
        (",", ["2", "1.234"], ["2", "1.234"]),
        (";", ["0,125", "1.234,5", "1 234", "1.234.567"], ["0.125", "1234.5", "1234", "1234567"]),
        (",", ["1,234.5", "1'234.5", "1,234,567"], ["1234.5", "1234.5", "1234567"]),
        ("\t", ["0,5", "0.25"], ["0.5", "0.25"]),
    ],
)
def test_decimal_and_thousands_marks(separator, cells, bids):
    rows = [(number, number, "", cell) for number, cell in enumerate(cells)]
    clients = read(table(*rows, separator=separator)).clients
    assert [client.bids[client.id] for client in clients] == list(map(Decimal, bids))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + 'a,x,,"1,234"', "line 2, client 'a': '1,234' is ambiguous"),
        (HEADER + 'a,x,,0.5\nb,y,,"1,234"', "line 3.*ambiguous"),
        ("id;wants;has;bid\na;x;;0,5\nb;y;;1.234", "line 3.*write 1234 or 1.2340"),
        ("id;wants;has;bid\na;x;;2\nb;y;;1.234", "line 3.*ambiguous"),
        (HEADER + "a,x,y,z,0.5", "line 2: more cells than the header"),
        ("id,wants,bid,has\na,x,0.5,y,z", "line 2: more cells than the header"),
        ("id,wants,has,bid,notes\na,x,,1\nb,y,,0,9", "line 3.*decimal comma"),
        ("id,wants,has,bid,notes\na,x,,0,9,", "line 2.*decimal comma"),
        ("id,wants,bid,has\na,x,1\nb,y,0,9", "line 3.*decimal comma"),
        ("id,wants,has,bid,\na,x,,0,9", "line 2.*decimal comma"),
        (HEADER + "a,x,0.5", "line 2: the row ends before the column 'bid'"),
        (HEADER + "a;x;y;0.5", "line 2: .*separated by ','"),
        (HEADER + 'a,x,"y,0.5\nb,y,x,0.5', "line 2: a quote is not closed"),
        (HEADER + 'a,x,",0.5\nb,y,",0.9', "line 2: a stray quote joins 2 rows"),
        ('id,wants,has,bid,notes\na,x,,1,"\nb,y,,1,"', "line 2: a stray quote"),
        ("a,x,y,0.5\n" + HEADER + "z,y,x,0.5", "line 1 looks like a client"),
        (HEADER + "a,x,y,0.5\n" + HEADER, "line 3.*not 'bid'"),
        (HEADER + "a,x,y,0.5\nTotal,,,0.5", "line 3, client 'Total': wants is empty"),
        (HEADER + 'a,x,"y\nz",1\nb,y,,50%', "line 4, client 'b'"),
        ("id,wants,has,bid,Bid\na,x,y,1,2", "the column 'bid' is repeated"),
        ("id,wants,has,has2,bid\na,x,y,z,1", "'has2' would be ignored"),
        ("id,wants,hsa,bid\na,x,q,1", "'has' is missing; did you mean it by 'hsa'"),
        ("id,wants,owns,bid\na,x,y,1\nb,y,,1", "did you mean it by 'owns'"),
        (HEADER + "a,my file,,1\nb,y,my file,1", r"line 3.*ambiguous.*\['my file'\]"),
        (HEADER + "a,my file,,1\nb,y,[z; my file],1", "line 3.*ambiguous"),
        (HEADER + "a,x,['y' ... 'z'],1", "shortened"),
        (HEADER + "a,x,['y',1", "not a well-formed list"),
        (HEADER + "a,x,[y z,1", "not a well-formed list"),
    ],
)
def test_what_could_be_misread_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_table_without_holdings_loads_with_a_warning():
    with pytest.warns(UserWarning, match="no column 'has'"):
        assert read("id,wants,bid,notes\na,x,1,late").client("a").has == ()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["id,wants,has,bid,cost\na,x,,1,2", "Cost,2\n" + HEADER])
def test_a_cost_in_the_table_is_not_passed_over_in_silence(text):
    with pytest.warns(UserWarning, match="line 1: .*--cost"):
        assert read(text).cost == 1
    assert read(text, cost=2).cost == 2


# A cell that is exactly a wanted name is that name, so no name here is a list itself.
NAMES = (
    st.text("ab1 ,;|'\"\\[]é\x7f😀", min_size=1, max_size=4)
    .map(str.strip)
    .filter(lambda name: name not in ("", "[]"))
)


@pytest.mark.filterwarnings("ignore:.*is ignored")
@given(
    st.dictionaries(NAMES, st.tuples(NAMES, st.lists(NAMES, unique=True), st.integers(0, 10**9))),
    st.sampled_from(",;\t|"),
    st.permutations(range(4)),
)
def test_any_names_survive_a_table_with_lists(clients, separator, order):
    rows = [("id", "wants", "has", "bid")]
    rows += [(name, want, repr(has), f"{bid}e-6") for name, (want, has, bid) in clients.items()]
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([row[at] for at in order] for row in rows)
    assert read(text.getvalue()) == Instance(
        Client(name, {want: f"{bid}e-6"}, has) for name, (want, has, bid) in clients.items()
    )
