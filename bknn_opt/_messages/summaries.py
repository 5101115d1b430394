"""What was done, in a few lines."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from bknn_opt._engine.records import DrawnRecord, Record, Run
from bknn_opt._messages.naming import named_classes, named_rows
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import counted, gap_size, listed, number


def describe_plan(survey: Survey, records: Sequence[Record]) -> Iterator[str]:
    if ks := [each.k for each in records]:
        span = f"{min(ks)}" if min(ks) == max(ks) else f"{min(ks)} to {max(ks)}"
        how = "chosen automatically" if survey.step.k == "auto" else f"asked {survey.step.k}"
        classes = f" in {counted(len(ks), 'class', 'classes')}" if survey.step.classes else ""
        yield f"Neighbours: k = {span}{classes} ({how})"
    yield from describe_scope(survey)


def describe_scope(survey: Survey) -> Iterator[str]:
    roles = survey.roles
    inside = survey.units.leader >= 0 if survey.units else roles.scope
    if survey.units:
        units = counted(roles.scope.sum(), "unit")
        yield (
            f"Units: {counted(inside.sum(), 'row')} form {units} of "
            f"{survey.step.unit}, and each counts once in balance and estimates"
        )
    for how, words in (
        ("shared", "from another member of the unit"),
        ("deduced", "from the total" if survey.related is None else "from the rules"),
    ):
        if cells := sum(len(each.rows) for each in survey.settled if each.how == how):
            yield f"{how.capitalize()} {words}, with no donor: {counted(cells, 'cell')}"
    values = survey.values
    if not values.copies:
        yield f"The donors' values are {values.how} to each recipient's {values.source}"
    if outside := int((~inside).sum()):
        yield f"Out of scope: {counted(outside, 'row')} neither gave nor received"
    for target, asked in zip(survey.step.target, roles.asked.T, strict=True):
        if skipped := int((roles.scope & ~asked).sum()):
            yield f"Skipped: {counted(skipped, 'cell')} of {target} neither gave nor received"
    if groups := [group for group in survey.active if group.borrowed]:
        yield f"Donors were borrowed from a wider class{named_classes(survey, groups)}"
    for name, outliers in survey.outliers.items():
        yield (
            f"Far from all other values of {name}, and so set apart: "
            f"{named_rows(survey, np.array(list(outliers)))}. Check that these are not codes"
        )
    left_out = np.flatnonzero(roles.left_out)
    if len(left_out):
        respondents = named_rows(survey, left_out, "respondent")
        yield f"Not donors, for missing values in the auxiliaries: {respondents}"


def describe_run(run: Run) -> Iterator[str]:
    survey = run.survey
    for target, asked, lacking in zip(
        run.step.target, survey.roles.asked.T, survey.empty.T, strict=True
    ):
        if survey.units:
            leader = survey.units.leader
            asked = asked[leader] & (leader >= 0)
        if lacking.any():
            rows = listed(survey.names(np.flatnonzero(lacking)))
            yield f"Imputed {target} in {lacking.sum():,} of {counted(asked.sum(), 'row')} ({rows})"
        elif asked.all():
            yield f"Nothing is missing in {target}"
        else:
            yield f"Nothing is missing in {target} among the rows in scope"
    yield from describe_plan(survey, run.records)
    if run.records:
        yield _donors(run)
        if not survey.balancing.columns:
            yield "Balance: no variable was balanced"
            return
        over = ", overall" if run.whole else ""
        yield f"Balance of this draw{over}: {_balance(survey, run.balanced)}"
        if run.whole:
            yield f"In the classes: {_balance(survey, run.records)}"
    if lotteries := [each.selected.lottery for each in run.balanced if each.selected.lottery]:
        imbalance = float(np.mean([each.imbalance for each in lotteries]))
        on_average = ", in a class on average" if len(lotteries) > 1 else ""
        yield (
            f"Lottery: expected gap {gap_size(imbalance)}, and a "
            f"chance of {np.mean([each.chance for each in lotteries]):.0%} to meet the "
            f"tolerance{on_average}; proved optimal in "
            f"{sum(each.proved for each in lotteries)} of {len(lotteries)}"
        )


def _donors(run: Run) -> str:
    uses = np.bincount(run.donors)
    methods = Counter(each.selected.method for each in run.records)
    how = ", ".join(
        name if len(methods) == 1 else f"{name} in {counted(n, 'class', 'classes')}"
        for name, n in methods.items()
    )
    if changed := sum(each.selected.changed for each in run.records):
        how += f" ({changed:,} changed from the cube's draw)"
    return (
        f"Donors: {(uses > 0).sum():,}, each used at most {counted(uses.max(), 'time')}; "
        f"selection: {how}"
    )


def _balance(survey: Survey, records: Sequence[DrawnRecord]) -> str:
    worst = max(records, key=lambda each: each.selected.gap_after)
    problem = worst.problem
    place = named_classes(survey, [worst.group])
    gaps = np.abs(problem.gap(worst.chosen))
    column = int(gaps.argmax())
    return (
        f"largest standardised gap {gap_size(gaps[column])}, for "
        f"{survey.balancing.name(column)}{place} (recipients total "
        f"{number(problem.totals(problem.recipients)[column])}, "
        f"their donors {number(problem.totals(worst.chosen)[column])})"
    )
