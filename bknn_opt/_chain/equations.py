"""What equations ask of the plan: which column is left to be deduced, and within what range."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np

from bknn_opt._chain.relations import tied_to
from bknn_opt._relations.relation import Relation
from bknn_opt._relations.system import System
from bknn_opt._rules.syntax import cells_in, quoted
from bknn_opt._rules.terms import Key
from bknn_opt._table.columns import Columns, as_days
from bknn_opt._table.grouping import OtherWave
from bknn_opt._wording import label_text

_COARSER = 1.5  # times the effect of the finest column's rounding
_FEWEST_VALUES = 10  # that show a column's range, or are enough to draw from
_SCALE_POINTS = 11  # whole numbers with no more than these may be a closed scale
_AT_EACH_END = 3  # values
_PER_RULE = 50  # columns


def drawing_orders(system: System, targets: Collection[Hashable]) -> list[list[Hashable]]:
    """Each group of targets that equations tie together, in the order in which to fill them.

    The last one that a row lacks is deduced, and so takes up the errors of the others. That suits
    a column with hardly any donors, one that a formula defines, or else a finely recorded one with
    a wide spread.
    """
    depth: dict[Key, int] = {}
    coarse: set[Key] = set()
    spread: dict[Key, float] = {}
    formulas = [(e.defines, e.amounts) for _, e in system.equations if e.defines and not e.linear]
    for _ in formulas:
        for defined, columns in formulas:
            deepest = max(depth.get(key, 0) for key in columns if key != defined)
            depth[defined] = max(depth.get(defined, 0), deepest + 1)
    for _, equation in system.equations:
        output = None if equation.linear else equation.defines
        inputs = {key: each for key, each in equation.amounts.items() if key != output}
        grain = {k: equation.typical_effect(k, each.precision.unit) for k, each in inputs.items()}
        coarse.update(key for key in inputs if grain[key] > _COARSER * min(grain.values()))
        for key, each in inputs.items():
            spread[key] = max(spread.get(key, 0.0), equation.typical_effect(key, each.spread))

    def lateness(key: Key) -> tuple[bool, int, bool, float]:
        scarce = np.count_nonzero(~np.isnan(system.values[key])) < _FEWEST_VALUES
        return bool(scarce), depth.get(key, 0), key not in coarse, spread.get(key, 0.0)

    keys = {key[0]: key for _, each in system.equations for key in each.amounts}
    relations = [each for each in system.relations if each.equation]
    waiting = [name for name in targets if name in keys]
    orders = []
    while waiting:
        tied = tied_to(waiting[:1], relations, targets)
        group = [keys[name] for name in waiting if name in tied]
        group.sort(key=lateness)
        orders.append([key[0] for key in group])
        waiting = [name for name in waiting if name not in tied]
    return orders


def conditions_on(names: Collection[Hashable], relations: Sequence[Relation]) -> set[Hashable]:
    """The columns that say whether an equation of these columns holds."""
    found: set[Hashable] = set()
    for each in relations:
        if each.equation and each.unless and any(name in names for name, _ in each.keys):
            found |= each.unless.columns
    return found


def beside_declared(table: Columns, guesses: Sequence[str], declared: Sequence[str]) -> list[str]:
    """The guesses that add to what the user has said, and the ranges of the terms of any sum."""
    system = System.of(table, declared, guesses)
    said = [each for each in system.relations if each.keys and not each.guessed]
    related = {each.term.columns for each in said}
    equated = {frozenset(each.keys) for each in said if each.equation}
    equalities = {each.rule: frozenset(each.keys) for each in system.relations if each.equation}

    def is_new(rule: str) -> bool:
        if rule in equalities:
            return equalities[rule] not in equated
        return frozenset(cells_in(rule, table.data.columns, "rule")) not in related

    kept = list(filter(is_new, guesses))
    followed = np.array([not each.guessed or each.rule in kept for each in system.relations], bool)
    return [*kept, *_ranges_of_terms(table, system.only(followed))]


def _ranges_of_terms(table: Columns, system: System) -> Iterator[str]:
    """Rules that keep a deduced term of a sum like the observed ones: not negative, or on its
    scale. Without them, the terms that are drawn could leave any remainder."""
    seen: set[Key] = set()
    for _, equation in system.equations:
        if equation.linear and len(equation.amounts) > 2:
            new = [key for key in equation.amounts if key not in seen]
            new = [key for key in new if not isinstance(key[0], OtherWave)]
            seen.update(new)
            ranges = [text for key in new if (text := _range_of(table, key[0], system.values[key]))]
            for start in range(0, len(ranges), _PER_RULE):
                yield " and ".join(ranges[start : start + _PER_RULE])


def _range_of(table: Columns, name: Hashable, values: np.ndarray) -> str | None:
    values = values[table.scope & ~table.missing(name)]
    series = table.get(name, "a column")
    is_date = series.dtype.kind != "m" and as_days(series) is not None
    if len(values) < _FEWEST_VALUES or is_date:
        return None
    low = values.min()
    high = values.max()
    at_ends = min((values == low).sum(), (values == high).sum())
    if 0 < high - low < _SCALE_POINTS and at_ends >= _AT_EACH_END and not (values % 1).any():
        return f"{label_text(float(low))} <= {quoted(name)} <= {label_text(float(high))}"
    return f"{quoted(name)} >= 0" if low >= 0 else None
