"""``simulate``: viewers, losses, bills and comparisons, against cases worked out by hand."""

import json
import runpy
import threading
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bidcast
from bidcast import InputError, LimitError, simulate
from bidcast.auction import check_terms
from bidcast.broadcast import Offer, Video
from bidcast.experiments.simulation import runs, simulating
from bidcast.experiments.simulation.station import Bid, Station, uncoded
from bidcast.mechanisms import MECHANISMS
from bidcast.rounds.solving import built_in_auction

SMALL = {"viewers": 4, "rounds": 40, "loss": 0.3, "runs": 3}
TOGETHER = {"viewers": 2, "rounds": 12, "stagger": 0, "segments": 4, "loss": 0}


def column(rows, measure):
    return [row[measure] for row in rows]


def bills(simulation):
    return [row["bill"] for row in simulation.viewers if row["mechanism"] != "uncoded"]


@st.composite
def rounds_of_bids(draw):
    chunks = draw(st.lists(st.integers(0, 4), min_size=1, max_size=7))
    return [
        Bid(
            viewer=viewer,
            chunk=chunk,
            amount=draw(st.sampled_from([0, 3, 4, 6, 9, 12, 20])),
            has=frozenset(draw(st.sets(st.sampled_from(chunks))) - {chunk}),
        )
        for viewer, chunk in enumerate(chunks)
    ]


def station(code="mixed", max_width=8, limit=None):
    auction = built_in_auction(check_terms(code, "greedy", max_width, 2, True), "round")
    return Station(auction, cost=12, limit=limit)


def essence(broadcast):
    paid = {viewer: price for viewer, price in broadcast.payments.items() if price}
    return sorted(map(sorted, broadcast.transmissions)), broadcast.winners, paid


@settings(max_examples=2 * settings().max_examples)
@given(rounds_of_bids())
def test_sparing_the_solver_changes_nothing(bids):
    assert essence(station().broadcast(bids)) == essence(station()._solve(tuple(bids)))
    assert essence(uncoded(bids, 12)) == essence(station("cliques", 1)._solve(tuple(bids)))


@given(rounds_of_bids(), st.integers(1, 3))
def test_a_limit_is_kept_and_binds_only_when_it_must(bids, limit):
    free, limited = station().broadcast(bids), station(limit=limit).broadcast(bids)
    assert len(limited.transmissions) <= limit
    if len(free.transmissions) <= limit:
        assert limited == free


def test_under_a_limit_equal_bidders_take_turns():
    options = TOGETHER | {"viewers": 3, "films": 3, "rounds": 9, "segments": 9}
    simulation = simulate(**options, policies=1, limit=1)
    assert column(simulation.viewers, "segments") == [3] * 6
    # A segment plays for two rounds, and one comes in every third.
    assert column(simulation.viewers, "stalls")[:3] == [2, 2, 2]


def test_viewers_of_one_film_share_its_cost():
    (coded, _) = simulate(**TOGETHER, policies=[0.7, 0.6]).runs
    assert (coded["transmissions"], coded["segments"], coded["stalls"]) == (4, 8, 0)
    assert (coded["welfare"], coded["revenue"]) == (Decimal("1.2"), Decimal("2.8"))
    assert bills(simulate(**TOGETHER, policies=[0.7, 0.6])) == [1.6, 1.2]
    assert simulate(**TOGETHER, films=2, policies=[0.7, 0.6]).runs[0]["segments"] == 0


def test_a_viewer_keeps_what_it_overhears_unless_that_is_sealed():
    options = TOGETHER | {"policies": [1, lambda now: None]}
    assert column(simulate(**options).viewers, "segments")[:2] == [4, 4]
    assert column(simulate("erasure/cost-share", **options).viewers, "segments")[:2] == [4, 0]


def test_a_winner_that_cannot_decode_pays_nothing_and_waits_on():
    simulation = simulate(**TOGETHER | {"loss": [0, 1]}, films=2, policies=1)
    assert bills(simulation) == [4, 0]
    assert simulation.runs[0]["transmissions"] == 4 + 12


