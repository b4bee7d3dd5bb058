"""Judges the reports tried for one client: its best lie, and the paper's four conditions."""

from collections.abc import Iterator
from typing import NamedTuple

from bidcast.checking.auditing.attempts import Attempt, Attempts, Hidden
from bidcast.checking.auditing.lies import Lie, Play
from bidcast.checking.reruns import MAX_BID
from bidcast.model.amounts import format_amount, to_decimal
from bidcast.model.frozen_map import FrozenMap
from bidcast.model.phrases import listing

_NEVER = MAX_BID + 1


class Threshold(NamedTuple):
    """A client's threshold, as the bids tried on either side of it.

    The least bid that won, and the greatest that lost. Without a gap, either is the price.
    """

    wins: int  # _NEVER if none did
    loses: int  # -1 if none did

    def __str__(self) -> str:
        if self.wins == _NEVER:
            return "wins with no bid"
        if self.loses < 0:
            return "wins with any bid"
        return f"wins with {format_amount(self.wins)} and loses with {format_amount(self.loses)}"


def best_lie(attempts: Attempts, truth: Attempt) -> Lie | None:
    """The report that beats the truth by most; among equals, the simplest to tell."""
    every = [attempt for tried in attempts.by_hidden().values() for attempt in tried]
    # A lie told at the threshold itself hangs on a tie, and is harder to check by hand.
    losing = {(attempt.hidden, _bid(attempt)) for attempt in every if not attempt.granted}

    def merit(attempt: Attempt) -> tuple[int, ...]:
        told = attempt.bids.items()
        changed = [(truth.bids.get(w, 0), bid) for w, bid in told if bid != truth.bids.get(w)]
        digits = sum(len(format_amount(bid).partition(".")[2]) > 1 for _, bid in changed)
        distance = sum(abs(value - bid) for value, bid in changed)
        changes = len(attempt.hidden) + len(changed) + len(truth.bids.keys() - attempt.bids)
        narrow = bool(attempt.granted) and (attempt.hidden, _bid(attempt) - 1) in losing
        changes += len(set(attempt.obtained).difference(attempts.client.bids))  # made-up holdings
        return -attempt.utility, changes, narrow, digits, distance

    best = min(every, key=merit)
    if best.utility <= truth.utility:
        return None
    return Lie(
        client=attempts.client.id,
        hidden=best.hidden,
        free_ride=tuple(chunk for chunk in best.obtained if chunk not in best.granted),
        gain=to_decimal(best.utility - truth.utility),
        honest=_play(truth),
        lying=_play(best),
    )


def _play(attempt: Attempt) -> Play:
    bids = FrozenMap({want: to_decimal(bid) for want, bid in attempt.bids.items()})
    return Play(bids, attempt.obtained, to_decimal(attempt.payment), to_decimal(attempt.utility))


def breaches(attempts: Attempts) -> dict[int, str]:
    """For each condition that a client with one want sees broken, the first breach."""
    tried = {
        hidden: [attempt for attempt in own if attempt.bids.keys() == attempts.true_bids.keys()]
        for hidden, own in attempts.by_hidden().items()
    }
    honest = _threshold(tried[()])
    found: dict[int, str] = {}
    for hidden in sorted(tried, key=len):
        ordered = sorted(
            tried[hidden], key=lambda attempt: abs(_bid(attempt) - _bid(attempts.truth))
        )
        for condition, reason in _breaches(ordered, hidden, honest):
            found.setdefault(condition, reason)
    return found


def _breaches(tried: list[Attempt], hidden: Hidden, honest: Threshold) -> Iterator[tuple[int, str]]:
    threshold = _threshold(tried)
    prices = range(max(threshold.loses, 0), threshold.wins + 1)
    hiding = f"hiding {listing(hidden)}, " if hidden else ""
    monotone = threshold.loses < threshold.wins
    if not monotone:
        yield 1, f"{hiding}it {threshold}"
    for attempt in tried:
        bid, paid = format_amount(_bid(attempt)), format_amount(attempt.payment)
        if not attempt.granted and attempt.payment:
            yield 2, f"{hiding}it loses with {bid}, but is charged {paid}"
        if attempt.granted and monotone and attempt.payment not in prices:
            yield 2, f"{hiding}it {threshold}, but is charged {paid} when it bids {bid}"
        # A threshold of 0 may lose its tie at a bid of 0, but at no higher one.
        if attempt.obtained and not attempt.granted and honest.loses > 0:
            yield 4, f"{hiding}it loses with {bid} and still decodes; showing all, it {honest}"
    # Equal thresholds may break their ties differently, which moves both ends by a millionth.
    if hidden and monotone and threshold.wins < honest.loses < honest.wins:
        yield 3, f"{hiding}it {threshold}; showing all, it {honest}"


def _threshold(tried: list[Attempt]) -> Threshold:
    return Threshold(
        wins=min((_bid(attempt) for attempt in tried if attempt.granted), default=_NEVER),
        loses=max((_bid(attempt) for attempt in tried if not attempt.granted), default=-1),
    )


def _bid(attempt: Attempt) -> int:
    return next(iter(attempt.bids.values()))
