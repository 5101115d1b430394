"""The totals within reach of some donors: those in the lists, or all that the rules admit.

Balance, equation (15), is feasible when the recipients' own totals are among them. Section 4.4
shows that this can fail at every k, as when the recipients hold the largest values of a variable.

Every verdict has a witness that can be checked: a ψ that balances, or a direction λ whose support
Σ_j d_j max_i λᵀa_ij is negative. Such a λ is a mix of the columns in which the donors fall short
even if each recipient takes its highest. Newton usually finds a witness at once. The LP settles
what it leaves open.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bknn_opt._compute.jit import kernel
from bknn_opt._compute.parallel import spans
from bknn_opt._feasibility import lp
from bknn_opt._feasibility.relax import closest
from bknn_opt._probabilities import newton
from bknn_opt._probabilities.dual import PROOF_MARGIN
from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import BALANCED, Cells, Model, Pool, Problem, Shortage
from bknn_opt.errors import SolverError

_FULL_LP_CELLS = 50_000
_MERGED_CELLS = 50_000_000
_SHORTLIST = 32  # donors that each pool starts with, and gains in a round
_SHORTLIST_ROUNDS = 12


@dataclass(frozen=True)
class Verdict:
    direction: np.ndarray | None = None  # (q,) standardised; the proof that balance is out of reach
    solution: Solution | None = None  # Newton's, if it converged
    shortage: Shortage | None = None  # the proof that another constraint is in the way

    @property
    def feasible(self) -> bool:
        return self.direction is None and self.shortage is None


class Reach(ABC):
    """Some donors for each recipient, and the totals that they can make. Only balance counts."""

    problem: Problem

    @abstractmethod
    def best(self, direction: np.ndarray) -> np.ndarray:
        """Each recipient's donor with the largest λᵀa_ij."""

    @abstractmethod
    def on(self, columns: np.ndarray) -> Reach:
        """The same donors, with only some balancing columns."""

    @property
    @abstractmethod
    def cells(self) -> Cells | None:
        """Cells that reach the same totals, if they can be listed."""

    def support(self, direction: np.ndarray) -> float:
        """Σ_j d_j max_i λᵀa_ij: the most that λᵀgap can be."""
        return float(direction @ self.problem.gap(self.best(direction)))

    def proves(self, direction: np.ndarray) -> bool:
        return self.support(direction) < -PROOF_MARGIN * np.abs(direction).max(initial=0)

    def decide(self) -> Verdict:
        if self.cells is not None:
            solution = newton.solve(Model(self.cells))
            if solution.psi is not None:
                return Verdict(solution=solution)
            if solution.direction is not None:
                return Verdict(solution.direction)
        answer = self.phase_one()
        if np.abs(answer.gap).max(initial=0) <= BALANCED:
            return Verdict()
        if self.proves(answer.direction):
            return Verdict(answer.direction)
        raise SolverError(
            "The solvers found neither balanced probabilities nor a proof that there are none. "
            "Nearly collinear auxiliaries can cause this: balance on fewer of them."
        )

    def phase_one(self) -> lp.PhaseOne:
        if self.cells is not None and self.cells.donors.size <= _FULL_LP_CELLS:
            return lp.full(Model(self.cells))
        return lp.by_columns(lambda lam: self.problem.gap(self.best(lam)), len(self.problem.scale))

    def sharpest(self) -> np.ndarray:
        """The direction, with no |λ_q| above 1, whose support is about the least."""
        if self.cells is None:
            return self.phase_one().direction
        lam = closest(self.cells, 1e-4).lam
        return lam / (np.abs(lam).max() or 1.0)


class Lists(Reach):
    """The k nearest donors, as equation (12) requires."""

    def __init__(self, problem: Problem, cells: Cells) -> None:
        self.problem = problem
        self._cells = cells

    @property
    def cells(self) -> Cells:
        return self._cells

    def best(self, direction: np.ndarray) -> np.ndarray:
        return _best_in_lists(self._cells, direction, direction.nonzero()[0])

    def on(self, columns: np.ndarray) -> Lists:
        problem = self.problem.on(columns)
        return Lists(problem, problem.cells(self._cells.donors))


