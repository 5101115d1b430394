"""Cells that were computed from imputed cells of their row, and how they move with the drawn ones.

To first order, a computed value y_j errs by Σ_c s_jc times the error of the value x_jc that was
drawn for a source column c, where s_jc = ∂y_j/∂x_jc. So the imputation error of the total Σ w_j y_j
is that of the sources' totals with the weights w_j s_jc.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol

import numpy as np

_CANCELLED = 1e-7  # a slope below this share of its terms is the error of a finite difference


class Computation(Protocol):
    """Some cells of a column were computed from the imputed cells of others."""

    @property
    def column(self) -> Hashable: ...

    @property
    def rows(self) -> np.ndarray: ...

    @property
    def slopes(self) -> Mapping[Hashable, np.ndarray]:
        """Beside the rows, the derivatives in each other column's cell; 0 where it was observed."""


def traced(
    name: Hashable,
    rows: np.ndarray,
    computations: Sequence[Computation],
    leaders: Mapping[Hashable, np.ndarray],
    n: int,
) -> dict[Hashable, np.ndarray]:
    """Beside the `rows`, a column's derivatives in the cells that no computation made.

    This is the chain rule, from the last of the `computations` back to the first. For a column that
    was filled once a unit, `leaders` gives the row (n,) that stands for each.
    """
    slopes = {name: np.ones(len(rows))}
    for each in reversed(computations):
        if each.column not in slopes:
            continue
        place = np.full(n + 1, -1)  # the last is for rows that have no leader
        place[each.rows] = np.arange(len(each.rows))
        place = place[leaders[each.column][rows] if each.column in leaders else rows]
        passed_on = np.where(place >= 0, slopes[each.column], 0.0)
        if not passed_on.any():
            continue
        slopes[each.column] = slopes[each.column] - passed_on
        for other, slope in each.slopes.items():
            term = passed_on * slope[place]
            total = slopes.get(other, 0.0) + term
            slopes[other] = np.where(np.abs(total) > _CANCELLED * np.abs(term), total, 0.0)
    return {other: slope for other, slope in slopes.items() if slope.any()}
