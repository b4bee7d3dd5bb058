"""``explain``: why one client won or lost, how it decodes, and who set its price."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

from bidcast.checking.reruns import Reruns, as_custom, as_spelt_in, bids_of, terms_of
from bidcast.checking.verification.consistency import check_fit
from bidcast.mechanisms.custom import ACCUSING_REPEATS, FIRST_REPEATS, MechanismFunction
from bidcast.mechanisms.table import row_of
from bidcast.model.amounts import round_to_millionths, to_decimal
from bidcast.model.errors import InputError
from bidcast.model.frozen_map import FrozenMap
from bidcast.model.instance import Client, Instance
from bidcast.model.offers import named_bids, named_wants
from bidcast.model.outcome import Outcome
from bidcast.model.text_result import TextResult, plain
from bidcast.presenting import lot_narration, narration
from bidcast.presenting.grouping import Grouping, misfit
from bidcast.presenting.lots import AnyGrouping, LotGrouping
from bidcast.presenting.winning_bids import (
    WinningBid,
    bundle_rivals,
    find_winning_bid,
    find_winning_offer,
    search_winning_bid,
)
from bidcast.runtime.budget import Budget, Progress


@dataclass(frozen=True, repr=False, kw_only=True)
class Explanation(TextResult):
    """One client's fate. It prints as the command does.

    Attributes:
        mechanism: ``code/rule``.
        client: The client's id.
        served: Whether it receives anything; with offers, one of them in full.
        bids: Its bid for each want; or for each offer, under a name such as ``x + y``.
        received: The wants that it can decode.
        price: What it pays.
        winning_bids: The least bid that wins each of those, all other bids staying as they are.
            Under a user's own mechanism, one that no bid wins is left out.
        partners: The clients that share its transmissions.
        rivals: The clients that are served in its place when it bids less than that.
        decoding: How it recovers each chunk that it receives, or each sub-chunk.
        sentences: All of this in words.
    """

    mechanism: str
    client: str
    served: bool
    bids: Mapping[str, Decimal]
    received: tuple[str, ...]
    price: Decimal
    winning_bids: Mapping[str, Decimal]
    partners: tuple[str, ...]
    rivals: tuple[str, ...]
    decoding: tuple[narration.Decoding, ...]
    sentences: tuple[str, ...]

    @property
    def winning_bid(self) -> Decimal | None:
        """The least bid that wins; ``None`` for a bundle, which has one for each want."""
        return next(iter(self.winning_bids.values()), None) if len(self.bids) == 1 else None

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, for ``json.dumps``."""
        return dict(plain({**vars(self), "winning_bid": self.winning_bid}))

    def _lines(self) -> Iterator[str]:
        return iter(self.sentences)


