"""The options of ``fetch`` and ``activate``, each declared once.

A declaration gives the function's keyword and its documentation, and the command's flag, its help
and its ``BIDCAST_*`` variable. This file imports little, so that ``--help`` stays quick.
"""

import inspect
import os
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, TypeVar, get_type_hints

if TYPE_CHECKING:
    from bidcast.broadcast.client.receipt import Receipt
    from bidcast.broadcast.market.policies import Policy
    from bidcast.model.amounts import Amount

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

AnyPath = str | os.PathLike[str]


class Flag(NamedTuple):
    """How the command line takes an option. One that is true by default gets a ``--no-`` flag."""

    help: str
    metavar: str | None = None
    kind: type = str  # of each value
    short: str | None = None


def _option(default: T, flag: Flag | None, python: str = "") -> T:
    """Declare an option. ``python`` documents the keyword, where the flag's help would not."""
    return field(default=default, metadata={"flag": flag, "doc": python or (flag and flag.help)})


@dataclass(frozen=True, kw_only=True)
class HookOptions:
    """The commands that run around the switch to a release."""

    before: str | None = _option(
        None, Flag("Run this before the switch; while it fails the release waits.", "COMMAND")
    )
    exec: str | None = _option(
        None, Flag("Run this after each switch; a failure switches back.", "COMMAND")
    )
    check: str | None = _option(
        None, Flag("Run this after that, even across a reboot, for the verdict.", "COMMAND")
    )
    on_rollback: str | None = _option(None, Flag("Run this after a switch back.", "COMMAND"))
    hook_timeout: float | None = _option(
        None, Flag("Seconds after which any of these commands has failed.", "S", float)
    )


@dataclass(frozen=True)
class ActivateOptions(HookOptions):
    """The arguments of ``activate``."""

    folder: AnyPath
    _: KW_ONLY
    release: str | None = _option(
        None,
        Flag("Use the kept release with this name or id, even out of turn or if held.", "NAME"),
    )


@dataclass(frozen=True)
class FetchOptions(HookOptions):
    """The arguments of ``fetch``."""

    server: str
    into: AnyPath
    patterns: Sequence[str] = ()
    _: KW_ONLY

    # Releases.
    follow: "bool | Callable[[Receipt], object]" = _option(
        False,
        Flag("Stay connected, and take each new release."),
        python="Stay, and take each new release. A function gets the receipt of each, and ends "
        "the fetch by returning true.",
    )
    keep: int | None = _option(
        None, Flag("Keep this many releases in DIR/releases, and switch DIR/current.", "N", int)
    )
    stage: bool = _option(False, Flag("Stop short of the switch, which 'activate' makes later."))
    trust: Sequence[AnyPath] = _option(
        (), Flag("Take only releases that are signed with a key in this file.", "KEY.pub", Path)
    )
    release: str | None = _option(
        None, Flag("Take only the release with this name or id, even if it is older.", "NAME")
    )

    # What is copied.
    exclude: Sequence[str] = _option((), Flag("Neither fetch nor delete this.", "PATTERN"))
    delete: bool = _option(False, Flag("At the end, remove what the server does not have."))
    max_delete: int | None = _option(
        None, Flag("Delete nothing, and fail, if more paths than this would go.", "N", int)
    )
    dry_run: bool = _option(False, Flag("List the changes; make none and buy nothing.", short="-n"))
    archive: bool = _option(
        False,
        Flag(
            "Also copy owners, setuid, hard links, extended attributes and devices. This trusts "
            "the server with root.",
            short="-a",
        ),
    )
    checksum: bool = _option(
        False, Flag("Hash every file here, whatever its times say.", short="-c")
    )
    seed: Sequence[AnyPath] = _option(
        (), Flag("Also count this folder or file as held. It is never changed.", "PATH", Path)
    )
    sparse: bool = _option(True, Flag("Write zeros, not holes."), python="Leave holes for zeros.")
    perms: bool = _option(True, Flag("Do not copy permissions."), python="Copy permissions.")
    times: bool = _option(True, Flag("Do not copy times."), python="Copy modification times.")
    links: bool = _option(True, Flag("Skip symbolic links."), python="Make symbolic links.")
    owner: bool = _option(
        True,
        Flag("Do not keep the owner of a file that is replaced."),
        python="Keep the owner of a file that is replaced, or with ``archive`` copy it.",
    )

    # Paying.
    id: str | None = _option(
        None, Flag("Who is billed; by default made from the host's name and the folder.", "NAME")
    )
    bid: "Amount | Policy | None" = _option(
        None,
        Flag("The bid for each chunk; by default the server's cost.", "X"),
        python="An amount for each chunk's worth, by default the server's cost; or a policy, "
        "which is a function from a ``Situation`` to an ``Offer`` or ``None``.",
    )
    credentials: AnyPath | None = _option(
        None, Flag("This client's file from 'bidcast credentials'.", "FILE", Path)
    )

    # The network.
    timeout: float | None = _option(
        None, Flag("Give up after this many seconds in all (exit status 3).", "S", float)
    )
    patience: float | None = _option(
        None,
        Flag(
            "Seconds to try to reach the server: by default 20, or 8 if it was never reached. A "
            "follower tries for ever.",
            "S",
            float,
        ),
    )
    cache: int = _option(
        64_000_000, Flag("Bytes of overheard chunks to keep for an XOR code.", "BYTES", int)
    )
    interface: str | None = _option(
        None, Flag("Where to hear multicast; by default on the way to the server.", "NAME")
    )
    receive_buffer: int = _option(4 << 20, Flag("Bytes to ask for the UDP socket.", "BYTES", int))
    progress: Callable[[str, int, int | None], None] | None = _option(
        None,
        flag=None,
        python="Called with a stage, how much of it is done, and of how much if that is known.",
    )


def takes(options: Callable[P, T], **types: Any) -> Callable[[Callable[[T], R]], Callable[P, R]]:
    """Make a function of one value of options into one that takes them as its arguments.

    The word ``OPTIONS`` in its docstring becomes their documentation. ``types`` are those that the
    declarations name only in text.
    """
    declared: Any = options
    hints = get_type_hints(declared, localns=types)
    parameters = [
        parameter.replace(annotation=hints[name])
        for name, parameter in inspect.signature(options).parameters.items()
    ]
    documentation = "\n".join(
        textwrap.fill(f"{option.name}: {option.metadata['doc']}", 92, subsequent_indent="    ")
        for option in fields(declared)
        if option.metadata
    )

    def decorate(function: Callable[[T], R]) -> Callable[P, R]:
        @wraps(function)
        def public(*arguments: P.args, **keywords: P.kwargs) -> R:
            return function(options(*arguments, **keywords))

        result = function.__annotations__["return"]
        signature = inspect.Signature(parameters, return_annotation=result)
        vars(public)["__signature__"] = signature
        public.__annotations__ = {each.name: each.annotation for each in parameters}
        public.__annotations__["return"] = result
        indented = textwrap.indent(documentation, "    ").lstrip()
        public.__doc__ = (inspect.getdoc(function) or "").replace("OPTIONS", indented)
        return public

    return decorate
