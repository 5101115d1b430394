"""A diagnosis in words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bknn_opt._engine.assess import Assessment
from bknn_opt._engine.diagnose import Assessments
from bknn_opt._feasibility.conflicts import Explanation
from bknn_opt._messages import notices
from bknn_opt._messages.checks import finding
from bknn_opt._messages.naming import named_classes, named_rows
from bknn_opt._messages.remedies import is_quick, remedy_lines
from bknn_opt._messages.summaries import describe_scope
from bknn_opt._problem import Shortage
from bknn_opt._survey.groups import ActiveClass, ImputationClass, Whole
from bknn_opt._survey.matching import Balancing
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import counted, label_text, listed, number

_SHOWN = 3  # classes that the report explains in words
# With several classes or targets, the text is cut to:
_REASONS = 2  # reasons for a class
_REMEDIES = 4  # remedies that show their cost
_FEW_DONORS = 5
_KINDS = {
    "no_donor": "with a recipient that has no admissible donor",
    "cap_too_low": "where max_uses is too low",
    "no_k_works": "where no k can work",
    "needs_more_than_max_k": "where k must exceed max_k",
    "needs_larger_k": "where k must be larger",
}


class ClassVerdict(NamedTuple):
    """One infeasible class in words."""

    group: ImputationClass
    verdict: str
    reasons: list[str]
    proof: str | None


def headline(found: Assessments) -> str:
    """The verdict, which leads with its cause where one stands out."""
    cause = _cause(found)
    return f"Infeasible: {cause}." if cause else _overview(found)


def _cause(found: Assessments) -> str | None:
    survey = found.survey
    bad = found.infeasible
    if barred := found.barred:
        return (
            f"{barred.barred:,} of {counted(barred.respondents, 'respondent')}"
            f"{named_classes(survey, [each.group for each in bad])} cannot donate, for missing "
            f"values in {listed(barred.causes)}"
        )
    few = [each.group for each in bad if _has_few_donors(each.group)]
    if not few or 2 * len(few) < len(bad):
        return None
    most = max(group.n_donors for group in few)
    donors = f"only {counted(most, 'donor')}" if most else "no donor"
    if len(few) == 1:
        who = f"class {label_text(few[0].label)}" if survey.step.classes else "the file"
        return f"{who} has {donors} for {counted(len(few[0].recipients), 'recipient')}"
    names = listed([group.label for group in few])
    or_fewer = " or fewer" if most > 1 else ""
    return f"{len(few):,} classes ({names}) have {donors}{or_fewer}"


def _has_few_donors(group: ActiveClass) -> bool:
    """With no more donors than balancing columns, balance would be luck."""
    columns = max(len(group.problem.binding), 2)
    return group.n_donors <= min(columns, _FEW_DONORS)


def _overview(found: Assessments) -> str:
    survey = found.survey
    bad = found.infeasible
    if not survey.active:
        return "Feasible: nothing is missing."
    if not bad:
        given = "" if survey.step.k == "auto" else f" at k = {survey.step.k}"
        if isinstance(found.assessments[0].group, Whole):
            given += " over all classes together"
        if kinds_failed := {each.check for each in found.failed}:
            only_donors = kinds_failed == {"influence"}
            given += ", but check the donors" if only_donors else ", but at a price"
        return f"Feasible{given}. The smallest k that balances is {found.minimal_k}."
    if not survey.step.classes:
        return f"Infeasible: {_verdict(survey, bad[0])}."
    if isinstance(bad[0].group, Whole):
        return f"Infeasible over all classes together: {_verdict(survey, bad[0])}."
    counts: Counter[str] = Counter(each.verdict for each in bad)
    kinds = "; ".join(f"{counts[kind]:,} {text}" for kind, text in _KINDS.items() if counts[kind])
    classes = counted(len(survey.classes), "class", "classes")
    return f"Infeasible in {len(bad):,} of {classes}: {kinds}."


def class_verdicts(found: Assessments) -> Iterator[ClassVerdict]:
    """The gravest classes in words."""
    survey = found.survey
    for each in found.infeasible[:_SHOWN]:
        why = each.explanation
        proof = None
        if each.shortage:
            reasons = [_shortage(survey, each.group, each.shortage)]
        elif why is None:
            reasons = list(_stranded(survey, each.group, each))
        else:
            reasons = [*_conflicts(survey, each, why), _culprits(survey, each.group, why)]
            proof = _proof(survey.balancing, each, why)
        yield ClassVerdict(each.group, _verdict(survey, each), reasons, proof)


def failed_checks(found: Assessments) -> list[str]:
    """What would be wrong with the imputed values."""
    start = "With the fallback: " if found.infeasible else ""
    return [start + finding(found.plan, each) for each in found.failed]


def remarks(found: Assessments) -> Iterator[str]:
    """What is worth knowing besides the verdict."""
    survey = found.survey
    parts = found.assessments
    if solved := [each for each in parts if each.boundary is not None]:
        sizes = [len(each.group.recipients) for each in solved]
        effective = np.average([each.effective_donors for each in solved], weights=sizes)
        ks = sorted({each.k or 0 for each in parts if each.verdict == "feasible"})
        at = f"{ks[0]}" if len(ks) == 1 else f"{ks[0]} to {ks[-1]}"
        place = "In the feasible classes: " if found.infeasible else ""
        yield f"{place}{effective:.1f} effective donors per recipient at k = {at}."
    if is_quick(survey) and (k := found.k_with_prediction):
        yield (
            f"With predictive distance, k = {k} is enough. It keeps the total of the prediction, "
            "and not those of the auxiliaries."
        )
    if groups := [each.group for each in parts if each.boundary]:
        yield (
            f"The solution is on the boundary{named_classes(survey, groups)}: "
            "balance forces some donor probabilities to zero."
        )
    if groups := [each.group for each in parts if each.seed_dependent]:
        yield (
            f"Some donors are equally near{named_classes(survey, groups)}, "
            "so the smallest k may depend on the seed."
        )
    yield from (f"{line}." for line in describe_scope(survey))


def summary(found: Assessments, *, flags: bool = False) -> str:
    brief = found.infeasible and is_complex(found)
    lines = list(_explained(found, proofs=not brief))
    lines += failed_checks(found)
    if not brief:
        lines += remarks(found)
    return "\n".join([*lines, *_remedies(found, flags), f"Seed: {found.survey.seed}"])


def error_message(found: Assessments, *, flags: bool = False) -> str:
    lines = list(_explained(found, proofs=False))
    if is_quick(found.survey):
        return "\n".join([*lines, *_remedies(found, flags)])
    source = "`bknn diagnose` lists" if flags else "This error's .diagnosis.remedies has"
    k = f" k = {found.minimal_k} works." if found.minimal_k else ""
    return "\n".join([*lines, f"{source} the verified ways out.{k}"])


def no_donor_reason(survey: Survey, group: ImputationClass, row: int, in_full: bool = True) -> str:
    if not in_full:
        return "no admissible donor"
    rules = survey.rules.excluding(row, group.rows)
    if not rules:
        place = "its class" if survey.step.classes else "the file"
        return f"no row in {place} has both the value and every auxiliary"
    quoted = " and ".join(f"`{rule}`" for rule in rules)
    noun = "rules" if len(rules) > 1 else "rule"
    return f"every donor is excluded by the {noun} {quoted}"


def is_complex(found: Assessments) -> bool:
    """Whether the details would bury the verdict, and belong in the tables."""
    return (
        len(found.infeasible) > 1
        or len(found.survey.step.target) > 1
        or bool(found.survey.step.classes)
    )


def details(found: Assessments) -> Iterator[str]:
    """What comes straight after the headline."""
    if _cause(found):
        overview = _overview(found)
        yield overview.replace("Infeasible:", "So").replace("Infeasible", "So it is infeasible")
    warned = list(notices.of_conditions(found.survey, pools=not found.barred))
    if len(warned) > 1 and found.infeasible and is_complex(found):
        yield f"Warning: {warned[0]} (And {counted(len(warned) - 1, 'more warning')}.)"
    else:
        yield from (f"Warning: {each}" for each in warned)


def no_remedy(found: Assessments) -> str:
    step = found.survey.step
    too_tight = {str(each.shortage.constraint) for each in found.infeasible if each.shortage}
    ideas = [f"loosen {constraint}" for constraint in sorted(too_tight)]
    if step.classes:
        ideas.append("widen the classes")
    if step.rules:
        ideas.append("loosen the rules")
    ideas.append("use fewer auxiliaries")
    if len(step.target) > 1:
        ideas.append("impute the targets one at a time")
    return f"No single change that was tried is enough. Try several at once: {', '.join(ideas)}."


def _explained(found: Assessments, proofs: bool) -> Iterator[str]:
    yield headline(found)
    yield from details(found)
    if gravest := next(class_verdicts(found), None):
        if named_classes(found.survey, [gravest.group]):
            start = "The gravest is class" if len(found.infeasible) > 1 else "Class"
            yield f"{start} {label_text(gravest.group.label)}: {gravest.verdict}."
        reasons = gravest.reasons
        if is_complex(found) and len(reasons) > _REASONS + 1:
            reasons = [*reasons[:_REASONS], f"{reasons[-1]} The tables have more."]
        yield from (f"  {reason}" for reason in reasons)
        if proofs and gravest.proof:
            yield f"  {gravest.proof}"
    if rest := [each.group for each in found.infeasible[1:]]:
        yield f"Also infeasible{named_classes(found.survey, rest)}."


def _remedies(found: Assessments, flags: bool) -> Iterator[str]:
    remedies = found.remedies
    if not remedies and (found.infeasible or found.failed):
        yield no_remedy(found)
    with_cost = len(remedies)
    if is_complex(found) and len(remedies) > _REMEDIES:
        with_cost = _REMEDIES - 1
    yield from remedy_lines(found.survey, remedies, flags, with_cost)


def _verdict(survey: Survey, each: Assessment) -> str:
    if each.verdict == "no_donor":
        has = "has" if len(each.stranded) == 1 else "have"
        return f"{counted(len(each.stranded), 'recipient')} {has} no admissible donor"
    if each.shortage:
        works = f"; the smallest k that works is {each.minimal_k}" if each.minimal_k else ""
        return f"{each.shortage.constraint} is too low at k = {each.k}{works}"
    if each.verdict == "no_k_works":
        return "no k can work, not even with every admissible donor"
    if each.minimal_k:
        return f"k = {each.k} is too small; the smallest k that balances is {each.minimal_k}"
    limit = max(survey.step.max_k, each.k or 0)
    return f"no k up to {limit} balances, though one beyond max_k does"


def _shortage(survey: Survey, group: ImputationClass, shortage: Shortage) -> str:
    recipients = named_rows(survey, group.recipients[shortage.recipients], "recipient")
    donors = named_rows(survey, group.rows[shortage.donors], "donor")
    return shortage.constraint.explain(shortage, recipients, donors)


def _stranded(survey: Survey, group: ImputationClass, each: Assessment) -> Iterator[str]:
    rows = np.sort(group.recipients[each.stranded])
    by_reason: dict[str, list[int]] = {}
    for row in rows[:20]:
        by_reason.setdefault(no_donor_reason(survey, group, row), []).append(row)
    for reason, some in by_reason.items():
        yield f"For {named_rows(survey, np.array(some))}, {reason}."
    if len(rows) > 20:
        yield f"The list of culprits has the other {len(rows) - 20:,}."


def _conflicts(survey: Survey, each: Assessment, why: Explanation) -> Iterator[str]:
    wanted = each.group.problem.totals(each.group.problem.recipients)
    donors = "any donors" if each.k is None else f"their nearest donors (k = {each.k})"
    alone = sorted(np.flatnonzero(why.alone).tolist(), key=lambda column: why.high[column] != 0)
    for column in alone[:5]:
        name = survey.balancing.name(column)
        is_category = survey.balancing.columns[column].level is not None
        if is_category and each.k is None and not why.high[column]:
            admissible = "no admissible donor has" if survey.rules.terms else "only recipients have"
            yield f"{name}: {admissible} this category (wanted total {number(wanted[column])})."
        else:
            above = wanted[column] > why.high[column]
            side = "at most" if above else "at least"
            limit = why.high if above else why.low
            yield (
                f"{name}: the recipients total {number(wanted[column])}, but {donors} would total "
                f"{side} {number(limit[column])}."
            )
    if len(alone) > 5:
        yield f"Out of reach too: {listed(list(map(survey.balancing.name, alone[5:])))}."
    joint = [columns for columns in why.conflicts if not why.alone[columns].any()]
    for columns in joint[:3]:
        names = listed([survey.balancing.name(column) for column in columns], 8)
        yield f"{names}: each total is within reach alone, but not all of them together."
    if len(joint) > 3:
        yield f"The table of conflicts has {counted(len(joint) - 3, 'more such set')}."


def _culprits(survey: Survey, group: ImputationClass, why: Explanation) -> str:
    worst_first = np.argsort(why.terms, kind="stable")[: max((why.terms < 0).sum(), 1)]
    shown = worst_first[:10]
    share = why.terms[shown].sum() / why.terms[worst_first].sum()
    rows = listed(survey.names(group.recipients[shown]), 10)
    noun = "rows" if len(shown) > 1 else "row"
    return f"Most responsible: {noun} {rows} ({100 * share:.3g}% of the gap)."


def _proof(balancing: Balancing, each: Assessment, why: Explanation) -> str:
    used = np.flatnonzero(why.coefficients).tolist()
    score = ""
    for column in used[:8]:
        coefficient = why.coefficients[column]
        if score:
            score += " - " if coefficient < 0 else " + "
            coefficient = abs(coefficient)
        score += f"{coefficient:.12g} × {balancing.name(column)}"
    if len(used) > 8:
        score += " … (see the direction table)"
    among = "admissible donor" if each.k is None else "donor in its list"
    return (
        f"Proof: score each row by {score}. Even if each recipient takes the top-scoring {among}, "
        f"the weighted total is {number(-why.terms.sum())} short of their own."
    )
