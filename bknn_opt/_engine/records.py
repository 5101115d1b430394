"""What a run leaves behind: one record for each class, and a ledger of the filled cells."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pandas as pd

from bknn_opt._probabilities import Solution
from bknn_opt._problem import Cells, Problem, at_slots
from bknn_opt._selection.methods import Selected
from bknn_opt._step import Step
from bknn_opt._survey.survey import ActiveClass, Survey

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True)
class Record:
    """One class: its problem, neighbour lists and ψ, and its donors once they are drawn."""

    group: ActiveClass
    donors: np.ndarray  # (n_m, k) rows of the class
    psi: np.ndarray  # (n_m, k)
    status: str  # "feasible", "relaxed" or "knn"
    solver: str | None
    solution: Solution

    @property
    def problem(self) -> Problem:
        return self.group.problem

    @property
    def k(self) -> int:
        return self.donors.shape[1]

    @property
    def cells(self) -> Cells:
        return self.problem.cells(self.donors)

    @cached_property
    def gaps(self) -> np.ndarray:
        """The size of each standardised gap under ψ, (q,)."""
        return np.abs(self.cells.gap(self.psi))

    def drawn(self, selected: Selected) -> DrawnRecord:
        return DrawnRecord(*(getattr(self, each.name) for each in fields(Record)), selected)  # type: ignore[call-arg]


@dataclass(frozen=True)
class DrawnRecord(Record):
    selected: Selected

    @property
    def chosen(self) -> np.ndarray:
        """Each recipient's donor, as a row of the class."""
        return at_slots(self.donors, self.selected.draw.slots)


@dataclass(frozen=True)
class Entry:
    """A line of the ledger: cells of one column, and the rows that their values came from."""

    column: Hashable
    rows: np.ndarray  # places in the table
    donors: np.ndarray


@dataclass(frozen=True)
class Calibrated:
    """A step, run as far as ψ."""

    survey: Survey
    records: tuple[Record, ...]  # one for each class that has recipients


@dataclass(frozen=True)
class Run:
    """A step, run to the end."""

    survey: Survey
    records: tuple[DrawnRecord, ...]
    step: Step  # the survey's, with this draw's way of selecting
    seed: int
    number: int  # among the draws made with that seed

    @cached_property
    def donors(self) -> np.ndarray:
        """The donors' places in the table, beside `Survey.recipients`."""
        found = [each.group.rows[each.chosen] for each in self.records]
        return np.concatenate([np.zeros(0, np.int64), *found])

    @cached_property
    def ledger(self) -> list[Entry]:
        return entries(self.survey, self.survey.recipients, self.donors)


def entries(survey: Survey, recipients: np.ndarray, donors: np.ndarray) -> list[Entry]:
    """One donor fills all of a recipient's gaps: an entry for each target."""
    pairs = zip(survey.step.target, survey.lacks[recipients].T, strict=True)
    return [Entry(target, recipients[lacking], donors[lacking]) for target, lacking in pairs]


def filled(data: pd.DataFrame, ledger: Iterable[Entry]) -> pd.DataFrame:
    """A copy of the table with the ledger's cells filled, in order, and every dtype kept."""
    data = data.copy(deep=not _COPIES_ON_WRITE)
    for entry in ledger:
        place = [name == entry.column for name in data.columns].index(True)
        column, source = data.iloc[:, place], np.arange(len(data))
        source[entry.rows] = entry.donors
        data.isetitem(place, pd.Series(column.array.take(source), data.index, column.dtype))
    return data
