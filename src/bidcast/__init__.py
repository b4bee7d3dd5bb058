"""Truthful auctions over a broadcast link.

The names listed here are the public API. Submodules are private unless the manual names them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bidcast.auction import solve as solve
    from bidcast.builders.workloads import generate as generate
    from bidcast.formats.instances import load as load
    from bidcast.model.errors import InputError as InputError
    from bidcast.model.errors import LimitError as LimitError
    from bidcast.model.instance import Client as Client
    from bidcast.model.instance import Instance as Instance
    from bidcast.model.outcome import ClientResult as ClientResult
    from bidcast.model.outcome import Outcome as Outcome
    from bidcast.payload.xor import decode as decode
    from bidcast.payload.xor import encode as encode

__version__ = "0.1.0"

# Loaded on first use, so that --help and the network client start without NumPy or Numba.
_HOMES = {
    "Client": "model.instance",
    "ClientResult": "model.outcome",
    "InputError": "model.errors",
    "Instance": "model.instance",
    "LimitError": "model.errors",
    "Outcome": "model.outcome",
    "decode": "payload.xor",
    "encode": "payload.xor",
    "generate": "builders.workloads",
    "load": "formats.instances",
    "solve": "auction",
}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'bidcast' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"bidcast.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
