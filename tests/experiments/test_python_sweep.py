"""``sweep`` from Python, on users' own mechanisms and instances."""

import csv
import itertools
import random
import runpy
import statistics
import threading
from decimal import Decimal
from functools import partial
from math import isnan
from pathlib import Path

import pytest
from support.checking import BOTH_OR_EITHER, COMBINER, ring

from bidcast import Client, InputError, Instance, generate, solve, sweep
from bidcast.cli.sweep import command
from bidcast.experiments import runner, trials
from bidcast.experiments.user_code import fingerprint

NAMES = itertools.count()


def rings(clients, seed):
    return ring(clients, Decimal(random.Random(seed).randint(50, 99)) / 100)


def narrow(instance, width=2):
    return solve(instance, "cliques", max_width=width)


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def computed(monkeypatch):
    seen = []

    def recording(batch):
        seen.extend(batch.trials)
        return trials.run_batch(batch)

    monkeypatch.setattr(runner, "run_batch", recording)
    return seen


def test_it_writes_the_files_of_the_command(tmp_path):
    command(tmp_path / "shell", clients=["6,9"], mechanisms=["pairs/vcg"], runs=4, seed=3, jobs=1)
    sweep("pairs/vcg", clients=[9, 6], runs=4, seed=3, out=tmp_path / "python")
    for name in ("summary.csv", "runs.csv"):
        assert (tmp_path / "shell" / name).read_text() == (tmp_path / "python" / name).read_text()


def test_own_mechanisms_and_generators_meet_the_same_instances():
    result = sweep(
        [narrow, "pairs/greedy"], [rings, "dense"], clients=[5, 6], runs=6, payments=True
    )
    assert len(result.runs) == 2 * 2 * 2 * 6
    for row in result.runs:
        make = (
            rings if row["workload"] == "rings" else lambda n, seed: generate("dense", n, seed=seed)
        )
        outcome = solve(make(row["clients"], row["seed"]), "pairs")
        assert (row["welfare"], row["revenue"]) == (outcome.welfare, outcome.revenue)
    first = result.summary[0]
    welfare = [float(row["welfare"]) for row in result.runs[:12:2]]
    assert (first["code"], first["rule"], first["runs"]) == ("custom", "narrow", 6)
    assert first["welfare"] == pytest.approx(statistics.mean(welfare))
    assert first["welfare_stderr"] == pytest.approx(statistics.stdev(welfare) / 6**0.5)
    assert "custom/narrow" in str(result)
    legend = result.figure().legends[0]
    assert [text.get_text() for text in legend.texts] == ["custom/narrow", "pairs/greedy"]


def test_given_instances_of_one_name_and_size_make_a_setting():
    given = {"rings": [ring(5, "0.55"), ring(6, 1), ring(5, 1)], "$odd^$": BOTH_OR_EITHER}
    result = sweep("linear", instances=given, split=2)
    cells = [
        (row["workload"], row["clients"], row["runs"], row["welfare"]) for row in result.summary
    ]
    assert cells == [("rings", 5, 2, 1.375), ("rings", 6, 1, 3), ("$odd^$", 5, 1, 0.5)]
    assert [row["instance"] for row in result.runs] == ["1", "3", "2", "1"]
    assert [row["uncoded_value"] for row in result.runs] == [Decimal("1.1"), 2, 3, None]
    assert isnan(result.summary[2]["uncoded_value"])
    result.figure().draw_without_rendering()  # as a formula, that name would fail


def test_an_uncoded_chunk_counts_for_all_who_want_it():
    (row,) = sweep("cycles", instances=COMBINER).runs
    assert (row["transmissions"], row["uncoded_value"]) == (2, Decimal("2.8"))


def test_the_command_takes_files_and_notices_a_change_to_one(tmp_path, computed, capsys):
    folder = tmp_path / "=traces"
    folder.mkdir()
    (folder / "a.json").write_text(ring(4, 1).to_json())
    for bid, welfare, trials_run in (("0.7", "0.4", 2), ("0.9", "0.8", 3)):
        (folder / "b.csv").write_text(f"id,wants,has,bid\na,x,y,{bid}\nb,y,x,{bid}\n")
        command(tmp_path / "out", [str(path) for path in sorted(folder.iterdir())], jobs=1)
        rows = rows_of(tmp_path / "out" / "runs.csv")
        assert [row["welfare"] for row in rows] == [welfare, "2"]
        assert (rows[0]["workload"], rows[0]["instance"]) == ("'=traces", str(folder / "b.csv"))
        assert len(computed) == trials_run
    assert "=traces" in capsys.readouterr().out


