"""``bidcast credentials``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from bidcast.model.text import printable, table


def command(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where the server keeps them.")],
    ids: Annotated[list[str], Argument(metavar="ID...", help="The clients to make tokens for.")],
) -> None:
    """Make a TLS certificate and a token for each client.

    Give FOLDER to 'serve --credentials', and to each client only its own file, for 'fetch
    --credentials'. Run it again to add clients: what exists is kept. A running server notices
    new tokens when it is restarted.
    """
    from bidcast.broadcast.credentials import issue

    made = issue(folder, ids)
    rows = [(id, path or "has a token already") for id, path in made.items()]
    print(table(("client", "file to copy to it"), rows))
    print(f"\nServe with --credentials {printable(str(folder))}")
