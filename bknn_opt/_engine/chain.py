"""Run steps one after another, each on what the others have filled so far.

In a further sweep every step fills its own cells again, now from predictors that are complete.
Only the last sweep's donors are kept. Where a step may give way, a recipient that no donor may
serve is left out of it, and the rest are filled.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bknn_opt._checks import OptionError
from bknn_opt._compute.progress import track
from bknn_opt._compute.random import seed_from, substream
from bknn_opt._engine.records import Run
from bknn_opt._engine.run import calibrate_all, draw, unserved_in
from bknn_opt._prediction.features import Features
from bknn_opt._prediction.gaps import start_gaps
from bknn_opt._rules.syntax import columns_in
from bknn_opt._selection.methods import method_of
from bknn_opt._step import Step, predicts
from bknn_opt._survey.build import rows_in_scope, survey_of
from bknn_opt._survey.groups import constraints_of
from bknn_opt._survey.predicted import add_features
from bknn_opt._survey.survey import Survey, Unserved
from bknn_opt._table.columns import Columns
from bknn_opt._table.ledger import Entry, filled
from bknn_opt._wording import listed
from bknn_opt.errors import BknnError

_DRAFT_K = 5  # before the last sweep, no search for k is worth its time
_TOGETHER = 0.2  # by how much a column's missing share among recipients exceeds the donors'


class StepFailure(Exception):
    """Step number `index` raised an error, or is infeasible on this `survey`."""

    def __init__(self, index: int, survey: Survey | None = None) -> None:
        self.index, self.survey = index, survey


@dataclass(frozen=True)
class Chain:
    table: Columns  # as it came
    steps: tuple[Step, ...]
    runs: tuple[Run, ...]  # of the last sweep
    seed: int
    sweeps: int

    @cached_property
    def ledger(self) -> list[tuple[int, Entry]]:
        """Each entry with the number of its step, counted from 1."""
        return [(n, entry) for n, run in enumerate(self.runs, 1) for entry in run.ledger]

    def empty(self, name: Hashable) -> np.ndarray:
        """(N,) the column's cells that no step filled."""
        empty = self.table.missing(name).copy()
        for _, entry in self.ledger:
            empty[entry.rows] &= entry.column != name
        return empty


def run_chain(table: Columns, steps: Sequence[Step], sweeps: int, seed: int) -> Chain:
    state = _State(table, steps, seed, sweeps)
    turns = list(itertools.product(range(sweeps), range(len(steps))))
    for sweep, index in track(turns, len(turns), "Completing"):
        step = steps[index]
        step = step.but(
            rng=substream(seed if step.rng is None else seed_from(step.rng), sweep, index) % 2**53
        )
        may_give_way = step.on_infeasible != "raise"
        if sweep < sweeps - 1 and predicts(step):
            selection = "cube" if method_of(step).balances else "independent"
            # A cap may need longer lists than the draft's to serve everyone.
            k = (
                min(_DRAFT_K, step.max_k)
                if step.k == "auto" and not constraints_of(step)
                else step.k
            )
            step = step.but(k=k, on_infeasible="knn", selection=selection, solver="newton")
        try:
            build = partial(state.survey, index, step, first=sweep == 0 and sweeps > 1)
            survey = build(state.left_by_earlier(index))
            while (calibrated := calibrate_all(survey)) is None:
                if not may_give_way or not (more := unserved_in(survey)):
                    raise StepFailure(index, survey)
                survey = build((*survey.unserved, *more))
            state.record(index, draw(calibrated, step)[0])
        except BknnError as error:
            raise StepFailure(index) from error
    return Chain(table, tuple(steps), tuple(state.runs.values()), seed, sweeps)


