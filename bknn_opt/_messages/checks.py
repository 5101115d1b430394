"""Checks of plausibility in words."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from bknn_opt._engine.plausibility import Check
from bknn_opt._engine.records import Calibrated, Run
from bknn_opt._messages import distortions
from bknn_opt._messages.naming import named_classes
from bknn_opt._step import predicts
from bknn_opt._wording import counted, label_text, listed
from bknn_opt.errors import InfluenceWarning, PlausibilityWarning, StrainWarning

_WARNINGS = {"strain": StrainWarning, "influence": InfluenceWarning}
_LIKENESS = ("group", "wave")


def subject(run: Run | Calibrated, check: Check) -> Any:
    """The other column, the class or the row that a check is about, by its label."""
    if check.check == "distance":
        return check.subject.label
    rows = rows_of(check)
    return run.survey.names(rows[:1])[0] if len(rows) else check.subject


def rows_of(check: Check) -> np.ndarray:
    """The places of the rows that a check blames, the gravest first."""
    if check.check == "donor_share":
        return np.array([check.subject])
    if check.check == "strain":
        return np.concatenate([each.causes for each in check.subject])
    return check.subject.donors if check.check == "influence" else np.zeros(0, np.int64)


def message(run: Run | Calibrated, check: Check) -> str:
    return f"{finding(run, check)} {_advice(run, check)}"


def finding(run: Run | Calibrated, check: Check) -> str:
    """What a check found, without the advice."""
    survey = run.survey
    target = label_text(check.target)
    other = label_text(subject(run, check))
    if check.check == "strain":
        return distortions.strain_found(survey, check.subject)
    if check.check == "influence":
        return distortions.influence_found(survey, check.subject)
    if check.check == "association":
        return (
            f"{target} and {other} have a rank correlation of {check.reference:.2f} among the "
            f"donors, but of {check.value:.2f} among the imputed rows."
        )
    if check.check in _LIKENESS:
        pairs = f"within each {other}" if check.check == "group" else "from wave to wave"
        return (
            f"{target} has a likeness {pairs} of {check.reference:.2f} between observed values, "
            f"but of {check.value:.2f} where one was imputed."
        )
    if check.check == "distance":
        k = next(each.k for each in run.records if each.group is check.subject)
        return (
            f"With k = {k} of {counted(check.subject.n_donors, 'donor')}"
            f"{named_classes(survey, [check.subject])}, the donors of {listed(run.step.target)} "
            f"lie {check.value:.2g} standard deviations away on average, and the nearest "
            f"{check.reference:.2g}."
        )
    if check.check == "weights":
        return (
            f"The weights {other} predict {target} beyond what the auxiliaries do, and donors' "
            f"weights differ from their recipients'. That biases the weighted mean of {target} by "
            f"about {check.value:.2g} standard errors."
        )
    assert isinstance(run, Run)
    uses = (run.given[run.step.target.index(check.target)].donors == check.subject).sum()
    return (
        f"One donor, row {other}, gave {target} to {counted(uses, 'recipient')}, with "
        f"{check.value:.0%} of the imputed weight."
    )


def _advice(run: Run | Calibrated, check: Check) -> str:
    step = run.step
    other = label_text(subject(run, check))
    predictive = "" if predicts(step) else ", or use predictive distance"
    if check.check == "strain":
        return distortions.strain_advice(run.survey, check.subject)
    if check.check == "influence":
        return distortions.influence_advice(run.survey, check.subject)
    if check.check == "association":
        if check.subject in step.target:
            return "Fill them in turn, each from the other, as complete does."
        if check.subject in step.auxiliaries:
            return f"Use fewer auxiliaries, a smaller k or wider classes{predictive}."
        return f"Add {other} to the auxiliaries{predictive}."
    if check.check in _LIKENESS:
        return (
            "Unless those who did not answer really differ so, give them more donors: widen the "
            f"classes, or loosen the rules and the cap{predictive}."
        )
    if check.check == "distance":
        return f"Balance fewer variables, lower k or max_k and relax{predictive}."
    if check.check == "weights":
        and_predictive = "" if predicts(step) else " and use predictive distance"
        return (
            f"Add {other} to the auxiliaries{and_predictive}, or add the size or the strata that "
            "the sample was drawn by."
        )
    return (
        "Raise k, widen the classes, or leave out auxiliaries in which recipients lie beyond the "
        f"donors{predictive}."
    )


def of_checks(checks: Iterable[tuple[Run | Calibrated, Check]]) -> list[PlausibilityWarning]:
    return [
        _WARNINGS.get(each.check, PlausibilityWarning)(message(run, each))
        for run, each in checks
        if not each.passed
    ]


def describe_checks(checks: Sequence[tuple[Run, Check]]) -> Iterator[str]:
    failed = sum(not each.passed for _, each in checks)
    if checks:
        outcome = f"{failed} of {len(checks)} failed" if failed else "passed"
        yield f"Checks of plausibility: {outcome}"
    yield from (f"Worth a look: {message(run, each)}" for run, each in checks if each.worth_seeing)