def test_each_viewer_loses_at_its_own_rate():
    options = {"viewers": 2, "films": 2, "rounds": 1000, "stagger": 0, "segments": 1000}
    simulation = simulate([], **options, loss=[0.1, 0.6], policies=1)
    assert column(simulation.viewers, "segments") == pytest.approx([900, 400], abs=45)


def test_loss_makes_room_for_coding():
    (saved,) = simulate(viewers=6, films=6, rounds=60, loss=0.3, runs=4).differences
    assert saved["transmissions"] < -3 * saved["transmissions_stderr"] < 0


def test_stalls_are_those_that_video_counts_itself():
    scenario = simulating.check_scenario(
        viewers=3,
        rounds=60,
        films=3,
        stagger=9,
        segment=2,
        segments=20,
        loss=0.65,
        limit=None,
        cost=1,
        pricing="round",
    )
    run = runs.Run(scenario, None, [Video(2)] * 3, seed=1)
    totals = run.totals().viewers
    assert sum(viewer.stalls for viewer in totals) > 3
    for viewer, ours in zip(run.viewers.each, totals, strict=True):
        video = viewer._policy
        video.observe(60 - viewer.start, viewer.player.ready, 20)
        assert (video.stalls, video.stalled) == (ours.stalls, ours.stalled)


class From:
    """Bids one amount for the earliest segment, from some second on."""

    def __init__(self, second, amount):
        self.second, self.amount = second, amount

    def __call__(self, now):
        return Offer(now.earliest, self.amount) if now.elapsed >= self.second else None


@pytest.mark.parametrize(("joins", "bill"), [(0, 0.6), (2, 1.3), (3, 2), (9, 2)])
def test_a_window_ends_when_the_segment_is_due_to_play(joins, bill):
    # The first viewer buys segment 0 in round 0, when it is due, and segment 1 in round 1, which
    # is due in round 2. Without that purchase, the other would offer 0.7 for it once it joins.
    options = TOGETHER | {"segments": 2, "policies": [1, From(joins, 0.7)]}
    assert bills(simulate(**options, pricing="window"))[0] == bill
    assert bills(simulate(**options))[0] == (2 if joins else 0.6)


def test_a_window_opens_with_the_first_bid():
    def leaves_at_once(now):
        return None if now.elapsed else Offer(now.earliest, 0.6)

    def raises_its_bid(now):
        return Offer(now.earliest, 1 if now.losses else 0.1)

    options = TOGETHER | {"segments": 1, "policies": [raises_its_bid, leaves_at_once]}
    assert [bills(simulate(**options, pricing=p))[0] for p in ("round", "window")] == [1, 0.4]


def test_the_pricing_changes_only_the_bills_and_lowers_them():
    change = simulate(**SMALL, pricing="window").minus(simulate(**SMALL))
    assert all(row["revenue"] < 0 for row in change.runs)
    assert all(row["bill"] <= 0 for row in change.viewers)
    assert {row[key] for row in change.runs for key in ("transmissions", "welfare", "stalls")} == {
        0
    }


def test_differences_are_paired_by_seed():
    simulation = simulate(**SMALL)
    coded, plain = (column(simulation.runs[at : at + 3], "transmissions") for at in (0, 3))
    gaps = [a - b for a, b in zip(coded, plain, strict=True)]
    mean = sum(gaps) / 3
    stderr = (sum((gap - mean) ** 2 for gap in gaps) / 6) ** 0.5
    (row,) = simulation.differences
    assert (row["transmissions"], row["transmissions_stderr"]) == pytest.approx((mean, stderr))
    assert simulate(**SMALL, seed=1).runs != simulation.runs == simulate(**SMALL).runs
    with pytest.raises(InputError, match="same seed"):
        simulation.minus(simulate(**SMALL, seed=1))


def test_every_solver_and_a_users_function_serve_viewers():
    def narrow(instance):
        return bidcast.solve(instance, "cliques", max_width=1)

    names = [row.name for row in {row.module: row for row in MECHANISMS}.values()]
    options = {"viewers": 3, "films": 3, "rounds": 10, "segments": 2, "loss": 0.2}
    simulation = simulate([*names, narrow], **options, policies=5)
    assert column(simulation.summary, "mechanism") == [*names, "custom/narrow", "uncoded"]
    assert set(column(simulation.summary, "segments")) == {6}
    assert simulation.differences[-1]["revenue"] == 0


