"""The equality among some columns that most rows obey, with only the columns that it needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bknn_opt._guessing.observed import FEWEST_ROWS, side_by_side
from bknn_opt._guessing.search import Space

_SAMPLE = 800
_MAJORITY = 0.6  # of the rows, which must fit
_MOST_ROUNDS = 25
_NEEDED = 4.0  # the t statistic of a column that stays
_LEAST_ERROR = 1e-11  # in typical deviations: what least squares can resolve


class Plane(NamedTuple):
    """Rows that lie on Σ slope × column = constant, up to their rounding."""

    columns: list[int]  # of the space
    slopes: np.ndarray
    values: np.ndarray  # (rows, columns), transformed
    errors: np.ndarray  # (rows,), how far each row may be off

    def solved_for(self, left: int) -> tuple[np.ndarray, np.ndarray]:
        """The other columns' slopes and then the intercept, and a root of their covariance."""
        others = np.delete(self.values, left, axis=1)
        weights = abs(self.slopes[left]) / self.errors
        design = np.column_stack([others, np.ones(len(others))]) * weights[:, None]
        y = self.values[:, left] * weights
        norms = np.linalg.norm(design, axis=0)
        u, singular, vt = np.linalg.svd(design / norms, full_matrices=False)
        root = vt.T / np.maximum(singular, 1e-15) / norms[:, None]
        estimate = root @ (u.T @ y)
        spread = np.linalg.norm(y - design @ estimate) / np.sqrt(len(y) - design.shape[1])
        return estimate, root * max(spread, 1e-9)


def fit(space: Space, columns: Sequence[int], also: np.ndarray | None = None) -> Plane | None:
    """The plane of the first column on the others. The rows `also` are sure to be looked at."""
    columns = list(columns)
    while len(columns) > 1:
        values = _sample(space, columns, also)
        if len(values) < max(FEWEST_ROWS, len(columns) + 6):
            return None
        amounts = [space.amounts[column] for column in columns]
        errors = np.abs(values) * [each.noise for each in amounts]
        errors += [each.slack for each in amounts]
        if space.logs:
            errors /= np.abs(values)
        values = space.transformed(values)
        scale = space.scale[columns]
        scores = (values - space.centre[columns]) / scale
        found = _majority_fit(scores, errors / scale + _LEAST_ERROR * (1 + np.abs(scores)))
        if found is None:
            return None
        slopes, allowed, close = found
        needed = _needed(scores[close], allowed[close])
        if len(needed) == len(columns):
            return Plane(columns, slopes / scale, values[close], allowed[close])
        # Fewer columns have more complete rows.
        columns = [columns[place] for place in needed]
    return None


def _sample(space: Space, columns: list[int], also: np.ndarray | None) -> np.ndarray:
    """Complete rows, with only two that are all zero, since any slopes fit those."""
    amounts = [space.amounts[column] for column in columns]
    rows = np.flatnonzero(space.seen[:, columns].all(axis=1))
    if also is not None:
        rows = np.r_[also[: _SAMPLE // 10], np.setdiff1d(rows, also)]
    values = side_by_side(amounts, rows[: 10 * _SAMPLE])
    values = values[~np.isnan(space.transformed(values)).any(axis=1)]
    zero = ~values.any(axis=1)
    return values[~zero | (zero.cumsum() <= 2)][:_SAMPLE]


def _majority_fit(
    scores: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Slopes, each row's allowed error, and the rows that fit; by reweighted least squares."""
    design = np.column_stack([scores[:, 1:], np.ones(len(scores))])
    y = scores[:, 0]
    shrink = 1 / np.sqrt(1 + np.mean(scores**2, axis=1))
    weights = shrink
    # A fit can pass through as many rows as it has columns, so those prove nothing.
    place = int(_MAJORITY * len(y) + (1 - _MAJORITY) * design.shape[1])
    last = np.inf
    for _ in range(_MOST_ROUNDS):
        fitted = np.linalg.lstsq(design * weights[:, None], y * weights)[0]
        slopes = np.r_[1.0, -fitted[:-1]]
        residual = np.abs(y - design @ fitted)
        allowed = errors @ np.abs(slopes)
        close = residual <= 1.5 * allowed
        size = np.partition(residual * shrink, place)[place]
        settled = not size < 0.93 * last
        if close.all() or settled:
            break
        last = size
        weights = shrink / (1 + (residual / (2 * size / shrink + allowed)) ** 2)
    return (slopes, allowed, close) if close.sum() > place else None


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """A square matrix with the same cross products."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _needed(scores: np.ndarray, allowed: np.ndarray) -> list[int]:
    """The first column, and the others that are left after backward elimination."""
    rows = np.column_stack([scores, np.ones(len(scores))]) / allowed[:, None]
    norms = np.linalg.norm(rows, axis=0) + 1e-100
    # The added rows give collinear columns large errors, so that they leave one by one.
    factor = _triangle(np.vstack([rows / norms, 1e-12 * np.eye(len(norms))]))
    kept = list(range(1, scores.shape[1]))
    while kept:
        triangle = _triangle(factor[:, [*kept, -1, 0]])
        inverse = np.linalg.inv(triangle[:-1, :-1])
        spread = abs(triangle[-1, -1]) / np.sqrt(len(rows) - len(kept) - 1)
        errors = np.linalg.norm(inverse, axis=1) * max(spread, 1e-11)
        strength = np.abs(inverse @ triangle[:-1, -1] / errors)[:-1]
        if strength.min() >= _NEEDED:
            break
        del kept[int(strength.argmin())]
    return [0, *kept]
