"""The limits that linear rules leave, against a linear program solved for each row."""

import numpy as np
import pytest
from scipy.optimize import linprog

from bknn_opt._relations import elimination
from bknn_opt._relations.linear_limit import LinearLimit

KEYS = [(name, "value") for name in "abcdef"]
ROWS = 12


def random_system(seed):
    """Slopes, limits and kinds, and rows that lack the first column and some others."""
    rng = np.random.default_rng(seed)
    slopes = rng.choice([0, 0, 1, -1, 2, 0.5], (7, len(KEYS)))
    slopes[~slopes.any(axis=1), 0] = 1
    equal = np.arange(7) < rng.integers(0, 3)
    point = rng.integers(-5, 6, len(KEYS))
    limits = slopes @ point + np.where(equal, 0, rng.integers(0, 9, 7))
    values = point + rng.integers(-1, 2, (ROWS, len(KEYS))) * 1.0
    values[rng.random(values.shape) < 0.6] = np.nan
    values[:, 0] = np.nan
    return slopes, limits, equal, values


def by_program(slopes, limits, equal, row):
    """The least and the greatest value of the first column, or None if there is none."""
    bounds = [(None, None) if np.isnan(value) else (value, value) for value in row]
    system = slopes[~equal], limits[~equal], slopes[equal], limits[equal], bounds
    if linprog(np.zeros(len(row)), *system).status == 2:
        return None
    ends = []
    for sign in (1, -1):
        solved = linprog(sign * np.eye(len(row))[0], *system)
        ends.append(solved.x[0] if solved.status == 0 else -sign * np.inf)
    return ends


@pytest.mark.parametrize("budget", [10**6, -100], ids=["elimination", "one program"])
@pytest.mark.parametrize("seed", range(12))
def test_each_row_gets_the_range_that_its_own_program_gives(seed, budget, monkeypatch):
    monkeypatch.setattr(elimination, "_ALWAYS", budget)
    slopes, limits, equal, values = random_system(seed)
    constraints = [
        LinearLimit(
            {key: slope for key, slope in zip(KEYS, own, strict=True) if slope},
            bool(is_equal),
            np.full(ROWS, float(limit)),
            np.full(ROWS, 1e-9),
        )
        for own, limit, is_equal in zip(slopes, limits, equal, strict=True)
    ]
    found = elimination.range_of(KEYS[0], constraints, dict(zip(KEYS, values.T, strict=True)), ROWS)
    ends = found.value, found.low, found.high, found.conflict
    for row, value, low, high, conflict in zip(values, *ends, strict=True):
        expected = by_program(slopes, limits, equal, row)
        assert conflict == (expected is None)
        if expected:
            ends = [low, high] if np.isnan(value) else [value, value]
            np.testing.assert_allclose(ends, expected, atol=1e-7)