def test_it_resumes_until_a_function_changes(tmp_path, computed):
    def run(width, runs, top=1):
        def mine(instance):
            return narrow(instance, width)

        def workload(clients, seed):
            return ring(clients, top)

        computed.clear()
        sweep([mine, "pairs"], workload, clients=4, runs=runs, out=tmp_path)
        return [trial.mechanism for trial in computed]

    assert len(run(2, 2)) == 4
    assert run(2, 2) == []
    assert run(2, 3) == ["custom/mine", "pairs/greedy"]
    assert run(3, 3) == ["custom/mine"] * 3
    assert len(run(3, 3, top=2)) == 6


SOURCE = """
import threading
LIMITS, LOCK = {"reserve": 1, "names": {"a", "b", "c"}}, threading.Lock()
class Rule:
    scale = 2
    def __init__(self): self.shift = 3
    def __call__(self, instance): return helper(self.scale + self.shift)
def helper(x, y=4): return [x + y + 5 + LIMITS["reserve"] for _ in (LOCK, helper)]
"""


def test_a_fingerprint_follows_all_that_a_function_refers_to():
    def printed(source):
        namespace = {"__name__": "script"}
        exec(source, namespace)
        return fingerprint(namespace["Rule"]())

    changed = [SOURCE.replace(old, "9") for old in ("1", "2", "3", "4", "5", '"c"')]
    assert len({printed(source) for source in (SOURCE, *changed)}) == 7
    assert printed(f"# a remark\n\nUNUSED = 9\n{SOURCE}") == printed(SOURCE)
    assert fingerprint(partial(narrow, width=2)) != fingerprint(partial(narrow, width=3))


def test_worker_processes_take_lambdas_and_give_the_same_numbers():
    def run(**where):
        mechanisms = [lambda instance: solve(instance, "pairs"), "cycles"]
        workload = partial(
            lambda clients, seed, kind: generate(kind, clients, seed=seed), kind="dense"
        )
        return sweep(mechanisms, workload, clients=6, runs=3, instances=[COMBINER], **where).runs

    assert run(jobs=2) == run()


def test_a_function_that_cannot_travel_or_fails_says_so():
    lock = threading.Lock()
    with pytest.raises(InputError, match=r"cannot be sent to a worker.*jobs=1"):
        sweep(lambda instance: lock and solve(instance), clients=[5, 6], runs=1, jobs=2)
    with pytest.raises(ZeroDivisionError) as caught:
        sweep(lambda i: 1 / (6 - len(i)) and solve(i), clients=[5, 6], runs=1)
    assert "on paper with 6 clients and the seed" in caught.value.__notes__[0]


def test_a_mechanism_that_does_not_repeat_itself_gets_a_warning():
    rng = random.Random(0)
    with pytest.warns(UserWarning, match="does not repeat itself"):
        sweep(lambda instance: ([], {"c1": rng.random()}), clients=5, runs=2)


def test_a_limit_leaves_a_gap_and_a_reason():
    result = sweep([narrow, "pairs"], clients=5, runs=2, time_limit=1e-9)
    assert result.failure.startswith("a limit stopped 4 of the auctions")
    assert all(isnan(row["welfare"]) for row in result.summary)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mechanisms": []}, "no mechanism"),
        ({"mechanisms": [3]}, "must be a function"),
        ({"instances": []}, "nothing to sweep"),
        ({"instances": [3]}, "an Instance or a path"),
        ({"instances": Instance()}, "has no clients"),
        ({"instances": "absent.json"}, "absent.json"),
        (
            {"instances": [COMBINER, BOTH_OR_EITHER]},
            "instance '2': mixed/greedy cannot price offers",
        ),
        ({"instances": COMBINER, "bids": 1}, "built-in workloads only"),
        ({"workloads": lambda clients, seed: None}, "must return an Instance"),
        (
            {"workloads": lambda n, seed: Instance([Client(next(NAMES), {1: 1})])},
            "does not repeat itself",
        ),
        ({"workloads": [None]}, "unknown workload"),
        ({"split": 2}, "only linear/vcg takes a split"),
        ({"clients": "ten"}, "number of clients"),
        ({"out": 3}, "path of a folder"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_made(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        sweep(**{"mechanisms": "mixed", "out": tmp_path / "out", **options})
    assert not (tmp_path / "out").exists()


def test_all_is_every_mechanism_that_applies():
    result = sweep("all", instances=BOTH_OR_EITHER)
    assert [row["code"] for row in result.summary] == ["pairs", "cycles", "cliques"]


def test_the_example_goes_from_a_rule_to_its_audit_and_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "new_rule.py"), run_name="__main__")
    said = capsys.readouterr().out.splitlines()
    assert said[0].startswith("admit_only:")
    assert "The lie gains" in said[0]
    assert said[1] == "reserve: no lie found."
    assert len(rows_of(tmp_path / "reserve" / "summary.csv")) == 9
    assert (tmp_path / "reserve.png").read_bytes().startswith(b"\x89PNG")