class AllDonors(Reach):
    """Every admissible donor: what no k can improve on. Each recipient must have one."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def cells(self) -> Cells | None:
        """A pool with no pairwise rule reaches what one recipient at its weighted mean does."""
        problem = self.problem
        pools = self.problem.pools
        if any(p.admits for p in pools) or len(pools) * problem.most_donors > _MERGED_CELLS:
            return None
        donors = np.full((len(pools), problem.most_donors), -1, np.int32)
        own = np.empty((len(pools), len(problem.scale)))
        d = np.empty(len(pools))
        for number, pool in enumerate(pools):
            donors[number, : len(pool.donors)] = pool.donors
            weights = problem.d_share[pool.recipients]
            x = problem.own[pool.recipients]
            d[number] = weights.sum()
            # Offsets from one row keep a column exact where the pool is constant.
            own[number] = x[0] + np.einsum("j,jq->q", weights / d[number], x - x[0])
        unit = problem.unit[[pool.recipients[0] for pool in pools]]
        return Cells(problem.x, own, unit, d, donors, (donors >= 0).sum(axis=1), problem.source)

    def decide(self) -> Verdict:
        """Try a few donors of each pool, and add the best of those that break the proof."""
        cells = self.cells
        if cells is None or cells.donors.shape[1] <= 4 * _SHORTLIST:
            return super().decide()
        places = np.linspace(0, cells.counts - 1, _SHORTLIST, axis=1).astype(np.int64)
        lists = np.take_along_axis(cells.donors, places, axis=1)
        for _ in range(_SHORTLIST_ROUNDS):
            counts = np.full(len(lists), lists.shape[1])
            solution = newton.solve(Model(cells._replace(donors=lists, counts=counts)))
            if solution.psi is not None:
                return Verdict()
            if (direction := solution.direction) is None:
                break
            if self.proves(direction):
                return Verdict(direction)
            ranked = [
                pool.donors[np.argsort(-self._scores(pool, direction))[:_SHORTLIST]]
                for pool in self.problem.pools
            ]
            lists = np.hstack([lists, [np.resize(each, _SHORTLIST) for each in ranked]], dtype="i4")
        return super().decide()

    def _scores(self, pool: Pool, direction: np.ndarray) -> np.ndarray:
        slope = direction * self.problem.unit[pool.recipients[0]]
        # Columns that repeat a variable for several targets are read once.
        _, first, same = np.unique(self.problem.source, return_index=True, return_inverse=True)
        slope = np.bincount(same, slope)
        used = slope.nonzero()[0]
        return np.einsum("iq,q->i", self.problem.x[pool.donors[:, None], first[used]], slope[used])

    def best(self, direction: np.ndarray) -> np.ndarray:
        problem = self.problem
        chosen = np.empty(len(problem.d), np.int32)
        for pool in problem.pools:
            rows = problem.recipients[pool.recipients]
            chosen[pool.recipients] = best_admissible(pool, rows, self._scores(pool, direction))
        return chosen

    def on(self, columns: np.ndarray) -> AllDonors:
        return AllDonors(self.problem.on(columns))


def best_admissible(pool: Pool, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """For each recipient row, the pool's admissible donor with the highest score, if any."""
    if pool.reach is None:
        chosen = np.full(len(rows), pool.donors[scores.argmax()])
    else:
        leader = np.where(scores >= np.maximum.accumulate(scores), np.arange(len(scores)), 0)
        chosen = pool.donors[np.maximum.accumulate(leader)[pool.reach - 1]]
    if pool.admits is None:
        return chosen
    unserved = np.flatnonzero(~pool.admits(rows, chosen))
    ranked = pool.donors[np.argsort(-scores)] if len(unserved) else pool.donors
    size = 16
    while len(unserved) and len(ranked):
        tried = ranked[:size]
        ranked = ranked[size:]
        size = min(2 * size, 2**14)
        found = np.empty(len(unserved), np.bool_)
        for span in spans(len(unserved), 2**22 // len(tried)):
            good = pool.admits(rows[unserved[span], None], tried[None, :])
            chosen[unserved[span]] = tried[good.argmax(axis=1)]
            found[span] = good.any(axis=1)
        unserved = unserved[~found]
    return chosen


@kernel
def _best_in_lists(cells: Cells, direction: np.ndarray, used: np.ndarray) -> np.ndarray:
    chosen = np.empty(len(cells.d), np.int32)
    for j in range(len(chosen)):
        top = -np.inf
        counts = False
        for s in used:
            counts |= cells.unit[j, s] != 0
        for i in cells.donors[j, : cells.counts[j] if counts else 1]:
            score = 0.0
            for s in used:
                score += direction[s] * (cells.x[i, s] - cells.own[j, s]) * cells.unit[j, s]
            if score > top:
                top = score
                chosen[j] = i
    return chosen
