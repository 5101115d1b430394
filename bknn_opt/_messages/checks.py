"""Checks of plausibility in words."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bknn_opt._engine.plausibility import Check
from bknn_opt._engine.records import Run
from bknn_opt._messages.naming import named_classes
from bknn_opt._step import predicts
from bknn_opt._wording import counted, label_text, listed
from bknn_opt.errors import PlausibilityWarning


def subject(run: Run, check: Check) -> Any:
    """The other column, the class or the donor that a check is about, by its label."""
    if check.check == "donor_share":
        return run.survey.names(np.array([check.subject]))[0]
    return check.subject.label if check.check == "distance" else check.subject


def message(run: Run, check: Check) -> str:
    step = run.step
    target = label_text(check.target)
    other = label_text(subject(run, check))
    predictive = "" if predicts(step) else ", or use predictive distance"
    if check.check == "association":
        advice = f"Add {other} to the auxiliaries{predictive}."
        if check.subject in step.target:
            advice = "Fill them in turn, each from the other, as complete does."
        elif check.subject in step.auxiliaries:
            advice = f"Use fewer auxiliaries, a smaller k or wider classes{predictive}."
        return (
            f"{target} and {other} have a rank correlation of {check.reference:.2f} among the "
            f"donors, but of {check.value:.2f} among the imputed rows. {advice}"
        )
    if check.check == "distance":
        k = next(each.k for each in run.records if each.group is check.subject)
        return (
            f"With k = {k} of {counted(check.subject.n_donors, 'donor')}"
            f"{named_classes(run.survey, [check.subject])}, the donors of {listed(step.target)} "
            f"lie {check.value:.2g} standard deviations away on average, and the nearest "
            f"{check.reference:.2g}. Balance fewer variables, lower k or max_k and "
            f"relax{predictive}."
        )
    if check.check == "weights":
        and_predictive = "" if predicts(step) else " and use predictive distance"
        return (
            f"The weights {other} predict {target} beyond what the auxiliaries do, and donors' "
            f"weights differ from their recipients'. That biases the weighted mean of {target} by "
            f"about {check.value:.2g} standard errors. Add {other} to the auxiliaries"
            f"{and_predictive}, or add the size or the strata that the sample was drawn by."
        )
    uses = (run.ledger[step.target.index(check.target)].donors == check.subject).sum()
    return (
        f"One donor, row {other}, gave {target} to {counted(uses, 'recipient')}, with "
        f"{check.value:.0%} of the imputed weight. Raise k, widen the classes, or leave out "
        f"auxiliaries in which recipients lie beyond the donors{predictive}."
    )


def of_checks(run: Run, checks: Iterable[Check]) -> list[PlausibilityWarning]:
    return [PlausibilityWarning(message(run, each)) for each in checks if not each.passed]


def describe_checks(checks: Sequence[Check]) -> str:
    failed = sum(not each.passed for each in checks)
    outcome = f"{failed} of {len(checks)} failed" if failed else "passed"
    return f"Checks of plausibility: {outcome}"
