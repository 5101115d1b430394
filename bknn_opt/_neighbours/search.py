"""Each recipient's list of nearest donors that the edit rules admit.

The lists are nested: the list for a smaller k is the start of the list for a larger one.
"""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from bknn_opt._compute.parallel import on_threads, single_threaded_blas, spans
from bknn_opt._neighbours.index import build_index
from bknn_opt._neighbours.metric import Metric, distances
from bknn_opt._neighbours.ties import distinct, donor_lists, group_points, tied
from bknn_opt._problem import Cells, Pool, Problem
from bknn_opt.errors import InputError

MAX_CELLS = 200_000_000

_BATCH = 4096  # recipients given to a thread at once
_BATCH_CELLS = 2**20  # and the most candidates that it holds at once
_NO_FILTER = np.zeros(0, np.bool_)  # as the `allowed` of `donor_lists`


class Neighbours:
    """One class's neighbour lists, widened on demand.

    `known` may hold the `lists` of an earlier search with the same rows, pools and seed.
    """

    def __init__(self, problem: Problem, seed: int, known: np.ndarray | None = None) -> None:
        self.problem = problem
        self._seed = seed
        self.lists = np.empty((len(problem.d), 0), np.int32) if known is None else known
        self._searches: dict[int, _PoolSearch] = {}

    def cells(self, k: int) -> Cells:
        """Each recipient's k nearest admissible donors, or as many as it has."""
        k = max(1, min(k, self.problem.most_donors))
        if k > self.lists.shape[1]:
            self.lists = self._search(k)
        return self.problem.cells(np.ascontiguousarray(self.lists[:, :k]))

    def tied_at(self, k: int) -> bool:
        """Whether the seed can change which totals are attainable with k neighbours.

        It can if some recipient's k-th and (k + 1)-th donors tie, unless the tied donors are known
        to agree in the columns to be balanced.
        """
        if not 1 <= k < self.problem.most_donors:
            return False
        edge = self.cells(k + 1).donors[:, k - 1 :]
        last, following = np.nan_to_num(distances(self.problem, edge)).T
        has_tie = (edge[:, 1] >= 0) & tied(last, following)
        if (has_tie & (last > 0)).any():
            return True
        # The ties left are at distance zero. Such donors agree in every distance column, so they
        # matter only if they differ in another balancing column.
        for number, pool in enumerate(self.problem.pools):
            members = pool.recipients[has_tie[pool.recipients]]
            if not len(members):
                continue
            points = (self._searches.get(number) or self._prepare(pool)).points
            x = self.problem.x[points.rows[:, None], self.problem.mask[members[0]].nonzero()[0]]
            firsts = points.starts[:-1]
            sizes = np.diff(points.starts)
            unlike_first = (x != x[firsts.repeat(sizes)]).any(axis=1)
            at_mixed_point = np.logical_or.reduceat(unlike_first, firsts).repeat(sizes)
            if np.isin(edge[members, 0], points.rows[at_mixed_point]).any():
                return True
        return False

    def _search(self, k: int) -> np.ndarray:
        n_m = len(self.problem.recipients)
        if n_m * k > MAX_CELLS:
            raise InputError(
                f"{n_m:,} recipients with {k:,} neighbours each make {n_m * k:,} cells in one "
                f"class; the limit is {MAX_CELLS:,}. Lower k or max_k to {MAX_CELLS // n_m:,}, "
                "or split the file with classes."
            )
        lists = np.full((n_m, k), -1, np.int32)
        # Each pool's search holds a copy of its donors. With many patterns of missing values,
        # keeping them all for a larger k would take too much memory.
        keep = sum(len(pool.donors) for pool in self.problem.pools) <= 4 * len(self.problem.z)
        for number, pool in enumerate(self.problem.pools):
            if len(pool.donors):
                search = self._searches.get(number) or self._prepare(pool)
                search.fill(lists)
                if keep:
                    self._searches[number] = search
        return lists

    def _prepare(self, pool: Pool) -> _PoolSearch:
        return _PoolSearch(self.problem, pool, Metric.of(self.problem, pool.columns), self._seed)


def nearest_donors(problem: Problem, member: int, seed: int, k: int) -> np.ndarray:
    """The list of one recipient, without padding, at far less cost than that of all lists."""
    pool = next(each for each in problem.pools if member in each.recipients)
    pool = replace(pool, recipients=np.array([member]))
    search = _PoolSearch(problem, pool, Metric.of(problem, pool.columns), seed)
    found = search.lists_of(np.zeros(1, np.int64), min(k, len(pool.donors)))[0]
    return found[found >= 0]


