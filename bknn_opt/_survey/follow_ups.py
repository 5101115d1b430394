"""Correct the chances of a filter question when follow-ups prove its answer for some recipients.

Under a rule such as `missing(worth) or owns == 1`, whoever gave a worth is an owner, so the other
recipients are owners less often. Let p be the share of owners among similar respondents, and a the
share of similar recipients who are proved owners. The rest must be owners with the chance
(p - a) / (1 - a), or there would be too many.

With several such rules, an *outcome* is one combination of their conditions being true or false.
Each recipient's chances of the outcomes that its rules allow are raked to the predicted chances.
Matching alone would give the chances before raking. To make up the difference, some recipients are
picked at random and assigned an outcome, which their donors must then have.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._prediction.features import Matrix
from bknn_opt._prediction.fits import cross_fit
from bknn_opt._rules.terms import Term, Values, joined
from bknn_opt._table.columns import split_by
from bknn_opt._table.grouping import OtherWave

_LEAST_CHANCE = 0.002  # raking cannot move a chance of zero
_RAKINGS = 200
_TABLE_RAKINGS = 30
_TINY = 1e-9
_GOLDEN = (5**0.5 - 1) / 2


class FilterEdit(NamedTuple):
    """The rule `uninformative or condition`."""

    uninformative: Term  # the follow-up says nothing about this row
    condition: Term  # what it otherwise proves of the target
    context: list[Term]  # its parts that are about other columns, such as `age >= 16`


class AssignedOutcomes(NamedTuple):
    outcome: np.ndarray  # (N,) the number of the outcome that a recipient was assigned, or -1
    terms: list[list[Term]]  # for each outcome, the conditions that make it


def filter_edits(
    rules: Sequence[Term], target: Hashable, predictors: Collection[Hashable]
) -> list[FilterEdit]:
    """The rules that bind the target unless some column that does not predict it is missing."""
    found = []
    for rule in (part for each in rules for part in _by_wave(each)):
        parts = list(rule.joined_by("or"))
        binding = [each for each in parts if target in each.columns or each.uses("donor")]
        uninformative = [each for each in parts if each not in binding]
        tests_missing = [each for each in uninformative if each.uses("missing")]
        if binding and any(each.columns.isdisjoint(predictors) for each in tests_missing):
            own = rule.completed({target: None})
            pieces = [piece for part in own.joined_by("or") for piece in part.own_parts()]
            context = [each for each in pieces if each.columns <= set(predictors)]
            found.append(FilterEdit(joined("or", uninformative), joined("or", binding), context))
    return found


def _by_wave(rule: Term) -> list[Term]:
    """A rule that names the previous wave is two: one for each of the waves that it binds."""
    has_waves = any(isinstance(name, OtherWave) for name in rule.columns)
    return list(rule.joined_by("and")) if has_waves else [rule]


def assign_outcomes(
    edits: Sequence[FilterEdit],
    values: Values,
    matrix: Matrix,
    lacks: np.ndarray,
    d: np.ndarray,
    rng: np.random.Generator,
) -> AssignedOutcomes:
    """`matrix` is complete, and covers the rows where the target is asked."""
    rows = matrix.rows
    receives = lacks[rows]

    def at_rows(terms: Iterable[Term]) -> np.ndarray:
        columns = [np.broadcast_to(t.evaluate(values, rows, rows), rows.shape) for t in terms]
        return np.column_stack([np.zeros((len(rows), 0)), *columns])

    uninformative = at_rows(each.uninformative for each in edits) != 0
    given = at_rows(each.condition for each in edits) != 0
    outcomes = np.unique(given[~receives], axis=0)
    allowed = (uninformative[:, None] | outcomes).all(axis=2)
    has = (given[:, None] == outcomes).all(axis=2)

    # Where the follow-up is not asked anyway, its being missing says nothing. So rows are
    # grouped by the other conditions for asking it.
    context = np.nan_to_num(at_rows(term for each in edits for term in each.context), nan=-1)
    context = context[:, np.isin(context, (-1, 0, 1)).all(axis=0)]
    assigned = np.zeros(allowed.shape)
    for same_context in split_by(context):
        responds = ~receives[same_context]
        recipients = same_context[~responds]
        seen = np.flatnonzero(has[same_context[responds]].any(axis=0))
        cells = np.ix_(recipients, seen)
        if len(seen) < 2 or allowed[cells].all():
            continue
        y = has[np.ix_(same_context, seen)].astype(float)
        of_context = matrix._replace(x=matrix.x[:, same_context])
        of_recipients = matrix._replace(x=matrix.x[:, recipients])
        weights = d[rows[recipients]]
        with single_threaded_blas():
            predicted = _chances(of_context, y, responds)
            assigned[cells] = _to_assign(of_recipients, predicted, allowed[cells], weights)

    outcome = np.full(len(lacks), -1)
    outcome[rows[receives]] = _picked(assigned[receives], d[rows[receives]], rng)
    return AssignedOutcomes(outcome, [_conditions_of(each, edits) for each in outcomes])


def _conditions_of(outcome: np.ndarray, edits: Sequence[FilterEdit]) -> list[Term]:
    """Each edit's condition, negated where the outcome has it false."""
    return [
        edit.condition if holds else Term("not", (edit.condition,))
        for edit, holds in zip(edits, outcome, strict=True)
    ]


