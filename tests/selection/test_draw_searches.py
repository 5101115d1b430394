"""The searches behind the lottery and the repair, against a list of every draw."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from small_problems import every_draw, random_class, random_psi, steps, summed

import bknn_opt as bk
from bknn_opt._selection import branch_and_bound, lottery, swaps


def priced(seed):
    """Five recipients with three cells each, of which two are barred."""
    rng = np.random.default_rng(seed)
    v = rng.normal(size=(5, 3, 2))
    price = rng.normal(size=(5, 3))
    price[[0, 3], [0, 2]] = -np.inf
    return v, price


def costs(v, price, draws):
    return (summed(v, draws) ** 2).sum(axis=-1) - summed(price, draws)


@pytest.mark.parametrize("seed", range(5))
def test_a_descent_ends_where_no_one_or_two_changes_help(seed):
    v, price = priced(seed)
    every = every_draw(np.isfinite(price))
    ends = every.copy()
    assert swaps.descend(v, price, ends) > 0
    assert (costs(v, price, ends) <= costs(v, price, every)).all()
    for end in np.unique(ends, axis=0):
        near = every[(every != end).sum(axis=1) <= 2]
        assert costs(v, price, near).min() == pytest.approx(costs(v, price, end))


@pytest.mark.parametrize("seed", range(5))
def test_branching_finds_the_cheapest_draw_or_proves_that_none_is_cheap_enough(seed):
    v, price = priced(seed)
    least = costs(v, price, every_draw(np.isfinite(price))).min()
    for margin in (1e-6, 5):
        found, _ = branch_and_bound.cheaper_draws(v, price, least + margin, 1000)
        assert costs(v, price, found).min() == pytest.approx(least)
        assert costs(v, price, found).max() < least + margin
    found, left = branch_and_bound.cheaper_draws(v, price, least - 1e-6, 1000)
    assert not len(found)
    assert left > 0
    assert branch_and_bound.cheaper_draws(v, price, least + 5, 3)[1] == 0


@pytest.mark.parametrize("seed", range(3))
def test_exchanges_keep_each_donors_frequency_and_end_where_none_helps(seed):
    v, _ = priced(seed)
    before = np.random.default_rng(seed).integers(3, size=(6, 5))
    draws = before.copy()
    swaps.exchange(v, draws, 5000, np.array([seed], np.uint64))
    assert np.array_equal(np.sort(draws, axis=0), np.sort(before, axis=0))
    cost = (summed(v, draws) ** 2).sum()
    for (a, b), j in itertools.product(itertools.combinations(range(6), 2), range(5)):
        traded = draws.copy()
        traded[[a, b], j] = draws[[b, a], j]
        assert (summed(v, traded) ** 2).sum() >= cost - 1e-9


def centred(values, psi):
    return values - np.einsum("jc,jcq->jq", psi, values)[:, None]


@pytest.mark.parametrize("seed", range(5))
def test_among_the_best_balanced_lotteries_the_totals_vary_least(seed):
    """Two recipients with even chances are balanced either way, so the targets decide."""
    rng = np.random.default_rng(seed)
    psi = np.full((2, 2), 0.5)
    v = np.array([[[1.0, 0], [-1, 0]], [[0, 1], [0, -1]]])
    y = centred(rng.normal(size=(2, 2, 2)), psi) * [1, 1000]
    y = np.dstack([y, np.zeros((2, 2))])
    spread = np.append((y[..., :2] ** 2).sum(axis=(0, 1)) / 2, 1)
    found = lottery.build(psi, v, y, 0.01)
    each = (summed(y, every_draw(psi)) ** 2 / spread).sum(axis=1)
    assert found.chances @ (found.sums(y) ** 2 / spread).sum(axis=1) == pytest.approx(each.min())


@pytest.mark.parametrize("size", [1e-4, 1, 1e4])
def test_a_lottery_is_the_optimum_whatever_the_unit(size):
    rng = np.random.default_rng(0)
    psi = random_psi(rng, np.array([[0, 1, -1], *[[0, 1, 2]] * 4]))
    v = centred(rng.normal(size=(5, 3, 2)), psi)
    every = every_draw(psi)
    holds = (every[:, :, None] == np.arange(3)).reshape(len(every), -1).T
    best = optimize.linprog((summed(v, every) ** 2).sum(axis=1), A_eq=holds, b_eq=psi.ravel()).fun
    found = lottery.build(psi, size * v, np.zeros((5, 3, 1)), 0.1)
    assert found.proved
    assert found.cost(v) == pytest.approx(best, rel=1e-5)
    assert not lottery.build(psi, size * v, np.zeros((5, 3, 1)), 0).proved


@pytest.mark.parametrize(("recipients", "k", "work"), [(16, 4, 0.03), (60, 8, 0.03)])
def test_a_lottery_too_large_to_prove_still_removes_most_of_the_imbalance(recipients, k, work):
    rng = np.random.default_rng(0)
    psi = random_psi(rng, np.zeros((recipients, k)))
    v = centred(rng.normal(size=(recipients, k, 2)), psi)
    found = lottery.build(psi, v, np.zeros((recipients, k, 1)), work)
    assert not found.proved
    assert found.marginals(k) == pytest.approx(psi, abs=1e-9)
    assert found.cost(v) < 0.004 * np.einsum("jc,jcq->", psi, v**2)


def test_where_nothing_can_stray_any_lottery_is_proved_best():
    psi = np.array([[0.25, 0.75], [0.5, 0.5]])
    found = lottery.build(psi, np.zeros((2, 2, 1)), np.zeros((2, 2, 1)), 0)
    assert found.proved
    assert found.marginals(2) == pytest.approx(psi)


def to_repair(seed, q):
    """The arguments of a repair in which six of seven recipients may change, all its gaps,
    and what each cell adds to them."""
    problem, lists = random_class(seed, recipients=7, donors=20, q=q, shift=0.2)
    psi = random_psi(np.random.default_rng(seed), lists)
    psi[2, 0] = 0
    slots = np.ones(7, np.int64)
    free = np.arange(6)
    possible = psi > 0
    possible[6] = np.arange(4) == 1
    a = steps(problem, lists)
    return (problem.cells(lists), psi, slots, free), summed(a, every_draw(possible)), a


@pytest.mark.parametrize("q", [1, 2, 5])
@pytest.mark.parametrize("seed", range(4))
def test_swaps_come_among_the_best_draws_and_use_possible_cells_only(seed, q):
    given, gaps, a = to_repair(seed, q)
    _, psi, slots, free = given
    tolerance = np.sort(np.abs(gaps).max(axis=1))[5]
    found = np.append(swaps.improve(*given, tolerance, np.random.default_rng(seed)), slots[6])
    assert psi[free, found[free]].all()
    assert np.abs(summed(a, found)).max() <= tolerance + 1e-8


def test_swaps_leave_a_draw_that_meets_the_tolerance():
    given, _, a = to_repair(0, 2)
    _, _, slots, free = given
    gap = np.abs(summed(a, slots)).max()
    assert np.array_equal(swaps.improve(*given, gap, np.random.default_rng(0)), slots[free])


@pytest.mark.parametrize("seed", range(3))
def test_swaps_cancel_a_gap_to_a_small_share_of_one_move(seed):
    problem, lists = random_class(seed, recipients=30, donors=100)
    psi = random_psi(np.random.default_rng(seed), lists)
    given = problem.cells(lists), psi, np.zeros(30, np.int64), np.arange(30)
    found = swaps.improve(*given, 1e-4, np.random.default_rng(seed))
    assert np.abs(summed(steps(problem, lists), found)).max() <= 1e-4 + 1e-8


def test_chances_that_overshoot_psi_are_scaled_down_and_the_rest_is_filled_up():
    psi = np.array([[0.2, 0.8], [0.5, 0.5]])
    near = lottery.Lottery(np.array([[0, 0], [1, 1]]), np.array([0.4, 0.5]))
    found = lottery._with_exact_marginals(psi, near, np.random.default_rng(0))
    assert found.draws.tolist() == [[0, 0], [1, 0], [1, 1]]
    assert found.chances == pytest.approx([0.2, 0.3, 0.5])


def uneven(recipients, k, q, seed=0):
    rng = np.random.default_rng(seed)
    psi = random_psi(rng, np.zeros((recipients, k)))
    return psi, centred(rng.normal(size=(recipients, k, q)), psi), np.zeros((recipients, k, 1))


def test_a_second_round_takes_most_of_what_the_first_leaves():
    psi, v, _ = uneven(20, 4, 2)
    found = lottery._by_exchange(psi, v, 90, 0, np.random.default_rng(0))
    # Each of four cells leaves under one share of 1/90, which is shared out again in 30 shares.
    shares, counts = np.unique(found.chances.round(12), return_counts=True)
    assert (shares * counts)[counts >= 20].sum() >= 1 - 4 / 90 * 4 / 30


def test_column_generation_improves_on_exchanges_where_the_draws_are_too_many_to_list(monkeypatch):
    psi, v, y = uneven(14, 3, 4)
    solved = lottery.build(psi, v, y, 0.3)
    monkeypatch.setattr(lottery, "_MOST_ROWS", 28)
    traded = lottery.build(psi, v, y, 0.3)
    assert solved.cost(v) < 0.9 * traded.cost(v)


def test_a_small_lottery_is_proved_with_enough_work_and_not_without():
    psi, v, y = uneven(8, 4, 4)
    assert lottery.build(psi, v, y, 2).proved
    hurried = lottery.build(psi, v, y, 0.0005)
    assert not hurried.proved
    assert hurried.marginals(4) == pytest.approx(psi, abs=1e-9)


def test_a_class_with_one_possible_draw_needs_no_work_for_its_proof():
    psi = np.array([[1, 1e-12], [0, 1]])
    assert lottery.build(psi, centred(np.eye(2)[None].repeat(2, 0), psi), psi[..., None], 0).proved


def test_swaps_end_at_the_best_draw_that_they_saw_if_the_tolerance_is_out_of_reach():
    given, gaps, a = to_repair(0, 2)
    _, _, slots, _ = given
    found = np.append(swaps.improve(*given, 0.0, np.random.default_rng(0)), slots[6])
    gap = np.abs(summed(a, found)).max()
    assert gap <= np.sort(np.abs(gaps).max(axis=1))[5] + 1e-8


def test_swaps_have_nothing_to_do_among_equal_donors():
    cells, psi, slots, free = to_repair(0, 2)[0]
    cells.x[:20] = 1
    found = swaps.improve(cells, psi, slots, free, 0.0, np.random.default_rng(0))
    assert np.array_equal(found, slots[free])


def test_steadying_the_totals_costs_no_balance_and_prints_nothing(capfd):
    psi, v, y = uneven(5, 3, 2)
    targets = centred(np.random.default_rng(1).normal(size=y.shape), psi)
    steadied = lottery.build(psi, v, targets, 0.1)
    assert steadied.cost(v) == pytest.approx(lottery.build(psi, v, y, 0.1).cost(v), rel=1e-5)
    assert capfd.readouterr() == ("", "")


def test_more_work_gives_a_better_lottery_before_it_gives_a_proof():
    # The gain in one class is partly luck, so the costs are summed over several.
    classes = [uneven(12, 4, 5, seed) for seed in range(6)]
    little, some, more = (
        sum(lottery.build(psi, v, y, work).cost(v) for psi, v, y in classes)
        for work in (0, 0.01, 0.15)
    )
    assert more < 0.9 * some < 0.5 * little


@pytest.mark.parametrize("q", [3, 4])
def test_swaps_find_four_changes_that_cancel_a_gap_exactly(q):
    problem, lists = random_class(q, recipients=20, donors=100, q=q)
    slots = np.zeros(20, np.int64)
    wanted = np.where(np.isin(np.arange(20), [2, 7, 11, 18]), 1, slots)
    problem.x[problem.recipients] = problem.x[lists[np.arange(20), wanted]]
    given = problem.cells(lists), (lists >= 0) * 1.0, slots, np.arange(20)
    assert np.array_equal(swaps.improve(*given, 0.0, np.random.default_rng(0)), wanted)


def test_a_lottery_that_is_all_but_one_draw_does_not_add_its_own_draws_for_ever(monkeypatch):
    rounds = []
    solve = lottery.ColumnGeneration._solve
    monkeypatch.setattr(
        lottery.ColumnGeneration, "_solve", lambda self: rounds.append(1) or solve(self)
    )
    data = pd.DataFrame({"x": [1, 2, 4, 6, 9], "y": [1, 2, 3, 5, np.nan]})
    with pytest.warns(bk.ImbalanceWarning):
        bk.impute(data, "y", "x", k=4, on_infeasible="relax", selection="lottery", rng=1)
    assert 0 < len(rounds) < 10
