"""The ledger, in SQLite: every round's charges, what is still owed, and what the link carried.

``schema`` has its tables, and tells a ledger from a damaged file. The server's ``writer`` records
in it through a ``file``, which notices when that is no longer safe. The operator reads a
``statement`` from it, or takes a backup.
"""

from bidcast.broadcast.market.ledger.file import Unrecordable
from bidcast.broadcast.market.ledger.schema import FILE_NAME, Item, LotExtent, Tariff, Traffic
from bidcast.broadcast.market.ledger.statement import Statement, back_up, read_statement
from bidcast.broadcast.market.ledger.writer import Ledger

__all__ = [
    "FILE_NAME",
    "Item",
    "Ledger",
    "LotExtent",
    "Statement",
    "Tariff",
    "Traffic",
    "Unrecordable",
    "back_up",
    "read_statement",
]
