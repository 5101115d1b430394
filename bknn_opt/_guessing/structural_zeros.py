"""Which empty cells of a two-way table are impossible, and not merely unlikely.

Independence is too weak a null hypothesis, since correlation empties the corners of a table. A
cell must be expected to hold many rows even if the levels are slices of two correlated normals.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

_CORRELATIONS = np.array([0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.86, 0.9, 0.93, 0.96, 0.98, 0.995])
_NESTED = 0.98  # the correlation that a nesting must be too tidy for
_NODES = (np.arange(12) + 0.5) / 12


def is_nested(counts: np.ndarray, needed: float) -> bool:
    """Whether each column of the table lies within one row, beyond chance. No margin is zero."""
    if np.count_nonzero(counts) > counts.shape[1]:
        return False
    counts = counts[:, np.argsort(counts.argmax(axis=0), kind="stable")]
    # The first row of a minor level lies in one group whatever the truth.
    sizes = counts.sum(axis=0)
    repeats = sizes - 1
    if repeats.sum() < needed:
        return False
    astray = np.sum(_shares(counts.T, _NESTED), axis=1, where=counts.T == 0) * sizes.sum() / sizes
    return bool(-repeats @ np.log1p(-np.minimum(astray, 0.9)) >= needed)


def impossible(counts: np.ndarray, needed: float, related: Callable[[], float]) -> np.ndarray:
    """The empty cells that should have had `needed` rows. No margin is zero.

    `related` gives a correlation to assume, for a table that cannot tell its own.
    """
    independent = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    # Where the other cells of its row or column thin out, a cell has no sharp edge.
    fullness = np.where(counts > 0, (counts + np.sqrt(counts)) / independent, 1).clip(max=1)
    expected = independent * np.minimum.outer(fullness.min(axis=1), fullness.min(axis=0))
    if not _enough(counts, expected, needed).any():
        return np.zeros(counts.shape, np.bool_)
    cells = _latent_order(counts, independent)
    ordered = counts[cells]
    rho = related() if _is_staircase(ordered) else _likeliest_correlation(ordered)
    expected[cells] = np.minimum(expected[cells], counts.sum() * _shares(ordered, rho))
    return _enough(counts, expected, needed)


def expected_below_diagonal(low: np.ndarray, high: np.ndarray) -> float:
    """The rows with low > high that two coarse columns should have, as slices of normals."""
    rows, row = np.unique(low, return_inverse=True)
    columns, column = np.unique(high, return_inverse=True)
    counts = np.zeros((len(rows), len(columns)))
    np.add.at(counts, (row, column), 1)
    shares = _shares(counts, _likeliest_correlation(counts))
    return float(len(low) * shares[rows[:, None] > columns].sum())


def _enough(counts: np.ndarray, expected: np.ndarray, needed: float) -> np.ndarray:
    """Empty cells that expect enough alone, or together for a level that has only one partner."""
    empty = counts == 0
    lost = expected * empty
    found = lost >= needed
    for axis in (0, 1):
        confined = np.sum(~empty, axis=axis, keepdims=True) == 1
        found |= empty & confined & (lost.sum(axis=axis, keepdims=True) >= 1.5 * needed)
    return found


def _latent_order(counts: np.ndarray, independent: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rows and columns in the order of the first axis of a correspondence analysis."""
    u, _, vt = np.linalg.svd((counts - independent) / np.sqrt(independent), full_matrices=False)
    rows = u[:, 0] / np.sqrt(counts.sum(axis=1))
    columns = vt[0] / np.sqrt(counts.sum(axis=0))
    return np.ix_(*(np.argsort(each.round(12), kind="stable") for each in (rows, columns)))


def _is_staircase(counts: np.ndarray) -> bool:
    """Whether no two rows of the data are in opposite orders: the likeliest correlation is 1."""
    return bool((np.diff(np.nonzero(counts)[1]) >= 0).all())


def _likeliest_correlation(counts: np.ndarray) -> float:
    """The highest that is about as likely as any."""
    shares = np.array([_shares(counts, rho) for rho in _CORRELATIONS])
    fits = np.sum(counts * np.log(shares + 1e-12), axis=(1, 2))
    return float(_CORRELATIONS[fits >= fits.max() - 1][-1])


def _shares(counts: np.ndarray, rho: float) -> np.ndarray:
    """The cells' probabilities if the margins are slices of normals with this correlation."""
    rows = counts.sum(axis=1) / counts.sum()
    cuts = ndtri(np.r_[0, counts.sum(axis=0).cumsum()] / counts.sum())
    points = ndtri(rows.cumsum()[:, None] - rows[:, None] * _NODES)
    below = ndtr((cuts - rho * points[:, :, None]) / np.sqrt(1 - rho**2)).mean(axis=1)
    return rows[:, None] * np.diff(below, axis=1)
