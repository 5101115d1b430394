"""Solve an infeasible survey again under changed options, from the table up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from bknn_opt._feasibility.assess import Assessment
from bknn_opt._feasibility.minimal_k import KSearch
from bknn_opt._neighbours import Neighbours
from bknn_opt._survey.build import build_survey
from bknn_opt._survey.survey import Survey, SurveyClass
from bknn_opt.errors import InputError, SolverError

Changes = dict[str, Any]

# These options move no donor, so trials that change only them share their neighbour lists.
_SAME_NEIGHBOURS = {"k", "max_k", "balance_on", "on_infeasible"}


class Trials:
    def __init__(self, survey: Survey, assessments: Sequence[Assessment]) -> None:
        self._survey = survey
        pairs = [(group, each) for (group, _), each in zip(survey.active, assessments, strict=True)]
        self._lists = {group.key: each.lists for group, each in pairs}
        self._suspects = {m for g, each in pairs if each.verdict != "feasible" for m in g.members}
        self._outcomes: dict[str, bool] = {}

    def rebuilt(self, changes: Changes) -> Survey | None:
        """None if the changes are not valid, as when they exclude every row."""
        try:
            return build_survey(self._survey.data, self._survey.options.but(**changes))
        except InputError:
            return None

    def searches(self, survey: Survey, changes: Changes) -> Iterator[tuple[SurveyClass, KSearch]]:
        """A search for each class of `rebuilt(changes)`, those that were infeasible first."""
        same_donors = bool((survey.complete == self._survey.complete).all())
        lists = self._lists if same_donors and changes.keys() <= _SAME_NEIGHBOURS else {}
        for group, problem in sorted(survey.active, key=lambda part: not self.suspect(part[0])):
            neighbours = Neighbours(problem, survey.tie_seed(group), lists.get(group.key))
            try:
                yield group, KSearch(neighbours)
            finally:
                lists[group.key] = neighbours.lists

    def suspect(self, group: SurveyClass) -> bool:
        return not self._suspects.isdisjoint(group.members)

    def works(self, changes: Changes, only: Any = None) -> bool:
        """Whether every class balances, or `only` the one that holds that label."""
        if (key := repr((changes, only))) not in self._outcomes:
            self._outcomes[key] = self._solve(changes, only)
        return self._outcomes[key]

    def _solve(self, changes: Changes, only: Any) -> bool:
        if (survey := self.rebuilt(changes)) is None:
            return False
        request = survey.options.request
        try:
            return all(
                search.any_up_to(request.k or request.max_k)
                for group, search in self.searches(survey, changes)
                if only is None or only in group.members
            )
        except (InputError, SolverError):
            return False
