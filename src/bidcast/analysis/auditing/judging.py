"""From one client's trials to its best lie, and to the conditions of the paper's Theorem 1."""

from collections.abc import Iterator
from typing import NamedTuple

from bidcast.analysis.auditing.results import Lie, Play
from bidcast.analysis.auditing.trials import Hidden, Trial, Trials
from bidcast.analysis.reruns import MAX_BID
from bidcast.analysis.words import listing
from bidcast.model.amounts import format_amount, to_decimal
from bidcast.model.frozen import FrozenMap

_NEVER = MAX_BID + 1


class Threshold(NamedTuple):
    """The least bid that won, and the greatest that lost. Without a gap, either is the price."""

    wins: int  # _NEVER if none did
    loses: int  # -1 if none did

    def __str__(self) -> str:
        if self.wins == _NEVER:
            return "wins with no bid"
        if self.loses < 0:
            return "wins with any bid"
        return f"wins with {format_amount(self.wins)} and loses with {format_amount(self.loses)}"


def best_lie(trials: Trials) -> Lie | None:
    """The most profitable report; among equals, the simplest to tell."""
    truth = trials.truth
    every = [trial for tried in trials.by_hidden().values() for trial in tried]
    # A lie told at the threshold itself hangs on a tie, and is harder to check by hand.
    losing = {(trial.hidden, _bid(trial)) for trial in every if not trial.granted}

    def merit(trial: Trial) -> tuple[int, ...]:
        changed = [(truth.bids[w], bid) for w, bid in trial.bids.items() if bid != truth.bids[w]]
        digits = sum(len(format_amount(bid).partition(".")[2]) > 1 for _, bid in changed)
        distance = sum(abs(value - bid) for value, bid in changed)
        changes = len(trial.hidden) + len(changed) + len(truth.bids) - len(trial.bids)
        narrow = bool(trial.granted) and (trial.hidden, _bid(trial) - 1) in losing
        return -trial.utility, changes, narrow, digits, distance

    best = min(every, key=merit)
    if best.utility <= truth.utility:
        return None
    return Lie(
        client=trials.client.id,
        hidden=best.hidden,
        free_ride=tuple(chunk for chunk in best.obtained if chunk not in best.granted),
        gain=to_decimal(best.utility - truth.utility),
        honest=_play(truth),
        lying=_play(best),
    )


def _play(trial: Trial) -> Play:
    bids = FrozenMap({want: to_decimal(bid) for want, bid in trial.bids.items()})
    return Play(bids, trial.obtained, to_decimal(trial.payment), to_decimal(trial.utility))


def breaches(trials: Trials) -> dict[int, str]:
    """For each condition that a client with one want sees broken, the first breach."""
    tried = trials.by_hidden()
    honest = _threshold(tried[()])
    found: dict[int, str] = {}
    for hidden in sorted(tried, key=len):
        ordered = sorted(tried[hidden], key=lambda trial: abs(_bid(trial) - _bid(trials.truth)))
        for condition, reason in _breaches(ordered, hidden, honest):
            found.setdefault(condition, reason)
    return found


def _breaches(tried: list[Trial], hidden: Hidden, honest: Threshold) -> Iterator[tuple[int, str]]:
    threshold = _threshold(tried)
    prices = range(max(threshold.loses, 0), threshold.wins + 1)
    hiding = f"hiding {listing(hidden)}, " if hidden else ""
    monotone = threshold.loses < threshold.wins
    if not monotone:
        yield 1, f"{hiding}it {threshold}"
    for trial in tried:
        bid, paid = format_amount(_bid(trial)), format_amount(trial.payment)
        if not trial.granted and trial.payment:
            yield 2, f"{hiding}it loses with {bid}, but is charged {paid}"
        if trial.granted and monotone and trial.payment not in prices:
            yield 2, f"{hiding}it {threshold}, but is charged {paid} when it bids {bid}"
        # A threshold of 0 may lose its tie at a bid of 0, but at no higher one.
        if trial.obtained and not trial.granted and honest.loses > 0:
            yield 4, f"{hiding}it loses with {bid} and still decodes; showing all, it {honest}"
    # Equal thresholds may break their ties differently, which moves both ends by a millionth.
    if hidden and monotone and threshold.wins < honest.loses < honest.wins:
        yield 3, f"{hiding}it {threshold}; showing all, it {honest}"


def _threshold(tried: list[Trial]) -> Threshold:
    return Threshold(
        wins=min((_bid(trial) for trial in tried if trial.granted), default=_NEVER),
        loses=max((_bid(trial) for trial in tried if not trial.granted), default=-1),
    )


def _bid(trial: Trial) -> int:
    return next(iter(trial.bids.values()))
