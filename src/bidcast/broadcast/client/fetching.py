"""``fetch``: check the arguments, take hold of the folder, and run the transfer."""

import os
import socket
import uuid
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bidcast.broadcast.client.connection import ListenOptions
from bidcast.broadcast.client.diagnosis import Buffer
from bidcast.broadcast.client.http_client import HttpClient
from bidcast.broadcast.client.line import PATIENCE
from bidcast.broadcast.client.receipt import Receipt
from bidcast.broadcast.client.session import Session
from bidcast.broadcast.client.transfer import ClientOptions
from bidcast.broadcast.errors import cause, checked_path, measure
from bidcast.broadcast.fs.patterns import Excludes
from bidcast.broadcast.install.destination import Destination, InPlace
from bidcast.broadcast.install.held_folder import HeldFolder, nearest_existing
from bidcast.broadcast.install.hooks import ShellHooks
from bidcast.broadcast.install.kept_folder import CURRENT, keeps_releases, release_around
from bidcast.broadcast.install.kept_releases import KeptReleases
from bidcast.broadcast.install.options import DestinationOptions
from bidcast.broadcast.market.policies import Policy, constant
from bidcast.broadcast.mirror.fetch_cache import FetchCache
from bidcast.broadcast.mirror.options import MirrorOptions
from bidcast.broadcast.mirror.plan import Change
from bidcast.broadcast.mirror.trust import ReleasePolicy, read_public_keys
from bidcast.broadcast.net import timer, udp
from bidcast.broadcast.net.addresses import parse_address
from bidcast.broadcast.net.credentials import ClientCredentials, CredentialsFile
from bidcast.broadcast.net.medium import find_medium
from bidcast.broadcast.options import FetchOptions, takes
from bidcast.broadcast.wire.manifest import digest
from bidcast.broadcast.wire.messages import check_id
from bidcast.broadcast.wire.release import RELEASE_FILE
from bidcast.model.amounts import Amount
from bidcast.model.errors import InputError, quote, whole_number

_MADE_UP = 1 << 40  # marks a hardware address that Python has drawn at random
_LEAST_SILENCE, _MOST_SILENCE = 2.0, 30.0  # seconds after which a silent server counts as lost


@takes(FetchOptions, Amount=Amount, Policy=Policy, Receipt=Receipt)
def fetch(options: FetchOptions) -> Receipt:
    """Make ``into`` a copy of what a server serves, buying only what it lacks.

    It blocks until all is verified on disk. Calling it again after a failure resumes.

    Args:
        server: ``HOST`` or ``HOST:PORT``.
        into: The folder, which is made if need be.
        patterns: Paths, folders or wildcards to get; by default everything.
        OPTIONS

    Returns:
        A ``Receipt``.

    Raises:
        InputError: An argument is bad, or a pattern matches nothing.
        LimitError: The timeout ran out.
        TransferError: Anything else failed. What has arrived is kept.
    """
    into = checked_path(options.into, "into")
    _check_combinations(options)
    if options.keep and options.dry_run:  # it shows how the next release differs from that in use
        into = into / CURRENT
    elif not options.keep and keeps_releases(into):
        raise InputError(f"{into}: this folder keeps releases, so a fetch into it needs --keep")
    elif not options.dry_run and (root := release_around(into)):
        raise InputError(f"{into}: this is in a kept release; fetch into {root} with --keep")
    credentials = _credentials(options)
    address = parse_address(options.server, secure=credentials is not None)
    limit = None if options.timeout is None else measure(options.timeout, "the timeout")
    cache = FetchCache(into, str(address), trust_hashes=not options.checksum)
    placing = _destination_options(options, into, cache)
    client = _client_options(options, credentials.current if credentials else None, into)
    on_release = options.follow if callable(options.follow) else lambda receipt: False

    async def run(destination: Destination) -> Receipt:
        half_the_patience = (client.patience or PATIENCE) / 2
        silence = min(max(half_the_patience, _LEAST_SILENCE), _MOST_SILENCE)
        http = HttpClient(address, credentials, silence)
        async with http.http:
            follower = on_release if options.follow else None
            return await Session(client, http, destination, cache, follower).run(limit)

    is_imagined = placing.mirror.to_be_made_in is not None
    with ExitStack() as stack:
        folder = _stand_in(into, stack) if is_imagined else into
        held = stack.enter_context(HeldFolder(folder, None if options.dry_run else cache.lock_file))
        if not options.dry_run:
            stack.callback(cache.save)
        kind = KeptReleases if placing.keep else InPlace
        destination: Destination = kind(folder, placing._replace(reclaim=held.reclaim), cache)
        stack.callback(destination.close)
        receipt = timer.run(run(destination))
    if is_imagined:
        below = (change for change in receipt.changes if change.path != "./")
        receipt.changes = [Change("create", "./"), *below]
    return receipt


