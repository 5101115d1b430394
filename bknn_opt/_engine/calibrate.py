"""From one class's problem to its k and ψ."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bknn_opt._engine.overall import Stacked, joined, overall_solvers, share_out, side_by_side
from bknn_opt._engine.records import Record
from bknn_opt._engine.solvers import Solvers, first_answer, solvers_for, with_fallback
from bknn_opt._feasibility.cap import CappedSearch
from bknn_opt._feasibility.minimal_k import KSearch, bisect, paper_bound
from bknn_opt._feasibility.relax import relax, relaxed_k
from bknn_opt._neighbours import Neighbours
from bknn_opt._probabilities import Solution, capped
from bknn_opt._problem import Problem
from bknn_opt._step import Step, largest_k, predicts
from bknn_opt._survey.survey import ActiveClass, Whole
from bknn_opt.errors import SolverError

_PREDICTIVE_K = 3, 10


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


def last_k(problem: Problem, step: Step) -> int:
    """The k where the search stops."""
    return min(largest_k(step), problem.most_donors) or 1


def calibrate(group: ActiveClass, step: Step, search: KSearch | None = None) -> Record | None:
    """None if the class is infeasible and the step has no fallback that applies."""
    search = search or search_in(group)
    first = first_k(group.problem, step)
    if len(search.stranded(first)):
        return None
    if isinstance(group, Whole):
        return _calibrate_whole(group, step, search)
    return with_fallback(
        step,
        lambda: _at_smallest_k(group, step, search, first),
        lambda: _fall_back(group, step, search, first),
    )


def _at_smallest_k(group: ActiveClass, step: Step, search: KSearch, first: int) -> Record | None:
    k = search.smallest(first, largest_k(step))
    return _balanced(group, step, search, k) if k else None


def _fall_back(group: ActiveClass, step: Step, search: KSearch, first: int) -> Record | None:
    if step.max_uses:
        return _fall_back_under_cap(group, step, search, first)
    if step.on_infeasible == "knn":
        cells = search.neighbours.cells(first)
        return Record.of(group, cells, "knn", Solution("optimal", 0, cells.uniform(), solver=None))
    k = relaxed_k(search, first, step.max_k) if step.k == "auto" else first
    cells = search.neighbours.cells(k)
    return Record.of(group, cells, "relaxed", relax(cells))


def _balanced(group: ActiveClass, step: Step, search: KSearch, k: int) -> Record:
    cells = search.neighbours.cells(k)
    solvers = solvers_for(cells, group.problem.cap)
    # Newton's method has already had its turn, in the verdict.
    by_newton = search.at(k).solution or Solution("stalled", 0)
    solvers["newton"] = lambda: by_newton
    solution = first_answer(solvers, step.solver, cells, group.problem.cap)
    return Record.of(group, cells, "feasible", replace(solution, boundary=by_newton.boundary))


def _fall_back_under_cap(
    group: ActiveClass, step: Step, search: KSearch, first: int
) -> Record | None:
    """Balance gives way, and the cap never does."""
    last = last_k(group.problem, step)
    relaxed = step.on_infeasible == "relax"
    if not search.serves(last):
        return None
    k = bisect(first - 1, last, search.serves)
    # At the least k that serves everyone, the cap leaves balance no room.
    k = relaxed_k(search, min(2 * k, last), last) if relaxed and step.k == "auto" else k
    assert step.max_uses
    cells = search.neighbours.cells(k)
    solution = capped.unbalanced(cells, step.max_uses, relaxed)
    if solution.psi is None:
        free = cells._replace(unit=0 * cells.unit)
        solution = first_answer(solvers_for(free, step.max_uses), "newton", free, step.max_uses)
        solution = replace(solution, status="inaccurate") if relaxed else solution
    return Record.of(group, cells, "relaxed" if relaxed else "knn", solution)


def _calibrate_whole(whole: Whole, step: Step, search: KSearch) -> Record | None:
    """If every class balances alone, ψ is what it would be without overall balance."""
    assert isinstance(search.neighbours, Stacked)
    searches, floors, alone = search.neighbours.searches, [], True
    for part, each in zip(whole.parts, searches, strict=True):
        first = first_k(part.problem, step)
        k = None
        if alone or step.k == "auto":
            with suppress(SolverError):  # the whole has a verdict of its own
                k = each.smallest(first, largest_k(step))
        floors.append(k or first)
        alone &= k is not None
    if alone:
        with suppress(SolverError):
            found = zip(whole.parts, searches, floors, strict=True)
            return joined(whole, [_balanced(p, step, each, k) for p, each, k in found], "feasible")
    return share_out(whole, step, search, floors)


def solvers_of(record: Record) -> Solvers:
    """Every solver that can find this record's ψ again."""
    if not isinstance(record.group, Whole):
        return solvers_for(record.cells, record.problem.cap)
    return overall_solvers(side_by_side(record.group, [each.donors for each in record.parts]))
