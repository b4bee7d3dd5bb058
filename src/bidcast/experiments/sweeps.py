"""A sweep: every chosen mechanism, on every chosen workload and size. Its plan and its tables."""

import hashlib
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import chain, count, groupby, product
from pathlib import Path
from typing import Any

from bidcast import mechanisms
from bidcast.experiments.estimates import csv_text, estimate
from bidcast.experiments.runner import Experiment, GivenInstance, Series
from bidcast.experiments.trials import (
    GIVEN,
    UNKNOWN,
    InstanceGenerator,
    Measures,
    Options,
    Setting,
    draw,
)
from bidcast.experiments.user_code import fingerprint
from bidcast.formats.spreadsheets import defused
from bidcast.mechanisms.custom import CustomMechanism, name_of
from bidcast.mechanisms.table import row_of, usual_code
from bidcast.model.amounts import UNIT, format_amount, to_decimal, to_millionths
from bidcast.model.errors import InputError, quote, whole_number
from bidcast.model.instance import Instance
from bidcast.model.text import table

InstanceSource = Instance | str | os.PathLike[str]
Instances = (
    InstanceSource
    | Iterable[InstanceSource]
    | Mapping[str, InstanceSource | Iterable[InstanceSource]]
)

_KEY = ("workload", "held", "bid", "clients", "code", "rule")
_COUNTS = ("transmissions", "served")
_UNNAMED = "instances"


def plan_sweep(
    workloads: Sequence[str | InstanceGenerator],
    sizes: Sequence[int],
    chosen: Sequence[str | CustomMechanism],
    *,
    held: Sequence[int] = (),
    bids: Sequence[Any] = ("uniform",),
    wants: Sequence[int] = (),
    runs: int,
    instances: Instances = (),
) -> list[Series]:
    """Every combination, each checked, and then the given instances.

    ``held`` multiplies the workload ``paper`` only, and ``bids`` and ``wants`` the built-in ones.
    """
    if held and "paper" not in workloads:
        raise InputError("--held applies to the workload paper only")
    amounts = [
        None if bid == "uniform" else format_amount(to_millionths(bid, "bid")) for bid in bids
    ]
    if (wants or amounts != [None]) and not any(isinstance(one, str) for one in workloads):
        raise InputError(f"--{'wants' if wants else 'bids'} applies to the built-in workloads only")
    bundle_sizes: list[int | None] = [whole_number(size, "wants", 1) for size in wants]
    samples: list[tuple[str, Instance]] = []
    sizes = sorted({whole_number(size, "the number of clients", 1) for size in sizes})
    plan: dict[Setting, Series] = {}
    for workload in workloads:
        if callable(workload):
            name, source = _unused(name_of(workload), plan), fingerprint(workload)
            for setting in (Setting(name, clients, source=source) for clients in sizes):
                plan[setting] = Series(setting, (), runs, workload)
            continue
        counts = (held or [3]) if workload == "paper" else [None]
        for holding, size, bid, clients in product(counts, bundle_sizes or [None], amounts, sizes):
            setting = Setting(workload, clients, holding, bid, wants=size)
            sample = setting.instance(0)  # the generator knows what it refuses
            if sample.has_bundles:
                samples.append((f"the workload {quote(describe(setting))}", sample))
            plan[setting] = Series(setting, (), runs)
    for name, own in _read_instances(instances).items():
        name = _unused(name, plan)
        by_size = groupby(sorted(own, key=lambda one: len(one.instance)), lambda o: len(o.instance))
        for clients, alike in by_size:
            setting, given = Setting(name, clients, source=GIVEN), tuple(alike)
            plan[setting] = Series(setting, (), len(given), given=given)
    if not plan:
        raise InputError("there is nothing to sweep; give a workload and a size, or instances")
    names = _names(chosen, [*samples, *_samples(plan.values())])
    return [series._replace(mechanisms=names) for series in plan.values()]


def _unused(name: str, plan: Iterable[Setting]) -> str:
    """The name, with a number after it if a workload has it already."""
    taken = {setting.workload for setting in plan}
    numbered = (f"{name} {number}" for number in range(2, len(taken) + 2))
    return next(choice for choice in (name, *numbered) if choice not in taken)


