"""What other tools write: read rightly, or refused with the flag that settles it."""

import json

import pytest
from support.graph_files import arcs, pairs, read

from bidcast import InputError

pytestmark = pytest.mark.quick

HALF = {"threshold": 0.5}
ACCOUNTED_FOR = {
    "headers": [
        ("target,source\na,b", "b>a"),
        ("weight,target,source\n2,a,b\n0,b,a", "b>a"),
        ("target,weight,giver\na,2,b", "b>a"),
        (",target,weight\na,b,2\nb,c,1", "a>b b>c"),
        ("target,weight\na,b,2\nb,c,1", "a>b b>c"),
        ("time,dst_ip,src_ip\n1,a,b", "b>a"),
        ("weight,u,v\n5,1,2\n0,2,3", "1>2"),
        ("V1,V2\na,b", "a>b"),
        ("Title,,\n,,\ngiver,taker\n1,2", "1>2"),
        ("0,1\n1.0,2.0\n2.0,0.0", "1>2 2>0"),
        ("# dst src\n1 2", "2>1"),
        ("source,target,key\n1,2,0\n1,2,1\n2,3,0", "1>2 2>3"),
        ("source,target,weight\n0,1,1\n1,0,1\n0,2,1", "0-1 0>2"),
        ("| | source | target |\n|--:|:---|:---|\n| 0 | a | b |", "a>b"),
    ],
    "plain first rows": [
        ("a,b\nc,d\nd,c", "a>b c-d"),
        ("ann,bob\ncarol,dave\ndave,carol", "ann>bob carol-dave"),
        ("node1 node2\nnode3 node4\nnode4 node3", "node1>node2 node3-node4"),
        ("server client\nclient cache", "server>client client>cache"),
        ("0,1\n1,2\n2,0", "0>1 1>2 2>0"),
        ("0,1\n2,3\n3,2", "0>1 2-3"),
        ("1 2\n2 3\n3 1", "1>2 2>3 3>1"),
        ("2 1\n1 2", "1-2"),
        ("4 5\n0 1\n1 2\n2 3", "4>5 0>1 1>2 2>3"),
        ("0 1 5\n1 2 3\n2 0 4", "0>1 1>2 2>0"),
        ("# from A to B\n1 2", "1>2"),
        ("h:80 k:80\nk:80 h:80", "h:80-k:80"),
    ],
    "counts": [
        ("3 4\n0 1\n1 0\n1 2\n2 1", "0-1 1-2"),
        ("3 2\n1 2 5\n2 3 7", "1>2 2>3"),
        ("3 3 2\n1 2\n2 3", "1>2 2>3"),
        ("3 2\na b\nb c", "a>b b>c"),
        ("2\t2\n0\t1\t1\n1\t0\t1\n-1\t-1", "0-1"),
    ],
    "row names": [
        ('"","V1","V2"\n"1",10,11\n"2",11,10', "10-11"),
        ('"","V1","V2"\n"4","a","b"\n"9","b","c"', "a>b b>c"),
        ('"","V1","V2","V3"\n"1",1,2,5\n"2",2,3,0\n"3",3,1,2', "1>2 3>1"),
        ('"from" "to"\n"1" 10 11\n"2" 11 12', "10>11 11>12"),
        ('"","V1","V2",\n"1",5,6,\n"2",6,7,\n"3",7,5E+00,', "5>6 6>7 7>5"),
        ("V1 V2\n1 10 11\n2 11 12", "10>11 11>12"),
        ("giver taker\n1 a b\n2 b c", "a>b b>c"),
        (",giver,taker\n3,a,b\n7,b,c", "a>b b>c"),
        ("Unnamed: 0,u,v\n0,5,6\n1,6,7", "5>6 6>7"),
        ("id,u,v\n1,5,6\n2,6,7", "5>6 6>7"),
        (",,0\na,b,2\nb,a,0", "a>b"),
        ("index,0,1\n0,10,20\n1,20,10\n2,30,10", "10-20 30>10"),
        ("Unnamed: 0,0,1\n0,10,20\n1,20,10\n2,30,10", "10-20 30>10"),
        ("id,0,1\n4,10,20", "10>20"),
        ("id,0,1,2\n0,10,20,3\n1,20,10,0", "10>20"),
        ('"","X","V1","V2"\n"1",1,10,20', "10>20"),
        ('"X","V1","V2"\n1,10,20\n2,20,10\n5,30,10', "10-20 30>10"),
        ("id,node1,node2\n7,1,2\n8,2,3", "1>2 2>3"),
        ("id,u,v\n1,5,6\n1,6,7", "5>6 6>7"),
        ("x 0 1\n1 2 1\n2 x 1", "x>0 1>2 2>x"),
        ("index,0,1\n0,a,b\n1,b,c", "a>b b>c"),
        ("id,parent,age\n7,1,2\n8,2,3", "7>1 8>2"),
        (",0,1,2\n0,5,6,5\n1,6,7,6\n2,7,5,7\n3,5,8,5", "5>6 6>7 7>5 5>8"),
        ("from,to\n1,2,5\n2,3,7\n3,1,9", "1>2 2>3 3>1"),
    ],
    "missing values": [
        ("1,2\nNA,3\n2,<NA>\nnan,1\n1e+05,1", "1>2 100000>1"),
        ('"from","to"\n"a",NA\n"NA","a"', "NA>a"),
        ("EU,NA\nNA,SA", "EU>NA NA>SA"),
        ("Ann,Nan\nNan,Ann", "Ann-Nan"),
    ],
    "direction": [
        ("Source,Target,Type\na,b,Undirected\nb,c,Directed", "a-b b>c"),
        ("from,to,directed\na,b,FALSE\nb,c,TRUE", "a-b b>c"),
        ("from,to,directed\na,b,0\nb,c,1", "a-b b>c"),
        ("a,b,undirected\nb,c,directed", "a-b b>c"),
        ("% sym posweighted\n% 2 3 3\n1 2 0.01 99\n2 3 0.02 98", "1-2 2-3"),
        ("% asym unweighted\n1 2", "1>2"),
        ("# Undirected graph: x.txt\n# FromNodeId\tToNodeId\n1\t2", "1-2"),
        ("# Directed graph, made from an undirected one\n1 2", "1>2"),
        ("# undirected: false\n1 2", "1>2"),
        ("# This graph is not directed\n1 2", "1-2"),
        ("# This graph is not undirected\n1 2", "1>2"),
        ("src,dst,direction\na,b,both\nb,c,forward", "a-b b>c"),
        ("src,dst,type,direction\na,b,road,both\nb,c,rail,forward", "a-b b>c"),
        ("src,dst,type\na,b,U\nb,c,D", "a-b b>c"),
        ("src,dst,type\na,b,U\nb,c,X", "a>b b>c"),
        ("1 -> 2\n2 -- 3", "1>2 2-3"),
    ],
    "rates": [
        ("src,dst,loss\na,b,0\nb,a,1", "a>b"),
        ("tx,rx,rssi,PER\na,b,-50,0.1\nb,a,-90,0.9", "a>b", HALF),
        ("src,dst,loss (%)\na,b,0.9\nb,a,60", "a>b", HALF),
        ("src,dst,packet_loss\na,b,5%\nb,a,60%", "a>b", HALF),
        ("src,dst,loss\na,b,0.9", "a>b", {"threshold": 0.1}),
        ("src,dst,loss\na,b,0.1\nb,a,0.9", "a>b", HALF | {"format": "links"}),
        ("# u v loss\n1 2 0.1\n2 1 0.9", "1>2", HALF),
        ("src,dst,rssi,success\na,b,-50,0.9\nb,a,-90,0.1", "a>b", HALF),
        ("src,dst,collision_prob\na,b,0.1\nb,a,0.9", "a>b", HALF),
        ("src,dst,non_delivery_rate\na,b,0.1\nb,a,0.9", "a>b", HALF),
        ("src,dst,collisions\na,b,3\nb,a,9", "a-b"),
        ("# PAPER: lossy links, with a path loss model\n1 2 0.9\n2 1 0.1", "1>2", HALF),
        ("# delivery rate, 1 - loss rate\n1 2 0.9\n2 1 0.1", "1>2", HALF),
        ("src,dst,distance\na,b,0.001\nb,a,0.002", "a-b"),
    ],
    "absent links": [
        ("src,dst,connected\na,b,True\nb,a,False", "a>b"),
        ("a b {'connected': True}\nb a {'connected': False}", "a>b"),
        ("src,dst,sent,received\na,b,10,9\nb,a,10,0", "a>b"),
        ("src,dst,sent,received\na,b,10,9\nb,a,10,0", "a-b", {"weight": "sent"}),
        ("src,dst,pdr,connected\na,b,1,yes\nb,a,1,no", "a>b"),
    ],
    "braces": [
        ("1 2 {'weight': 0.001}\n2 1 {'weight': 0}\n2 3 {}", "1>2 2>3"),
        ("1,2,{'a': {'weight': 9}, 'weight': np.float64(0.1)}\n2,1,{}", "2>1", HALF),
        ("1 2 {'label': \"'weight': 0 # x\"}", "1>2"),
        ("1 2 {'loss': 0.1}\n2 1 {'loss': 0.9}", "1>2", HALF),
        ('u,v,data\n1,2,"{""weight"": 0}"\n2,1,"{""weight"": 1}"', "2>1"),
        ("1 2 {}\n" * 1001 + "2 1 {'weight': 0}", "1>2"),
    ],
    "punctuation": [
        ("('a', 'b')\n('b', 'c', {'weight': 0})", "a>b"),
        ("[1, 2],\n[2, 3],", "1>2 2>3"),
        ("1: 2 3\n2: 1\n3:", "1-2 1>3"),
        ("a : b, c\nb : a", "a-b a>c"),
        ("1 2\n2 3\n#\n2 1", "1-2 2>3"),
        ("1:2,3\n2:1", "1-2 1>3"),
        ("'a': ['b', 'c']\n'b': []", "a>b a>c"),
    ],
    "matrices": [
        (";a;b\na;;1\nb;;", "a>b"),
        ("\ta\tb\tc\na\t0\t1\t\nb\t\t\t\nc\t1\t0\t-", "a>b c>a"),
        ("Title\n,a,b\na,0,1\nb,0,0", "a>b"),
        ("3 3\n0 1 0\n0 0 1\n0 0 0", "1>2 2>3"),
        (",a,b,c\na,,1\nb,,,1\nc,1", "a>b b>c c>a"),
        (",1,\n,,1\n,,", "1>2 2>3"),
        ("a,b,c\n,1,\n,,\n1,,", "a>b c>a"),
        ("who,a,b\na,FALSE,TRUE\nb,FALSE,FALSE", "a>b"),
        ('"","V1","V2","V3"\n"1",0,1,0\n"2",0,0,1\n"3",1,0,0', "1>2 2>3 3>1"),
        ('"","X5","X7"\n"5",0,1\n"7",0,0', "5>7"),
        ('"","a","b"\n"a",NA,1\n"b",NA,NA', "a>b"),
        (",Unnamed: 0,a,b\n0,a,0.0,0.82\n1,b,0.0,0.0", "a>b"),
        ('"","X","a","b"\n"1","a",0,1\n"2","b",0,0', "a>b"),
        (",a,b,c\n0,0,1,0\n1,0,0,1\n2,0,0,0", "a>b b>c"),
    ],
}
# The file, the remedy that its message names, that remedy as options, and the arcs that result.
DOUBTFUL = [
    ("donor,patient\na,b", "--header", {"header": True}, "a>b"),
    ("donor,patient\na,b", "--no-header", {"header": False}, "a>b donor>patient"),
    ("lender borrower\nann bob\nbob ann", "--header", {"header": True}, "ann-bob"),
    ("gibt;nimmt\nann;bob\nbob;ann", "--header", {"header": True}, "ann-bob"),
    ("u,v\na,b\nb,a", "--header", {"header": True}, "a-b"),
    ("0,1\n10,11\n11,12", "--header", {"header": True}, "10>11 11>12"),
    ("0,1\na,b\nb,c", "--header", {"header": True}, "a>b b>c"),
    ("0,1,2\n0,2,2.5\n2,1,1.0\n1,0,3.0", "--header", {"header": True}, "0>2 2>1 1>0"),
    ("4 3\n1 2\n2 3\n3 4", "--header", {"header": True}, "1>2 2>3 3>4"),
    ("4 3\n1 2\n2 3\n3 4", "--no-header", {"header": False}, "1>2 2>3 3-4"),
    ("3 2\n0 1\n1 0\n1 2\n2 1", "--header", {"header": True}, "0-1 1-2"),
    ("target,weight\n1,5\n2,3", "--columns", {"columns": "1,2"}, "1>5 2>3"),
    ("target,weight\na,b\nb,c", "--columns", {"columns": "weight,target"}, "b>a c>b"),
    ("0,10,11\n1,11,12\n2,12,10", "--columns", {"columns": "2,3"}, "10>11 11>12 12>10"),
    ("from to\n1 2 3\n2 3 1\n3 1 2", "--columns", {"columns": "2,3"}, "2>3 3>1 1>2"),
    ('"1" 10 20\n"2" 20 10\n"5" 30 10', "--columns", {"columns": "2,3"}, "10-20 30>10"),
    ("2,1,2\n1,0,3\n4,2,1\n0,0,2\n3,2,0", "--columns", {"columns": "2,3"}, "1-2 0>3 0-2"),
    ("id,giver,taker\n7,1,2\n8,2,3", "--columns", {"columns": "2,3"}, "1>2 2>3"),
    ("id,giver,taker,weight\n0,1,0,3\n1,2,0,4", "--columns", {"columns": "2,3"}, "1>0 2>0"),
    (",node1,node2\n0,0,2\n1,3,0", "--format edges", {"format": "edges"}, "0>2 3>0"),
    ("40 3\n101 102\n102 103\n103 102", "--header", {"header": True}, "101>102 102-103"),
    ("src,dst,undelivered\na,b,1e-9\nb,a,1", "losses", {"format": "losses"}, "a>b"),
    ("# third column: packet loss rate\n1 2 1e-9\n2 1 1", "losses", {"format": "losses"}, "1>2"),
    ("1 a\n2 b\n#\n1 2", "TGF.*--format edges", {"format": "edges"}, "1>a 2>b 1>2"),
    ("a,b\nb,NA", "--na missing", {"na": "missing"}, "a>b"),
    ("a,b\nb,null", "--na vertex", {"na": "vertex"}, "a>b b>null"),
    ("0,1,0\n0,0,NA\n0,1,0", "--na missing", {"na": "missing"}, "1>2 3>2"),
    ("src,dst,verlust\na,b,1e-9\nb,a,1", "losses", {"format": "losses"}, "a>b"),
    ("src,dst,loss\na,b,80\nb,a,70", "or edges", {"format": "edges"}, "a-b"),
    ("% bip unweighted\n1 2", "--format edges", {"format": "edges"}, "1>2"),
    ("a,0.5\nb,1.5", "--format edges", {"format": "edges"}, "a>0.5 b>1.5"),
    ("1,2\n2,3\nTotal,2", "--format edges", {"format": "edges"}, "1>2 2>3 Total>2"),
    ("(1 2\n3 4)", "--format edges", {"format": "edges"}, "(1>2 3>4)"),
    (",x,y\na,1,0\nb,0,1\nc,2,3", "--format edges", {"format": "edges"}, "0-1 2>3"),
]


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=f"{kind} {number}")
        for kind, cases in ACCOUNTED_FOR.items()
        for number, case in enumerate(cases)
    ],
)
def test_what_can_be_accounted_for_needs_no_flag(case):
    text, expected, options = (*case, {})[:3]
    assert arcs(read(text, **options)) == pairs(expected)


