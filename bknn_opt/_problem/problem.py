"""The rows of one class: their auxiliaries, their weights, and who may donate to whom."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bknn_opt._problem.cells import Cells, list_lengths
from bknn_opt._problem.model import Constraint, Model


@dataclass(frozen=True)
class Pool:
    """Recipients that lack the same values, and so share a mask, and draw on the same donors.

    A donor is admissible for a recipient if the edit rules allow the pair (Section 3).
    """

    recipients: np.ndarray
    donors: np.ndarray
    columns: tuple[int, ...]  # of Problem.z
    # What rules leave to check pair by pair: (recipient rows, donor rows) → bool, broadcasting.
    admits: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    # If given, recipient r is known to admit none beyond donors[:reach[r]].
    reach: np.ndarray | None = None


@dataclass(frozen=True)
class Problem:
    """Everything that the solvers need to know of one class."""

    x: np.ndarray  # (n, q) balancing columns in the user's units, with 0 where they are missing
    raw: np.ndarray  # (n, q) x before any rounding noise was removed; totals are reported from it
    z: np.ndarray  # (n, p) distance columns, with NaN where they are missing
    scale: np.ndarray  # (q,) 1/sd over its target's share of the weight, or 0 for a constant
    rank: np.ndarray  # (n,) the rows' order in the user's table, which seeds ties
    recipients: np.ndarray  # (n_m,) rows
    d: np.ndarray  # (n_m,) design weights
    mask: np.ndarray  # (n_m, q) j lacks the column's target and has its variable
    pools: tuple[Pool, ...]
    source: np.ndarray  # (q,) below q; equal for the columns that repeat x for several targets
    euclidean: bool = False  # z is already on the scale that distance should have
    constraints: tuple[Constraint, ...] = ()  # on ψ, besides balance
    prior: np.ndarray | None = None  # (n,) positive; within a list, ψ⁰_ij ∝ prior[i]

    def cells(self, donors: np.ndarray) -> Cells:
        """The cells of neighbour lists, (n_m, k)."""
        counts = list_lengths(donors)
        cells = Cells(self.x, self.own, self.unit, self.d_share, donors, counts, self.source)
        if self.prior is None:
            return cells
        # No entry is negative, so a proof of infeasibility that includes them still holds.
        return cells._replace(log_prior=np.log(self.prior / self.prior.min())[donors])

    def model(self, donors: np.ndarray) -> Model:
        """The model for ψ on these neighbour lists."""
        return Model(self.cells(donors), self.constraints)

    def on(self, columns: np.ndarray) -> Problem:
        """The same problem with only some balancing columns."""
        x = self.x.take(columns, axis=1)
        raw = x if self.raw is self.x else self.raw.take(columns, axis=1)
        mask = self.mask.take(columns, axis=1)
        source = np.unique(self.source[columns], return_inverse=True)[1]
        return replace(self, x=x, raw=raw, mask=mask, scale=self.scale[columns], source=source)

    def totals(self, rows: np.ndarray) -> np.ndarray:
        """The recipients' weighted totals if each took the x of one row: (..., n_m) → (..., q)."""
        return np.einsum("j,...jq->...q", self.d, self.raw[rows] * self.mask)

    def gap(self, chosen: np.ndarray) -> np.ndarray:
        """The signed standardised gap of one donor row for each recipient, (q,).

        Equation (8) asks that it be zero.
        """
        return np.einsum("j,jq->q", self.d_share, (self.x[chosen] - self.own) * self.unit)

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
    def metrics(self) -> dict[tuple[int, ...], Any]:
        """The whitenings fitted so far, by their columns of z."""
        return {}

    @cached_property
    def own(self) -> np.ndarray:
        return self.x.take(self.recipients, axis=0)

    @cached_property
    def unit(self) -> np.ndarray:
        return self.mask * self.scale

    @cached_property
    def d_share(self) -> np.ndarray:
        return self.d / self.d.sum()
