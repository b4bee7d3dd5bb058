"""The one table of which code goes with which rule. The API, the help and the tests read it."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypedDict

from bidcast.mechanisms.coding import CLIQUES, CUSTOM, CYCLES, ERASURE, LINEAR, MIXED, PAIRS, Code
from bidcast.mechanisms.pricing import COST_SHARE, GREEDY, LP, SQRT, VCG, Custom, Rule
from bidcast.model.errors import InputError, LimitError, quote, suggest

if TYPE_CHECKING:
    from bidcast.model.instance import Instance


_COMPILE_SECONDS = {".vcg.linear": 10, ".lp.lp_rule": 25}  # where it is not about 20


class Kind(TypedDict):
    """What it is about an instance that decides which mechanisms apply."""

    unicast: bool
    bundles: bool
    offers: bool
    wants: int  # of the client that has most


def kind_of(instance: "Instance") -> Kind:
    from bidcast.model.instance import to_columns

    bundles, start = instance.has_bundles, to_columns(instance)[0].wants.start
    wants = int((start[1:] - start[:-1]).max()) if bundles else 1
    return Kind(unicast=instance.unicast, bundles=bundles, offers=instance.has_offers, wants=wants)


class Mechanism(NamedTuple):
    """A row of the table: a code with a rule, their solver, and the instances that they take."""

    coding: Code
    pricing: Rule
    module: str  # with run(market, terms, budget) -> Award; a leading dot means bidcast.rules
    multicast: bool = False
    bundles: bool = False
    instant: bool = False  # only decoding from a single transmission counts
    algorithm_3: bool = False  # the paper prices it with its Algorithm 3
    offers: bool = False
    sealed: bool = False  # only a lot's winners can read its parities

    @property
    def code(self) -> str:
        return self.coding.name

    @property
    def rule(self) -> str:
        return self.pricing.name

    @property
    def name(self) -> str:
        return f"{self.code}/{self.rule}"

    @property
    def custom(self) -> bool:
        """Whether it stands for a user's own function."""
        return self.coding is CUSTOM

    @property
    def exact(self) -> bool:
        """Whether it proves an optimum by a search, which may run out of time."""
        return self.pricing.optimal and not self.coding.lot

    @property
    def spelt(self) -> str:
        """The name, with the flags that choose it."""
        return f"{self.name} (--code {self.code} --rule {self.rule})"

    @property
    def compile_seconds(self) -> int:
        """About how long all of its solver takes to compile."""
        return _COMPILE_SECONDS.get(self.module, 20)

    def solver(self) -> ModuleType:
        return import_module(self.module, "bidcast.rules")

    def obstacle(
        self, *, unicast: bool, bundles: bool, offers: bool = False, wants: int = 1
    ) -> tuple[str, str] | None:
        """Why it does not apply to such an instance: what it lacks, and what the instance has."""
        if offers and not self.offers:
            return "cannot price offers", "a client here makes some"
        if bundles and not self.bundles:
            return "cannot price a bundle", "a client here wants several chunks"
        if not (unicast or self.multicast):
            return "needs a unicast instance", "two clients here want the same chunk"
        if wants > (most := self.pricing.most_wants or wants):
            return f"prices bundles of up to {most} wants", f"a client here has {wants:,}"
        return None

    def applies(
        self, *, unicast: bool, bundles: bool, offers: bool = False, wants: int = 1
    ) -> bool:
        return not self.obstacle(unicast=unicast, bundles=bundles, offers=offers, wants=wants)

    def advice(
        self, *, unicast: bool, bundles: bool, offers: bool = False, wants: int = 1
    ) -> str | None:
        """A quicker mechanism that applies, and what it gives up. We never switch to it unasked."""
        names = () if self.coding.lot else self.pricing.quicker  # a lot takes one sort
        slower = names[: names.index(self.name) + 1] if self.name in names else ()
        for name in names:
            row = find(*name.split("/"))
            same = row.pricing is self.pricing
            fits = row.applies(unicast=unicast, bundles=bundles, offers=offers, wants=wants)
            if fits and not (same and name in slower):
                lost = "" if same else self.pricing.promise
                return f"try {row.spelt}" + (f", which gives up {lost}" if lost else "")
        return None


MECHANISMS: list[Mechanism] = []
CODES: dict[str, Code] = {}
RULES: dict[str, Rule] = {}


def register(*rows: Mechanism) -> None:
    """Add rows, in order of preference. A code's first row gives its default rule."""
    for row in rows:
        MECHANISMS.append(row)
        CODES[row.code], RULES[row.rule] = row.coding, row.pricing


