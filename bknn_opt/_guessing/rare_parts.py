"""Parts of a sum that are nearly always zero, so that the sum seems to hold without them."""

from __future__ import annotations

import numpy as np

from bknn_opt._guessing.evidence import Evidence
from bknn_opt._guessing.formulas import Formula
from bknn_opt._guessing.observed import FEWEST_ROWS, Amount, side_by_side
from bknn_opt._guessing.search import Space

_SAMPLE = 200  # rows
_LOG_ODDS = 2.0  # that a part needs if no complete row shows it
_OFF = 3.0  # standard errors by which a part may miss what is left over for it


def with_unseen_parts(space: Space, evidence: Evidence) -> Evidence:
    """The sum with the parts that are zero in all the rows that have every other part.

    No fit could find those.
    """
    evidence = _adding(space, evidence, _matching_exceptions(space, evidence))
    evidence = _without_unseen_indicators(evidence)
    numbers = [each for each in space.amounts if each.kind == "number"]
    unseen = [each for each in numbers if _is_unseen(each, evidence)]
    terms = {
        amount: sign
        for amount in unseen
        for sign in (1.0, -1.0)
        if amount not in evidence.formula.amounts
        and _log_ratio(evidence, amount, sign) > _LOG_ODDS + np.log(len(unseen))
    }
    return _adding(space, evidence, terms)


def _is_unseen(amount: Amount, evidence: Evidence) -> bool:
    return not amount.nonzero[evidence.rows].any()


def _adding(space: Space, evidence: Evidence, new: dict[Amount, float]) -> Evidence:
    if not new:
        return evidence
    formula = evidence.formula
    terms = dict(zip(formula.amounts[1:], formula.slopes, strict=True)) | new
    amounts = sorted(terms, key=space.amounts.index)
    slopes = np.array([terms[each] for each in amounts])
    return Evidence.of(formula._replace(amounts=[formula.amounts[0], *amounts], slopes=slopes))


def _matching_exceptions(space: Space, evidence: Evidence) -> dict[Amount, float]:
    """Each column that is just what the sum lacks wherever it is not zero, with its sign."""
    wrong = np.flatnonzero(~evidence.exact)[:_SAMPLE]
    residual = evidence.residual[wrong]
    noise = evidence.noise[wrong]
    values = side_by_side(space.amounts, evidence.rows[wrong]).T
    terms = {}
    matches = np.sum((np.abs(np.abs(values) - np.abs(residual)) <= noise), axis=1)
    for column in np.argsort(-matches, kind="stable")[: np.count_nonzero(matches)]:
        amount = space.amounts[column]
        given = np.count_nonzero(amount.nonzero[evidence.rows])
        for sign in (1.0, -1.0):
            fits = np.abs(residual - sign * values[column]) <= noise
            if amount not in evidence.formula.amounts and 2 * fits.sum() >= given:
                terms[amount] = sign
                residual[fits] = np.nan
    return terms


def _without_unseen_indicators(evidence: Evidence) -> Evidence:
    """An indicator can match a few exceptions by chance, so it needs other support."""
    formula = evidence.formula
    kept = [each for each in formula.amounts if not (each.coarse and _is_unseen(each, evidence))]
    if not formula.adds_to_constant or not 1 < len(kept) < len(formula.amounts):
        return evidence
    return Evidence.of(formula._replace(amounts=kept, slopes=formula.slopes[: len(kept) - 1]))


def _log_ratio(evidence: Evidence, amount: Amount, sign: float) -> float:
    """The log likelihood ratio that a column is a term, if it is zero in all complete rows.

    Only incomplete rows can then tell. Where the column is not zero, the observed terms leave more
    over than they do in the complete rows, by about its value. And the sum fails only where the
    column is missing.
    """
    if np.sum(amount.values[evidence.rows[evidence.exact]] == 0) < FEWEST_ROWS:
        return 0.0
    missing = np.isnan(amount.values[evidence.rows])
    wrong = ~evidence.exact
    support = 0.0
    if wrong.any() and (missing & (sign * evidence.residual > 0))[wrong].all():
        support = -wrong.sum() * np.log(missing.mean())

    formula = evidence.formula
    rows = np.flatnonzero(amount.nonzero)[:_SAMPLE]
    own = _terms(formula, side_by_side(formula.amounts, rows))
    usual = _terms(formula, evidence.values[evidence.exact][: 10 * _SAMPLE]) @ ~np.isnan(own).T
    spread = usual.std(axis=0)
    telling = spread > 0
    excess = ((np.nansum(own, axis=1) - usual.mean(axis=0)) / spread)[telling]
    # What a part takes of a fixed total, it takes from the missing terms too.
    share = usual.mean(axis=0) / formula.constant if formula.adds_to_constant else 1.0
    size = (sign * share * amount.values[rows] / spread)[telling]
    # The excess of a skewed term can be far out by itself, so it must also be of the right size.
    if abs((excess - size) @ size) > max(_OFF * np.linalg.norm(size), size @ size / 2):
        return 0.0
    return float(support + excess @ size - size @ size / 2)


def _terms(formula: Formula, values: np.ndarray) -> np.ndarray:
    """(rows, columns) what each column adds to the residual."""
    return np.asarray(values * np.r_[1.0, -formula.slopes])


def rare_part(space: Space, evidence: Evidence) -> int | None:
    """A column that is zero where the formula holds, and not where it fails."""
    wrong = evidence.rows[~evidence.close][:_SAMPLE]
    if space.logs or not len(wrong) or not evidence.close.any():
        return None
    in_wrong, in_right = (
        np.mean(np.abs(side_by_side(space.amounts, rows)) > 0, axis=0)
        for rows in (wrong, evidence.rows[evidence.close][:_SAMPLE])
    )
    in_wrong[in_right > 0.02] = 0.0
    in_wrong[[space.amounts.index(each) for each in evidence.formula.amounts]] = 0.0
    return int(in_wrong.argmax()) if in_wrong.any() else None
