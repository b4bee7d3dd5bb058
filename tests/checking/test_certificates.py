import copy
from dataclasses import replace
from fractions import Fraction

import pytest
from support.index_coding import digraph, ring

import bidcast
from bidcast import ShortestCode

pytestmark = pytest.mark.quick

PENTAGON = ring(5, 1, 1)
# A proof for the pentagon, and the code that sends one XOR for each of its edges.
INEQUALITIES = [
    ([], ["d0"]),
    (["d0"], ["d3"]),
    ([], ["d2"]),
    (["d2"], ["d4"]),
    (["d3", "d4"], ["d0", "d2"]),
    (["d3", "d4"], ["d1"]),
]
HALVES = {
    "field": 2,
    "split": 2,
    "transmissions": [{f"d{k}#1": 1, f"d{(k + 1) % 5}#2": 1} for k in range(5)],
    "lower_bound": 5,
    "optimal": True,
    "rate": "5/2",
    "rate_bound": "5/2",
    "certificate": [
        {
            "requests": [{"client": f"c{k}", "chunk": f"d{k}"} for k in range(5)],
            "inequalities": [{"given": s, "added": i, "weight": "1/2"} for s, i in INEQUALITIES],
        }
    ],
}


def edited(*path, to):
    data = place = copy.deepcopy(HALVES)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = to
    return data


def reasons(data, instance=PENTAGON):
    found = bidcast.verify(instance, ShortestCode.from_dict(data))
    return " ".join(violation.reason for violation in found.violations)


def test_a_right_certificate_is_accepted_without_a_solver(monkeypatch):
    monkeypatch.setattr("highspy.Highs", None)
    found = bidcast.verify(PENTAGON, ShortestCode.from_dict(HALVES))
    assert found
    assert "no code of any split, linear or not, sends less" in str(found)


FIRST = "certificate", 0, "inequalities", 0


@pytest.mark.parametrize(
    ("path", "value", "reason"),
    [
        (["rate_bound"], "2500000000000000000001/1000000000000000000000", "proves a rate of 5/2"),
        (["lower_bound"], 6, "the bound is 6 at a split of 2"),
        (["rate"], "2", "the code's is 5/2"),
        (["certificate"], [], "its witness has 0 steps"),
        (["certificate"], HALVES["certificate"] * 2, "as does proof 2"),
        (["certificate", 0, "inequalities"], [], "does not add up"),
        (["certificate", 0, "requests", 0, "client"], "c1", "does not want 'd0'"),
        (["certificate", 0, "requests", 0, "client"], "nobody", "no such client"),
        ([*FIRST, "weight"], f"{10**30 - 1}/{2 * 10**30}", "does not add up"),
        ([*FIRST, "added"], ["d1"], "does not add up"),
        ([*FIRST, "added"], [], "adds 0 chunks"),
        ([*FIRST, "given"], ["other"], "not among its chunks"),
        (["transmissions", 0], {"d0#1": 1}, "cannot decode 'd1#2'"),
        (["transmissions", 0], {"d0": 1}, "not a sub-chunk at a split of 2"),
        (["split"], 3, "cannot decode 'd0#3'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_fault_is_named(path, value, reason):
    assert reason in reasons(edited(*path, to=value))


def test_a_proof_fails_where_a_client_holds_more():
    holdings = [[(k + 1) % 5, (k - 1) % 5] for k in range(5)]
    holdings[4].append(2)
    holdings[2].append(4)  # a triangle and an edge now cover it, so the rate is 2
    assert "does not add up" in reasons(HALVES, digraph(holdings))


def test_proofs_add_up_only_in_an_order_without_a_cycle():
    holdings = [[(k + 1) % 5, (k - 1) % 5] for k in range(5)]
    instance = digraph([[*holdings[0], 5], *holdings[1:], [0]])
    sixth = {"requests": [{"client": "c5", "chunk": "d5"}], "inequalities": []}
    data = {"field": 2, "transmissions": [{f"d{k}": 1} for k in range(6)], "rate_bound": "7/2"}
    before, after = [sixth, *HALVES["certificate"]], [*HALVES["certificate"], sixth]
    assert "holds 'd0', a chunk of proof 2" in reasons(data | {"certificate": before}, instance)
    assert "holds 'd5', a chunk of proof 2" in reasons(data | {"certificate": after}, instance)
    assert not reasons(data | {"certificate": after}, digraph([*holdings, [0]]))


@pytest.mark.parametrize("weight", [Fraction(-1), 0.5])
def test_a_weight_made_in_python_must_be_an_exact_fraction_of_0_or_more(weight):
    code = ShortestCode.from_dict(HALVES)
    (proof,) = code.certificate
    # Both sides of this one are equal, so the sum is the same whatever its weight.
    idle = bidcast.Inequality(("d0",), ("d0",), weight)
    padded = proof._replace(inequalities=(*proof.inequalities, idle))
    found = bidcast.verify(PENTAGON, replace(code, certificate=(padded,)))
    assert "no fraction of 0 or more" in found.violations[0].reason


@pytest.mark.parametrize(
    "bad", [2.5, "2.5", "-1/2", "1/0", "1e9999", "9" * 101, True, None], ids=str
)
def test_a_malformed_fraction_is_bad_input(bad):
    for path in (["rate_bound"], [*FIRST, "weight"]):
        with pytest.raises(bidcast.InputError, match="must be a fraction of 0 or more"):
            ShortestCode.from_dict(edited(*path, to=bad))
