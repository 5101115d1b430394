"""The verdicts of all classes. What balance costs and the remedies are found when asked for."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from bknn_opt._compute.parallel import on_workers
from bknn_opt._engine.assess import VERDICTS, Assessment, assess
from bknn_opt._engine.calibrate import calibrate, last_k, search_in
from bknn_opt._engine.costs import cost_of
from bknn_opt._engine.finder import VerifiedRemedy, excluding
from bknn_opt._engine.plausibility import Check, check_values, far_donors
from bknn_opt._engine.records import Calibrated
from bknn_opt._engine.relief import find_relief
from bknn_opt._engine.remedies import find_remedies, quick_to_relax
from bknn_opt._engine.trials import Changes, Trials
from bknn_opt._step import predicts
from bknn_opt._survey.barred import Barred, barred_in
from bknn_opt._survey.build import rebuilt
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import listed
from bknn_opt.errors import InputError, SolverError

_MENDABLE = ("strain", "influence", "distance")  # the checks that remedies are sought for
_ROUNDS = 8  # of leaving out outlying rows
_LONG_LIST = 15  # a smallest k from which predictive distance is worth a trial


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

    @property
    def stops(self) -> bool:
        """Whether `impute` would raise an error."""
        hopeless = any(each.verdict == "no_donor" for each in self.infeasible)
        return hopeless or (bool(self.infeasible) and self.survey.step.on_infeasible == "raise")

    @cached_property
    def barred(self) -> Barred | None:
        return barred_in(self.survey, [each.group for each in self.infeasible])

    @cached_property
    def plan(self) -> Calibrated:
        """ψ as `impute` finds it, and where that would stop, as relaxing would.

        A class is left out if it has no ψ, or would take long to relax unasked.
        """
        step = self.survey.step.but(solver="newton")
        lists = {each.group.key: each.lists for each in self.assessments}
        records = []
        for group in [self.survey.whole] if self.survey.whole else self.survey.active:
            own = step
            if self.stops and quick_to_relax(self.survey, [group]):
                own = step.but(on_infeasible="relax")
            with suppress(SolverError):
                records.append(calibrate(group, own, search_in(group, lists.get(group.key))))
        return Calibrated.of(self.survey, [each for each in records if each])

    @cached_property
    def failed(self) -> list[Check]:
        """The checks that `impute` would fail, as far as ψ shows. Empty if it would stop before."""
        if self.stops:
            return []
        found = check_values(self.plan)
        strained = any(each.check == "strain" for each in found)  # which explains far donors
        if not strained and (far := far_donors(self.plan)):
            found.append(far)
        return found

    @cached_property
    def k_with_prediction(self) -> int | None:
        """Where balance takes a long list: the k of predictive distance, if that is far less."""
        step = self.survey.step
        if predicts(step) or self.infeasible or self.failed or (self.minimal_k or 0) < _LONG_LIST:
            return None
        changes = {"distance": "predictive", "balance_on": [], "k": "auto"}
        plan = Trials(self.survey, ()).solved(changes)
        if plan is None or not all(each.feasible for each in plan.records):
            return None
        k = max(each.k for each in plan.records)
        return k if 2 * k <= (self.minimal_k or 0) else None

    @cached_property
    def remedies(self) -> list[VerifiedRemedy]:
        return _with_seed(self.survey, _remedies(self))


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


def remedies_for(survey: Survey, checks: Sequence[Check]) -> list[VerifiedRemedy]:
    """For the checks that an imputation failed."""
    failed = [each for each in checks if each.check in _MENDABLE and not each.passed]
    return _with_seed(survey, _for_checks(survey, failed, ()))


def _with_seed(survey: Survey, remedies: list[VerifiedRemedy]) -> list[VerifiedRemedy]:
    """Unless the user fixed a seed, each remedy carries that of its trial."""
    seed = {} if isinstance(survey.step.rng, Integral) else {"rng": survey.seed}
    return [each._replace(changes=each.changes | seed) for each in remedies]


def _remedies(found: Assessments) -> list[VerifiedRemedy]:
    if found.infeasible and not len(_outlying(found.failed)):
        return find_remedies(found.survey, found.assessments)
    feasible = [each for each in found.assessments if each.verdict == "feasible"]
    return _for_checks(found.survey, found.failed, feasible)


def _for_checks(
    survey: Survey, failed: Sequence[Check], feasible: Sequence[Assessment]
) -> list[VerifiedRemedy]:
    """No option mends a wrong value, so its row is left out first, and then the rest is mended."""
    rows = _outlying(failed)
    if not len(rows):
        return find_relief(survey, failed, feasible) if failed else []
    # Others may show only once the first are gone.
    for _ in range(_ROUNDS):
        if not (changes := excluding(survey, rows, most=np.inf)):
            break
        try:
            rest = diagnose_all(rebuilt(survey, survey.step.but(**changes)))
        except InputError:
            break
        if not len(more := _outlying(rest.failed)):
            return _after_leaving_out(survey, rows, changes, rest)
        rows = np.union1d(rows, more)
    return []


def _outlying(failed: Sequence[Check]) -> np.ndarray:
    rows = [each.subject.donors for each in failed if each.check == "influence"]
    return np.unique(np.concatenate([np.zeros(0, np.int64), *rows]))


def _after_leaving_out(
    survey: Survey, rows: np.ndarray, changes: Changes, rest: Assessments
) -> list[VerifiedRemedy]:
    """`changes` exclude the `rows`, and `rest` is the diagnosis without them."""
    words = f"Leave out {'rows' if len(rows) > 1 else 'row'} {listed(survey.names(rows))}"
    if not rest.stops and not rest.failed and len(rest.plan.records) == len(rest.survey.active):
        return [VerifiedRemedy("exclude", words, changes, cost_of(survey, rest.plan))]
    return [
        each._replace(description=f"{words}. {each.description}", changes=changes | each.changes)
        for each in _remedies(rest)
    ]
