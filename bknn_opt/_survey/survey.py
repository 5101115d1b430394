"""The user's table as one `Problem` a class, with the labels that lead back to it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._neighbours import robust_scale
from bknn_opt._prediction.features import Features
from bknn_opt._problem import Constraint
from bknn_opt._rules.terms import Admits, Term, Values
from bknn_opt._selection.sampling import Targets
from bknn_opt._step import Step
from bknn_opt._survey.amounts import Amounts, Scaled
from bknn_opt._survey.follow_ups import AssignedOutcomes
from bknn_opt._survey.groups import ActiveClass, SurveyClass, Whole
from bknn_opt._survey.units import Units
from bknn_opt._table.columns import Columns, Variable, encode
from bknn_opt._table.ledger import Entry
from bknn_opt._wording import label_text


@dataclass(frozen=True)
class BalanceColumn:
    """One balancing equation: a variable, or a level of one, over one target's recipients."""

    target: Hashable
    source: Hashable
    level: Any = None

    @property
    def name(self) -> Hashable:
        return self.source if self.level is None else f"{self.source}={label_text(self.level)}"


@dataclass(frozen=True)
class Unserved:
    """Rows to which no donor may give, for one reason."""

    rows: np.ndarray  # places in the table
    rules: tuple[str, ...] = ()  # that exclude their donors, if any do
    constraint: Constraint | None = None  # they have donors, but this gives those to others
    lacking: Hashable | None = None  # their size or total, which an earlier step left empty


