import json

import pytest

from bidcast import InputError, load, solve
from bidcast.builders.reductions import cycle_packing, multicast_construction
from bidcast.cli.import_ import command
from bidcast.formats.graphs.files import FORMATS

pytestmark = pytest.mark.quick


@pytest.fixture
def imported(tmp_path):
    def run(text, **options):
        (tmp_path / "graph").write_text(text)
        command(str(tmp_path / "graph"), out=tmp_path / "round.json", **options)
        return load(tmp_path / "round.json")

    return run


def test_the_instance_goes_to_standard_output_and_the_counts_to_standard_error(cli):
    result = cli("import", "-", "--bid", "0.7", input="# ring\na b\nb b\nc\n")
    assert json.loads(result.stdout)["clients"] == [
        {"id": "a", "wants": "a", "has": [], "bid": 0.7},
        {"id": "b", "wants": "b", "has": ["a"], "bid": 0.7},
    ]
    for phrase in ("an edge list: 2 clients", "1 comment", "1 self-loop", "1 incomplete line"):
        assert phrase in result.stderr


def test_the_help_states_the_direction_and_every_format(cli):
    text = " ".join(cli("import", "--help").stdout.split())
    assert "u -> v means that v holds the chunk that u wants" in text
    assert all(format in text for format in FORMATS)


def test_direction_options(imported):
    assert [c.has for c in imported("a b", reverse=True).clients] == [("b",), ()]
    assert [c.has for c in imported("a b", undirected=True).clients] == [("b",), ("a",)]


def test_the_flags_that_settle_a_doubt_reach_the_reader(cli):
    table = "giver,taker,a,b\nann,bob,1,5\nbob,ann,5,1\nNA,bob,9,9\n"
    flags = ["--header", "--columns", "2,1", "--weight", "b", "--na", "missing", "--threshold", 2]
    clients = json.loads(cli("import", "-", *flags, input=table).stdout)["clients"]
    assert [(client["id"], client["has"]) for client in clients] == [("ann", ["bob"]), ("bob", [])]


def test_bids_and_cost(imported, tmp_path):
    (tmp_path / "bids.csv").write_text("id,bid\nb,3\na,2\n")
    instance = imported("a b", bids=str(tmp_path / "bids.csv"), cost="4")
    assert (instance.cost, [dict(c.bids) for c in instance.clients]) == (4, [{"a": 2}, {"b": 3}])
    assert imported("a b", seed=1) == imported("a b", seed=1) != imported("a b", seed=2)
    with pytest.raises(InputError, match=r"bids\.csv: there is no bid for the vertex 'c'"):
        imported("a b\nb c", bids=str(tmp_path / "bids.csv"))


def test_reductions(imported):
    triangle, edges = "p edge 3 3\ne 1 2\ne 2 3\ne 1 3", [(1, 2), (1, 3), (2, 3)]
    assert imported(triangle, reduction="independent-set") == multicast_construction(edges)
    assert solve(imported(triangle, reduction="vertex-cover"), "pairs", "vcg").welfare == 2 * 3 - 2
    ring = imported("a b\nb c\nc a", reduction="cycle-packing", reverse=True)
    assert ring == cycle_packing([("a", "b"), ("b", "c"), ("c", "a")])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bid": "1", "bids": "x"}, "not both"),
        ({"bid": "-1"}, "negative"),
        ({"cost": "0"}, "above zero"),
        ({"seed": -1}, "seed"),
        ({"reduction": "cover"}, "unknown reduction"),
        ({"reduction": "vertex-cover", "bid": "1"}, "sets the bids"),
    ],
)
def test_bad_options_write_nothing(imported, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        imported("a b", **options)
    assert not (tmp_path / "round.json").exists()
