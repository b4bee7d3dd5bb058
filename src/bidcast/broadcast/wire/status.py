"""The JSON that a server gives its operator at ``/status``."""

from decimal import Decimal
from typing import NotRequired, TypedDict


class RelayStatus(TypedDict):
    """The machines behind one relay, or behind all, towards the server's release."""

    machines: int
    behind: int
    hooks_failed: int
    absent: int
    hook_failure: str | None  # of one of them


class AbsentStatus(TypedDict):
    """A machine of the roster that has not come since the server started."""

    id: str
    last_seen: str  # in UTC, as ISO 8601 writes it
    release: str | None  # that it had then
    release_name: str | None


class RolloutStatus(TypedDict):
    """The rollout of the server's release."""

    wave: str
    waits_for: str
    halt: str | None  # why it is halted
    turns: list[str]  # the machines that may be switching now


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
    last_seen: NotRequired[str | None]
    relayed: NotRequired[RelayStatus | None]  # if it is a relay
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
    rollout: NotRequired[RolloutStatus | None]
    relayed: NotRequired[RelayStatus]
    clients: list[ClientStatus]
    absent: NotRequired[list[AbsentStatus]]
