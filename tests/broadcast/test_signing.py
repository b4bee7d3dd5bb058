"""``sign`` and ``trust``, against an honest server and against one that lies."""

import os
import shutil
import stat
import subprocess
import time

import pytest
from msgspec.structs import replace
from support.broadcast_folders import describe
from support.broadcast_processes import make_key, read_tree, write_tree

from bidcast.broadcast import Server, TransferError, fetch, sign
from bidcast.broadcast.fs.source import SignatureCheck, Snapshot, Source
from bidcast.broadcast.market.ledger import read_statement
from bidcast.broadcast.wire.manifest import Metadata
from bidcast.broadcast.wire.release import RELEASE_FILE, SignedRelease
from bidcast.model.errors import InputError


@pytest.fixture
def served(tmp_path):
    root = write_tree(tmp_path / "served", {"a": b"first", "b": b"other", "d/c": b"third"})
    (root / "link").symlink_to("a")
    return root


@pytest.fixture
def key(tmp_path):
    make_key(tmp_path / "key")
    return tmp_path / "key"


@pytest.fixture
def server(tmp_path, served, key):
    sign(served, key, name="v1")
    with Server(served, tmp_path / "state", code="erasure", port=0) as server:
        yield server


@pytest.fixture
def take(tmp_path, server, key):
    def take(**options):
        options.setdefault("trust", [key.with_suffix(".pub")])
        return fetch(server.address, tmp_path / "into", **options)

    return take


@pytest.fixture
def liar(monkeypatch):
    """Makes the server offer its folder whatever the signature says, with its tree altered."""
    scan = Source.scan

    def lie(alter=lambda tree: tree):
        def lying_scan(self, *args, **options):
            manifest = scan(self, *args, **options).manifest
            return Snapshot(self.served.root, manifest.with_tree(alter(manifest.tree)))

        monkeypatch.setattr(Source, "scan", lying_scan)
        monkeypatch.setattr(SignatureCheck, "problem", lambda *_: "")

    return lie


@pytest.fixture
def refuses(tmp_path, take):
    """Checks that a fetch fails, and neither buys nor changes anything."""

    def refuses(message, **options):
        (tmp_path / "into").mkdir(exist_ok=True)
        before = describe(tmp_path / "into"), read_statement(tmp_path / "state").charges
        with pytest.raises(TransferError, match=message):
            take(**options)
        assert (describe(tmp_path / "into"), read_statement(tmp_path / "state").charges) == before

    return refuses


def test_a_signed_release_arrives_with_its_name_and_can_be_served_on(tmp_path, served, take, key):
    assert take(archive=True).release_name == "v1"
    assert describe(tmp_path / "into") == describe(served)
    with Server(tmp_path / "into", tmp_path / "relay", code="erasure", port=0) as relay:
        trust = [key.with_suffix(".pub")]
        assert fetch(relay.address, tmp_path / "far", ["d"], trust=trust).release_name == "v1"
    assert set(read_tree(tmp_path / "far")) == {"d/c", RELEASE_FILE}


def test_keys_are_rotated_by_trusting_both(tmp_path, served, take, refuses, key):
    new = make_key(tmp_path / "new")
    sign(served, tmp_path / "new", name="v2")
    refuses("a key that no --trust names")
    assert take(trust=[key.with_suffix(".pub"), new]).release_name == "v2"


def test_a_half_made_release_is_not_offered_and_the_server_says_why(served, server, take, key):
    take()
    write_tree(served, {"new": b"half"})
    assert take().release_name == "v1"
    assert "does not match the signature: its files" in server.status()["problems"][0]
    sign(served, key, name="v2")
    assert (take().release_name, server.status()["problems"]) == ("v2", [])


def test_release_takes_that_one_or_nothing(take, refuses):
    refuses("offers release 'v1' .* and not 'v2'", release="v2")
    assert take(release=take(release="v1").release).release_name == "v1"


def test_an_older_release_is_refused_unless_it_is_asked_for(tmp_path, served, take, refuses, key):
    shutil.copytree(served, tmp_path / "old", symlinks=True)
    sign(write_tree(served, {"a": b"newer"}), key, name="v2")
    take()
    served.rename(tmp_path / "newer")
    (tmp_path / "old").rename(served)
    refuses("was signed before 'v2'")
    take(release="v1")
    assert (tmp_path / "into/a").read_bytes() == b"first"


def test_an_expired_release_is_refused(served, take, refuses, key, monkeypatch):
    sign(served, key, expires=2)
    take()
    later = time.time_ns() + 3 * 86400 * 10**9
    monkeypatch.setattr(time, "time_ns", lambda: later)
    refuses("expired on")


def _swap(root):
    for old, new in (("a", "swap"), ("b", "a"), ("swap", "b")):
        (root / old).rename(root / new)


def _rewrite(root):
    times = (root / "a").stat()
    (root / "a").write_bytes(b"wrong")
    os.utime(root / "a", ns=(times.st_atime_ns, times.st_mtime_ns))


def _rename_release(root):
    signed = SignedRelease.parse((root / RELEASE_FILE).read_bytes())
    renamed = replace(signed, statement=replace(signed.statement, name="v9"))
    (root / RELEASE_FILE).write_bytes(renamed.encode())


