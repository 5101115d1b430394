"""Proofs that linear inequalities have no solution.

They have none if and only if a sum of them with weights λ ≥ 0 has no column left and is false, as
1 ≤ 0 and 0 < 0 are (the theorems of Farkas and Motzkin). A linear program proposes the inequalities
to add. Its tolerances could mislead, so the weights are then found and checked in exact fractions.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from fractions import Fraction

import numpy as np

from bknn_opt._relations.propositions import Inequality, is_absurd

_SCALING_ROUNDS = 8
_LARGEST = 1e6  # of the scaled constants, in multiples of their median
_SLIGHT = Fraction(1, 10**6)  # a share of a column that rounded slopes could have left over
_MOST_ITERATIONS = 10_000


def contradictory(inequalities: Sequence[Inequality]) -> list[Inequality]:
    """Some of them that have no solution. None are given if no proof was found."""
    for places in _proposals(inequalities):
        some = [inequalities[place] for place in places]
        weights = _cancelling_weights(some)
        if weights and _is_robust(some, weights) and sum_is_absurd(some, weights):
            return some
    return []


def sum_is_absurd(inequalities: Sequence[Inequality], weights: Sequence[Fraction | int]) -> bool:
    """For positive weights under which the columns cancel."""
    pairs = list(zip(weights, inequalities, strict=True))
    total = sum(weight * each.constant for weight, each in pairs)
    if total < 0:
        return False
    noise = sum(weight * each.noise for weight, each in pairs)
    return is_absurd(total, noise, strict=any(each.strict for each in inequalities))


def _proposals(inequalities: Sequence[Inequality]) -> Iterator[np.ndarray]:
    """The places with λ > 0: for the largest constant, then the most weight on strict ones."""
    from scipy.optimize import linprog

    slopes, constants = _scaled(inequalities)
    strict = np.array([each.strict for each in inequalities], float)
    program = {
        "A_eq": np.vstack([slopes.T, np.ones(len(slopes))]),
        "b_eq": np.append(np.zeros(slopes.shape[1]), 1.0),
        "method": "highs-ds",  # a vertex has the fewest inequalities
        "options": {"maxiter": _MOST_ITERATIONS},
    }
    found = linprog(-constants, **program)
    if not found.success or found.fun > 1e-6:
        return
    yield np.flatnonzero(found.x > 1e-12)
    if strict.any():
        found = linprog(-strict, A_ub=-constants[None], b_ub=[0.0], **program)
        if found.success:
            yield np.flatnonzero(found.x > 1e-12)


def _scaled(inequalities: Sequence[Inequality]) -> tuple[np.ndarray, np.ndarray]:
    """The slopes (inequalities, columns) and the constants, in units that bring them near 1."""
    columns = list(dict.fromkeys(key for each in inequalities for key in each.slopes))
    place_of = {key: place for place, key in enumerate(columns)}
    matrix = np.zeros((len(inequalities), len(columns) + 1))
    for row, each in zip(matrix, inequalities, strict=True):
        row[-1] = each.constant
        for key, slope in each.direction:
            row[place_of[key]] = slope
    present = matrix != 0
    logs = np.log(np.abs(matrix), np.zeros(matrix.shape), where=present)
    for _ in range(_SCALING_ROUNDS):
        logs -= logs[:, :-1].mean(axis=1, where=present[:, :-1], keepdims=True)
        logs[:, :-1] -= logs[:, :-1].sum(axis=0, where=present[:, :-1]) / _counts(present[:, :-1])
    if present[:, -1].any():
        logs[:, -1] -= np.median(logs[present[:, -1], -1])
    # A bound such as 1e30 would drown the others, and says as much if it is merely large.
    logs[:, -1] = logs[:, -1].clip(max=np.log(_LARGEST))
    matrix = np.sign(matrix) * np.exp(logs.clip(max=30))
    return matrix[:, :-1], matrix[:, -1]


def _counts(present: np.ndarray) -> np.ndarray:
    return np.maximum(present.sum(axis=0), 1)


def _cancelling_weights(inequalities: Sequence[Inequality]) -> list[Fraction] | None:
    """Positive weights under which all columns cancel, by Gaussian elimination."""
    # Beside its slopes, a row notes how much it holds of each inequality, under that one's place.
    rows: list[dict[Hashable, Fraction]] = [
        {place: Fraction(1), **dict(each.slopes.items())} for place, each in enumerate(inequalities)
    ]
    for place, row in enumerate(rows):
        column = next((key for key in row if isinstance(key, tuple) and row[key]), None)
        if column is None:
            weights = [row.get(each, Fraction(0)) for each in range(len(rows))]
            return [each / max(weights) for each in weights] if min(weights) > 0 else None
        for later in rows[place + 1 :]:
            if factor := later.get(column, 0) / row[column]:
                for key, value in row.items():
                    later[key] = later.get(key, 0) - factor * value
    return None


def _is_robust(inequalities: Sequence[Inequality], weights: Sequence[Fraction]) -> bool:
    """Whether the proof stands without the last digits of the slopes.

    Two slopes that were meant to be equal may differ by rounding. A third inequality, with a tiny
    weight, could cancel that difference and so prove a contradiction that is not there.
    """
    terms: dict[Hashable, list[Fraction]] = {}
    for weight, each in zip(weights, inequalities, strict=True):
        for key, slope in each.slopes.items():
            terms.setdefault(key, []).append(abs(weight * slope))
    return all(min(column) >= _SLIGHT * max(column) for column in terms.values())
