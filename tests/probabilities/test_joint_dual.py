"""Newton's method under a cap or overall balance: its dual, and the conditions of optimality."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from scipy.sparse import linalg
from small_problems import capped, crowded, differences, side_by_side, slopes_of, steps, tilted

from bknn_opt._probabilities import convex, newton
from bknn_opt._problem import HARD, Balance


@pytest.mark.parametrize("method", ["dense", "conjugate gradients", "factors"])
@pytest.mark.parametrize("weight", [HARD, 10])
def test_the_capped_dual_and_its_newton_step(monkeypatch, weight, method):
    """The plain dual has λ and w as unknowns. Newton's has w alone, with λ at its best."""
    problem, lists = crowded(0)
    a = differences(problem, lists)
    d = problem.d / problem.d.sum()
    full = np.array([0, 2, 5])

    def scores(at):
        w = np.bincount(full, at[2:], 20)
        return np.where(lists >= 0, a @ at[:2] - w[lists] / 12 / d[:, None], -np.inf)

    def value(at):
        logs = special.logsumexp(scores(at), axis=1) - np.log((lists >= 0).sum(axis=1))
        return d @ logs + 2 / 12 * at[2:].sum() + at[:2] @ at[:2] / weight / 2

    w = np.array([0.8, 0.1, 0.5])
    dual = newton.JointDual(replace(capped(problem, lists, 2), balance=Balance(weight)))
    point = dual.at(np.bincount(full, w, 20), np.array([[0.3, -0.4]]))
    at = np.append(point.classes.lam, w)
    gradient = slopes_of(value, at)
    assert gradient[:2] == pytest.approx(0, abs=1e-9)
    assert point.gradient[full] == pytest.approx(gradient[2:])
    assert point.value == pytest.approx(value(at))
    assert point.support == pytest.approx(d @ scores(at).max(axis=1) + 2 / 12 * w.sum())
    assert point.classes.psi == pytest.approx(tilted(scores(at), lists))

    if method != "dense":
        monkeypatch.setattr(newton, "_DENSE_ROWS", 0)
    if method == "factors":
        monkeypatch.setattr(linalg, "cg", lambda *given, **options: (np.full(3, np.nan), 1))
    found = dual.hessian(replace(point, free=full))
    move = found.solve(-gradient[2:], np.zeros(3))
    step = np.append(found.change_in_lam(move), move)
    hessian = slopes_of(lambda each: slopes_of(value, each, 1e-3), at, 1e-3)
    assert hessian @ step == pytest.approx(-gradient, abs=3e-3 * np.abs(gradient).max())


@pytest.mark.parametrize("seed", range(6))
def test_under_a_cap_psi_meets_the_conditions_of_optimality_in_few_steps(seed):
    problem, lists = crowded(seed)
    solution = newton.solve(capped(problem, lists, 2))
    (mu,) = solution.multipliers
    psi = solution.psi
    real = lists >= 0
    loads = np.bincount(lists[real], psi[real], 20)
    assert np.abs(np.einsum("jc,jcq->q", psi, steps(problem, lists))).max() <= 1e-9
    assert loads.max() <= 2 + 1e-8
    assert mu.min() == 0
    assert loads[mu > 0] == pytest.approx(2, abs=1e-8)
    j = np.nonzero(real)[0]
    exponents = np.log(psi[real]) + mu[lists[real]] / (problem.d / problem.d.mean())[j]
    design = np.column_stack([differences(problem, lists)[real], np.eye(12)[j]])
    assert design @ np.linalg.lstsq(design, exponents)[0] == pytest.approx(exponents, abs=1e-8)
    assert 0 < solution.iterations <= 15


@pytest.mark.parametrize("seed", range(4))
def test_under_a_cap_infeasibility_is_proved_in_few_steps(seed):
    solution = newton.solve(capped(*crowded(seed, shift=1.5), 2))
    assert (solution.status, solution.psi) == ("infeasible", None)
    assert solution.iterations <= 15


def test_lists_that_cannot_keep_the_cap_give_no_psi():
    model = capped(*crowded(0), 1).without_balance(np.array([True]))
    solution = newton.solve(model)
    assert (solution.status, solution.psi) == ("infeasible", None)


