"""``bidcast forget``."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def command(
    state: Annotated[Path, Argument(metavar="STATE_DIR", help="The server's --state folder.")],
    ids: Annotated[list[str], Argument(metavar="ID...", help="The machines that are gone.")],
) -> None:
    """Take machines off the server's roster, so that nothing waits for them or alerts on them.

    Their charges stay in the ledger. One that connects again is on the roster again.
    """
    from bidcast.broadcast import forget

    forget(state, *ids)
