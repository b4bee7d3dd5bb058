"""Bare pointers for kernels that hand many arrays from function to function."""

from typing import Any, TypeVar

import numba
from numba.core import types
from numba.extending import intrinsic, overload

T = TypeVar("T")


def bare(arrays: T) -> T:
    """In a kernel, the same nested named tuple with each array reduced to its address.

    Numba passes seven words for an array and one for an address. The result can only be indexed,
    from 0 up; the arrays must be contiguous and outlive it. In plain Python, or with
    ``NUMBA_BOUNDSCHECK=1``, nothing changes, so every index is checked.
    """
    return arrays


def _bare_type(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        if kind.ndim != 1 or kind.layout != "C":
            raise TypeError(f"only contiguous vectors can be bare, not {kind}")
        return types.CPointer(kind.dtype)
    if isinstance(kind, types.BaseNamedTuple):
        return types.BaseTuple.from_types([_bare_type(part) for part in kind], kind.instance_class)
    return kind


def _bare_value(target: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        parts = [
            _bare_value(target, builder, part, builder.extract_value(value, place))
            for place, part in enumerate(kind)
        ]
        return target.make_tuple(builder, _bare_type(kind), parts)
    if _bare_type(kind) != kind:
        return target.make_array(kind)(target, builder, value).data
    return value


def _strip(context: Any, arrays: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _bare_value(target, builder, arrays, args[0])

    return _bare_type(arrays)(arrays), generate


_native_strip = intrinsic(_strip)


def _choose(arrays: Any) -> Any:
    if numba.config.BOUNDSCHECK:
        return lambda arrays: arrays
    return lambda arrays: _native_strip(arrays)


overload(bare, strict=False)(_choose)
