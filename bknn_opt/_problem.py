"""One imputation class as arrays.

Throughout, n is the number of rows in the class, n_m its recipients, k the length of the
neighbour lists, q the balancing columns and p the distance columns. A donor is named by its
row, 0 to n - 1; a recipient j by its place in `Problem.recipients`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bknn_opt._compute.jit import inner_kernel, kernel
from bknn_opt._compute.parallel import on_threads, spans

# A standardised gap up to this counts as balanced.
BALANCED = 1e-8

_BLOCK_CELLS = 2**16


@dataclass(frozen=True)
class Pool:
    """Recipients that have the same gaps, and so the same mask, and draw on the same donors."""

    recipients: np.ndarray
    donors: np.ndarray
    columns: tuple[int, ...]  # of Problem.z
    # What rules leave to check pair by pair: (recipient rows, donor rows) → bool, broadcasting.
    admits: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    # If given, recipient r is known to admit none beyond donors[:reach[r]].
    reach: np.ndarray | None = None


class Cells(NamedTuple):
    """Each recipient's candidate donors, with a_ij = (x[i] - own[j]) * unit[j]."""

    x: np.ndarray  # (n, q) in the user's units
    own: np.ndarray  # (n_m, q) the recipients' rows of x
    unit: np.ndarray  # (n_m, q) Problem.scale, or 0 where the column does not count for j
    d: np.ndarray  # (n_m,) design weights, scaled to sum to 1
    donors: np.ndarray  # (n_m, k) int32 rows, nearest first, then -1
    counts: np.ndarray  # (n_m,) how many of the k are real
    source: np.ndarray  # (q,) Problem.source

    def a(self) -> np.ndarray:
        """Every a_ij, (n_m, k, q), with zeros for padding. For small problems only."""
        a = (self.x[self.donors] - self.own[:, None]) * self.unit[:, None]
        return a * (self.donors >= 0)[:, :, None]

    def uniform(self) -> np.ndarray:
        """psi0: equal probabilities over each list."""
        return (self.donors >= 0) / self.counts[:, None]

    def gap(self, psi: np.ndarray) -> np.ndarray:
        """The signed standardised gap Σ_j d_j Σ_i psi_ij a_ij, (q,)."""
        return _gap(self, psi)

    def spread(self, psi: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ_j weights_j Cov_psi_j(a), (q, q), and each recipient's share of its diagonal."""
        shares = np.zeros(self.own.shape)
        parts = on_threads(
            lambda span: _spread(self, psi, weights, span.start, span.stop, shares), self.blocks()
        )
        return reduce(add, parts), shares

    def blocks(self) -> list[slice]:
        """Runs of recipients, each worth a thread."""
        return spans(len(self.d), max(1, _BLOCK_CELLS // self.donors.shape[1]))


@dataclass(frozen=True)
class Problem:
    """Everything that the solvers need to know of one class."""

    x: np.ndarray  # (n, q) balancing columns in the user's units; gaps hold 0
    raw: np.ndarray  # (n, q) x before any rounding noise was removed; totals are reported from it
    z: np.ndarray  # (n, p) distance columns; gaps hold NaN
    scale: np.ndarray  # (q,) 1/sd over its target's share of the weight, or 0 for a constant
    rank: np.ndarray  # (n,) the rows' order in the user's table, which seeds ties
    recipients: np.ndarray  # (n_m,) rows
    d: np.ndarray  # (n_m,) design weights
    mask: np.ndarray  # (n_m, q) j lacks the column's target and has its variable
    pools: tuple[Pool, ...]
    source: np.ndarray  # (q,) below q; equal for the columns that repeat x for several targets

    def cells(self, donors: np.ndarray) -> Cells:
        """The cells of neighbour lists, (n_m, k)."""
        return Cells(
            self.x, self.own, self.unit, self.d_share, donors, _lengths(donors), self.source
        )

    def on(self, columns: np.ndarray) -> Problem:
        """The same problem with only some balancing columns."""
        x, mask = self.x.take(columns, axis=1), self.mask.take(columns, axis=1)
        raw = x if self.raw is self.x else self.raw.take(columns, axis=1)
        source = np.unique(self.source[columns], return_inverse=True)[1]
        return replace(self, x=x, raw=raw, mask=mask, scale=self.scale[columns], source=source)

    def totals(self, rows: np.ndarray) -> np.ndarray:
        """The recipients' weighted totals if each took the x of one row: (..., n_m) → (..., q)."""
        return np.einsum("j,...jq->...q", self.d, self.raw[rows] * self.mask)

    def gap(self, chosen: np.ndarray) -> np.ndarray:
        """The signed standardised gap of one donor row for each recipient, (q,)."""
        return np.einsum("j,jq->q", self.d_share, (self.x[chosen] - self.own) * self.unit)

    def largest_gap(self, chosen: np.ndarray) -> float:
        return float(np.abs(self.gap(chosen)).max(initial=0))

    @property
    def gap_unit(self) -> np.ndarray:
        """What a standardised gap of 1 is in the user's units, (q,)."""
        zero = np.zeros(len(self.scale))
        return np.divide(self.d.sum(), self.scale, out=zero, where=self.scale > 0)

    @property
    def binding(self) -> list[int]:
        """The balancing columns that vary, and count for some recipient."""
        return np.flatnonzero(self.unit.any(axis=0)).tolist()

    @property
    def most_donors(self) -> int:
        """A k at which every list holds all of its admissible donors."""
        return max(len(pool.donors) for pool in self.pools)

    @cached_property
    def own(self) -> np.ndarray:
        return self.x.take(self.recipients, axis=0)

    @cached_property
    def unit(self) -> np.ndarray:
        return self.mask * self.scale

    @cached_property
    def d_share(self) -> np.ndarray:
        return self.d / self.d.sum()


def at_slots(lists: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """One entry of each recipient's list: (n_m, k) and (n_m,) → (n_m,)."""
    return lists[np.arange(len(slots)), slots]


class Loaded(NamedTuple):
    """One recipient's a_ij, packed: column varying[s] is factor[s] times line[s] of `a`.

    Dummies are mostly zero among neighbours, and several targets repeat the same variables, so
    there are far fewer lines than columns.
    """

    a: np.ndarray  # (q, k)
    varying: np.ndarray  # (q,)
    line: np.ndarray  # (q,)
    factor: np.ndarray  # (q,)
    first: np.ndarray  # (q,) for each source, its first place in `varying`
    moments: np.ndarray  # (q + 1, q) scratch: the lines' covariance, then their means


_UNSEEN, _ZERO = -1, -2


@kernel
def empty_loaded(q: int, k: int) -> Loaded:
    varying, line, first = np.empty(q, np.int64), np.empty(q, np.int64), np.empty(q, np.int64)
    return Loaded(np.empty((q, k)), varying, line, np.empty(q), first, np.empty((q + 1, q)))


@inner_kernel
def load(cells: Cells, j: int, out: Loaded) -> tuple[int, int]:
    """Pack recipient j's a_ij. Returns the numbers of lines and of varying columns."""
    lines, found = 0, 0
    for column in range(len(cells.source)):
        out.first[column] = _UNSEEN
    for column in range(len(cells.source)):
        unit, first = cells.unit[j, column], out.first[cells.source[column]]
        if unit == 0 or first == _ZERO:
            continue
        if first == _UNSEEN:
            own, size = cells.own[j, column], 0.0
            for c in range(cells.counts[j]):
                out.a[lines, c] = (cells.x[cells.donors[j, c], column] - own) * unit
                size += abs(out.a[lines, c])
            out.first[cells.source[column]] = found if size > 0 else _ZERO
            if size == 0:
                continue
            out.line[found], out.factor[found] = lines, 1.0
            lines += 1
        else:
            out.line[found] = out.line[first]
            out.factor[found] = unit / cells.unit[j, out.varying[first]]
        out.varying[found] = column
        found += 1
    return lines, found


@inner_kernel
def add_moments(
    loaded: Loaded,
    sizes: tuple[int, int],
    psi: np.ndarray,
    weight: float,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """Add `weight` times the mean and covariance (lower triangle) of a_ij under `psi`."""
    a, varying, line, factor, _, moments = loaded
    for s in range(sizes[0]):
        centre = 0.0
        for c in range(len(psi)):
            centre += psi[c] * a[s, c]
        for c in range(len(psi)):
            a[s, c] -= centre
        moments[-1, s] = centre
        for t in range(s + 1):
            product = 0.0
            for c in range(len(psi)):
                product += psi[c] * a[s, c] * a[t, c]
            moments[s, t] = moments[t, s] = product
    for s in range(sizes[1]):
        share, row = weight * factor[s], moments[line[s]]
        mean[varying[s]] += share * moments[-1, line[s]]
        for t in range(s + 1):
            covariance[varying[s], varying[t]] += share * factor[t] * row[line[t]]


@kernel
def _lengths(donors: np.ndarray) -> np.ndarray:
    counts = np.empty(len(donors), np.int64)
    for j in range(len(donors)):
        count = donors.shape[1]
        while count > 0 and donors[j, count - 1] < 0:
            count -= 1
        counts[j] = count
    return counts


@kernel
def _gap(cells: Cells, psi: np.ndarray) -> np.ndarray:
    gap = np.zeros(cells.x.shape[1])
    for j in range(len(psi)):
        for c in range(cells.counts[j]):
            mass, i = cells.d[j] * psi[j, c], cells.donors[j, c]
            for s in range(len(gap)):
                gap[s] += mass * (cells.x[i, s] - cells.own[j, s]) * cells.unit[j, s]
    return gap


@kernel
def _spread(
    cells: Cells, psi: np.ndarray, weights: np.ndarray, start: int, stop: int, shares: np.ndarray
) -> np.ndarray:
    q = cells.x.shape[1]
    loaded, mean, covariance = empty_loaded(q, psi.shape[1]), np.zeros(q), np.zeros((q, q))
    for j in range(start, stop):
        sizes = load(cells, j, loaded)
        add_moments(loaded, sizes, psi[j, : cells.counts[j]], weights[j], mean, covariance)
        for s in range(sizes[1]):
            a, square = loaded.a[loaded.line[s]], 0.0
            for c in range(cells.counts[j]):
                square += psi[j, c] * a[c] ** 2
            shares[j, loaded.varying[s]] = weights[j] * square * loaded.factor[s] ** 2
    return covariance
