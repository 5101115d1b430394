"""Donors for a class that has too few, from the next wider class that has enough."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bknn_opt._neighbours import inverse_sd
from bknn_opt._step import Step, largest_k
from bknn_opt._survey.matching import Matching
from bknn_opt._survey.pools import EditRules
from bknn_opt._survey.roles import Roles
from bknn_opt._table.columns import MISSING, encode, group_rows

_MOST_BORROWED = 2_000_000  # rows, over all classes; beyond it each takes only those nearby


class _Lender(NamedTuple):
    """A wider class, or several if the borrower is itself merged from several."""

    dropped: int  # the number of class columns dropped from the right, less one
    codes: tuple[int, ...]


def borrowed_rows(
    step: Step, roles: Roles, matching: Matching, rules: EditRules, classes: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """For the rows of each class, the respondents of other classes that it may use too."""
    none = np.zeros(0, np.int64)
    if step.min_donors is None or not step.classes:
        return [none] * len(classes)
    wider = _WiderClasses(step, roles, matching, rules)
    lenders = [wider.lender_for(rows, step.min_donors) for rows in classes]
    most = None
    if sum(len(wider.respondents(each)) for each in lenders if each) > _MOST_BORROWED:
        most = max(largest_k(step), step.min_donors)
    pairs = zip(classes, lenders, strict=True)
    return [wider.lent(rows, lender, most) if lender else none for rows, lender in pairs]


class _WiderClasses:
    def __init__(self, step: Step, roles: Roles, matching: Matching, rules: EditRules) -> None:
        self._roles = roles
        self._variables = matching.variables
        self._rules = rules
        self._codes = [
            group_rows(roles.values.table, step.classes[:size], "classes", if_missing=MISSING)[0]
            for size in reversed(range(len(step.classes)))
        ]
        # Many small classes ask about the same few lenders.
        self.respondents = cache(self._respondents)
        self._donors = cache(self._count_donors)
        self._tree = cache(self._build_tree)

    def lender_for(self, rows: np.ndarray, least: int) -> _Lender | None:
        """The narrowest class with `least` donors for each recipient and one that the rules allow.

        None if the class itself will do.
        """
        roles = self._roles
        lacks = roles.lacks[rows]
        receives = lacks.any(axis=1)
        if not receives.any():
            return None
        patterns = list(map(tuple, np.unique(lacks[receives], axis=0).tolist()))
        fewest = min(roles.may_donate(rows, list(needs)).sum() for needs in patterns)
        unserved = self._rules.without_donor(rows[receives], rows)
        if len(unserved):  # borrowing cannot help those whom no donor in the file suits
            hopeless = self._rules.without_donor(unserved, np.flatnonzero(roles.scope))
            unserved = np.setdiff1d(unserved, hopeless)
        lender = None
        for dropped, codes in enumerate(self._codes):
            if fewest >= least and not len(unserved):
                break
            lender = _Lender(dropped, tuple(np.unique(codes[rows]).tolist()))
            fewest = min(self._donors(lender, needs) for needs in patterns)
            unserved = self._rules.without_donor(unserved, self.respondents(lender))
        return lender

    def lent(self, rows: np.ndarray, lender: _Lender, most: int | None) -> np.ndarray:
        """The lender's respondents outside the class, or the `most` nearest to each recipient."""
        offered = self.respondents(lender)
        if most is not None and most < len(offered):
            tree, centre, scale = self._tree(lender)
            points = encode(self._variables, rows[self._roles.lacks[rows].any(axis=1)])
            _, nearest = tree.query(np.nan_to_num((points - centre) * scale), most)
            offered = offered[np.unique(nearest)]
        return np.setdiff1d(offered, rows, assume_unique=True)

    def _respondents(self, lender: _Lender) -> np.ndarray:
        inside = np.isin(self._codes[lender.dropped], lender.codes)
        return np.flatnonzero(inside & self._roles.complete & self._roles.responds.any(axis=1))

    def _count_donors(self, lender: _Lender, needs: tuple[bool, ...]) -> int:
        return int(self._roles.may_donate(self.respondents(lender), list(needs)).sum())

    def _build_tree(self, lender: _Lender) -> tuple[Any, np.ndarray, np.ndarray]:
        from scipy.spatial import cKDTree

        z = encode(self._variables, self.respondents(lender))
        centre = np.nanmean(z, axis=0)
        scale = inverse_sd(z)
        return cKDTree(np.nan_to_num((z - centre) * scale)), centre, scale
