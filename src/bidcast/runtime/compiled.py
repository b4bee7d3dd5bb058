"""Numba decorators and primitives. With ``NUMBA_DISABLE_JIT=1`` kernels run as plain Python."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, event, types
from numba.extending import intrinsic, overload

from bidcast.model.arrays import Longs
from bidcast.runtime.budget import CLOCK, STOP
from bidcast.runtime.cache import cache_root, fingerprint

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function that Python calls: on first use, cached on disk, without the GIL."""
    root = cache_root()
    previous = numba.config.CACHE_DIR
    folder = fingerprint(function.__module__) + ("-checked" if numba.config.BOUNDSCHECK else "")
    numba.config.CACHE_DIR = str(root / folder) if root else ""  # read once, while decorating
    try:
        compile_ = numba.njit(cache=bool(root), nogil=True, no_cfunc_wrapper=True)
        return cast(F, compile_(function))
    finally:
        numba.config.CACHE_DIR = previous


def inner(function: F) -> F:
    """Compile a function that only kernels call. It may not allocate or return arrays.

    In exchange its arrays are not reference counted, which would cost more than most calls do.
    """
    compile_ = numba.njit(
        _nrt=False,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        error_model="numpy",
        pipeline_class=_OptimiseOnce,
    )
    compiled = compile_(function)
    if not numba.config.DISABLE_JIT:
        # Numba would compile a copy for every integer constant and width that a caller passes.
        resolve = compiled.get_call_template
        compiled.get_call_template = lambda args, named: resolve(tuple(map(_widen, args)), named)
    return cast(F, compiled)


class _OptimiseOnce(compiler.Compiler):  # type: ignore[misc]
    """Leaves optimising to the kernel at the top, instead of redoing it at each level of calls.

    If Numba renames the method, compiling takes half as long again and nothing else changes.
    """

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        self.state.library._optimize_final_module = lambda: None
        return super().compile_extra(function)


def _widen(kind: Any) -> Any:
    kind = types.unliteral(kind)
    return types.int64 if isinstance(kind, types.Integer) and kind.signed else kind


def stopped(signals: Longs) -> bool:
    """Whether the budget has asked running kernels to return."""
    return bool(signals[STOP])


def lowest_bit(word: int) -> int:
    """The place of the lowest set bit of a non-zero 64-bit word."""
    return (int(word) & -int(word)).bit_length() - 1


def _atomic_first(context: Any, array: Any) -> Any:
    # A plain load could be hoisted out of the loop that is meant to notice it change.
    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = args[0]
        if isinstance(array, types.Array):
            data = target.make_array(array)(target, builder, data).data
        return builder.load_atomic(data, "monotonic", 8)

    return types.int64(array), generate


def _count_zeros(context: Any, word: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], target.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


_native_first = intrinsic(_atomic_first)
_native_zeros = intrinsic(_count_zeros)
_LEAN = {"_nrt": False}
overload(stopped, jit_options=_LEAN, strict=False)(
    lambda signals: lambda signals: _native_first(signals) != 0
)
overload(lowest_bit, jit_options=_LEAN, strict=False)(lambda word: lambda word: _native_zeros(word))


class _CompileWatcher(event.Listener):  # type: ignore[misc]
    """Says once that we are compiling, and keeps that time out of time limits."""

    announced = False

    def on_start(self, happening: Any) -> None:
        if self._ours(happening):
            CLOCK.pause()
            if not self.announced:
                self.announced = True
                logging.getLogger("bidcast").warning(
                    "compiling the solver for this machine; later runs start at once"
                )

    def on_end(self, happening: Any) -> None:
        if self._ours(happening):
            CLOCK.resume()

    @staticmethod
    def _ours(happening: Any) -> bool:
        return str(happening.data["dispatcher"].py_func.__module__).startswith("bidcast.")


event.register("numba:compile", _CompileWatcher())
