"""What ``audit`` finds when several ids lie together: a client and its twin, or a coalition."""

from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

from bidcast.model.amounts import format_amount, round_to_millionths
from bidcast.model.phrases import listing


class Member(NamedTuple):
    """What one id reports, and what comes of it.

    Attributes:
        id: The id. A twin's is made up.
        bids: Its bid for each want; or for each offer, under a name such as ``x + y``.
        hidden: The chunks that its client holds, and that it does not report.
        decoded: The wants that its client can really decode. A twin has none of its own.
        payment: What the id is charged.
        utility: The true value of what it decodes, minus the payment.
    """

    id: str
    bids: Mapping[str, Decimal]
    hidden: tuple[str, ...]
    decoded: tuple[str, ...]
    payment: Decimal
    utility: Decimal


class JointLie(NamedTuple):
    """Reports under several ids that leave every client behind them better off than the truth.

    Attributes:
        gain: What those clients gain in all.
        honest: What the truth gives each client.
        lying: What the lie gives each id, in the same order. A twin comes after its client.
    """

    gain: Decimal
    honest: tuple[Member, ...]
    lying: tuple[Member, ...]

    @property
    def story(self) -> tuple[str, ...]:
        """The lie in a few sentences."""
        if len(self.lying) > len(self.honest):
            return self._twin_story()
        pairs = list(zip(self.honest, self.lying, strict=True))
        return (
            *(
                f"{truth.id} values {_amounts(truth.bids, '{want} at {bid}')}. "
                f"If all tell the truth, it {_fate(truth)}."
                for truth in self.honest
            ),
            f"Instead, {'; '.join(f'{lie.id} {_acts(truth, lie)}' for truth, lie in pairs)}.",
            *(f"Then {lie.id} {_fate(lie)}." for lie in self.lying),
            f"Each is better off, and together they gain {self.gain}.",
        )

    def _twin_story(self) -> tuple[str, ...]:
        (truth,), (own, twin) = self.honest, self.lying
        utility = round_to_millionths(truth.utility) + round_to_millionths(self.gain)
        hides = f" and hides {listing(twin.hidden)}" if twin.hidden else ""
        return (
            f"{truth.id} values {_amounts(truth.bids, '{want} at {bid}')}.",
            f"If it tells the truth, it {_fate(truth)}.",
            f"Instead it {_acts(truth, own)}, and adds a second id with the same holdings, "
            f"which bids {_amounts(twin.bids, '{bid} for {want}')}{hides}.",
            f"It then gets {listing(own.decoded)}, and its ids pay {own.payment} and "
            f"{twin.payment}: utility {format_amount(utility)}.",
            f"The lie gains {self.gain}.",
        )


class JointSearch(NamedTuple):
    """The result of a search for twins, or for coalitions.

    Attributes:
        tried: How many clients were given a twin, or how many coalitions were formed.
        reports: How many joint reports they tried.
        refused: How many of those the mechanism refused to run. They gain nothing.
        refusal: The reason for the first of them.
        lies: The best lie of each that can gain, largest gain first.
    """

    tried: int
    reports: int
    refused: int
    refusal: str | None
    lies: tuple[JointLie, ...]


def _amounts(bids: Mapping[str, Decimal], form: str) -> str:
    return listing([form.format(want=want, bid=bid) for want, bid in bids.items()])


def _acts(truth: Member, lie: Member) -> str:
    acts = []
    if changed := {want: bid for want, bid in lie.bids.items() if bid != truth.bids[want]}:
        acts.append(f"bids {_amounts(changed, '{bid} for {want}')}")
    if dropped := [want for want in truth.bids if want not in lie.bids]:
        acts.append(f"drops its bid for {listing(dropped)}")
    if lie.hidden:
        acts.append(f"hides {listing(lie.hidden)}")
    return listing(acts) if acts else "keeps its report"


def _fate(member: Member) -> str:
    return f"gets {listing(member.decoded)} and pays {member.payment}: utility {member.utility}"
