"""``simulate``: checks the options, has the runs done, and gathers them."""

import copy
import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from bidcast import mechanisms as table
from bidcast.auction import terms_for
from bidcast.broadcast.market.policies import Policy, Video
from bidcast.experiments.journal import Journal, prepare_folder
from bidcast.experiments.runner import MAX_TRIALS, Runner
from bidcast.experiments.simulation import figure
from bidcast.experiments.simulation.results import (
    BASELINE,
    TABLES,
    Simulation,
    csv_files,
    summarised,
)
from bidcast.experiments.simulation.runs import (
    Policies,
    Run,
    RunTotals,
    SimulatedBatch,
    SimulatedTrial,
    run_batch,
    version,
)
from bidcast.experiments.simulation.scenario import Scenario, check_scenario, for_each_viewer
from bidcast.experiments.user_code import Portable, fingerprint
from bidcast.mechanisms.custom import MechanismFunction, customs
from bidcast.model.amounts import Amount, to_decimal, to_millionths
from bidcast.model.errors import InputError, LimitError, quote, whole_number
from bidcast.model.outcome import DEFAULT_WIDTH
from bidcast.model.rounds_outcome import BY_ROUND
from bidcast.rounds.solving import RoundsAuction, built_in_auction, custom_auction
from bidcast.runtime.budget import Progress
from bidcast.runtime.files import check_writable, write_file

_BATCH_BIDS = 4_000  # viewers times rounds times runs: a fraction of a second


