import importlib
import math
import os
import pkgutil
import subprocess
import sys

import pytest

import bidcast
from bidcast.checking.warmup import instances, warm_ups
from bidcast.compiler import interpreter, kernels
from bidcast.mechanisms import MECHANISMS
from bidcast.model.instance import from_columns, to_columns

every_mechanism = pytest.mark.parametrize("row", MECHANISMS, ids=lambda row: row.name)


@pytest.mark.timeout(900)  # may compile everything
def test_the_warm_ups_reach_every_kernel_and_all_are_tuned(monkeypatch):
    for module in pkgutil.walk_packages(bidcast.__path__, "bidcast."):
        if not module.name.startswith(("bidcast.__main__", "bidcast.broadcast.")):
            importlib.import_module(module.name)
    ours = {kernel for kernel in kernels.KERNELS if kernel.__module__.startswith("bidcast.")}
    callees = {value for kernel in ours for value in kernel.globals().values() if callable(value)}
    reached, call = set(), kernels.Kernel.__call__

    def noted(kernel, *args, **named):
        reached.add(kernel)
        return call(kernel, *args, **named)

    monkeypatch.setattr(kernels.Kernel, "__call__", noted)
    for _, warm_up in warm_ups():
        warm_up()
    assert ours
    assert not [kernel.__name__ for kernel in ours - reached - callees]
    tuned = {"no_cfunc_wrapper": True}.items()
    assert all(tuned <= code.targetoptions.items() for one in ours for code in one.native.values())


@every_mechanism
def test_interpreted_and_compiled_outcomes_are_the_same(row, monkeypatch):
    cases = [instance for instance in instances(row) if len(instance) <= 8]
    # The largest amounts there are, with no common factor to divide out.
    columns, cost = to_columns(cases[0])
    cases.append(from_columns(columns._replace(bids=columns.bids * 10**9 - 1), cost * 10**9))
    expected = [bidcast.solve(case, row.code, row.rule) for case in cases]
    monkeypatch.setattr(
        kernels.Kernel, "__call__", lambda kernel, *args: interpreter.call(kernel, args, math.inf)
    )
    assert [bidcast.solve(case, row.code, row.rule) for case in cases] == expected


def test_a_first_run_compiles_nothing_under_any_mechanism(example, tmp_path):
    script = """if True:
        import sys, bidcast, bidcast.mechanisms
        for row in bidcast.mechanisms.MECHANISMS:
            print(bidcast.solve(bidcast.load(sys.argv[1]), row.code, row.rule).to_json())
    """
    done = subprocess.run(
        [sys.executable, "-c", script, example],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    outcomes = [bidcast.solve(bidcast.load(example), row.code, row.rule) for row in MECHANISMS]
    assert done.stdout == "".join(outcome.to_json() + "\n" for outcome in outcomes)
    assert not done.stderr
    assert not list(tmp_path.glob("*/*"))


@pytest.mark.timeout(900)
def test_the_compile_command_says_where_the_code_is(cli):
    done = cli("compile", timeout=900)
    assert done.returncode == 0
    assert done.stdout.startswith("The solvers are compiled, in ")
    refused = cli("compile", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert (refused.returncode, refused.stdout) == (2, "")
