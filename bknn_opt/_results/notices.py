"""The sentences that tell users what was done and which guarantees were weakened."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bknn_opt import errors
from bknn_opt._feasibility.calibrate import Calibration
from bknn_opt._results.base import named_classes, named_rows
from bknn_opt._selection.select import Selected, Settings
from bknn_opt._survey.barred import Narrowed, narrowed_pools
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import counted

_MISSED = {
    "unreachable": "no choice of donors meets it",
    "work_limit": "the work limit came first; raise work_limit",
    "solver_failure": "the integer solver failed",
}


def describe_plan(survey: Survey, calibrations: Sequence[Calibration]) -> Iterator[str]:
    if ks := [each.k for each in calibrations]:
        span = f"{min(ks)}" if min(ks) == max(ks) else f"{min(ks)} to {max(ks)}"
        how = "chosen automatically" if survey.options.k == "auto" else f"asked {survey.options.k}"
        classes = f" in {counted(len(ks), 'class', 'classes')}" if survey.options.classes else ""
        yield f"Neighbours: k = {span}{classes} ({how})"
    yield from describe_scope(survey)


def describe_scope(survey: Survey) -> Iterator[str]:
    if outside := int((~survey.scope).sum()):
        yield f"Out of scope: {counted(outside, 'row')} neither gave nor received"
    for target, asked in zip(survey.options.target, survey.asked.T, strict=True):
        if skipped := int((survey.scope & ~asked).sum()):
            yield f"Skipped: {counted(skipped, 'cell')} of {target} neither gave nor received"
    for name, wild in survey.wild.items():
        yield (
            f"Far from all other values of {name}, and so set apart: "
            f"{named_rows(survey, np.array(list(wild)))}. Check that these are not codes"
        )
    if len(rows := np.flatnonzero(survey.left_out)):
        yield f"Not donors, for gaps in the auxiliaries: {named_rows(survey, rows, 'respondent')}"


def of_conditions(survey: Survey) -> Iterator[errors.BknnWarning]:
    """What the table and the options imply, before anything is solved."""
    yield from map(errors.UnknownValueWarning, survey.doubts)
    for each in narrowed_pools(survey):
        yield errors.IncompleteDataWarning(_narrowed(survey, each))
    if len(rows := np.flatnonzero(survey.undecided)):
        yield errors.IncompleteDataWarning(
            f"Gaps make `{survey.options.where}` unknown in {named_rows(survey, rows)}. They are "
            "not imputed and count in no estimate. Use missing() in the condition to settle them."
        )


def _narrowed(survey: Survey, pool: Narrowed) -> str:
    target, cause = pool.target, pool.cause
    text = (
        f"For {named_rows(survey, pool.recipients, 'recipient')} of {target}, only "
        f"{pool.donors:,} of {counted(pool.respondents, 'respondent')} can donate"
        f"{named_classes(survey, [pool.group]) if pool.group else ''}, mostly for gaps in {cause}. "
    )
    if pool.contrast:
        what, among_donors, among_all = pool.contrast
        text += (
            f"They are unlike the rest: {target} is {what} for {among_donors:.0%} of them, against "
            f"{among_all:.0%} of all, so the imputed values may be biased. "
        )
    if cause in (*survey.options.auxiliaries, *survey.options.balanced):
        return text + f"Leave {cause} out of the auxiliaries and balance_on, or impute it first."
    return text + (
        f"One donor fills all of a row's gaps, so impute {target} on its own. If {cause} applies "
        "only to some rows, impute it afterwards with a where condition."
    )


def of_plan(survey: Survey, calibrations: Sequence[Calibration]) -> Iterator[errors.BknnWarning]:
    def where(test: Callable[[Calibration], object]) -> tuple[list[int], str]:
        found = [number for number, each in enumerate(calibrations) if test(each)]
        return found, named_classes(survey, [survey.active[number][0] for number in found])

    yield from of_conditions(survey)
    found, place = where(lambda each: each.status != "feasible")
    if found:
        gaps = np.max([calibrations[n].gaps(survey.active[n][1]) for n in found], axis=0)
        relaxed = survey.options.on_infeasible == "relax"
        used = "the closest attainable balance" if relaxed else "equal probabilities (plain kNN)"
        yield errors.ImbalanceWarning(
            f"Balance is infeasible{place}, so donors are drawn with {used}. In expectation, under "
            f"the probabilities ψ, a standardised gap of up to {gaps.max():.3g} remains, in "
            f"{survey.column_name(gaps.argmax())}; rounding moves each draw's own gap from that."
        )
    if isinstance(k := survey.options.k, int):
        found, place = where(lambda each: each.k < k or each.donors[:, -1].min() < 0)
        if found:
            fewest = min((calibrations[n].donors >= 0).sum(axis=1).min() for n in found)
            yield errors.CappedKWarning(
                f"k = {k} is more than the donors that some recipients have{place}. "
                f"They use all that they have, which is as few as {fewest}."
            )
    found, place = where(lambda each: each.solution.status == "inaccurate")
    if found:
        yield errors.SolverWarning(
            f"The solver stopped short of its usual accuracy{place}. The probabilities are valid "
            "and their gap is as reported, but they may not be quite the optimal ones."
        )
    if len(rows := np.flatnonzero(survey.blind & survey.lacks.any(axis=1))):
        yield errors.IncompleteDataWarning(
            f"No auxiliary is known for {named_rows(survey, rows, 'recipient')}. "
            "Each gets a random donor of its class."
        )


def of_draws(
    survey: Survey, settings: Settings, draws: Sequence[Sequence[Selected]]
) -> Iterator[errors.BknnWarning]:
    def where(test: Callable[[Selected], object]) -> tuple[list[Selected], str]:
        hits = [(n, each) for draw in draws for n, each in enumerate(draw) if test(each)]
        groups = [survey.active[n][0] for n in sorted({n for n, _ in hits})]
        return [each for _, each in hits], named_classes(survey, groups)

    found, place = where(lambda each: each.changed)
    if found and settings.selection == "auto":
        yield errors.SelectionWarning(
            f"To meet the tolerance{place}, selection 'auto' changed "
            f"{counted(sum(each.changed for each in found), 'donor')} that the cube drew, so "
            "donors no longer follow the probabilities exactly. Selection 'cube' keeps them."
        )
    for outcome, reason in _MISSED.items():
        found, place = where(lambda each, outcome=outcome: each.outcome == outcome)  # type: ignore[misc]
        if found and (settings.selection == "exact" or outcome == "solver_failure"):
            yield errors.SelectionWarning(
                f"The tolerance of {settings.tolerance:g} was missed{place}: {reason}. The draw is "
                f"valid, with a standardised gap of up to {max(e.gap_after for e in found):.3g}."
            )