_ANY = {"multicast": True, "bundles": True}
register(
    Mechanism(MIXED, GREEDY, ".greedy.greedy_rule", multicast=True),
    Mechanism(CLIQUES, GREEDY, ".greedy.greedy_rule", multicast=True),
    Mechanism(CYCLES, GREEDY, ".greedy.greedy_rule", multicast=True, algorithm_3=True),
    Mechanism(PAIRS, GREEDY, ".greedy.greedy_rule", multicast=True),
    Mechanism(CYCLES, SQRT, ".greedy.greedy_rule", algorithm_3=True),
    Mechanism(PAIRS, VCG, ".vcg.pairs", **_ANY, instant=True, offers=True),
    Mechanism(CYCLES, VCG, ".vcg.covering", **_ANY, offers=True),
    Mechanism(CLIQUES, VCG, ".vcg.covering", **_ANY, instant=True, offers=True),
    Mechanism(MIXED, VCG, ".vcg.covering", bundles=True),
    Mechanism(LINEAR, VCG, ".vcg.linear", **_ANY, offers=True),
    Mechanism(ERASURE, VCG, ".erasure", **_ANY),
    Mechanism(MIXED, COST_SHARE, ".cost_share"),
    Mechanism(CLIQUES, COST_SHARE, ".cost_share"),
    Mechanism(CYCLES, COST_SHARE, ".cost_share"),
    Mechanism(PAIRS, COST_SHARE, ".cost_share"),
    Mechanism(ERASURE, COST_SHARE, ".erasure", **_ANY, sealed=True),
    Mechanism(MIXED, LP, ".lp.lp_rule", bundles=True),
    Mechanism(CLIQUES, LP, ".lp.lp_rule", bundles=True),
    Mechanism(CYCLES, LP, ".lp.lp_rule", bundles=True),
    Mechanism(PAIRS, LP, ".lp.lp_rule", bundles=True),
)
DEFAULT = MECHANISMS[0]


def pairing(code: str, rule: str | None) -> Mechanism:
    """The row for these names; if they do not go together, one that has no module.

    Without a rule it is the code's default, whatever the instance: no report may steer the choice.
    """
    if not isinstance(code, str) or code not in CODES:
        raise InputError(f"unknown code {quote(code)}; {suggest(code, CODES)}")
    if rule is not None and not (isinstance(rule, str) and rule in RULES):
        raise InputError(f"unknown rule {quote(rule)}; {suggest(rule, RULES)}")
    rows = (row for row in MECHANISMS if row.code == code and rule in (row.rule, None))
    return next(rows, None) or Mechanism(CODES[code], RULES[str(rule)], "")


def row_of(code: str, rule: str) -> Mechanism:
    """The row behind an outcome. A user's own function has one too, without a module."""
    if code == CUSTOM.name:
        return Mechanism(CUSTOM, Custom(rule), "", **_ANY, offers=True)
    return pairing(code, rule)


def find(
    code: str,
    rule: str | None = None,
    *,
    unicast: bool = True,
    bundles: bool = False,
    offers: bool = False,
    wants: int = 1,
    sealing: bool = False,
) -> Mechanism:
    """The row for this code and rule, or an error that names one which applies.

    A sealed mechanism is truthful only if losers cannot read what is sent. So a caller gets one
    only if it says, with ``sealing``, that it sees to that or sends nothing itself.
    """
    row = pairing(code, rule)
    kind = Kind(unicast=unicast, bundles=bundles, offers=offers, wants=wants)
    error: type[InputError | LimitError] = InputError
    if not row.module:
        cause = f"there is no mechanism {row.name}"
    elif obstacle := row.obstacle(**kind):
        cause = f"{row.name} {', and '.join(obstacle)}"
        if row.applies(unicast=unicast, bundles=bundles, offers=offers):  # but for the size
            error = LimitError
    elif row.sealed and not sealing:
        cause = f"{row.name} needs sealed lots, which this command cannot send"
    else:
        return row
    fitting = (r for r in MECHANISMS if r.applies(**kind) and (sealing or not r.sealed))
    # On bundles an exact search seldom finishes, so among equally near ones it comes last.
    nearest = min(
        fitting, key=lambda r: (r.code != row.code, r.rule != row.rule, bundles and r.exact)
    )
    raise error(f"{cause}; use {nearest.spelt}")


def find_for(instance: "Instance", code: str, rule: str | None) -> Mechanism:
    """``find`` for an auction on an instance, whose outcome says whether it must be sealed."""
    from bidcast.model.instance import refuse_windows

    refuse_windows(instance)
    return find(code, rule, **kind_of(instance), sealing=True)


def usual_code(rule: str) -> str:
    """The default code, unless only others go with this rule."""
    codes = [row.code for row in MECHANISMS if row.rule == rule]
    return codes[0] if codes and DEFAULT.code not in codes else DEFAULT.code
