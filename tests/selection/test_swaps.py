"""The quick search for moves that cancel a gap, against trying them all."""

import itertools

import numpy as np
import pytest

from bknn_opt._selection.swaps import _best_four


def left_by(moves, gap, taken):
    return np.abs(gap + moves[[each for each in taken if each >= 0]].sum(axis=0)).max()


@pytest.mark.parametrize("seed", range(10))
def test_no_move_or_pair_of_moves_leaves_a_smaller_gap(seed):
    rng = np.random.default_rng(seed)
    owner = np.arange(12) // 2
    moves = rng.normal(size=(12, 3))
    gap = 2 * rng.normal(size=3)
    # Boxes this small hold no pair that cancels another.
    taken = _best_four(owner, moves, gap, np.full(3, 1e-6), 1e-9)
    pairs = [(a, b) for a, b in itertools.combinations(range(12), 2) if owner[a] != owner[b]]
    least = min(left_by(moves, gap, each) for each in [(), *zip(range(12)), *pairs])
    assert left_by(moves, gap, taken) <= least + 1e-8
    assert len(set(owner[taken[taken >= 0]])) == (taken >= 0).sum()


@pytest.mark.parametrize("wanted", [[], [5], [2, 9], [0, 3, 11], [1, 4, 6, 10]])
def test_up_to_four_moves_that_cancel_the_gap_are_found(wanted):
    moves = np.random.default_rng(0).normal(size=(12, 3))
    taken = _best_four(np.arange(12), moves, -moves[wanted].sum(axis=0), np.full(3, 0.01), 1e-9)
    assert sorted(taken[taken >= 0]) == wanted


def test_two_moves_of_one_recipient_are_never_taken_together():
    moves = np.random.default_rng(0).normal(size=(8, 3))
    owner = np.arange(8) // 2
    taken = _best_four(owner, moves, -moves[[0, 1, 4, 6]].sum(axis=0), np.full(3, 0.01), 1e-9)
    assert len(set(owner[taken[taken >= 0]])) == (taken >= 0).sum()
