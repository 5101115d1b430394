"""The closest attainable balance, against linear programs."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from scipy import optimize
from small_problems import capped, crowded, differences, random_class, side_by_side, steps, tilted

from bknn_opt._feasibility.relax import closest, relax
from bknn_opt._probabilities import newton
from bknn_opt._problem import Cap


def least_gap(problem, lists):
    j, c = np.nonzero(lists >= 0)
    one_each = j == np.arange(len(lists))[:, None]
    return oracles.least_absolute_sum(steps(problem, lists)[j, c].T, one_each)


@pytest.mark.parametrize("seed", range(6))
def test_the_least_gap_is_bracketed_to_the_precision_or_until_a_side_is_settled(seed):
    problem, lists = random_class(seed, recipients=20, donors=30, q=4, shift=2)
    cells = problem.cells(lists)
    least = least_gap(problem, lists)
    found = closest(cells)
    assert found.lower - 1e-9 <= least <= found.gap + 1e-9
    assert found.gap - found.lower <= 1e-6 * least + 1e-8
    psi = tilted(differences(problem, lists) @ found.lam, lists)
    assert np.abs(cells.gap(psi)).sum() == pytest.approx(found.gap)
    assert 0 < found.iterations <= 80
    assert closest(cells, settle=1.01 * least).gap <= 1.01 * least
    assert closest(cells, settle=0.99 * least).lower > 0.99 * least


def test_the_search_for_the_least_gap_stops_at_a_lower_bound_on_the_tilt_if_less_is_asked():
    problem, lists = random_class(0, recipients=20, donors=30, q=4, shift=2)
    cells = problem.cells(lists)
    full = closest(cells)
    for options in ({"precision": 0.1}, {"settle": 2 * full.gap}, {"settle": full.gap / 2}):
        assert np.abs(closest(cells, **options).lam).max() < np.abs(full.lam).max() < 1e8


def unbalanced_and_relaxed(model):
    everyone = np.ones(len(model.weights), bool)
    unbalanced = newton.solve(model.without_balance(everyone))
    return unbalanced, relax(model, everyone, unbalanced)


@pytest.mark.parametrize("seed", range(4))
def test_under_a_cap_relaxing_comes_within_a_thousandth(seed):
    problem, lists = crowded(seed, shift=1.5)
    unbalanced, relaxed = unbalanced_and_relaxed(capped(problem, lists, 2))
    j, c = np.nonzero(lists >= 0)
    a = steps(problem, lists)[j, c]
    psi = relaxed.psi[j, c]
    uses = np.eye(8)[lists[j, c]].T
    one_each = np.eye(12)[j].T
    gap = psi @ a
    # No ψ has a gap shorter than the least that it can have along this one.
    along = a @ gap / np.linalg.norm(gap)
    least = optimize.linprog(along, uses, np.full(8, 2), one_each, np.ones(12)).fun
    assert relaxed.status == "optimal"
    assert (uses @ psi).max() <= 2 + 1e-8
    assert least >= (1 - 1.01e-3) * np.linalg.norm(gap)
    assert unbalanced.iterations < relaxed.iterations <= 70


@pytest.mark.parametrize("seed", range(4))
def test_a_tight_cap_is_relaxed_in_few_steps_with_very_unequal_weights(seed):
    problem, lists = random_class(seed, recipients=38, donors=40, k=8, q=3, shift=0.5)
    problem = replace(problem, d=np.geomspace(1, 300, 38))
    _, solution = unbalanced_and_relaxed(capped(problem, lists, 1))
    assert solution.status == "optimal"
    assert np.bincount(lists[lists >= 0], solution.psi[lists >= 0]).max() <= 1 + 1e-8
    assert solution.iterations <= 70


def test_a_whole_out_of_reach_is_relaxed_in_few_steps(outer_steps):
    _, relaxed = unbalanced_and_relaxed(side_by_side(0, [5, 4])[0])
    assert relaxed.status == "optimal"
    assert relaxed.psi.sum(axis=1) == pytest.approx(1)
    assert len(outer_steps) <= 40


def test_relaxing_that_is_cut_short_says_so_and_still_gives_a_psi(newton_is_cut_short):
    _, relaxed = unbalanced_and_relaxed(side_by_side(0, [2, 0, 0])[0])
    assert relaxed.status == "inaccurate"
    assert relaxed.psi.sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("seed", [2, 4])
def test_a_whole_out_of_reach_is_relaxed_under_a_tight_cap(seed):
    model, _ = side_by_side(seed, [3, 2, -1])
    _, relaxed = unbalanced_and_relaxed(replace(model, constraints=(*model.constraints, Cap(1))))
    real = model.cells.donors >= 0
    assert relaxed.status == "optimal"
    assert np.bincount(model.cells.donors[real], relaxed.psi[real]).max() <= 1 + 1e-8
