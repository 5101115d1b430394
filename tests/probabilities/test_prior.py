"""Starting probabilities ψ⁰ that are not equal."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize
from small_problems import capped, crowded, steps

from bknn_opt._probabilities import convex, newton, raking
from bknn_opt._probabilities.solution import kl_divergence


def with_prior(seed, shift=0.0, spread=1.0):
    problem, lists = crowded(seed, shift)
    return replace(problem, prior=np.random.default_rng(seed).lognormal(-3, spread, 20)), lists


@pytest.mark.parametrize("limit", [None, 2])
@pytest.mark.parametrize("seed", range(2))
def test_each_solver_finds_the_psi_nearest_to_the_prior(seed, limit):
    problem, lists = with_prior(seed)
    j, c = np.nonzero(lists >= 0)
    prior = problem.prior[lists[j, c]]
    psi0 = prior / np.bincount(j, prior)[j]
    psi = cp.Variable(len(j))
    constraints = [np.eye(12)[j].T @ psi == 1, steps(problem, lists)[j, c].T @ psi == 0]
    if limit:
        constraints.append(np.eye(8)[lists[j, c]].T @ psi <= limit)
    least = cp.Problem(cp.Minimize(problem.d[j] @ cp.rel_entr(psi, psi0)), constraints).solve()

    model = capped(problem, lists, limit) if limit else problem.model(lists)
    for solver in [newton, convex] if limit else [newton, convex, raking]:
        found = solver.solve(model).psi
        assert found[j, c] == pytest.approx(psi.value, abs=1e-4)
        assert kl_divergence(model.cells, found) == pytest.approx(least / problem.d.sum())


@pytest.mark.parametrize("seed", range(3))
def test_a_proof_of_infeasibility_holds_whatever_the_prior(seed):
    problem, lists = with_prior(seed, shift=6, spread=5)
    direction = newton.solve(problem.model(lists)).direction
    scores = np.where(lists >= 0, steps(problem, lists) @ direction, -np.inf)
    assert scores.max(axis=1).sum() < 0
    assert newton.solve(with_prior(seed, spread=5)[0].model(lists)).status == "optimal"


@pytest.mark.parametrize("spread", [0, 5])
@pytest.mark.parametrize("seed", range(3))
def test_the_multipliers_prove_that_every_balanced_psi_breaks_the_cap(seed, spread):
    """Weigh the donors' loads by the multipliers. Even the least such sum is too much."""
    problem, lists = with_prior(seed, spread=spread)
    assert newton.solve(capped(problem, lists, 2)).status == "optimal"
    lowest = lists[np.arange(12), np.where(lists >= 0, problem.x[lists, 0], np.inf).argmin(axis=1)]
    x = np.vstack([problem.x[:8], 0.1 * problem.x[8:] + 0.9 * problem.x[lowest]])
    problem = replace(problem, x=x, raw=x)
    solution = newton.solve(capped(problem, lists, 2))
    assert solution.status == "infeasible"
    (w,) = solution.multipliers
    j, c = np.nonzero(lists >= 0)
    rows = np.vstack([np.eye(12)[j].T, steps(problem, lists)[j, c].T])
    least = optimize.linprog(w[lists[j, c]], A_eq=rows, b_eq=[1] * 12 + [0, 0]).fun
    assert w.min() >= 0
    assert least > 2 * w.sum()
