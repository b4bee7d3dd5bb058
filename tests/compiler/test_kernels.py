"""Interpreted and native kernels agree, and no state of the cache or of Numba is an error."""

import errno
import functools
import math
import os
import re

import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from llvmlite import ir

from bidcast.compiler import (
    bare,
    cache,
    count_bits,
    inner,
    interpreter,
    intrinsics,
    kernel,
    kernels,
    lowest_bit,
    native,
    notices,
    prefetch,
    solver_named,
)
from bidcast.compiler.kernels import Kernel
from bidcast.runtime import files
from bidcast.runtime.budget import STOP, Budget
from bidcast.structures.bitsets import next_bit


@kernel
def operators(narrow, flags, word, places):
    total = narrow[0]
    total *= narrow[1]
    narrow[2] //= 3
    prefetch(narrow, word)
    return (
        total,
        narrow[0] + narrow[1] - -narrow[2],
        narrow[0] << places,
        word << places,
        word >> places,
        word % 7 + word // -7,
        word / 3,
        flags[0] + flags[1],
        ~flags[0] & flags[1],
        count_bits(word) + lowest_bit(word | 1 << 63),
    )


@inner
def _bump(counts, by):
    counts[0] += by


@kernel
def count_up(counts, times, by):
    pointer = bare(counts)
    for _ in range(times):
        _bump(pointer, by)
    return counts[0]


@kernel
def stop_and_overflow(signals, word):
    signals[STOP] += 1
    return word * word


narrows, words = st.integers(-(2**31), 2**31 - 1), st.integers(-(2**63), 2**63 - 1)


@given(
    st.tuples(narrows, narrows, narrows), st.tuples(*[st.booleans()] * 2), words, st.integers(0, 63)
)
@example((2**31 - 1, 2**31 - 1, 7), (True, True), 2**53 + 1, 63)
@example((-(2**31), -(2**31), 7), (False, True), -(2**63), 32)
def test_operators_mean_the_same_either_way(narrow, flags, word, places):
    ours, theirs = ((np.array(narrow, np.int32), np.array(flags), word, places) for _ in range(2))
    assert repr(interpreter.call(operators, ours, math.inf)) == repr(operators(*theirs))
    assert ours[0].tolist() == theirs[0].tolist()


