"""The client: sockets and files around the bidder. Nothing here may import Numba."""
