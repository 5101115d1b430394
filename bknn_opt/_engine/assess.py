"""One class's verdict, with its evidence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bknn_opt._engine.calibrate import first_k, last_k, search_in
from bknn_opt._feasibility.conflicts import Explanation, explain, reachable, suspects
from bknn_opt._feasibility.minimal_k import USUAL_K, KSearch
from bknn_opt._feasibility.reach import AllDonors
from bknn_opt._problem import Shortage
from bknn_opt._step import Step, largest_k
from bknn_opt._survey.groups import ActiveClass

_CURVE_CELLS = 5_000_000  # where the curve of gaps against k stops
_CURVE_POINTS = 12

# The gravest first.
VERDICTS = (
    "no_donor",
    "cap_too_low",
    "no_k_works",
    "needs_more_than_max_k",
    "needs_larger_k",
    "feasible",
)


@dataclass(frozen=True)
class Assessment:
    group: ActiveClass
    verdict: str
    k: int | None  # the evidence is about the k nearest donors; None for all admissible ones
    minimal_k: int | None = None
    seed_dependent: bool = False
    boundary: bool | None = None
    effective_donors: float = np.nan
    explanation: Explanation | None = None
    lists: np.ndarray | None = None  # the neighbour lists, which the remedies reuse
    # The recipients that have no admissible donor.
    stranded: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    shortage: Shortage | None = None

    @cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's lowest and highest reachable total."""
        if self.explanation is not None:
            return self.explanation.low, self.explanation.high
        return reachable(search_in(self.group, self.lists).lists(self.k or 1))[:2]

    def gap_curve(self, max_k: int) -> dict[int, float]:
        """The least attainable gap at values of k that are evenly spaced on a log scale."""
        problem = self.group.problem
        search = search_in(self.group, self.lists)
        last = 2 * self.minimal_k + 2 if self.minimal_k else max_k
        last = min(last, max(_CURVE_CELLS // len(problem.d), 2), problem.most_donors)
        marks = {k for k in (self.k, self.minimal_k, (self.minimal_k or 1) - 1) if k}
        ks = sorted(marks | set(np.geomspace(1, last, _CURVE_POINTS).round().astype(int).tolist()))
        search.neighbours.cells(ks[-1])
        curve = {}
        gap = np.inf
        for k in ks:
            if gap:  # once it is zero, it stays so
                gap = min(gap, search.least_gap(k))
            curve[k] = gap
        return curve


def assess(group: ActiveClass, step: Step, variables: Sequence[np.ndarray]) -> Assessment:
    problem = group.problem
    search = search_in(group)
    auto = step.k == "auto"
    search.look_ahead(USUAL_K if auto else max(step.k, USUAL_K))
    first = first_k(problem, step)
    stranded = search.stranded(first)
    if len(stranded):
        return Assessment(group, "no_donor", None, stranded=stranded)
    if k := search.smallest(first, largest_k(step)):
        minimal = search.smallest(1, k)
        solution = search.at(k).solution
        found = Assessment(group, "feasible", k, minimal, _seed_dependent(search, minimal))
        if solution is not None and solution.psi is not None:
            effective = float(np.mean(1 / (solution.psi**2).sum(axis=1)))
            found = replace(found, boundary=solution.boundary, effective_donors=effective)
        return replace(found, lists=search.neighbours.lists[:, :k].copy())
    last = last_k(problem, step)
    # Only a constraint can cause a shortage, and the longest lists are costly to search.
    if problem.constraints and (shortage := search.at(last).shortage):
        minimal = search.smallest(first, step.max_k)
        lists = search.neighbours.lists
        return Assessment(group, "cap_too_low", last, minimal, lists=lists, shortage=shortage)
    if search.hopeless:
        why = explain(AllDonors(problem), variables)
        return Assessment(group, "no_k_works", None, explanation=why, lists=search.neighbours.lists)
    minimal = search.smallest(first, step.max_k)
    k = min(step.max_k, problem.most_donors) if auto else first
    verdict = "needs_larger_k" if minimal else "needs_more_than_max_k"
    by_seed = _seed_dependent(search, minimal) if minimal else search.neighbours.tied_at(step.max_k)
    why = explain(search.lists(k), variables)
    lists = search.neighbours.lists
    return Assessment(group, verdict, k, minimal, by_seed, explanation=why, lists=lists)


def blockers(search: KSearch, last: int, variables: Sequence[np.ndarray]) -> np.ndarray:
    """The fewest recipients without whom one proof of infeasibility fails; none if feasible."""
    stranded = search.stranded(min(4, last))
    if len(stranded) or search.any_up_to(last):
        return stranded
    reach = AllDonors(search.problem) if search.hopeless else search.lists(last)
    if search.problem.constraints and reach.decide().feasible:
        return stranded
    reach = reach.on(np.concatenate(suspects(reach, variables) or variables))
    problem = reach.problem
    direction = reach.sharpest()
    a = (problem.x[reach.best(direction)] - problem.own) * problem.unit
    return worst_terms(problem.d_share * np.einsum("jq,q->j", a, direction))


def worst_terms(terms: np.ndarray) -> np.ndarray:
    """The fewest terms to remove from a negative sum so that it is no longer negative."""
    worst_first = np.argsort(terms, kind="stable")
    still_negative = terms.sum() - terms[worst_first].cumsum() < 1e-9 * terms.sum()
    return worst_first[: 1 + still_negative.argmin()]


def _seed_dependent(search: KSearch, minimal: int | None) -> bool:
    return minimal is not None and any(map(search.neighbours.tied_at, (minimal, minimal - 1)))
