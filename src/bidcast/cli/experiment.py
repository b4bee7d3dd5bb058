"""The options and steps that the commands ``reproduce``, ``sweep`` and ``simulate`` share."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bidcast.cli.terminal import notice, progress_bar
from bidcast.model.errors import InputError
from bidcast.runtime.files import check_writable

if TYPE_CHECKING:
    from bidcast.experiments.runner import Experiment

Out = Annotated[
    Path, Option("--out", "-o", metavar="DIR", help="The folder for results; made if need be.")
]
Runs = Annotated[int, Option("--runs", metavar="N", help="Instances for each setting.")]
Jobs = Annotated[
    int | None, Option("--jobs", "-j", metavar="N", help="Processes; by default one for each core.")
]
Scheduler = Annotated[
    str | None,
    Option("--scheduler", metavar="ADDRESS", help="Run on the cluster of this Dask scheduler."),
]
FigureFormat = Annotated[str, Option("--figure-format", metavar="F", help="png, svg or pdf.")]


def list_items(values: list[str], option: str) -> list[str]:
    """The items of an option that may be repeated, and has commas between them."""
    items = [item.strip() for value in values for item in value.split(",")]
    if not all(items):
        raise InputError(f"{option} has an empty item")
    return items


def prepare_folder(folder: Path, names: Iterable[str]) -> None:
    """Make the folder, and refuse it now if any result could not be written there."""
    from bidcast.experiments import journal

    journal.prepare_folder(folder)
    for name in (journal.NAME, *names):
        check_writable(folder / name)


def run(experiment: "Experiment", folder: Path) -> str | None:
    """Run under a progress bar. If limits stopped some auctions, say which."""
    try:
        with progress_bar() as progress:
            experiment.run(folder, progress)
    except KeyboardInterrupt:
        notice("interrupted; the same command resumes the work")
        raise
    return experiment.failure()
