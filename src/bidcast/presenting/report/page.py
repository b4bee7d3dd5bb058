"""``report``: an outcome as one self-contained HTML page."""

import shlex
from base64 import b64encode
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from hashlib import sha256
from importlib.resources import files

from bidcast.mechanisms import CODES
from bidcast.mechanisms.custom import MechanismFunction
from bidcast.mechanisms.table import row_of
from bidcast.model.amounts import format_amount
from bidcast.model.errors import LimitError
from bidcast.model.instance import Client, Instance
from bidcast.model.markup import Markup, tag
from bidcast.model.outcome import DEFAULT_WIDTH, Outcome, spent
from bidcast.model.phrases import count
from bidcast.presenting.explanation import Explainer, Explanation
from bidcast.presenting.lots import AnyGrouping, LotGrouping
from bidcast.presenting.report import listings
from bidcast.presenting.report.dependency_figure import DependencyFigure
from bidcast.presenting.report.scatter import scatter
from bidcast.presenting.summary import catalogue_warning, code_note
from bidcast.presenting.width_hint import width_hint
from bidcast.runtime.budget import Budget, Progress

# A full explanation takes up to three solves, so explanations × clients is bounded.
_WORK = 100_000
_SEARCH_WORK = 8  # a bisection takes so many times more solves


def report(
    instance: Instance,
    outcome: Outcome,
    *,
    mechanism: MechanismFunction | None = None,
    source: str = "FILE",
    time_limit: float | None = 10,
    progress: Progress | None = None,
) -> str:
    """A page with the dependency graph, transmissions, bids against prices and explanations.

    Rivals and winning bids need further solves. They are found for all of up to 316 clients, and
    for fewer beyond that. The page says what it left out, and gives the command for it.

    Args:
        instance: What was solved.
        outcome: Its outcome.
        mechanism: Your own function, as for ``audit``, if the outcome came from one. Without it,
            the page for such an outcome has no winning bids.
        source: The name of the instance's file, for the commands that the page shows.
        time_limit: Seconds for the further solves, or ``None`` for no limit. Running out is no
            error.
        progress: Called now and then with ``(stage, done, total)``, as for ``solve``.

    Returns:
        One HTML document that loads nothing else.

    Raises:
        InputError: An argument is bad, or the outcome is not this instance's.
    """
    explainer = Explainer(instance, outcome, Budget(time_limit, progress), "report", mechanism)
    outcome = explainer.outcome
    title = f"Auction under {outcome.code}/{outcome.rule}"
    body = [tag("h1", title), _totals(outcome)]
    if not explainer.row.custom and (hint := width_hint(outcome)):
        body.append(tag("p", hint))
    if note := code_note(outcome):
        body.append(tag("p", note))
    if warning := catalogue_warning(instance, outcome):
        body.append(tag("p", f"Note: {warning}."))
    if len(instance):
        body += _sections(instance, outcome, explainer, str(source))
    else:
        body.append(tag("p", "The instance has no clients."))
    style, script = (
        files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js")
    )
    digest = b64encode(sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("title", f"{title} · bidcast"),
        tag("style", Markup(style)),
        tag("noscript", tag("style", "tr[hidden] { display: table-row }")),
    )
    page = tag(
        "html", head, tag("body", tag("main", *body), tag("script", Markup(script))), lang="en"
    )
    return f"<!DOCTYPE html>\n{page}\n"


