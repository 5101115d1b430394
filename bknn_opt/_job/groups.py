"""The table `[groups]` of a job file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from bknn_opt._chain.structure import FIXED, Followed
from bknn_opt._checks import at_least_one, one_name, several
from bknn_opt._job.tables import errors_at, known_keys, plain
from bknn_opt._messages.groups import group_evidence
from bknn_opt._table.grouping import Fixed, Groups
from bknn_opt._wording import listed
from bknn_opt.errors import InputError


def groups_from(given: Any) -> Groups:
    """Without the key `fixed`, the fixed columns are found when the job is run."""
    if given is None:
        return Groups()
    known_keys("[groups], ", given, ("labels", "time", "guessed", "fixed"))
    with errors_at("[groups]"):
        labels = at_least_one("labels", given.get("labels"))
        time = one_name("time", given.get("time"))
        groups = Groups(labels, time, several("guessed", given.get("guessed")))
    if "fixed" not in given:
        return groups
    with errors_at("[groups], key 'fixed'"):
        if not isinstance(given["fixed"], list):
            raise InputError(f"it must be a list of tables, not {given['fixed']!r}.")
        fixed = tuple(_fixed_from(each, groups) for each in given["fixed"])
    return Groups(labels, time, groups.guessed, fixed)


def _fixed_from(given: Any, groups: Groups) -> Fixed:
    known_keys("", given, Fixed._fields)
    column = one_name("column", given.get("column"))
    if column is None:
        raise InputError("each line needs the key 'column'.")
    within = at_least_one("within", given.get("within"))
    possible = [groups.labels[:depth] for depth in range(1, len(groups.labels) + 1)]
    if groups.time is not None:
        possible += [(*labels, groups.time) for labels in possible[:-1]]
    if within not in possible:
        raise InputError(
            f"{column!r} cannot be fixed within {list(within)}, but only within "
            f"{listed([str(list(each)) for each in possible])}. Correct or delete its line."
        )
    step = given.get("step", 0)
    if isinstance(step, bool) or not isinstance(step, int | float) or not math.isfinite(step):
        raise InputError(f"the step of {column!r} must be a number, not {step!r}.")
    if step and (groups.time is None or within != groups.labels):
        raise InputError(
            f"{column!r} has a step, which needs a time, and all the labels in within."
        )
    return Fixed(column, within, float(step))


def groups_table(groups: Groups, structure: Sequence[Followed]) -> Any:
    """With a line for each fixed column, which can be deleted."""
    import tomlkit

    table = tomlkit.table()
    table["labels"] = plain("labels", groups.labels)
    if groups.time is not None:
        table["time"] = plain("", groups.time)
    if groups.guessed:
        table["guessed"] = plain("guessed", groups.guessed)
    comments = {each.columns[0]: group_evidence(each) for each in structure if each.kind in FIXED}
    table["fixed"] = lines = tomlkit.array()
    for each in groups.fixed or ():
        line = tomlkit.inline_table()
        line.update({"column": plain("", each.column), "within": plain("within", each.within)})
        if each.step:
            line["step"] = each.step
        lines.add_line(line, comment=comments.get(each.column))
    if groups.fixed:
        lines.add_line(indent="")
    return table
