"""The search for the smallest feasible k: the first at which some ψ meets equations (12) to (15).

Section 4.4 advises that k, and finds it by raising k until Algorithm 1 succeeds. Each list begins
the next longer one, so whatever works at k works at every larger k, and we can bisect instead.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bknn_opt._feasibility.reach import AllDonors, Lists, Verdict
from bknn_opt._neighbours import Metric, Neighbours
from bknn_opt._problem import Problem

# Most classes are feasible by this k. Past it, ask first whether any k can be.
USUAL_K = 8
_AHEAD_CELLS = 2_500_000  # up to this, one search for the longest lists beats one for each k


class KSearch:
    """Verdicts for one class at any k, each worked out once."""

    def __init__(self, neighbours: Neighbours) -> None:
        self.neighbours, self.problem = neighbours, neighbours.problem
        self._verdicts: dict[int, Verdict] = {}

    def lists(self, k: int) -> Lists:
        return Lists(self.problem, self.neighbours.cells(k))

    def at(self, k: int) -> Verdict:
        if k not in self._verdicts:
            self._verdicts[k] = self.lists(k).decide()
        return self._verdicts[k]

    def look_ahead(self, k: int) -> None:
        """Search at once for lists up to k, and one donor more to show ties, if it is cheap."""
        if len(self.problem.d) * k <= _AHEAD_CELLS:
            self.neighbours.cells(k + 1)

    def stranded(self, k: int) -> np.ndarray:
        """The recipients with no admissible donor. Any k will do; pass the one needed next."""
        return (self.neighbours.cells(k).counts == 0).nonzero()[0]

    def serves(self, k: int) -> bool:
        """Whether all can be given a donor at once, balance aside, if none is stranded."""
        return True

    def crowded_out(self, k: int) -> np.ndarray:
        """The fewest recipients without whom the search `serves` at k."""
        return np.zeros(0, np.int64)

    @cached_property
    def hopeless(self) -> bool:
        """Whether balance is out of reach even with every admissible donor."""
        return not AllDonors(self.problem).decide().feasible

    def any_up_to(self, last: int) -> int:
        """Some k up to `last` at which ψ is found, or 0, in fewer steps than `smallest`."""
        last, k = min(last, self.problem.most_donors), min(4, last)
        if len(self.stranded(k)):
            return 0
        while not self.at(k).feasible:
            if k >= last or self.hopeless:
                return 0
            k = min(5 * k, last)
        return k

    def smallest(self, first: int, last: int) -> int | None:
        """The smallest feasible k from `first` to `last`: double, then bisect."""
        last = min(last, self.problem.most_donors)
        failed, k = first - 1, first
        while not self.at(k).feasible:
            if k >= last or (k >= USUAL_K and self.hopeless):
                return None
            if k >= USUAL_K:
                self.look_ahead(last)
            failed, k = k, min(2 * k, last)
        return bisect(failed, k, lambda middle: self.at(middle).feasible)


def bisect(failed: int, worked: int, works: Callable[[int], bool]) -> int:
    """The smallest k that works, between one that is too small and one that works."""
    while worked - failed > 1:
        middle = (failed + worked) // 2
        failed, worked = (failed, middle) if works(middle) else (middle, worked)
    return worked


def paper_bound(problem: Problem) -> int:
    """The smallest k with k ≥ (n_m + q)/n_m, equation (16).

    That gives as many unknowns ψ_ij as constraints. Here q counts independent balancing columns.
    A smaller k can still balance, for example when each recipient has an exact match.
    """
    n_m, active = len(problem.d), problem.binding
    q = len(active)
    if q > n_m:  # otherwise the bound is the same whatever the rank
        by_mask: dict[bytes, list[int]] = {}
        for column in active:
            by_mask.setdefault(problem.mask[:, column].tobytes(), []).append(column)
        q = sum(len(Metric.fit(problem.x, tuple(each)).columns) for each in by_mask.values())
    return -(-(n_m + q) // n_m)
