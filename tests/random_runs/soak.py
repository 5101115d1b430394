"""Check random configurations for as long as asked. `make soak` runs this.

    python tests/random_runs/soak.py [--minutes 10 | --runs N] [--first SEED] [--jobs N]

Each failure is printed with its seed. `--first SEED --runs 1` repeats it, with the traceback.
"""

import argparse
import faulthandler
import itertools
import os
import sys
import time
import traceback
from collections import Counter

import joblib
import pytest
from configurations import configuration
from invariants import check

HANG_SECONDS = 300  # the first run of a process may have to compile every kernel
BATCH = 25


def run(seed):
    """How the configuration ended, and its seconds. A hang ends the whole process."""
    # The watchdog is a thread in C, so it also fires inside a compiled loop.
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=sys.__stderr__)
    start = time.perf_counter()
    try:
        outcome = check(configuration(seed))
    except (Exception, pytest.fail.Exception) as error:
        outcome = "failed"
        place = traceback.extract_tb(error.__traceback__)[-1]
        reason = " ".join(str(error).split())[:160]
        print(f"{seed}: {type(error).__name__} in {place.name}: {reason}", flush=True)
    finally:
        faulthandler.cancel_dump_traceback_later()
    return outcome, time.perf_counter() - start, seed


def soak(first, runs, minutes, jobs):
    seeds = itertools.count(first) if runs is None else iter(range(first, first + runs))
    end = time.monotonic() + 60 * minutes
    results = []
    with joblib.Parallel(jobs, batch_size=1) as parallel:
        while batch := list(itertools.islice(seeds, BATCH * jobs)):
            try:
                results += parallel(joblib.delayed(run)(seed) for seed in batch)
            except BaseException:
                print(f"Stopped among the seeds {batch[0]} to {batch[-1]}.")
                raise
            if runs is None and time.monotonic() > end:
                break
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--runs", type=int)
    parser.add_argument("--first", type=int, default=int(time.time()))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    given = parser.parse_args()
    if given.runs == 1:
        print(one := configuration(given.first))
        print(check(one))
        return
    results = soak(given.first, given.runs, given.minutes, given.jobs)
    outcomes = Counter(outcome for outcome, _, _ in results)
    _, seconds, slowest = max(results, key=lambda each: each[1])
    print(f"{len(results):,} configurations from seed {given.first}: {dict(outcomes)}")
    print(f"The slowest was seed {slowest}, with {seconds:.1f} s")
    sys.exit(bool(outcomes["failed"]))


if __name__ == "__main__":
    main()
