"""The file that holds the record, and the locks by which processes take turns with it."""

import errno
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Protocol

import msgspec

from bidcast.broadcast.errors import cause
from bidcast.broadcast.fs.folder import Folder
from bidcast.broadcast.fs.hash_cache import recall
from bidcast.broadcast.fs.locks import file_lock
from bidcast.broadcast.fs.sync import sync
from bidcast.broadcast.install.record import Entry, Record, State
from bidcast.broadcast.wire.messages import Installed
from bidcast.model.errors import InputError
from bidcast.runtime.files import replace_file

log = logging.getLogger(__name__)

_MOST_BYTES = 1 << 24
_FORMAT = Record().format
_UNREADABLE = msgspec.MsgspecError, ValueError, RecursionError


class RecordStore(Protocol):
    """Where a record lies. Any method may raise ``OSError``."""

    def changing(self) -> AbstractContextManager[object]:
        """Keep other processes from changing the record or the link. It is held only briefly."""

    def running_hooks(self, waiting: Callable[[], object]) -> AbstractContextManager[int | None]:
        """Keep other processes from running hooks, and give the descriptor of that lock."""

    def read(self) -> Record | None:
        """The record, unless it is missing, damaged or of the first format."""

    def recover(self) -> Record:
        """The best that can be made of what there is, when there is no record."""

    def write(self, record: Record) -> None:
        """Replace the record, so that it survives a power cut."""


class _Versioned(msgspec.Struct):
    format: int = 1


def read_bytes(path: Path) -> bytes:
    """A record's file, or nothing if it is not there. A link or a pipe is not followed."""
    try:
        with Folder(path.parent) as folder, folder.handle() as handle:
            status = handle.status(path.name)
            if not (status and status.is_file and status.size <= _MOST_BYTES):
                return b""
            return handle.read([(path.name, 0, _MOST_BYTES)])
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR):
            raise
    return b""


def is_of_first_format(data: bytes) -> bool:
    with suppress(*_UNREADABLE):
        return msgspec.json.decode(data, type=_Versioned).format == 1
    return False


def read_record(path: Path) -> Record | None:
    data = read_bytes(path)
    try:
        format = msgspec.json.decode(data, type=_Versioned).format
        record = msgspec.json.decode(data, type=Record) if format == _FORMAT else None
    except _UNREADABLE:
        return None
    if format > _FORMAT:
        raise InputError(f"{path}: a newer bidcast wrote this record; upgrade to use this folder")
    return record if record and _is_consistent(record) else None


def write_record(path: Path, record: Record) -> None:
    def let_all_read(descriptor: int) -> None:  # as when root rolls back for a service's user
        with suppress(OSError, AttributeError):
            os.fchmod(descriptor, 0o644)

    data = msgspec.json.format(msgspec.json.encode(record)) + b"\n"
    replace_file(path, data, sync=True, prepare=let_all_read)
    with Folder(path.parent) as folder, folder.handle() as handle:
        sync(handle, (), [""])


def _is_consistent(record: Record) -> bool:
    keys = [entry.key for entry in record.releases]
    is_listed = {record.current, record.next} <= {"", *keys}
    return is_listed and len(set(keys)) == len(keys) and record.keep >= 1


class CachedRecord:
    """The record of an update in place. It lies in the user's cache, which need not be writable.

    The lock on the mirror keeps every other process away, except the guard of a killed one's hook.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._record: Record | None = None

    def changing(self) -> AbstractContextManager[object]:
        return ExitStack()

    @contextmanager
    def running_hooks(self, waiting: Callable[[], object]) -> Iterator[int | None]:
        with ExitStack() as stack:
            descriptor, path = None, self._path.with_suffix(".hook")
            with suppress(OSError):
                descriptor = stack.enter_context(file_lock(path, waiting))
            yield descriptor

    def read(self) -> Record | None:
        with suppress(OSError):
            self._record = self._record or read_record(self._path)
        return self._record

    def recover(self) -> Record:
        """Version 0.2 kept what was installed, and the release whose hook had last succeeded."""
        try:
            data = recall(self._path) or b""
            installed, hooked = msgspec.msgpack.decode(data, type=tuple[Installed, str])
        except msgspec.MsgspecError:
            return Record()
        names = {hooked: "", installed.release: installed.name}
        return Record(
            releases=tuple(
                Entry(id, id, name, contents=id, state=State.PROVEN)
                for id, name in names.items()
                if id
            ),
            current=installed.release,
            running=hooked if hooked == installed.release else "",
        )

    def write(self, record: Record) -> None:
        self._record = record
        try:
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            write_record(self._path, record)
        except OSError as error:
            # Without it a hook that reboots the machine would run at every start.
            say = log.warning if record.due and record.due.starts else log.info
            say("cannot write %s, so hooks may run again: %s", self._path, cause(error))
