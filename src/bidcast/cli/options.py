"""Arguments and options that several commands share."""

from typing import Annotated

from typer import Argument, Option

from bidcast.mechanisms import CODES, RULES

File = Annotated[
    str, Argument(metavar="FILE", help="The instance, as JSON or CSV; - for standard input.")
]
Code = Annotated[
    str,
    Option(
        "--code",
        metavar="C",
        help=f"What may be sent: {', '.join(CODES)}.",
        autocompletion=lambda: list(CODES),
    ),
]
Rule = Annotated[
    str | None,
    Option(
        "--rule",
        metavar="R",
        help=f"Who is served and who pays: {', '.join(RULES)}. "
        "By default greedy; for linear and erasure, vcg.",
        autocompletion=lambda: list(RULES),
    ),
]
Pricing = Annotated[
    str,
    Option(
        "--pricing",
        metavar="P",
        help="window: the least price over a client's window; needs greedy or sqrt. "
        "round: each round is priced alone.",
        autocompletion=lambda: ["window", "round"],
    ),
]
MaxWidth = Annotated[
    int, Option("--max-width", metavar="K", help="Most chunks in one XOR, for cliques and mixed.")
]
Field = Annotated[
    int, Option("--field", metavar="Q", help="Order of the field for linear: 2, 3, 4, 5, 7 or 8.")
]
Split = Annotated[
    int, Option("--split", metavar="K", help="Cut every chunk into K sub-chunks, for linear.")
]
Cost = Annotated[
    str | None,
    Option("--cost", metavar="X", help="Cost of one transmission; by default the file's, or 1."),
]
Encoding = Annotated[
    str | None,
    Option("--encoding", metavar="NAME", help="The file's text encoding, if it is ambiguous."),
]
TimeLimit = Annotated[
    float | None,
    Option("--time-limit", metavar="S", help="Give up after this many seconds."),
]
Seed = Annotated[int, Option("--seed", metavar="S", help="Seed for the random choices.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
