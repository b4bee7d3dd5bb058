"""What the benchmarks share: the yardstick, timing, peak memory and Markdown tables."""

import compileall
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

from bidcast.compiler import compiling

# An installed package has its bytecode. Where Python may not write any, a checkout would not.
compileall.compile_dir(Path(__file__).parent.parent / "src", quiet=2)

# Times are those of native code, so a warm-up must compile however small it is.
_NATIVE = compiling()
_NATIVE.__enter__()


def timed(work, repeats=1):
    """The least wall-clock seconds over the repeats, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        begun = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - begun)
    return best, result


def floyd_warshall(distance):
    """All-pairs shortest paths in place, with one vectorised minimum for each pivot."""
    for pivot in range(len(distance)):
        np.minimum(distance, distance[:, pivot, None] + distance[pivot], out=distance)
    return distance


@cache
def yardstick():
    """Seconds for one Floyd-Warshall pass over a 1,000 x 1,000 float64 matrix."""
    matrix = np.random.default_rng(0).random((1000, 1000))
    return timed(lambda: floyd_warshall(matrix.copy()), repeats=3)[0]


def memory_mb(field="VmHWM"):
    """This process's peak resident memory, or with "VmRSS" its present one."""
    status = Path("/proc/self/status")
    if not status.exists():
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # bytes on macOS
    line = next(line for line in status.read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024 / 1e6


def isolated(function, *args):
    """Call a module-level function in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |")
    sys.stdout.flush()
