"""The verdicts of all classes, and the remedies, which are sought when first asked for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from bknn_opt._compute.parallel import on_workers
from bknn_opt._engine.assess import VERDICTS, Assessment, assess
from bknn_opt._engine.calibrate import last_k, search_in
from bknn_opt._engine.remedies import VerifiedRemedy, find_remedies
from bknn_opt._survey.barred import Barred, barred_in
from bknn_opt._survey.survey import Survey


@dataclass(frozen=True)
class Assessments:
    survey: Survey
    classes: tuple[Assessment, ...]  # one for each class that has recipients
    assessments: tuple[Assessment, ...]  # those that decide: the same, or the whole's

    @cached_property
    def infeasible(self) -> list[Assessment]:
        """The gravest first."""
        bad = (each for each in self.assessments if each.verdict != "feasible")
        return sorted(bad, key=lambda each: (VERDICTS.index(each.verdict), -(each.minimal_k or 0)))

    @property
    def minimal_k(self) -> int | None:
        ks = [each.minimal_k for each in self.assessments]
        return None if None in ks else max((k for k in ks if k), default=1)

    @cached_property
    def barred(self) -> Barred | None:
        return barred_in(self.survey, [each.group for each in self.infeasible])

    @cached_property
    def remedies(self) -> list[VerifiedRemedy]:
        return find_remedies(self.survey, self.assessments) if self.infeasible else []


def diagnose_all(survey: Survey) -> Assessments:
    work = [(group, survey.step, survey.balancing.by_variable) for group in survey.active]
    classes = tuple(on_workers(assess, work, survey.step.n_jobs, "Diagnosing classes"))
    verdicts = {each.verdict for each in classes}
    whole = survey.whole
    if whole is None or "no_donor" in verdicts:
        return Assessments(survey, classes, classes)
    if verdicts == {"feasible"} and not whole.problem.constraints:
        return Assessments(survey, classes, classes)
    # If no class can make up for another, only too few shared donors would be graver news.
    alone = verdicts != {"feasible"} and whole.balance.hard
    if alone and search_in(whole).serves(last_k(whole.problem, survey.step)):
        return Assessments(survey, classes, classes)
    return Assessments(survey, classes, (assess(whole, survey.step, survey.balancing.by_variable),))
