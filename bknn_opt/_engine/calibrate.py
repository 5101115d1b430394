"""From one class's problem to its k and ψ."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from bknn_opt._engine.overall import Stacked, joined, share_out, side_by_side
from bknn_opt._engine.records import Record
from bknn_opt._feasibility.cap import CappedSearch
from bknn_opt._feasibility.minimal_k import KSearch, bisect, paper_bound
from bknn_opt._feasibility.relax import relax, relaxed_k
from bknn_opt._neighbours import Neighbours
from bknn_opt._probabilities import SOLVERS, Solution, capped, convex, overall
from bknn_opt._problem import Cells, Problem
from bknn_opt._step import Step, largest_k, predicts
from bknn_opt._survey.survey import ActiveClass, Whole
from bknn_opt.errors import SolverError

_PREDICTIVE_K = 3, 10
_TOO_FINE = "Raise k, or leave nearly collinear auxiliaries out of balance_on."


def search_in(group: ActiveClass, lists: np.ndarray | None = None) -> KSearch:
    """The search over k, which may start from the `lists` of an earlier one."""
    if isinstance(group, Whole):
        return KSearch(Stacked(group, lists))
    neighbours, cap = Neighbours(group.problem, group.seed, lists), group.problem.cap
    return CappedSearch(neighbours, cap) if cap else KSearch(neighbours)


def first_k(problem: Problem, step: Step) -> int:
    """The k that was asked for, or the one where the search for it starts."""
    wanted = step.k
    if wanted == "auto":
        # Along one prediction neighbours are close, and more of them share the work better.
        few = (
            round(float(np.clip(problem.most_donors**0.5 / 3, *_PREDICTIVE_K)))
            if predicts(step)
            else 1
        )
        wanted = min(max(paper_bound(problem), few), step.max_k)
    return max(1, min(wanted, problem.most_donors))


def calibrate(group: ActiveClass, step: Step, search: KSearch | None = None) -> Record | None:
    """None if the class is infeasible and the step has no fallback that applies."""
    search, first = search or search_in(group), first_k(group.problem, step)
    if len(search.stranded(first)):
        return None
    if isinstance(group, Whole):
        return _calibrate_whole(group, step, search)
    if k := search.smallest(first, largest_k(step)):
        cells, status, solver = search.neighbours.cells(k), "feasible", step.solver
        solution = _solve(cells, group.problem.cap, solver, search.at(k).solution)
    elif step.max_uses and step.on_infeasible != "raise":
        return _fall_back_under_cap(group, step, search, first)
    elif step.on_infeasible == "relax":
        k = relaxed_k(search, first, step.max_k) if step.k == "auto" else first
        cells, status, solver = search.neighbours.cells(k), "relaxed", "newton"
        solution = relax(cells)
    elif step.on_infeasible == "knn":
        cells = search.neighbours.cells(first)
        return Record(group, cells.donors, cells.uniform(), "knn", None, Solution("optimal", 0))
    else:
        return None
    assert solution.psi is not None
    return Record(group, cells.donors, solution.psi, status, solver, solution)


def _fall_back_under_cap(
    group: ActiveClass, step: Step, search: KSearch, first: int
) -> Record | None:
    """Balance gives way, and the cap never does."""
    last, relaxed = (
        max(first, min(largest_k(step), group.problem.most_donors)),
        step.on_infeasible == "relax",
    )
    if not search.serves(last):
        return None
    k = bisect(first - 1, last, search.serves)
    # At the least k that serves everyone, the cap leaves balance no room.
    k = relaxed_k(search, min(2 * k, last), last) if relaxed and step.k == "auto" else k
    assert step.max_uses
    solution = capped.unbalanced(cells := search.neighbours.cells(k), step.max_uses, relaxed)
    if solution.psi is None:
        raise SolverError(f"The solver stalled under max_uses at k = {k}. Raise k or max_uses.")
    return Record(
        group, cells.donors, solution.psi, "relaxed" if relaxed else "knn", "newton", solution
    )


def _calibrate_whole(whole: Whole, step: Step, search: KSearch) -> Record | None:
    """If every class balances alone, ψ is what it would be without overall balance."""
    assert isinstance(search.neighbours, Stacked)
    searches, floors, alone = search.neighbours.searches, [], True
    for part, each in zip(whole.parts, searches, strict=True):
        first = first_k(part.problem, step)
        k = each.smallest(first, largest_k(step)) if alone or step.k == "auto" else None
        floors.append(k or first)
        alone &= k is not None
    if not alone:
        return share_out(whole, step, search, floors)
    parts = (calibrate(part, step, each) for part, each in zip(whole.parts, searches, strict=True))
    return joined(whole, [each for each in parts if each], "feasible")


def _solve(cells: Cells, cap: int | None, solver: str, by_newton: Solution | None) -> Solution:
    """psi for cells known to be feasible. Newton's answer came with that verdict."""
    solution = by_newton if solver == "newton" else _solvers(cap)[solver](cells)
    boundary = by_newton is not None and by_newton.boundary
    if solution is None or solution.psi is None:
        where = " The solution lies on the boundary, where some probabilities are zero."
        raise SolverError(
            f"Balance is feasible at k = {cells.donors.shape[1]}, but solver={solver!r} stalled "
            f"before reaching it.{where * boundary} "
            + ("Use solver='newton'." if by_newton else _TOO_FINE)
        )
    return Solution(solution.status, solution.iterations, solution.psi, boundary=boundary)


def _solvers(cap: int | None) -> Mapping[str, Callable[[Cells], Solution]]:
    if cap is None:
        return SOLVERS
    return {
        "newton": lambda cells: capped.solve(cells, cap)[0],
        "cvxpy": partial(convex.solve, cap=cap),
    }


def solvers_of(record: Record) -> dict[str, Callable[[], Solution]]:
    """Every solver that can find this record's ψ again."""
    if not isinstance(record.group, Whole):
        return {
            name: partial(solve, record.cells)
            for name, solve in _solvers(record.problem.cap).items()
        }
    classes = side_by_side(record.group, [each.donors for each in record.parts])
    return {"newton": partial(overall.solve, classes), "cvxpy": partial(overall.by_cvxpy, classes)}
