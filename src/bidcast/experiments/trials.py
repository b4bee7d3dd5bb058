"""One mechanism on one instance: the unit of work, which any process can do alike."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import bidcast
from bidcast.builders.workloads import WORKLOADS, generate
from bidcast.experiments.user_code import Portable
from bidcast.mechanisms import CODES
from bidcast.model.amounts import round_to_millionths
from bidcast.model.errors import InputError, LimitError, quote
from bidcast.model.instance import Instance, to_columns
from bidcast.model.market import held_requests
from bidcast.model.outcome import DEFAULT_WIDTH, Outcome, spent
from bidcast.runtime.budget import Budget

if TYPE_CHECKING:
    from bidcast.mechanisms.custom import CustomMechanism

InstanceGenerator = Callable[[int, int], Instance]  # from the number of clients, and a seed

GIVEN = "given"
UNKNOWN = -1  # for a measure that cannot be negative
USERS_FAULT = "raised in a sweep"  # begins the note on an exception from a user's function

_DECISIVE = (
    "auction.py",
    "mechanisms",
    "model",
    "formats/result_columns.py",
    "algebra",
    "groups",
    "relaxation",
    "rules",
    "experiments/trials.py",
)


class Setting(NamedTuple):
    """The arguments of ``generate`` without the seed, or the name and size of a user's workload."""

    workload: str
    clients: int
    held: int | None = None
    bid: str | None = None  # everyone's; None for uniform bids
    source: str = ""  # for a user's workload: GIVEN, or the fingerprint of its generator
    wants: int | None = None  # of each client; None for the workload's own number

    def seed(self, seed: int, run: int) -> int:
        """The seed of one run. It depends on no other setting, and not on the bids."""
        text = f"{seed} {self.workload} {self.clients} {self.held} {run}"
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6])

    def instance(self, seed: int) -> Instance:
        return generate(
            self.workload, self.clients, seed=seed, held=self.held, bid=self.bid, wants=self.wants
        )


class Options(NamedTuple):
    """What ``solve`` is given. Only ``linear`` takes the field and the split."""

    max_width: int = DEFAULT_WIDTH
    field: int = 2
    payments: bool = False
    time_limit: float | None = None
    split: int = 1


class Trial(NamedTuple):
    """One mechanism on one instance, named so that any process can run it again."""

    setting: Setting
    seed: int  # for a given instance, a digest of it
    mechanism: str  # code/rule
    source: str = ""  # for a user's mechanism, its fingerprint


class Measures(NamedTuple):
    """What a trial gave. Amounts are in millionths."""

    welfare: int
    value: int  # the bids of the served clients
    uncoded_value: int  # the most that as many uncoded transmissions could serve, or UNKNOWN
    transmissions: int
    served: int
    revenue: int | None
    profit: int | None = None  # the revenue, less the cost of the transmissions


class Batch(NamedTuple):
    """Trials that go to a worker together, with all that it needs to run them."""

    trials: list[Trial]  # those on one instance come together
    options: Options
    version: str
    # The user's mechanisms by name, generators by fingerprint, and instances by digest.
    supplied: Mapping[str | int, Portable[Any]] = {}


def run_batch(batch: Batch) -> list[Measures | str]:
    """Each trial's measures, or the message of the limit that stopped it."""
    from bidcast.auction import solve  # a process that only hands out work needs no solver

    if batch.version != version():
        raise InputError(
            "a worker's bidcast or NumPy differs from this one's, and could give other numbers; "
            "install the same versions everywhere"
        )
    results: list[Measures | str] = []
    for trial, instance in _instances(batch):
        try:
            if trial.source:
                own: CustomMechanism = batch.supplied[trial.mechanism].value
                budget = Budget(batch.options.time_limit)
                budget.stage("running the mechanism")
                with _noting(trial):
                    outcome = own.outcome(instance, budget, payments=batch.options.payments)
            else:
                code, rule = trial.mechanism.split("/")
                options = batch.options._replace(
                    field=CODES[code].field(batch.options.field),
                    split=batch.options.split if CODES[code].splits else 1,
                )
                # The trials already share out the cores.
                outcome = solve(instance, code, rule, threads=1, **options._asdict())
            results.append(_measure(instance, outcome))
        except LimitError as error:
            results.append(str(error))
    return results


def draw(generator: InstanceGenerator, setting: Setting, seed: int) -> Instance:
    """An instance from a user's generator."""
    instance = generator(setting.clients, seed)
    if not isinstance(instance, Instance):
        raise InputError(
            f"the workload {quote(setting.workload)} must return an Instance, not {quote(instance)}"
        )
    return instance


@cache
def version() -> str:
    """A digest of all that decides a result: the solvers' source, and what the seeds draw."""
    root = Path(bidcast.__file__).parent
    digest = hashlib.sha256(bidcast.__version__.encode())
    for part in map(root.joinpath, _DECISIVE):
        for path in sorted(part.rglob("*.py"), key=Path.as_posix) if part.is_dir() else [part]:
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    for workload in (*WORKLOADS, "bundles"):
        digest.update(generate(workload, 30).to_json().encode())
    return digest.hexdigest()[:16]


def _instances(batch: Batch) -> Iterator[tuple[Trial, Instance]]:
    for (setting, seed), alike in groupby(batch.trials, lambda trial: trial[:2]):
        trials = list(alike)
        if setting.source == GIVEN:
            instance = batch.supplied[seed].value
        elif setting.source:
            with _noting(trials[0]):
                instance = draw(batch.supplied[setting.source].value, setting, seed)
        else:
            instance = setting.instance(seed)
        yield from ((trial, instance) for trial in trials)


@contextmanager
def _noting(trial: Trial) -> Iterator[None]:
    """Say on which instance a user's function failed, so that they can try it again."""
    try:
        yield
    except Exception as error:
        setting = trial.setting
        which = "" if setting.source == GIVEN else f" and the seed {trial.seed}"
        error.add_note(
            f"{USERS_FAULT}, on {setting.workload} with {setting.clients} clients{which}"
        )
        raise


def _measure(instance: Instance, outcome: Outcome) -> Measures:
    welfare, sent = round_to_millionths(outcome.welfare), len(outcome.transmissions)
    revenue = None if outcome.revenue is None else round_to_millionths(outcome.revenue)
    return Measures(
        welfare=welfare,
        value=welfare + spent(outcome),
        uncoded_value=_uncoded_value(instance, sent // outcome.split),
        transmissions=sent,
        served=sum(client.served for client in outcome.clients),
        revenue=revenue,
        profit=None if revenue is None else revenue - spent(outcome),
    )


def _uncoded_value(instance: Instance, chunks: int) -> int:
    """The bids for the most wanted chunks, and for those held already. Offers make it NP-hard."""
    if instance.has_offers:
        return UNKNOWN
    columns, held = to_columns(instance)[0], held_requests(instance)
    demand = columns.bids[~held]
    if not instance.unicast:
        demand, bids = np.zeros(len(columns.chunks), object), demand.astype(object)
        np.add.at(demand, columns.wants.items[~held], bids)
    return int(sum(columns.bids[held].tolist()) + sum(np.sort(demand)[::-1][:chunks].tolist()))
