"""How mixed/greedy grows on radio, up to a million clients from a JSON file.

With ``--ten-million`` it solves that many from arrays instead, which needs about 9 GB.
"""

import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import heading, isolated, memory_mb, row, timed, yardstick

import bidcast

BIDCAST = [sys.executable, "-m", "bidcast"]


def solve_alone(clients):
    """Seconds, also with the clients' results made; peak memory, and how much of it was added."""
    bidcast.solve(bidcast.generate("radio", 50))
    gc.collect()
    before = memory_mb("VmRSS")
    instance = bidcast.generate("radio", clients)
    seconds, _ = timed(lambda: bidcast.solve(instance).revenue, repeats=5)
    listed, _ = timed(lambda: len(bidcast.solve(instance).clients), repeats=5)
    return seconds, listed, memory_mb(), memory_mb() - before


def from_arrays(clients):
    bidcast.solve(bidcast.generate("radio", 50))
    heading(
        f"radio, {clients:,}, from arrays (yardstick {yardstick():.2f} s)",
        "Step",
        "Seconds",
        "Yardsticks",
        "Peak MB so far",
    )
    seconds, instance = timed(lambda: bidcast.generate("radio", clients))
    row("generate", f"{seconds:.1f}", f"{seconds / yardstick():.1f}", f"{memory_mb():.0f}")
    seconds, _ = timed(lambda: bidcast.solve(instance).revenue)
    row("solve", f"{seconds:.1f}", f"{seconds / yardstick():.1f}", f"{memory_mb():.0f}")


def whole_command(*args):
    """Seconds and peak megabytes of a command whose output is thrown away."""

    def run():
        process = subprocess.Popen([*BIDCAST, *args], stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        return usage.ru_maxrss * 1024 / 1e6

    return timed(run)


def main():
    heading(
        f"mixed/greedy on radio, solve alone (yardstick {yardstick():.2f} s)",
        "Clients",
        "Seconds",
        "With outcome.clients",
        "Peak MB",
        "MB above start",
    )
    small, large = isolated(solve_alone, 10_000), isolated(solve_alone, 100_000)
    for clients, (seconds, listed, peak, added) in (("10,000", small), ("100,000", large)):
        row(clients, f"{seconds:.3f}", f"{listed:.3f}", f"{peak:.0f}", f"{added:.0f}")
    row("ratio", *(f"{big / little:.1f}" for big, little in zip(large, small, strict=True)))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "radio.json")
        subprocess.run([*BIDCAST, "generate", "radio", "-n", "1000000", "-o", path], check=True)
        subprocess.run([*BIDCAST, "compile"], check=True, stdout=subprocess.DEVNULL)
        heading(
            f"radio, 1,000,000, from a file of {path.stat().st_size / 1e6:.0f} MB "
            f"(yardstick {yardstick():.2f} s)",
            "Command",
            "Seconds",
            "Yardsticks",
            "Peak MB",
        )
        for flags in ([], ["--json"]):
            seconds, peak = whole_command("solve", path, *flags)
            command = " ".join(["solve FILE", *flags])
            row(command, f"{seconds:.1f}", f"{seconds / yardstick():.1f}", f"{peak:.0f}")


if __name__ == "__main__":
    if "--ten-million" in sys.argv:
        from_arrays(10_000_000)
    else:
        main()
