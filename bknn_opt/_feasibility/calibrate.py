"""From one class's problem to its k and psi."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bknn_opt._feasibility.minimal_k import KSearch, paper_bound
from bknn_opt._feasibility.relax import relax, relaxed_k
from bknn_opt._neighbours import Neighbours
from bknn_opt._probabilities import SOLVERS, Solution
from bknn_opt._problem import Cells, Problem
from bknn_opt.errors import SolverError

_TOO_FINE = "Raise k, or leave nearly collinear auxiliaries out of balance_on."


@dataclass(frozen=True)
class Request:
    k: int | None = None  # None asks for the smallest feasible one
    max_k: int = 100
    solver: str = "newton"
    on_infeasible: str = "raise"


@dataclass(frozen=True)
class Calibration:
    donors: np.ndarray  # (n_m, k) rows
    psi: np.ndarray  # (n_m, k)
    status: str  # "feasible", "relaxed" or "knn"
    solver: str | None
    solution: Solution

    @property
    def k(self) -> int:
        return self.donors.shape[1]

    def gaps(self, problem: Problem) -> np.ndarray:
        """The size of each standardised gap under psi, (q,)."""
        return np.abs(problem.cells(self.donors).gap(self.psi))


def first_k(problem: Problem, request: Request) -> int:
    """The k that was asked for, or the one where the search for it starts."""
    wanted = request.k or min(paper_bound(problem), request.max_k)
    return max(1, min(wanted, problem.most_donors))


def feasible_k(search: KSearch, request: Request) -> int | None:
    """The k to balance at, or None if the request is infeasible."""
    first = first_k(search.problem, request)
    if len(search.stranded(first)):
        return None
    return search.smallest(first, request.k or request.max_k)


def calibrate(problem: Problem, seed: int, request: Request) -> Calibration | None:
    """None if the class is infeasible and the request has no fallback that applies."""
    return calibrate_from(KSearch(Neighbours(problem, seed)), request)


def calibrate_from(search: KSearch, request: Request) -> Calibration | None:
    problem = search.problem
    if k := feasible_k(search, request):
        cells = search.neighbours.cells(k)
        solution = _solve(cells, request.solver, search.at(k).solution)
        status, solver = "feasible", request.solver
    else:
        k = first_k(problem, request)
        if request.on_infeasible == "raise" or len(search.stranded(k)):
            return None
        if request.on_infeasible == "knn":
            cells = search.neighbours.cells(k)
            return Calibration(cells.donors, cells.uniform(), "knn", None, Solution("optimal", 0))
        cells = search.neighbours.cells(k if request.k else relaxed_k(search, k, request.max_k))
        solution, status, solver = relax(cells), "relaxed", "newton"
    assert solution.psi is not None
    return Calibration(cells.donors, solution.psi, status, solver, solution)


def _solve(cells: Cells, solver: str, by_newton: Solution | None) -> Solution:
    """psi for cells known to be feasible. Newton's answer came with that verdict."""
    solution = by_newton if solver == "newton" else SOLVERS[solver](cells)
    boundary = by_newton is not None and by_newton.boundary
    if solution is None or solution.psi is None:
        where = " The solution lies on the boundary, where some probabilities are zero."
        raise SolverError(
            f"Balance is feasible at k = {cells.donors.shape[1]}, but solver={solver!r} stalled "
            f"before reaching it.{where * boundary} "
            + ("Use solver='newton'." if by_newton else _TOO_FINE)
        )
    return Solution(solution.status, solution.iterations, solution.psi, boundary=boundary)