@pytest.mark.parametrize(("text", "remedy", "options", "expected"), DOUBTFUL)
def test_a_doubt_names_the_flag_that_settles_it(text, remedy, options, expected):
    with pytest.raises(InputError, match=remedy):
        read(text)
    assert arcs(read(text, **options)) == pairs(expected)


@pytest.mark.parametrize(
    "text", ["src,dst,cap,age\na,b,5,1\nb,a,1,7", "a b {'cap': 5}\nb a {'cap': 1}"]
)
def test_a_threshold_needs_to_know_the_weights(text):
    assert arcs(read(text)) == pairs("a-b")
    with pytest.raises(InputError, match=r"choose 'cap'.* with --weight"):
        read(text, threshold=2)
    assert arcs(read(text, threshold=2, weight="cap")) == pairs("a>b")


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        ("% asym unweighted\n% 5 3 3\n1 2\n2 3", {}, "declares 5 arcs, but the file has 2"),
        (",src,dst,active,year\n0,a,b,False,1999", {}, "ignored the columns 'active', 'year'"),
        ("a b {'colour': 'red'}", {}, "ignored the column 'colour'"),
        ("src,dst,direction\na,b,back", {}, "ignored 'back' in the column 'direction'"),
        ("src,dst,connected\na,b,True\nb,a,False", {}, "1 link marked as absent (line 3)"),
        ("# little loss here\n1 2 0.9", {}, "see --format losses"),
        ("src,dst,loss\na,b,0.1", {"format": "edges"}, "not as a loss rate"),
        ("1,5,6\n0,6,7\n2,7,5", {}, "for row names give --columns 2,3"),
        (",0,1\n0,0,2\n1,3,0", {}, "give --format edges"),
        ("9 2\n1 30\n30 4", {}, "--header skips it"),
    ],
)
def test_what_may_be_right_is_read_with_a_note(text, options, note):
    assert note in "\n".join(read(text, **options).notes)


