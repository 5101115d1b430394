"""Feasibility under a cap on the uses of a donor."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bknn_opt._feasibility import lp
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._feasibility.reach import Verdict
from bknn_opt._neighbours import Neighbours
from bknn_opt._probabilities import capped
from bknn_opt._problem import Cells


class Crowding(NamedTuple):
    """Recipients that share too few donors."""

    recipients: np.ndarray  # among the class's
    donors: np.ndarray  # rows of the class
    cause: str  # "count": more than cap × donors; "balance": proved with λ; "lp": by the LP
    left_over: np.ndarray  # by count, the fewest recipients without whom the rest can be served


class CappedSearch(KSearch):
    def __init__(self, neighbours: Neighbours, cap: int) -> None:
        super().__init__(neighbours)
        self._cap, self._capped = cap, dict[int, Verdict]()
        self._counted, self._joint = dict[int, Crowding | None](), dict[int, Crowding]()

    def serves(self, k: int) -> bool:
        if k not in self._counted:
            self._counted[k] = _too_many(self.neighbours.cells(k), self._cap)
        return self._counted[k] is None

    def crowded_out(self, k: int) -> np.ndarray:
        self.serves(k)
        crowding = self._counted[k]
        return crowding.left_over if crowding else super().crowded_out(k)

    def at(self, k: int) -> Verdict:
        if k not in self._capped:
            self._capped[k] = self._decide(k)
        return self._capped[k]

    def crowding(self, k: int) -> Crowding | None:
        """None if balance is infeasible whatever the cap, or feasible under it."""
        self.at(k)
        return self._counted.get(k) or self._joint.get(k)

    @cached_property
    def hopeless(self) -> bool:
        donors = np.unique(np.concatenate([pool.donors for pool in self.problem.pools]))
        return len(self.problem.d) > self._cap * len(donors) or super().hopeless

    def _decide(self, k: int) -> Verdict:
        no, cells = Verdict(np.zeros(len(self.problem.scale))), self.neighbours.cells(k)
        if not self.serves(k):
            return no
        if not (free := super().at(k)).feasible:
            return free
        psi = free.solution.psi if free.solution else None
        if psi is not None and capped.loads(cells, psi).max() <= self._cap:
            return free
        solution, mu = capped.solve(cells, self._cap)
        if solution.psi is not None:
            return Verdict(None, solution)
        cause = "lp" if solution.status == "stalled" else "balance"
        if cause == "lp" and lp.balanced_psi(cells, self._cap).psi is not None:
            return Verdict()  # which leaves ψ to the other solvers
        sharing = np.flatnonzero(np.append(mu > 0, False)[cells.donors].any(axis=1))
        self._joint[k] = Crowding(sharing, np.flatnonzero(mu > 0), cause, sharing[:0])
        return no


def _too_many(cells: Cells, cap: int) -> Crowding | None:
    """Hall's condition, by a maximum flow: those that it still reaches have too few donors."""
    from scipy import sparse
    from scipy.sparse import csgraph

    if capped.loads(cells, cells.uniform()).max() <= cap:
        return None
    n_m, n, real = len(cells.d), len(cells.x), cells.donors >= 0
    source, sink = n_m + n, n_m + n + 1
    heads = np.concatenate([cells.donors[real] + n_m, np.full(n, sink), np.arange(n_m)])
    sizes = np.concatenate([[0], cells.counts, np.ones(n, np.int64), [n_m, 0]])
    room = np.repeat(np.array([2, min(cap, n_m), 1], np.int32), [real.sum(), n, n_m])
    graph = sparse.csr_array(
        (room, heads.astype(np.int32), sizes.cumsum(dtype=np.int32)), (sink + 1,) * 2
    )
    found = csgraph.maximum_flow(graph, source, sink)
    if found.flow_value == n_m:
        return None
    reached = np.sort(csgraph.breadth_first_order(graph - found.flow > 0, source, True, False))
    donors = reached[(reached >= n_m) & (reached < source)] - n_m
    served = found.flow[[source], :n_m].toarray()[0] > 0
    return Crowding(reached[reached < n_m], donors, "count", np.flatnonzero(~served))
