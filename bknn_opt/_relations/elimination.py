"""The values that linear constraints leave for one unknown, in many rows at once.

The other unknowns are eliminated in turn: by an equality where the row has one, and otherwise by
adding each upper bound to each lower one (Fourier and Motzkin). Rows differ in what they lack, but
the constraints that arise have few distinct slopes. So each is kept once, with a limit a row.
In a tangle of sums, such as a table with both margins, they are many, and `programs.py` takes over.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable

import numpy as np

from bknn_opt._relations.linear_limit import LinearLimit, Range
from bknn_opt._relations.programs import range_by_programs
from bknn_opt._rules.terms import Key, Values

_GROWTH = 10  # constraints that may be made for each one that is given
_ALWAYS = 300  # and this many in any case


class _TooMany(Exception):
    """Elimination has made more constraints than a linear program would cost."""


def range_of(key: Key | None, constraints: Iterable[LinearLimit], values: Values, n: int) -> Range:
    """`values` are NaN where they are unknown, as those of `key` must be. With no key, only the
    conflicts are of use."""
    unknown: dict[Key, np.ndarray] = {}
    given = []
    with np.errstate(all="ignore"):
        for each in constraints:
            unknown |= {k: np.isnan(values[k]) for k in each.slopes if k not in unknown}
            known = sum(s * np.where(unknown[k], 0, values[k]) for k, s in each.slopes.items())
            slopes = {k: slope for k, slope in each.slopes.items() if unknown[k].any()}
            limit = each.limit - known
            given.append(
                each._replace(slopes=slopes, limit=np.where(np.isinf(limit), np.nan, limit))
            )
        system = _Elimination(n, _ALWAYS + _GROWTH * len(given))
        try:
            for each in given:
                system.add(each)
            while (other := system.rarest(but=key)) is not None:
                system.eliminate(other, unknown[other])
        except _TooMany:
            return range_by_programs(key, given, unknown, n)
        return system.range()


class _Elimination:
    def __init__(self, n: int, budget: int) -> None:
        self._budget = budget
        self._by_slopes: dict[tuple[bool, frozenset[tuple[Key, float]]], LinearLimit] = {}
        self._conflict = np.zeros(n, np.bool_)

    def add(self, new: LinearLimit) -> None:
        """Of two with the same slopes, each row keeps the tighter."""
        self._budget -= 1
        if self._budget < 0:
            raise _TooMany
        if np.isnan(new.limit).all():
            return
        if not new.slopes:
            self._conflict |= (np.abs(new.limit) if new.equal else -new.limit) > new.slack
            return
        first = new.slopes[min(new.slopes, key=repr)]
        scale = first if new.equal else abs(first)
        slopes = {key: slope / scale for key, slope in new.slopes.items()}
        limit = new.limit / scale
        slack = new.slack / abs(scale)
        name = new.equal, frozenset((key, float(f"{s:.11g}")) for key, s in slopes.items())
        if old := self._by_slopes.get(name):
            if new.equal:
                self._conflict |= np.abs(limit - old.limit) > slack + old.slack
            tighter = slack < old.slack / 2 if new.equal else limit < old.limit
            replaces = np.isnan(old.limit) | (tighter & ~np.isnan(limit))
            limit = np.where(replaces, limit, old.limit)
            slack = np.where(replaces, slack, old.slack)
        self._by_slopes[name] = LinearLimit(slopes, new.equal, limit, slack)

    def rarest(self, but: Key | None) -> Key | None:
        """The column in the fewest constraints, whose elimination makes the fewest new ones."""
        counts = Counter(k for each in self._by_slopes.values() for k in each.slopes if k != but)
        return min(counts, key=counts.__getitem__, default=None)

    def eliminate(self, key: Key, unknown: np.ndarray) -> None:
        names = [name for name, each in self._by_slopes.items() if key in each.slopes]
        having = [self._by_slopes.pop(name) for name in names]
        for each in having:  # a known value is in the limit already
            slopes = {other: slope for other, slope in each.slopes.items() if other != key}
            self.add(each._replace(slopes=slopes).within(~unknown))
        equalities = [each for each in having if each.equal]
        equalities.sort(key=lambda each: each.slack.max() / abs(each.slopes[key]))  # exact first
        for pivot in equalities:
            rows = unknown & ~np.isnan(pivot.limit)
            if rows.any():
                for each in having:
                    if each is not pivot:
                        self.add(each.cancelling(key, pivot).within(rows))
                unknown = unknown & ~rows
        bounds = [each.within(unknown) for each in having if not each.equal]
        bounds = [each for each in bounds if not np.isnan(each.limit).all()]
        upper = [each for each in bounds if each.slopes[key] > 0]
        lower = [each for each in bounds if each.slopes[key] < 0]
        for one, other in itertools.product(upper, lower):
            self.add(one.cancelling(key, other))

    def range(self) -> Range:
        """Once a single column is left, whose slopes are then 1 or -1."""
        nowhere = np.full(len(self._conflict), np.nan)
        absent = LinearLimit({}, False, nowhere, nowhere)
        left = {(each.equal, sum(each.slopes.values())): each for each in self._by_slopes.values()}
        equal = left.get((True, 1), absent)
        upper = left.get((False, 1), absent)
        lower = left.get((False, -1), absent)
        conflict = (
            self._conflict
            | (-lower.limit - upper.limit > lower.slack + upper.slack)
            | (equal.limit - upper.limit > equal.slack + upper.slack)
            | (-lower.limit - equal.limit > equal.slack + lower.slack)
        )
        low = np.where(np.isnan(lower.limit), -np.inf, -lower.limit)
        high = np.where(np.isnan(upper.limit), np.inf, upper.limit)
        low_slack = np.nan_to_num(lower.slack)
        high_slack = np.nan_to_num(upper.slack)
        return Range(equal.limit, low, high, low_slack, high_slack, conflict)
