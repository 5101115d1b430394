"""Run steps one after another, each on what the others have filled so far.

In a further sweep every step fills its own cells again, now from predictors that are complete.
Only what the last sweep fitted and filled is kept.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from bknn_opt._chain.relations import ChainRules
from bknn_opt._checks import OptionError
from bknn_opt._compute.progress import track
from bknn_opt._engine.records import Run, Runs
from bknn_opt._prediction.features import Encoding, Features
from bknn_opt._rules.syntax import columns_in
from bknn_opt._step import Step
from bknn_opt._survey.predicted import as_predictor
from bknn_opt._survey.related import StepRules
from bknn_opt._survey.survey import Survey
from bknn_opt._table.columns import Columns
from bknn_opt._table.ledger import Entry, filled
from bknn_opt._wording import listed
from bknn_opt.errors import BknnError


class StepResult(Protocol):
    """What a step leaves. A step that draws donors leaves `Runs`."""

    @property
    def ledger(self) -> Sequence[Entry]: ...


class ChainStep(ABC):
    """Anything that can be fitted on a table, and then says how to fill some of its cells."""

    target: tuple[Hashable, ...]
    where: str | None = None  # the columns that it names are the step's filter questions
    step: Step | None = None  # what describes it in `Completion.steps` and in a job file

    def check(self, table: Columns) -> None:  # noqa: B027  (most steps need nothing)
        """Refuse a table that the step cannot run on, before any step has taken time."""

    def prepare(  # noqa: B027  (most steps need nothing)
        self, table: Columns, features: Features, imputed: Collection[Hashable]
    ) -> None:
        """Before any step has run, add the predictors that the chain should keep up to date."""

    @abstractmethod
    def fit(self, turn: Turn) -> StepResult: ...


@dataclass(frozen=True)
class Turn:
    """What a step is given in one sweep."""

    # With the latest values of the other steps. Cells of the step's own targets that an earlier
    # step filled are withheld.
    table: Columns
    features: Features
    earlier: Sequence[tuple[ChainStep, StepResult]]
    later: Sequence[ChainStep]
    sweep: int  # from 0
    sweeps: int
    seed: int  # of the chain
    rules: ChainRules

    def rules_for(self, step: Step) -> StepRules:
        earlier = (entry for _, result in self.earlier for entry in result.ledger)
        later = (name for each in self.later for name in each.target)
        return self.rules.for_step(step, self.table, earlier, later)


class StepFailure(Exception):
    """Step number `index` raised an error, or is infeasible on this `survey`."""

    def __init__(self, index: int, survey: Survey | None = None) -> None:
        self.index = index
        self.survey = survey


@dataclass(frozen=True)
class Chain:
    table: Columns  # as it came
    # Each step, with what it left in the last sweep.
    links: tuple[tuple[ChainStep, StepResult], ...]
    encodings: dict[Hashable, Encoding]  # of the predictors
    seed: int
    sweeps: int
    rules: ChainRules

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        return tuple(each.step for each, _ in self.links if each.step)

    @cached_property
    def draws(self) -> tuple[Runs, ...]:
        """Of each step that draws donors."""
        return tuple(each for _, each in self.links if isinstance(each, Runs))

    @cached_property
    def runs(self) -> tuple[Run, ...]:
        return tuple(run for each in self.draws for run in each.rounds)

    @cached_property
    def ledger(self) -> list[tuple[int, Entry]]:
        """Each entry with the number of its step, counted from 1."""
        return [(n, entry) for n, (_, each) in enumerate(self.links, 1) for entry in each.ledger]

    def completed(self) -> pd.DataFrame:
        return filled(self.table.data, (entry for _, entry in self.ledger))

    def empty(self, name: Hashable) -> np.ndarray:
        """(N,) the column's cells that no step filled."""
        empty = self.table.missing(name).copy()
        for _, entry in self.ledger:
            empty[entry.rows] &= entry.column != name
        return empty


