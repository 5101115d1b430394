"""Strain and influential donors in words: what was found, and the first thing to do."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bknn_opt._engine.finder import FEW_ROWS, excluding, proportional_size
from bknn_opt._engine.outlying import OutOfLine
from bknn_opt._engine.strain import Strain
from bknn_opt._messages.naming import named_classes
from bknn_opt._messages.remedies import as_flags
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import as_keywords, counted, label_text, listed, percent, rounded

_TWICE = 5  # rows; more are not listed again for Python
_MOST_TIMES = 1000  # a larger ratio says only that its base is next to nothing


def strain_found(survey: Survey, strains: Sequence[Strain]) -> str:
    """Of one target, with the gravest class in full."""
    worst, *rest = strains
    target = label_text(worst.target)
    effect = _effect(worst)
    lies = "lies beyond its" if len(worst.causes) == 1 else "lie beyond their"
    text = (
        f"Balance distorts {target}{named_classes(survey, [worst.group])}. "
        f"{_rows(survey, worst.causes, 'Row')} {lies} donors in "
        f"{label_text(worst.variable.name)}, and {counted(len(worst.others), 'other recipient')} "
        f"make up for it: {effect}."
    )
    if rest:
        place = named_classes(survey, [each.group for each in rest]) or " over all classes"
        text += f" Likewise{place}, for {_rows(survey, _causes(rest))}."
    return text


def _effect(strain: Strain) -> str:
    expected, nearest = strain.means
    if strain.level is not None:
        return (
            f"{percent(expected)} of them get {strain.level!r}, against {percent(nearest)} of "
            "their nearest donors"
        )
    if strain.in_days:
        side = "more" if expected > nearest else "less"
        days = rounded(abs(expected - nearest))
        return f"they get {days} days {side} on average than their nearest donors have"
    return (
        f"they get {rounded(expected)} on average, where their nearest donors have "
        f"{rounded(nearest)}{_times(expected, nearest)}"
    )


def strain_advice(survey: Survey, strains: Sequence[Strain]) -> str:
    causes = _causes(strains)
    advice = "Balance fewer variables, or lower k and relax"
    if changes := excluding(survey, causes):
        them = "that row" if len(causes) == 1 else "these rows"
        advice = f"Treat {them} by hand, with {_both_ways(survey, changes)}"
    size = proportional_size(survey, {each.variable.source for each in strains})
    if size is not None:
        advice += f"; or impute ratios to {label_text(size)}, with scale_by"
    return f"{advice}.{_if_ambiguous(survey, causes)}"


def influence_found(survey: Survey, found: OutOfLine) -> str:
    donor = _rows(survey, found.donors[:1], "Row")
    value = f"a value of {rounded(found.value)} for {label_text(found.target)}"
    nearest = rounded(found.nearest)
    if found.recipient is None:
        sentences = [f"{donor} has {value}, where respondents like it have {nearest}."]
    else:
        gave = "gave" if found.drawn else "may give"
        recipient = _rows(survey, np.array([found.recipient]))
        sentences = [
            f"{donor} {gave} {recipient} {value}, where the nearest other donors would give "
            f"{nearest}."
        ]
    if len(rest := found.donors[1:]):
        verb = "are" if len(rest) > 1 else "is"
        sentences.append(f"{_rows(survey, rest, 'Row')} {verb} far off too.")
    if found.recipient is None:
        sentences.append("That distorts the prediction, and so the choice of every donor.")
    if rounded(found.total, 2) != rounded(found.without, 2) or found.recipient is not None:
        total = "is" if found.drawn else "is expected to be"
        sentences.append(
            f"With {'them' if len(rest) else 'it'}, the imputed total {total} "
            f"{rounded(found.total)} in place of {rounded(found.without)}"
            f"{_times(found.total, found.without)}."
        )
    return " ".join(sentences)


def influence_advice(survey: Survey, found: OutOfLine) -> str:
    one = len(found.donors) == 1
    rows = _rows(survey, found.donors) if one else f"these {len(found.donors):,} rows"
    advice = f"Check {rows} for a wrong unit or a code, and correct the file"
    if changes := excluding(survey, found.donors):
        advice += f", or leave {'it' if one else 'them'} out with {_both_ways(survey, changes)}"
    elif len(found.donors) > FEW_ROWS:
        advice += ". The first remedy of diagnose lists them all"
    return f"{advice}.{_if_ambiguous(survey, found.donors)}"


def _if_ambiguous(survey: Survey, rows: np.ndarray) -> str:
    labels = survey.table.labels.to_flat_index()
    if labels.isin(survey.names(rows)).sum() == len(rows):
        return ""
    return f" Other rows have the same name: by position, from 0, this is {listed(rows)}. Give id."


def _causes(strains: Sequence[Strain]) -> np.ndarray:
    """Without repeats, the gravest first."""
    rows = dict.fromkeys(row for each in strains for row in each.causes.tolist())
    return np.array(list(rows))


def _rows(survey: Survey, rows: np.ndarray, noun: str = "row") -> str:
    return f"{noun}{'s' if len(rows) > 1 else ''} {listed(survey.names(rows))}"


def _times(value: float, base: float) -> str:
    if base and 0 < value / base < _MOST_TIMES and abs(value / base - 1) >= 0.05:
        return f" ({rounded(value / base, 2)} times as much)"
    return ""


def _both_ways(survey: Survey, changes: dict[str, Any]) -> str:
    flags = as_flags(changes, survey.step)
    if len(changes["exclude"]) > _TWICE:
        return f"{flags} (in Python, exclude)"
    return f"{flags} (in Python, {as_keywords(changes)})"