def test_a_capped_solver_that_runs_out_of_steps_gives_no_psi(newton_is_cut_short):
    problem, lists = crowded(0)
    solution = newton.solve(capped(problem, lists, 2))
    assert (solution.status, solution.psi) == ("stalled", None)


def class_gaps(parts, psi):
    blocks = zip(parts, np.split(psi, len(parts)), strict=True)
    return np.array([np.einsum("jc,jcq->q", own, steps(*part)) for part, own in blocks])


@pytest.mark.parametrize("seed", range(6))
def test_overall_balance_is_reached_in_few_steps(outer_steps, seed):
    model, parts = side_by_side(seed, [2, 0, -0.3, 0, -0.5])
    solution = newton.solve(model)
    gaps = class_gaps(parts, solution.psi)
    assert solution.status == "optimal"
    assert np.abs(model.share @ (model.constraints[0].ratio * gaps)).max() <= 1e-9
    assert 0 < len(outer_steps) <= 12
    assert solution.iterations >= len(outer_steps)


@pytest.mark.parametrize("seed", range(3))
def test_each_class_takes_on_the_gap_that_one_multiplier_asks_of_it(seed):
    """At the optimum, λ_c / ρ + g_c = s_c ν in every class."""
    model, parts = side_by_side(seed, [0.2, 0, -0.2])
    psi = newton.solve(model).psi
    asked = []
    for c, gap in enumerate(class_gaps(parts, psi)):
        a = differences(*parts[c])
        own = np.log(psi[6 * c + 1 : 6 * c + 6])
        design = np.diff(a[1:], axis=1).reshape(-1, 2)
        lam = np.linalg.lstsq(design, np.diff(own, axis=1).ravel())[0]
        asked.append((lam / 1e4 + gap) / model.constraints[0].ratio[c])
    assert np.ptp(asked, axis=0) == pytest.approx(0, abs=1e-9)
    assert convex.solve(model).psi == pytest.approx(psi, abs=1e-4)


@pytest.mark.parametrize("weight", [HARD, 1e3])
def test_the_gradient_and_hessian_in_the_overall_multiplier_are_those_of_the_value(weight):
    model, _ = side_by_side(0, [1, 0, -1])
    constraints = (replace(model.constraints[0], weight=weight),)
    dual = newton.JointDual(replace(model, constraints=constraints))

    def at(w):
        return dual.at(w, np.zeros((3, 2)))

    w = np.array([200.0, -100])
    assert at(w).gradient == pytest.approx(slopes_of(lambda each: at(each).value, w, 0.1), rel=1e-4)
    hessian = slopes_of(lambda each: at(each).gradient, w, 0.1)
    assert dual.hessian(at(w)).times(np.eye(2)) == pytest.approx(hessian, rel=1e-3)


def test_each_class_follows_the_overall_multiplier_as_the_hessian_says():
    dual = newton.JointDual(side_by_side(0, [1, 0, -1])[0])

    def at(w):
        return dual.at(w, np.zeros((3, 2)))

    w = np.array([-20.0, 10])
    slopes = slopes_of(lambda each: at(each).classes.lam.ravel(), w, 1e-2).T
    assert dual.hessian(at(w)).change_in_lam(np.eye(2)) == pytest.approx(slopes, rel=0.01, abs=1e-5)


def test_a_whole_out_of_reach_has_no_psi():
    assert newton.solve(side_by_side(0, [5, 4])[0]).psi is None


def test_an_overall_solver_that_is_cut_short_says_so(newton_is_cut_short):
    solution = newton.solve(side_by_side(0, [2, 0, 0])[0])
    assert (solution.status, solution.psi) == ("stalled", None)


def test_a_step_that_rounding_turns_uphill_is_damped_more(monkeypatch):
    """Here the Hessian seems negative until the damping is large."""
    model = capped(*crowded(0), 2)
    dual = newton.JointDual(model)
    start = dual.at(np.zeros(20), np.zeros((1, 2)))
    solve = newton._Hessian.solve

    def spoilt(self, wanted, damping):
        return solve(self, wanted if damping.min() > 1e-3 else -wanted, damping)

    monkeypatch.setattr(newton._Hessian, "solve", spoilt)
    trial, _, promised = dual.step(start, 1e12)
    assert promised > 0
    assert trial.value < start.value
