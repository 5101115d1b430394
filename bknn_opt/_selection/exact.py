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

from bknn_opt._problem import BALANCED, Cap, Cells
from bknn_opt._selection.branch_and_bound import within_reach
from bknn_opt._selection.program import Program
from bknn_opt._selection.swaps import improve

MAX_FREE = 300  # recipients, drawn at random, that may change donor; it keeps the program small

Outcome = Literal["met", "unreachable", "work_limit", "solver_failure"]


@dataclass(frozen=True)
class Repair:
    slots: np.ndarray
    outcome: Outcome
    proved: bool  # met with the fewest changes, or unreachable (at best effort, by the least gap)


def repair(
    cells: Cells,
    psi: np.ndarray,
    slots: np.ndarray,
    *,
    tolerance: float,
    work_limit: float,
    best_effort: bool,
    seed: int,
    cap: Cap | None = None,
) -> Repair:
    """Change the draw `slots`. Without `best_effort`, it stays unless the tolerance is met."""
    gap = cells.largest_gap

    def meets(choice: np.ndarray) -> bool:
        return gap(choice) <= tolerance + BALANCED

    if meets(slots):
        return Repair(slots, "met", True)
    rng = np.random.default_rng(seed)
    free = np.flatnonzero((psi > 0).sum(axis=1) > 1)
    all_free = len(free) <= MAX_FREE
    if not all_free:
        free = np.sort(rng.choice(free, MAX_FREE, replace=False))
    program = Program(cells, psi, slots, free, rng, cap)

    # 1. The fewest changes.
    reach: bool | None = not program.out_of_range(tolerance)
    if reach and not best_effort:
        reach = within_reach(cells, psi, slots, free, tolerance)
    status = "INFEASIBLE" if reach is False else "UNKNOWN"
    if reach or (reach is None and program.in_whole_numbers):
        status, found = program.fewest_changes(program.limit(tolerance), work_limit)
        if found is not None and meets(found):
            return Repair(found, "met", all_free and status == "OPTIMAL")
    if status not in ("INFEASIBLE", "UNKNOWN"):
        return Repair(slots, "solver_failure", False)
    unreachable = all_free and status == "INFEASIBLE"
    outcome: Outcome = "unreachable" if unreachable else "work_limit"

    # 2. Swaps.
    best = slots.copy()
    if not unreachable and work_limit > 0:
        best[free] = improve(cells, psi, slots, free, tolerance, rng, cap)
    if not best_effort:
        return Repair(best, "met", False) if meets(best) else Repair(slots, outcome, unreachable)

    # 3. The smallest gap.
    proved = False
    if not meets(best):
        status, found = program.smallest_gap(work_limit, best)
        proved = unreachable and status == "OPTIMAL"
        if found is not None and gap(found) < gap(best) - BALANCED:
            best = found

    # 4. As good a gap by fewer changes.
    changes = (best != slots).sum()
    if changes > 1:
        limit = program.limit(tolerance) if meets(best) else program.largest_gap(best)
        _, found = program.fewest_changes(limit, work_limit, best)
        fewer = found is not None and (found != slots).sum() <= changes
        if found is not None and fewer and (meets(found) or gap(found) <= gap(best) + BALANCED / 2):
            best = found
    return Repair(best, "met" if meets(best) else outcome, proved)
