"""The rules: what the rest of the program needs to know to rerun and explain their prices."""

from collections.abc import Collection
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple, Protocol

from bidcast.model.amounts import format_amount
from bidcast.model.phrases import listing

if TYPE_CHECKING:
    from bidcast.model.instance import Instance
    from bidcast.model.market import Terms
    from bidcast.rules.lp.definition import PostedPrice
    from bidcast.rules.lp.named_menus import NamedMenus
    from bidcast.runtime.budget import Budget


class Formula(Protocol):
    """A client's price in millionths, for these wants or else all. ``None`` if it lacks nothing."""

    def __call__(self, client: str, wants: Collection[str] | None = None) -> int | None: ...


class PriceQuestion(NamedTuple):
    """Why must ``client`` bid as much as it must? At that bid it is served with ``partners``."""

    instance: "Instance"
    terms: "Terms"
    budget: "Budget"
    client: str
    partners: tuple[str, ...]


@dataclass(frozen=True)
class Rule:
    """A way to choose and charge the winners, as the checkers and explanations need to know it.

    By default, a rule takes groups in order of their score and charges exact thresholds.
    """

    name: str
    optimal: bool = False  # any optimum will do, and a price is the welfare that others give up
    posted: bool = False  # a price is posted, and no one rival sets it
    greedy: bool = False  # it picks the best group again and again, so a loser has no influence
    any_code: bool = False  # a heuristic chooses the code, and who wins on a tie
    by_size: bool = False  # the score is gain / √members
    rounds_up: bool = False  # the true threshold may lie up to a millionth below the price
    most_wants: int | None = None  # of one client, where the work doubles with each
    promise: str = ""  # what a change to another rule gives up
    quicker: tuple[str, ...] = ()  # mechanisms to advise after a limit, the quickest last

    def score(self, gain: int, members: int) -> Fraction:
        """A number that orders groups as the rule picks them."""
        return Fraction(gain * abs(gain), members if self.by_size else 1)

    def probes(self, price: int, finest: int) -> tuple[int, int, int]:
        """A scale for all amounts, up to ``finest``; then a bid that must win and one that loses.

        A bid at the threshold may win or lose its tie, so whole millionths either side of it would
        pass a price that is off by one. Where the welfare itself tests the price, they are enough.
        """
        scale = 1 if self.optimal else finest
        return scale, price * scale + 1, price * scale - (scale if self.rounds_up else 1)

    def why(self, question: PriceQuestion) -> str | None:
        """What follows "No rival set that price:". ``None`` leaves it to the general wording."""
        return None

    def formula(self, instance: "Instance", terms: "Terms", budget: "Budget") -> Formula | None:
        """If the rule defines its prices by a formula, a way to work it out for any client."""
        return None

    def menus(self, instance: "Instance", terms: "Terms", budget: "Budget") -> "NamedMenus | None":
        """If the clients of this instance choose from menus of prices, a way to read those."""
        return None

    def fault(self, question: PriceQuestion, price: int) -> str | None:
        """Why a formula of the rule's own, worked out from nothing, gives another price."""
        return None


class _CostShare(Rule):
    """The rule ``cost-share``, whose price is an equal share of a group's cost."""

    def probes(self, price: int, finest: int) -> tuple[int, int, int]:
        return 1, price, price - 1  # a bid of the share always wins

    def why(self, question: PriceQuestion) -> str | None:
        if not question.partners:
            return None
        return f"it is an equal share of the cost, split with {listing(question.partners)}"


class Custom(Rule):
    """A user's own function, which may break a tie either way, and round either way."""

    def probes(self, price: int, finest: int) -> tuple[int, int, int]:
        return 1, price + 1, price - 1


class _Lp(Rule):
    """The rule ``lp``, whose price is a formula in the LP relaxation."""

    def formula(self, instance: "Instance", terms: "Terms", budget: "Budget") -> Formula:
        from bidcast.rules.lp.definition import DefinedPrices

        return DefinedPrices(instance, terms, budget)

    def menus(self, instance: "Instance", terms: "Terms", budget: "Budget") -> "NamedMenus | None":
        from bidcast.rules.lp.named_menus import NamedMenus

        return NamedMenus(instance, terms, budget) if instance.has_bundles else None

    def why(self, question: PriceQuestion) -> str | None:
        posted = self._posted(question)
        return posted and (
            f"it is the cost, less what the client can add to the others. {self._packings(posted)}"
        )

    def fault(self, question: PriceQuestion, price: int) -> str | None:
        posted = self._posted(question)
        if posted is None or posted.price == price:
            return None
        return f"its definition gives {format_amount(posted.price)}. {self._packings(posted)}"

    @staticmethod
    def _posted(question: PriceQuestion) -> "PostedPrice | None":
        from bidcast.rules.lp.definition import posted_price

        return posted_price(question.client, question.instance, question.terms, question.budget)

    @staticmethod
    def _packings(posted: "PostedPrice") -> str:
        at_cost, at_zero = (
            "about " * (gain.denominator > 1) + format_amount(round(gain))
            for gain in (posted.at_cost, posted.at_zero)
        )
        return (
            f"The best fractional packing of groups gains {at_cost} if it bids the cost, "
            f"and {at_zero} if it bids 0"
        )


GREEDY = Rule("greedy", greedy=True, quicker=("cycles/greedy", "pairs/greedy"))
SQRT = Rule(
    "sqrt",
    greedy=True,
    by_size=True,
    rounds_up=True,
    promise="the √n bound",
    quicker=("pairs/greedy",),
)
VCG = Rule(
    "vcg", optimal=True, promise="the optimum", quicker=("mixed/greedy", "mixed/lp", "pairs/vcg")
)
COST_SHARE = _CostShare(
    "cost-share", posted=True, quicker=("cycles/cost-share", "pairs/cost-share")
)
LP = _Lp(
    "lp",
    posted=True,
    any_code=True,
    most_wants=12,
    promise="some welfare",
    quicker=("mixed/greedy",),
)
