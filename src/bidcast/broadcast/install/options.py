"""What a fetch was asked to do with its folder."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from bidcast.broadcast.install.hooks import Hooks
from bidcast.broadcast.mirror.options import MirrorOptions
from bidcast.broadcast.mirror.trust import ReleasePolicy


class DestinationOptions(NamedTuple):
    """How releases are chosen, built and put in use."""

    mirror: MirrorOptions
    hooks: Hooks
    cache: int = 0  # bytes for overheard chunks
    policy: ReleasePolicy = ReleasePolicy()
    seeds: Sequence[Path] = ()
    keep: int | None = None
    stage: bool = False
    following: bool = False
    reclaim: Callable[[], bool] = lambda: False  # makes and locks the folder again if it has gone
