"""``bidcast promote``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from bidcast.model.text import printable


def command(
    state: Annotated[Path, Argument(metavar="STATE_DIR", help="The server's --state folder.")],
) -> None:
    """Let a rollout go on to the rest of the fleet, past its canaries, its soak or a halt.

    A later failure halts it again.
    """
    from bidcast.broadcast import promote

    print(printable(f"Release {promote(state)} is promoted."))
