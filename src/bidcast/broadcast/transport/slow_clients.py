"""Decides whether a client that is slower than ``--min-rate`` is to leave the broadcast.

Leaving costs a copy of its own, so it must help somebody. Reports alone cannot tell: the first
one cuts the rate, and the others on the same slow link then have nothing to report. So the server
makes a *trial*: it sends for a moment at a rate that the slow client cannot take, and sees who can.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from bidcast.broadcast.transport.rate_control import MBIT
from bidcast.broadcast.transport.sender import Sender
from bidcast.broadcast.wire.datagrams import MTU

_GAIN = 1.5  # times the slow client's rate, which another must be able to take
_LEAST_RATE = 1 * MBIT  # of a trial, unless --min-rate is lower, or it would take too long
_SECONDS, _DATAGRAMS = 0.4, 128  # the least in a trial, for a few measurements
_ANSWER_SECONDS = 5.0  # after it, in which a client that has taken it reports its progress
_STEP_SECONDS, _MOST_ASKED = 0.2, 8
_FIRST_PAUSE, _LONGEST_PAUSE = 5.0, 60.0  # seconds after a trial that nobody passed


@dataclass
class _Trial:
    """``halfway`` and ``end`` count the sender's datagrams."""

    suspect: str  # whose report began it
    rate: float
    halfway: int
    end: int
    passing: set[str]  # clients that have not found it too fast
    failing: dict[str, int] = field(default_factory=dict)  # and the rates that they reported
    answers_due: float = math.inf


class SlowClients:
    """Takes the clients' reports, and gives those that hold a faster one up.

    ``tick`` must be called at ``due``.
    """

    def __init__(self, sender: Sender) -> None:
        self._sender, self._control = sender, sender.rate_control
        self._trial: _Trial | None = None
        self.restart()

    def restart(self) -> None:
        """Forget earlier trials, as nobody is left of them."""
        self._pause, self._next_trial_at = _FIRST_PAUSE, -math.inf
        self._end_trial()

    def on_slow(self, client: str, rate: int, receiving: Iterable[str], now: float) -> None:
        """Take a report of congestion. ``receiving`` are the clients that hear and want data."""
        floor = self._control.floor
        may_begin = not self._trial and rate < floor and now >= self._next_trial_at
        if may_begin and (others := set(receiving) - {client}):
            self._begin_trial(client, max(_GAIN * rate, min(floor, _LEAST_RATE)), others)
            self.due = now + _STEP_SECONDS
        if (trial := self._trial) and rate < trial.rate:
            # An early report may tell of a moment's trouble before the trial. But a client that is
            # far too slow gets too few datagrams to report again in time.
            is_conclusive = self._sender.datagrams >= trial.halfway or rate < trial.rate / 4
            if rate < floor and is_conclusive:
                trial.failing[client] = rate
            trial.passing.discard(client)
            if not trial.passing:
                self._give_up(now)

    def on_recovery(self, client: str) -> None:
        """A client has taken its reports back."""
        if self._trial:
            self._trial.failing.pop(client, None)

    def on_progress(self, client: str) -> dict[str, int]:
        """Hear that a client is getting data, and give those that are to leave for its sake.

        Silence passes no trial, since a frozen client is silent too.
        """
        trial = self._trial
        if not (trial and client in trial.passing and self._sender.datagrams >= trial.end):
            return {}
        self.restart()
        self._control.release(trial.suspect)  # it either leaves, or was slow only for a moment
        return trial.failing

    def tick(self, now: float) -> set[str]:
        """Move a trial on, and give the clients from which a word is awaited."""
        if not (trial := self._trial) or now < self.due:
            return set()
        self.due = now + _STEP_SECONDS
        if self._sender.datagrams < trial.end:
            return set()
        self._control.least = min(self._control.floor, _LEAST_RATE)
        trial.answers_due = min(trial.answers_due, now + _ANSWER_SECONDS)
        if now < trial.answers_due:
            return set(sorted(trial.passing)[:_MOST_ASKED])
        self._give_up(now)
        return set()

    def _begin_trial(self, suspect: str, rate: float, others: set[str]) -> None:
        rate, start = min(rate, self._control.ceiling), self._sender.datagrams
        length = max(_DATAGRAMS, int(_SECONDS * rate / MTU))
        self._trial = _Trial(suspect, rate, start + length // 2, start + length, others)
        self._control.least = rate

    def _give_up(self, now: float) -> None:
        self._end_trial()
        self._next_trial_at = now + self._pause
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _end_trial(self) -> None:
        self._trial, self.due = None, math.inf
        self._control.least = 0.0
