"""Solve an infeasible survey again under changed options, from the table up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bknn_opt._feasibility.assess import Assessment
from bknn_opt._feasibility.calibrate import Calibration, Request, calibrate_from
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._neighbours import Neighbours
from bknn_opt._survey.build import build_survey
from bknn_opt._survey.survey import Survey, SurveyClass
from bknn_opt.errors import InputError, SolverError

Changes = dict[str, Any]

# Each kind of remedy may search for this many new cells, or so many for each recipient.
_BUDGET_CELLS, _BUDGET_K = 1_000_000, 25
_QUICK_CELLS = 100_000  # at max_k; up to this, Newton too is run at the very k that would be used


class Trials:
    def __init__(self, survey: Survey, assessments: Sequence[Assessment]) -> None:
        self._survey = survey
        pairs = [(group, each) for (group, _), each in zip(survey.active, assessments, strict=True)]
        self._known = {group.key: (survey, group, each.lists) for group, each in pairs}
        # With a fallback, only a recipient with no donor stops the run and needs mending.
        stopped = [group for group, each in pairs if each.verdict == "no_donor"]
        self.falls_back = bool(stopped) and survey.options.on_infeasible != "raise"
        bad = stopped if self.falls_back else [g for g, each in pairs if each.verdict != "feasible"]
        self._suspects = {member for group in bad for member in group.members}
        self._outcomes: dict[str, bool] = {}
        self.renew_budget()

    def renew_budget(self, k: int = 0) -> None:
        recipients = sum(len(problem.d) for _, problem in self._survey.active)
        self._budget = max(_BUDGET_CELLS, max(_BUDGET_K, k) * recipients)

    def last_k(self, search: KSearch, request: Request) -> int:
        """The largest k that the request allows and the budget covers; 0 if there is none."""
        known, wanted = search.neighbours.lists.shape[1], request.k or request.max_k
        return min(wanted, max(known, self._budget // len(search.problem.d)))

    def rebuilt(self, changes: Changes) -> Survey | None:
        """None if the changes are not valid, as when they exclude every row."""
        try:
            return build_survey(self._survey.data, self._survey.options.but(**changes))
        except InputError:
            return None

    def searches(self, survey: Survey) -> Iterator[tuple[SurveyClass, KSearch]]:
        """A search for each class of a `rebuilt` survey, those that were infeasible first."""
        for group, problem in sorted(survey.active, key=lambda part: not self.suspect(part[0])):
            known = self._known.get(group.key)
            same = known is not None and _same_neighbours(survey, group, *known[:2])
            neighbours = Neighbours(
                problem, survey.tie_seed(group), known[2] if known and same else None
            )
            before = neighbours.lists.size
            try:
                yield group, KSearch(neighbours)
            finally:
                self._budget -= neighbours.lists.size - before
                if same or known is None:
                    self._known[group.key] = survey, group, neighbours.lists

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
        request = survey.options.request
        return all(
            calibrated(search, request) is not None
            for _, search in self.searches(survey)
            if request.solver != "newton" or len(search.problem.d) * request.max_k <= _QUICK_CELLS
        )

    def _works(self, search: KSearch, request: Request) -> bool:
        if not (last := self.last_k(search, request)):
            return False
        return not len(search.stranded(1)) if self.falls_back else search.any_up_to(last)

    def _solve(self, changes: Changes, only: Any) -> bool:
        if (survey := self.rebuilt(changes)) is None:
            return False
        request = survey.options.request
        try:
            return all(
                self._works(search, request)
                for group, search in self.searches(survey)
                if only is None or only in group.members
            )
        except (InputError, SolverError):
            return False


def _same_neighbours(survey: Survey, group: SurveyClass, other: Survey, twin: SurveyClass) -> bool:
    return (
        survey.options.rules == other.options.rules
        and np.array_equal(group.rows, twin.rows)
        and np.array_equal(survey.complete[group.rows], other.complete[group.rows])
    )


def calibrated(search: KSearch, request: Request) -> Calibration | None:
    """None if `impute` would fail in this class, for whatever reason."""
    try:
        return calibrate_from(search, request)
    except (InputError, SolverError):
        return None
