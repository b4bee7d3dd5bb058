"""The mechanism under audit, ours or a researcher's, behind one interface."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from bidcast import mechanisms
from bidcast.auction import check_terms
from bidcast.checking.auditing import paper_payments
from bidcast.checking.parities import Parities
from bidcast.checking.reception import Reception
from bidcast.checking.reruns import Reruns
from bidcast.mechanisms.coding import CYCLES
from bidcast.mechanisms.custom import CustomMechanism
from bidcast.mechanisms.pricing import VCG
from bidcast.mechanisms.table import usual_code
from bidcast.model.amounts import round_to_millionths
from bidcast.model.errors import InputError, InternalError, LimitError, quote, suggest
from bidcast.model.instance import Instance
from bidcast.model.outcome import Outcome
from bidcast.runtime.budget import Budget

PAYMENTS = ("exact", "printed", "vcg")


class Response(NamedTuple):
    """What a mechanism sends, and what it charges the clients under audit, in millionths."""

    transmissions: Sequence[Mapping[str, int]]
    field: int
    payments: Mapping[str, int]
    split: int = 1
    won: Mapping[str, Collection[str]] | None = None  # under sealed lots, what each receives


class AuditedMechanism(NamedTuple):
    """A mechanism as the audit sees it: a function of the reports, and how clients may decode."""

    name: str
    respond: Callable[[Instance, Sequence[str]], Response]  # to the reports, for these ids
    instant: bool = False  # counts only decoding from a single transmission
    ours: bool = True  # ignores held chunks that nobody wants
    lots: bool = False  # its transmissions are parities, and a liar may also add wants
    ignore_seal: bool = False  # a loser can read a sealed lot all the same


class Broadcast:
    """One run of an audited mechanism, as the clients under audit see it."""

    def __init__(self, subject: AuditedMechanism, reported: Instance, response: Response) -> None:
        self.payments = response.payments
        self._won, self._ignore_seal = response.won, subject.ignore_seal
        self._lot_of = {} if response.won is None else Parities(reported, ()).lot_of
        self._reception: Reception | Parities
        if subject.lots and not subject.instant:
            self._reception = Parities(reported, response.transmissions)
            if self._reception.faults:
                raise InternalError(self._reception.faults[0])
        else:
            self._reception = Reception(
                response.transmissions, response.field, subject.instant, response.split
            )

    def keys(self, id: str, shown: Collection[str]) -> set[int]:
        """The sealed lots that a client wins, having shown these chunks."""
        won = () if self._won is None else self._won[id]
        return {self._lot_of[chunk] for chunk in set(won).difference(shown)}

    def granted(self, wants: Collection[str], shown: Collection[str], keys: set[int]) -> list[str]:
        """The wants that the server takes a client to receive."""
        decoded = self._reception.decoded(wants, shown)
        if self._won is None:
            return decoded
        held = set(shown)
        return [chunk for chunk in decoded if chunk in held or self._lot_of.get(chunk) in keys]

    def obtained(self, wants: Collection[str], has: Collection[str], keys: set[int]) -> list[str]:
        """The wants that a client really gets, with all that it holds."""
        if self._ignore_seal:
            return self._reception.decoded(wants, has)
        return self.granted(wants, has, keys)


def built_in(
    instance: Instance,
    code: str | None,
    rule: str | None,
    *,
    payments: str,
    max_width: int,
    field: int,
    split: int,
    budget: Budget,
) -> AuditedMechanism:
    """A row of the table, under its own payments or under one of the faulty rules."""
    if payments not in PAYMENTS:
        raise InputError(f"unknown payments {quote(payments)}; {suggest(payments, PAYMENTS)}")
    if rule is None and payments == "printed" and instance.has_bundles:
        rule = VCG.name
    if code is None:  # the faulty prices are about the paper's code
        code = usual_code(rule or mechanisms.DEFAULT.rule) if payments == "exact" else CYCLES.name
    row = mechanisms.find_for(instance, code, rule)
    terms = check_terms(code, rule, max_width, field, True, split)
    _check_payments(instance, row, payments)

    def respond(reported: Instance, ids: Sequence[str]) -> Response:
        _check_payments(reported, row, payments)  # a twin makes the instance multicast
        reruns = Reruns(reported, terms, budget)
        outcome = reruns.unchanged(payments=payments == "exact")
        prices, won = {}, {}
        for id in ids:
            _, served, won[id], payment = outcome.client(id)
            if payment is not None:
                prices[id] = round_to_millionths(payment)
            else:
                prices[id] = _faulty_price(reruns, outcome, id, payments) if served else 0
        return Response(
            transmissions=outcome.transmissions,
            field=outcome.field,
            payments=prices,
            split=outcome.split,
            won=won if outcome.sealed else None,
        )

    suffix = {"exact": "", "printed": " with the printed payments", "vcg": " with VCG payments"}
    return AuditedMechanism(
        row.name + suffix[payments], respond, row.instant, lots=row.coding.lot > 0
    )


def _check_payments(instance: Instance, row: mechanisms.Mechanism, payments: str) -> None:
    if payments == "vcg" and (row.pricing.optimal or row.pricing.posted):
        raise InputError(
            f"--payments vcg puts VCG prices on greedy coding, not on {row.rule}; "
            "use --rule greedy or sqrt, or --payments exact"
        )
    if payments == "printed" and instance.has_offers:
        raise InputError("the paper prints no payment rule for offers; use --payments exact")
    if payments != "printed" or row.pricing.optimal:
        return
    if not row.algorithm_3:
        raise InputError(
            f"the paper prints no payment rule for {row.name}; "
            "use --code cycles with --rule greedy or sqrt, or any code with --rule vcg"
        )
    if not instance.unicast:
        raise InputError(
            "the paper's Algorithm 3 needs a unicast instance, and two clients here want the "
            "same chunk; use --rule vcg, or --payments exact"
        )
    if len(instance) > paper_payments.MAX_CLIENTS:
        raise LimitError(
            f"the printed Algorithm 3 is audited on up to {paper_payments.MAX_CLIENTS} clients, "
            f"not {len(instance):,}"
        )


def _faulty_price(reruns: Reruns, outcome: Outcome, id: str, payments: str) -> int:
    client = reruns.instance.client(id)
    if payments == "vcg":
        return reruns.externality(outcome, client, client.bids)
    if reruns.rule.optimal:  # the paper splits a bundle into one client for each chunk
        received = outcome.client(id).received
        return sum(reruns.externality(outcome, client, [chunk]) for chunk in received)
    sqrt = reruns.rule.by_size
    return paper_payments.algorithm_3(reruns.instance, id, sqrt=sqrt, budget=reruns.budget)


def custom(own: CustomMechanism) -> AuditedMechanism:
    """A researcher's function."""

    def respond(reported: Instance, ids: Sequence[str]) -> Response:
        sent, field, split, payments, sealed, received = own.answer(reported)
        if payments is None:
            raise own.fault("the outcome has no payments to audit")
        won = None
        if sealed:
            won = {id: reported.client(id).bids.keys() & received.get(id, ()) for id in ids}
        return Response(sent, field, {id: payments.get(id, 0) for id in ids}, split, won)

    return AuditedMechanism(own.rule, respond, ours=False)
