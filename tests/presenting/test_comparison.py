import json
import time

import pytest
from support.checking import BUNDLE, COMBINER, LONE_PAIR, NAMES

import bidcast
from bidcast import InputError
from bidcast.auction import run_auction
from bidcast.checking import reruns
from bidcast.presenting.comparison import compare
from bidcast.runtime.clock import CLOCK


def test_every_mechanism_has_the_figures_of_its_own_solve(example):
    instance = bidcast.load(example)
    result = compare(instance, max_width=2, time_limit=None)
    assert sorted(f"{entry.code}/{entry.rule}" for entry in result.mechanisms) == sorted(NAMES)
    for entry in result.mechanisms:
        outcome = bidcast.solve(instance, entry.code, entry.rule, max_width=2)
        served = sum(client.served for client in outcome.clients)
        assert entry[2:7] == (
            "done",
            outcome.welfare,
            len(outcome.transmissions),
            served,
            outcome.revenue,
        )
    welfare = [entry["welfare"] for entry in json.loads(json.dumps(result.to_dict()))["mechanisms"]]
    assert welfare == sorted(welfare, reverse=True)


def test_mechanisms_that_do_not_apply_are_listed_with_the_reason():
    assert "cycles/sqrt: needs a unicast instance" in str(compare(COMBINER, time_limit=None))
    result = compare(BUNDLE, time_limit=None, payments=False)
    assert "mixed/greedy: cannot price a bundle" in str(result)
    done = [entry for entry in result.mechanisms if entry.status == "done"]
    assert {entry.code for entry in done if entry.rule not in ("vcg", "lp")} == {"erasure"}
    assert sum(entry.rule == "lp" for entry in done) == 4


def test_running_out_of_time_is_a_row_and_not_an_error():
    result = compare(LONE_PAIR, time_limit=1e-9)
    assert {entry.status for entry in result.mechanisms} == {"limit"}
    assert "linear/vcg: the time limit of 1e-09 s ran out" in str(result)


def test_compilation_counts_towards_neither_time_nor_limit(monkeypatch):
    monotonic, skipped = time.monotonic, []

    def compiling(*args, **options):
        with CLOCK.paused():
            skipped.append(10_000)
        return run_auction(*args, **options)

    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + sum(skipped))
    monkeypatch.setattr(CLOCK, "_lost", CLOCK._lost)  # restored with the real time
    monkeypatch.setattr(reruns, "run_auction", compiling)
    result = compare(LONE_PAIR, time_limit=5_000)
    assert len(skipped) >= len(result.mechanisms) > 0
    assert all(entry.seconds < 5_000 for entry in result.mechanisms)


@pytest.mark.parametrize("options", [{"field": 6}, {"max_width": 0}, {"time_limit": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        compare(LONE_PAIR, **options)