@pytest.mark.parametrize(
    ("tamper", "message"),
    [
        (_rewrite, "their contents"),
        (_swap, "their contents"),
        (lambda root: (root / "extra").touch(), "its files"),
        (lambda root: (root / "b").unlink(), "its files"),
        (lambda root: (root / "a").chmod(0o777), "permissions or times"),
        (lambda root: os.utime(root / "d", (5, 5)), "permissions or times"),
        (lambda root: (root / RELEASE_FILE).unlink(), "not signed"),
        (_rename_release, "signature of the server's release is wrong"),
    ],
)
def test_a_folder_that_was_tampered_with_is_refused(served, liar, refuses, tamper, message):
    liar()
    tamper(served)
    refuses(message, delete=True)


def _with(kind, path, **changes):
    def alter(tree):
        nodes = [replace(n, **changes) if n.path == path else n for n in getattr(tree, kind)]
        return tree._replace(**{kind: nodes})

    return alter


_OURS, _PLAIN = (os.getuid(), os.getgid()), stat.S_IFREG | 0o644


@pytest.mark.parametrize(
    "alter",
    [
        _with("links", "link", target="/etc/shadow"),
        _with("folders", "", mode=0o777),
        _with("files", "a", metadata=Metadata(_PLAIN | stat.S_ISUID, *_OURS)),
        _with("files", "a", metadata=Metadata(_PLAIN, 1234, 1234)),
        _with("files", "a", metadata=replace(Metadata(_PLAIN, *_OURS), xattrs=((b"user.x", b""),))),
        _with("files", "a", link_group=1),
        lambda tree: tree._replace(excludes=["*.conf"]),
        lambda tree: tree._replace(unread=["hidden/"]),
    ],
    ids=["target", "top", "setuid", "owner", "xattr", "hard link", "excludes", "unread"],
)
def test_a_manifest_that_lies_about_an_attribute_is_refused(liar, refuses, alter):
    liar(alter)
    refuses("does not match its signature", archive=True)


def test_what_no_signature_covers_is_not_the_servers_to_say(tmp_path, served, liar, take):
    alter = _with("files", RELEASE_FILE, mode=0o777, metadata=Metadata(0o104777, *_OURS))
    liar(lambda tree: alter(tree)._replace(release="0" * 32, skipped=["stray"]))
    write_tree(tmp_path / "into", {"stray": b"x"})
    assert take(archive=True, delete=True).release != "0" * 32
    assert describe(tmp_path / "into") == describe(served)


def test_a_true_manifest_with_false_bytes_changes_no_file(tmp_path, served, key, take, monkeypatch):
    read = Snapshot.read
    monkeypatch.setattr(Snapshot, "read", lambda *args: [bytes(len(part)) for part in read(*args)])
    sign(served, key, name="v2")
    write_tree(tmp_path / "into", {"a": b"mine"})
    with pytest.raises(TransferError):
        take(timeout=60)
    assert (tmp_path / "into/a").read_bytes() == b"mine"


@pytest.mark.skipif(not shutil.which("ssh-keygen"), reason="it needs OpenSSH")
def test_keys_of_ssh_keygen_work_with_a_passphrase_and_other_kinds_are_refused(
    tmp_path, served, take
):
    for kind in ("ed25519", "ecdsa"):
        command = "ssh-keygen", "-q", "-t", kind, "-N", "secret", "-f", tmp_path / kind
        subprocess.run(command, check=True)
    sign(served, tmp_path / "ed25519", name="v2", passphrase=lambda: "secret")
    assert take(trust=[tmp_path / "ed25519.pub"]).release_name == "v2"
    for file, passphrase, message in (
        ("ed25519", None, "has a passphrase"),
        ("ed25519", lambda: "guess", "passphrase is wrong"),
        ("ed25519.pub", None, "public half"),
        ("ecdsa", lambda: "secret", "another kind"),
    ):
        with pytest.raises(InputError, match=message):
            sign(served, tmp_path / file, passphrase=passphrase)
    for file, message in (("ed25519", "is a private key"), ("ecdsa.pub", "another kind")):
        with pytest.raises(InputError, match=message):
            take(trust=[tmp_path / file])


@pytest.mark.skipif(not shutil.which("ssh-keygen"), reason="it needs OpenSSH")
@pytest.mark.parametrize("cipher", ["aes256-ctr", "aes256-cbc", "aes256-gcm@openssh.com"])
def test_a_wrong_passphrase_is_called_that_under_every_cipher(tmp_path, served, cipher):
    key, secret = tmp_path / "key", os.fsdecode(b"s\xe9cret")  # as typed on a Latin-1 terminal
    options = "-t", "ed25519", "-a", "1", "-Z", cipher, "-N", secret
    subprocess.run(["ssh-keygen", "-q", *options, "-f", key], check=True)
    for guess in "guess", "":
        with pytest.raises(InputError, match="passphrase is wrong"):
            sign(served, key, passphrase=lambda guess=guess: guess)
    sign(served, key, passphrase=lambda: secret)
    assert (served / RELEASE_FILE).exists()


@pytest.mark.skipif(not shutil.which("ssh-keygen"), reason="it needs OpenSSH")
def test_a_cipher_that_cannot_be_read_is_named(tmp_path, served):
    options = "-t", "ed25519", "-a", "1", "-Z", "aes128-gcm@openssh.com", "-N", "secret"
    subprocess.run(["ssh-keygen", "-q", *options, "-f", tmp_path / "key"], check=True)
    with pytest.raises(InputError, match="aes128-gcm"):
        sign(served, tmp_path / "key", passphrase=lambda: "secret")


def test_a_key_in_the_folder_is_refused(served):
    make_key(served / "key")
    with pytest.raises(InputError, match="would be served"):
        sign(served, served / "key")
