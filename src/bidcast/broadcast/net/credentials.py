"""The server's TLS certificate and the clients' tokens: making them, and reading them back.

A client trusts that one certificate and no other, so no authority or host name is involved.
"""

import hashlib
import logging
import os
import secrets
import ssl
import stat
from collections.abc import Sequence, Set
from contextlib import suppress
from datetime import UTC, datetime
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, NamedTuple, TypeVar

import msgspec

from bidcast.broadcast.errors import cause
from bidcast.broadcast.wire.messages import check_id
from bidcast.model.errors import InputError, quote
from bidcast.runtime.files import read_small_file, replace_file

log = logging.getLogger(__name__)

T = TypeVar("T")

CERTIFICATE, KEY, TOKENS, METRICS_TOKEN = "server.crt", "server.key", "tokens.json", "metrics.token"
SERVER_NAME = "bidcast"

MAX_SHARED_LENGTH = 23  # of a shared id, so that a machine's name fits behind it

_ACL = "system.posix_acl_access"
_NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME


class _Tokens(msgspec.Struct, omit_defaults=True):
    """SHA-256 digests of the tokens. Deleting a client's line revokes it."""

    version: Annotated[int, msgspec.Meta(ge=1, le=1)]
    metrics: str
    clients: dict[str, str]
    shared: list[str] = []


class ClientCredentials(msgspec.Struct, omit_defaults=True):
    """All that one client needs, in one file. Any number of machines may use a shared one."""

    version: Annotated[int, msgspec.Meta(ge=1, le=1)]
    id: str
    token: Annotated[str, msgspec.Meta(pattern=r"\A[!-~]+\Z")]
    certificate: str
    shared: bool = False

    def tls(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.check_hostname = False
        # The certificate is pinned, so its dates add nothing, and a new machine's clock is wrong.
        context.verify_flags |= _NO_CHECK_TIME
        context.load_verify_locations(cadata=self.certificate)
        return context


class CredentialsFile:
    """A client's file, which may be replaced while it runs. Constructing it reads it."""

    def __init__(self, path: Path) -> None:
        self._path, self._version = path, _version_of(path)
        self.current = read_client_credentials(path)
        self.tls = self.current.tls()

    def reread(self) -> bool:
        """Take what the file has now, and say whether that is new. A bad one is passed over."""
        if (version := _version_of(self._path)) in (None, self._version):
            return False
        self._version, old = version, self.current
        try:
            new = read_client_credentials(self._path)
            if (new.id, new.shared) != (old.id, old.shared):  # and so another account
                raise InputError(
                    f"{self._path}: these are for {quote(new.id)}, which needs a restart"
                )
        except InputError as error:
            log.warning("keeping the old credentials: %s", error)
            return False
        self.current, self.tls = new, new.tls()
        return new != old


class ServerCredentials(NamedTuple):
    """The server's view of the credentials."""

    tls: ssl.SSLContext
    clients: dict[str, str]  # by the digest of the token
    metrics: str
    shared: Set[str]

    def client(self, token: str) -> str | None:
        return self.clients.get(_digest(token))

    def allows(self, token: str, id: str) -> bool:
        """A shared token stands for its own id, and for any ``id/machine``."""
        owner = self.client(token)
        return id == owner or (owner in self.shared and id.startswith(f"{owner}/"))

    def may_scrape(self, token: str) -> bool:
        return _digest(token) == self.metrics


def read_client_credentials(path: Path) -> ClientCredentials:
    """Read a client's file, or raise ``InputError``."""
    found = _read(path, ClientCredentials, "a client's credentials")
    try:
        found.tls()
    except (ssl.SSLError, ValueError, TypeError):
        raise InputError(f"{path}: the certificate in it is damaged") from None
    return found


def read_operator_credentials(folder: Path) -> ClientCredentials:
    """The token for the status and the metrics. It needs neither the key nor the clients' files."""
    try:
        token = read_small_file(folder / METRICS_TOKEN).decode("ascii")
        certificate = read_small_file(folder / CERTIFICATE).decode("ascii")
        found = msgspec.convert(
            {"version": 1, "id": "", "token": token.strip(), "certificate": certificate},
            ClientCredentials,
        )
        found.tls()
    except (OSError, ValueError, msgspec.MsgspecError) as error:
        raise InputError(
            f"{folder}: expected {METRICS_TOKEN} and {CERTIFICATE}, as made by "
            f"'bidcast credentials': {cause(error)}"
        ) from None
    return found


def read_server_credentials(folder: Path) -> ServerCredentials:
    """Read the server's folder of credentials, or raise ``InputError``."""
    tokens = _read(folder / TOKENS, _Tokens, "the server's list of tokens")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.num_tickets = 0  # nobody resumes, and they would double the handshake
    try:
        for name in CERTIFICATE, KEY:
            read_small_file(folder / name)  # OpenSSL would read without end
        context.load_cert_chain(folder / CERTIFICATE, folder / KEY, password="")
    except OSError as error:
        raise InputError(f"{folder}: cannot load {CERTIFICATE} and {KEY}: {cause(error)}") from None
    clients = {digest: id for id, digest in tokens.clients.items()}
    return ServerCredentials(context, clients, tokens.metrics, frozenset(tokens.shared))


def issue(folder: Path, ids: Sequence[str], *, shared: bool = False) -> dict[str, Path | None]:
    """Make what ``folder`` lacks. Gives each id's new file, or ``None`` if it has a token."""
    for id in ids:
        if "/" in check_id(id) or id.startswith("."):
            raise InputError(f"the id {quote(id)} cannot be the name of a file")
        if shared and len(id) > MAX_SHARED_LENGTH:
            raise InputError(f"a shared id has at most {MAX_SHARED_LENGTH} characters")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _make_folder(folder / "clients")
        tokens = _server_side(folder)
        certificate = read_small_file(folder / CERTIFICATE).decode("ascii")
        made: dict[str, Path | None] = dict.fromkeys(ids)
        for id in [id for id in made if id not in tokens.clients]:
            token = secrets.token_urlsafe(32)
            made[id] = path = folder / "clients" / f"{id}.json"
            _write(path, _json(ClientCredentials(1, id, token, certificate, shared)))
            tokens.shared = [other for other in tokens.shared if other != id] + [id] * shared
            tokens.clients[id] = _digest(token)
        _write(folder / TOKENS, _json(tokens))
    except (OSError, UnicodeError) as error:
        raise InputError(f"{folder}: cannot make credentials here: {cause(error)}") from None
    return made


def _server_side(folder: Path) -> _Tokens:
    if (folder / TOKENS).exists():
        return _read(folder / TOKENS, _Tokens, "the server's list of tokens")
    if not ((folder / KEY).exists() or (folder / CERTIFICATE).exists()):  # never replace a key
        key, certificate = _self_signed()
        _write(folder / KEY, key)
        _write(folder / CERTIFICATE, certificate)
    token = secrets.token_urlsafe(32)
    _write(folder / METRICS_TOKEN, token.encode() + b"\n")
    return _Tokens(1, _digest(token), {})


def _self_signed() -> tuple[bytes, bytes]:
    # Imported here, so that clients start without it.
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, SERVER_NAME)])
    names = [x509.DNSName(SERVER_NAME), x509.IPAddress(ip_address("127.0.0.1"))]
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))  # where a dead clock starts
        .not_valid_after(datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC))  # RFC 5280's "never"
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return private, certificate.public_bytes(pem)