class _State:
    """The table and its features, as the latest run of each step left them."""

    def __init__(self, table: Columns, steps: Sequence[Step], seed: int, sweeps: int) -> None:
        self._table, self._steps, self._data = table, steps, table.data
        self._features = Features(len(table.data), seed)
        self.runs: dict[int, Run] = {}
        self._filters: list[set[Hashable]] = []
        imputed = {name for step in steps for name in step.target}
        for index, step in enumerate(steps):
            try:
                self._filters.append(set(columns_in(step.where, table.data.columns)))
                later = {name for each in steps[index + 1 :] for name in each.target}
                if sweeps > 1 and (early := later & self._filters[-1] - set(step.target)):
                    problem = (
                        f"names {listed(list(early))}, which a later step fills. Move that step up."
                    )
                    raise OptionError("where", problem)
                if predicts(step) or not imputed.isdisjoint(step.auxiliaries):
                    add_features(self._features, table, step)
            except BknnError as error:
                raise StepFailure(index) from error

    def survey(self, index: int, step: Step, unserved: tuple[Unserved, ...], first: bool) -> Survey:
        """The step's survey without the rows `unserved`. `first` marks the first of many sweeps."""
        # A follow-up was filled to suit this step's last answers, so it is no evidence on them.
        emptied = set(step.target)
        for later, filters in zip(
            self._steps[index + 1 :], self._filters[index + 1 :], strict=True
        ):
            emptied |= set(later.target) if filters & emptied else set()
        fills: dict[Hashable, list[Entry]] = {name: [] for name in emptied}
        if step.parts_of is not None:  # a part that an earlier step filled uses up its total too
            fills |= {name: self._entries([name], before=index) for name in step.target}
        columns = self._table.over(self._with(fills))
        for entry in self._entries(step.target, before=index):
            empty = np.zeros(len(columns.data), np.bool_)
            columns.withheld.setdefault(entry.column, empty)[entry.rows] = True
        for name, each in itertools.product(step.target, unserved):
            empty = np.zeros(len(columns.data), np.bool_)
            columns.withheld.setdefault(name, empty)[each.rows] = True
        unused = self._start(index, step, columns) if first and predicts(step) else set()
        survey = survey_of(columns, step, self._features, unused)
        # If the filter question was itself skipped, its follow-ups were not asked either.
        settled = np.zeros(len(columns.data), np.bool_)
        for name in self._filters[index] & {e.column for e in self._entries(None, before=index)}:
            settled |= columns.missing(name)
        return replace(survey, undecided=survey.undecided & ~settled, unserved=unserved)

    def left_by_earlier(self, index: int) -> tuple[Unserved, ...]:
        """The recipients of a step whose size or total found no donor."""
        step = self._steps[index]
        if (name := step.parts_of if step.scale_by is None else step.scale_by) is None:
            return ()
        columns = self._table.over(self._data)
        left = np.zeros(len(self._data), np.bool_)
        for run in (run for place, run in self.runs.items() if place < index):
            for each in run.survey.unserved if name in run.step.target else ():
                left[each.rows] = True
        left &= columns.missing(name) & np.any(
            [self._table.missing(t) for t in step.target], axis=0
        )
        return (Unserved(np.flatnonzero(left), lacking=name),) if left.any() else ()

    def _start(self, index: int, step: Step, columns: Columns) -> set[Hashable]:
        """Give first values to the predictors that later steps fill, and name those among them
        that must not predict yet.

        These are the ones that are missing together with the target. They would be filled from
        each other in every later sweep, and so keep whatever error their first values had.
        """
        earlier = {name for each in self._steps[: index + 1] for name in each.target}
        waiting = {name for each in self._steps[index + 1 :] for name in each.target}
        names = [name for name in step.auxiliaries if name not in step.target]
        known = [name for name in step.target if name in self._features]
        seed = substream(step.rng, "start")
        start_gaps(self._features, [*names, *known], waiting - set(known), len(columns.data), seed)
        scope = rows_in_scope(columns, step)
        lacks = np.any([columns.missing(name) & ~columns.skipped(name) for name in step.target], 0)
        return {
            name
            for name in waiting.intersection(names) - earlier
            if _missing_together(self._features.missing(name)[scope], lacks[scope])
        }

    def record(self, index: int, run: Run) -> None:
        self.runs[index] = run
        fills = {name: self._entries([name], before=len(self._steps)) for name in run.step.target}
        self._data = self._with(fills)
        for name, entries in fills.items():
            if name in self._features and any(each.values is not None for each in entries):
                self._features.renew(
                    name, self._table.over(self._data).variable(name, "target").values
                )
            elif name in self._features:
                rows, donors = zip(*((each.rows, each.donors) for each in entries), strict=True)
                self._features.refill(name, np.concatenate(rows), np.concatenate(donors))

    def _entries(self, names: Collection[Hashable] | None, before: int) -> list[Entry]:
        runs = [run for index, run in self.runs.items() if index < before]
        runs = [run for run in runs if names is None or not set(names).isdisjoint(run.step.target)]
        return [e for run in runs for e in run.ledger if names is None or e.column in names]

    def _with(self, fills: Mapping[Hashable, list[Entry]]) -> pd.DataFrame:
        """The current table, with some columns as they came but for these entries."""
        data = self._data.copy(deep=False)
        for name, entries in fills.items():
            column = filled(self._table.get(name, "target").to_frame(name), entries)
            data.isetitem([each == name for each in data.columns].index(True), column.iloc[:, 0])
        return data


def _missing_together(missing: np.ndarray, lacks: np.ndarray) -> bool:
    if lacks.all() or not lacks.any():
        return False
    return bool(missing[lacks].mean() - missing[~lacks].mean() > _TOGETHER)
