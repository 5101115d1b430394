"""The range of an unknown by linear programming, where elimination would grow too large.

Rows share no unknown, so one program holds many of them, and its optimum is that of each.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bknn_opt._compute.parallel import spans
from bknn_opt._relations.linear_limit import LinearLimit, Range
from bknn_opt._rules.terms import Key
from bknn_opt.errors import SolverError

_ROWS_AT_ONCE = 300
# Each row's limits are scaled to this size, since the solver's tolerances are absolute.
_SIZE = 1e4
_TOLERANCE = 1e-6
_BOX = 1e9  # keeps the program bounded
_OPEN = 1e7  # an end beyond this is set by the box alone


def range_by_programs(
    key: Key | None, constraints: Sequence[LinearLimit], unknown: Mapping[Key, np.ndarray], n: int
) -> Range:
    """The limits of the `constraints` already allow for the values that are known."""
    keys = list(unknown)
    sides = [(each, sign) for each in constraints for sign in ((1, -1) if each.equal else (1,))]
    slopes = np.array([[sign * each.slopes.get(k, 0.0) for k in keys] for each, sign in sides])
    limits = np.column_stack([sign * each.limit for each, sign in sides])
    slack = np.max([np.where(np.isnan(each.limit), 0, each.slack) for each in constraints], axis=0)
    lacks = np.column_stack([unknown[each] for each in keys])
    scale = np.nan_to_num(np.abs(limits)).max(axis=1) / _SIZE
    scale[scale == 0] = 1.0
    target = keys.index(key) if key and key in unknown else None
    found = [
        _solved(slopes, limits[rows] / scale[rows, None], lacks[rows], target)
        for rows in spans(n, _ROWS_AT_ONCE)
    ]
    miss, low, high = np.hstack(found) * scale
    conflict = miss > slack + _TOLERANCE * scale
    point = high - low <= _TOLERANCE * scale
    value = np.where(point, low, np.nan)
    low = np.where(point, -np.inf, low)
    high = np.where(point, np.inf, high)
    # The programs have widened every limit by the row's miss already.
    return Range(value, low, high, np.zeros(n), np.zeros(n), conflict)


def _solved(
    slopes: np.ndarray, limits: np.ndarray, lacks: np.ndarray, target: int | None
) -> np.ndarray:
    """(3, rows) the least by which some constraint is missed, and then the target's two ends."""
    from scipy import sparse

    n = len(limits)
    holds = ~np.isnan(limits).ravel()
    matrix = sparse.kron(sparse.eye(n), sparse.csr_matrix(slopes), "csr")[holds][:, lacks.ravel()]
    of_row = sparse.kron(sparse.eye(n), np.ones((len(slopes), 1)), "csr")[holds]
    limit = limits.ravel()[holds]
    size = matrix.shape[1]
    costs = np.append(np.zeros(size), np.ones(n))
    miss = _minimum(
        costs, sparse.hstack([matrix, -of_row]), limit, [(None, None)] * size + [(0, None)] * n
    )[size:]
    found = np.array([miss, np.full(n, -np.inf), np.full(n, np.inf)])
    if target is not None:
        is_target = (lacks.nonzero()[1] == target) * 1.0
        bounds = [(-_BOX, _BOX) if each else (None, None) for each in is_target]
        limit = limit + of_row @ miss
        for end, sign in ((1, 1), (2, -1)):
            values = _minimum(sign * is_target, matrix, limit, bounds)[is_target > 0]
            found[end] = np.where(np.abs(values) < _OPEN, values, found[end])
    return found


def _minimum(costs: np.ndarray, matrix: Any, limit: np.ndarray, bounds: list[Any]) -> np.ndarray:
    from scipy.optimize import linprog

    solved = linprog(costs, matrix, limit, bounds=bounds)
    if not solved.success:
        raise SolverError(f"The limits that the rules set could not be found: {solved.message}")
    return solved.x
