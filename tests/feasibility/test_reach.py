"""What some donors can reach, with and without a cap, against linear programs and enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from small_problems import differences, every_draw, random_class, steps, summed

from bknn_opt._feasibility import conflicts, lp
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._feasibility.reach import AllDonors, Lists
from bknn_opt._neighbours import Neighbours
from bknn_opt._probabilities import newton
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import Cap, Model, Pool


def on_a_line(donors, recipients):
    problem, _ = random_class(0, recipients=len(recipients), donors=len(donors), k=2, q=1)
    x = np.array([*donors, *recipients], float)[:, None]
    return replace(problem, x=x, raw=x, z=x, d=np.ones(len(recipients)))


@pytest.mark.parametrize("seed", range(4))
def test_the_best_donors_along_a_direction(seed):
    problem, lists = random_class(seed, q=3)
    direction = np.random.default_rng(seed).normal(size=3) * [1, 0, 1]
    scores = np.where(lists >= 0, steps(problem, lists) @ direction, -np.inf)
    reach = Lists(problem, problem.cells(lists))
    assert reach.support(direction) == pytest.approx(scores.max(axis=1).sum())
    everyone = steps(problem, np.tile(np.arange(8), (6, 1))) @ direction
    assert AllDonors(problem).support(direction) == pytest.approx(everyone.max(axis=1).sum())


@pytest.mark.parametrize("radius", [0.9, 0.999, 1.001, 2])
@pytest.mark.parametrize("angle", [0.1, 2.0])
def test_among_many_donors_the_totals_are_within_reach_inside_their_hull(radius, angle):
    """The 400 donors lie on a circle, and the recipients' weighted mean at this radius."""
    problem, _ = random_class(0, recipients=2, donors=400)
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    centre = radius * np.array([np.cos(angle), np.sin(angle)])
    x = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), centre + 3, centre - 1])
    reach = AllDonors(replace(problem, x=x, raw=x, d=np.array([1.0, 3])))
    verdict = reach.decide()
    assert verdict.feasible == (radius < 1)
    if radius > 1:
        assert ((x[:400] - centre) * problem.scale @ verdict.direction).max() < 0


@pytest.mark.parametrize("culprits", [(0, 19), (3, 4), tuple(range(5, 15))])
def test_the_few_variables_that_conflict_are_found_among_many(culprits):
    """Each donor has one of the culprits at most, and the recipient a little over its share."""
    problem, _ = random_class(0, recipients=1, donors=21, q=20)
    x = np.vstack([np.eye(20), np.zeros(20), np.zeros(20)])
    x[-1, list(culprits)] = 1.05 / len(culprits)
    others = [column for column in range(20) if column not in culprits]
    x[:, others] = 1.0
    reach = AllDonors(replace(problem, x=x, raw=x))
    variables = list(np.arange(20)[:, None])
    suspects = np.concatenate(conflicts.suspects(reach, variables))
    assert set(culprits) <= set(suspects)
    assert len(suspects) == (8 if len(culprits) <= 8 else 16)
    assert tuple(np.concatenate(conflicts._irreducible(reach, variables))) == culprits
    assert conflicts.suspects(reach, [variables[column] for column in others]) == []


@pytest.mark.parametrize("limit", [1, 2])
@pytest.mark.parametrize("seed", range(8))
def test_too_few_donors_are_proved_by_counting(seed, limit):
    problem, lists = random_class(seed, recipients=4 * limit + 1, donors=5, k=2)
    lists[1] = lists[0]
    served = max(
        np.minimum(np.bincount(lists[np.arange(len(lists)), slots]), limit).sum()
        for slots in every_draw(lists >= 0)
    )
    shortage = Cap(limit).shortage(problem.cells(lists))
    assert (shortage is None) == (served == len(lists))
    if shortage:
        assert set(shortage.donors) == set(lists[shortage.recipients].ravel()) - {-1}
        assert len(shortage.recipients) - limit * len(shortage.donors) == len(lists) - served
        assert len(shortage.left_over) == len(lists) - served
        rest = np.delete(lists, shortage.left_over, axis=0)
        assert any(
            np.bincount(donors).max() <= limit
            for donors in itertools.product(*(each[each >= 0] for each in rest))
        )


def capped_search(problem, limit):
    return KSearch(Neighbours(replace(problem, constraints=(Cap(limit),)), 0))


def answer_under_a_cap(monkeypatch, status, multipliers):
    solve = newton.solve
    answer = Solution(status, 0, multipliers=(multipliers,))
    monkeypatch.setattr(
        newton, "solve", lambda model, *start: solve(model) if model.is_plain else answer
    )


@pytest.mark.parametrize("stalls", [False, True])
def test_a_cap_can_forbid_a_balance_that_counting_allows(monkeypatch, stalls):
    """Two recipients at 9 need the donor at 10 for 1.8 of their two draws."""
    if stalls:
        answer_under_a_cap(monkeypatch, "stalled", np.array([0, 1.0, 0, 0]))
    problem = on_a_line([0, 10], [9, 9])
    search = capped_search(problem, 1)
    assert not search.at(2).feasible
    shortage = search.at(2).shortage
    assert shortage.proof == ("lp" if stalls else "dual")
    assert (shortage.recipients.tolist(), shortage.donors.tolist()) == ([0, 1], [1])
    assert search.serves(2)
    assert not len(shortage.left_over)
    assert search.at(1).shortage.proof == "count"
    assert len(search.shortage(1).left_over) == 1
    roomy = capped_search(problem, 2)
    assert roomy.at(2).feasible
    assert roomy.at(2).shortage is None


