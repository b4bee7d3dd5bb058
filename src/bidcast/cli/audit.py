"""The command ``bidcast audit``: search an instance for a profitable lie."""

from typing import Annotated

from typer import Exit, Option

from bidcast.cli.options import Cost, Encoding, Field, File, Json, MaxWidth, Seed, Split, TimeLimit
from bidcast.cli.results import show
from bidcast.cli.terminal import progress_bar


def command(
    file: File,
    code: Annotated[
        str | None,
        Option(metavar="C", help="As in solve; default mixed, or cycles for the paper's rules."),
    ] = None,
    rule: Annotated[str | None, Option(metavar="R", help="As in solve.")] = None,
    payments: Annotated[
        str,
        Option(
            metavar="P",
            help="exact: ours. printed: the paper's, as printed. vcg: VCG prices on greedy coding.",
        ),
    ] = "exact",
    max_width: MaxWidth = 8,
    field: Field = 2,
    split: Split = 1,
    decoding: Annotated[
        str | None,
        Option(metavar="D", help="general or instant; by default what the mechanism assumes."),
    ] = None,
    ignore_seal: Annotated[
        bool, Option("--ignore-seal", help="Let losers read sealed lots, as on an open broadcast.")
    ] = False,
    twins: Annotated[
        bool, Option("--twins", help="Also let a client report under a second id.")
    ] = False,
    coalitions: Annotated[
        bool, Option("--coalitions", help="Also let clients lie together, so that each gains.")
    ] = False,
    pricing: Annotated[
        str | None,
        Option(metavar="P", help="If FILE has windows, as in rounds: window (default) or round."),
    ] = None,
    late_deadlines: Annotated[
        bool, Option("--late-deadlines", help="Also let a client claim a later deadline.")
    ] = False,
    client: Annotated[
        list[str] | None, Option(metavar="ID", help="Audit only this client; may be repeated.")
    ] = None,
    samples: Annotated[
        int | None, Option(metavar="N", help="Most sets of holdings to try, over all clients.")
    ] = None,
    seed: Seed = 0,
    cost: Cost = None,
    encoding: Encoding = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> None:
    """Search for a profitable lie.

    Takes FILE as the truth, and lets one client at a time try other bids and wants, hide chunks
    and ride free. Also tests the four conditions of the paper's Theorem 1. Exits with status 1 if
    it finds a lie or a broken condition.

    If FILE has windows of rounds, a client may also come late or leave early.
    """
    from bidcast.checking.auditing.auditor import audit
    from bidcast.formats.instances import load

    instance = load(file, cost=cost, encoding=encoding)
    with progress_bar() as progress:
        result = audit(
            instance,
            code,
            rule,
            payments=payments,
            max_width=max_width,
            field=field,
            split=split,
            decoding=decoding,
            ignore_seal=ignore_seal,
            twins=twins,
            coalitions=coalitions,
            pricing=pricing,
            late_deadlines=late_deadlines,
            clients=client or None,
            samples=samples,
            seed=seed,
            time_limit=time_limit,
            progress=progress,
        )
    show(result, as_json)
    if not result.ok:
        raise Exit(1)
