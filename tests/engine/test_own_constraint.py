"""A constraint that gives only its rows is honoured by every solver, and by the search for k."""

import sys
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import oracles
import pytest
from scipy import optimize, sparse
from small_problems import crowded, steps

import bknn_opt as bk
from bknn_opt._feasibility import lp
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._neighbours import Neighbours
from bknn_opt._probabilities import convex, newton
from bknn_opt._problem import HARD, Constraint, Rows


@dataclass(frozen=True)
class WeightedCap(Constraint):
    """No donor stands for more than this share of the recipients' weight."""

    share: float
    weight: float = field(default=HARD, repr=False)

    def rows(self, model):
        donors = model.cells.donors
        j, c = np.nonzero(donors >= 0)
        entries = model.d[j], (donors[j, c], j * donors.shape[1] + c)
        matrix = sparse.csr_array(entries, (len(model.cells.x), donors.size))
        return Rows(on_cells=matrix, limit=self.share, at_most=True, weight=self.weight)


def matrices(problem, lists):
    """What takes ψ to the recipients' sums and the gaps, and to the weighted loads."""
    j, c = np.nonzero(lists >= 0)
    equations = np.vstack([np.eye(12)[j].T, steps(problem, lists)[j, c].T])
    loads = np.eye(8)[lists[j, c]].T * problem.d[j] / problem.d.sum()
    return equations, np.repeat([1, 0], [12, 2]), loads


def test_newton_cvxpy_and_the_lp_honour_it():
    problem, lists = crowded(0)
    equations, wanted, loads = matrices(problem, lists)
    real = lists >= 0
    psi = cp.Variable(real.sum())
    entropy = problem.d[real.nonzero()[0]] @ cp.entr(psi)
    cp.Problem(cp.Maximize(entropy), [equations @ psi == wanted, loads @ psi <= 0.15]).solve()
    assert (loads @ newton.solve(problem.model(lists)).psi[real]).max() > 0.17

    model = replace(problem, constraints=(WeightedCap(0.15),)).model(lists)
    for solver in (newton, convex):
        assert solver.solve(model).psi[real] == pytest.approx(psi.value, abs=1e-4)
    vertex = lp.balanced_psi(model).psi[real]
    assert equations @ vertex == pytest.approx(wanted, abs=1e-9)
    assert (loads @ vertex).max() <= 0.15 + 1e-9


def test_the_search_for_k_honours_it():
    problem, _ = crowded(0)
    search = KSearch(Neighbours(replace(problem, constraints=(WeightedCap(0.15),)), 0))
    verdicts = []
    for k in range(1, 9):
        equations, wanted, loads = matrices(problem, search.neighbours.cells(k).donors)
        found = optimize.linprog(np.zeros(12 * k), loads, np.full(8, 0.15), equations, wanted)
        verdicts.append(found.success)
        assert search.at(k).feasible == found.success
    k = search.smallest(1, 8)
    assert k == 1 + verdicts.index(True)
    assert k > KSearch(Neighbours(problem, 0)).smallest(1, 8)
    assert search.at(k - 1).shortage.constraint == WeightedCap(0.15)


DATA, NAMES = oracles.random_survey(0, 60)


def calibrated(**options):
    return bk.calibrate(DATA, "y", NAMES, weights="w", rng=1, **options)


def largest_share(plan):
    cells = plan.probabilities
    np.testing.assert_allclose(oracles.weighted_gap(DATA, NAMES, cells), 0, atol=1e-6)
    weights = cells["probability"] * DATA["w"][cells["recipient"]].to_numpy()
    return weights.groupby(cells["donor"]).sum().max() / weights.sum()


def register(monkeypatch, constraint):
    for name, module in list(sys.modules.items()):
        if name.startswith("bknn_opt.") and hasattr(module, "constraints_of"):
            monkeypatch.setattr(module, "constraints_of", lambda step: (constraint,))


def test_calibrate_and_diagnose_honour_it(monkeypatch):
    free = calibrated()
    assert largest_share(free) > 0.06
    register(monkeypatch, WeightedCap(0.05))
    assert largest_share(calibrated()) == pytest.approx(0.05)
    with pytest.raises(bk.InfeasibleError, match=r"keep to WeightedCap\(share=0.05\)"):
        calibrated(k=free.k)
    with pytest.raises(bk.InputError, match="cannot be 'raking' with these constraints"):
        calibrated(solver="raking")


def test_with_a_finite_weight_it_is_a_penalty(monkeypatch):
    free = calibrated(k=10)
    register(monkeypatch, WeightedCap(0.05, weight=300))
    by_newton = calibrated(k=10)
    assert 0.0501 < largest_share(by_newton) < largest_share(free) - 0.001
    by_cvxpy = calibrated(k=10, solver="cvxpy")
    found, wanted = (each.probabilities["probability"] for each in (by_newton, by_cvxpy))
    np.testing.assert_allclose(found, wanted, atol=1e-4)
