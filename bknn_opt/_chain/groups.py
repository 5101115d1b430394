"""The groups of a run: which columns may be searched for them, and how new rows join them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bknn_opt._chain.usable import unusable
from bknn_opt._checks import OptionError
from bknn_opt._grouping.fixed import contradicting, find_fixed
from bknn_opt._grouping.guess import guess_groups
from bknn_opt._grouping.labels import read_grouping, refuse_repeated_waves, repeated_waves
from bknn_opt._rules.syntax import cells_in
from bknn_opt._step import Step, conditions_of
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._survey.weights import replicate_weights
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import Grouping, Groups, OtherWave
from bknn_opt.errors import InputError

_STRANGERS = 0.2  # the share of new rows that may contradict their group, if it is the same one


def with_groups(
    table: Columns,
    given: Groups,
    shared: Step,
    steps: Sequence[Step] = (),
    ignore: Sequence[Hashable] = (),
    applies: Mapping[Hashable, object] | None = None,
    guess: bool = False,
) -> Columns:
    """The table with its groups, if it has any. Only the rows of the run belong to them."""
    if not given.columns and not guess:
        return table
    inside = table.within(rows_in_scope(table, shared))
    columns = table.data.columns
    spared = {*ignore, shared.weights, shared.id, *table.markers.values()}
    spared.update(replicate_weights(inside, shared.weights), columns[columns.duplicated()])
    names = [name for name in columns if name not in spared]
    searched = [name for name in names if name not in shared.classes] if guess else []
    texts = [text for step in (shared, *steps) for text, _ in conditions_of(step)]
    texts += [text for text in (applies or {}).values() if isinstance(text, str) and text.strip()]
    changing = _with_previous(texts, columns)
    grouping = _grouping(inside, given, searched)
    if grouping is None or grouping.groups.fixed is not None:
        return table.grouped(grouping)
    groups = grouping.groups
    found = find_fixed(
        inside, grouping, [n for n in names if n not in (*changing, *groups.columns)]
    )
    fixed = tuple(each for each in found if not unusable(inside, each.column))
    return table.grouped(grouping.with_groups(replace(groups, fixed=fixed)))


def _grouping(table: Columns, given: Groups, searched: Sequence[Hashable]) -> Grouping | None:
    """What is not `given` is guessed among the columns `searched`."""
    groups = guess_groups(table, given, searched) if searched else given
    if not groups.labels:
        if groups.time is not None:
            raise OptionError("time", "needs groups, to say whose waves the rows are. Name them.")
        return None
    grouping = read_grouping(table, groups)
    # A job's guess may not hold in this table.
    if groups.time in groups.guessed and repeated_waves(grouping).any():
        grouping = read_grouping(table, groups.without_time())
    refuse_repeated_waves(table, grouping)
    return grouping


def with_any_waves(table: Columns) -> Columns:
    """The table with each row as a first wave, to check conditions before the groups are known."""
    rows = np.arange(len(table.data))
    return table.grouped(Grouping(Groups(), (rows,), np.zeros(len(rows))))


def _with_previous(conditions: Iterable[str], columns: Iterable[Hashable]) -> set[Hashable]:
    """The columns whose previous wave is named. The user expects those to change."""
    found: set[Hashable] = set()
    for text in conditions:
        try:
            names = cells_in(text, columns)
        except InputError:  # it is refused where it is compiled
            continue
        found.update(name.column for name in names if isinstance(name, OtherWave))
    return found


def with_new_rows(
    both: Columns, groups: Groups, shared: Step, new_rows: int, old_scope: np.ndarray
) -> Columns:
    """A table that has new rows in front of those that had the `groups`.

    The new rows join the old groups, as a further wave does. But if they repeat a wave or often
    contradict a constant, their labels name other people, and they form groups of their own.
    """
    new_scope = rows_in_scope(both, shared.but(exclude=()))[:new_rows]
    inside = both.within(np.append(new_scope, old_scope))
    apart = read_grouping(inside, groups, apart=new_rows)
    if groups.time in groups.guessed and repeated_waves(apart).any():
        return with_new_rows(both, groups.without_time(), shared, new_rows, old_scope)
    refuse_repeated_waves(inside, apart)
    joined = read_grouping(inside, groups)
    strangers = repeated_waves(joined).any()
    for fixed in groups.fixed or ():
        units = joined.units(fixed.within)
        rows = np.isin(units[:new_rows], units[new_rows:]) & ~both.missing(fixed.column)[:new_rows]
        against = contradicting(inside, joined, fixed)[:new_rows]
        strangers |= against[rows].sum() > _STRANGERS * rows.sum()
    return both.grouped(apart if strangers else joined)
