"""The command ``bidcast sweep``: run mechanisms over many instances."""

from typing import Annotated

from typer import Argument, Option

from bidcast.cli.experiment import (
    FigureFormat,
    Jobs,
    Out,
    Runs,
    Scheduler,
    list_items,
    prepare_folder,
    run,
)
from bidcast.cli.options import Field, MaxWidth, Seed, Split
from bidcast.cli.terminal import notice
from bidcast.model.errors import InputError, LimitError, quote
from bidcast.runtime.files import write_file

Words = list[str] | None


def command(
    out: Out,
    files: Annotated[
        Words,
        Argument(
            metavar="[FILE]...",
            help="Your own instances. Those in one folder with as many clients make one setting.",
            show_default=False,
        ),
    ] = None,
    workloads: Annotated[
        Words,
        Option(
            "--workloads",
            "--workload",
            metavar="LIST",
            help="paper, radio, dense, crowded or bundles; default paper, unless files are given.",
        ),
    ] = None,
    clients: Annotated[
        Words, Option("--clients", "-n", metavar="LIST", help="The sizes; default 10,20,40.")
    ] = None,
    mechanisms: Annotated[
        Words,
        Option(
            "--mechanisms",
            "--mechanism",
            metavar="LIST",
            help="Each as CODE/RULE, CODE for its default rule, or all for every one but "
            "linear/vcg; default mixed/greedy.",
        ),
    ] = None,
    held: Annotated[
        Words, Option(metavar="LIST", help="Chunks that each client holds in paper; default 3.")
    ] = None,
    bids: Annotated[
        Words, Option(metavar="LIST", help="uniform, or an amount for everyone; default uniform.")
    ] = None,
    wants: Annotated[
        Words, Option(metavar="LIST", help="Wants of each client; default 1, and 3 in bundles.")
    ] = None,
    runs: Runs = 100,
    seed: Seed = 0,
    payments: Annotated[
        bool, Option("--payments", help="Compute the prices too, and report revenue and profit.")
    ] = False,
    max_width: MaxWidth = 8,
    field: Field = 2,
    split: Split = 1,
    time_limit: Annotated[
        float | None, Option(metavar="S", help="Give up on an auction after this many seconds.")
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    figure: Annotated[bool, Option("--figure", help="Draw a measure against size, too.")] = False,
    measure: Annotated[
        str | None,
        Option(
            metavar="M",
            help="What to draw: welfare (the default), value, uncoded_value, transmissions, "
            "served, revenue or profit.",
        ),
    ] = None,
    against: Annotated[
        str | None, Option(metavar="M", help="Draw it against this measure, not against size.")
    ] = None,
    baseline: Annotated[
        str | None, Option(metavar="CODE/RULE", help="Draw paired differences from this mechanism.")
    ] = None,
    totals: Annotated[
        bool, Option("--totals", help="Draw whole amounts, not those for each client.")
    ] = False,
    figure_format: FigureFormat = "png",
) -> None:
    """Run mechanisms over many seeded workloads and sizes, or over your own instances.

    A LIST has commas between its items. Every combination runs, and all mechanisms meet the same
    instances. The numbers depend on the seed alone, not on the workers. After an interruption, the
    same command resumes.
    """
    from bidcast.experiments import figures, sweeps
    from bidcast.experiments.runner import Experiment
    from bidcast.experiments.sweep_figure import View, sweep_figure
    from bidcast.experiments.trials import Options

    if files and clients and not workloads:
        raise InputError("--clients applies to generated workloads only; add --workloads")
    default_workloads = [] if files else ["paper"]
    plan = sweeps.plan_sweep(
        list_items(workloads or default_workloads, "--workloads"),
        _numbers(clients or ["10,20,40"], "--clients"),
        list_items(mechanisms or ["mixed/greedy"], "--mechanisms"),
        held=_numbers(held or [], "--held"),
        bids=list_items(bids or ["uniform"], "--bids"),
        wants=_numbers(wants or [], "--wants"),
        runs=runs,
        instances=files or (),
    )
    options = Options(max_width, field, payments, time_limit, split)
    sweeps.check_options(plan, options)
    experiment = Experiment(plan, options, seed=seed, jobs=jobs, scheduler=scheduler)
    names = list(sweeps.TABLES)
    view = View(measure=measure or "welfare", against=against, baseline=baseline, totals=totals)
    has_figure_options = figure_format != "png" or measure is not None or view != View()
    figure = figure or has_figure_options
    if figure:
        view = view.checked(experiment)
        figures.check_format(figure_format)
        names.append(f"summary.{figure_format}")
    prepare_folder(out, names)

    failure = run(experiment, out)
    for name, text in sweeps.TABLES.items():
        write_file(out / name, text(experiment))
    if figure:
        figures.save(sweep_figure(experiment, view), out / names[-1])
    notice(f"wrote {', '.join(names)} in {out}")
    if failure:
        raise LimitError(failure)
    print(sweeps.summary_text(experiment))


def _numbers(values: list[str], option: str) -> list[int]:
    items = list_items(values, option)
    for item in items:
        # 1,000 would otherwise be the two sizes 1 and 0.
        if not (item.isascii() and item.isdecimal() and len(item) < 19 and str(int(item)) == item):
            raise InputError(f"{option} takes whole numbers such as 10,1000, not {quote(item)}")
    return list(map(int, items))
