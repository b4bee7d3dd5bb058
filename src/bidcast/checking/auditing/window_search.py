"""The audit of several rounds, in which a client may also come late or leave early."""

import random
from collections.abc import Collection, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import combinations_with_replacement

from bidcast.checking.auditing import judging
from bidcast.checking.auditing.attempts import Attempt, Attempts, Hidden
from bidcast.checking.auditing.audited_mechanism import AuditedMechanism, Broadcast, Response
from bidcast.checking.auditing.lies import TimedLie
from bidcast.checking.past_rounds import PastRounds, window_of, with_window
from bidcast.checking.reruns import MAX_BID
from bidcast.mechanisms.custom import ACCUSING_REPEATS
from bidcast.model.amounts import round_to_millionths
from bidcast.model.errors import InputError
from bidcast.model.instance import Client, Instance, windows_of
from bidcast.model.windows import Window
from bidcast.rounds.solving import RoundsAuction, run_rounds
from bidcast.runtime.budget import Budget

_MOST_ENDS = 7  # rounds of a window at which a narrower one may begin or end
_LATER_DEADLINES = 6  # each is the next round in which somebody arrives


class WindowSearch:
    """Tries reports of one client at a time on the whole run, with all the others truthful."""

    def __init__(
        self,
        subject: AuditedMechanism,
        instance: Instance,
        auction: RoundsAuction,
        *,
        late_deadlines: bool,
        budget: Budget,
    ) -> None:
        self.subject, self.auction, self.budget = subject, auction, budget
        self._instance, self._late_deadlines = instance, late_deadlines
        truthful = run_rounds(instance, auction, budget)
        if auction.own and truthful.revenue is None:
            raise auction.own.fault("the outcome has no payments to audit")
        if auction.own and truthful != run_rounds(instance, auction, budget):
            raise InputError(auction.own.unsteady)
        self._past = PastRounds(instance, truthful)
        self.windows_tried = self.reports_tried = 0

    def attempts(self, client: Client, reported: Window | None = None) -> "TimedAttempts":
        """A place to try bids and holdings together with one window; by default the true one."""
        true = window_of(self._instance, client.id)
        reported = reported or true
        span = Window(true.arrives, max(true.deadline, reported.deadline))
        return TimedAttempts(self, self._past.during(span), client, true=true, reported=reported)

    def best_lie(
        self, honest: "TimedAttempts", hidings: Sequence[Hidden], rng: random.Random
    ) -> TimedLie | None:
        """Try other windows too. Of equal lies, give one that changes nothing but the window."""
        lies = [honest.best_lie(honest.truth)]
        for window in self._other_windows(honest.true_window, rng):
            attempts = self.attempts(honest.client, window)
            attempts.search_briefly(rng.choice(hidings))
            lies.append(attempts.best_lie(honest.truth))
            if lies[-1] and self.auction.own and not attempts.repeat_themselves(ACCUSING_REPEATS):
                raise InputError(self.auction.own.unsteady)
            self.windows_tried += 1
            self.reports_tried += sum(map(len, attempts.by_hidden().values()))
        return max(filter(None, lies), key=_merit, default=None)

    def notes(self) -> Iterator[str]:
        later = ", or claimed a later deadline" if self._late_deadlines else ""
        yield f"Clients also came late or left early{later}: {self.windows_tried:,} other windows."
        if not self._late_deadlines:
            yield "A falsely late deadline can pay, and was not tried; --late-deadlines does that."

    def _other_windows(self, true: Window, rng: random.Random) -> Iterator[Window]:
        ends = list(range(true.arrives, true.deadline + 1)[: _MOST_ENDS + 1])
        if len(ends) > _MOST_ENDS:
            inner = sorted(r for r in self._past.changes() if true.arrives < r < true.deadline)
            ends = sorted({*true, *rng.sample(inner, min(len(inner), _MOST_ENDS - 2))})
        narrower = map(Window._make, combinations_with_replacement(ends, 2))
        yield from (window for window in narrower if window != true)
        if self._late_deadlines:
            arrivals = windows_of(self._instance).arrives
            later = sorted(set(arrivals[arrivals > true.deadline].tolist()))
            yield from (Window(true.arrives, deadline) for deadline in later[:_LATER_DEADLINES])


def _merit(lie: TimedLie) -> tuple[Decimal, bool, bool, int]:
    moved = sum(abs(a - b) for a, b in zip(lie.window, lie.true_window, strict=True))
    return lie.gain, not lie.hidden, lie.lying.bids == lie.honest.bids, -moved


class TimedAttempts(Attempts):
    """Everything tried for one client that reports one window."""

    def __init__(
        self,
        search: WindowSearch,
        instance: Instance,
        client: Client,
        *,
        true: Window,
        reported: Window,
    ) -> None:
        self.true_window, self._reported_window, self._search = true, reported, search
        super().__init__(search.subject, instance, client, search.budget)

    def search_briefly(self, hidden: Hidden) -> None:
        """Beside the true bids, try ones that win at once, and the true ones with chunks hidden."""
        self._attempt(dict.fromkeys(self.true_bids, min(2 * self._cost, MAX_BID)), ())
        self._attempt(self.true_bids, hidden)

    def best_lie(self, truth: Attempt) -> TimedLie | None:
        lie = judging.best_lie(self, truth)
        if lie is None:
            return None
        return TimedLie(**lie._asdict(), true_window=self.true_window, window=self._reported_window)

    def _broadcast(self, reported: Instance) -> "_Rounds":
        id = self.client.id
        reported = with_window(reported, id, self._reported_window)
        return _Rounds(self._search, reported, id, self.true_window)


class _Rounds:
    """One run of all the rounds as one client has ``Heard`` it.

    The client listens throughout its true window, whatever it reported, but to each round alone.
    """

    def __init__(self, search: WindowSearch, reported: Instance, id: str, true: Window) -> None:
        with search.budget.share() as share:
            outcome = run_rounds(reported, search.auction, share)
        self._result, past = outcome.client(id), PastRounds(reported, outcome)
        self.payments: Mapping[str, int] = {
            id: round_to_millionths(self._result.payment or Decimal(0))
        }
        self._heard: dict[int, Broadcast] = {}
        for round, sent in outcome.rounds:
            if true.arrives <= round <= true.deadline:
                won = {id: self._result.received if round == self._result.round else ()}
                response = Response(sent, outcome.field, {}, outcome.split, won)
                if not outcome.sealed:
                    response = response._replace(won=None)
                self._heard[round] = Broadcast(search.subject, past.bids_in(round), response)

    def keys(self, id: str, shown: Collection[str]) -> set[int]:
        """The sealed lots that the client wins, in the round in which it is served."""
        if self._result.round not in self._heard:
            return set()
        return self._heard[self._result.round].keys(id, shown)

    def granted(self, wants: Collection[str], shown: Collection[str], keys: set[int]) -> list[str]:
        return [chunk for chunk in wants if chunk in self._result.received]

    def obtained(self, wants: Collection[str], has: Collection[str], keys: set[int]) -> list[str]:
        found = set(has)
        for round, broadcast in self._heard.items():
            valid_keys = keys if round == self._result.round else set()
            found.update(broadcast.obtained(wants, has, valid_keys))
        return [chunk for chunk in wants if chunk in found]
