"""``sign``: vouching for a folder as one release, away from the server."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from cryptography.exceptions import InvalidTag, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import load_ssh_private_key

from bidcast.broadcast.errors import cause, checked_path, measure
from bidcast.broadcast.fs.hash_cache import HashCache
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.fs.source import Source
from bidcast.broadcast.wire.chunking import Pieces
from bidcast.broadcast.wire.manifest import PIECE_SIZE, PIECE_SIZES
from bidcast.broadcast.wire.release import (
    MAX_NAME_LENGTH,
    RELEASE_FILE,
    SignedRelease,
    Statement,
    release_digests,
)
from bidcast.model.errors import InputError, quote, whole_number
from bidcast.runtime.files import read_small_file, replace_file

_DAY = 86400 * 10**9
_LONGEST_LIFE = 36_500  # days


def sign(
    folder: str | os.PathLike[str],
    key: str | os.PathLike[str],
    *,
    name: str | None = None,
    expires: float | None = None,
    exclude: Sequence[str] = (),
    piece_size: int = PIECE_SIZE,
    passphrase: Callable[[], str] | None = None,
    progress: Callable[[str, int, int | None], None] | None = None,
) -> str:
    """Sign a folder as it stands, by writing ``.bidcast-release`` in it.

    Args:
        folder: The release.
        key: A private key from ``ssh-keygen -t ed25519``.
        name: What to call the release; by default the time of signing.
        expires: Days after which clients refuse it.
        exclude: The patterns that the server is given as ``--exclude``.
        piece_size: The server's ``--piece-size``.
        passphrase: Asked for the key's passphrase, if it has one.
        progress: Called with a stage, how much of it is done, and of how much if that is known.

    Returns:
        The release's id.

    Raises:
        InputError: An argument or the key is bad, or the folder cannot be read whole or written.
        LimitError: The folder has too many pieces.
    """
    root, key_file = checked_path(folder, "folder"), checked_path(key, "key")
    if name is not None and not (isinstance(name, str) and _is_name(name)):
        raise InputError(
            f"a release's name has 1 to {MAX_NAME_LENGTH} printable characters, not {quote(name)}"
        )
    days = None if expires is None else min(measure(expires, "--expires"), _LONGEST_LIFE)
    least, most = PIECE_SIZES
    cut = Pieces(whole_number(piece_size, "--piece-size", least, most))
    excludes = Excludes([exclude] if isinstance(exclude, str) else exclude)
    if root.is_file():
        raise InputError(f"{root}: only a folder can be signed")
    if excludes.matches(RELEASE_FILE, is_folder=False):
        raise InputError(f"a pattern to exclude covers {RELEASE_FILE}, which must be served")
    private = _read_private_key(key_file, passphrase)

    source = Source(
        root, HashCache(None, cut), cut.size, excludes, [key_file], heed_signature=False
    )
    manifest = source.scan((), 0.0, progress or (lambda *_: None), forgive=True).manifest
    if unread := manifest.tree.unread:
        raise InputError(f"{root}: cannot sign it without reading {quote(unread[0])}")
    if source.served.list_contents().private:
        raise InputError(f"{key_file}: the key lies in the folder, and would be served with it")

    digests, now = release_digests(manifest), time.time_ns()
    name = name or f"{datetime.fromtimestamp(now // 10**9, UTC):%Y-%m-%dT%H:%M:%SZ}"
    end = None if days is None else now + int(days * _DAY)
    statement = Statement(1, digests.release, name, now, end, cut.size, digests)
    public = private.public_key().public_bytes_raw()
    _write(root, SignedRelease(statement, public, private.sign(statement.signed_bytes())))
    return digests.release


def _is_name(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()


def _read_private_key(path: Path, passphrase: Callable[[], str] | None) -> Ed25519PrivateKey:
    try:
        data = read_small_file(path)
        if data.startswith(b"ssh-"):
            raise ValueError("it is the public half")
        try:
            key = load_ssh_private_key(data, None)
        except (TypeError, ValueError) as error:
            if "password" not in str(error):
                raise
            if not passphrase:
                raise ValueError("it has a passphrase, and there is nobody to ask for it") from None
            secret = passphrase().encode(errors="surrogateescape")
            try:
                key = load_ssh_private_key(data, secret)
            except (TypeError, ValueError, InvalidTag):  # the last from a cipher such as AES-GCM
                raise ValueError("the passphrase is wrong") from None
        if not isinstance(key, Ed25519PrivateKey):
            raise ValueError("it is of another kind")
    except (OSError, ValueError, UnsupportedAlgorithm) as error:
        raise InputError(
            f"{path}: expected a private key from 'ssh-keygen -t ed25519': {cause(error)}"
        ) from None
    return key


def _write(root: Path, signed: SignedRelease) -> None:
    """Give the file, and the folder's time, the values that a client with --trust gives them."""
    path, times = root / RELEASE_FILE, (signed.statement.signed, signed.statement.signed)
    try:
        replace_file(path, signed.encode(), 0o644, sync=True)
        path.chmod(0o644)
        os.utime(path, ns=times)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {cause(error)}") from None
    with suppress(OSError, AttributeError):  # neither is signed
        os.utime(root, ns=times)
        os.chown(path, root.stat().st_uid, root.stat().st_gid)
