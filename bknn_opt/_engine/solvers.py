"""Find ψ where it is known to exist. If one solver stalls, the next takes over."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from bknn_opt._engine.records import Record
from bknn_opt._feasibility import lp
from bknn_opt._probabilities import SOLVERS, Solution, capped, convex
from bknn_opt._problem import Cells
from bknn_opt._step import Step
from bknn_opt.errors import SolverError

Solvers = Mapping[str, Callable[[], Solution]]


def solvers_for(cells: Cells, cap: int | None) -> dict[str, Callable[[], Solution]]:
    """Those that can find the KL projection of one class."""
    if cap is None:
        return {name: partial(solve, cells) for name, solve in SOLVERS.items()}
    return {
        "newton": lambda: capped.solve(cells, cap)[0],
        "cvxpy": partial(convex.solve, cells, cap),
    }


def with_fallback(
    step: Step, balanced: Callable[[], Record | None], fallback: Callable[[], Record | None]
) -> Record | None:
    """The `balanced` record, or else the step's fallback, if it has one.

    The fallback also serves where no solver can settle the balance, and the record then says so.
    """
    if step.on_infeasible == "raise":
        return balanced()
    try:
        return balanced() or fallback()
    except SolverError:
        record = fallback()
        return record and replace(record, stalled=True)


def first_answer(solvers: Solvers, asked: str, cells: Cells, cap: int | None = None) -> Solution:
    """The answer of the solver that was asked for, or else of Newton's method, or else of cvxpy.

    The last resort is the ψ of the feasibility LP. It balances the `cells`, but is not the nearest
    to equal probabilities.
    """
    others = ["newton", "cvxpy"] if convex.can_hold(cells) else ["newton"]
    for name in dict.fromkeys([asked, *others]):
        if (solution := solvers[name]()).psi is not None:
            return solution
    if (solution := lp.balanced_psi(cells, cap)).psi is None:
        raise SolverError(
            f"Balance is feasible at k = {cells.donors.shape[1]}, but every solver stalled before "
            "reaching it. Raise k, balance fewer variables, or set on_infeasible to 'relax'."
        )
    return solution
