"""Settles the debts of clients that got their data, and could not confirm it.

A client confirms each delivery, and its next hello says what it holds. But one that loses its
connection may finish alone, and come back with no reason to say hello for that release.
"""

from functools import partial
from typing import Any

from bidcast.broadcast.jobs import BlockingJob
from bidcast.broadcast.market.auctioneer import Auctioneer
from bidcast.broadcast.market.ledger import Ledger
from bidcast.broadcast.wire import messages as m


class DebtSettler:
    """Takes a client that has finished a release to have all that it bought of it.

    That is wrong for one that has since narrowed its patterns. Its debts stay until it asks again.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._unclaimed = set(ledger.unclaimed)
        self._whole: list[tuple[str, str]] = []  # clients and releases, not yet in the ledger
        self._jobs: list[BlockingJob] = []

    def on_hello(self, id: str, hello: m.Hello, auctioneer: Auctioneer[Any]) -> None:
        unclaimed = not auctioneer.claims_its_debts(id, hello)
        if unclaimed != (id in self._unclaimed):
            self._unclaimed ^= {id}
            note = partial(self._ledger.note_unclaimed, id, unclaimed=unclaimed)
            self._jobs.append(BlockingJob(note))

    def on_follow(self, id: str, follow: m.Follow, auctioneer: Auctioneer[Any]) -> None:
        if not follow.note and id not in self._unclaimed:
            auctioneer.settle(id)

    def on_installed(self, id: str, before: m.Installed, after: m.Installed) -> None:
        """A release that it had before proves nothing, as it may have bought pieces to mend it."""
        if id not in self._unclaimed:
            self._whole += [(id, release) for release in _releases(after) - _releases(before)]

    def take_jobs(self) -> list[BlockingJob]:
        if self._whole:
            self._jobs.append(BlockingJob(partial(self._ledger.deliver_releases, self._whole)))
        jobs, self._jobs, self._whole = self._jobs, [], []
        return jobs


def _releases(installed: m.Installed) -> set[str]:
    """Those of which it has had every byte."""
    named = installed.release, installed.staged, installed.on_trial, installed.failed_release
    return set(filter(None, named))
