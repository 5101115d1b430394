"""Exact selection: change as few of a draw's donors as it takes to meet a tolerance.

The cube method meets equation (8) only approximately (the paper's Remark 3), and the paper stops
there. A repair gets closer, at a price: E[φ] = ψ, equation (21), is no longer exact.

1. Ask the integer program for the fewest changes that bring every |gap| within the tolerance.
   Without `best_effort`, ask only where it can succeed: in whole numbers, or where a quick search
   has seen a draw come near.
2. If that finds nothing and proves nothing, search by swapping a few donors at a time.
3. With `best_effort`, if no choice meets it yet, make the largest |gap| as small as it can be.
4. With `best_effort`, reach the gap of 2 or 3 again with fewer changes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bknn_opt._problem import BALANCED, Problem, at_slots
from bknn_opt._selection.program import Program
from bknn_opt._selection.swaps import improve, within_reach

MAX_FREE = 300  # recipients, drawn at random, that may change donor; it keeps the program small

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

    def meets(choice: np.ndarray) -> bool:
        return gap(choice) <= tolerance + BALANCED

    if meets(slots):
        return Repair(slots, "met", True)
    rng = np.random.default_rng(seed)
    free = np.flatnonzero((psi > 0).sum(axis=1) > 1)
    whole = len(free) <= MAX_FREE
    if not whole:
        free = np.sort(rng.choice(free, MAX_FREE, replace=False))
    program = Program(problem, donors, psi, slots, free, rng)

    status, found = "INFEASIBLE", None
    reach = (
        False
        if program.out_of_range(tolerance)
        else best_effort or within_reach(problem, donors, psi, slots, free, tolerance)
    )
    if reach is None and not program.in_whole_numbers:
        status = "UNKNOWN"
    elif reach is not False:  # 1. the fewest changes
        status, found = program.fewest_changes(program.limit(tolerance), work_limit)
    if found is not None and meets(found):
        return Repair(found, "met", whole and status == "OPTIMAL")
    if status not in ("INFEASIBLE", "UNKNOWN"):
        return Repair(slots, "solver_failure", False)
    unreachable = whole and status == "INFEASIBLE"
    outcome: Outcome = "unreachable" if unreachable else "work_limit"

    best, proved = slots.copy(), False
    if not unreachable and work_limit > 0:  # 2. swaps
        best[free] = improve(problem, donors, psi, slots, free, tolerance, rng)
    if not best_effort:
        return Repair(best, "met", False) if meets(best) else Repair(slots, outcome, unreachable)
    if not meets(best):  # 3. the smallest gap
        status, found = program.smallest_gap(work_limit, best)
        proved = unreachable and status == "OPTIMAL"
        if found is not None and gap(found) < gap(best) - BALANCED:
            best = found
    if (best != slots).sum() > 1:  # 4. as good a gap by fewer changes
        limit = program.limit(tolerance) if meets(best) else program.largest_gap(best)
        _, found = program.fewest_changes(limit, work_limit, best)
        fewer = found is not None and (found != slots).sum() <= (best != slots).sum()
        if found is not None and fewer and (meets(found) or gap(found) <= gap(best) + BALANCED / 2):
            best = found
    return Repair(best, "met" if meets(best) else outcome, proved)
