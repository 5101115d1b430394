"""The cvxpy model against Newton's method, and which of its answers count."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from small_problems import capped, crowded, random_class, side_by_side

from bknn_opt._probabilities import convex, newton
from bknn_opt._problem import Model


def test_cvxpy_weighs_the_classes_gaps_against_the_divergence_as_newton_does():
    """In small units the penalty is mild, so that its size decides ψ."""
    model, _ = side_by_side(0, [0.6, 0, -0.6])
    model = replace(model, cells=model.cells._replace(unit=model.cells.unit / 50))
    assert convex.solve(model).psi == pytest.approx(newton.solve(model).psi, abs=1e-4)


@pytest.mark.parametrize(
    ("answers", "status", "tried"),
    [
        ([("optimal", 0)], "optimal", 1),
        ([("infeasible", 0)], "infeasible", 1),
        ([None, ("optimal", -1e-6), ("optimal", 0)], "optimal", 3),
        ([("optimal_inaccurate", 0), ("optimal", 0)], "optimal", 2),
        ([("optimal_inaccurate", 0), ("user_limit", 0), None], "inaccurate", 3),
        ([("optimal", 1e-6), ("user_limit", 0), None, None], "stalled", 4),
    ],
)
def test_an_answer_of_cvxpy_counts_only_if_it_balances(monkeypatch, answers, status, tried):
    """Each answer is a status and the gap in one of two columns, or None for a failure."""
    problem, lists = random_class(0)
    cells = problem.cells(lists)
    program = SimpleNamespace(solver_stats=SimpleNamespace(num_iters=7))
    psi = SimpleNamespace(value=2 * cells.psi0()[lists >= 0])
    given = []

    def run(program, settings):
        given.append(answers[len(given)])
        program.status = given[-1] and given[-1][0]
        return given[-1] is not None

    monkeypatch.setattr(convex, "_run", run)
    monkeypatch.setattr(Model, "gaps", lambda self, found: np.array([[0, given[-1][1]]]))
    solution = convex.best_answer(program, psi, Model(cells))
    assert (solution.status, len(given)) == (status, tried)
    if status in ("optimal", "inaccurate"):
        assert solution.psi == pytest.approx(cells.psi0())


@pytest.mark.parametrize("limit", [None, 2])
def test_cvxpy_finds_newtons_psi_with_unequal_weights(limit):
    problem, lists = crowded(0)
    model = capped(problem, lists, limit) if limit else problem.model(lists)
    assert convex.solve(model).psi == pytest.approx(newton.solve(model).psi, abs=1e-4)
