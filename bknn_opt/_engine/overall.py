"""k and ψ for overall balance: the classes with room make up for those without."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bknn_opt._engine.records import Record
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._feasibility.relax import relaxed_k
from bknn_opt._neighbours import Neighbours
from bknn_opt._probabilities import Solution, overall
from bknn_opt._step import Step, largest_k
from bknn_opt._survey.survey import Whole
from bknn_opt.errors import SolverError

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
    return Record(
        whole, donors, psi, status, parts[0].solver, parts[0].solution, parts=tuple(parts)
    )


def share_out(whole: Whole, step: Step, search: KSearch, floors: Sequence[int]) -> Record | None:
    """For a whole in which some class cannot balance alone. `floors` are the classes' own k."""
    stacked = search.neighbours
    assert isinstance(stacked, Stacked)
    last = min(largest_k(step), whole.problem.most_donors)
    first = min(min(floors) if step.k == "auto" else last, last)
    k, status = search.smallest(first, last), "feasible"
    if k is None:
        if step.on_infeasible == "raise":
            return None
        status = "relaxed" if step.on_infeasible == "relax" else "knn"
        k = relaxed_k(search, first, last) if status == "relaxed" else first

    def at(k: int, solver: str) -> Record:
        cells = [
            s.neighbours.cells(max(k, own)) for s, own in zip(stacked.searches, floors, strict=True)
        ]
        classes = side_by_side(whole, [each.donors for each in cells])
        if status == "knn":
            solution = Solution("optimal", 0, classes.cells.uniform())
        elif solver == "cvxpy":
            solution = overall.by_cvxpy(classes)
        else:
            solution = overall.solve(classes, relaxed=status == "relaxed")
        if solution.psi is None:
            advice = "Use solver='newton'." if solver == "cvxpy" else "Raise k."
            raise SolverError(
                f"Overall balance is feasible at k = {k}, but solver={solver!r} stalled before "
                f"reaching it. {advice}"
            )
        found = (
            "overall" if status == "feasible" else status,
            None if status == "knn" else solver,
            solution,
        )
        parts = [
            Record(part, own.donors, solution.psi[span, : own.donors.shape[1]].copy(), *found)
            for part, own, span in zip(whole.parts, cells, whole.spans, strict=True)
        ]
        return joined(whole, parts, status)

    # At the smallest k every class is pushed to its limit, so longer lists are worth having.
    k = min(2 * k, last) if status == "feasible" else k
    record = at(k, "newton")
    while status == "feasible" and k < last:
        if _strain(record) <= _ENOUGH * _strain(wider := at(min(2 * k, last), "newton")):
            break
        record, k = wider, min(2 * k, last)
    return at(k, step.solver) if status == "feasible" and step.solver != "newton" else record


def _strain(whole: Record) -> float:
    """The classes' squared gaps, by their weight, above what rounding leaves in any case."""
    squares = [np.square(each.gaps).sum() for each in whole.parts]
    return float(np.average(squares, weights=[each.problem.d.sum() for each in whole.parts])) + 1e-3
