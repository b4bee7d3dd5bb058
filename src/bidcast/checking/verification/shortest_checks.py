"""``verify`` for a shortest code: that it serves every want, and that its bound is proven."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cache

from bidcast.checking.dense_rows import DenseRows, dense_sets
from bidcast.checking.reception import Reception
from bidcast.checking.reruns import require
from bidcast.checking.verification.certificates import check_certificate, shown
from bidcast.checking.verification.expected_terms import mechanism_of, unusual_terms
from bidcast.checking.verification.violations import Verification, Violation
from bidcast.model.errors import InputError, quote, whole_number
from bidcast.model.instance import Instance, to_columns
from bidcast.model.names import Spellings
from bidcast.model.phrases import count, listing
from bidcast.model.short_code import EntropyProof, Inequality, ShortestCode, Step
from bidcast.model.subchunks import MAX_SPLIT, subchunk_names
from bidcast.runtime.budget import Budget
from bidcast.shortest.classic import check_offers

_FIELDS = (2, 3, 4, 5, 7, 8, 256)


def verify_shortest(instance: Instance, code: ShortestCode, budget: Budget) -> Verification:
    """No search is repeated: the code and its proofs are checked as they stand."""
    require(instance, Instance, "verify")
    check_offers(instance)
    code = _as_spelt_in(instance, code)
    budget.stage("checking the transmissions")
    found = list(_check_transmissions(instance, code))
    if found:
        notes = ["The transmissions are not valid, so decoding was not checked."]
    else:
        found += _check_decoding(instance, code, budget)
        notes = [
            f"Checked that {count(len(code.transmissions), 'transmission')} over "
            f"GF({code.field}) serve every want of {count(len(instance), 'client')}."
        ]
    found += _check_witness(instance, code)
    faults, proven = check_certificate(instance, code.certificate, budget)
    found += faults or _check_claims(code, max(proven, Fraction(len(code.witness))))
    proof = "witness and the certificate" if code.certificate else "witness"
    rate = Fraction(len(code.transmissions), code.split)
    if code.rate_bound is None:
        notes.append(f"Checked the {proof} of the lower bound of {code.lower_bound:,}.")
    else:
        notes.append(
            f"Checked the rate of {rate}, and the {proof} of its bound, {code.rate_bound}."
        )
    if not found and code.rate_bound == rate:
        notes.append("The two meet, so no code of any split, linear or not, sends less.")
    elif not found and code.lower_bound == len(code.transmissions):
        scalar = code.rate_bound is None and code.split == 1
        notes.append(
            "The two meet, so no code, linear or not, is shorter."
            if scalar
            else "No code of this split, linear or not, is shorter."
        )
    return Verification(
        mechanism=mechanism_of(code),
        terms=unusual_terms(code),
        violations=tuple(found),
        prices=0,
        prices_rerun=0,
        seed=None,
        notes=tuple(notes),
    )


def _as_spelt_in(instance: Instance, code: ShortestCode) -> ShortestCode:
    columns, _ = to_columns(instance)
    whole_number(code.split, "split", 1, MAX_SPLIT)
    client, chunk = Spellings(columns.ids).of, Spellings(columns.chunks).of
    sent_as = chunk if code.split == 1 else Spellings(_subchunks(columns.chunks, code.split)).of
    rows = tuple({sent_as(name): k for name, k in sent.items()} for sent in code.transmissions)
    if list(map(len, rows)) != list(map(len, code.transmissions)):
        raise InputError("a transmission has two spellings of one chunk")

    def steps(listed: Iterable[Step]) -> tuple[Step, ...]:
        return tuple(Step(client(taker), chunk(taken)) for taker, taken in listed)

    def inequalities(listed: Iterable[Inequality]) -> tuple[Inequality, ...]:
        return tuple(
            Inequality(tuple(map(chunk, given)), tuple(map(chunk, added)), weight)
            for given, added, weight in listed
        )

    proofs = tuple(
        EntropyProof(steps(asked), inequalities(used)) for asked, used in code.certificate
    )
    return replace(code, transmissions=rows, witness=steps(code.witness), certificate=proofs)


def _subchunks(chunks: Collection[str], split: int) -> Collection[str]:
    return chunks if split == 1 else [name for c in chunks for name in subchunk_names(c, split)]


def _check_transmissions(instance: Instance, code: ShortestCode) -> Iterator[Violation]:
    if code.field not in _FIELDS:
        fields = ", ".join(map(str, _FIELDS))
        yield Violation("terms", f"the field must be one of {fields}, not {quote(code.field)}")
        return
    chunks = set(_subchunks(to_columns(instance)[0].chunks, code.split))
    known = "in the instance" if code.split == 1 else f"a sub-chunk at a split of {code.split}"
    for number, sent in enumerate(code.transmissions, 1):
        for chunk, coefficient in sent.items():
            if chunk not in chunks:
                fault = f"has {quote(chunk)}, which is not {known}"
            elif not 0 < coefficient < code.field:
                fault = f"weighs {quote(chunk)} by {coefficient}, not by 1 to {code.field - 1}"
            else:
                continue
            yield Violation("transmissions", f"transmission {number} {fault}")
            break


def _check_decoding(instance: Instance, code: ShortestCode, budget: Budget) -> Iterator[Violation]:
    instant = Reception(code.transmissions, code.field, instant=True)
    dense: dict[str, DenseRows] = {}
    for rows in dense_sets(code.transmissions, code.field):
        dense.update(dict.fromkeys(rows.chunks, rows))
    # A dense set shares no chunk with the rest, so it is no help in decoding them.
    rest = [sent for sent in code.transmissions if dense.keys().isdisjoint(sent)]
    sparse = Reception(rest, code.field)
    budget.stage("decoding", len(instance))
    for client in instance.clients:
        has, missing = frozenset(_subchunks(client.has, code.split)), []
        wants = _subchunks(client.bids, code.split)
        gained = cache(DenseRows.decoded)
        from_sparse = set(sparse.decoded(wants, has))
        for want in wants:
            if want in has or want not in dense:
                served = want in from_sparse
            else:
                rows = dense[want]  # counting parities is quicker still than trying each row
                at_once = not rows.parities and instant.decodes(want, has)
                served = at_once or want in gained(rows, has)
            if not served:
                missing.append(quote(want))
        if missing:
            reason = f"client {quote(client.id)} cannot decode {listing(missing)}"
            yield Violation("decoding", reason, client.id)
        budget.advance()


def _check_witness(instance: Instance, code: ShortestCode) -> Iterator[Violation]:
    """Each step's client wants its chunk, and holds no chunk of that step or a later one."""
    clients = {client.id: client for client in instance.clients}
    last_step = {chunk: number for number, (_, chunk) in enumerate(code.witness, 1)}
    seen = set()
    for number, (name, chunk) in enumerate(code.witness, 1):
        fault = None
        if name not in clients:
            fault = "there is no such client"
        elif chunk not in clients[name].bids:
            fault = f"it does not want {quote(chunk)}"
        elif last_step[chunk] != number:
            fault = f"{quote(chunk)} comes again in step {last_step[chunk]}"
        elif name not in seen:  # what holds at a client's first step holds at its later ones
            seen.add(name)
            for held in clients[name].has:
                if last_step.get(held, 0) >= number:
                    fault = f"it holds {quote(held)}, the chunk of step {last_step[held]}"
                    break
        if fault:
            reason = f"step {number} of the witness names client {quote(name)}, but {fault}"
            yield Violation("bound", reason, name if name in clients else None)


def _check_claims(code: ShortestCode, proven: Fraction) -> Iterator[Violation]:
    """The figures that the code states, against its length and the rate that was ``proven``."""
    if proven > len(code.witness):
        evidence = f"its certificate proves a rate of {shown(proven)}"
    else:
        evidence = f"its witness has {count(len(code.witness), 'step')}"
    if code.lower_bound > math.ceil(proven * code.split):
        at_split = f" at a split of {code.split}" if code.split > 1 else ""
        yield Violation("bound", f"the bound is {code.lower_bound:,}{at_split}, but {evidence}")
    if code.rate_bound is not None and code.rate_bound > proven:
        yield Violation("bound", f"the rate's bound is {code.rate_bound}, but {evidence}")
    rate = Fraction(len(code.transmissions), code.split)
    if code.rate not in (None, rate):
        yield Violation("totals", f"the rate is given as {code.rate}, but the code's is {rate}")
    if code.optimal and code.lower_bound != len(code.transmissions):
        sent = count(len(code.transmissions), "transmission")
        reason = f"the code is called optimal, but has {sent} and a bound of {code.lower_bound:,}"
        yield Violation("bound", reason)
