"""Runs an experiment's auctions on workers, in batches, and skips those done in an earlier run.

A *trial* is one mechanism on one instance, or one run of a simulation.
Finished ones are kept in the output folder's journal.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from bidcast.experiments.cluster import cluster_workers
from bidcast.experiments.journal import Journal
from bidcast.experiments.local import Pending, RunBatch, Workers, local_workers
from bidcast.experiments.trials import (
    Batch,
    InstanceGenerator,
    Measures,
    Options,
    Setting,
    Trial,
    run_batch,
    version,
)
from bidcast.experiments.user_code import Portable, fingerprint
from bidcast.mechanisms.custom import CustomMechanism
from bidcast.model.errors import InputError, LimitError, whole_number
from bidcast.model.instance import Instance
from bidcast.runtime.budget import Progress
from bidcast.runtime.extras import require
from bidcast.runtime.threads import cores

MAX_TRIALS = 5_000_000
MAX_JOBS = 1024

# A batch is a fraction of a second: long beside handing it out, short beside losing it.
_BATCH_CLIENTS = 1000
_BATCH_RUNS = 25
_POLL_SECONDS = 0.2

T = TypeVar("T")
R = TypeVar("R")


class Runner:
    """Gets trials of any kind done, by local processes or on a cluster."""

    def __init__(self, jobs: int | None, scheduler: str | None) -> None:
        if scheduler is not None:
            if jobs is not None:
                raise InputError("give either --jobs or --scheduler, not both")
            if not scheduler.strip():
                raise InputError("the scheduler's address is empty")
            require("distributed", "--scheduler")
        self._jobs = cores() if jobs is None else whole_number(jobs, "jobs", 1, MAX_JOBS)
        self._scheduler = scheduler

    def run(
        self,
        trials: Sequence[T],
        *,
        batches: Callable[[list[T]], Iterable[Any]],
        run_batch: Callable[[Any], Sequence[R | str]],
        supplied: Iterable[Portable[Any]],
        journal: Journal[T, R] | None,
        noun: str,
        progress: Progress | None,
    ) -> tuple[dict[T, R], dict[T, str]]:
        """Do the trials that the journal lacks. Gives the results, and the failures apart.

        ``batches`` puts trials into batches, each with its ``trials``. For each of those,
        ``run_batch`` gives a result or the message of a limit. ``supplied`` is the user's code.
        """
        results = journal.read() if journal else {}
        failures: dict[T, str] = {}
        missing = [trial for trial in trials if trial not in results]
        done = len(trials) - len(missing)
        if done:
            logging.getLogger("bidcast").warning(
                f"resuming: {done:,} of {len(trials):,} {noun} are done already"
            )
        to_do = list(batches(missing))
        if not to_do:
            return results, failures
        jobs = min(self._jobs, len(to_do))
        if jobs > 1 or self._scheduler is not None:
            for code in supplied:
                code.pack()  # a failure now has a better message than in the pool's thread
        with (
            local_workers(jobs) if self._scheduler is None else cluster_workers(self._scheduler)
        ) as workers:
            for answers in _gather(workers, run_batch, to_do):
                finished = {t: r for t, r in answers.items() if not isinstance(r, str)}
                failures |= {t: r for t, r in answers.items() if isinstance(r, str)}
                if finished and journal:
                    journal.add(finished)
                results |= finished
                done += len(answers)
                if progress:
                    progress(f"running {noun}", done, len(trials))
        return results, failures


class GivenInstance(NamedTuple):
    """An instance that the user supplied, in place of a generated one."""

    name: str
    instance: Instance
    digest: int  # of its content, so that no result outlives a change to it


class Series(NamedTuple):
    """Some mechanisms, each on the same ``runs`` instances of a setting."""

    setting: Setting
    mechanisms: tuple[str, ...]
    runs: int
    generator: InstanceGenerator | None = None  # a user's, in place of ``generate``
    given: Sequence[GivenInstance] = ()  # or a user's instances, one for each run


class Experiment:
    """A plan of auctions, and the results so far, which do not depend on where they ran."""

    def __init__(
        self,
        plan: Sequence[Series],
        options: Options,
        *,
        seed: int,
        jobs: int | None = None,
        scheduler: str | None = None,
        customs: Sequence[CustomMechanism] = (),
    ) -> None:
        self.plan, self.options = plan, options
        self._sources = {own.name: fingerprint(own.function) for own in customs}
        self._supplied: dict[str | int, Portable[Any]] = {}
        for own in customs:
            self._supplied[own.name] = Portable(own, own.rule)
        for setting, _, _, generator, given in plan:
            self._supplied |= {digest: Portable(one, name) for name, one, digest in given}
            if generator:
                self._supplied[setting.source] = Portable(generator, setting.workload)
        self._seed = whole_number(seed, "seed", 0)
        runs = (whole_number(series.runs, "runs", 1) * len(series.mechanisms) for series in plan)
        if sum(runs) > MAX_TRIALS:
            raise LimitError(f"more than the limit of {MAX_TRIALS:,} auctions in one experiment")
        self._runner = Runner(jobs, scheduler)
        self._results: dict[Trial, Measures] = {}
        self.failures: dict[Trial, str] = {}

    def run(self, folder: Path | None, progress: Progress | None = None) -> None:
        """Do what is left. A trial that a limit stops goes to ``failures``, and not on record.

        Without a folder there is no journal.
        """
        options = self.options._replace(time_limit=None)  # it changes no finished result
        self._results, self.failures = self._runner.run(
            list(dict.fromkeys(trial for series in self.plan for trial in self.trials(series))),
            batches=self._batches,
            run_batch=run_batch,
            supplied=[
                one for one in self._supplied.values() if not isinstance(one.value, Instance)
            ],
            journal=Journal(folder, options, Trial, Measures) if folder else None,
            noun="auctions",
            progress=progress,
        )

    def trials(self, series: Series) -> Iterator[Trial]:
        for run in range(series.runs):
            seed = (
                series.given[run].digest if series.given else series.setting.seed(self._seed, run)
            )
            for name in series.mechanisms:
                yield Trial(series.setting, seed, name, self._sources.get(name, ""))

    def failure(self) -> str | None:
        """If limits stopped some auctions, a sentence that says which."""
        if not self.failures:
            return None
        first = next(t for series in self.plan for t in self.trials(series) if t in self.failures)
        return (
            f"a limit stopped {len(self.failures):,} of the auctions; the first was "
            f"{first.mechanism} on {first.setting.workload} with {first.setting.clients:,} "
            f"clients: {self.failures[first]}"
        )

    def result(self, trial: Trial) -> Measures | None:
        return self._results.get(trial)

    def measures(self, series: Series, mechanism: str) -> list[Measures]:
        """One mechanism's runs in order; none if any failed, since the rest are a biased sample."""
        trials = list(self.trials(series._replace(mechanisms=(mechanism,))))
        found = [self._results[trial] for trial in trials if trial in self._results]
        return found if len(found) == len(trials) else []

    def _batches(self, trials: Iterable[Trial]) -> Iterator[Batch]:
        for setting, alike in groupby(trials, lambda trial: trial.setting):
            runs = (list(run) for _, run in groupby(alike, lambda trial: trial.seed))
            size = min(max(_BATCH_CLIENTS // setting.clients, 1), _BATCH_RUNS)
            while together := [trial for run in islice(runs, size) for trial in run]:
                keys = {setting.source, *(key for t in together for key in (t.seed, t.mechanism))}
                supplied = {key: self._supplied[key] for key in keys & self._supplied.keys()}
                yield Batch(together, self.options, version(), supplied)


def _gather(workers: Workers, run_batch: RunBatch, batches: list[Any]) -> Iterator[dict[Any, Any]]:
    """Each batch's results as they arrive, and an empty dict now and then between them."""
    waiting = iter(batches)
    running: dict[Pending, Any] = {}
    while True:
        for batch in islice(waiting, workers.backlog - len(running)):
            running[workers.submit(run_batch, batch)] = batch
        if not running:
            return
        finished = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
        for future in finished:
            yield dict(zip(running.pop(future).trials, future.result(), strict=True))
        workers.poll()
        yield {}
