"""Making a record for a folder of ``--keep`` whose own is missing, damaged, or of version 0.2."""

from collections.abc import Sequence

import msgspec

from bidcast.broadcast.install.lifecycle import ROLLED_BACK
from bidcast.broadcast.install.record import DueHook, Entry, Hook, Record, State


class _Trial(msgspec.Struct, frozen=True):
    signature: str = ""
    hook: str = ""


class _FirstFormat(msgspec.Struct):
    """The record of version 0.2. There the link alone said which release was in use."""

    order: list[str] = []  # the folders, in the order in which they were put in use
    names: dict[str, str] = {}  # by id
    held: dict[str, str] = {}  # the ids that are not to be taken again, and why
    trials: dict[str, _Trial] = {}  # by id
    unconfirmed: str = ""  # a folder whose hook has yet to succeed


def recover(data: bytes, folders: Sequence[str], link: str) -> Record:
    """A record that lists every one of the ``folders``, which come oldest first.

    Those before the one that the ``link`` names are taken for proven, and those after it are not.
    """
    try:
        old = msgspec.json.decode(data, type=_FirstFormat)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        old = _FirstFormat()
    current = link if link in folders else ""
    listed = [name for name in dict.fromkeys(old.order) if name in folders] or list(folders)
    proven = listed[: listed.index(current)] if current in listed else listed
    keys = [*listed, *(name for name in folders if name not in listed)]
    keys += [id for id in old.held if id not in map(_id_of, keys)]  # whose folders have gone
    # Where a release was built twice, its id stands for the copy in use, or else for the last.
    copies = {_id_of(key): key for key in (*keys, current)}

    def entry(key: str) -> Entry:
        id = _id_of(key)
        trial = old.trials.get(id, _Trial())
        reason = "" if key == current else old.held.get(id, "")
        if reason:
            state = State.WITHDRAWN if reason == ROLLED_BACK else State.FAILED
        elif key == current:
            state = State.ON_TRIAL if key == old.unconfirmed else State.PROVEN
        else:
            state = State.PROVEN if current and key in proven else State.STAGED
        return Entry(
            key,
            id,
            name=old.names.get(id, ""),
            contents=id if copies[id] == key else key,
            signature=trial.signature,
            hooks=trial.hook,
            state=state,
            reason=reason,
            held=bool(reason),
            on_disk=key in folders,
        )

    record = Record(
        releases=tuple(map(entry, keys)), current=current, running=current, keep=len(folders) or 1
    )
    if record[current].state is State.ON_TRIAL:
        due = DueHook(Hook.EXEC, previous_id=record.way_back.id)
        record = msgspec.structs.replace(record, running="", due=due)
    return record


def _id_of(folder: str) -> str:
    return folder.partition(".")[0]
