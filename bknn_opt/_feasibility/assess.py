"""One class's verdict, with its evidence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from bknn_opt._feasibility.calibrate import Request, feasible_k, first_k
from bknn_opt._feasibility.conflicts import Explanation, explain, reachable, suspects
from bknn_opt._feasibility.minimal_k import USUAL_K, KSearch
from bknn_opt._feasibility.reach import AllDonors
from bknn_opt._feasibility.relax import least_gap
from bknn_opt._neighbours import Neighbours
from bknn_opt._problem import Problem

VerdictName = Literal[
    "feasible", "needs_larger_k", "needs_more_than_max_k", "no_k_works", "no_donor"
]


@dataclass(frozen=True)
class Assessment:
    verdict: VerdictName
    k: int | None  # whose lists the evidence is about; None for all admissible donors
    minimal_k: int | None = None
    seed_dependent: bool = False
    boundary: bool | None = None
    effective_donors: float = np.nan
    explanation: Explanation | None = None
    lists: np.ndarray | None = None  # to spare the remedies searching again
    stranded: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))


def assess(
    problem: Problem, seed: int, request: Request, variables: Sequence[np.ndarray]
) -> Assessment:
    search = KSearch(Neighbours(problem, seed))
    search.look_ahead(max(request.k or 0, USUAL_K))
    first = first_k(problem, request)
    if len(stranded := search.stranded(first)):
        return Assessment("no_donor", None, stranded=stranded)
    if k := feasible_k(search, request):
        minimal = search.smallest(1, k)
        solution = search.at(k).solution
        found = Assessment("feasible", k, minimal, _seed_dependent(search, minimal))
        if solution is not None and solution.psi is not None:
            effective = float(np.mean(1 / (solution.psi**2).sum(axis=1)))
            found = replace(found, boundary=solution.boundary, effective_donors=effective)
        return replace(found, lists=search.neighbours.lists[:, :k].copy())
    if search.hopeless:
        why = explain(AllDonors(problem), variables)
        return Assessment("no_k_works", None, explanation=why, lists=search.neighbours.lists)
    minimal = search.smallest(first, request.max_k)
    k = first if request.k else min(request.max_k, problem.most_donors)
    return Assessment(
        "needs_larger_k" if minimal else "needs_more_than_max_k",
        k,
        minimal,
        _seed_dependent(search, minimal) if minimal else search.neighbours.tied_at(request.max_k),
        explanation=explain(search.lists(k), variables),
        lists=search.neighbours.lists,
    )


def blockers(search: KSearch, last: int, variables: Sequence[np.ndarray]) -> np.ndarray:
    """The fewest recipients without whom one proof of infeasibility fails; none if feasible."""
    if len(stranded := search.stranded(min(4, last))) or search.any_up_to(last):
        return stranded
    reach = AllDonors(search.problem) if search.hopeless else search.lists(last)
    reach = reach.on(np.concatenate(suspects(reach, variables) or variables))
    problem, direction = reach.problem, reach.sharpest()
    a = (problem.x[reach.best(direction)] - problem.own) * problem.unit
    return worst_terms(problem.d_share * np.einsum("jq,q->j", a, direction))


def worst_terms(terms: np.ndarray) -> np.ndarray:
    """The fewest terms of a negative sum without which it is negative no more."""
    worst_first = np.argsort(terms, kind="stable")
    still_negative = terms.sum() - terms[worst_first].cumsum() < 1e-9 * terms.sum()
    return worst_first[: 1 + still_negative.argmin()]


def ranges(problem: Problem, seed: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Each column's lowest and highest reachable total at k."""
    return reachable(KSearch(Neighbours(problem, seed)).lists(k))[:2]


def gap_curve(neighbours: Neighbours, ks: Sequence[int]) -> list[float]:
    """The least attainable gap at each of the ascending `ks`."""
    search, gaps = KSearch(neighbours), [np.inf]
    neighbours.cells(ks[-1])
    for k in ks:
        gaps.append(min(gaps[-1], least_gap(search, k)) if gaps[-1] else 0.0)
    return gaps[1:]


def _seed_dependent(search: KSearch, minimal: int | None) -> bool:
    return minimal is not None and any(map(search.neighbours.tied_at, (minimal, minimal - 1)))
