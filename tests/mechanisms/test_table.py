"""A mechanism is one module and one row."""

import ast
import subprocess
import sys
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest
from support.checking import numbered
from support.made_up_rule import ROW

import bidcast
from bidcast.mechanisms import CODES, MECHANISMS, RULES, find, register
from bidcast.rules.vcg.linear.part import LIMITS

pytestmark = pytest.mark.quick


@pytest.fixture
def halves():
    register(ROW)
    yield
    MECHANISMS.remove(ROW)
    del RULES[ROW.rule]


def test_a_rule_from_outside_is_solved_verified_explained_and_compared(halves):
    instance = numbered((0.6, 2), (0.9, 1, 3), (0.95, 2))
    outcome = bidcast.solve(instance, "pairs", "halves")
    assert [client.payment for client in outcome.clients] == [0.5, 0.5, 0]

    assert bidcast.verify(instance, outcome).ok
    cheap = outcome.clients[0]._replace(payment=Decimal("0.4"))
    wrong = replace(outcome, clients=(cheap, *outcome.clients[1:]), revenue=Decimal("0.9"))
    (violation,) = bidcast.verify(instance, wrong).violations
    assert "it loses with a bid of that" in violation.reason

    winner, loser = (bidcast.explain(instance, outcome, id) for id in ("c1", "c3"))
    assert winner.sentences[-1] == "No rival set that price: c1 goes halves."
    assert loser.winning_bid == 1
    assert "c1 goes halves" in bidcast.report(instance, outcome)
    assert bidcast.audit(instance, "pairs", "halves").ok

    compared = bidcast.compare(instance, time_limit=None).mechanisms
    assert [entry.welfare for entry in compared if entry.rule == "halves"] == [0.5]


def test_nothing_outside_the_table_compares_the_name_of_a_code_or_a_rule():
    source = Path(bidcast.__file__).parent
    found = []
    for path in source.rglob("*.py"):
        if path.relative_to(source).parts[0] == "mechanisms":
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            # audit's --payments has a value that is spelt like a rule.
            if isinstance(node, ast.Compare) and ast.unparse(node.left) != "payments":
                words = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                found += [(path.name, word) for word in words & {*CODES, *RULES}]
    assert found == []


def test_the_table_agrees_with_the_solver_on_the_size_of_a_linear_code():
    assert CODES["linear"].most_clients == LIMITS[2].requests


def test_only_a_caller_that_can_seal_lots_gets_a_sealed_mechanism():
    with pytest.raises(bidcast.InputError, match=r"needs sealed lots.*use erasure/vcg"):
        find("erasure", "cost-share")
    assert find("erasure", "cost-share", sealing=True).sealed
    assert not find("erasure").sealed


def test_the_table_loads_no_solver():
    script = "import sys, bidcast.mechanisms; print(*{'numpy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], timeout=60).strip() == b""
