"""Run many seeds, or replay one. The exit status is 1 if any breaks an invariant."""

import argparse
import sys
import time
import traceback
from contextlib import nullcontext
from itertools import count, islice

from bidcast.compiler import compiling
from simulator.deployments import DeploymentWorld
from simulator.rollouts import RolloutWorld
from simulator.scenario import World, simulate
from simulator.undone import UNDONE

_SPECIAL_WORLDS = {3: DeploymentWorld, 7: RolloutWorld}  # each gets one seed in eight


def failure_of(seed, story=None):
    """What goes wrong under a seed, or ``None``."""
    try:
        simulate(seed, story, _SPECIAL_WORLDS.get(seed % 8, World))
    except Exception as error:
        if story:
            traceback.print_exc()
        return f"{type(error).__name__}: {error}"
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, help="how many to run")
    parser.add_argument("--seconds", type=float, help="or for how long")
    parser.add_argument("--first", type=int, default=0, help="the seed to begin with")
    parser.add_argument("--replay", type=int, metavar="SEED", help="tell one seed's story")
    parser.add_argument("--undo", choices=UNDONE, help="take this fix out first")
    options = parser.parse_args()
    with compiling(), UNDONE[options.undo].patch() if options.undo else nullcontext():
        if options.replay is not None:
            failure = failure_of(options.replay, print)
            print(failure or "Every invariant holds.")
            return bool(failure)
        end, done, failures = time.monotonic() + (options.seconds or float("inf")), 0, 0
        for seed in islice(
            count(options.first), options.seeds or (None if options.seconds else 200)
        ):
            if failure := failure_of(seed):
                print(f"seed {seed}: {failure}", flush=True)
            done, failures = done + 1, failures + bool(failure)
            if time.monotonic() > end:
                break
    print(f"{done:,} seeds from {options.first:,} on: {failures:,} failed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
