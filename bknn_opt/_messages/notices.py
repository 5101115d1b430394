"""The warnings: each says which guarantee was weakened, where, and what to try."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence

import numpy as np

from bknn_opt import errors
from bknn_opt._engine.records import Calibrated, Record, Run
from bknn_opt._messages.naming import named_classes, named_rows
from bknn_opt._problem import BALANCED
from bknn_opt._rules.syntax import columns_in
from bknn_opt._selection.methods import method_of
from bknn_opt._selection.sampling import Selected
from bknn_opt._step import Step, required_columns
from bknn_opt._survey.barred import RestrictedPool, restricted_pools
from bknn_opt._survey.survey import Survey
from bknn_opt._survey.values import source_of
from bknn_opt._survey.weights import likely_weights
from bknn_opt._table.columns import Columns
from bknn_opt._wording import counted, gap_size, label_text, listed

_MISSED = {
    "unreachable": "no choice of donors meets it",
    "work_limit": "the work limit came first; raise work_limit",
    "solver_failure": "the integer solver failed",
}


def of_conditions(survey: Survey, *, pools: bool = True) -> Iterator[errors.BknnWarning]:
    """What the table and the options imply, before anything is solved."""
    yield from map(errors.UnknownValueWarning, survey.rules.unknown_values)
    yield from map(errors.IncompleteDataWarning, survey.notes)
    yield from _broken_rules(survey)
    if pools:
        for pool in restricted_pools(survey):
            yield errors.IncompleteDataWarning(_describe_pool(survey, pool))
    for name in survey.step.classes:
        missing = survey.values.table.get(name, "classes").isna().to_numpy()
        if not missing.any():
            continue
        groups = [g for g in survey.active if not g.borrowed and missing[g.recipients].any()]
        if groups:
            rows = np.concatenate([group.rows[missing[group.rows]] for group in groups])
            yield errors.IncompleteDataWarning(
                f"The class column {name!r} is missing in {named_rows(survey, rows)}, which form a "
                "class of their own. Fill it in first, or let them borrow donors with min_donors."
            )
    undecided = np.flatnonzero(survey.roles.undecided)
    if len(undecided):
        yield errors.IncompleteDataWarning(
            f"Missing values make `{survey.step.where}` unknown in "
            f"{named_rows(survey, undecided)}. They are not imputed and count in no estimate. "
            "Use missing() in the condition to settle them."
        )


def of_weights(
    table: Columns, steps: Sequence[Step], ignored: Collection[Hashable] = ()
) -> Iterator[errors.BknnWarning]:
    """For a run without weights, on a table that seems to have some."""
    if any(step.weights is not None for step in steps):
        return
    # The user has given these another meaning.
    named = set(ignored)
    for step in steps:
        named |= {*step.target, step.id, source_of(step)}
    candidates = [name for name in table.data.columns if name not in named]
    if found := likely_weights(table, candidates):
        yield errors.PlausibilityWarning(
            f"This run is unweighted, but {listed(found)} may hold design weights. If so, give "
            f"--weights {shlex.quote(label_text(found[0]))}, or in Python weights={found[0]!r}."
        )


def _broken_rules(survey: Survey) -> Iterator[errors.BknnWarning]:
    """Warn of rules that deduced or shared values break. These have no donor to choose."""
    if not survey.settled:
        return
    for text, rule in zip(survey.step.rules, survey.rules.terms, strict=True):
        named = columns_in(text, survey.data.columns, "rule")
        rows = [each.rows for each in survey.settled if each.column in named]
        if rows and not rule.uses("donor"):
            own = np.unique(np.concatenate(rows))
            broken = own[rule.evaluate(survey.rules.columns, own) == 0]
            if len(broken):
                yield errors.PlausibilityWarning(
                    f"`{text}` is broken in {named_rows(survey, broken)}, by values that follow "
                    "from their total, an equality or their unit. Check what was reported there."
                )


def _describe_pool(survey: Survey, pool: RestrictedPool) -> str:
    target = pool.target
    cause = pool.cause
    place = named_classes(survey, [pool.group]) if pool.group else ""
    text = (
        f"For {named_rows(survey, pool.recipients, 'recipient')} of {target}, only "
        f"{pool.donors:,} of {counted(pool.respondents, 'respondent')} can donate"
        f"{place}, mostly for missing values in {cause}. "
    )
    if pool.contrast:
        what, among_donors, among_all = pool.contrast
        text += (
            f"They are unlike the rest: {target} is {what} for {among_donors:.0%} of them, against "
            f"{among_all:.0%} of all, so the imputed values may be biased. "
        )
    if cause in required_columns(survey.step):
        return text + (
            f"Leave {cause} out of the auxiliaries and balance_on, impute it first, or use "
            "predictive distance."
        )
    return text + (
        f"One donor fills all of a row's missing values, so impute {target} on its own. If {cause} "
        "applies only to some rows, impute it afterwards with a where condition."
    )


def unbalanced(plan: Calibrated) -> list[Record]:
    """The records whose balance gave way: classes, or the whole if that was to be balanced."""
    found = [each for each in plan.records if not each.feasible]
    whole = plan.survey.whole
    if found and plan.whole and whole and not whole.balance.hard:
        return [plan.whole]
    return found


def of_plan(plan: Calibrated) -> Iterator[errors.BknnWarning]:
    survey = plan.survey

    def where(test: Callable[[Record], object]) -> tuple[list[Record], str]:
        """The records that pass the test, and a phrase that names their classes."""
        found = [each for each in plan.records if test(each)]
        return found, named_classes(survey, [each.group for each in found])

    yield from of_conditions(survey)
    if found := unbalanced(plan):
        place = named_classes(survey, [each.group for each in found])
        if found[0] is plan.whole:
            place = " over all classes together"
        gaps = np.max([each.gaps for each in found], axis=0)
        largest = gap_size(gaps.max(), 3)
        relaxed = survey.step.on_infeasible == "relax"
        used = "the closest attainable balance" if relaxed else "equal probabilities (plain kNN)"
        yield errors.ImbalanceWarning(
            f"Balance is infeasible{place}, so donors are drawn with {used}. In expectation, under "
            f"the probabilities ψ, a standardised gap of up to {largest} remains, in "
            f"{survey.balancing.name(gaps.argmax())}; rounding moves each draw's own gap from that."
        )
    k = survey.step.k
    if isinstance(k, int):
        found, place = where(lambda each: each.k < k or each.donors[:, -1].min() < 0)
        if found:
            fewest = min(each.cells.counts.min() for each in found)
            yield errors.CappedKWarning(
                f"k = {k} is more than the donors that some recipients have{place}. "
                f"They use all that they have, which is as few as {fewest}."
            )
    found, place = where(lambda each: each.stalled)
    if found or (plan.whole and plan.whole.stalled):
        yield errors.SolverWarning(
            f"Every solver stalled{place}, so the fallback was used. Balance may be feasible."
        )
    asked = survey.step.solver
    found, place = where(lambda each: each.feasible and each.solution.solver != asked)
    if found:
        others = " and ".join(sorted({str(each.solution.solver) for each in found}))
        yield errors.SolverWarning(f"The solver {asked!r} stalled{place}, so {others} took over.")
    found, place = where(lambda each: each.solution.status == "inaccurate")
    if found:
        yield errors.SolverWarning(
            f"The solver stopped short of its usual accuracy{place}. The probabilities are valid "
            "and their gap is as reported, but they may not be quite the optimal ones."
        )
    rows = np.flatnonzero(survey.matching.unmatched & survey.roles.lacks.any(axis=1))
    if len(rows):
        yield errors.IncompleteDataWarning(
            f"No auxiliary is known for {named_rows(survey, rows, 'recipient')}. "
            "Each gets a random donor of its class."
        )


def of_draws(runs: Sequence[Run]) -> Iterator[errors.BknnWarning]:
    survey = runs[0].survey
    step = runs[0].step
    insists = method_of(step).insists
    limit = step.tolerance + BALANCED

    def where(test: Callable[[Selected], object]) -> tuple[list[Selected], str]:
        hits = [each for run in runs for each in run.records if test(each.selected)]
        keys = {each.group.key for each in hits}
        place = named_classes(survey, [group for group in survey.active if group.key in keys])
        return [each.selected for each in hits], place

    found, place = where(lambda each: each.changed)
    if found and not insists:
        yield errors.SelectionWarning(
            f"To meet the tolerance{place}, selection 'auto' changed "
            f"{counted(sum(each.changed for each in found), 'donor')} that the cube drew, so "
            "donors no longer follow the probabilities exactly. Selection 'cube' keeps them."
        )
    found, place = where(lambda each: each.outcome == "met" and each.gap_after > limit)
    if found and survey.whole and survey.whole.balance.hard:
        yield errors.SelectionWarning(
            f"Classes that share donors under a cap are drawn together, so the tolerance is met by "
            f"their overall totals, and not{place}, where the standardised gap is up to "
            f"{_largest_gap(found)}."
        )
    for outcome, reason in _MISSED.items():
        found, place = where(lambda each, outcome=outcome: each.outcome == outcome)  # type: ignore[misc]
        if found and (insists or outcome == "solver_failure"):
            yield errors.SelectionWarning(
                f"The tolerance of {step.tolerance:g} was missed{place}: {reason}. The draw is "
                f"valid, with a standardised gap of up to {_largest_gap(found)}."
            )


def _largest_gap(draws: Sequence[Selected]) -> str:
    return gap_size(max(each.gap_after for each in draws), 3)
