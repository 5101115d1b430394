"""The HTML page: the verdict and what to look at first, then the columns, plots and tables."""

from __future__ import annotations

import os
from collections.abc import Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

import pandas as pd

from bknn_opt._files import atomic
from bknn_opt._messages import summaries, verdicts
from bknn_opt._messages.naming import named_classes
from bknn_opt._messages.remedies import cost_text, is_long, is_quick
from bknn_opt._messages.structure import shortened
from bknn_opt._results.base import record_of
from bknn_opt._results.completion import Completion
from bknn_opt._results.diagnosis import Diagnosis, Remedy
from bknn_opt._results.imputation import Imputation
from bknn_opt._results.tables import objects
from bknn_opt._step import predicts
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import as_keywords, counted, label_text, listed
from bknn_opt.errors import InputError
from bknn_opt.report import _column_plots, _completion_plots, _diagnosis_plots, _imputation_plots
from bknn_opt.report._canvas import data_uri
from bknn_opt.report._sign_off import SignOff
from bknn_opt.report._tables import ROWS, Table, filled_tables, gap_text, table_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figures(result: Diagnosis | Imputation | Completion) -> dict[str, Figure]:
    """The plots as matplotlib figures; one with nothing to show is left out.

    A diagnosis has "strain", "gap", "ranges" and "culprits". An imputation has "balance",
    "distributions" and "donors". A completion has "associations", "distributions",
    "distributions 2" and so on. The last two also have "column x" for each imputed column x, which
    the page shows in place of the distributions.

    Examples:
        >>> list(bk.report.figures(bk.diagnose(bk.datasets.example(), "RMT85", "P85")))
        ['gap', 'ranges', 'culprits']
    """
    found = _general_figures(result)
    if isinstance(result, Diagnosis):
        return found
    return found | SignOff(result).figures()


def _general_figures(
    result: Diagnosis | Imputation | Completion, with_distributions: bool = True
) -> dict[str, Figure]:
    if isinstance(result, Diagnosis):
        return _diagnosis_plots.draw(record_of(result))
    if isinstance(result, Imputation):
        return _imputation_plots.draw(result, with_distributions)
    if isinstance(result, Completion):
        return _completion_plots.draw(result, with_distributions)
    kinds = "a Diagnosis or an Imputation, or the result of complete"
    raise InputError(f"A report needs {kinds}, not {type(result).__name__}.")


def html(
    result: Diagnosis | Imputation | Completion,
    *,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> str:
    """The report as one page that needs no other file, script or network.

    `notes` are lines about the file, such as the guesses of `read`. Any `warnings` are shown
    with the result's own.

    Examples:
        >>> "Feasible" in bk.report.html(bk.diagnose(bk.datasets.example(), "RMT85", "P85"))
        True
    """
    import jinja2

    captions = _diagnosis_plots.CAPTIONS | _imputation_plots.CAPTIONS | _completion_plots.CAPTIONS
    general = _general_figures(result, with_distributions=False)
    plots = [(data_uri(plot), captions[name]) for name, plot in general.items()]
    if isinstance(result, Diagnosis):
        content = _of_diagnosis(result)
        content["warnings"] += warnings
    else:
        sign_off = SignOff(result, warnings)
        content = _of_columns(sign_off)
        if isinstance(result, Imputation):
            content |= _of_imputation(result)
        else:
            content |= _of_completion(result, sign_off)
    if warnings and content["tone"] == "good":
        content["tone"] = "weak"
    source = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"label": label_text, "keywords": as_keywords}
    return environment.from_string(source).render(plots=plots, notes=notes, **content)