def _chances(matrix: Matrix, y: np.ndarray, responds: np.ndarray) -> np.ndarray:
    """The share of each outcome among respondents with about the same prediction as a recipient."""
    from scipy.optimize import isotonic_regression

    chances = []
    for own, prediction in zip(y.T, cross_fit(matrix, y, responds)[0].T, strict=True):
        points, point, counts = np.unique(
            prediction[responds], return_inverse=True, return_counts=True
        )
        curve = isotonic_regression(np.bincount(point, own[responds]) / counts, weights=counts).x
        chances.append(np.interp(prediction[~responds], points, curve))
    return _shares(np.maximum(np.column_stack(chances), _LEAST_CHANCE))


def _to_assign(
    matrix: Matrix, predicted: np.ndarray, allowed: np.ndarray, d: np.ndarray
) -> np.ndarray:
    """Each recipient's chance to be assigned each outcome. `matrix` holds only the recipients."""
    allowed = allowed | ~allowed.any(axis=1, keepdims=True)  # such a row has no donor anyway
    matched = _shares(predicted * allowed)
    totals = d @ predicted
    wanted = _given_predictors(matrix, predicted, allowed, _raked(matched, d, totals))
    wanted = _raked(wanted, d, totals)
    # As many as possible are left to the matching, which needs no model to be right.
    unassigned = np.where(allowed, wanted / np.where(allowed, matched, 1), np.inf).min(axis=1)
    return np.maximum(wanted - unassigned[:, None] * matched, 0)


def _given_predictors(
    matrix: Matrix, predicted: np.ndarray, allowed: np.ndarray, raked: np.ndarray
) -> np.ndarray:
    """The chances if follow-ups are answered more often by some kinds of people than by others.

    The *evidence* of a row is the set of outcomes that it allows. Its chance follows from the
    chances `raked` over all recipients, plus a fit to what those leave unexplained. Then each
    recipient's table of evidence by outcome is raked to both of its margins.
    """
    kinds, kind = np.unique(allowed, axis=0, return_inverse=True)
    shows = kind.reshape(-1, 1) == np.arange(len(kinds))
    given_outcome = _shares(raked.T @ shows + _TINY * kinds.T + _TINY**2).T  # (evidence, outcomes)
    table = predicted[:, None] * given_outcome * kinds
    evidence = table.sum(axis=2)
    evidence += cross_fit(matrix, shows - evidence, np.ones(len(shows), np.bool_))[0]
    evidence = _shares(np.maximum(evidence, _LEAST_CHANCE))
    for _ in range(_TABLE_RAKINGS):
        table *= (predicted / np.maximum(table.sum(axis=1), _TINY))[:, None]
        table *= (evidence / table.sum(axis=2))[:, :, None]
    return _shares(table[shows])


def _raked(chances: np.ndarray, d: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Scale each outcome's odds until the weighted totals are `totals`, as far as zeros allow."""
    for _ in range(_RAKINGS):
        reached = d @ chances
        if np.allclose(reached, totals, rtol=1e-4, atol=0):
            break
        chances = _shares(chances * totals / np.maximum(reached, _TINY * totals))
    return chances


def _picked(chances: np.ndarray, d: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An outcome for each row, or -1 with the chance that is left.

    Evenly spread uniforms keep the number of each close to its expectation.
    """
    ends = chances.cumsum(axis=1)
    order = np.lexsort((d, *ends.T))
    uniforms = np.empty(len(order))
    uniforms[order] = (rng.random() + _GOLDEN * np.arange(len(order))) % 1
    drawn = (ends <= uniforms[:, None]).sum(axis=1)
    return np.where(drawn < chances.shape[1], drawn, -1)


def _shares(parts: np.ndarray) -> np.ndarray:
    return parts / parts.sum(axis=1, keepdims=True)
