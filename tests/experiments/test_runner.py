import statistics
from math import isnan, sqrt

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidcast import InputError, LimitError, generate, solve
from bidcast.experiments import journal, runner, trials
from bidcast.experiments.estimates import estimate
from bidcast.experiments.runner import Experiment, Series
from bidcast.experiments.sweeps import runs_csv, summary_csv
from bidcast.experiments.trials import Batch, Options, Setting, Trial

SMALL, LARGE = Setting("paper", 8, 3), Setting("radio", 100)
PLAN = [Series(SMALL, ("mixed/greedy", "pairs/vcg"), 30), Series(LARGE, ("cycles/sqrt",), 15)]


def finished(folder, plan=PLAN, seed=0, progress=None, jobs=1, **options):
    folder.mkdir(exist_ok=True)
    experiment = Experiment(plan, Options(**options), seed=seed, jobs=jobs)
    experiment.run(folder, progress)
    return experiment


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return runs_csv(finished(tmp_path_factory.mktemp("expected")))


@pytest.fixture
def computed(monkeypatch):
    """The trials that this process computes."""
    seen = []

    def recording(batch):
        seen.extend(batch.trials)
        return trials.run_batch(batch)

    monkeypatch.setattr(runner, "run_batch", recording)
    return seen


def test_measures_are_those_of_a_plain_solve(tmp_path):
    experiment = finished(tmp_path, payments=True, max_width=3)
    trials = list(experiment.trials(PLAN[0]))
    assert trials
    for trial in trials:
        instance = generate("paper", 8, held=3, seed=trial.seed)
        outcome = solve(instance, *trial.mechanism.split("/"), max_width=3)
        bids = {client.id: sum(client.bids.values()) for client in instance.clients}
        served = [bids[client.id] for client in outcome.clients if client.served]
        sent = len(outcome.transmissions)
        highest = sorted(bids.values(), reverse=True)[:sent]
        amounts = [amount * 10**6 for amount in (outcome.welfare, sum(served), sum(highest))]
        takings = outcome.revenue * 10**6, (outcome.revenue - sent) * 10**6
        assert experiment.result(trial) == (*amounts, sent, len(served), *takings)


def test_every_run_has_its_own_instance_and_the_seed_changes_them_all():
    settings = (SMALL, SMALL._replace(held=4), SMALL._replace(clients=9), LARGE)
    seeds = [s.seed(seed, run) for s in settings for seed in range(12) for run in range(12)]
    assert len(set(seeds)) == len(seeds)


def test_worker_processes_give_identical_numbers(tmp_path, expected):
    assert runs_csv(finished(tmp_path, jobs=3)) == expected


def test_an_interrupted_run_resumes_and_repeats_nothing(tmp_path, expected, computed):
    def interrupt(stage, done, total):
        assert total == 75
        if done > 55:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        finished(tmp_path, progress=interrupt)
    assert len(computed) == 60
    assert runs_csv(finished(tmp_path)) == expected
    assert len(computed) == len(set(computed)) == 75


def test_a_torn_journal_loses_only_its_last_batch(tmp_path, expected, computed):
    finished(tmp_path)
    path = tmp_path / journal.NAME
    path.write_bytes(b"\xff\0 rubbish\n" + path.read_bytes()[:-7])
    for repeated in (5, 0):
        computed.clear()
        assert runs_csv(finished(tmp_path)) == expected
        assert len(computed) == repeated


def test_a_larger_plan_builds_on_a_smaller_one(tmp_path, expected, computed):
    finished(tmp_path, [Series(SMALL, ("pairs/vcg",), 7)], time_limit=1000)
    assert runs_csv(finished(tmp_path)) == expected
    assert len(computed) == 75


@pytest.mark.parametrize("change", [{"seed": 1}, {"max_width": 2}, {"payments": True}, {}])
def test_results_of_other_options_or_versions_are_not_reused(
    tmp_path, monkeypatch, computed, change
):
    plan = [Series(SMALL, ("mixed/greedy",), 4)]
    finished(tmp_path, plan)
    if not change:
        monkeypatch.setattr(journal, "version", lambda: "newer")
    finished(tmp_path, plan, **change)
    assert len(computed) == 8


def test_a_worker_of_another_version_refuses():
    with pytest.raises(InputError, match="same versions"):
        trials.run_batch(Batch([Trial(SMALL, 0, "pairs/vcg")], Options(), "older"))


def test_one_stopped_auction_blanks_its_mean_and_runs_again_later(tmp_path, monkeypatch, expected):
    def stop_the_first(batch):
        results = trials.run_batch(batch)
        return ["out of time", *results[1:]] if batch.trials[0].setting == LARGE else results

    with monkeypatch.context() as patch:
        patch.setattr(runner, "run_batch", stop_the_first)
        experiment = finished(tmp_path)
    assert list(experiment.failures.values()) == ["out of time"] * 2
    assert summary_csv(experiment).endswith("cycles,sqrt,0" + "," * 14 + "\n")
    assert runs_csv(finished(tmp_path)) == expected


def test_a_plan_past_the_limit_is_refused():
    with pytest.raises(LimitError, match="auctions"):
        Experiment([Series(SMALL, ("pairs/vcg",), runner.MAX_TRIALS + 1)], Options(), seed=0)


@given(st.lists(st.integers(0, 10**15), min_size=2))
def test_estimates_agree_with_the_statistics_module(samples):
    mean, stderr = estimate(samples)
    assert mean == pytest.approx(statistics.mean(samples) / 1e6)
    assert stderr == pytest.approx(statistics.stdev(samples) / sqrt(len(samples)) / 1e6)
    assert estimate(reversed(samples)) == (mean, stderr)


def test_one_run_has_no_error_to_report():
    assert isnan(estimate([5]).stderr)
    assert estimate([1_500_000]).cells() == ("1.500000", "")
