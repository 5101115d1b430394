"""Who takes part in a step: the rows in scope, the cells to fill, and the rows that may give."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bknn_opt._checks import OptionError
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.syntax import cells_in, quoted
from bknn_opt._step import Step, balanced
from bknn_opt._survey.values import ValueMaker
from bknn_opt._table.columns import Columns
from bknn_opt._wording import listed
from bknn_opt.errors import InputError


@dataclass(frozen=True)
class Roles:
    """With units, these are the roles of their leaders."""

    values: ValueMaker
    d: np.ndarray  # (N,) design weights
    undecided: np.ndarray  # (N,) out of scope because `where` is unknown
    asked: np.ndarray  # (N, targets) in scope, and not marked as skipped
    complete: np.ndarray  # (N,) has every column that is matched or balanced on
    held_back: np.ndarray  # (N, targets) has a value that the relations keep from donating
    new_rows: int = 0  # so many of the first rows come from another table, and never give

    @property
    def scope(self) -> np.ndarray:
        """(N,) may give or receive."""
        return self.values.table.scope

    @property
    def lacks(self) -> np.ndarray:
        """(N, targets) asked and missing, so to be filled from a donor."""
        return self.values.lacks

    def lacking(self, target: Hashable) -> np.ndarray:
        """(N,) the recipients of one target."""
        return self.lacks[:, self.values.targets.index(target)]

    @cached_property
    def responds(self) -> np.ndarray:
        """(N, targets) has a value to give."""
        responds = self._usable.copy()
        responds[: self.new_rows] = False
        return responds

    @cached_property
    def in_fit(self) -> np.ndarray:
        """(N, targets) is predicted. Values held back count only if there are no others."""
        return self.asked & ~(self.held_back & self._usable.any(axis=0))

    @cached_property
    def _usable(self) -> np.ndarray:
        return self.asked & ~self.lacks & ~self.held_back

    @cached_property
    def left_out(self) -> np.ndarray:
        """Respondents that cannot donate because they lack an auxiliary."""
        return ~self.complete & (self.responds & self.lacks.any(axis=0)).any(axis=1)

    def may_donate(self, rows: Any, needs: Any) -> np.ndarray:
        """Which `rows` can give the targets `needs` (a mask, or their numbers), rules aside.

        A donor has every auxiliary, and an observed value of each target that it gives.
        """
        able = self.complete[rows] & self.responds[rows][:, needs].all(axis=1)
        return able & self.values.can_give(rows, needs)


def rows_in_scope(table: Columns, step: Step) -> np.ndarray:
    """The rows that `where` and `exclude` do not rule out, whatever they lack."""
    table = table.within(True)
    scope, undecided = scope_of(table, Compiler(table), step)
    return scope | (undecided & ~_excluded(table, step))


def scope_of(table: Columns, compiler: Compiler, step: Step) -> tuple[np.ndarray, np.ndarray]:
    """The rows in scope, and those left out because a missing value makes `where` unknown."""
    scope = table.scope
    undecided = np.zeros_like(scope)
    if step.where is not None:
        condition = compiler.compile(step.where, "where condition")
        holds = condition.evaluate(compiler.values, slice(None))
        undecided = scope & np.isnan(holds)
        scope = scope & (holds == 1)
        _refuse_undecided_targets(table, step, undecided)
    if step.exclude:
        names = table.labels.to_flat_index()
        excluded = _excluded(table, step)
        if len(unknown := set(step.exclude) - set(names[excluded])):
            raise OptionError(
                "exclude",
                f"names rows that do not exist: {listed(sorted(map(repr, unknown)))}. "
                f"Their names are {listed(names, 3)}.",
            )
        scope = scope & ~excluded
    if not scope.any():
        raise InputError("No row is left after where, exclude and skip codes. Check the condition.")
    return scope, undecided


def _excluded(table: Columns, step: Step) -> np.ndarray:
    return np.asarray(table.labels.to_flat_index().isin(step.exclude), np.bool_)


def _refuse_undecided_targets(table: Columns, step: Step, undecided: np.ndarray) -> None:
    named = cells_in(step.where, table.data.columns)
    for name in (each for each in step.target if each in named):
        advice = "So where cannot be decided there, and they would not be imputed. "
        if len(step.target) > 1:
            advice += (
                f"Impute {name!r} first, on its own and without where; then the other targets."
            )
        else:
            advice += "Write it as a rule to restrict donors, or start with "
            advice += f"'missing({quoted(name)}) or'."
        missing = table.missing(name) & ~table.skipped(name)
        table.refuse(name, undecided & missing, "is missing", advice)


def cells_to_fill(table: Columns, step: Step, asked: np.ndarray) -> np.ndarray:
    """(N, targets) those that were `asked` and are missing."""
    missing = [table.missing(name) & asked[:, t] for t, name in enumerate(step.target)]
    name = step.target[0]
    if len(step.target) == 1 and name in (*step.auxiliaries, *balanced(step)):
        where = f": it is missing in {table.rows(missing[0])}" if missing[0].any() else ""
        raise InputError(
            f"{name!r} is the only target, so it cannot also be an auxiliary{where}. "
            "Remove it from the auxiliaries and from balance_on."
        )
    return np.column_stack(missing)


def refuse_without_respondents(
    table: Columns, step: Step, asked: np.ndarray, lacks: np.ndarray
) -> None:
    """`asked` and `lacks` are (N, targets)."""
    table.refuse_each(
        (name, rows, "is missing everywhere,", "There is no donor to copy from.")
        for name, rows, size in zip(step.target, lacks.T, asked.sum(axis=0), strict=True)
        if rows.sum() == size
    )
