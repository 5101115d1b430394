"""The groups of a run: which columns may be searched for them, and how new rows join them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bknn_opt._chain.usable import unusable
from bknn_opt._checks import OptionError
from bknn_opt._grouping.fixed import contradicting, find_fixed
from bknn_opt._grouping.guess import guess_groups
from bknn_opt._grouping.labels import read_grouping, refuse_repeated_waves
from bknn_opt._rules.syntax import cells_in
from bknn_opt._step import Step, conditions_of
from bknn_opt._survey.roles import rows_in_scope
from bknn_opt._survey.weights import replicate_weights
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import Grouping, Groups, OtherWave, nested
from bknn_opt._wording import listed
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
    """The table with its groups, if it has any.

    A row that `where` leaves out is still a member, so that the newest wave can be filled alone.
    """
    guess = guess and not given.refused
    if not given.columns and not guess:
        return table
    inside = table.within(rows_in_scope(table, shared))
    columns = table.data.columns
    spared = {*ignore, shared.weights, shared.id, *table.markers.values()}
    spared.update(replicate_weights(inside, shared.weights), columns[columns.duplicated()])
    names = [name for name in columns if name not in spared]
    texts = [text for step in (shared, *steps) for text, _ in conditions_of(step)]
    texts += [text for text in (applies or {}).values() if isinstance(text, str) and text.strip()]
    changing = _with_previous(texts, columns)
    groups = guess_groups(inside, given, names, shared.classes) if guess else given
    if not groups.labels:
        if groups.time is not None:
            raise OptionError("time", "needs groups, to say whose waves the rows are. Name them.")
        return table
    members = table.within(members_of(table, shared))
    grouping = _read(inside, groups, members.scope)
    if grouping.groups.fixed is not None:
        return table.grouped(grouping)
    candidates = [name for name in names if name not in (*changing, *groups.columns)]
    found = find_fixed(members, grouping, candidates)
    fixed = tuple(each for each in found if not unusable(inside, each.column))
    return table.grouped(grouping.with_groups(replace(grouping.groups, fixed=fixed)))


def members_of(table: Columns, shared: Step) -> np.ndarray:
    """(N,) the rows that were not excluded."""
    return rows_in_scope(table, shared.but(where=None))


def _read(table: Columns, groups: Groups, members: np.ndarray, apart: int = 0) -> Grouping:
    grouping = read_grouping(table, groups, members, apart)
    refuse_repeated_waves(table, grouping)
    return grouping


def with_any_waves(table: Columns) -> Columns:
    """The table with each row as a first wave, to check conditions before the groups are known."""
    rows = np.arange(len(table.data))
    return table.grouped(Grouping(Groups(), (rows,), np.zeros(len(rows)), rows < 0))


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


def with_new_rows(both: Columns, old: Columns, shared: Step) -> tuple[Columns, list[str]]:
    """A table that has new rows in front of the `old` ones, with their groups; and any warning.

    The new rows join the old groups, as a further wave does, and one that is sent again takes the
    place of its old row. But if many repeat a wave or contradict a fixed column, their labels name
    other people.
    """
    n = len(both.data) - len(old.data)
    is_new = np.arange(len(both.data)) < n
    new = both.within(is_new & rows_in_scope(both, shared.but(exclude=())))
    members = np.append(np.ones(n, np.bool_), members_of(old, shared))
    apart = _read(new, old.groups, members, apart=n)
    groups = apart.groups
    joined = read_grouping(new, groups, members)

    # Unlike `joined`, this keeps the old rows that new ones repeat.
    waveless = read_grouping(new, groups.without_time(), members).levels[-1]
    joining = is_new & np.isin(waveless, waveless[n:])
    against = {}
    if apart.time is not None:
        waves = nested(waveless, apart.waves.searchsorted(apart.time))
        against["repeat a wave"] = np.isin(waves, waves[n:]), joining
    for fixed in groups.fixed or ():
        rows = contradicting(both, joined, fixed) & ~contradicting(both, apart, fixed)
        against[f"contradict {fixed.column!r}"] = rows, joining & ~both.missing(fixed.column)
    for what, (rows, among) in against.items():
        if (rows & among).sum() > _STRANGERS * among.sum():
            return both.grouped(apart), [
                f"Of the new rows, {both.rows(rows & among)} {what} in the completed table. So all "
                f"their {listed(groups.labels)} labels are taken to name other groups, and no "
                "earlier row counts as a member or a previous wave. If they are the same groups, "
                "complete both tables as one."
            ]
    return both.grouped(joined), []
