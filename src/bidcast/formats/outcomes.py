"""Outcomes read back from JSON, and written as CSV."""

import json

from bidcast.formats.documents import check_structure, parse_json
from bidcast.formats.holdings import split
from bidcast.formats.sources import Source, reading
from bidcast.formats.spreadsheets import spreadsheet_csv
from bidcast.model.errors import InputError, quote
from bidcast.model.outcome import Outcome
from bidcast.model.rounds_outcome import RoundsOutcome
from bidcast.model.short_code import ShortestCode

_AUCTION_KEYS = ("code", "rule", "cost", "welfare", "revenue", "clients")


def load_outcome(source: Source, *, encoding: str | None = None) -> Outcome:
    """Read what ``solve --json`` or ``Outcome.to_json`` wrote.

    This checks the form only; ``verify`` checks that the outcome is right.

    Args:
        source: A path, an open file, or ``"-"`` for standard input.
        encoding: Needed only for a legacy code page other than Windows-1252.

    Returns:
        The outcome.

    Raises:
        InputError: The file cannot be read or is no outcome. The message names the cause.
        LimitError: The input is past a size limit.
    """
    result = load_result(source, encoding=encoding)
    if isinstance(result, ShortestCode):
        raise InputError("this is a shortest code, not an outcome; ShortestCode.from_dict reads it")
    if isinstance(result, RoundsOutcome):
        raise InputError("this is the outcome of several rounds; RoundsOutcome.from_dict reads it")
    return result


def load_result(
    source: Source, *, encoding: str | None = None
) -> Outcome | RoundsOutcome | ShortestCode:
    """Read what ``solve``, ``rounds`` or ``shortest`` wrote with ``--json``."""
    with reading(source, encoding) as file:
        if not file.text.lstrip().startswith(("{", "[")):
            raise InputError("not an outcome in JSON; bidcast solve --json writes one")
        check_structure(file.text)
        document = parse_json(file.text)
        if isinstance(document, dict) and set(document) - {"cost", "chunks"} == {"clients"}:
            raise InputError("this is an instance, where an outcome was expected")
        keys = set(document) if isinstance(document, dict) else set()
        if "rounds" in keys:
            return RoundsOutcome.from_dict(document)
        if "lower_bound" in keys or ("transmissions" in keys and keys.isdisjoint(_AUCTION_KEYS)):
            return ShortestCode.from_dict(document)
        return Outcome.from_dict(document)


def outcome_csv(outcome: Outcome | RoundsOutcome) -> str:
    """An outcome's clients as CSV that is safe to open in a spreadsheet.

    A name that a spreadsheet would take for a formula gets an apostrophe in front.

    Args:
        outcome: From ``solve``, ``solve_rounds`` or ``load_outcome``.

    Returns:
        A row for each client, with the columns id, served, received and payment, and after
        ``solve_rounds`` also round.

    Raises:
        InputError: This is no outcome.
    """
    if isinstance(outcome, RoundsOutcome):
        timed = ((c.id, c.served, _listed(c.received), c.payment, c.round) for c in outcome.clients)
        return spreadsheet_csv("id,served,received,payment,round", timed)
    clients = checked_outcome(outcome).clients
    rows = ((c.id, c.served, _listed(c.received), c.payment) for c in clients)
    return spreadsheet_csv("id,served,received,payment", rows)


def checked_outcome(outcome: object) -> Outcome:
    if not isinstance(outcome, Outcome):
        raise InputError(f"expected an Outcome, from solve or load_outcome, not {quote(outcome)}")
    return outcome


def _listed(chunks: tuple[str, ...]) -> str:
    cell = " ".join(chunks)
    if tuple(split(cell)) == chunks and not cell.startswith("["):
        return cell
    # Quotes guard only a row's first cell from a spreadsheet that splits at semicolons.
    return json.dumps(chunks, ensure_ascii=False).replace(";", "\\u003b")
