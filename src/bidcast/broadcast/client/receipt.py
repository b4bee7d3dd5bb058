"""What a fetch gives back."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from bidcast.broadcast.mirror.plan import Change


class _Fields(NamedTuple):
    id: str
    files: int
    received: int
    won: int
    paid: Decimal


class Receipt(_Fields):
    """What a fetch did, or with ``dry_run`` would do. The server's ledger has the last word on pay.

    It is a tuple of its first five attributes.

    Attributes:
        id: Who was billed.
        files: The wanted files, now all in place.
        received: Bytes of them that were missing.
        won: Chunks or lots bought. The others were overheard, or paid for earlier.
        paid: The sum of their prices.
        needed: The size of the wanted files.
        found: Bytes of them that lay in the folder already, or that repeat others.
        sent: Bytes of the datagrams and direct data that it took, as they were sent.
        deleted: Files, links and folders that were deleted.
        changes: With ``dry_run``, a ``Change`` for each path that would change.
        problem: With ``dry_run``, why a fetch would fail after doing the rest, if it would.
        lots: Whether the server sells lots, under the erasure code.
        release: The id of the release that is now here. It is empty if the server names none.
        release_name: What its signer called it, if anybody did.
        staged: With ``stage``, whether that release waits for ``activate``.
    """

    needed: int = 0
    found: int = 0
    sent: int = 0
    deleted: int = 0
    changes: Sequence[Change] = ()
    problem: str = ""
    lots: bool = False
    release: str = ""
    release_name: str = ""
    staged: bool = False