def _version_of(path: Path) -> tuple[int, ...] | None:
    """What changes with a file's contents. A pipe has none, as it can be read only once."""
    with suppress(OSError):
        if stat.S_ISREG((found := path.stat()).st_mode):
            return found.st_ino, found.st_size, found.st_ctime_ns
    return None


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def _json(value: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"


def _read(path: Path, kind: type[T], what: str) -> T:
    try:
        return msgspec.json.decode(read_small_file(path), type=kind)
    except OSError as error:
        problem = cause(error)
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        problem = str(error)
    raise InputError(f"{path}: expected {what}, as made by 'bidcast credentials': {problem}")


def _write(path: Path, data: bytes) -> None:
    """Replace a file as a whole, and keep its owner and permissions.

    A new one is private, and belongs to the folder's owner: root may be making it for a server
    that runs as another user.
    """
    exists = path.exists()
    model = (path if exists else path.parent).stat()

    def copy_ownership(descriptor: int) -> None:
        if exists or os.geteuid() == 0:
            os.fchown(descriptor, model.st_uid, model.st_gid)
        if exists:
            os.chmod(descriptor, stat.S_IMODE(model.st_mode))
            with suppress(OSError, AttributeError):  # most files have no ACL
                os.setxattr(descriptor, _ACL, os.getxattr(path, _ACL))

    prepare = copy_ownership if hasattr(os, "fchown") else None
    replace_file(path, data, 0o600, sync=True, prepare=prepare)


def _make_folder(path: Path) -> None:
    """Make a private folder inside the folder of credentials, for that folder's owner."""
    with suppress(FileExistsError):
        path.mkdir(mode=0o700)
        if hasattr(os, "fchown") and os.geteuid() == 0:
            owner = path.parent.stat()
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
