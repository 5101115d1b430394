"""An equality between columns: how closely it must hold, and its solution for one of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bknn_opt._relations.forms import (
    Linear,
    adds_up_exactly,
    difference,
    in_logarithms,
    linear,
    solved_for,
    standing_alone,
)
from bknn_opt._rules.terms import Key, Term, Values
from bknn_opt._table.precision import Precision

_ARITHMETIC_ERRORS = 8  # times the error of storing a value
_TEXT_NOISE = 1e-9  # values that are not rounded have often been through a file with ten digits
_NEARLY_ALL = 0.9
_HALVINGS = 70
# Where a root is sought, as multiples of the column's typical size.
_GRID = np.concatenate([-np.geomspace(1e4, 1e-4, 25), [0], np.geomspace(1e-4, 1e4, 25)])


class ColumnScale(NamedTuple):
    """What the values of a numeric or date column are like."""

    precision: Precision
    typical: float  # size, above zero
    spread: float
    never_negative: bool

    @classmethod
    def of(cls, values: np.ndarray) -> ColumnScale:
        seen = values[np.isfinite(values)]
        precision = Precision.of(seen)
        if not len(seen):
            return cls(precision._replace(decimals=None), 1.0, 0.0, True)
        some = seen[:: 1 + len(seen) // 10_000]
        low, high = np.quantile(some, [0.1, 0.9])
        typical = float(np.median(np.abs(some)) or np.abs(seen).max() or 1.0)
        return cls(precision, typical, float(high - low), bool(seen.min() >= 0))

    @property
    def noise(self) -> float:
        """The relative error that floating point may leave in a sum with this column."""
        least = _TEXT_NOISE if self.precision.decimals is None else 0.0
        return max(_ARITHMETIC_ERRORS * self.precision.noise, least)


@dataclass(frozen=True, eq=False)
class Equation:
    """It holds if its sides differ by no more than `width`, and the rounding of its columns."""

    comparison: Term
    amounts: Mapping[Key, ColumnScale]  # of its columns
    rounded: frozenset[Key] = frozenset()  # the columns whose rounding is allowed for
    width: float = 0.0

    @classmethod
    def read(cls, comparison: Term, amounts: Mapping[Key, ColumnScale], values: Values) -> Equation:
        """Sums are exact. Formulas allow for rounding, but in counts only if the rows need it."""
        exact = cls(comparison, {key: amounts[key] for key in comparison.keys})
        if exact.is_sum:
            return exact
        loose = replace(exact, rounded=frozenset(comparison.keys))
        counts = {key for key in comparison.keys if amounts[key].precision.decimals == 0}
        tight = replace(loose, rounded=loose.rounded - (counts - {exact.defines}))
        if tight.rounded == loose.rounded:
            return loose
        loosely, tightly = ((each.holds(values) == 1).sum() for each in (loose, tight))
        needed = max(_NEARLY_ALL * loosely - 1, loosely / 2)  # one row may be an error
        return tight if tightly > needed else loose

    @cached_property
    def linear(self) -> Linear | None:
        return difference(self.comparison, linear)

    @cached_property
    def in_logarithms(self) -> Linear | None:
        if not all(each.never_negative for each in self.amounts.values()):
            return None
        return difference(self.comparison, in_logarithms)

    @cached_property
    def defines(self) -> Key | None:
        return standing_alone(self.comparison)

    @cached_property
    def is_sum(self) -> bool:
        units = {key: each.precision.unit for key, each in self.amounts.items()}
        return adds_up_exactly(self.comparison, units)

    @cached_property
    def term(self) -> Term:
        """As a condition that allows for the rounding."""
        columns = tuple(Term("own", value=key) for key in self.amounts)
        return Term("computed", columns, self._holds_for)

    def holds(self, values: Values) -> np.ndarray:
        """1 or 0, or NaN where a value is unknown."""
        with np.errstate(all="ignore"):
            residual = np.abs(self.residual(values))
            holds = np.isfinite(residual) & (residual <= self.slack(values))
        unknown = sum(np.isnan(values[key]) for key in self.amounts)
        # A formula that has no value, such as 0 / 0, says nothing.
        return np.where((unknown > 0) | np.isnan(residual), np.nan, holds)

    def residual(self, values: Values) -> np.ndarray:
        left, right = (side.evaluate(values, ...) for side in self.comparison.args)
        with np.errstate(all="ignore"):
            return left - right

    def slack(self, values: Values) -> np.ndarray:
        """By how much the sides may differ. Unknown values count as zero."""
        known = {key: np.nan_to_num(values[key]) for key in self.amounts}
        effects = (self.effect(key, self._error(key, known[key]), known) for key in self.amounts)
        return sum(effects, np.array(self.width))

    def _error(self, key: Key, values: np.ndarray) -> np.ndarray:
        """By how much a column's recorded values may miss the true ones."""
        amount = self.amounts[key]
        rounding = amount.precision.unit / 2 if key in self.rounded else 0.0
        return rounding + amount.noise * np.maximum(np.abs(values), 1e-3 * amount.typical)

    def effect(self, key: Key, change: np.ndarray | float, values: Values) -> np.ndarray:
        """The most that moving a column up or down by `change` moves the residual."""
        if self.linear:
            return abs(self.linear.slopes.get(key, 0.0)) * np.asarray(change)
        up, down = (self.residual({**values, key: values[key] + s * change}) for s in (1, -1))
        with np.errstate(all="ignore"):
            here = self.residual(values)
            return np.nan_to_num(np.fmax(np.abs(up - here), np.abs(down - here)), posinf=0.0)

    def typical_effect(self, key: Key, change: float) -> float:
        """`effect` in a row of typical values."""
        row = {each: np.array([amount.typical]) for each, amount in self.amounts.items()}
        return self.effect(key, change, row).item()

    def solve(self, key: Key, values: Values) -> np.ndarray:
        """The column from the others. NaN where they do not settle it, and infinite where no
        value would do."""
        if self.linear:
            slopes = self.linear.slopes
            others = (slope * values[each] for each, slope in slopes.items() if each != key)
            return -sum(others, np.array(self.linear.constant)) / slopes.get(key, np.nan)
        left, right = self.comparison.args
        sides = (left, right) if key in left.keys else (right, left)
        if inverse := solved_for(key, *sides, self.amounts[key].never_negative):
            return inverse.evaluate(values, ...)
        return self._root(key, values)

    def _root(self, key: Key, values: Values) -> np.ndarray:
        """By bisection, in the rows where the residual changes its sign just once on a grid."""
        amount = self.amounts[key]
        grid = amount.typical * (_GRID[_GRID >= 0] if amount.never_negative else _GRID)

        def sign(at: np.ndarray) -> np.ndarray:
            residual = self.residual({**values, key: at})
            return np.where(np.isfinite(residual), np.sign(residual), np.nan)

        signs = sign(grid[:, None])
        # A root on the grid counts for the stretch that ends there.
        crosses = (signs[:-1] * signs[1:] < 0) | (signs[1:] == 0)
        first = crosses.argmax(axis=0)
        low = grid[first]
        high = grid[first + 1]
        at_low = sign(low)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            above = sign(middle) == at_low
            low = np.where(above, middle, low)
            high = np.where(above, high, middle)
        # The sign also changes at a pole.
        sides = [np.abs(self.residual({**values, key: at})) for at in (high, grid[first])]
        return np.where((crosses.sum(axis=0) == 1) & (sides[0] <= sides[1]), high, np.nan)

    def _holds_for(self, *columns: np.ndarray) -> np.ndarray:
        return self.holds(dict(zip(self.amounts, columns, strict=True)))
