"""The rows that a relation does not bind: those outside its steps, or with a skipped question."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bknn_opt._relations.relation import Relation
from bknn_opt._rules.terms import Values

_MOSTLY = 0.9  # of the rows with a skipped part, which must add up for it to count as zero

Cells = Mapping[Hashable, np.ndarray]  # for some columns, a mask of rows


@dataclass(frozen=True)
class Coverage:
    not_asked: Cells = field(default_factory=dict)
    undecided: Cells = field(default_factory=dict)  # missing, and so is their filter question
    outside: Mapping[str, np.ndarray] = field(default_factory=dict)  # by rule: its steps' where
    # The columns of each linear equality in which a question that was not asked is no zero.
    without_zeros: Collection[frozenset[Hashable]] = ()
    on_sums: Collection[str] = ()  # further rules that read such a question as zero

    def with_zeros(self, values: Values) -> Values:
        """The values, with zero where a question was not asked."""
        return _zeroed(values, self.not_asked)

    def binds(self, relations: Sequence[Relation], values: Values, scope: np.ndarray) -> np.ndarray:
        """(relations, N), for `values` that have their zeros.

        A question that was not asked counts as zero in a linear equality. Any other relation says
        nothing of such a row. Nor does it of a row that may turn out to be one, if a zero would
        break it.
        """
        binds = np.tile(scope, (len(relations), 1))
        if_skipped = _zeroed(values, self.undecided)
        for rows, relation in zip(binds, relations, strict=True):
            rows &= ~self.outside.get(relation.rule, np.False_)
            if relation.rule in self.on_sums:
                continue
            skipped = _any_of(self.not_asked, relation) & rows
            undecided = _any_of(self.undecided, relation) & rows
            if relation.equation and relation.equation.linear:
                if relation.term.columns in self.without_zeros:
                    rows &= ~(skipped | undecided)
            else:
                rows &= ~skipped
                if undecided.any():
                    rows &= ~(undecided & (relation.holds(if_skipped) == 0))
        return binds

    def refuting_zeros(
        self, relations: Sequence[Relation], values: Values
    ) -> Iterator[frozenset[Hashable]]:
        """`without_zeros`, as the observed `values` show it."""
        for relation in relations:
            if relation.equation and (skipped := _any_of(self.not_asked, relation)).any():
                holds = relation.holds(values)[skipped]
                if (holds == 1).sum() < _MOSTLY * (~np.isnan(holds)).sum():
                    yield relation.term.columns


def _zeroed(values: Values, cells: Cells) -> Values:
    zeros = {key: np.where(cells[key[0]], 0.0, values[key]) for key in values if key[0] in cells}
    return {**values, **zeros}


def _any_of(cells: Cells, relation: Relation) -> np.ndarray:
    """The rows with such a cell in a column of the relation; a single False if there are none."""
    return np.any([cells[name] for name in relation.term.columns if name in cells], axis=0)
