"""The commands verify, audit, explain and compare."""

import json

import pytest
from support.checking import EXAMPLE_1, LONE_PAIR
from typer.testing import CliRunner

import bidcast
from bidcast.cli.app import build_app

pytestmark = pytest.mark.quick


def run(*args, **options):
    """In this process, which spares each call the start of Numba."""
    words = [str(arg) for arg in args]
    return CliRunner().invoke(build_app(words[0]), words, **options)


@pytest.fixture
def saved(tmp_path, example):
    path = tmp_path / "outcome.json"
    path.write_text(bidcast.solve(bidcast.load(example)).to_json())
    return path


def test_verify_exits_0_and_then_1(cli, example, saved):
    passed = run("verify", example, "-", "--all", "--json", input=saved.read_text())
    assert (passed.exit_code, json.loads(passed.stdout)["ok"]) == (0, True)
    outcome = json.loads(saved.read_text())
    outcome["clients"][0]["payment"] += 0.000001
    saved.write_text(json.dumps(outcome))
    failed = cli("verify", example, saved)
    assert (failed.returncode, failed.stderr) == (1, "")
    assert "client 'attic' pays 0.250001, but it still wins" in failed.stdout


def test_verify_takes_the_outcomes_cost_only_for_a_table(tmp_path):
    outcome = bidcast.solve(bidcast.Instance(LONE_PAIR.clients, cost=1.2)).to_json()
    (tmp_path / "pair.csv").write_text("id,wants,has,bid\nc1,d1,d2,0.7\nc2,d2,d1,0.6\n")
    (tmp_path / "pair.json").write_text(LONE_PAIR.to_json())
    assumed = run("verify", tmp_path / "pair.csv", "-", input=outcome)
    assert (assumed.exit_code, "1.2, is assumed" in assumed.stderr) == (0, True)
    assert "right for mixed/greedy with cost 1.2:" in assumed.stdout
    assert run("verify", tmp_path / "pair.csv", "-", "--cost", 1, input=outcome).exit_code == 1
    assert run("verify", tmp_path / "pair.json", "-", input=outcome).exit_code == 1
    assert run("verify", tmp_path / "pair.json", "-", "--cost", 1.2, input=outcome).exit_code == 0


def test_verify_fails_on_other_terms_than_those_given(example, saved):
    right = {"--code": "mixed", "--rule": "greedy", "--max-width": 8, "--field": 2, "--split": 1}
    wrong = {"--code": "pairs", "--rule": "vcg", "--max-width": 2, "--field": 3, "--split": 2}
    for flag in right:
        assert run("verify", example, saved, flag, right[flag]).exit_code == 0
        assert run("verify", example, saved, flag, wrong[flag]).exit_code == 1


@pytest.mark.parametrize("kind", ["twins", "coalitions"])
def test_audit_exits_1_for_a_joint_lie(kind):
    result = run("audit", "-", f"--{kind}", "--json", input=LONE_PAIR.to_json())
    assert result.exit_code == 1
    assert json.loads(result.stdout)[kind]["lies"]


def test_audit_exits_1_only_for_a_violation():
    honest = run("audit", "-", input=EXAMPLE_1.to_json())
    assert honest.exit_code == 0
    assert "Exhaustive over holdings" in honest.stdout
    flags = ["--payments", "vcg", "--client", "c1", "--json"]
    lying = run("audit", "-", *flags, input=EXAMPLE_1.to_json())
    assert lying.exit_code == 1
    assert json.loads(lying.stdout)["lies"][0]["lying"]["bids"] == {"d1": 0.7}


@pytest.mark.parametrize("rule", ["greedy", "vcg"])
def test_explain_takes_the_options_of_solve(rule):
    flags = ["--code", "pairs", "--rule", rule, "--cost", "1.2", "--json"]
    result = run("explain", "-", "c1", *flags, input=LONE_PAIR.to_json())
    assert json.loads(result.stdout)["price"] == 0.6


def test_compare_prints_a_table(example):
    result = run("compare", example, "--time-limit", 1000)
    assert result.exit_code == 0
    header = "mechanism welfare transmissions served revenue seconds"
    assert header.split() in [line.split() for line in result.stdout.splitlines()]
    starved = run("compare", example, "--time-limit", 1e-9)
    assert "Reached a limit" in starved.stdout
    assert isinstance(starved.exception, bidcast.LimitError)


def test_bad_usage_is_an_input_error(example, saved):
    for args in (
        ["verify", "-", "-"],
        ["verify", saved, example],
        ["verify", example, saved, "--all", "--samples", 3],
        ["audit", example, "--payments", "free"],
        ["explain", example, "nobody"],
        ["compare", example, "--field", 6],
    ):
        assert isinstance(run(*args).exception, bidcast.InputError), args