@pytest.mark.parametrize(
    ("recipients", "limit", "hopeless"),
    [([5, 5], 1, False), ([5, 5, 5], 1, True), ([5] * 4, 2, False), ([11], 1, True)],
)
def test_no_k_helps_if_the_donors_are_too_few_or_all_too_low(recipients, limit, hopeless):
    problem = on_a_line([0, 10], recipients)
    assert capped_search(problem, limit).hopeless == hopeless


def test_the_program_keeps_the_cap_or_says_that_it_cannot():
    cells = on_a_line([0, 10], [9, 9]).cells(np.array([[0, 1], [1, 0]], np.int32))
    assert lp.balanced_psi(Model(cells, (Cap(1),))).psi is None
    assert cells.gap(lp.balanced_psi(Model(cells, (Cap(2),))).psi) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("needed", "last", "found"), [(3, 99, 4), (5, 99, 20), (21, 99, 41), (21, 30, 30), (21, 20, 0)]
)
def test_a_quick_search_tries_four_donors_and_then_five_times_as_many(needed, last, found):
    """The only donor above the recipient has the place `needed` in its list."""
    problem = on_a_line([*-np.arange(1.0, 41), needed - 0.5], [0])
    search = KSearch(Neighbours(problem, 0))
    assert search.any_up_to(last) == found
    assert search.smallest(1, last) == (needed if found else None)


def test_a_recipient_without_donors_ends_the_quick_search():
    problem = on_a_line([0, 10], [5, 5])
    pools = (Pool(np.array([0]), np.arange(2), (0,)), Pool(np.array([1]), np.arange(0), (0,)))
    assert KSearch(Neighbours(replace(problem, pools=pools), 0)).any_up_to(9) == 0


def test_a_problem_on_some_columns_has_their_gaps_and_their_raw_totals():
    problem, lists = random_class(0, q=3)
    problem = replace(problem, raw=problem.x + 1, scale=problem.scale * [1, 1, 0])
    some = problem.on(np.array([1, 2]))
    chosen = lists[:, 0]
    gap = summed(steps(problem, lists), np.zeros(6, int))
    assert some.gap(chosen) == pytest.approx(gap[1:])
    assert some.totals(chosen) == pytest.approx(problem.d @ problem.raw[chosen, 1:])
    assert some.gap_unit == pytest.approx([problem.d.sum() / problem.scale[1], 0])
    assert some.binding == [0]


@pytest.mark.parametrize("shift", [0, 2, -2])
def test_the_program_decides_where_newton_stalls(monkeypatch, shift):
    monkeypatch.setattr(newton, "solve", lambda model: Solution("stalled", 0))
    problem, lists = random_class(0, q=3)
    problem.x[problem.recipients, 1] += 4 * shift
    for reach in (Lists(problem, problem.cells(lists)), AllDonors(problem)):
        verdict = reach.decide()
        assert verdict.feasible == (shift == 0)
        assert verdict.feasible or reach.support(verdict.direction) < 0


@pytest.mark.parametrize(("weights", "feasible"), [([3, 1, 1, 1], True), ([1, 3, 1, 1], False)])
def test_each_pool_counts_with_its_recipients_weighted_mean(weights, feasible):
    """Donors reach 10 at most, and the weighted means are 9 and 10.7."""
    problem = on_a_line([0, 10], [7, 12, 10, 11])
    pools = tuple(Pool(np.array(each), np.arange(2), (0,)) for each in ([0, 1], [2, 3]))
    reach = AllDonors(replace(problem, d=np.array(weights, float), pools=pools))
    assert reach.decide().feasible == feasible
    gap = reach.cells.gap(np.array([[0.0, 1], [0, 1]])) / problem.scale
    assert gap == pytest.approx(10 - np.average([7, 12, 10, 11], weights=weights))


def test_the_program_has_the_last_word_if_the_capped_solver_stalls(monkeypatch):
    answer_under_a_cap(monkeypatch, "stalled", np.zeros(6))
    search = capped_search(on_a_line([0, 8, 9, 10], [9.4, 9.4]), 1)
    assert search.at(3).feasible


def test_those_who_share_the_crowded_donors_are_named():
    problem = on_a_line([0, 10, 100, 110], [9, 9, 109])
    shortage = capped_search(problem, 1).at(2).shortage
    assert {0, 1} <= set(shortage.recipients)
    assert 1 in shortage.donors
    counted = Cap(1).shortage(problem.cells(np.array([[0], [0], [2]], np.int32)))
    assert (counted.recipients.tolist(), counted.donors.tolist()) == ([0, 1], [0])


def test_a_recipient_counts_only_in_its_own_columns_and_the_largest_pool_limits_k():
    problem, lists = random_class(0, recipients=2)
    pools = (Pool(np.array([0]), np.arange(3), ()), Pool(np.array([1]), np.arange(7), ()))
    problem = replace(problem, mask=np.array([[True, False], [True, True]]), pools=pools)
    each = problem.d[:, None] * problem.x[[3, 4]]
    assert problem.totals(np.array([3, 4])) == pytest.approx([each[:, 0].sum(), each[1, 1]])
    assert (problem.binding, problem.most_donors) == ([0, 1], 7)
    assert problem.cells(lists).a() == pytest.approx(differences(problem, lists))


def test_a_recipient_of_uncrowded_donors_is_not_named(monkeypatch):
    answer_under_a_cap(monkeypatch, "infeasible", np.eye(7)[1])
    search = capped_search(on_a_line([0, 10, 100, 110], [9, 9, 109]), 1)
    assert search.at(2).shortage.recipients.tolist() == [0, 1]