@dataclass(frozen=True)
class Survey:
    columns: Columns  # over a private copy of the table
    work: Columns  # the same rows, as the matching sees them
    empty: np.ndarray  # (N, targets) every cell that will be filled
    units: Units | None
    amounts: Amounts | None
    settled: tuple[Entry, ...]  # the cells that need no donor
    notes: tuple[str, ...]  # how doubtful rows were read
    step: Step
    seed: int  # the step's `rng`, as a whole number
    scope: np.ndarray  # (N,) may give or receive
    undecided: np.ndarray  # (N,) out of scope because `where` is unknown
    d: np.ndarray  # (N,)
    asked: np.ndarray  # (N, targets) in scope, and not marked as skipped
    lacks: np.ndarray  # (N, targets) asked and missing, so to be imputed
    complete: np.ndarray  # (N,) has every column that is matched or balanced on
    blind: np.ndarray  # (N,) has no auxiliary
    wild: dict[Hashable, set[int]]  # the rows where an auxiliary is far from the rest of its class
    numeric: dict[Hashable, np.ndarray]  # the numeric targets, NaN in the gaps
    balance: tuple[BalanceColumn, ...]
    distance: tuple[Variable, ...]
    kept: tuple[Variable, ...]  # behind `balance`: a variable once for each target
    features: Features | None  # of the predictors, if a prediction or a chain needed them
    predictors: tuple[Hashable, ...]
    rules: tuple[Term, ...]
    doubts: tuple[str, ...]  # values in conditions that no row has
    rule_values: Values
    classes: tuple[SurveyClass, ...]
    whole: Whole | None = None  # with overall balance over several classes
    assigned: AssignedOutcomes | None = None  # for a filter that its follow-ups settle in some rows
    unserved: tuple[Unserved, ...] = ()  # recipients that a chain had to take out of scope

    @property
    def data(self) -> pd.DataFrame:
        return self.columns.data

    @cached_property
    def active(self) -> tuple[ActiveClass, ...]:
        return tuple(each for each in self.classes if isinstance(each, ActiveClass))

    @cached_property
    def recipients(self) -> np.ndarray:
        """Places in the table, class after class."""
        return np.concatenate([group.recipients for group in self.classes])

    @cached_property
    def variables(self) -> list[np.ndarray]:
        """The balancing columns of each pair of target and variable."""
        groups: dict[tuple[Hashable, Hashable], list[int]] = {}
        for number, column in enumerate(self.balance):
            groups.setdefault((column.target, column.source), []).append(number)
        return [np.array(group) for group in groups.values()]

    @cached_property
    def holds(self) -> np.ndarray:
        """(N, targets) asked and observed."""
        return self.asked & ~self.lacks

    @cached_property
    def left_out(self) -> np.ndarray:
        """Respondents that cannot donate because they lack an auxiliary."""
        return ~self.complete & (self.holds & self.lacks.any(axis=0)).any(axis=1)

    def may_donate(self, rows: Any, needs: Any) -> np.ndarray:
        """Which `rows` can give the targets `needs` (a mask, or their numbers), rules aside.

        A donor has every auxiliary, and an observed value of each target that it gives.
        """
        able = self.complete[rows] & self.holds[rows][:, needs].all(axis=1)
        return able & self.amounts.can_give(rows, needs) if self.amounts else able

    def overall_scale(self) -> np.ndarray:
        """`Problem.scale` for the totals over all classes."""
        rows, d = np.flatnonzero(self.scope), self.balance_weights[self.recipients]
        scale = robust_scale(encode(self.kept, rows), np.flatnonzero(self.lacks[rows].any(axis=1)))[
            0
        ]
        own = np.einsum("j,jt->t", d, self.lacks[self.recipients])
        return scale * d.sum() / own[[self.step.target.index(c.target) for c in self.balance]]

    @cached_property
    def balance_weights(self) -> np.ndarray:
        return self.d * self.amounts.basis if isinstance(self.amounts, Scaled) else self.d

    def entry(self, t: int, rows: np.ndarray, donors: np.ndarray) -> Entry:
        """What these donors give of target number t."""
        if not self.amounts:
            return Entry(self.step.target[t], rows, donors)
        values = self.amounts.written(t, rows, donors)
        return Entry(self.step.target[t], rows, donors, values, self.amounts.how)

    def values(self, target: Hashable, rows: np.ndarray, donors: np.ndarray) -> np.ndarray:
        """The same as numbers, for rows and donors that broadcast; 0 where it is not lacking."""
        t = self.step.target.index(target)
        given = (
            self.amounts.written(t, rows, donors) if self.amounts else self.numeric[target][donors]
        )
        return np.where(self.lacks[rows, t], given, 0.0)

    def rules_for(self, row: int, rules: Sequence[Term] | None = None) -> list[Term]:
        """The step's rules, or others, as they apply to the values that a recipient would get."""
        lacking = {
            self.step.target[t]: partial(self.amounts.written, t) if self.amounts else None
            for t in self.lacks[row].nonzero()[0].tolist()
        }
        return [rule.completed(lacking) for rule in (self.rules if rules is None else rules)]

    def names(self, rows: np.ndarray) -> pd.Index:
        """The names of rows, as one column even if the index has levels."""
        return self.columns.labels.take(rows).to_flat_index()

    def lacking(self, target: Hashable) -> np.ndarray:
        """(N,) the recipients of one target."""
        return self.lacks[:, self.step.target.index(target)]

    def column_name(self, column: int) -> str:
        each = self.balance[column]
        return f"{each.name}" + (f" (for {each.target})" if len(self.step.target) > 1 else "")

    def targets(self, group: SurveyClass, donors: np.ndarray) -> Targets:
        recipients = group.recipients
        if self.amounts:
            own, given = recipients[:, None], group.rows[donors]
            cells = np.column_stack(
                [self.values(name, own, given).ravel() for name in self.numeric]
            )
            at = np.arange(donors.size, dtype=donors.dtype).reshape(donors.shape)
            return Targets(cells, self.d[own] * self.lacks[recipients], at)
        y = np.zeros((len(group.rows), len(self.numeric)))
        weight = np.zeros((len(recipients), len(self.numeric)))
        for number, (name, values) in enumerate(self.numeric.items()):
            y[:, number] = values[group.rows]
            weight[:, number] = self.d[recipients] * self.lacking(name)[recipients]
        y[np.isnan(y)] = 0.0
        return Targets(y, weight, donors)

    def excluding_rules(self, group: SurveyClass, row: int) -> list[str]:
        """Why the recipient at `row` has no donor: rules that each leave it none, or that together
        do. Empty if its class offers none even without rules."""
        gives = self.may_donate(group.rows, self.lacks[row])
        passed = {
            text: Admits((rule,), self.rule_values)(np.array([row]), group.rows[gives])
            for text, rule in zip(self.step.rules, self.rules_for(row), strict=True)
        }
        if not gives.any():
            return []
        alone = [text for text, good in passed.items() if not good.any()]
        return alone or [text for text, good in passed.items() if not good.all()]