def _read_instances(instances: Instances) -> dict[str, list[GivenInstance]]:
    """Given instances by workload: the caller's name for it, or else a file's folder."""
    from bidcast.formats.instances import load

    workloads: dict[str, list[GivenInstance]] = {}
    named = instances.items() if isinstance(instances, Mapping) else [(None, instances)]
    for label, own in named:
        several = isinstance(own, Iterable) and not isinstance(own, str)
        sources: Iterable[Any] = own if several else [own]  # type: ignore[assignment]
        for number, source in enumerate(sources, 1):
            if isinstance(source, Instance):
                name, folder, instance = str(number), "", source
            elif isinstance(source, str | os.PathLike):
                name, folder, instance = os.fspath(source), Path(source).parent.name, load(source)
            else:
                raise InputError(f"an instance must be an Instance or a path, not {quote(source)}")
            if not len(instance):
                raise InputError(f"the instance {quote(name)} has no clients")
            digest = int.from_bytes(hashlib.sha256(instance.to_json().encode()).digest()[:7])
            workload = (folder or _UNNAMED) if label is None else str(label)
            workloads.setdefault(workload, []).append(GivenInstance(name, instance, digest))
    return workloads


def _samples(plan: Iterable[Series]) -> Iterator[tuple[str, Instance]]:
    """The user's instances, and one of each size from their generators, each with its name."""
    for setting, _, _, generator, given in plan:
        yield from ((f"the instance {quote(name)}", instance) for name, instance, _ in given)
        if generator:
            instance = draw(generator, setting, 0)
            if instance != draw(generator, setting, 0):
                raise InputError(
                    f"the workload {quote(setting.workload)} does not repeat itself, so the "
                    "mechanisms would meet different instances; draw everything from its seed"
                )
            yield f"the workload {quote(setting.workload)}", instance


def _names(
    chosen: Sequence[str | CustomMechanism], samples: list[tuple[str, Instance]]
) -> tuple[str, ...]:
    """The mechanisms' full names. Each must apply to the samples; ``all`` is those that do."""
    kinds = {tuple(mechanisms.kind_of(one).items()): (place, one) for place, one in samples[::-1]}
    names: list[str] = []
    for word in chosen:
        if isinstance(word, CustomMechanism):
            names.append(word.name)
        elif word == "all":
            rows = (row for row in mechanisms.MECHANISMS if not row.coding.most_clients)
            names += [
                row.name
                for row in rows
                if all(row.applies(**mechanisms.kind_of(one)) for _, one in kinds.values())
            ]
        else:
            names.append(_built_in(word, kinds.values()))
    if not names:
        raise InputError("there is no mechanism to sweep")
    return tuple(dict.fromkeys(names))


def check_options(plan: Sequence[Series], options: Options) -> None:
    """Refuse now what ``solve`` would refuse in a worker."""
    from bidcast.auction import check_terms, terms_for
    from bidcast.runtime.budget import Budget

    Budget(options.time_limit)
    rows = [row_of(*name.split("/", 1)) for name in plan[0].mechanisms]
    if not any(row.custom for row in rows):  # some mechanism must take each option
        takes = min(rows, key=lambda row: options.field not in row.coding.fields)
        check_terms(takes.code, takes.rule, options.max_width, options.field, options.payments)
        takes = max(rows, key=lambda row: row.coding.splits)
        check_terms(takes.code, takes.rule, options.max_width, 2, options.payments, options.split)
    for row in rows:
        terms_for(row, options.max_width, row.coding.field(options.field), True, options.split)


def summary_rows(experiment: Experiment) -> Iterator[dict[str, Any]]:
    """The mean and standard error of each measure, for each setting and mechanism."""
    for series, mechanism, runs in _cells(experiment):
        row = _key(series.setting, mechanism, experiment) | {"runs": len(runs)}
        for name in Measures._fields:
            row[name], row[f"{name}_stderr"] = estimate(samples_of(runs, name), unit_of(name))
        yield row


def samples_of(runs: Sequence[Measures], measure: str) -> list[int]:
    """One measure of every run; none if some run lacks it."""
    samples = [_known(run)[measure] for run in runs]
    return [] if None in samples else [sample for sample in samples if sample is not None]


