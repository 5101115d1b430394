"""A seeded minute of random tables and options. `make soak` goes on for as long as asked."""

import faulthandler
import sys
from collections import Counter

import pytest
from configurations import configuration
from invariants import check
from soak import HANG_SECONDS

import bknn_opt as bk
from bknn_opt._probabilities import convex
from bknn_opt._step import OPTIONS

BATCHES, RUNS = 12, 35


@pytest.mark.parametrize("batch", range(BATCHES))
def test_every_configuration_answers(batch, monkeypatch):
    # Where SCS does not converge it takes 20 seconds to give up, and the same fallback follows.
    monkeypatch.setitem(convex._ATTEMPTS[-1], "max_iters", 3000)
    outcomes = Counter()
    for seed in range(batch * RUNS, (batch + 1) * RUNS):
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=sys.__stderr__)
        try:
            outcomes[check(configuration(seed))] += 1
        except Exception as error:
            error.add_note(f"Repeat it with: make soak SOAK='--first {seed} --runs 1'")
            raise
        finally:
            faulthandler.cancel_dump_traceback_later()
    # Refusing everything would be one way to pass.
    assert outcomes["refused"] < RUNS / 5 < outcomes["answered"]


def test_every_option_is_drawn():
    drawn = {name for seed in range(BATCHES * RUNS) for name in configuration(seed).options}
    of_complete = set(bk.complete.__kwdefaults__) - {"job"}  # every run replays its job
    # Workers change no result, which test_parallel.py shows.
    assert (set(OPTIONS) | of_complete) - drawn == {"n_jobs"}