@pytest.fixture
def first_run(tmp_path, monkeypatch):
    """Gives a kernel as a new process would see it, with a cache that starts empty."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernels, "_forced", [])
    monkeypatch.setattr(cache, "_kept_in", {})
    monkeypatch.setattr(kernels._before_import, "seconds", 10)
    notices.say_once.cache_clear()
    return lambda known=count_up: Kernel(known.function)


@pytest.fixture
def builds(monkeypatch):
    done, build = [], native.build
    monkeypatch.setattr(native, "build", lambda *args: done.append(args) or build(*args))
    return done


def natively(fresh):
    with kernels.compiling():
        assert fresh(np.zeros(1, np.int64), 5, 3) == 15


def test_a_short_call_is_not_compiled(first_run):
    fresh = first_run()
    assert fresh(np.zeros(1, np.int64), by=3, times=5) == 15
    assert not fresh.native


def test_a_long_call_is_undone_and_finishes_compiled(first_run):
    kernels._before_import.seconds = 0.01
    assert first_run()(np.zeros(1, np.int64), 10**9, 1) == 10**9


@pytest.mark.parametrize(("dtype", "by"), [(np.int64, 2**62 + 1), (np.int32, 2**30 + 1)])
def test_an_overflow_is_left_to_compiled_code(first_run, dtype, by):
    assert first_run()(np.zeros(1, dtype), 5, by) == count_up(np.zeros(1, dtype), 5, by) == by + 4


def test_undoing_a_call_keeps_a_request_to_stop(first_run):
    signals = Budget().signals
    first_run(stop_and_overflow)(signals, 2**40)
    assert signals[STOP] > 1


DAMAGE = {
    "emptied": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "flipped": lambda data: data[:2000] + bytes([data[2000] ^ 1]) + data[2001:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_a_miss_and_is_replaced(first_run, builds, tmp_path, damage):
    natively(first_run())
    (entry,) = (tmp_path / "bidcast").iterdir()
    entry.write_bytes(DAMAGE[damage](entry.read_bytes()))
    natively(first_run())
    natively(first_run())
    assert len(builds) == 2


def test_a_cache_that_cannot_be_written_is_still_read(first_run, builds, tmp_path, monkeypatch):
    natively(first_run())
    monkeypatch.setattr(cache, "_writable", lambda folder: False)
    natively(first_run())
    assert len(builds) == 1
    assert cache.require_kept() == [tmp_path / "bidcast"]


@pytest.mark.parametrize("failing", [(os, "mkdir"), (files, "open"), (os, "replace")])
def test_a_full_disk_is_a_miss_and_leaves_nothing(first_run, tmp_path, monkeypatch, failing):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(*failing, full, raising=False)
    natively(first_run())
    assert not list(tmp_path.glob("*/*"))
    with pytest.raises(OSError, match="cannot be stored"):
        cache.require_kept()


def test_a_disk_that_fills_halfway_keeps_no_part_of_an_entry(first_run, tmp_path, spy):
    replace = os.replace

    def no_room_for_the_code(source, target):
        if str(target).endswith(".nbc"):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    moves = spy(os, "replace", instead=no_room_for_the_code)
    natively(first_run())
    assert any(str(target).endswith(".nbc") for _, target in moves)
    assert not list(tmp_path.glob("*/*"))


def test_the_notice_names_the_solver_its_time_and_the_way_out(first_run, caplog):
    with solver_named("the solver of made/up", 7):
        natively(first_run())
    (notice,) = caplog.messages
    assert re.search(r"the solver of made/up .* about 7 s; run 'bidcast compile'", notice)


@kernel
def search_bits(words, narrow):
    pointer = bare(words)
    return next_bit(pointer, 0, 1, 0) + next_bit(pointer, narrow[0], len(words), narrow[1])


def test_the_tuning_takes_effect_with_this_numba(first_run, monkeypatch, caplog):
    """If this fails after an upgrade, the greedy rules have become about ten times slower."""
    monkeypatch.setattr(native, "_callee", functools.cache(native._callee.__wrapped__))
    fresh = first_run(search_bits)
    with kernels.compiling():
        assert fresh(np.array([0b10100]), np.array([0, 3], np.int32)) == 2 + 4
    assert "tuning" not in caplog.text
    callee, (compiled,) = native._callee(next_bit, True), fresh.native.values()
    (signature,) = callee.signatures  # one copy, whatever the constants and widths
    assert numba.config.BOUNDSCHECK or isinstance(signature[0], numba.types.CPointer)
    assert not callee.overloads[signature].target_context.enable_nrt
    # No callee is left for the linker to bind to a copy that was never optimised.
    code = compiled.inspect_llvm(compiled.signatures[0])
    assert not re.search(r"(linkonce_odr|available_externally|declare) .*@_ZN7bidcast", code)


def _rename_an_option(patch):
    njit = numba.njit

    def renamed(*args, **options):
        return njit(*args, **{key.replace("_nrt", "gone"): options[key] for key in options})

    patch.setattr(numba, "njit", renamed)


def _bypass_the_hook(patch):
    """Numba still has the method that we replace, but no longer looks for it on the library."""
    library = numba.core.codegen.CPUCodeLibrary
    own = library._optimize_final_module
    ignoring = property(lambda self: functools.partial(own, self), lambda self, hook: None)
    patch.setattr(library, "_optimize_final_module", ignoring)


@pytest.mark.parametrize("change", [_rename_an_option, _bypass_the_hook])
def test_untuned_code_warns_in_every_run_and_gives_way_to_tuned(
    first_run, monkeypatch, caplog, change
):
    def warns():
        caplog.clear()
        notices.say_once.cache_clear()
        natively(first_run())
        return "tuning does not work with Numba" in caplog.text

    monkeypatch.setattr(native, "_callee", native._callee.__wrapped__)
    with pytest.MonkeyPatch.context() as patch:
        change(patch)
        assert warns()
        assert warns()  # now from the cache
    assert not warns()


def test_the_primitives_take_a_pointer_that_has_no_type():
    target = numba.core.registry.cpu_target.target_context
    kind = ir.FunctionType(ir.VoidType(), [ir.PointerType(), ir.IntType(64)])
    function = ir.Function(ir.Module(), kind, "both")
    builder, pointer = ir.IRBuilder(function.append_basic_block()), numba.types.CPointer
    _, stopped = intrinsics._stopped(None, pointer(numba.int64))
    _, fetch = intrinsics._prefetch(None, pointer(numba.int32), numba.int64)
    stopped(target, builder, None, function.args[:1])
    fetch(target, builder, None, function.args)
    assert re.search(r"load atomic i64, ptr .*getelementptr i32, ptr", str(function), re.DOTALL)
