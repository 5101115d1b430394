"""The user's table as one `Problem` a class, with the labels that lead back to it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bknn_opt._prediction.carried import Carried
from bknn_opt._problem import Constraint
from bknn_opt._relations.deduction import Deduction
from bknn_opt._step import Step
from bknn_opt._survey.groups import ActiveClass, ImputationClass, Whole
from bknn_opt._survey.matching import Balancing, Matching
from bknn_opt._survey.pools import EditRules
from bknn_opt._survey.related import Related
from bknn_opt._survey.roles import Roles
from bknn_opt._survey.units import Units
from bknn_opt._survey.values import ValueMaker
from bknn_opt._table.columns import Columns
from bknn_opt._table.ledger import Entry


@dataclass(frozen=True)
class Unserved:
    """Rows to which no donor may give, for one reason."""

    rows: np.ndarray  # places in the table
    rules: tuple[str, ...] = ()  # that exclude their donors, if any do
    constraint: Constraint | None = None  # they have donors, but this gives those to others
    lacking: Hashable | None = None  # their size or total, which an earlier step left empty


@dataclass(frozen=True)
class Survey:
    step: Step
    seed: int  # the step's `rng`, as a whole number
    table: Columns  # a private copy, in the step's scope. `values.table` is the step's view of it.
    empty: np.ndarray  # (N, targets) every cell that will be filled
    units: Units | None
    roles: Roles
    matching: Matching
    balancing: Balancing
    rules: EditRules
    classes: tuple[ImputationClass, ...]
    outliers: Mapping[Hashable, set[int]]  # rows whose auxiliary is far from the rest of its class
    related: Related | None = None  # if rules do more than restrict the donors
    whole: Whole | None = None  # if a constraint ties the classes together
    unserved: tuple[Unserved, ...] = ()  # recipients that a chain had to take out of scope
    carried: tuple[tuple[int, Carried], ...] = ()  # from earlier rounds, by the target's number

    @property
    def data(self) -> pd.DataFrame:
        return self.table.data

    @property
    def values(self) -> ValueMaker:
        return self.roles.values

    @property
    def deductions(self) -> tuple[Deduction, ...]:
        """The deduced cells that rest on imputed ones."""
        return self.related.deductions if self.related else ()

    @cached_property
    def active(self) -> tuple[ActiveClass, ...]:
        return tuple(each for each in self.classes if isinstance(each, ActiveClass))

    @cached_property
    def recipients(self) -> np.ndarray:
        """Places in the table, class after class."""
        return np.concatenate([group.recipients for group in self.classes])

    @cached_property
    def settled(self) -> list[Entry]:
        """The cells that need no donor: those shared within a unit, and those deduced."""
        shared = self.units.shared() if self.units else []
        return [each for each in (*shared, *self.in_table(self.values.deduced)) if len(each.rows)]

    @property
    def notes(self) -> tuple[str, ...]:
        """How doubtful rows were read."""
        return (*(self.units.notes if self.units else ()), *self.values.notes)

    def in_table(self, entries: Sequence[Entry]) -> list[Entry]:
        """Entries about the step's view, as entries about the user's rows."""
        if self.units is None:
            return list(entries)
        return [part for each in entries for part in self.units.to_members(each)]

    def names(self, rows: np.ndarray) -> pd.Index:
        """The names of rows, as one column even if the index has levels."""
        return self.table.labels.take(rows).to_flat_index()

    def overall_scale(self) -> np.ndarray:
        return self.balancing.overall_scale(self.roles, self.recipients)
