"""Solve an infeasible survey again under changed options, from the table up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bknn_opt._engine.assess import Assessment
from bknn_opt._engine.calibrate import calibrate, search_in
from bknn_opt._engine.records import Record
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._step import Step, largest_k, predicts
from bknn_opt._survey.build import build_survey
from bknn_opt._survey.survey import ActiveClass, Survey, SurveyClass
from bknn_opt.errors import InputError, SolverError

Changes = dict[str, Any]

# Each kind of remedy may search for this many new cells, or so many for each recipient.
_BUDGET_CELLS, _BUDGET_K = 1_000_000, 25
_QUICK_CELLS = 100_000  # at max_k; up to this, Newton too is run at the very k that would be used


class Trials:
    def __init__(self, survey: Survey, assessments: Sequence[Assessment]) -> None:
        self._survey = survey
        self._known = {each.group.key: (survey, each.group, each.lists) for each in assessments}
        # With a fallback, only a recipient with no donor stops the run and needs mending.
        stopped = [each for each in assessments if each.verdict == "no_donor"]
        self.falls_back = bool(stopped) and survey.step.on_infeasible != "raise"
        infeasible = [each for each in assessments if each.verdict != "feasible"]
        self.bad = stopped if self.falls_back else infeasible
        self._suspects = {member for each in self.bad for member in each.group.members}
        self._outcomes: dict[str, bool] = {}
        self.renew_budget()

    def renew_budget(self, k: int = 0) -> None:
        self._budget = max(_BUDGET_CELLS, max(_BUDGET_K, k) * len(self._survey.recipients))

    def last_k(self, search: KSearch, step: Step) -> int:
        """The largest k that the step allows and the budget covers; 0 if there is none."""
        known, wanted = search.neighbours.lists.shape[1], largest_k(step)
        return min(wanted, max(known, self._budget // len(search.problem.d)))

    def rebuilt(self, changes: Changes) -> Survey | None:
        """None if the changes are not valid, as when they exclude every row."""
        try:
            return build_survey(
                self._survey.data, self._survey.step.but(rng=self._survey.seed, **changes)
            )
        except InputError:
            return None

    def searches(self, survey: Survey) -> Iterator[tuple[ActiveClass, KSearch]]:
        """A search for each class of a `rebuilt` survey, those that were infeasible first."""
        for group in sorted(survey.active, key=lambda each: not self.suspect(each)):
            known = self._known.get(group.key)
            same = known is not None and _same_neighbours(survey, group, *known[:2])
            search = search_in(group, known[2] if known and same else None)
            before = search.neighbours.lists.size
            try:
                yield group, search
            finally:
                self._budget -= search.neighbours.lists.size - before
                if same or known is None:
                    self._known[group.key] = survey, group, search.neighbours.lists

    def suspect(self, group: SurveyClass) -> bool:
        return not self._suspects.isdisjoint(group.members)

    def works(self, changes: Changes, only: Any = None) -> bool:
        """Whether every class balances or falls back, or `only` the one that holds that label."""
        if (key := repr((changes, only))) not in self._outcomes:
            self._outcomes[key] = self._solve(changes, only)
        return self._outcomes[key]

    def runs(self, changes: Changes) -> bool:
        """Whether the solver that was asked for then finds psi in every class, as `impute` must."""
        if (survey := self.rebuilt(changes)) is None:
            return False
        step = survey.step
        return all(
            calibrated(group, step, search) is not None
            for group, search in self.searches(survey)
            if step.solver != "newton" or len(group.recipients) * step.max_k <= _QUICK_CELLS
        )

    def _works(self, search: KSearch, step: Step) -> bool:
        if not (last := self.last_k(search, step)):
            return False
        return not len(search.stranded(1)) if self.falls_back else search.any_up_to(last)

    def _solve(self, changes: Changes, only: Any) -> bool:
        if (survey := self.rebuilt(changes)) is None:
            return False
        try:
            return all(
                self._works(search, survey.step)
                for group, search in self.searches(survey)
                if only is None or only in group.members
            )
        except (InputError, SolverError):
            return False


def _same_neighbours(survey: Survey, group: ActiveClass, other: Survey, twin: ActiveClass) -> bool:
    return (
        survey.step.rules == other.step.rules
        and (not predicts(survey.step) or np.array_equal(group.problem.z, twin.problem.z))
        and np.array_equal(group.rows, twin.rows)
        and np.array_equal(survey.complete[group.rows], other.complete[group.rows])
    )


def calibrated(group: ActiveClass, step: Step, search: KSearch) -> Record | None:
    """None if `impute` would fail in this class, for whatever reason."""
    try:
        return calibrate(group, step, search)
    except (InputError, SolverError):
        return None
