"""The JSON that a server gives its operator at ``/status``."""

from decimal import Decimal
from typing import NotRequired, TypedDict


class ClientStatus(TypedDict):
    """One client's row. ``needed``, ``found`` and ``lacking`` are bytes of its latest fetch."""

    id: str
    address: str
    state: str
    needed: int
    found: int
    lacking: int
    loss: float
    paid: Decimal
    note: str
    release: NotRequired[str | None]  # that it has
    release_name: NotRequired[str | None]
    behind: NotRequired[bool]  # that is not the server's
    hook_failure: NotRequired[str | None]  # of its --exec, for the server's release
    staged: NotRequired[str | None]  # a release that it has, and has not switched to
    on_trial: NotRequired[str | None]


class ServerStatus(TypedDict):
    """The whole server.

    ``rate`` is in Mbit/s, and ``needed`` to ``control`` are bytes since the server started.
    """

    mechanism: str
    files: int
    release: NotRequired[str | None]  # that is on offer
    release_name: NotRequired[str | None]
    waiting_for: int
    rate: float
    needed: int
    found: int
    sent: int
    repair: int
    direct: int
    control: int
    problems: NotRequired[list[str]]  # that the operator should mend
    clients: list[ClientStatus]
