"""k and ψ for overall balance: the classes with room make up for those without."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from bknn_opt._engine.records import Record
from bknn_opt._engine.solvers import Solvers, first_answer, with_fallback
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._feasibility.relax import relaxed_k
from bknn_opt._neighbours import Neighbours
from bknn_opt._probabilities import Solution, overall
from bknn_opt._step import Step, largest_k
from bknn_opt._survey.survey import Whole

_ENOUGH = 1.2  # k stops doubling when the classes' squared gaps are within this factor of the next


class Stacked(Neighbours):
    """The classes' own lists, as lists of the whole."""

    def __init__(self, whole: Whole, known: np.ndarray | None) -> None:
        super().__init__(whole.problem, whole.seed, known)
        self._whole, self.searches, first = whole, list[KSearch](), 0
        for part, span in zip(whole.parts, whole.spans, strict=True):
            own = None if known is None else np.where(known[span] < 0, -1, known[span] - first)
            self.searches.append(KSearch(Neighbours(part.problem, part.seed, own)))
            first += len(part.rows)

    def tied_at(self, k: int) -> bool:
        return any(each.neighbours.tied_at(k) for each in self.searches)

    def _search(self, k: int) -> np.ndarray:
        return self._whole.stacked([each.neighbours.cells(k).donors for each in self.searches])


def side_by_side(whole: Whole, lists: Sequence[np.ndarray]) -> overall.Classes:
    problems = [each.problem for each in whole.parts]
    cells = whole.problem.cells(whole.stacked(lists))._replace(
        unit=np.concatenate([each.unit for each in problems]),
        d=np.concatenate([each.d_share for each in problems]),
    )
    starts, scales = (
        np.array([0, *(s.stop for s in whole.spans)]),
        np.array([p.scale for p in problems]),
    )
    ratio = np.divide(whole.problem.scale, scales, out=np.zeros(scales.shape), where=scales > 0)
    return overall.Classes(
        cells, starts, np.add.reduceat(whole.problem.d_share, starts[:-1]), ratio
    )


def joined(whole: Whole, parts: Sequence[Record], status: str) -> Record:
    donors, psi = (
        whole.stacked([each.donors for each in parts]),
        whole.stacked([each.psi for each in parts], 0),
    )
    return Record(whole, donors, psi, status, parts[0].solution, parts=tuple(parts))


def overall_solvers(classes: overall.Classes) -> Solvers:
    return {"newton": partial(overall.solve, classes), "cvxpy": partial(overall.by_cvxpy, classes)}


def share_out(whole: Whole, step: Step, search: KSearch, floors: Sequence[int]) -> Record | None:
    """For a whole in which some class cannot balance alone. `floors` are the classes' own k."""
    stacked = search.neighbours
    assert isinstance(stacked, Stacked)
    last = min(largest_k(step), whole.problem.most_donors)
    first = min(min(floors) if step.k == "auto" else last, last)

    def at(k: int, status: str, solver: str = "newton") -> Record:
        pairs = zip(stacked.searches, floors, strict=True)
        lists = [each.neighbours.cells(max(k, own)).donors for each, own in pairs]
        return _solved(whole, lists, status, solver)

    def balanced() -> Record | None:
        if not (k := search.smallest(first, last)):
            return None
        # At the smallest k every class is pushed to its limit, so longer lists are worth having.
        k = min(2 * k, last)
        record = at(k, "feasible")
        while k < last:
            wider = at(min(2 * k, last), "feasible")
            if _strain(record) <= _ENOUGH * _strain(wider):
                break
            record, k = wider, min(2 * k, last)
        return record if step.solver == "newton" else at(k, "feasible", step.solver)

    def fallback() -> Record:
        if step.on_infeasible == "knn":
            return at(first, "knn")
        return at(relaxed_k(search, first, last), "relaxed")

    return with_fallback(step, balanced, fallback)


def _solved(whole: Whole, lists: Sequence[np.ndarray], status: str, solver: str) -> Record:
    classes = side_by_side(whole, lists)
    if status == "knn":
        solution = Solution("optimal", 0, classes.cells.uniform(), solver=None)
    elif status == "relaxed":
        solution = overall.solve(classes, relaxed=True)
    else:
        cells = whole.problem.cells(classes.cells.donors)
        solution = first_answer(overall_solvers(classes), solver, cells)
    assert solution.psi is not None
    in_class = "overall" if status == "feasible" else status
    parts = [
        Record(part, own, solution.psi[span, : own.shape[1]].copy(), in_class, solution)
        for part, own, span in zip(whole.parts, lists, whole.spans, strict=True)
    ]
    return joined(whole, parts, status)


def _strain(whole: Record) -> float:
    """The classes' squared gaps, by their weight, above what rounding leaves in any case."""
    squares = [np.square(each.gaps).sum() for each in whole.parts]
    return float(np.average(squares, weights=[each.problem.d.sum() for each in whole.parts])) + 1e-3
