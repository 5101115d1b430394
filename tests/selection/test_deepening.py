"""The compiled search of exact selection, against a list of every draw and against CP-SAT."""

from dataclasses import replace

import numpy as np
import pytest
from small_problems import crowded, every_draw, random_class, random_psi, steps, summed

from bknn_opt._problem import Cap
from bknn_opt._selection import deepening
from bknn_opt._selection.deepening import Search
from bknn_opt._selection.program import Program


@pytest.fixture(params=["_TAIL_STEPS", "_TAIL_VALUES"], ids=["longest tails", "no tails"])
def any_tails(request, monkeypatch):
    monkeypatch.setattr(deepening, request.param, 0)


def largest(a, draws):
    return np.abs(summed(a, draws)).max(axis=-1)


def random_case(seed):
    """A search with one recipient that is not free, and one that lacks a column; every draw that
    it may make; its start; and what each cell adds to the gaps. Odd seeds have a cap."""
    rng = np.random.default_rng(seed)
    q = 1 + seed % 7
    shape = {"q": q, "k": 3, "shift": rng.choice([0, 0, 1.5]), "whole": seed % 3 == 0}
    problem, lists = random_class(seed, recipients=8, donors=7, **shape)
    mask = np.ones((8, q), bool)
    mask[1, 0] = False
    problem = replace(problem, mask=mask)
    psi = random_psi(rng, lists)
    psi[2, 0] = 0
    every = every_draw(psi)
    cap = Cap(2) if seed % 2 else None
    if cap:
        donors = lists[np.arange(8), every]
        every = every[(donors[:, :, None] == np.arange(7)).sum(axis=1).max(axis=1) <= 2]
    slots = every[rng.integers(len(every))]
    search = Search(problem.cells(lists), psi, slots, np.arange(7), rng, cap)
    return search, every[every[:, 7] == slots[7]], slots, steps(problem, lists)


def test_the_fewest_changes_are_those_of_a_list_of_every_draw(any_tails):
    seen = set()
    for seed in range(42):
        search, every, slots, a = random_case(seed)
        gaps = largest(a, every)
        changes = (every != slots).sum(axis=1)
        for tolerance in np.quantile(gaps, [0, 0.01, 0.1], method="lower"):
            if tolerance + 1e-8 >= largest(a, slots):
                continue
            status, found = search.fewest_changes(tolerance, 1.0)
            (place,) = np.flatnonzero((every == found).all(axis=1))
            assert status == "OPTIMAL"
            assert gaps[place] <= tolerance + 1e-8
            assert changes[place] == changes[gaps <= tolerance + 1e-9].min(), seed
            seen.add(changes[place])
        if gaps.min() > 1e-6:
            assert search.fewest_changes(gaps.min() - 1e-7, 1.0) == ("INFEASIBLE", None)
    assert seen >= set(range(1, 7))


def test_the_smallest_gap_is_that_of_a_list_of_every_draw(any_tails):
    for seed in range(42):
        search, every, slots, a = random_case(seed)
        least = largest(a, every).min()
        status, found = search.smallest_gap(largest(a, slots), 1.0)
        found = slots if found is None else found
        assert status == "OPTIMAL"
        assert (every == found).all(axis=1).any()
        assert largest(a, found) == pytest.approx(least, abs=1e-8), seed
        assert search.smallest_gap(least, 1.0) == ("OPTIMAL", None)


@pytest.mark.parametrize("seed", range(4))
def test_in_a_class_too_large_to_list_it_needs_as_many_changes_as_cp_sat(seed):
    problem, lists = random_class(seed, recipients=14, donors=30, k=5, q=3, whole=True)
    rng = np.random.default_rng(seed)
    slots = np.zeros(14, np.int64)
    given = problem.cells(lists), random_psi(rng, lists), slots, np.arange(14), rng
    program = Program(*given)
    status, expected = program.fewest_changes(program.limit(0), 10.0)
    _, found = Search(*given).fewest_changes(0, 1.0)
    assert status == "OPTIMAL"
    assert largest(steps(problem, lists), found) < 1e-12
    assert np.count_nonzero(found) == np.count_nonzero(expected) > 1


def test_a_search_that_runs_out_of_work_proves_nothing():
    problem, lists = crowded(0)
    rng = np.random.default_rng(0)
    slots = np.ones(12, np.int64)
    search = Search(problem.cells(lists), random_psi(rng, lists), slots, np.arange(12), rng)
    assert search.fewest_changes(0, 1.0) == ("INFEASIBLE", None)
    for work in (0, 1e-4, 5e-4):
        assert search.fewest_changes(0, work) == ("UNKNOWN", None)
        assert search.smallest_gap(9.0, work)[0] == "UNKNOWN"


def by_hand(x, lists, psi, seed=0, cap=None):
    """The repair of the first donors, for recipients of equal weight whose own x is 0."""
    m = len(lists)
    problem, _ = random_class(0, recipients=m, donors=len(x), k=2, q=1)
    x = np.append(x, np.zeros(m))[:, None]
    cells = replace(problem, x=x, raw=x, d=np.ones(m)).cells(np.array(lists, np.int32))
    slots = np.zeros(m, np.int64)
    search = Search(cells, np.array(psi), slots, np.arange(m), np.random.default_rng(seed), cap)
    return search.fewest_changes(0, 1.0)[1].tolist()


def test_among_equally_short_repairs_a_donor_is_taken_by_its_probability():
    """Either recipient can cancel the gap, the first by two donors that are alike."""
    psi = [[0.4, 0.5, 0.1], [0.6, 0.4, 0]]
    taken = [by_hand([9, 0, 0, -9], [[0, 1, 2], [1, 3, 0]], psi, seed) for seed in range(400)]
    shares = [taken.count(each) / 400 for each in ([1, 0], [2, 0], [0, 1])]
    assert shares == pytest.approx([0.5, 0.1, 0.4], abs=0.08)


def test_one_unlikely_change_beats_two_likely_ones():
    psi = [[0.1, 0.9, 1e-30], [0.1, 0.9, 0]]
    assert by_hand([1, 0, -1, 0], [[0, 1, 2], [0, 1, 3]], psi) == [2, 0]


def test_under_a_cap_a_change_that_moves_no_gap_can_free_a_donor():
    given = [1, 0, 0], [[0, 1], [1, 2]], np.full((2, 2), 0.5)
    assert by_hand(*given) == [1, 0]
    assert by_hand(*given, cap=Cap(1)) == [1, 1]


def test_among_equal_donors_no_change_helps():
    problem, lists = random_class(0)
    problem.x[:8] = 1
    rng = np.random.default_rng(0)
    slots = np.zeros(6, np.int64)
    search = Search(problem.cells(lists), random_psi(rng, lists), slots, np.arange(6), rng)
    gap = largest(steps(problem, lists), slots)
    assert search.fewest_changes(0.99 * gap, 0) == ("INFEASIBLE", None)
    assert search.smallest_gap(gap, 0) == ("OPTIMAL", None)