def write(
    result: Diagnosis | Imputation | Completion,
    path: str | os.PathLike[str],
    *,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> None:
    """Save the page, atomically.

    Examples:
        >>> bk.report.write(bk.impute(bk.datasets.example(), "RMT85", "P85", rng=1), "report.html")
        >>> open("report.html").readline()
        '<!doctype html>\\n'
    """
    with atomic(path) as temporary:
        temporary.write_text(html(result, notes=notes, warnings=warnings), encoding="utf-8")


def _of_diagnosis(diagnosis: Diagnosis) -> dict[str, Any]:
    found = record_of(diagnosis)
    classes = diagnosis.classes.sort_values("verdict", key=lambda v: v == "feasible", kind="stable")
    tables = [
        table_of("Classes", classes),
        table_of("Variables in conflict", diagnosis.conflicts),
        table_of("Recipients responsible", diagnosis.culprits.drop(columns="row")),
        table_of("Direction of the proof", diagnosis.direction),
    ]
    if found.failed:
        tables.insert(0, _strain_table(diagnosis.strain))
    first_class = [each.group for each in found.assessments[:1]]
    tone = "weak" if found.failed else "good"
    return {
        "kind": "Diagnosis",
        "headline": verdicts.headline(found),
        "tone": tone if diagnosis.feasible else "bad",
        "setup": _setup(found.survey, diagnosis.seed),
        "classes": bool(named_classes(found.survey, first_class)),
        "warnings": [*verdicts.details(found), *verdicts.failed_checks(found)],
        "brief": verdicts.is_complex(found),
        "no_remedy": (found.infeasible or found.failed) and verdicts.no_remedy(found),
        "findings": list(verdicts.class_verdicts(found)),
        "remedies": _with_costs(found.survey, diagnosis.remedies),
        "lines": list(verdicts.remarks(found)),
        "tables": filled_tables(tables),
    }


def _of_columns(sign_off: SignOff) -> dict[str, Any]:
    """What the pages of an imputation and of a completion share."""
    return {
        "concerns": sign_off.concerns(),
        "sections": sign_off.sections(),
        "images": {name: data_uri(figure) for name, figure in sign_off.figures().items()},
        "caption": _column_plots.CAPTION,
        "left_out": sign_off.left_out,
        "records": filled_tables([sign_off.records()]),
    }


def _of_imputation(result: Imputation) -> dict[str, Any]:
    survey = record_of(result).survey
    balance = result.balance.sort_values("std_gap", ascending=False)
    tables = [
        _strain_table(result.strain),
        table_of("Balance, largest gaps first", balance),
        table_of("Imputation variance of the total", result.variance.reset_index()),
        table_of("Classes", result.plan.classes),
        table_of("Selection", result.classes),
        table_of("Checks of plausibility", result.checks.drop(columns="message")),
    ]
    status = result.plan.classes["status"]
    unbalanced = int(status.isin(["relaxed", "knn"]).sum())
    if unbalanced:
        verdict = f"Balance is infeasible in {counted(unbalanced, 'class', 'classes')}"
    elif record_of(result).whole:
        tables.insert(1, table_of("Balance over all classes", result.overall_balance))
        gap = result.overall_balance["std_gap"].max()
        verdict = f"Over all classes, this draw's largest gap is {gap_text(gap)}"
    else:
        gap = balance["std_gap"].max()
        verdict = f"The largest standardised gap of this draw is {gap_text(gap)}"
    headline = f"Imputed {counted(len(result.donors), 'row')} of {survey.roles.scope.sum():,}."
    parts = [f" {verdict}." if len(result.balance) else "", _checked(result.checks)]
    if not result.checks["passed"].all():
        parts.reverse()
    return {
        "kind": "Imputation",
        "headline": headline + "".join(parts),
        "tone": "weak" if result.warnings else "good",
        "setup": _setup(survey, result.seed),
        "remedies": _with_costs(survey, result.remedies if is_quick(survey) else ()),
        "lines": list(summaries.describe_run(record_of(result))),
        "tables": filled_tables(tables),
    }


def _of_completion(done: Completion, sign_off: SignOff) -> dict[str, Any]:
    columns = done.columns.copy()
    names = columns["column"].tolist()
    columns["column"] = objects([sign_off.link_to(name) for name in names])
    columns["guessed"] = columns["guessed"].map({True: True})
    for name in ("deduced", "adjusted"):
        columns.insert(3, name, columns.pop(name).where(done.columns[name] > 0))
    columns.insert(3, "checks", objects([sign_off.standing(name) for name in names]))
    checks = done.checks.drop(columns="message").sort_values("passed", kind="stable")
    tables = [
        _strain_table(done.strain),
        table_of("Checks of plausibility, failures first", checks),
    ]
    return {
        "kind": "Completion",
        "headline": f"{done.summary().splitlines()[0]}.{_checked(checks)}",
        "tone": "weak" if done.warnings else "good",
        "setup": [("Seed", str(done.seed))],
        "overview": filled_tables(
            [table_of("Columns", columns, most=len(columns)), _structure_table(done.structure)]
        ),
        "tables": filled_tables(tables),
    }


def _structure_table(structure: pd.DataFrame) -> Table:
    shown = structure.drop(columns=["exceptions", "broken"])
    shown["rule"] = shown["rule"].map(shortened)
    shown["columns"] = shown["columns"].map(listed)
    shown["guessed"] = shown["guessed"].map({True: True})
    for name in ("exception_rows", "broken_rows"):
        shown[name] = [
            f"{len(rows):,}: {listed(rows, 12)}" if rows else None for rows in shown[name]
        ]
    note = "Exceptions keep their values. A value that breaks a declared rule is never donated."
    return table_of("Rules and skip patterns", shown, note, most=4 * ROWS)


def _strain_table(strain: pd.DataFrame) -> Table:
    note = "Each recipient's share of the shortfall, and the totals of those who make up for it."
    return table_of("Recipients beyond their donors", strain.drop(columns="row"), note)


def _with_costs(survey: Survey, remedies: Sequence[Remedy]) -> list[tuple[Remedy, str, bool]]:
    """Each with its cost in words, and whether its options are too long to show."""
    classes = len(survey.active) > 1
    return [(each, cost_text(each.cost, classes), is_long(each.options)) for each in remedies]


def _checked(checks: pd.DataFrame) -> str:
    if failed := int((~checks["passed"]).sum()):
        return f" {counted(failed, 'check')} of plausibility failed."
    return " The checks of plausibility passed." if len(checks) else ""


def _setup(survey: Survey, seed: int) -> list[tuple[str, str]]:
    step = survey.step
    source = survey.values.source
    parts = {
        "Target": listed(step.target, 12),
        "Auxiliaries": listed(step.auxiliaries, 12),
        "Balanced on": step.balance_on is not None and (listed(step.balance_on, 12) or "nothing"),
        "Weights": step.weights is not None and label_text(step.weights),
        "Classes": listed(step.classes),
        "Merged": "; ".join(listed(group) for group in step.merge),
        "Excluded": listed(step.exclude, 20),
        "Where": step.where,
        "Rules": "; ".join(step.rules),
        "Computed from": source is not None and label_text(source),
        "Distance": predicts(step) and "predictive",
        "k": str(step.k),
        "Seed": str(seed),
    }
    return [(name, text) for name, text in parts.items() if text]
