"""``sweep``: built-in and users' mechanisms, on built-in and users' instances, from Python."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from bidcast.experiments import sweeps
from bidcast.experiments.journal import prepare_folder
from bidcast.experiments.runner import Experiment, Series
from bidcast.experiments.sweep_figure import View, sweep_figure
from bidcast.experiments.sweeps import Instances
from bidcast.experiments.trials import InstanceGenerator, Options, draw
from bidcast.mechanisms.custom import FIRST_REPEATS, CustomMechanism, MechanismFunction, customs
from bidcast.model.amounts import Amount
from bidcast.model.errors import InputError, LimitError, quote
from bidcast.model.outcome import DEFAULT_WIDTH
from bidcast.model.text_result import TextResult
from bidcast.runtime.budget import Budget, Progress, to_seconds
from bidcast.runtime.files import write_file


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(TextResult):
    """What ``sweep`` measured. It prints as the command does, with 95% confidence intervals.

    Attributes:
        summary: For each setting and mechanism, the columns of ``summary.csv``: each measure's mean
            and standard error, as floats, or NaN where the runs cannot tell.
        runs: For each auction, the columns of ``runs.csv``, with exact amounts.
        failure: Which auctions a limit stopped, in words; ``None`` if all finished.
    """

    summary: tuple[Mapping[str, Any], ...]
    runs: tuple[Mapping[str, Any], ...]
    failure: str | None
    _table: str
    _draw: Callable[..., Any]

    def figure(
        self,
        measure: str = "welfare",
        *,
        against: str | None = None,
        baseline: str | None = None,
        totals: bool = False,
    ) -> Any:
        """Draw a measure's means and 95% intervals against size, with a panel for each workload.

        Args:
            measure: ``welfare``, ``value``, ``uncoded_value``, ``transmissions`` or ``served``;
                with ``payments``, also ``revenue`` or ``profit``.
            against: A second measure, in place of the size. Each size then gets a panel.
            baseline: A mechanism of the sweep, by its name in the table. The others are drawn as
                their differences from it, instance by instance.
            totals: Whether to draw whole amounts, and not those for each client.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: The sweep has no such measure or mechanism, or Matplotlib is not installed.
        """
        view = View(measure=measure, against=against, baseline=baseline, totals=bool(totals))
        return self._draw(view)

    def _lines(self) -> Iterable[str]:
        yield from self._table.split("\n")
        if self.failure:
            yield from ("", f"Some means are left out, since {self.failure}")


def sweep(
    mechanisms: str | MechanismFunction | Iterable[str | MechanismFunction],
    workloads: str | InstanceGenerator | Iterable[str | InstanceGenerator] | None = None,
    *,
    instances: Instances | None = None,
    clients: int | Iterable[int] = (10, 20, 40),
    held: int | Iterable[int] = (),
    bids: Amount | Iterable[Amount] = "uniform",
    wants: int | Iterable[int] = (),
    runs: int = 100,
    seed: int = 0,
    payments: bool = False,
    max_width: int = DEFAULT_WIDTH,
    field: int = 2,
    split: int = 1,
    time_limit: float | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Run mechanisms over many instances. All of them meet the same ones.

    Args:
        mechanisms: Names such as ``"pairs/vcg"``, ``"all"``, and your own functions, as for
            ``audit``. One that does not repeat itself gets a warning.
        workloads: Names that ``generate`` takes, and your own functions from ``(clients, seed)`` to
            an ``Instance``. By default ``"paper"``, unless there are ``instances``.
        instances: Your own instances or their files, or a mapping from names of workloads to
            those. Instances of one workload and size are the runs of one setting.
        clients: The sizes of the generated instances.
        held: The chunks that each client holds in ``paper``; by default 3.
        bids: In the built-in workloads, ``"uniform"`` or an amount that everyone bids.
        wants: In those, how many chunks each client wants; by default one, or three in ``bundles``.
        runs: Generated instances for each setting.
        seed: The seed of them all.
        payments: Whether to compute the prices, and report the revenue and the profit.
        max_width: As for ``solve``.
        field: As for ``solve``; only ``linear`` and your own functions take it.
        split: Likewise.
        time_limit: Seconds for each auction. It cannot interrupt a function of your own.
        out: A folder for ``summary.csv``, ``runs.csv`` and a journal, from which a later call
            resumes. By default nothing is written.
        jobs: Worker processes; by default none. They import your script, which must therefore call
            this under ``if __name__ == "__main__":``.
        scheduler: In place of ``jobs``, the address of a Dask scheduler.
        progress: Called now and then with ``(stage, done, total)``, as for ``solve``.

    Returns:
        The measures of every auction, and their means. An auction that a limit stops is no error
        here: the result says so, and leaves out the mean that it belongs to.

    Raises:
        InputError: An argument is bad, or a mechanism does not apply to an instance.
        LimitError: The sweep is too large, or its workers were lost.
    """
    chosen = _listed(mechanisms)
    owns = customs([one for one in chosen if not isinstance(one, str)], field, split)
    remaining = iter(owns)
    if workloads is None:
        workloads = ["paper"] if instances is None else []
    plan = sweeps.plan_sweep(
        _listed(workloads),
        _listed(clients),
        [one if isinstance(one, str) else next(remaining) for one in chosen],
        held=_listed(held),
        bids=_listed(bids),
        wants=_listed(wants),
        runs=runs,
        instances=() if instances is None else instances,
    )
    options = Options(max_width, field, bool(payments), to_seconds(time_limit), split)
    sweeps.check_options(plan, options)
    options = options._replace(max_width=int(max_width), field=int(field), split=int(split))
    if jobs is None and scheduler is None:
        jobs = 1
    experiment = Experiment(plan, options, seed=seed, jobs=jobs, scheduler=scheduler, customs=owns)
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out must be the path of a folder, not {quote(out)}")
    folder = None if out is None else prepare_folder(Path(out))
    for own in owns:
        if not _repeats(own, plan, options.time_limit):
            warnings.warn(f"{own.unsteady}; until then, no seed fixes its means", stacklevel=2)
    experiment.run(folder, progress)
    if folder:
        for name, text in sweeps.TABLES.items():
            write_file(folder / name, text(experiment))
    return Sweep(
        summary=tuple(sweeps.summary_rows(experiment)),
        runs=tuple(sweeps.run_rows(experiment)),
        failure=experiment.failure(),
        _table=sweeps.summary_text(experiment),
        _draw=partial(sweep_figure, experiment),
    )


def _listed(value: Any) -> list[Any]:
    several = isinstance(value, Iterable) and not isinstance(value, str) and not callable(value)
    return list(value) if several else [value]


def _repeats(own: CustomMechanism, plan: Sequence[Series], time_limit: float | None) -> bool:
    """Try the function on a smallest instance of each workload."""
    for _, alike in groupby(plan, lambda series: sweeps.describe(series.setting)):
        setting, _, _, generator, given = next(alike)
        if given:
            instance = given[0].instance
        else:
            instance = draw(generator, setting, 0) if generator else setting.instance(0)
        budget = Budget(time_limit and time_limit * (1 + FIRST_REPEATS))
        with suppress(LimitError):  # the sweep itself will report that
            if not own.repeats(instance, own.outcome(instance, budget), FIRST_REPEATS, budget):
                return False
    return True