def _sections(
    instance: Instance, outcome: Outcome, explainer: Explainer, source: str
) -> Iterator[Markup]:
    graph = DependencyFigure(instance, explainer.grouping)
    drawn = set(graph.shown)
    first = sorted(instance.clients, key=lambda client: client.id not in drawn)
    listed = first[: listings.MAX_ROWS]
    most = max(1, _WORK // len(instance) // (_SEARCH_WORK if explainer.row.custom else 1))
    rerunnable = explainer.reruns.own or not explainer.row.custom
    explained = _explain_some(explainer, listed[: most if rerunnable else 0])
    anchors = {client.id: f"#clients-{number}" for number, client in enumerate(listed, 1)}

    def command(client: str) -> str:
        return _explain_command(outcome, source, client)

    yield tag("h2", "Dependency graph")
    yield _graph_figure(graph, anchors, explainer.grouping, len(instance))
    yield tag("h2", "Bids against prices")
    if outcome.revenue is None:
        yield _left_out("The outcome has no payments. Solve without --no-payments to see them.")
    else:
        yield scatter(instance, outcome)
    yield tag("h2", "Transmissions")
    yield from _cut_short(len(outcome.transmissions), "transmissions")
    if outcome.transmissions:
        yield listings.transmissions(outcome, explainer.grouping)
    else:
        yield tag("p", "Nothing is sent.")
    yield tag("h2", "Clients")
    yield from _cut_short(len(instance), "clients")
    if len(explained) < len(instance):
        yield _left_out(
            "A client's rival and winning bid take further solves, so this page has them for the "
            f"first {len(explained):,} of {count(len(instance), 'client')}. For any other, run ",
            tag("code", command("CLIENT")),
        )
    yield listings.clients(listed, explainer, explained, command)


def _explain_some(explainer: Explainer, clients: Sequence[Client]) -> dict[str, Explanation]:
    explained, budget = {}, explainer.reruns.budget
    with suppress(LimitError):
        budget.stage("explaining clients", len(clients))
        for client in clients:
            explained[client.id] = explainer.explain(client)
            budget.advance()
    return explained


def _explain_command(outcome: Outcome, source: str, client: str) -> str:
    if row_of(outcome.code, outcome.rule).custom:
        return f"bidcast.explain(instance, outcome, {client!r}, mechanism=...)"
    flags = ["--code", outcome.code, "--rule", outcome.rule, "--cost", str(outcome.cost)]
    if outcome.max_width != DEFAULT_WIDTH:
        flags += ["--max-width", str(outcome.max_width)]
    if outcome.field != CODES[outcome.code].fields[0]:
        flags += ["--field", str(outcome.field)]
    if outcome.split > 1:
        flags += ["--split", str(outcome.split)]
    names = ["FILE" if source == "-" else source, client]
    dashed = any(name.startswith("-") for name in names)
    return shlex.join(
        ["bidcast", "explain", *([*flags, "--", *names] if dashed else names + flags)]
    )


def _totals(outcome: Outcome) -> Markup:
    sent = len(outcome.transmissions)
    served = sum(client.served for client in outcome.clients)
    figures = {
        "Welfare": outcome.welfare,
        "Clients served": f"{served:,} of {len(outcome.clients):,}",
        "Transmissions": f"{sent:,}",
        "Their cost": format_amount(spent(outcome)),
        "Revenue": "not computed" if outcome.revenue is None else outcome.revenue,
    }
    tiles = (tag("div", tag("dt", name), tag("dd", value)) for name, value in figures.items())
    return tag("dl", *tiles)


def _graph_figure(
    graph: DependencyFigure, anchors: Mapping[str, str], grouping: AnyGrouping, clients: int
) -> Markup:
    kinds = Counter(group.kind for group in grouping.groups)
    legend = [listings.key(kind, f"{kind} × {number:,}") for kind, number in kinds.most_common()]
    # A lot is decoded with every holding in it, so the figure picks out none.
    marks = "A band marks the clients that one lot serves."
    if not isinstance(grouping, LotGrouping):
        marks = "A band marks a chosen group, and a coloured arrow a holding used to decode."
    members = [member for group in grouping.groups for member in set(group.members)]
    if len(members) > len(set(members)):
        marks += " A client that is in several groups has the band of only one."
    parts = [
        tag("p", *legend, listings.key("lost", "not served"), class_="legend"),
        graph.svg(anchors),
        tag(
            "figcaption",
            f"An arrow runs from a client to each client that holds its want. {marks} "
            "Point at a client to see what it holds; click it for its explanation.",
        ),
    ]
    if len(graph.shown) < clients:
        note = f"Drawn are {len(graph.shown)} of {clients:,} clients: the largest group and those"
        parts.insert(0, _left_out(f"{note} around it. The counts are for the whole outcome."))
    return tag("figure", *parts, id="graph")


def _cut_short(rows: int, what: str) -> Iterator[Markup]:
    if rows > listings.MAX_ROWS:
        listed = f"Listed are {listings.MAX_ROWS:,} of {rows:,} {what}. For all of them, run "
        yield _left_out(listed, tag("code", "bidcast solve"), " with ", tag("code", "--json"))


def _left_out(*text: object) -> Markup:
    return tag("p", *text, class_="left-out")
