"""The command ``bidcast verify``: check a saved outcome or code."""

from dataclasses import replace
from typing import Annotated

from typer import Argument, Exit, Option

from bidcast.cli.options import Cost, Encoding, File, Json, Seed, TimeLimit
from bidcast.cli.results import show
from bidcast.cli.terminal import notice, progress_bar
from bidcast.model.errors import InputError


def command(
    file: File,
    outcome: Annotated[
        str,
        Argument(
            metavar="OUTCOME.json",
            help="From solve, rounds or shortest with --json; - for standard input.",
        ),
    ],
    code: Annotated[str | None, Option(metavar="C", help="Fail if the code is another.")] = None,
    rule: Annotated[str | None, Option(metavar="R", help="Fail if the rule is another.")] = None,
    max_width: Annotated[
        int | None, Option(metavar="K", help="Fail if the width is another.")
    ] = None,
    field: Annotated[int | None, Option(metavar="Q", help="Fail if the field is another.")] = None,
    split: Annotated[int | None, Option(metavar="K", help="Fail if the split is another.")] = None,
    pricing: Annotated[
        str | None, Option(metavar="P", help="Fail if rounds were priced in another way.")
    ] = None,
    samples: Annotated[
        int | None,
        Option(metavar="N", help="Prices to test by rerunning; default all up to 100, else 25."),
    ] = None,
    every: Annotated[bool, Option("--all", help="Test every price by rerunning.")] = False,
    seed: Seed = 0,
    cost: Cost = None,
    encoding: Encoding = None,
    time_limit: TimeLimit = None,
    as_json: Json = False,
) -> None:
    """Check a saved outcome against its instance.

    Works out who can decode, recomputes the totals, and tests prices by rerunning the allocation
    just above and below them. Lists each violation with its reason, and then exits with status 1.
    For a code from bidcast shortest, checks that it serves every want, and its bound's proof.

    An outcome names its own terms. Give those that the server announced, to fail on any others.
    """
    from bidcast.checking.verification.verifier import verify
    from bidcast.formats.instances import load
    from bidcast.formats.outcomes import load_result
    from bidcast.model.amounts import MAX_AMOUNT
    from bidcast.model.instance import Instance
    from bidcast.model.short_code import ShortestCode

    if file == outcome == "-":
        raise InputError("only one of FILE and OUTCOME.json can come from standard input")
    if every and samples is not None:
        raise InputError("give either --all or --samples, not both")
    try:
        claimed = load_result(outcome)
    except InputError:
        load(file, cost=cost, encoding=encoding, default_bid=0)  # its fault comes first
        raise
    default_bid = 0 if isinstance(claimed, ShortestCode) else None
    instance = load(file, cost=cost, encoding=encoding, default_bid=default_bid)
    tabular = file.lower().removesuffix(".gz").endswith((".csv", ".tsv"))
    assumed_terms = {}
    if tabular and cost is None and not isinstance(claimed, ShortestCode):
        is_possible = 0 < claimed.cost <= MAX_AMOUNT
        if is_possible and claimed.cost != instance.cost:
            notice(
                f"a table states no cost, so the outcome's, {claimed.cost}, is assumed; see --cost"
            )
            instance = Instance(instance.clients, claimed.cost)
            assumed_terms["cost"] = claimed.cost
    with progress_bar() as progress:
        result = verify(
            instance,
            claimed,
            code=code,
            rule=rule,
            max_width=max_width,
            field=field,
            split=split,
            pricing=pricing,
            samples=len(instance) if every else samples,
            seed=seed,
            time_limit=time_limit,
            progress=progress,
        )
    show(replace(result, terms={**result.terms, **assumed_terms}), as_json)
    if not result.ok:
        raise Exit(1)