def simulate(
    mechanisms: str | MechanismFunction | Iterable[str | MechanismFunction] = table.DEFAULT.name,
    *,
    viewers: int = 10,
    rounds: int = 200,
    films: int = 1,
    stagger: int | None = None,
    segment: int = 2,
    segments: int | None = None,
    loss: float | Iterable[float] = 0.1,
    policies: Policy | Amount | Iterable[Policy | Amount] | None = None,
    pricing: str = BY_ROUND,
    limit: int | None = None,
    cost: Amount = 1,
    max_width: int = DEFAULT_WIDTH,
    runs: int = 1,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Simulate video viewers that bid for segments over a lossy broadcast link, without sockets.

    A round lasts a second. In each, a viewer may bid for one segment, keeps all that it can decode,
    and plays on. A winner that cannot decode its segment pays nothing, and waits on.

    Args:
        mechanisms: Names such as ``"pairs/vcg"``, and your own functions, as for ``solve``. Each is
            compared with uncoded sending, on the same seeds.
        viewers: How many there are.
        rounds: The length of a run.
        films: The viewers watch so many films, in turn. A mechanism that needs a unicast instance
            needs one for each.
        stagger: The viewers start in order, at random within so many rounds; by default a fifth of
            the run.
        segment: The rounds for which a segment plays.
        segments: In each film; by default as many as the last viewer has time to watch.
        loss: The chance of missing a transmission, for all the viewers or for each.
        policies: What ``fetch`` takes as its ``bid``, for all the viewers or for each. By default
            ``Video(segment)``. Each viewer in each run gets a ``deepcopy``, so a policy must keep
            its state in attributes, and not in a closure or a global.
        pricing: ``"round"`` prices each round alone, as the live server does. ``"window"`` prices a
            segment over the rounds from the viewer's first bid for it until it is due to play.
        limit: The most transmissions in a round. Past it, the least valued chunks are turned away.
        cost: What one transmission costs.
        max_width: As for ``solve``.
        runs: How many there are for each mechanism. Intervals need more than one.
        seed: Draws the starts and the losses of them all.
        out: A folder for a CSV file of each table and a journal, from which a later call resumes.
        jobs: Worker processes, as for ``sweep``; by default none.
        scheduler: In place of ``jobs``, the address of a Dask scheduler.
        progress: Called now and then with ``(stage, done, total)``, as for ``solve``.

    Returns:
        The means over the runs, and the paired differences from uncoded sending.

    Raises:
        InputError: An argument is bad, a mechanism does not apply, or a policy gives a bad answer.
        LimitError: The simulation is too large, or its workers were lost.
    """
    scenario = check_scenario(
        viewers=viewers,
        rounds=rounds,
        films=films,
        stagger=stagger,
        segment=segment,
        segments=segments,
        loss=loss,
        limit=limit,
        cost=cost,
        pricing=pricing,
    )
    bidding = Video(scenario.segment) if policies is None else policies
    plan = _Plan(
        scenario,
        auctions=_auctions(mechanisms, scenario, max_width),
        policies=[_policy(one) for one in for_each_viewer(bidding, scenario.viewers, "policies")],
        runs=whole_number(runs, "runs", 1),
        seed=whole_number(seed, "seed", 0),
    )
    runner = Runner(1 if jobs is None and scheduler is None else jobs, scheduler)
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be the path of a folder, not {quote(out)}")
    folder = None if out is None else prepare_folder(Path(out))
    if folder:
        for name in TABLES:
            check_writable(folder / f"{name}.csv")
    simulation = plan.run(runner, folder, progress)
    if folder:
        for name, text in csv_files(simulation).items():
            write_file(folder / name, text)
    return simulation


class _Plan:
    """Every mechanism on the same seeds."""

    def __init__(
        self,
        scenario: Scenario,
        *,
        auctions: dict[str, RoundsAuction | None],
        policies: Policies,
        runs: int,
        seed: int,
    ) -> None:
        if runs * len(auctions) * scenario.viewers > MAX_TRIALS:
            raise LimitError(f"more than the limit of {MAX_TRIALS:,} viewers in all runs together")
        self._scenario, self._seed = scenario, seed
        self._auctions = {name: Portable(auction, name) for name, auction in auctions.items()}
        self._policies = Portable(policies, "a policy")
        digests = (hashlib.sha256(f"{seed} {run}".encode()).digest() for run in range(runs))
        self._seeds = [int.from_bytes(digest[:6]) for digest in digests]

    def run(self, runner: Runner, folder: Path | None, progress: Progress | None) -> Simulation:
        trials = {name: self._trials(name) for name in self._auctions}
        journal = None
        if folder:
            options = version(), self._scenario, fingerprint(self._policies.value)
            journal = Journal(folder, options, SimulatedTrial, RunTotals)
        results, _ = runner.run(
            [trial for own in trials.values() for trial in own],
            batches=self._batches,
            run_batch=run_batch,
            supplied=[self._policies, *self._auctions.values()],
            journal=journal,
            noun="simulations",
            progress=progress,
        )
        samples = {name: [results[trial] for trial in own] for name, own in trials.items()}
        return summarised(samples, title=str(self._scenario), seed=self._seed, draw=self._draw)

    def _trials(self, name: str) -> list[SimulatedTrial]:
        auction, source = self._auctions[name].value, ""
        if auction:
            source = fingerprint(auction.own.function) if auction.own else str(auction.terms)
        return [SimulatedTrial(name, source, seed) for seed in self._seeds]

    def _batches(self, trials: list[SimulatedTrial]) -> Iterator[SimulatedBatch]:
        size = max(_BATCH_BIDS // (self._scenario.viewers * self._scenario.rounds), 1)
        for name, auction in self._auctions.items():
            own = [trial for trial in trials if trial.mechanism == name]
            for first in range(0, len(own), size):
                yield SimulatedBatch(
                    trials=own[first : first + size],
                    scenario=self._scenario,
                    auction=auction,
                    policies=self._policies,
                    version=version(),
                )

    def _draw(self, highlight: int | Iterable[int] | None) -> Any:
        """The journal keeps totals only, so the first run is played again."""
        chosen = figure.highlighted(highlight, self._scenario.viewers)
        first_runs = {
            name: Run(self._scenario, auction.value, self._policies.value, self._seeds[0]).moments()
            for name, auction in self._auctions.items()
        }
        return figure.draw(self._scenario, first_runs, chosen)


def _policy(given: Any) -> Policy | Amount:
    """A checked amount, or a copy of a policy that its owner can no longer change."""
    if not callable(given):
        return to_decimal(to_millionths(given, "a constant bid"))
    try:
        return copy.deepcopy(given)  # type: ignore[no-any-return]
    except TypeError as error:
        raise InputError(f"each viewer needs a copy of its policy, but {error}") from None


def _auctions(given: Any, scenario: Scenario, max_width: int) -> dict[str, RoundsAuction | None]:
    """The mechanisms by name, and last the baseline, which needs no solver."""
    several = isinstance(given, Iterable) and not isinstance(given, str) and not callable(given)
    chosen = [one for one in (given if several else [given]) if one != BASELINE]
    owns = iter(customs([one for one in chosen if not isinstance(one, str)], field=2, split=1))
    auctions = [
        _built_in(one, scenario, max_width)
        if isinstance(one, str)
        else custom_auction(next(owns), scenario.pricing)
        for one in chosen
    ]
    return {**{auction.row.name: auction for auction in auctions}, BASELINE: None}


def _built_in(name: str, scenario: Scenario, max_width: int) -> RoundsAuction:
    code, slash, rule = name.partition("/")
    row = table.find(code, rule if slash else None, sealing=True)
    if scenario.films < scenario.viewers and not row.multicast:
        raise InputError(
            f"{row.name} needs a unicast instance, and viewers of one film want the same segments; "
            f"give each its own, with --films {scenario.viewers}"
        )
    terms = terms_for(row, max_width, field=row.coding.fields[0], payments=True)
    return built_in_auction(terms, scenario.pricing)
