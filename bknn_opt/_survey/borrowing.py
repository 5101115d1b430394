"""Donors for a class that has too few, from the next wider class that has enough."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from bknn_opt._neighbours import inverse_sd
from bknn_opt._problem import Pool
from bknn_opt._step import largest_k
from bknn_opt._survey.pools import narrow, split_by, without_donor
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import MISSING, encode, group_rows

_MOST_BORROWED = 2_000_000  # rows, over all classes; beyond it each takes only those nearby


def borrowed_rows(survey: Survey, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For the rows of each class, the respondents of other classes that it may use too."""
    step, none = survey.step, np.zeros(0, np.int64)
    if step.min_donors is None or not step.classes:
        return [none] * len(parts)
    levels = [
        group_rows(survey.work, step.classes[:size], "classes", gaps=MISSING)[0]
        for size in reversed(range(len(step.classes)))
    ]

    @cache
    def wider(level: int, codes: tuple[int, ...]) -> np.ndarray:
        return np.flatnonzero(
            np.isin(levels[level], codes) & survey.complete & survey.holds.any(axis=1)
        )

    @cache
    def donors(level: int, codes: tuple[int, ...], needs: tuple[bool, ...]) -> int:
        return int(survey.may_donate(wider(level, codes), list(needs)).sum())

    lenders: list[Any] = []
    everyone = np.flatnonzero(survey.scope)
    for rows in parts:
        lacks, lender = survey.lacks[rows], None
        patterns = set(map(tuple, np.unique(lacks[lacks.any(axis=1)], axis=0).tolist()))
        fewest = min(
            (survey.may_donate(rows, list(needs)).sum() for needs in patterns), default=np.inf
        )
        ruled_out = _ruled_out(survey, rows[lacks.any(axis=1)], rows)
        if len(ruled_out):  # borrowing cannot help those whom no donor in the file suits
            ruled_out = np.setdiff1d(ruled_out, _ruled_out(survey, ruled_out, everyone))
        for level, codes in enumerate(levels):
            if fewest < step.min_donors or len(ruled_out):
                lender = level, tuple(np.unique(codes[rows]).tolist())
                fewest = min(donors(*lender, needs) for needs in patterns)
                ruled_out = _ruled_out(survey, ruled_out, wider(*lender))
        lenders.append(lender)

    @cache
    def tree(*lender: Any) -> Any:
        from scipy.spatial import cKDTree

        z = encode(survey.distance, wider(*lender))
        centre, scale = np.nanmean(z, axis=0), inverse_sd(z)
        return cKDTree(np.nan_to_num((z - centre) * scale)), centre, scale

    def lent(rows: np.ndarray, lender: Any) -> np.ndarray:
        offered, k = wider(*lender), max(largest_k(step), step.min_donors or 0)
        if crowded and k < len(offered):
            index, centre, scale = tree(*lender)
            at = encode(survey.distance, rows[survey.lacks[rows].any(axis=1)])
            offered = offered[np.unique(index.query(np.nan_to_num((at - centre) * scale), k)[1])]
        return np.setdiff1d(offered, rows, assume_unique=True)

    crowded = sum(len(wider(*each)) for each in lenders if each) > _MOST_BORROWED
    return [lent(rows, each) if each else none for rows, each in zip(parts, lenders, strict=True)]


def _ruled_out(survey: Survey, recipients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those `recipients` to whom the rules leave no donor among the `rows`."""
    if not survey.rules or not len(recipients):
        return recipients[:0]
    pools = []
    for members in split_by(survey.lacks[recipients]):
        first = recipients[members[0]]
        pool = Pool(members, rows[survey.may_donate(rows, survey.lacks[first])], ())
        pools += narrow(pool, recipients, survey.rules_for(first), survey.rule_values)
    return recipients[without_donor(pools, recipients)]
