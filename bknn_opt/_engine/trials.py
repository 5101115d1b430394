"""Solve a survey again under changed options, from the table up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bknn_opt._engine.assess import Assessment
from bknn_opt._engine.calibrate import calibrate, search_in
from bknn_opt._engine.records import Calibrated, Record
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._step import Step, largest_k, predicts
from bknn_opt._survey.build import rebuilt
from bknn_opt._survey.groups import ActiveClass, ImputationClass, Whole
from bknn_opt._survey.survey import Survey
from bknn_opt.errors import InputError, SolverError

Changes = dict[str, Any]

# Each kind of remedy may search for this many new cells, or so many for each recipient.
_BUDGET_CELLS = 1_000_000
_BUDGET_K = 25
_QUICK_CELLS = 100_000  # cells at max_k; up to this, a trial finds the same k as `impute`


class Trials:
    """Tries changes of options. Neighbour lists are reused wherever a change leaves them valid."""

    def __init__(self, survey: Survey, assessments: Sequence[Assessment]) -> None:
        self._survey = survey
        self._known = {each.group.key: (survey, each.group, each.lists) for each in assessments}
        # Under a fallback, the run stops only if recipients have no donor, or too few for a cap.
        stopped = [
            each
            for each in assessments
            if each.verdict == "no_donor" or (each.shortage and each.shortage.proof == "count")
        ]
        self.falls_back = bool(stopped) and survey.step.on_infeasible != "raise"
        infeasible = [each for each in assessments if each.verdict != "feasible"]
        self.failing = stopped if self.falls_back else infeasible
        self._failing_labels = {member for each in self.failing for member in each.group.members}
        self._whole_fails = any(isinstance(each.group, Whole) for each in self.failing)
        self._outcomes: dict[str, bool] = {}
        self._latest = repr({}), survey
        self._latest_plan: tuple[str, Calibrated | None] = "", None
        self.renew_budget()

    def renew_budget(self, k: int = 0) -> None:
        self._budget = max(_BUDGET_CELLS, max(_BUDGET_K, k) * len(self._survey.recipients))

    def last_k(self, search: KSearch, step: Step) -> int:
        """The largest k that the step allows and the budget covers; 0 if there is none."""
        known = search.neighbours.lists.shape[1]
        wanted = largest_k(step)
        return min(wanted, max(known, self._budget // len(search.problem.d)))

    def rebuilt(self, changes: Changes) -> Survey | None:
        """None if the changes are not valid, as when they exclude every row."""
        if self._latest[0] != repr(changes):
            try:
                step = self._survey.step.but(**changes)
                self._latest = repr(changes), rebuilt(self._survey, step)
            except InputError:
                return None
        return self._latest[1]

    def searches(self, survey: Survey) -> Iterator[tuple[ActiveClass, KSearch]]:
        """A search for each class of a `rebuilt` survey, those that were infeasible first."""
        groups: Sequence[ActiveClass]
        if survey.whole:
            groups = [survey.whole]
        else:
            groups = sorted(survey.active, key=lambda each: not self.was_failing(each))
        for group in groups:
            known = self._known.get(group.key)
            lists = None
            same = False
            if known is not None:
                old_survey, old_group, old_lists = known
                same = _same_neighbours(survey, group, old_survey, old_group)
                lists = old_lists if same else None
            search = search_in(group, lists)
            before = search.neighbours.lists.size
            try:
                yield group, search
            finally:
                self._budget -= search.neighbours.lists.size - before
                if same or known is None:
                    self._known[group.key] = survey, group, search.neighbours.lists

    def was_failing(self, group: ImputationClass) -> bool:
        return (
            isinstance(group, Whole)
            or self._whole_fails
            or not self._failing_labels.isdisjoint(group.members)
        )

    def works(self, changes: Changes, only: Any = None) -> bool:
        """Whether every class balances or falls back, or `only` the one that holds that label."""
        key = repr((changes, only))
        if key not in self._outcomes:
            self._outcomes[key] = self._solve(changes, only)
        return self._outcomes[key]

    def solved(self, changes: Changes) -> Calibrated | None:
        """None unless ψ is found in every class, as `impute` must find it."""
        if self._latest_plan[0] != repr(changes):
            self._latest_plan = repr(changes), self._calibrated(changes)
        return self._latest_plan[1]

    def _calibrated(self, changes: Changes) -> Calibrated | None:
        if (survey := self.rebuilt(changes)) is None:
            return None
        records: list[Record] = []
        try:
            for group, search in self.searches(survey):
                record = calibrate(group, self._quick(survey.step, search), search)
                if record is None:
                    return None
                records.append(record)
        except (InputError, SolverError):
            return None
        return Calibrated.of(survey, records)

    def _quick(self, step: Step, search: KSearch) -> Step:
        """In a large class, any k that Newton balances will do in place of the smallest."""
        if (
            step.solver != "newton"
            or step.k != "auto"
            or len(search.problem.d) * step.max_k <= _QUICK_CELLS
        ):
            return step
        return step.but(k=search.any_up_to(max(self.last_k(search, step), 1)) or "auto")

    def _works(self, search: KSearch, step: Step) -> bool:
        last = self.last_k(search, step)
        if not last:
            return False
        if self.falls_back:
            return not len(search.stranded(1)) and search.serves(last)
        return bool(search.any_up_to(last))

    def _solve(self, changes: Changes, only: Any) -> bool:
        if (survey := self.rebuilt(changes)) is None:
            return False
        try:
            return all(
                self._works(search, survey.step)
                for group, search in self.searches(survey)
                if only is None or only in group.members or isinstance(group, Whole)
            )
        except (InputError, SolverError):
            return False


def _same_neighbours(survey: Survey, group: ActiveClass, other: Survey, twin: ActiveClass) -> bool:
    return (
        survey.step.rules == other.step.rules
        and (not predicts(survey.step) or np.array_equal(group.problem.z, twin.problem.z))
        and survey.step.auxiliaries == other.step.auxiliaries
        and predicts(survey.step) == predicts(other.step)
        and survey.values.source == other.values.source
        and np.array_equal(group.rows, twin.rows)
        and np.array_equal(survey.roles.complete[group.rows], other.roles.complete[group.rows])
    )
