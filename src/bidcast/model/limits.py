"""The sizes past which input is refused."""

from bidcast.model.errors import LimitError

MAX_CLIENTS = 5_000_000
MAX_HOLDINGS = 100_000_000  # held chunks, summed over all clients
MAX_COEFFICIENTS = 50_000_000  # in the parities of one outcome; each takes about 60 bytes
# An instance that is generated or made from a matrix is never text, and may be larger.
MAX_ARRAY_CLIENTS, MAX_ARRAY_HOLDINGS = 10_000_000, 150_000_000
MAX_CATALOGUE = 10_000_000
MAX_OFFERS = 4_096  # from one client: one for every set of 12 chunks
MAX_NAME_LENGTH = 4_096
MAX_FILE_BYTES = 1 << 30  # after decompression
MAX_NESTING = 32
MAX_WIDTH = 64
MAX_ROUND = 10**9


def check_size(clients: int, holdings: int, *, from_arrays: bool = False) -> None:
    """Refuse an instance with too many clients or held chunks."""
    if clients > (most := MAX_ARRAY_CLIENTS if from_arrays else MAX_CLIENTS):
        raise LimitError(f"more than the limit of {most:,} clients")
    if holdings > (most := MAX_ARRAY_HOLDINGS if from_arrays else MAX_HOLDINGS):
        raise LimitError(f"more than the limit of {most:,} held chunks in all")
