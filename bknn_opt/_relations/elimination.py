"""The values that linear constraints leave for one unknown, in many rows at once.

The other unknowns are eliminated in turn: by an equality where the row has one, and otherwise by
adding each upper bound to each lower one (Fourier and Motzkin). Rows differ in what they lack, but
the constraints that arise have few distinct slopes. So each is kept once, with a limit a row.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from bknn_opt._rules.terms import Key, Values

_ZERO = 1e-10  # a slope below this share of those that it came from has cancelled
_MOST_CONSTRAINTS = 1500  # beyond it, new bounds on several unknowns are dropped


class Constraint(NamedTuple):
    """Σ slope × unknown is at most the limit, or equals it."""

    slopes: Mapping[Key, float]
    equal: bool
    limit: np.ndarray  # (n,) NaN in the rows where it does not hold
    slack: np.ndarray  # (n,) by how much it may be missed

    def within(self, rows: np.ndarray) -> Constraint:
        return self._replace(limit=np.where(rows, self.limit, np.nan))

    def cancelling(self, key: Key, other: Constraint) -> Constraint:
        """This one, less the multiple of the `other` that removes a column."""
        factor = self.slopes[key] / other.slopes[key]
        slopes = dict(self.slopes)
        for each, slope in other.slopes.items():
            slopes[each] = slopes.get(each, 0.0) - factor * slope
            if abs(slopes[each]) <= _ZERO * abs(factor * slope):
                del slopes[each]
        limit = self.limit - factor * other.limit
        return Constraint(slopes, self.equal, limit, self.slack + abs(factor) * other.slack)


class Range(NamedTuple):
    """Arrays (n,)."""

    value: np.ndarray  # that the equalities give, or NaN
    low: np.ndarray  # that the bounds allow; infinite if there is none
    high: np.ndarray
    conflict: np.ndarray  # no values of the unknowns meet all the constraints


def range_of(key: Key | None, constraints: Iterable[Constraint], values: Values, n: int) -> Range:
    """`values` are NaN where they are unknown, as those of `key` must be. With no key, only the
    conflicts are of use."""
    system = _Constraints(n)
    unknown: dict[Key, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for each in constraints:
            unknown |= {k: np.isnan(values[k]) for k in each.slopes if k not in unknown}
            known = sum(s * np.where(unknown[k], 0, values[k]) for k, s in each.slopes.items())
            slopes = {k: slope for k, slope in each.slopes.items() if unknown[k].any()}
            system.add(each._replace(slopes=slopes, limit=each.limit - known))
        while (other := system.rarest(but=key)) is not None:
            system.eliminate(other, unknown[other])
        return system.range()


class _Constraints:
    def __init__(self, n: int) -> None:
        self._by_slopes: dict[tuple[bool, frozenset[tuple[Key, float]]], Constraint] = {}
        self._conflict = np.zeros(n, np.bool_)

    def add(self, new: Constraint) -> None:
        """Of two with the same slopes, each row keeps the tighter."""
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
        elif len(self._by_slopes) >= _MOST_CONSTRAINTS and not new.equal and len(slopes) > 1:
            return
        self._by_slopes[name] = Constraint(slopes, new.equal, limit, slack)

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
                for each in (each for each in having if each is not pivot):
                    self.add(each.cancelling(key, pivot).within(rows))
                unknown = unknown & ~rows
        bounds = [each.within(unknown) for each in having if not each.equal]
        bounds = [each for each in bounds if not np.isnan(each.limit).all()]
        upper = [each for each in bounds if each.slopes[key] > 0]
        lower = [each for each in bounds if each.slopes[key] < 0]
        for one, other in itertools.product(upper, lower):
            if not np.isnan(one.limit + other.limit).all():
                self.add(one.cancelling(key, other))

    def range(self) -> Range:
        """Once a single column is left, whose slopes are then 1 or -1."""
        nowhere = np.full(len(self._conflict), np.nan)
        absent = Constraint({}, False, nowhere, nowhere)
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
        return Range(equal.limit, low, high, conflict)
