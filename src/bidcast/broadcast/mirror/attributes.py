"""Which mode, time, owner and extended attributes each path should have, and setting them."""

import logging
import os
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from bidcast.broadcast.errors import cause
from bidcast.broadcast.fs.folder import DirHandle, Status, status_of
from bidcast.broadcast.fs.mounts import is_fat
from bidcast.broadcast.fs.paths import parent
from bidcast.broadcast.mirror.failures import Failures
from bidcast.broadcast.mirror.options import MirrorOptions
from bidcast.broadcast.mirror.part_files import hidden_path
from bidcast.broadcast.wire.manifest import Node
from bidcast.broadcast.wire.release import SELINUX_LABEL
from bidcast.model.errors import quote

log = logging.getLogger(__name__)

_SET_ID = stat.S_ISUID | stat.S_ISGID
SPECIAL_BITS = _SET_ID | stat.S_ISVTX
_ACL = b"system.posix_acl_access"
# Nanoseconds to which file systems keep times: ext3 and HFS+; exFAT; UDF; NTFS and SMB.
_TIME_STEPS = 10**9, 10**7, 10**3, 100
_FAT_STEP = 2 * 10**9


class Attributes:
    """Compares and sets the attributes that the user asked to have copied.

    Without ``--archive`` a failure is only a warning: FAT has no modes, and a shared folder has
    other owners.
    """

    def __init__(self, options: MirrorOptions, failures: Failures) -> None:
        self._options, self._failures = options, failures
        self._new_file_modes: dict[str, int] = {}  # by folder
        self._warned: set[str] = set()

    def differ(self, handle: DirHandle, node: Node, status: Status) -> bool:
        """Whether a path that is in place has another attribute than it should."""
        options = self._options
        if options.times and not _is_same_time(node.mtime, status):
            return True
        if self._owner(node) not in (None, (status.uid, status.gid)):
            return True
        if self._mode(node, status, status) not in (None, stat.S_IMODE(status.mode)):
            return True
        return self._xattrs_differ(handle, node.path, node)

    def apply(self, handle: DirHandle, node: Node) -> bool:
        """Set whatever differs on a path that is in place, and say whether anything did."""
        status = handle.status(node.path)
        if differs := bool(status and self.differ(handle, node, status)):
            self._set(handle, node.path, node, status)
        return differs

    def apply_to_part(self, handle: DirHandle, part: str, file: Node, *, unchanged: bool) -> None:
        """Give a whole part file the attributes that it will have under its real name.

        It stays readable to us, as other files may yet need its chunks. ``unchanged``: the file
        that it replaces has the same contents.
        """
        options, old = self._options, handle.status(file.path)
        old = old if old and old.is_file else None
        if old and options.owner and not options.archive:
            self._set_owner(handle, part, file.path, old.uid, old.gid)
        self._set(handle, part, file, old if unchanged else None, at_least=0o400)
        if not options.perms:
            with self._trying("the mode", file.path):
                self._set_unasked_mode(handle, part, file, old, unchanged=unchanged)
        if not options.times:
            with self._trying("the time", file.path):
                handle.set_time(part, time.time_ns())
        if old and old.mode & _SET_ID and not options.archive:
            self._report_dropped_bits(file.path, old.mode, handle.stat(part).st_mode)

    def apply_to_draft(self, handle: DirHandle, draft: str, node: Node) -> None:
        """Give a new link or special file its attributes, before it gets its name."""
        self._set(handle, draft, node, None)

    def set_mode(self, handle: DirHandle, path: str, old: int, new: int) -> None:
        """Change a mode for the time of the fetch. A folder keeps its setgid bit."""
        if stat.S_ISDIR(old):
            new |= old & stat.S_ISGID
        if new != stat.S_IMODE(old):
            with suppress(OSError):  # whatever depends on it then says why it failed
                handle.set_mode(path, new)

    def _set(
        self, handle: DirHandle, path: str, node: Node, before: Status | None, at_least: int = 0
    ) -> None:
        """Set the owner first, since that clears setuid and capabilities, and the time last."""
        status = status_of(handle.stat(path))
        owner = self._owner(node)
        if owner and owner != (status.uid, status.gid):
            uid, gid = owner
            self._set_owner(handle, path, node.path, uid, gid)
            status = status_of(handle.stat(path))
        if self._xattrs_differ(handle, path, node):
            with self._trying("the extended attributes", node.path):
                self._set_xattrs(handle, path, node)
            status = status_of(handle.stat(path))
        mode = self._mode(node, status, before)
        if mode is not None and mode | at_least != stat.S_IMODE(status.mode):
            with self._trying("the mode", node.path):
                handle.set_mode(path, mode | at_least)
            if path == node.path and status.is_file and not self._options.archive:
                self._report_dropped_bits(path, status.mode, mode)
        if self._options.times and not _is_same_time(node.mtime, status):
            with self._trying("the time", node.path):
                handle.set_time(path, node.mtime)

    def _set_xattrs(self, handle: DirHandle, path: str, node: Node) -> None:
        """Without privileges, ``user.*`` can be read and set only as far as the mode allows."""
        status = status_of(handle.stat(path))
        is_closed = not status.is_link and ~status.mode & 0o600 and os.geteuid() == status.uid
        if is_closed:
            handle.set_mode(path, stat.S_IMODE(status.mode) | 0o600)
        try:
            changes = self._xattr_changes(handle, path, node)
            for name in sorted(changes, key=lambda name: name == _ACL):  # which sets the mode too
                handle.set_xattr(path, name, changes[name])
        finally:
            if is_closed:
                handle.set_mode(path, stat.S_IMODE(status.mode))

    def _owner(self, node: Node) -> tuple[int, int] | None:
        copied = self._options.archive and self._options.owner
        return (node.metadata.uid, node.metadata.gid) if copied and node.metadata else None

    def _mode(self, node: Node, status: Status, before: Status | None) -> int | None:
        """The mode that a path should get, if any.

        ``before`` is the status of the file that had its name, if the contents are the same.
        """
        if status.is_link or not self._options.perms:
            return None
        served = node.metadata
        if self._options.archive and served:
            mode = stat.S_IMODE(served.mode)
            # On a file of another owner or group, these bits would hand out their rights.
            if status.uid != served.uid and not status.is_folder:
                mode &= ~stat.S_ISUID
            if status.gid != served.gid and not status.is_folder:
                mode &= ~stat.S_ISGID
            return mode
        if status.is_folder:  # its own setgid bit is how people share it
            return node.mode | (status.mode & stat.S_ISGID)
        permissions, kept_special_bits = node.mode & 0o777, 0
        if before and (before.uid, before.gid) == (status.uid, status.gid):
            kept_special_bits = before.mode & SPECIAL_BITS
            if served:  # only those that the server's file has too
                kept_special_bits &= served.mode
        return permissions | kept_special_bits

    def _xattrs_differ(self, handle: DirHandle, path: str, node: Node) -> bool:
        try:
            return bool(self._xattr_changes(handle, path, node))
        except OSError:
            return True

    def _xattr_changes(self, handle: DirHandle, path: str, node: Node) -> dict[bytes, bytes | None]:
        """The extended attributes to set, and with ``None`` those to remove."""
        if not (self._options.archive and node.metadata):
            return {}
        have, wanted = handle.xattrs(path), dict(node.metadata.xattrs)
        if have == wanted:
            return {}
        # Where SELinux runs it labels every file, and no label can be removed.
        names = (have.keys() - {SELINUX_LABEL}) | wanted.keys()
        if not self._options.perms:
            names = {name for name in names if not name.startswith(b"system.posix_acl")}
        return {n: wanted.get(n) for n in sorted(names) if have.get(n) != wanted.get(n)}

    def _set_owner(self, handle: DirHandle, path: str, name: str, uid: int, gid: int) -> None:
        """The group comes first, since an ordinary user may be allowed that much."""
        if hasattr(os, "fchown"):
            with self._trying("the owner", name):
                found = handle.stat(path)
                if found.st_gid != gid:
                    handle.set_owner(path, -1, gid)
                if found.st_uid != uid:
                    handle.set_owner(path, uid, -1)

    def _set_unasked_mode(
        self, handle: DirHandle, part: str, file: Node, old: Status | None, *, unchanged: bool
    ) -> None:
        """Under ``--no-perms`` a file keeps its permissions, or gets what ``open`` would give."""
        if not old:
            usual = self._new_file_mode(handle, parent(file.path))
            handle.set_mode(part, usual & (0o777 if file.mode & 0o100 else 0o666))
            return
        acl = handle.xattrs(file.path).get(_ACL)
        if acl != handle.xattrs(part).get(_ACL):
            handle.set_xattr(part, _ACL, acl)
        new = handle.stat(part)
        same = unchanged and (new.st_uid, new.st_gid) == (old.uid, old.gid)
        handle.set_mode(part, old.mode & (0o7777 if same else 0o777))

    def _new_file_mode(self, handle: DirHandle, folder: str) -> int:
        """Ask the system, since a default ACL overrides the umask, and reading that changes it."""
        if folder not in self._new_file_modes:
            probe = hidden_path(f"{folder}/probe".lstrip("/"), os.urandom(8))
            with handle.open(probe, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o777) as descriptor:
                self._new_file_modes[folder] = os.fstat(descriptor).st_mode & 0o777
            handle.remove(probe)
        return self._new_file_modes[folder]

    def _report_dropped_bits(self, path: str, old: int, new: int) -> None:
        if lost := old & ~new & _SET_ID:
            names = {stat.S_ISUID: "setuid bit", stat.S_ISGID: "setgid bit"}
            bits = names.get(lost, "setuid and setgid bits")
            log.warning("%s has lost its %s; only --archive sets those", quote(path), bits)

    @contextmanager
    def _trying(self, what: str, path: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if self._options.archive:
                unprivileged = what == "the owner" and os.geteuid()
                advice = " (run as root, or add --no-owner)" if unprivileged else ""
                self._failures.add(path, f"cannot set {what}: {cause(error)}{advice}")
            elif what not in self._warned:
                self._warned.add(what)
                log.warning(
                    "cannot set %s of %s, and perhaps of others: %s",
                    what,
                    quote(path or "."),
                    cause(error),
                )


def open_closed_folders(handle: DirHandle, folders: Iterable[Node]) -> dict[str, int]:
    """Let ourselves into the folders that are served closed to their owner, and give their modes.

    Otherwise a user without privileges would take all that lies in them for missing.
    """
    modes = {}
    for node in folders:
        if ~node.mode & 0o500:
            with suppress(OSError):
                status = handle.status(node.path)
                if status and status.is_folder and not handle.may_list(node.path):
                    handle.set_mode(node.path, stat.S_IMODE(status.mode) | 0o500)
                    modes[node.path] = stat.S_IMODE(status.mode)
    return modes


def left_uncopied(changed: Iterable[Node], specials: int, options: MirrorOptions) -> list[str]:
    """The kinds of thing that only ``--archive`` would copy, among the nodes that were changed."""
    nodes = list(changed)
    metadata = {node.metadata for node in nodes if node.metadata}
    owners = {(each.uid, each.gid) for each in metadata}
    # An ordinary user expects to own a tree that one other user owned.
    foreign = hasattr(os, "geteuid") and os.geteuid() == 0 and owners - {(0, 0)}
    kinds = {
        "owners": options.owner and (len(owners) > 1 or foreign),
        "setuid and setgid bits": options.perms and any(m.mode & _SET_ID for m in metadata),
        "hard links": any(node.link_group for node in nodes),
        "extended attributes and ACLs": any(
            n != SELINUX_LABEL for m in metadata for n, _ in m.xattrs
        ),
        "devices, FIFOs and sockets": specials and nodes,
    }
    return [kind for kind, present in kinds.items() if present]


def _is_same_time(wanted: int, status: Status) -> bool:
    """Whether a path has the ``wanted`` time, as nearly as its file system can keep it."""
    if status.mtime == wanted:
        return True
    if status.mtime % _FAT_STEP == 0 and is_fat(status.device):
        step = _FAT_STEP
    else:  # the coarsest step of which both times are multiples
        step = next((s for s in _TIME_STEPS if status.ctime % s == status.mtime % s == 0), 1)
    return status.mtime == wanted - wanted % step