def unit_of(measure: str) -> int:
    return 1 if measure in _COUNTS else UNIT


def run_rows(experiment: Experiment) -> Iterator[dict[str, Any]]:
    """Every auction, with the seed that makes its instance, or the name of a given one."""
    named = any(series.given for series in experiment.plan)
    for series in experiment.plan:
        for place, trial in enumerate(experiment.trials(series)):
            row = _key(trial.setting, trial.mechanism, experiment)
            given = series.given[place // len(series.mechanisms)] if series.given else None
            row["seed"] = None if given else trial.seed
            for name, value in _known(experiment.result(trial)).items():
                row[name] = value if value is None or name in _COUNTS else to_decimal(value)
            if named:
                row["instance"] = given.name if given else None
            yield row


def summary_csv(experiment: Experiment) -> str:
    return _csv(summary_rows(experiment))


def runs_csv(experiment: Experiment) -> str:
    return _csv(run_rows(experiment))


TABLES = {"summary.csv": summary_csv, "runs.csv": runs_csv}


def _csv(rows: Iterator[dict[str, Any]]) -> str:
    def cell(value: object, column: int) -> object:
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:z.6f}"
        # Text is not quoted here, so in the first column too a semicolon could begin a formula.
        return f"{value:f}" if isinstance(value, Decimal) else defused(value, column + 1)

    first = next(rows)
    cells = (list(map(cell, row.values(), count())) for row in chain([first], rows))
    return csv_text(",".join(first), cells)


def _known(measures: Measures | None) -> dict[str, int | None]:
    if measures is None:
        return dict.fromkeys(Measures._fields)
    unknown = {"uncoded_value": None} if measures.uncoded_value == UNKNOWN else {}
    return measures._asdict() | unknown


def summary_text(experiment: Experiment) -> str:
    header = ["workload", "clients", "mechanism", "welfare", "sent", "served", "revenue", "profit"]
    rows = []
    for series, mechanism, runs in _cells(experiment):
        counts = (estimate((getattr(run, name) for run in runs), 1).mean for name in _COUNTS)
        rows.append(
            [
                describe(series.setting),
                f"{series.setting.clients:,}",
                mechanism,
                estimate(run.welfare for run in runs),
                *(f"{mean:,.1f}" if runs else "-" for mean in counts),
                estimate(run.revenue for run in runs),
                estimate(run.profit for run in runs),
            ]
        )
    width = len(header) if experiment.options.payments else header.index("revenue")
    return table(header[:width], [row[:width] for row in rows], "<><>>>>>"[:width])


def describe(setting: Setting) -> str:
    """A setting without its size."""
    held = "" if setting.held is None else f", {setting.held} held"
    wants = "" if setting.wants is None else f", {setting.wants} wanted"
    bids = "" if setting.bid is None else f", bids of {setting.bid}"
    return setting.workload + held + wants + bids


def _built_in(word: str, samples: Iterable[tuple[str, Instance]]) -> str:
    code, slash, rule = word.partition("/")
    if word in mechanisms.RULES:
        example = f"{usual_code(word)}/{word}"
        raise InputError(f"{quote(word)} is a rule; write CODE or CODE/RULE, such as {example}")
    row = mechanisms.find(code, rule if slash else None, sealing=True)
    for place, instance in samples:
        try:
            mechanisms.find_for(instance, row.code, row.rule)
        except InputError as error:
            raise InputError(f"{place}: {str(error).partition(' (--code')[0]}") from None
    return row.name


def _cells(experiment: Experiment) -> Iterator[tuple[Series, str, list[Measures]]]:
    for series in experiment.plan:
        for mechanism in series.mechanisms:
            yield series, mechanism, experiment.measures(series, mechanism)


def _key(setting: Setting, mechanism: str, experiment: Experiment) -> dict[str, Any]:
    bid = None if setting.source else setting.bid or "uniform"
    values = setting.workload, setting.held, bid, setting.clients, *mechanism.split("/", 1)
    key: dict[str, Any] = dict(zip(_KEY, values, strict=True))
    if any(series.setting.wants for series in experiment.plan):
        key["wants"] = setting.wants
    return key