def test_a_folder_resumes_until_a_policy_changes(tmp_path, monkeypatch):
    done = []

    def counting(batch):
        done.extend(batch.trials)
        return runs.run_batch(batch)

    monkeypatch.setattr(simulating, "run_batch", counting)
    simulate(**SMALL | {"runs": 2}, out=tmp_path)
    resumed = simulate(**SMALL, out=tmp_path)
    assert len(done) == 6
    assert (tmp_path / "runs.csv").read_text().count("\n") == 7
    for change in ({"policies": Video(2, prefetch=20)}, {"limit": 1}):
        done.clear()
        simulate(**SMALL, **change, out=tmp_path)
        assert len(done) == 6
    assert resumed.runs == simulate(**SMALL).runs


def test_a_folder_does_not_resume_when_viewers_swap_policies(tmp_path):
    def eager(now):
        return Offer(now.earliest, 1)

    def idle(now):
        return None

    options = TOGETHER | {"viewers": 3, "films": 3, "out": tmp_path}
    assert bills(simulate(**options, policies=[eager, eager, idle])) == [4, 4, 0]
    assert bills(simulate(**options, policies=[eager, idle, idle])) == [4, 0, 0]


class Uncopyable:
    def __init__(self):
        self.lock = threading.Lock()

    def __call__(self, now):
        return None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": 10}, "a chance from 0 to 1"),
        ({"loss": [0.1, 0.2]}, "2 values for 4 viewers"),
        ({"films": 5}, "films, with 4 viewers, must be"),
        ({"mechanisms": "mixed/lp"}, "with --films 4"),
        ({"mechanisms": "pairs/vcg", "pricing": "window"}, "needs the rule greedy or sqrt"),
        ({"mechanisms": lambda _: ([["mystery"]], {})}, "no chunk of this round"),
        ({"policies": "video"}, "a constant bid must be a finite number"),
        ({"policies": Uncopyable()}, "needs a copy of its policy"),
        ({"policies": lambda now: 0.5}, "must return an Offer or None"),
        ({"policies": lambda now: Offer(now.earliest._replace(number=0), 1)}, "not missing"),
    ],
)
def test_bad_options_and_answers_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**SMALL | options)


def test_a_simulation_past_the_limits_is_refused():
    with pytest.raises(LimitError):
        simulate(rounds=10**9)


def test_the_figure_shows_the_first_run():
    simulation = simulate(**SMALL | {"runs": 1}, limit=1)
    panels = simulation.figure(highlight=2).axes
    assert [line.get_ydata()[-1] for line in panels[4].lines] == bills(simulation)
    stalled = sum(len(line.get_xdata()) for line in panels[0].lines if line.get_marker() == "x")
    assert stalled == simulation.runs[0]["stalled"] > 0


def test_the_command_gives_the_same_numbers_from_worker_processes(cli, tmp_path):
    done = cli(
        *("simulate", "--viewers", 2, "--rounds", 30, "--loss", "0.1,0.3", "--runs", 2, "--json"),
        *("--policies", "video:10,0.9", "--jobs", 2, "--figure", tmp_path / "run.svg"),
    )
    expected = simulate(viewers=2, rounds=30, loss=[0.1, 0.3], runs=2, policies=[Video(2, 10), 0.9])
    assert json.loads(done.stdout) == expected.to_dict()
    assert "prefetch queue" in (tmp_path / "run.svg").read_text()


def test_the_example_finds_that_waiting_pays_the_first_viewer_only_by_round():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "waiting.py"))
    ((honest, by_round),) = example["gains"]([1], "round", runs=1)
    assert by_round["bill"] < -honest["bill"] / 3
    ((_, by_window),) = example["gains"]([1], "window", runs=1)
    assert by_window["bill"] > by_round["bill"] / 10
