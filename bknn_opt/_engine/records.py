"""What a run leaves behind: one record for each class, and a ledger of the filled cells."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from bknn_opt._probabilities.solution import Solution
from bknn_opt._problem import Cap, Cells, Problem, at_slots
from bknn_opt._selection.sampling import Selected
from bknn_opt._step import Step
from bknn_opt._survey.groups import ActiveClass, Whole
from bknn_opt._survey.survey import Survey
from bknn_opt._table.ledger import Entry


@dataclass(frozen=True)
class Record:
    """One class: its problem, neighbour lists and ψ, and its donors once they are drawn."""

    group: ActiveClass
    donors: np.ndarray  # (n_m, k) rows of the class
    psi: np.ndarray  # (n_m, k)
    status: str  # "feasible", "relaxed", "knn", or "overall" for a class in a balanced whole
    solution: Solution
    parts: tuple[Record, ...] = field(default=(), kw_only=True)  # the classes, if this is the whole
    solved_together: bool = field(default=False, kw_only=True)  # one model gave all the parts' ψ
    stalled: bool = field(default=False, kw_only=True)  # every solver did, so this is the fallback

    @staticmethod
    def of_whole(whole: Whole, parts: Sequence[Record], solved_together: bool = False) -> Record:
        donors = whole.stacked_lists([each.donors for each in parts])
        psi = whole.stacked([each.psi for each in parts])
        status = next((each.status for each in parts if not each.feasible), "feasible")
        return Record(
            whole,
            donors,
            psi,
            status,
            parts[0].solution,
            parts=tuple(parts),
            solved_together=solved_together,
        )

    @property
    def problem(self) -> Problem:
        return self.group.problem

    @property
    def feasible(self) -> bool:
        """Whether ψ balances, in the class or in the whole that it is part of."""
        return self.status in ("feasible", "overall")

    @property
    def cap(self) -> Cap | None:
        """The one constraint that each draw keeps too. Any other holds in expectation."""
        return next((each for each in self.problem.constraints if isinstance(each, Cap)), None)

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
        own = {each.name: getattr(self, each.name) for each in fields(Record)}
        return DrawnRecord(**own, selected=selected)


@dataclass(frozen=True)
class DrawnRecord(Record):
    selected: Selected

    @property
    def chosen(self) -> np.ndarray:
        """Each recipient's donor, as a row of the class."""
        return at_slots(self.donors, self.selected.draw.slots)


@dataclass(frozen=True)
class Calibrated:
    """A step, run as far as ψ."""

    survey: Survey
    records: tuple[Record, ...]  # one for each class that has recipients
    whole: Record | None = None  # if a constraint ties the classes together
    prepared: dict[Hashable, list[Any]] = field(default_factory=dict)  # such as the lotteries

    @staticmethod
    def of(survey: Survey, solved: Sequence[Record]) -> Calibrated:
        """From the record of the whole, or from those of the classes."""
        if solved and solved[0].parts:
            return Calibrated(survey, solved[0].parts, solved[0])
        return Calibrated(survey, tuple(solved))

    @property
    def step(self) -> Step:
        return self.survey.step


@dataclass(frozen=True)
class Run:
    """A step, run to the end."""

    survey: Survey
    records: tuple[DrawnRecord, ...]
    step: Step  # the survey's, with this draw's way of selecting
    seed: int
    number: int  # among the draws made with that seed
    whole: DrawnRecord | None = None  # if a constraint ties the classes together

    @property
    def balanced(self) -> tuple[DrawnRecord, ...]:
        """The records that were each drawn by themselves, and whose totals were to be kept."""
        return (self.whole,) if self.whole else self.records

    @property
    def plan(self) -> Calibrated:
        return Calibrated(self.survey, self.records, self.whole)

    @cached_property
    def donors(self) -> np.ndarray:
        """The donors' places in the table, beside `Survey.recipients`."""
        found = [each.group.rows[each.chosen] for each in self.records]
        return np.concatenate([np.zeros(0, np.int64), *found])

    @cached_property
    def given(self) -> list[Entry]:
        """One donor fills all of a recipient's missing targets: an entry for each target."""
        survey = self.survey
        rows = self.survey.recipients
        lacks = enumerate(survey.roles.lacks[rows].T)
        return [survey.values.entry(t, rows[lacking], self.donors[lacking]) for t, lacking in lacks]

    @cached_property
    def ledger(self) -> list[Entry]:
        """Every filled cell: those that needed no donor too, and each member of a unit."""
        given = [part for entry in self.given for part in self.survey.values.adjusted(entry)]
        return [*self.survey.settled, *self.survey.in_table(given)]


@dataclass(frozen=True, eq=False)
class Runs:
    """The draws of one step. With groups it may take several rounds, and otherwise it takes one."""

    rounds: tuple[Run, ...]

    @property
    def first(self) -> Run:
        """It has every respondent, and all the cells that a unit shares."""
        return self.rounds[0]

    @cached_property
    def ledger(self) -> list[Entry]:
        return [entry for run in self.rounds for entry in run.ledger]

    @cached_property
    def given(self) -> list[Entry]:
        """`Run.given`, of all the rounds together."""
        return [_joined(each) for each in zip(*(run.given for run in self.rounds), strict=True)]

    @cached_property
    def d(self) -> np.ndarray:
        """(N,) the weights of the respondents, and of every round's recipients."""
        d = self.first.survey.roles.d.copy()
        for survey in (run.survey for run in self.rounds[1:]):
            d[survey.recipients] = survey.roles.d[survey.recipients]
        return d


def _joined(entries: Sequence[Entry]) -> Entry:
    rows = np.concatenate([each.rows for each in entries])
    donors = np.concatenate([each.donors for each in entries])
    computed = [each.values for each in entries if each.values is not None]
    values = np.concatenate(computed) if computed else None
    return replace(entries[0], rows=rows, donors=donors, values=values)
