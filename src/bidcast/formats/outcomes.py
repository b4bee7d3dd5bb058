"""Outcomes read back from JSON, and written as CSV."""

import csv
import io
import json

from bidcast.formats.documents import check_structure, parse_json
from bidcast.formats.holdings import split
from bidcast.formats.sources import Source, reading
from bidcast.model.errors import InputError
from bidcast.model.outcome import Outcome

# A spreadsheet runs a cell that begins with one of these. The apostrophe is our own escape.
_FORMULA = tuple("=+-@＝＋－＠'")


def load_outcome(source: Source, *, encoding: str | None = None) -> Outcome:
    """Read what ``solve --json`` or ``Outcome.to_json`` wrote, from the same sources as ``load``.

    This checks the form only; ``verify`` checks that the outcome is right.
    """
    with reading(source, encoding) as file:
        if not file.text.lstrip().startswith(("{", "[")):
            raise InputError("not an outcome in JSON; bidcast solve --json writes one")
        check_structure(file.text)
        document = parse_json(file.text)
        if isinstance(document, dict) and set(document) - {"cost"} == {"clients"}:
            raise InputError("this is an instance, where an outcome was expected")
        return Outcome.from_dict(document)


def outcome_csv(outcome: Outcome) -> str:
    """One row for each client, with the columns id, served, received and payment.

    A name that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    text = io.StringIO()
    text.write("id,served,received,payment\n")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for client in outcome.clients:
        received = as_text(_listed(client.received))
        writer.writerow((as_text(client.id), client.served, received, client.payment))
    return text.getvalue()


def _listed(chunks: tuple[str, ...]) -> str:
    cell = " ".join(chunks)
    if tuple(split(cell)) == chunks and not cell.startswith("["):
        return cell
    # Quotes guard only a row's first cell from a spreadsheet that splits at semicolons.
    return json.dumps(chunks, ensure_ascii=False).replace(";", "\\u003b")


def as_text(cell: str) -> str:
    """A cell that no spreadsheet will run."""
    return f"'{cell}" if cell[:1].isspace() or cell.startswith(_FORMULA) else cell