def explain(
    instance: Instance,
    outcome: Outcome,
    client: str | int,
    *,
    mechanism: MechanismFunction | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Explanation:
    """Explain one client's result, by solving again with other bids for it.

    Args:
        instance: What was solved.
        outcome: Its outcome, which need not have payments.
        client: The client's id.
        mechanism: Your own function, as for ``audit``, if the outcome came from one.
        time_limit: Seconds for the whole call, without first-use compilation; by default no limit.
        progress: Called now and then with ``(stage, done, total)``, as for ``solve``.

    Returns:
        Why it won or lost, how it decodes, and who set its price.

    Raises:
        InputError: There is no such client, or the outcome is not this instance's.
        LimitError: A time or size limit was reached.
    """
    budget = Budget(time_limit, progress)
    budget.stage("rerunning the auction")
    explainer = Explainer(instance, outcome, budget, "explain", mechanism)
    return explainer.explain(instance.client(client))


class Findings(NamedTuple):
    """What only the mechanism can tell of one client. Amounts are in millionths."""

    price: int
    winning_bids: Mapping[str, int]
    rivals: tuple[str, ...]
    reasons: Iterator[str]


class Explainer:
    """What the explanations of one outcome share."""

    def __init__(
        self,
        instance: Instance,
        outcome: Outcome,
        budget: Budget,
        caller: str,
        mechanism: MechanismFunction | None = None,
    ) -> None:
        outcome, own = as_custom(as_spelt_in(instance, outcome, caller), mechanism)
        self.outcome = outcome
        for violation in check_fit(instance, outcome):
            raise InputError(f"the outcome does not fit the instance: {violation.reason}")
        self.row = row_of(outcome.code, outcome.rule)
        self.grouping: AnyGrouping = (
            LotGrouping(instance, outcome) if self.row.coding.lot else Grouping(instance, outcome)
        )
        self.reruns = Reruns(instance, terms_of(outcome), budget, own)

    def outline(self, client: Client, payment: Decimal | None) -> list[str]:
        """The part of an explanation that needs no solve."""
        if isinstance(self.grouping, LotGrouping):
            received = self.outcome.client(client.id).received
            return lot_narration.outline(client, received, self.grouping, payment)
        return narration.outline(client, self.outcome, self.grouping, payment)

    def explain(self, client: Client) -> Explanation:
        outcome, grouping = self.outcome, self.grouping
        _, served, received, _ = outcome.client(client.id)
        price, winning_bids, rivals, reasons = self._findings(client)
        return Explanation(
            mechanism=f"{outcome.code}/{outcome.rule}",
            client=client.id,
            served=served,
            bids=named_bids(client.bids),
            received=received,
            price=to_decimal(price),
            winning_bids=FrozenMap({want: to_decimal(bid) for want, bid in winning_bids.items()}),
            partners=narration.partners(client, grouping),
            rivals=rivals,
            decoding=narration.decodings(client, outcome, grouping),
            sentences=(*self.outline(client, to_decimal(price)), *reasons),
        )

    def _findings(self, client: Client) -> Findings:
        if isinstance(self.grouping, LotGrouping):
            return self._by_lots(client, self.grouping)
        if self.row.custom:
            return self._by_search(client)
        return self._by_menu(client) if self.reruns.menus else self._by_reruns(client)

    def _by_menu(self, client: Client) -> Findings:
        assert self.reruns.menus
        _, _, received, payment = self.outcome.client(client.id)
        reading = self.reruns.menus.read(client.id, received)
        winning_bids = dict.fromkeys(client.bids, 0)  # which stays for the wants that it holds
        if reading is None:
            return Findings(0, winning_bids, (), iter(()))
        if not reading.is_best or payment not in (None, to_decimal(reading.taken.price)):
            raise misfit(client.id, "is treated otherwise by the mechanism")
        winning_bids.update(reading.winning_bids)
        return Findings(reading.taken.price, winning_bids, (), narration.menu(reading))

    def _by_reruns(self, client: Client) -> Findings:
        outcome, served = self.outcome, self.outcome.client(client.id).served
        price = self._price(client) if served else 0
        margins = {
            name: find_winning_offer(self.reruns, client, wants)
            if client.offers
            else self._margin(client, name, price)
            for name, wants in named_wants(client.bids).items()
        }
        if len(margins) == 1 and not client.offers:
            (margin,) = margins.values()
            rivals = margin.rivals if price or not served else ()
            reasons = narration.single(client, outcome, margin, price, self.reruns)
        else:
            rivals = bundle_rivals(self.reruns, outcome, client) if price else ()
            reasons = narration.bundle(client, outcome, rivals, margins, price)
        return Findings(price, {want: m.bid for want, m in margins.items()}, rivals, reasons)

    def _by_search(self, client: Client) -> Findings:
        result, fresh = self.outcome.client(client.id), self._custom_outcome.client(client.id)
        if set(fresh.received) != set(result.received) or result.payment not in (
            None,
            fresh.payment,
        ):
            assert self.reruns.own
            self.reruns.own.steady_outcome(
                self.reruns.instance, self.reruns.budget, ACCUSING_REPEATS
            )
            raise misfit(client.id, "is treated otherwise by the mechanism")
        price = round_to_millionths(fresh.payment or Decimal(0))
        found = {n: search_winning_bid(self.reruns, client, n) for n in named_wants(client.bids)}
        least = {name: bid for name, bid in found.items() if bid is not None}
        return Findings(price, least, (), narration.searched(client, result.served, least, price))

    @cached_property
    def _custom_outcome(self) -> Outcome:
        if not (own := self.reruns.own):
            raise InputError(
                "the outcome came from a function of your own; give it here too, as mechanism=..."
            )
        return own.steady_outcome(self.reruns.instance, self.reruns.budget, FIRST_REPEATS)

    def _by_lots(self, client: Client, grouping: LotGrouping) -> Findings:
        self.reruns.budget.check()
        standings = list(grouping.standings(client))
        price = sum(standing.threshold for standing in standings if standing.won)
        payment = self.outcome.client(client.id).payment
        if payment not in (None, to_decimal(price)) or not all(s.fits for s in standings):
            raise misfit(client.id, "is treated otherwise by the mechanism")
        short = {standing.lot: standing.threshold - standing.value for standing in standings}
        held, lot_of = frozenset(client.has), grouping.parities.lot_of
        winning_bids = {
            want: 0 if want in held else max(0, bid + short[lot_of[want]])
            for want, bid in bids_of(client).items()
        }
        return Findings(price, winning_bids, (), lot_narration.reasons(standings, grouping.sealed))

    def _price(self, client: Client) -> int:
        payment = self.outcome.client(client.id).payment
        if payment is None and self.reruns.rule.optimal:
            return self.reruns.externality(self.outcome, client, client.bids)
        if payment is None:
            payment = self._priced.client(client.id).payment
        return round_to_millionths(payment or Decimal(0))

    def _margin(self, client: Client, want: str, price: int) -> WinningBid:
        reruns, outcome = self.reruns, self.outcome
        sure = reruns.cost + 1  # pays for a transmission of its own, with no tie to lose
        if want in outcome.client(client.id).received:
            alone = len(client.bids) == 1
            threshold = price if alone else reruns.externality(outcome, client, [want])
        elif reruns.rule.optimal:
            # From the threshold on, the optimum rises one for one with the bid.
            raised = round_to_millionths(reruns.bidding(client.id, {want: sure}).welfare)
            threshold = sure - (raised - round_to_millionths(outcome.welfare))
        else:
            charged = reruns.bidding(client.id, {want: sure}, payments=True).client(client.id)
            threshold = round_to_millionths(charged.payment or Decimal(0))
        return find_winning_bid(reruns, client, want, threshold)

    @cached_property
    def _priced(self) -> Outcome:
        return self.reruns.unchanged(payments=True)
