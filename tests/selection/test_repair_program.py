"""The integer program of exact selection, against a list of every draw."""

from dataclasses import replace

import numpy as np
import pytest
from small_problems import every_draw, random_class, random_psi, steps, summed

from bknn_opt._selection.program import Program, _whole_numbers


@pytest.fixture(params=[(0, False), (1, False), (2, True), (3, True)])
def case(request):
    """Six recipients, of which two keep their donor and two lack a column; every draw's gaps."""
    seed, whole = request.param
    problem, lists = random_class(seed, k=3, shift=(-1) ** seed, whole=whole)
    mask = np.ones((6, 2), bool)
    mask[[1, 5], [0, 1]] = False
    problem = replace(problem, mask=mask)
    rng = np.random.default_rng(seed)
    psi = random_psi(rng, lists)
    slots = np.ones(6, np.int64)
    possible = psi > 0
    possible[4:] = [False, True, False]
    every = every_draw(possible)
    a = steps(problem, lists)
    return Program(problem.cells(lists), psi, slots, np.arange(4), rng), every, a


def largest(a, draws):
    return np.abs(summed(a, draws)).max(axis=-1)


def test_the_fewest_changes_that_meet_a_tolerance(case):
    program, every, a = case
    gaps = largest(a, every)
    tolerance = np.sort(gaps)[6]
    status, found = program.fewest_changes(program.limit(tolerance), 1.0)
    assert status == "OPTIMAL"
    assert largest(a, found) <= tolerance + 1e-8
    assert (found != 1).sum() == (every != 1).sum(axis=1)[gaps <= tolerance + 1e-9].min()


def test_the_smallest_gap_and_the_limit_that_it_meets(case):
    program, every, a = case
    least = largest(a, every).min()
    _, found = program.smallest_gap(1.0, every[0])
    assert largest(a, found) == pytest.approx(least, rel=1e-4)
    _, again = program.fewest_changes(program.largest_gap(found), 1.0)
    assert largest(a, again) == pytest.approx(least, rel=1e-4)


def test_a_model_that_would_cost_more_to_build_than_the_work_allows_is_not_built(case):
    program, every, _ = case
    assert program.fewest_changes(program.limit(9), 0.003) == ("UNKNOWN", None)
    assert program.smallest_gap(0.003, every[0]) == ("UNKNOWN", None)
    assert program.fewest_changes(program.limit(9), 0.004)[0] == "OPTIMAL"


def test_among_equally_short_repairs_a_donor_is_taken_by_its_probability():
    problem, _ = random_class(0, recipients=1, donors=4, q=1)
    x = np.array([[9.0], [0], [0], [0], [0]])
    problem = replace(problem, x=x, raw=x)
    lists = np.array([[0, 1, 2]], np.int32)
    psi = np.array([[0.5, 0.4, 0.1]])
    first = np.zeros(1, np.int64)
    taken = []
    for seed in range(150):
        program = Program(problem.cells(lists), psi, first, first, np.random.default_rng(seed))
        taken.append(program.fewest_changes(program.limit(0), 1.0)[1][0])
    assert np.bincount(taken) / 150 == pytest.approx([0, 0.8, 0.2], abs=0.14)


def test_one_unlikely_change_beats_two_likely_ones():
    problem, _ = random_class(0, recipients=2, donors=4, q=1)
    x = np.array([[1.0], [0], [-1], [0], [0], [0]])
    problem = replace(problem, x=x, raw=x, d=np.ones(2))
    lists = np.array([[0, 1, 2], [0, 1, 3]], np.int32)
    psi = np.array([[0.1, 0.9, 1e-30], [0.1, 0.9, 0]])
    first = np.zeros(2, np.int64)
    program = Program(problem.cells(lists), psi, first, np.arange(2), np.random.default_rng(0))
    assert program.fewest_changes(program.limit(0), 1.0)[1].tolist() == [2, 0]


@pytest.mark.parametrize(
    ("values", "ticks", "numbers", "size"),
    [
        ([2, -3], 1e4, [2, -3], 1e4),
        ([2, -3], 9e3, [18_000, -27_000], 1),
        ([0.125, 2], 1e8, [125, 2000], 1e5),
        ([0.0625, 2], 1e8, [6_250_000, 200_000_000], 1),
        ([2 - 2e-5, 3], 1e4, [2, 3], 1e4),
        ([2 - 3e-5, 3], 1e4, [20_000, 30_000], 1),
    ],
)
def test_amounts_with_up_to_three_decimals_keep_their_own_integers(values, ticks, numbers, size):
    found = _whole_numbers(np.array(values, float), ticks)
    assert (found[0].tolist(), found[1]) == (numbers, size)
