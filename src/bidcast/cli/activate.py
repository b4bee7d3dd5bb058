"""``bidcast activate``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from bidcast.broadcast.options import ActivateOptions
from bidcast.cli.flags import with_flags
from bidcast.cli.terminal import stop_on_sigterm
from bidcast.model.text import printable


@with_flags(ActivateOptions)
def command(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder of 'fetch --keep --stage'.")],
    **options: Any,
) -> None:
    """Switch DIR/current to the release that is staged, without the network.

    It runs the hooks that are given here, and may run beside a follower. The exit status is 0 if
    the release is proven or none was staged, and 1 if it stays staged or was rolled back. An
    option may also be a variable, as in BIDCAST_EXEC.
    """
    from bidcast.broadcast import activate
    from bidcast.broadcast.install.commands import release_in_use

    stop_on_sigterm()
    before = release_in_use(folder)
    activate(folder, **options)
    release = release_in_use(folder)
    if release.id:
        word = "stays" if release == before else "is now"
        print(printable(f"{folder / 'current'} {word} release {release}"))
    else:
        print("No release is staged, and none is in use.")
