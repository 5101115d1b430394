"""Exact selection: change as few of a draw's donors as it takes to meet a tolerance.

The cube method meets equation (8) only approximately (the paper's Remark 3), and the paper stops
there. A repair gets closer, at a price: E[φ] = ψ, equation (21), is no longer exact.

1. Find the fewest changes that bring every |gap| within the tolerance.
2. If that finds nothing and proves nothing, search by swapping a few donors at a time.
3. With `best_effort`, if no choice meets it yet, make the largest |gap| as small as it can be.
4. With `best_effort`, reach the gap of 2 or 3 again with fewer changes.

Steps 1, 3 and 4 ask the compiled search first. If it does not finish, the integer program takes
over. Without `best_effort` it does so only in whole numbers, since elsewhere it seldom succeeds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from bknn_opt._problem import BALANCED, Cap, Cells
from bknn_opt._selection.deepening import Search
from bknn_opt._selection.program import Program
from bknn_opt._selection.swaps import improve

MAX_FREE = 300  # recipients, drawn at random, that may change donor; it keeps the program small
# The compiled search gets this share of the work limit: what it can finish, it finishes soon.
_SEARCH_SHARE = 0.1
# Its work is kept in this range, as far as the limit allows. Ctrl-C must wait for it to end.
_SEARCH_WORK = 0.02, 1.0
# Without `best_effort`, a class in real numbers gets only this share of that work.
_QUICK_LOOK = 0.2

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
    if not len(free):
        return Repair(slots, "unreachable", True)
    solvers = _Solvers(cells, psi, slots, free, rng, cap, work_limit)

    # 1. The fewest changes.
    status, found = solvers.fewest_changes(tolerance, best_effort)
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
        least, best = solvers.smallest_gap(best)
        proved = unreachable and least

    # 4. As good a gap by fewer changes.
    if (best != slots).any():
        best = solvers.fewer_changes(best, tolerance if meets(best) else None)
    return Repair(best, "met" if meets(best) else outcome, proved)


@dataclass
class _Solvers:
    """Puts each question to the search, and then to the integer program if it is still open."""

    cells: Cells
    psi: np.ndarray
    slots: np.ndarray
    free: np.ndarray
    rng: np.random.Generator
    cap: Cap | None
    work: float

    @cached_property
    def _search(self) -> Search:
        return Search(self.cells, self.psi, self.slots, self.free, self.rng, self.cap)

    @cached_property
    def _program(self) -> Program:
        return Program(self.cells, self.psi, self.slots, self.free, self.rng, self.cap)

    @property
    def _search_work(self) -> float:
        return min(self.work, float(np.clip(_SEARCH_SHARE * self.work, *_SEARCH_WORK)))

    def fewest_changes(self, tolerance: float, best_effort: bool) -> tuple[str, np.ndarray | None]:
        if not best_effort:
            status, found = self._search.fewest_changes(tolerance, _QUICK_LOOK * self._search_work)
            if status != "UNKNOWN" or not self._program.in_whole_numbers:
                return status, found
        status, found = self._search.fewest_changes(tolerance, self._search_work)
        if status == "UNKNOWN":
            return self._program.fewest_changes(self._program.limit(tolerance), self.work)
        return status, found

    def smallest_gap(self, best: np.ndarray) -> tuple[bool, np.ndarray]:
        """Whether the least gap was proved, and a draw that is no worse than `best`."""
        gap = self.cells.largest_gap
        status, found = self._search.smallest_gap(gap(best), self._search_work)
        if found is not None:
            best = found
        if status != "OPTIMAL":
            status, found = self._program.smallest_gap(self.work, best)
            if found is not None and gap(found) < gap(best) - BALANCED:
                best = found
        return status == "OPTIMAL", best

    def fewer_changes(self, best: np.ndarray, tolerance: float | None) -> np.ndarray:
        """A draw that meets the tolerance, or without one the gap of `best`, by no more changes."""
        gap = self.cells.largest_gap
        changes = (best != self.slots).sum()
        goal = gap(best) if tolerance is None else tolerance
        _, found = self._search.fewest_changes(goal, self._search_work)
        if found is None and changes > 1:
            program = self._program
            limit = program.largest_gap(best) if tolerance is None else program.limit(tolerance)
            _, found = program.fewest_changes(limit, self.work, best)
        if found is None or (found != self.slots).sum() > changes or gap(found) > goal + BALANCED:
            return best
        return found
