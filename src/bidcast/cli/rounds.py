"""The command ``bidcast rounds``: run an auction in round after round."""

from typing import Annotated

from typer import Option

from bidcast.cli import options
from bidcast.cli.terminal import notice, progress_bar, write_utf8
from bidcast.mechanisms import DEFAULT
from bidcast.model.errors import InputError


def command(
    file: options.File,
    code: options.Code = DEFAULT.code,
    rule: options.Rule = None,
    pricing: options.Pricing = "window",
    max_width: options.MaxWidth = 8,
    field: options.Field = 2,
    split: options.Split = 1,
    cost: options.Cost = None,
    encoding: options.Encoding = None,
    time_limit: options.TimeLimit = None,
    no_payments: Annotated[bool, Option("--no-payments", help="Skip the prices.")] = False,
    json: options.Json = False,
    csv: Annotated[bool, Option("--csv", help="Print CSV, one row for each client.")] = False,
) -> None:
    """Run the auction over time, at prices under which waiting does not pay.

    Each client takes part from the round in which it arrives until it is served, or its deadline
    has passed. FILE gives those rounds as arrives and deadline. A winner pays the lowest bid with
    which it would have been served in any of them.
    """
    from bidcast.auction import check_terms, held_want_warning
    from bidcast.formats.instances import load
    from bidcast.formats.outcomes import outcome_csv
    from bidcast.presenting.rounds_summary import rounds_summary
    from bidcast.rounds.solving import built_in_auction, run_rounds
    from bidcast.runtime.budget import Budget

    terms = check_terms(code, rule, max_width, field, not no_payments, split)
    auction = built_in_auction(terms, pricing)
    if json and csv:
        raise InputError("give either --json or --csv, not both")
    with progress_bar() as progress:
        budget = Budget(time_limit, progress)
        budget.stage("reading the instance")
        instance = budget.run(load, file, cost=cost, encoding=encoding)
        outcome = run_rounds(instance, auction, budget)
    if warning := held_want_warning(instance):
        notice(f"warning: {warning}")
    if len(instance) and not instance.has_windows:
        notice("note: no client has 'arrives' or 'deadline', so all take part in round 0 alone")
    if json:
        write_utf8(outcome.to_json())
    elif csv:
        write_utf8(outcome_csv(outcome).removesuffix("\n"))
    else:
        print(rounds_summary(instance, outcome))
