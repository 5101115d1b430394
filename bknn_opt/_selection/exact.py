"""Exact selection: change as few of a draw's donors as it takes to meet a tolerance.

If no choice meets it, the largest |gap| is made as small as it can be.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bknn_opt._problem import BALANCED, Problem, at_slots
from bknn_opt._selection.program import Program
from bknn_opt._selection.swaps import improve

# In a larger class only this many recipients, drawn at random, may change donor.
MAX_FREE = 300

Outcome = Literal["met", "unreachable", "work_limit", "solver_failure"]


@dataclass(frozen=True)
class Repair:
    slots: np.ndarray
    outcome: Outcome
    proved: bool  # met with the fewest changes, or unreachable (at best effort, by the least gap)


def repair(
    problem: Problem,
    donors: np.ndarray,
    psi: np.ndarray,
    slots: np.ndarray,
    *,
    tolerance: float,
    work_limit: float,
    best_effort: bool,
    seed: int,
) -> Repair:
    """Change the draw `slots`. Without `best_effort`, it stays unless the tolerance is met."""

    def gap(choice: np.ndarray) -> float:
        return problem.largest_gap(at_slots(donors, choice))

    if gap(slots) <= tolerance + BALANCED:
        return Repair(slots, "met", True)
    rng = np.random.default_rng(seed)
    free = np.flatnonzero((psi > 0).sum(axis=1) > 1)
    whole = len(free) <= MAX_FREE
    if not whole:
        free = np.sort(rng.choice(free, MAX_FREE, replace=False))
    program = Program(problem, donors, psi, slots, free, rng)

    def meets(choice: np.ndarray) -> bool:
        return gap(choice) <= tolerance + BALANCED

    status, found = "INFEASIBLE", None
    if not program.out_of_range(tolerance):
        status, found = program.fewest_changes(program.limit(tolerance), work_limit)
    if found is not None and meets(found):
        return Repair(found, "met", whole and status == "OPTIMAL")
    if status not in ("INFEASIBLE", "UNKNOWN"):
        return Repair(slots, "solver_failure", False)
    unreachable = whole and status == "INFEASIBLE"
    outcome: Outcome = "unreachable" if unreachable else "work_limit"

    best, proved = slots.copy(), False
    if not unreachable and work_limit > 0:
        a = problem.x[donors[free]] - problem.own[free, None]
        a *= (problem.unit * problem.d_share[:, None])[free, None]
        start = problem.gap(at_slots(donors, slots))
        best[free] = improve(a, psi[free] > 0, slots[free], start, tolerance, rng)
    if not best_effort:
        return Repair(best, "met", False) if meets(best) else Repair(slots, outcome, unreachable)
    if not meets(best):
        status, found = program.smallest_gap(work_limit, best)
        proved = unreachable and status == "OPTIMAL"
        if found is not None and gap(found) < gap(best) - BALANCED:
            best = found
    if (best != slots).sum() > 1:
        limit = program.limit(tolerance) if meets(best) else program.largest_gap(best)
        _, found = program.fewest_changes(limit, work_limit, best)
        fewer = found is not None and (found != slots).sum() <= (best != slots).sum()
        if found is not None and fewer and (meets(found) or gap(found) <= gap(best) + BALANCED / 2):
            best = found
    return Repair(best, "met" if meets(best) else outcome, proved)
