"""``bidcast rollback``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit

from bidcast.cli.terminal import notice
from bidcast.model.text import printable


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of 'fetch --keep'.")],
) -> None:
    """Switch DIR/current back to the release before, without the network.

    No fetch takes the abandoned release again, unless it is named with --release. It runs no hook.
    """
    from bidcast.broadcast import TransferError, rollback
    from bidcast.broadcast.install.commands import release_in_use

    try:
        rollback(folder)
    except TransferError as error:
        notice(f"error: {error}")
        raise Exit(1) from None
    print(printable(f"{folder / 'current'} is now release {release_in_use(folder)}"))
