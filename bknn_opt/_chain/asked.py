"""Which questions were not asked, by the steps' `where`, and what a total shows of that."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from bknn_opt._relations.coverage import Coverage
from bknn_opt._relations.system import System, key_of
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.syntax import cells_in, columns_in, quoted
from bknn_opt._rules.terms import joined
from bknn_opt._step import Step
from bknn_opt._table.columns import Columns, as_days
from bknn_opt._table.grouping import OtherWave

_FEWEST_ANSWERS = 30  # none of them zero, to show that a zero is no answer


class Asked:
    """By the filters' values in one state of the `source`. A mask may be a single False.

    A cell that an earlier sweep filled counts as empty, since its filter may have changed since.
    """

    def __init__(self, source: Columns, table: Columns, steps: Sequence[Step]) -> None:
        self._source = source
        self._table = table
        self._steps = steps
        self._compiler = Compiler(table)
        self._not_asked: dict[Hashable, np.ndarray] = {}
        self._by_conditions: dict[tuple[str, ...], np.ndarray] = {}

    def coverage(self, names: Iterable[Hashable], rules: Iterable[str]) -> Coverage:
        """For some columns, and for `rules` that only some steps have."""
        not_asked = {}
        undecided = {}
        for name in names:
            cells = self.not_asked(name)
            if cells.any():
                not_asked[name] = cells
            unknown = np.isnan(self._covered(self._filling(name)))
            if unknown.any():
                undecided[name] = unknown & ~cells & self._source.missing(name)
        outside = {
            rule: self._covered([step for step in self._steps if rule in step.rules]) == 0
            for rule in rules
        }
        return Coverage(not_asked, undecided, outside)

    def not_asked(self, name: Hashable) -> np.ndarray:
        """The empty cells that are marked as skipped, or that no step's `where` covers."""
        if name not in self._not_asked:
            self._not_asked[name] = np.array(False)  # a `where` may name its own target
            steps = self._filling(name)
            covered = self._covered(steps)
            cells = self._source.skipped(name) | (covered == 0)
            if np.isnan(covered).any():
                cells = cells | (np.isnan(covered) & self._filters_skipped(steps))
            if cells.any():
                self._not_asked[name] = cells & self._source.missing(name) & self._source.scope
        return self._not_asked[name]

    def _filters_skipped(self, steps: Sequence[Step]) -> np.ndarray:
        """The rows in which every empty filter of these steps was not asked itself."""
        table = self._table
        filters = {name for step in steps for name in cells_in(step.where, table.data.columns)}
        return np.all([~table.missing(name) | self._skipped(name) for name in filters], axis=0)

    def _skipped(self, name: Hashable) -> np.ndarray:
        """A filter of the previous wave that is still empty when its turn is over was not asked."""
        return np.array(isinstance(name, OtherWave)) | self.not_asked(name)

    def _filling(self, name: Hashable) -> list[Step]:
        return [step for step in self._steps if name in step.target]

    def _covered(self, steps: Sequence[Step]) -> np.ndarray:
        """1 where the `where` of some step holds, 0 where all fail, and otherwise NaN."""
        conditions = tuple(dict.fromkeys(step.where or "" for step in steps))
        if not conditions or not all(conditions):
            return np.array(1.0)
        if conditions not in self._by_conditions:
            terms = (self._compiler.compile(text, "where condition") for text in conditions)
            holds = joined("or", terms).evaluate(self._compiler.values, ...)
            self._by_conditions[conditions] = np.asarray(holds)
        return self._by_conditions[conditions]


def shown_by_totals(
    table: Columns, steps: Sequence[Step], system: System, filters: Sequence[Hashable]
) -> Iterator[tuple[Hashable, str]]:
    """Rules for the `filters` of parts that count as zero in a sum, each with one such part.

    If the other terms leave something for those parts, they were asked. If they leave nothing, and
    never do where the parts were asked, they were not. `system` has the rules on the `table` as it
    came.
    """
    if not system.equations:
        return
    asked = Asked(table, table, steps)
    for where, parts in _follow_ups(table, steps, filters).items():
        for r, equation in system.equations:
            own = [name for name in parts if key_of(name) in equation.amounts]
            if not own or not equation.linear or system.relations[r].unless:
                continue
            rest = {key: s for key, s in equation.linear.slopes.items() if key[0] not in own}
            if not rest or not (system.binds[r] & asked.not_asked(own[0])).any():
                continue
            if any(as_days(table.get(name, "part of a rule")) is not None for name, _ in rest):
                continue
            constant = equation.linear.constant
            terms = [f"{float(slope)!r} * {quoted(key[0])}" for key, slope in rest.items()]
            slack = float(equation.slack(system.values).max())
            leaves_some = f"abs({' + '.join(terms)} + {float(constant)!r}) > {slack!r}"
            yield own[0], f"({where}) or not ({leaves_some})"
            left = np.abs(constant + sum(s * system.values[key] for key, s in rest.items()))
            left = left[table.scope & ~table.missing(own[0]) & ~np.isnan(left)]
            if len(left) >= _FEWEST_ANSWERS and (left > slack).all():
                yield own[0], f"not ({where}) or {leaves_some}"


def _follow_ups(
    table: Columns, steps: Sequence[Step], filters: Sequence[Hashable]
) -> dict[str, list[Hashable]]:
    """By each condition that names the filters, the columns that are asked just where it holds."""
    filled = Counter(name for step in steps for name in step.target)
    found: dict[str, list[Hashable]] = {}
    for step in steps:
        if step.where and not set(filters).isdisjoint(columns_in(step.where, table.data.columns)):
            names = (name for name in step.target if filled[name] == 1 and name not in filters)
            found.setdefault(step.where, []).extend(names)
    return found