class _PoolSearch:
    """The search of one pool. Its recipients are numbered from 0 here."""

    def __init__(self, problem: Problem, pool: Pool, metric: Metric, seed: int) -> None:
        donors = pool.donors if pool.reach is None else np.sort(pool.donors)
        self.pool = pool
        self.seed = seed
        self.rows = problem.recipients[pool.recipients]
        self.at = metric.whiten(self.rows)
        self.points = group_points(metric.whiten(donors), donors, problem.rank)
        self.index = build_index(self.points.at, self.at)

    def fill(self, lists: np.ndarray) -> None:
        """Write the rows of `lists` (n_m, k) that belong to this pool's recipients."""

        def work(span: slice) -> None:
            members = np.arange(span.start, span.stop)
            lists[self.pool.recipients[span]] = self.lists_of(members, lists.shape[1])

        batches = spans(len(self.rows), max(1, min(_BATCH, _BATCH_CELLS // lists.shape[1])))
        with single_threaded_blas() if len(batches) > 1 else nullcontext():
            on_threads(work, batches, "Finding neighbours")

    def lists_of(self, members: np.ndarray, k: int) -> np.ndarray:
        find = self._nearest if self.pool.admits is None else self._nearest_admissible
        return find(members, k)

    def _nearest(self, members: np.ndarray, k: int, width: int = 0) -> np.ndarray:
        """The k nearest donors, ignoring the rules, from the `width` nearest points or more."""
        n_points = len(self.points.at)
        if not width:
            # The points that hold k donors on average, and one more to show where a tie ends.
            width = 1 + math.ceil(k * n_points / len(self.points.rows))
        width = min(width, n_points)
        if len(members) > 1 and len(members) * width > 2 * _BATCH_CELLS:
            halves = np.array_split(members, 2)
            return np.concatenate([self._nearest(half, k, width) for half in halves])
        at = self.at[members]
        query = np.arange(len(members))
        # If donors share points, recipients probably do too, and each point is searched once.
        if n_points < len(self.points.rows) and (groups := distinct(at)):
            first, query = groups
            at = at[first]
        distance, nearest = self.index.query(at, width)
        rows = self.rows[members]
        complete = width == n_points
        lists, final = donor_lists(
            self.points, distance, nearest, query, rows, complete, _NO_FILTER, self.seed, k
        )
        if not final.all():
            lists[~final] = self._nearest(members[~final], k, 2 * width + 4)
        return lists

    def _nearest_admissible(self, members: np.ndarray, k: int, depth: int = 0) -> np.ndarray:
        """Apply the rules to the `depth` nearest donors. Look further where fewer than k pass."""
        assert self.pool.admits is not None
        n_donors = len(self.points.rows)
        if depth > max(16 * k, 1000, n_donors // 64):
            return np.stack([self._scan(member, k) for member in members])
        depth = max(k, min(depth or 7 * k // 4 + 2, n_donors))
        if len(members) > 1 and len(members) * depth > 2 * _BATCH_CELLS:
            halves = np.array_split(members, 2)
            return np.concatenate([self._nearest_admissible(half, k, depth) for half in halves])
        candidates = self._nearest(members, depth)
        good = self.pool.admits(self.rows[members, None], candidates) & (candidates >= 0)
        first_good = np.argsort(~good, axis=1, kind="stable")[:, :k]
        lists = np.take_along_axis(np.where(good, candidates, np.int32(-1)), first_good, axis=1)
        short = lists[:, -1] < 0
        if depth < n_donors and short.any():
            lists[short] = self._nearest_admissible(members[short], k, 2 * depth)
        return lists

    def _scan(self, member: int, k: int) -> np.ndarray:
        """One recipient's list, by trying the rules on every donor.

        Ties are broken exactly as in `_nearest_admissible`.
        """
        assert self.pool.admits is not None
        points = self.points
        row = self.rows[member : member + 1]
        good = self.pool.admits(row, points.rows)
        if not good.any():
            return np.full(k, -1, np.int32)
        offsets = points.at - self.at[member]
        distance = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        has_good_donor = np.logical_or.reduceat(good, points.starts[:-1])
        wanted = np.sort(distance[has_good_donor])[:k]
        # Keep every point that ties with a wanted one, admissible or not: the shuffle of a tie
        # group depends on all its members.
        slack = 1e-8 * wanted[-1] + 1e-10
        near = np.flatnonzero(distance <= wanted[-1] + slack)
        above = np.minimum(np.searchsorted(wanted, distance[near] - slack), len(wanted) - 1)
        near = near[wanted[above] <= distance[near] + slack]
        near = near[np.argsort(distance[near])]
        allowed = np.zeros(len(points.rank), np.bool_)
        allowed[points.rows] = good
        query = np.zeros(1, np.int64)
        lists, _ = donor_lists(
            points, distance[near][None], near[None], query, row, True, allowed, self.seed, k
        )
        return lists[0]
