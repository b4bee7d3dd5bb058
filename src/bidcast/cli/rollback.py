"""``bidcast rollback``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from bidcast.model.text import printable


def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of 'fetch --keep'.")],
) -> None:
    """Switch DIR/current back to the release before, without the network.

    No fetch takes the abandoned release again, unless it is named with --release. It runs no hook.
    """
    from bidcast.broadcast import rollback
    from bidcast.broadcast.install.commands import release_in_use

    rollback(folder)
    print(printable(f"{folder / 'current'} is now release {release_in_use(folder)}"))
