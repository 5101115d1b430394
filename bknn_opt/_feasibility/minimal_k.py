"""The search for the smallest feasible k: the first at which some ψ meets equations (12) to (15).

Section 4.4 advises that k, and finds it by raising k until Algorithm 1 succeeds. Each list begins
the next longer one, so whatever works at k works at every larger k, and we can bisect instead.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bknn_opt._feasibility import lp
from bknn_opt._feasibility.reach import AllDonors, Lists, Verdict
from bknn_opt._feasibility.relax import closest
from bknn_opt._neighbours import Metric, Neighbours
from bknn_opt._probabilities import newton
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import Model, Problem, Shortage

# Most classes are feasible by this k. Past it, ask first whether any k can be.
USUAL_K = 8
_AHEAD_CELLS = 2_500_000  # up to this, one search for the longest lists beats one for each k
_NEAR_ENOUGH = 1.1  # a relaxed k has a least gap within this factor of the one at max_k
_EXACT_LP_CELLS = 5_000


class KSearch:
    """Verdicts for one problem at any k, each worked out once.

    `model_of` turns neighbour lists into the model that must be feasible. By default that is the
    problem's balance with its other constraints. Any other must imply that balance.
    """

    def __init__(
        self, neighbours: Neighbours, model_of: Callable[[np.ndarray], Model] | None = None
    ) -> None:
        self.neighbours = neighbours
        self.problem = neighbours.problem
        self._model_of = model_of or self.problem.model
        self._verdicts: dict[int, Verdict] = {}
        self._shortages: dict[int, Shortage | None] = {}

    def lists(self, k: int) -> Lists:
        return Lists(self.problem, self.neighbours.cells(k))

    def at(self, k: int) -> Verdict:
        if k not in self._verdicts:
            self._verdicts[k] = self._decide(k)
        return self._verdicts[k]

    def _decide(self, k: int) -> Verdict:
        """The quick tests first: counting, and then balance by itself."""
        if shortage := self.shortage(k):
            return Verdict(shortage=shortage)
        lists = self.lists(k)
        verdict = lists.decide()
        if not verdict.feasible or not self.problem.constraints:
            return verdict
        model = self._model_of(lists.cells.donors)
        balanced = verdict.solution or Solution("stalled", 0)
        if balanced.psi is not None and model.holds(balanced.psi, slack=10, soft_too=True):
            return verdict
        # The multipliers that balance alone are a good start, unless each class has its own.
        solution = newton.solve(model, None if model.sizes else balanced.lam)
        if solution.psi is not None:
            return Verdict(solution=solution)
        proof = "lp" if solution.status == "stalled" else "dual"
        if proof == "lp" and lp.balanced_psi(model).psi is not None:
            return Verdict()  # which leaves ψ to the other solvers
        # The constraint with the largest multiplier is the one most in the way of balance.
        constraint, multipliers = max(
            zip(model.constraints, solution.multipliers, strict=True),
            key=lambda pair: np.abs(pair[1]).max(),
        )
        return Verdict(shortage=constraint.culprits(lists.cells, multipliers, proof))

    def look_ahead(self, k: int) -> None:
        """Search at once for lists up to k, and one donor more to show ties, if it is cheap."""
        if len(self.problem.d) * k <= _AHEAD_CELLS:
            self.neighbours.cells(k + 1)

    def stranded(self, k: int) -> np.ndarray:
        """The recipients with no admissible donor. Any k will do; pass the one needed next."""
        return (self.neighbours.cells(k).counts == 0).nonzero()[0]

    def shortage(self, k: int) -> Shortage | None:
        """Why the recipients cannot all have a donor at once, balance aside; None if they can."""
        if k not in self._shortages:
            found = (each.shortage(self.neighbours.cells(k)) for each in self.problem.constraints)
            self._shortages[k] = next(filter(None, found), None)
        return self._shortages[k]

    def serves(self, k: int) -> bool:
        """Whether every recipient can have a donor at once, balance aside."""
        return self.shortage(k) is None

    @cached_property
    def hopeless(self) -> bool:
        """Whether it is proved that no k can work, not even with every admissible donor."""
        problem = self.problem
        for constraint in problem.constraints:
            if constraint.rules_out(len(problem.d), np.hstack([p.donors for p in problem.pools])):
                return True
        return not AllDonors(problem).decide().feasible

    def any_up_to(self, last: int) -> int:
        """Some k up to `last` at which ψ is found, or 0, in fewer steps than `smallest`."""
        k = min(4, last)
        last = min(last, self.problem.most_donors)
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
        failed = first - 1
        k = first
        while not self.at(k).feasible:
            if k >= last or (k >= USUAL_K and self.hopeless):
                return None
            if k >= USUAL_K:
                self.look_ahead(last)
            failed = k
            k = min(2 * k, last)
        return bisect(failed, k, lambda middle: self.at(middle).feasible)

    def for_relaxing(self, first: int, last: int) -> int:
        """The smallest k past which the least gap no longer shrinks by much."""
        if first >= (last := min(last, self.problem.most_donors)):
            return last
        enough = _NEAR_ENOUGH * closest(self.neighbours.cells(last), 1e-3).gap

        def works(k: int) -> bool:
            return closest(self.neighbours.cells(k), 1e-3, settle=enough).gap <= enough

        return bisect(first - 1, last, works)

    def least_gap(self, k: int) -> float:
        """The least attainable Σ_q |standardised gap| at k, if only balance counts."""
        lists = self.lists(k)
        if lists.decide().feasible:
            return 0.0
        if lists.cells.donors.size <= _EXACT_LP_CELLS:
            return float(np.abs(lists.phase_one().gap).sum())
        return closest(lists.cells, 1e-3).gap


def bisect(failed: int, worked: int, works: Callable[[int], bool]) -> int:
    """The smallest k that works, between one that is too small and one that works."""
    while worked - failed > 1:
        middle = (failed + worked) // 2
        if works(middle):
            worked = middle
        else:
            failed = middle
    return worked


def paper_bound(problem: Problem) -> int:
    """The smallest k with k ≥ (n_m + q)/n_m, equation (16).

    That gives as many unknowns ψ_ij as constraints. Here q counts independent balancing columns.
    A smaller k can still balance, for example when each recipient has an exact match.
    """
    n_m = len(problem.d)
    active = problem.binding
    q = len(active)
    if q > n_m:  # otherwise the bound is the same whatever the rank
        by_mask: dict[bytes, list[int]] = {}
        for column in active:
            by_mask.setdefault(problem.mask[:, column].tobytes(), []).append(column)
        q = sum(len(Metric.fit(problem.x, tuple(each)).columns) for each in by_mask.values())
    return -(-(n_m + q) // n_m)
