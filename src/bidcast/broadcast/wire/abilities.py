"""What the other end of a connection can do. Outside ``wire``, code asks nothing else of its age.

A peer of the current protocol lists its capabilities. An older protocol's adapter fills them in.
"""

from collections.abc import Collection
from typing import NamedTuple

from bidcast.broadcast.wire.messages import Capability


class ClientAbilities:
    """A client, as its server sees it."""

    def __init__(self, capabilities: Collection[str]) -> None:
        self.gets_manifest_by_http = Capability.CONTROL_MANIFEST not in capabilities
        self.takes_partial_trees = Capability.PARTIAL_TREES in capabilities
        self.reports_progress = Capability.FEEDBACK in capabilities  # and congestion
        self.says_what_it_has = Capability.RELEASES in capabilities
        # That is, each release that it installs, and under which signature one has failed.
        self.reports_every_install = Capability.TURNS in capabilities
        self.takes_turns = Capability.TURNS in capabilities
        self.stays_between_releases = Capability.STAYING in capabilities


class Features(NamedTuple):
    """The operator's choices that shut out a client which does not know them."""

    lots: bool
    sealed_lots: bool
    encryption: bool

    def missing_from(self, capabilities: Collection[str]) -> str | None:
        """The name of one that is in use, and that a client with these capabilities lacks."""
        for is_used, capability, name in (
            (self.lots, Capability.LOTS, "the erasure code"),
            (self.sealed_lots, Capability.SEALED_LOTS, "sealed lots"),
            (self.encryption, Capability.ENCRYPTION, "encryption"),
        ):
            if is_used and capability not in capabilities:
                return name
        return None


def server_capabilities(*, has_history: bool) -> tuple[str, ...]:
    """What a server lists when it admits a client."""
    return tuple(each for each in Capability if has_history or each is not Capability.PATCHES)
