"""A filter question whose follow-ups settle it for some recipients, and so say something of all.

A rule such as `missing(worth) or owns == 1` makes owners of those who gave a worth. The others are
then owners less often. If p is the share of owners among like respondents, and a the share so
proved among like recipients, the rest must get (p - a) / (1 - a), or there would be too many.

With several such rules, an *answer* is one combination of their conditions being true or false.
Each recipient's chances of the answers that its rules allow are raked to the predicted totals.
Matching alone would give the chances before raking. The difference is made up by steering some
recipients, picked at random, to donors with one answer.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._prediction.features import Matrix
from bknn_opt._prediction.fits import cross_fitted
from bknn_opt._rules.terms import Term, Values

_LEAST_CHANCE = 0.002  # raking cannot move a chance of zero
_RAKINGS = 200
_GOLDEN = (5**0.5 - 1) / 2


class Proof(NamedTuple):
    """The rule `silent or condition`."""

    silent: Term  # the follow-up says nothing about this row
    condition: Term  # what it otherwise proves of the target


class Steering(NamedTuple):
    answer: np.ndarray  # (N,) the number of the answer that a recipient is steered to, or -1
    terms: list[list[Term]]  # for each answer, the conditions that make it


def proofs_among(
    rules: Sequence[Term], target: Hashable, predictors: Collection[Hashable]
) -> list[Proof]:
    """The rules that bind the target unless some column that does not predict it is missing."""
    found = []
    for rule in rules:
        parts = list(rule.joined_by("or"))
        binding = [each for each in parts if target in each.columns or each.uses("donor")]
        silent = [each for each in parts if each not in binding]
        if binding and any(e.uses("missing") and e.columns.isdisjoint(predictors) for e in silent):
            found.append(Proof(_any_of(silent), _any_of(binding)))
    return found


def _any_of(terms: list[Term]) -> Term:
    return reduce(lambda one, other: Term("or", (one, other)), terms)


def steer(
    proofs: Sequence[Proof],
    values: Values,
    matrix: Matrix,
    lacks: np.ndarray,
    d: np.ndarray,
    rng: np.random.Generator,
) -> Steering | None:
    """`matrix` has no gaps, and covers the rows where the target is asked. None if no one is."""
    rows = matrix.rows
    receives = lacks[rows]
    recipients = rows[receives]

    def holds(term: Term, at: np.ndarray) -> np.ndarray:
        return np.broadcast_to(term.evaluate(values, at, at) != 0, at.shape)

    silent = np.column_stack([holds(each.silent, recipients) for each in proofs])
    given = np.column_stack([holds(each.condition, rows) for each in proofs])
    answers = np.unique(given[~receives], axis=0)
    allowed = (silent[:, None] | answers).all(axis=2)
    if allowed.all() or len(answers) < 2:
        return None
    allowed |= ~allowed.any(axis=1, keepdims=True)  # such a recipient has no donor anyway

    predicted = _chances(matrix, (given[:, None] == answers).all(axis=2) * 1.0, ~receives)
    matched = _shares(predicted * allowed)
    raked = _raked(matched, d[recipients], np.einsum("j,ja->a", d[recipients], predicted))
    # As many as possible are left to the matching, which needs no model to be right.
    unsteered = np.where(allowed, raked / np.where(allowed, matched, 1), np.inf).min(axis=1)
    steered = np.maximum(raked - unsteered[:, None] * matched, 0).cumsum(axis=1)

    # Evenly spread tickets keep the number that is steered close to its expectation.
    tickets = np.empty(len(recipients))
    order = np.lexsort((d[recipients], *steered.T))
    tickets[order] = (rng.random() + _GOLDEN * np.arange(len(order))) % 1
    drawn = (steered <= tickets[:, None]).sum(axis=1)
    answer = np.full(len(lacks), -1)
    answer[recipients] = np.where(drawn < len(answers), drawn, -1)
    terms = [
        [
            proof.condition if true else Term("not", (proof.condition,))
            for proof, true in zip(proofs, each, strict=True)
        ]
        for each in answers
    ]
    return Steering(answer, terms)


def _chances(matrix: Matrix, y: np.ndarray, responds: np.ndarray) -> np.ndarray:
    """The share of each answer among respondents with about the same prediction as a recipient."""
    from scipy.optimize import isotonic_regression

    with single_threaded_blas():
        predictions = cross_fitted(matrix, y, responds)
    chances = []
    for own, prediction in zip(y.T, predictions.T, strict=True):
        points, point, counts = np.unique(
            prediction[responds], return_inverse=True, return_counts=True
        )
        curve = isotonic_regression(np.bincount(point, own[responds]) / counts, weights=counts).x
        chances.append(np.interp(prediction[~responds], points, curve))
    return _shares(np.maximum(np.column_stack(chances), _LEAST_CHANCE))


def _raked(chances: np.ndarray, d: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Multiply each answer's odds by one factor, until the weighted totals are these, or as near
    as the zeros allow."""
    for _ in range(_RAKINGS):
        reached = np.einsum("j,ja->a", d, chances)
        if np.allclose(reached, totals, rtol=1e-4, atol=0):
            break
        chances = _shares(chances * totals / np.maximum(reached, 1e-12 * totals))
    return chances


def _shares(parts: np.ndarray) -> np.ndarray:
    return parts / parts.sum(axis=1, keepdims=True)
