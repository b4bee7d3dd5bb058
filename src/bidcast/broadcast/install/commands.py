"""``activate`` and ``rollback``: what the operator does to a folder of ``--keep``, offline."""

import logging
import os
from contextlib import suppress
from pathlib import Path

from bidcast.broadcast.errors import TransferError, checked_path
from bidcast.broadcast.install import lifecycle as life
from bidcast.broadcast.install.hooks import ShellHooks
from bidcast.broadcast.install.installer import Installer
from bidcast.broadcast.install.kept_folder import CURRENT, KeptFolder, keeps_releases
from bidcast.broadcast.install.record import Entry, Record, State
from bidcast.broadcast.install.verdicts import failure_of, why_staged
from bidcast.broadcast.mirror.fetch_cache import FetchCache
from bidcast.broadcast.mirror.trust import Release
from bidcast.broadcast.options import ActivateOptions, HookOptions, takes
from bidcast.model.errors import InputError, quote

log = logging.getLogger(__name__)


@takes(ActivateOptions)
def activate(options: ActivateOptions) -> str:
    """Put the release that ``fetch`` has staged in use, with its hooks. It needs no network.

    It may run beside a follower. It first finishes any trial that was cut short, and with nothing
    staged it does no more than that.

    Args:
        folder: The folder that has ``releases``.
        OPTIONS

    Returns:
        The id of the release that is now in use, or an empty string if none is.

    Raises:
        InputError: The folder keeps no releases, or not the one that was asked for.
        TransferError: The release stays staged, or it failed and was rolled back.
    """
    installer, cache = _open(options.folder, options)
    record = installer.refresh()
    if options.release is not None:
        installer.apply(life.AskedFor(_named(record, options.release).key), _quietly)
    on_trial = record.current if record[record.current].state is State.ON_TRIAL else ""
    key = installer.record.next or on_trial
    try:
        installer.proceed(_quietly, may_switch=True)
    finally:
        cache.save()
    record = installer.record
    if key and key == record.next:
        why = why_staged(record) or (
            "a rollout has not given this machine its turn; a follower, or the next fetch, asks "
            "for it again"
        )
        raise TransferError(f"release {record[key].release} stays staged, since {why}")
    if failure := failure_of(record, key):
        raise TransferError(failure)
    return record[record.current].id


def rollback(folder: str | os.PathLike[str]) -> str:
    """Switch a folder that is fetched with ``keep`` back to the release before, at once.

    It needs no network and runs no hook. No fetch takes the abandoned release again, unless it is
    signed anew or asked for by name.

    Args:
        folder: The folder that has ``current`` and ``releases``.

    Returns:
        The id of the release that is now in use.

    Raises:
        InputError: The folder keeps no releases, or none before the one in use.
        TransferError: It cannot be written.
    """
    installer, _ = _open(folder, HookOptions())
    record = installer.refresh()
    if not record.current:
        raise InputError(f"{folder}: no release is in use here")
    if not record.way_back.key:
        raise InputError(f"{folder}: there is no earlier release to go back to")
    installer.apply(life.RollBack(), _quietly)
    if installer.record.next:
        log.warning("a newer release is staged, and is still to be put in use")
    return installer.record[installer.record.current].id


def release_in_use(root: Path) -> Release:
    """The release that a folder's record names, if it can be read."""
    record = None
    with suppress(OSError):
        record = KeptFolder(root, FetchCache(root, "")).read()
    return record[record.current].release if record else Release()


def _open(path: object, hooks: HookOptions) -> tuple[Installer, FetchCache]:
    root = checked_path(path, "folder")
    cache = FetchCache(root, "")
    folder = KeptFolder(root, cache)
    if not (keeps_releases(root) or folder.linked):
        raise InputError(f"{root}: no release is kept here; name the folder that has {CURRENT}")
    return Installer(root, folder, folder, ShellHooks(hooks)), cache


def _named(record: Record, name: str) -> Entry:
    for entry in reversed(record.releases):
        if entry.on_disk and name and name in entry.release:
            return entry
    kept = ", ".join(str(entry.release) for entry in record.releases if entry.on_disk)
    raise InputError(f"no kept release is {quote(name)}; here are {kept or 'none'}")


def _quietly(stage: str, done: int, total: int | None) -> None:
    pass
