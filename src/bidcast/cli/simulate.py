"""The command ``bidcast simulate``: video viewers that bid round after round."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bidcast.cli.experiment import Scheduler, list_items
from bidcast.cli.options import Json, MaxWidth, Pricing, Seed
from bidcast.cli.results import show
from bidcast.cli.terminal import notice, progress_bar
from bidcast.model.errors import InputError, quote

if TYPE_CHECKING:
    from bidcast.broadcast.market.policies import Policy

Words = list[str] | None


def command(
    viewers: Annotated[int, Option(metavar="N", help="How many viewers.")] = 10,
    rounds: Annotated[int, Option(metavar="N", help="The length of a run, in seconds.")] = 200,
    films: Annotated[int, Option(metavar="N", help="The viewers watch so many, in turn.")] = 1,
    stagger: Annotated[
        int | None,
        Option(metavar="N", help="Viewers start within so many rounds; default a fifth of all."),
    ] = None,
    segment: Annotated[int, Option(metavar="N", help="Rounds for which a segment plays.")] = 2,
    segments: Annotated[
        int | None,
        Option(metavar="N", help="In a film; default as many as the last viewer has time for."),
    ] = None,
    loss: Annotated[
        Words, Option(metavar="LIST", help="Chance of missing a transmission; default 0.1.")
    ] = None,
    policies: Annotated[
        Words,
        Option(
            "--policies",
            "--policy",
            metavar="LIST",
            help="video (default), video:S to prefetch S seconds and not 30, or an amount to bid.",
        ),
    ] = None,
    mechanisms: Annotated[
        Words,
        Option(
            "--mechanisms",
            "--mechanism",
            metavar="LIST",
            help="Each as CODE/RULE, or CODE for its default rule; default mixed/greedy.",
        ),
    ] = None,
    pricing: Pricing = "round",
    limit: Annotated[
        int | None, Option(metavar="N", help="Most transmissions in a round; default no limit.")
    ] = None,
    cost: Annotated[str, Option(metavar="X", help="Cost of one transmission.")] = "1",
    max_width: MaxWidth = 8,
    runs: Annotated[int, Option(metavar="N", help="Runs to take means and intervals over.")] = 1,
    seed: Seed = 0,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="DIR", help="Write CSV files here, and resume from here."),
    ] = None,
    figure: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw queues, bids and bills in a .png, .svg or .pdf file."),
    ] = None,
    jobs: Annotated[
        int | None, Option("--jobs", "-j", metavar="N", help="Processes; by default just this one.")
    ] = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Simulate video viewers that bid for segments over a lossy link.

    A round lasts a second. In each, a viewer may bid for one segment, keeps all that it can decode,
    and plays on. Every mechanism is compared with uncoded sending, on the same seeds.

    A LIST has commas between its items. --loss and --policies take one item for all the viewers, or
    one for each.
    """
    from bidcast.experiments import figures
    from bidcast.experiments.journal import prepare_folder
    from bidcast.experiments.simulation.simulating import simulate
    from bidcast.runtime.files import check_writable

    if figure:
        figures.check_format(figure.suffix[1:])
        if out:  # which may be the figure's folder too
            prepare_folder(out)
        check_writable(figure)
    try:
        with progress_bar() as progress:
            simulation = simulate(
                list_items(mechanisms or ["mixed/greedy"], "--mechanisms"),
                viewers=viewers,
                rounds=rounds,
                films=films,
                stagger=stagger,
                segment=segment,
                segments=segments,
                loss=[_number(item, "--loss") for item in list_items(loss or ["0.1"], "--loss")],
                policies=[
                    _policy(item, segment)
                    for item in list_items(policies or ["video"], "--policies")
                ],
                pricing=pricing,
                limit=limit,
                cost=cost,
                max_width=max_width,
                runs=runs,
                seed=seed,
                out=out,
                jobs=jobs,
                scheduler=scheduler,
                progress=progress,
            )
    except KeyboardInterrupt:
        if out:
            notice("interrupted; the same command resumes the work")
        raise
    if figure:
        figures.save(simulation.figure(), figure)
    show(simulation, as_json)


def _policy(item: str, segment: int) -> "Policy | str":
    from bidcast.broadcast.market.policies import Video

    name, colon, prefetch = item.partition(":")
    if name == "video":
        return Video(segment, _number(prefetch, "video:")) if colon else Video(segment)
    if name[:1].isalpha():
        raise InputError(f"unknown policy {quote(item)}; expected video, video:S or an amount")
    return item


def _number(item: str, option: str) -> float:
    try:
        return float(item)
    except ValueError:
        raise InputError(f"{option} takes a number, not {quote(item)}") from None
