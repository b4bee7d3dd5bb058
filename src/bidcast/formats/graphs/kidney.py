"""Kidney exchange pools in the JSON of kep_solver, in its first schema and its later ones."""

import math
import re
from typing import Any

from bidcast.formats.documents import check_structure, parse_json
from bidcast.formats.graphs.collector import Collector
from bidcast.formats.graphs.lines import as_number
from bidcast.formats.sources import TextFile
from bidcast.model.errors import InputError, quote
from bidcast.model.names import to_name

_LATER_KEYS = ("paired_recipients", "outgoing_transplants")
_POOL = re.compile(r'"(?:matches|sources|altruistic|outgoing_transplants|paired_recipients)"\s*:')


def is_pool(file: TextFile) -> bool:
    return bool(re.match(r'\s*+\{\s*+"', file.text) and _POOL.search(file.text))


def read_pool(file: TextFile, graph: Collector) -> None:
    """A recipient with all its donors is one vertex, with an arc to each whom they can give to."""
    check_structure(file.text)
    pool = _part(parse_json(file.text), dict, "the pool")
    first_schema = "donors" not in pool
    paired, matches = ("sources", "matches") if first_schema else _LATER_KEYS
    donors = _by_id(pool.get("data" if first_schema else "donors"), "the donors")
    recipients = set(_by_id(pool.get("recipients", {}), "the recipients"))
    offers = {}
    for name, donor in donors.items():
        try:
            own = [
                to_name(one, "a recipient") for one in _part(donor.get(paired, []), list, paired)
            ]
            if len(own) > 1:
                raise InputError("is paired with more than one recipient")
            offers[name] = own, list(map(_match, _part(donor.get(matches, []), list, matches)))
        except InputError as error:
            raise InputError(f"donor {quote(name)}: {error}") from None
        recipients.update(own, (recipient for recipient, _ in offers[name][1]))
    for name in recipients:
        graph.vertex(name)
    for name, (own, arcs) in offers.items():
        tail = own[0] if own else name
        if not own and name in recipients:  # donors and recipients are numbered apart
            while tail in recipients or tail in donors:
                tail = f"donor {tail}"
        graph.vertex(tail)
        for head, score in arcs:
            graph.arc(0, tail, head, score or math.ulp(0))  # a match that scores 0 is a match


def _by_id(people: object, what: str) -> dict[str, dict[str, Any]]:
    """From a list of objects with ids, or from an object whose keys are the ids."""
    if isinstance(people, list):
        pairs = [(None, person) for person in people]
    else:
        pairs = list(_part(people, dict, what).items())
    found = {}
    for key, person in pairs:
        name = to_name(_part(person, dict, f"each of {what}").get("id", key), f"an id of {what}")
        if name in found:
            raise InputError(f"two of {what} have the id {quote(name)}")
        found[name] = person
    return found


def _match(match: object) -> tuple[str, float]:
    fields = _part(match, dict, "a match")
    score = as_number(str(fields.get("score", 1)))
    if score is None:
        raise InputError(f"a score must be a number, not {quote(fields['score'])}")
    return to_name(fields.get("recipient"), "a recipient"), score


def _part(value: object, kind: type, what: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(
            f"{what} must be {'a list' if kind is list else 'an object'}, not {quote(value)}"
        )
    return value