def run_chain(
    table: Columns,
    steps: Sequence[ChainStep],
    sweeps: int,
    seed: int,
    rules: ChainRules,
    encodings: dict[Hashable, Encoding] | None = None,
) -> Chain:
    """The predictors keep any `encodings` that they had in another table."""
    state = _State(table, steps, Features(len(table.data), seed, encodings))
    imputed = {name for step in steps for name in step.target}
    for index, step in enumerate(steps):
        with _blaming(index):
            state.note_filters(index, must_precede=sweeps > 1)
            step.prepare(table, state.features, imputed)
    turns = list(itertools.product(range(sweeps), range(len(steps))))
    for sweep, index in track(turns, len(turns), "Completing"):
        earlier = [(steps[before], state.fitted[before]) for before in range(index)]
        later = steps[index + 1 :]
        with _blaming(index):
            current = state.table_for(index)
            turn = Turn(current, state.features, earlier, later, sweep, sweeps, seed, rules)
            state.record(index, steps[index].fit(turn))
    links = tuple(zip(steps, state.fitted.values(), strict=True))
    return Chain(table, links, state.features.encodings, seed, sweeps, rules)


@contextmanager
def _blaming(index: int) -> Iterator[None]:
    try:
        yield
    except BknnError as error:
        raise StepFailure(index) from error


class _State:
    """The table and its features, as the latest turn of each step left them."""

    def __init__(self, table: Columns, steps: Sequence[ChainStep], features: Features) -> None:
        self.features = features
        self.fitted: dict[int, StepResult] = {}
        self._table = table
        self._steps = steps
        self._data = table.data
        self._filters: list[set[Hashable]] = []

    def note_filters(self, index: int, must_precede: bool) -> None:
        step = self._steps[index]
        filters = set(columns_in(step.where, self._table.data.columns))
        self._filters.append(filters)
        later = {name for each in self._steps[index + 1 :] for name in each.target}
        if must_precede and (too_late := later & (filters - set(step.target))):
            problem = (
                f"names {listed(list(too_late))}, which a later step fills. Move that step up."
            )
            raise OptionError("where", problem)

    def table_for(self, index: int) -> Columns:
        # A follow-up was filled to suit this step's last answers, so it is no evidence on them.
        target = self._steps[index].target
        emptied = set(target)
        for later in range(index + 1, len(self._steps)):
            if self._filters[later] & emptied:
                emptied.update(self._steps[later].target)
        earlier = self._entries(target, before=index)
        table = self._table.over(self._with(emptied, earlier))
        for entry in earlier:
            cells = np.zeros(len(table.data), np.bool_)
            cells[entry.rows] = True
            table = table.withholding(entry.column, cells)
        return table

    def record(self, index: int, fitted: StepResult) -> None:
        self.fitted[index] = fitted
        target = self._steps[index].target
        entries = self._entries(target, before=len(self._steps))
        self._data = self._with(target, entries)
        for name in (each for each in target if each in self.features):
            own = [entry for entry in entries if entry.column == name]
            if any(entry.values is not None for entry in own):
                variable = as_predictor(self.features, self._table.over(self._data), name)
                self.features.update(name, variable.values, variable.levels)
            elif own:
                rows = np.concatenate([entry.rows for entry in own])
                donors = np.concatenate([entry.donors for entry in own])
                self.features.copy_from_donors(name, rows, donors)

    def _entries(self, names: Collection[Hashable], before: int) -> list[Entry]:
        """What the steps before a place have filled in some columns."""
        return [
            entry
            for index, fitted in self.fitted.items()
            if index < before and not set(names).isdisjoint(self._steps[index].target)
            for entry in fitted.ledger
            if entry.column in names
        ]

    def _with(self, names: Collection[Hashable], entries: list[Entry]) -> pd.DataFrame:
        """The current table, with some columns as they came but for these entries."""
        data = self._data.copy(deep=False)
        for name in names:
            own = (entry for entry in entries if entry.column == name)
            column = filled(self._table.get(name, "target").to_frame(name), own)
            data.isetitem([each == name for each in data.columns].index(True), column.iloc[:, 0])
        return data