def _stand_in(into: Path, stack: ExitStack) -> Path:
    """An empty folder, for a dry run into one that does not exist."""
    try:
        return Path(stack.enter_context(TemporaryDirectory()))
    except OSError as error:
        raise InputError(f"{into}: cannot use it as a folder: {cause(error)}") from None


def _check_combinations(options: FetchOptions) -> None:
    keep = options.keep is not None and whole_number(options.keep, "--keep", 1, 10_000)
    if options.max_delete is not None and not (options.delete or keep):
        raise InputError("--max-delete needs --delete or --keep")
    if options.on_rollback and not (keep and (options.exec or options.check)):
        raise InputError("--on-rollback needs --keep and --exec, or --keep and --check")
    if options.stage and not keep:
        raise InputError("--stage needs --keep")
    if options.follow and options.dry_run:
        raise InputError("--follow cannot go with --dry-run")
    if options.release is not None and not options.release:
        raise InputError("--release needs a name or an id")


def _credentials(options: FetchOptions) -> CredentialsFile | None:
    if options.credentials is None:
        return None
    path = checked_path(options.credentials, "credentials")
    file = CredentialsFile(path)
    credential = file.current
    if not credential.shared and options.id not in (None, credential.id):
        raise InputError(f"{path}: these are for {quote(credential.id)}, not {quote(options.id)}")
    return file


def _destination_options(
    options: FetchOptions, into: Path, cache: FetchCache
) -> DestinationOptions:
    seeds = _checked_seeds(options.seed, Path(options.into))
    key_files = [checked_path(file, "trust") for file in _listed(options.trust)]
    for file in key_files:
        read_public_keys(file)  # so that a bad one is refused at once
    patterns, most = _listed(options.patterns), options.max_delete
    credentials = [Path(options.credentials)] if options.credentials else []
    is_imagined = options.dry_run and not os.path.lexists(into)
    mirror = MirrorOptions(
        # The signature is how a folder knows its own release, so no pattern leaves it out.
        patterns=[*patterns, RELEASE_FILE] if patterns and key_files else patterns,
        excludes=Excludes(_listed(options.exclude), never=RELEASE_FILE if key_files else None),
        delete=options.delete or bool(options.keep),
        max_delete=None if most is None else whole_number(most, "--max-delete", 0),
        perms=options.perms,
        times=options.times,
        links=options.links,
        owner=options.owner,
        archive=options.archive,
        sparse=options.sparse,
        private=[cache.folder, *seeds, *credentials],
        dry_run=options.dry_run,
        to_be_made_in=nearest_existing(into) if is_imagined else None,
    )
    return DestinationOptions(
        mirror=mirror,
        hooks=ShellHooks(options),
        cache=whole_number(options.cache, "the size of the cache", 0),
        policy=ReleasePolicy(key_files, options.release),
        seeds=seeds,
        keep=None if options.dry_run else options.keep,
        stage=options.stage,
        following=bool(options.follow),
    )


def _client_options(
    options: FetchOptions, credential: ClientCredentials | None, into: Path
) -> ClientOptions:
    buffer = whole_number(options.receive_buffer, "the receive buffer", 1, 2**30)
    if options.interface is not None:
        find_medium(options.interface)  # to refuse a wrong name now; each transfer looks it up anew
    return ClientOptions(
        id=_choose_id(options.id, credential, into),
        policy=options.bid if callable(options.bid) else constant(options.bid),
        listen=ListenOptions(options.interface, Buffer(buffer, udp.granted_buffer(buffer))),
        dry_run=options.dry_run,
        patience=None if options.patience is None else measure(options.patience, "the patience"),
        progress=options.progress or (lambda stage, done, total: None),
    )


def _listed(values: Sequence[Any]) -> list[Any]:
    return [values] if isinstance(values, str | os.PathLike) else list(values)


def _checked_seeds(seeds: Sequence[str | os.PathLike[str]], into: Path) -> list[Path]:
    paths = [checked_path(seed, "seed") for seed in _listed(seeds)]
    for path in paths:
        if not (path.is_dir() or path.is_file()):
            raise InputError(f"{path}: a seed must be a folder or a file that exists")
        if into.exists() and path.samefile(into):
            raise InputError(f"{path}: a seed is never changed, so it cannot be --into itself")
    return paths


def _choose_id(id: str | None, credential: ClientCredentials | None, into: Path) -> str:
    """By default the same for every fetch into this folder, so that what is owed comes back."""
    if credential and not credential.shared:
        return check_id(credential.id)
    if id is None:
        place, length = os.fsencode(os.path.realpath(into)), 40
        if credential:  # clones have the same name and folder, but not the same network card
            node, length = uuid.getnode(), 31
            place += b"" if node & _MADE_UP else b"\0%x" % node
        id = f"{socket.gethostname()[:length]}-{digest(place).hex()[:8]}"
    return check_id(f"{credential.id}/{check_id(id)}" if credential else id)