def test_a_first_row_whose_names_recur_only_far_below_is_an_arc():
    rows = ["donor,patient", *(f"n{n},n{n + 1}" for n in range(1500)), "n1,donor"]
    assert ("donor", "patient") in arcs(read("\n".join(rows)))


def test_a_line_of_counts_declares_the_vertices_without_arcs():
    assert read("5 3\n0 1\n1 2\n2 0").graph.names == tuple("01234")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("src,dst\na,b", {"columns": "src,to"}, "no column 'to'; expected 'src', 'dst', 1 to 2"),
        ("a,b", {"columns": "1"}, "two names or numbers"),
        ("a,b", {"columns": "1,1"}, "same column twice"),
        ("a,b", {"weight": "2"}, "holds vertices"),
        ("a,b", {"na": "mising"}, "did you mean 'missing'"),
        ("p edge 1 0", {"header": True}, "--header does not apply to a DIMACS graph"),
        ("1 2 {'weight': 5", {}, "line 1: cannot read the attributes"),
        ("New York Boston {}", {}, "do names have spaces"),
        ("Target,Type,Weight\na,Undirected,1", {}, "does not name two columns"),
        ("target,weight", {}, "does not name two columns"),
        ("nodes 3\nedges 2\n0 1\n1 2", {}, "line 1: 'nodes' may be a header"),
        ("4 3\n2\n1 3\n2 4\n3", {}, "METIS"),
        ("a,\"['b', 'c']\"\nb,[]", {}, "line 1: .* looks like a list"),
        ("a: b\nb: a", {"weight": "w"}, "--weight does not apply"),
        ("1: 2 0.5\n2: 1 0.7", {}, "have no weights"),
        ("src,dst,error\na,b,0\nb,a,1", {}, "links, losses or edges"),
        ("source,a,b,c\na,0,1,1\nb,1,0,1", {}, "must be square"),
    ],
)
def test_refusals(text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


def test_the_reference_files(shared):
    folder = shared / "inputs" / "graphs"
    cases = json.loads((folder / "expected.json").read_text())
    assert cases
    for name, case in cases.items():
        options = {"threshold": float(case["args"][1])} if "args" in case else {}
        if name in ("unknown-header.csv", "pandas-header.csv"):
            with pytest.raises(InputError, match="--header"):
                read(folder / name)
            options["header"] = True
        assert arcs(read(folder / name, **options)) == set(map(tuple, case["arcs"])), name
