"""Find the columns that are constant within groups, or that move with time by a fixed step."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from bknn_opt._table.columns import Columns, as_numbers
from bknn_opt._table.grouping import Fixed, Grouping, nested

_PROBE = 20_000  # rows that rule most columns out
_MOST_VALUES = 30  # the commonest, which decide how often a group agrees by chance
_BY_CHANCE = 0.05  # the most that it may be for all the groups to agree

# Of the groups that would disagree by chance, the share that may do so all the same. A real change
# over time must not pass for an error, so with time the share is smaller, beyond a few groups.
_ERRORS = 0.03
_ERRORS_OVER_TIME = 0.005
_FEW_GROUPS = 5
_FOR_ONE_ERROR = 8  # groups that would disagree by chance


def find_fixed(table: Columns, grouping: Grouping, names: Iterable[Hashable]) -> tuple[Fixed, ...]:
    found = (_fixed(table, grouping, name) for name in names)
    return tuple(each for each in found if each is not None)


def contradicting(table: Columns, grouping: Grouping, fixed: Fixed) -> np.ndarray:
    """(N,) the rows with a value, in the groups whose values are not as `fixed` says."""
    values = comparable_values(table, fixed.column)
    if fixed.step:
        values = _without_step(values, grouping, fixed.step)
    units = grouping.units(fixed.within)
    rows = np.flatnonzero(~np.isnan(values))
    found = np.zeros(len(values), np.bool_)
    found[rows] = _disagree(values[rows], units[rows])[units[rows]]
    return found


def comparable_values(table: Columns, name: Hashable) -> np.ndarray:
    """(N,) a column's numbers, or codes of its other values. NaN where missing."""
    series = table.get(name, "a column")
    numbers = as_numbers(series)
    # Long whole numbers would collide as floats.
    if numbers is not None and (series.dtype.kind == "f" or not (abs(numbers) >= 2**53).any()):
        return numbers
    try:
        codes = pd.factorize(series)[0]
    except TypeError:  # it holds lists or the like
        codes = np.full(len(series), -1)
    return np.where(codes < 0, np.nan, codes)


def is_constant(values: np.ndarray, units: np.ndarray, over_time: bool = False) -> bool:
    """Whether all but a few units hold one value each, and that is beyond chance."""
    if not len(values):
        return False
    units = pd.factorize(units)[0]
    sizes, counts = np.unique(np.bincount(units), return_counts=True)
    errors = _disagree(values, units).sum()
    if errors > max(1, _ERRORS * counts[sizes > 1].sum()):
        return False
    shares = np.sort(np.bincount(pd.factorize(values)[0]))[::-1][:_MOST_VALUES] / len(values)
    rest = (1 - shares.sum()).clip(0) * shares[-1] ** (sizes - 1)  # at most this, for rarer values
    agree = ((shares[:, None] ** sizes).sum(axis=0) + rest).clip(1e-300, 1)
    expected = counts @ (1 - agree)
    if not errors:
        return bool(counts @ np.log(agree) < np.log(_BY_CHANCE))
    allowed = _ERRORS * expected
    if over_time:
        allowed = min(allowed / 2, max(_FEW_GROUPS, _ERRORS_OVER_TIME * expected))
    return bool(errors <= allowed or (errors == 1 and expected >= _FOR_ONE_ERROR))


def fixed_step(values: np.ndarray, grouping: Grouping) -> float:
    """The step by which numbers move in each unit of time in all but a few groups, or 0."""
    assert grouping.time is not None
    earlier, later = (each[:_PROBE] for each in grouping.pairs(~np.isnan(values)))
    if len(earlier) < 3:
        return 0.0
    steps = (values[later] - values[earlier]) / (grouping.time[later] - grouping.time[earlier])
    step = float(f"{np.median(steps):.10g}")
    if not step or np.isclose(steps, step).mean() < 0.5:
        return 0.0
    rows = np.flatnonzero(~np.isnan(values))
    units = grouping.levels[-1][rows]
    start = _without_step(values, grouping, step)[rows]
    # All groups may start from the same value, and that is no reason to doubt the step. So each
    # pair of a group and a start gets a code of its own, which no other group has.
    own_start = nested(units, pd.factorize(start)[0])
    return step if is_constant(own_start * 1.0, units, over_time=True) else 0.0


def _fixed(table: Columns, grouping: Grouping, name: Hashable) -> Fixed | None:
    groups = grouping.groups
    values = np.where(table.scope, comparable_values(table, name), np.nan)
    over_time = grouping.time is not None
    known = grouping.order[~np.isnan(values[grouping.order])]

    depth = len(groups.labels)
    rows = known
    while depth and _holds(values, grouping.levels[depth - 1], rows, over_time):
        # In the next wider group, each of these counts once.
        depth -= 1
        rows = rows[np.diff(grouping.levels[depth][rows], prepend=-1) > 0]
    if depth < len(groups.labels):
        return Fixed(name, groups.labels[: depth + 1])

    numeric = as_numbers(table.get(name, "a column").iloc[known[:_PROBE]]) is not None
    if over_time and numeric and (step := fixed_step(values, grouping)):
        return Fixed(name, groups.labels, step)
    # Such as a household's size in one wave. Or the inner groups are too small to show anything.
    for depth in range(1, len(groups.labels)):
        labels = groups.labels[:depth]
        for within in (labels, (*labels, groups.time)) if over_time else (labels,):
            if _holds(values, grouping.units(within), known, within == labels and over_time):
                return Fixed(name, within)
    return None


def _holds(values: np.ndarray, units: np.ndarray, rows: np.ndarray, over_time: bool) -> bool:
    """`is_constant` at some rows, which are in the order of their groups."""
    if len(rows) > _PROBE:
        first = pd.factorize(units[rows[:_PROBE]])[0]
        several = np.bincount(first) > 1
        if _disagree(values[rows[:_PROBE]], first).sum() > max(_FEW_GROUPS, several.sum() / 2):
            return False
    return is_constant(values[rows], units[rows], over_time)


def _disagree(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """For each unit, whether it has more than one value."""
    any_one = np.zeros(units.max(initial=0) + 1)
    any_one[units] = values
    return np.bincount(units, values != any_one[units], len(any_one)) > 0


def _without_step(values: np.ndarray, grouping: Grouping, step: float) -> np.ndarray:
    """The values at the first time, rounded so that the arithmetic leaves no differences."""
    assert grouping.time is not None
    return ((values - step * (grouping.time - grouping.waves[0])) / step).round(4) * step
