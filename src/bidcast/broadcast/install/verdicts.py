"""A record in words: what the user and the server are told of a machine's releases."""

from bidcast.broadcast.install.record import Entry, Record, State
from bidcast.broadcast.wire.messages import MAX_NOTE_LENGTH, Installed


def failure_of(record: Record, key: str) -> str:
    """How a release fared that was put in use, unless it went well or has no verdict yet."""
    entry, in_use = record[key], record[record.current]
    if not entry.reason or entry.state is State.STAGED or key == record.next:
        return ""
    if key == record.current:
        return f"the files of release {entry.release} are here, but {entry.reason}"
    back = f"{in_use.release} is in use again" if in_use.key else "none is in use"
    if entry.state is State.WITHDRAWN:
        return f"release {entry.release} was rolled back here; {back}"
    return f"release {entry.release} is rolled back, since {entry.reason}; {back}"


def why_staged(record: Record) -> str:
    """What has kept the next release from being used, other than its turn or ``--stage``."""
    entry = record[record.next]
    return f"{entry.altered} since it was fetched" if entry.altered else entry.reason


def report(record: Record, offered: Entry, hooks: str, *, switches: bool) -> Installed:
    """What to tell the server. ``offered`` is its release, and ``hooks`` identifies our hooks."""
    current, staged = record[record.current], record[record.next]
    in_use = current if current.state is not State.ON_TRIAL else Entry("")
    failed = _relevant_failure(record, offered, hooks)
    waiting = why_staged(record) or ("" if switches else "it waits for 'bidcast activate'")
    return Installed(
        release=in_use.id,
        name=in_use.name,
        failed_release=offered.id if failed.key and failed.key == offered.key else failed.id,
        failure=failed.reason[:MAX_NOTE_LENGTH],
        failed_signature=failed.signature,
        staged=staged.id,
        why_staged=waiting[:MAX_NOTE_LENGTH] if staged.key else "",
        on_trial=current.id if current.state is State.ON_TRIAL else "",
        problem=_problem(record, offered)[:MAX_NOTE_LENGTH],
    )


def _problem(record: Record, offered: Entry) -> str:
    """The worst thing that the operator would not learn from the states of the releases."""
    current = record[record.current]
    if record.next and not current.key:
        return "no release is in use"
    if current.altered:
        return f"in the release in use, {current.altered}"
    if current.reason and current.state is State.PROVEN:
        return current.reason
    if record[offered.key].state is State.WITHDRAWN:
        return "the release on offer was rolled back here"
    return record.pruning_problem


def _relevant_failure(record: Record, offered: Entry, hooks: str) -> Entry:
    """The offered release if it has failed, or else the last. Changed hooks will try them again."""
    known = record[offered.key]
    if known.key == record.current and known.state is State.PROVEN and known.reason:
        return known
    failures = [e for e in record.releases if e.state is State.FAILED and e.hooks == hooks]
    return known if known in failures else failures[-1] if failures else Entry("")
