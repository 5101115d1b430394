"""The HTML page: the verdict first, then plots, then tables."""

from __future__ import annotations

import os
from collections.abc import Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

import pandas as pd

from bknn_opt._files import atomic
from bknn_opt._messages import summaries, verdicts
from bknn_opt._messages.naming import named_classes
from bknn_opt._messages.remedies import cost_text
from bknn_opt._results.base import record_of
from bknn_opt._results.completion import Completion
from bknn_opt._results.diagnosis import Diagnosis
from bknn_opt._results.imputation import Imputation
from bknn_opt._step import predicts
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import as_keywords, counted, label_text, listed, number
from bknn_opt.errors import InputError
from bknn_opt.report import _completion_plots, _diagnosis_plots, _imputation_plots
from bknn_opt.report._canvas import data_uri

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 50  # of a table on the page


def figures(result: Diagnosis | Imputation | Completion) -> dict[str, Figure]:
    """The page's plots as matplotlib figures; one with nothing to show is left out.

    A diagnosis has "gap", "ranges" and "culprits". An imputation has "balance", "distributions"
    and "donors". A completion has "associations", "distributions", "distributions 2" and so on.

    Examples:
        >>> list(bk.report.figures(bk.diagnose(bk.datasets.example(), "RMT85", "P85")))
        ['gap', 'ranges', 'culprits']
    """
    if isinstance(result, Diagnosis):
        return _diagnosis_plots.draw(record_of(result))
    if isinstance(result, Imputation):
        return _imputation_plots.draw(result)
    if isinstance(result, Completion):
        return _completion_plots.draw(result)
    kinds = "a Diagnosis or an Imputation, or the result of complete"
    raise InputError(f"A report needs {kinds}, not {type(result).__name__}.")


def html(result: Diagnosis | Imputation | Completion, *, notes: Sequence[str] = ()) -> str:
    """The report as one page that needs no other file, script or network.

    `notes` are lines about the file, such as the guesses of `read`.

    Examples:
        >>> "Feasible" in bk.report.html(bk.diagnose(bk.datasets.example(), "RMT85", "P85"))
        True
    """
    import jinja2

    captions = _diagnosis_plots.CAPTIONS | _imputation_plots.CAPTIONS | _completion_plots.CAPTIONS
    plots = [(data_uri(plot), captions[name.split()[0]]) for name, plot in figures(result).items()]
    if isinstance(result, Diagnosis):
        content = _of_diagnosis(result)
    elif isinstance(result, Imputation):
        content = _of_imputation(result)
    else:
        content = _of_completion(result)
    source = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"label": label_text, "keywords": as_keywords}
    return environment.from_string(source).render(plots=plots, notes=notes, **content)


def write(
    result: Diagnosis | Imputation | Completion,
    path: str | os.PathLike[str],
    *,
    notes: Sequence[str] = (),
) -> None:
    """Save the page, atomically.

    Examples:
        >>> bk.report.write(bk.impute(bk.datasets.example(), "RMT85", "P85", rng=1), "report.html")
        >>> open("report.html").readline()
        '<!doctype html>\\n'
    """
    with atomic(path) as temporary:
        temporary.write_text(html(result, notes=notes), encoding="utf-8")


def _of_diagnosis(diagnosis: Diagnosis) -> dict[str, Any]:
    found = record_of(diagnosis)
    classes = diagnosis.classes.sort_values("verdict", key=lambda v: v == "feasible", kind="stable")
    tables = {
        "Classes": classes,
        "Variables in conflict": diagnosis.conflicts,
        "Recipients responsible": diagnosis.culprits.drop(columns="row"),
        "Direction of the proof": diagnosis.direction.astype({"coefficient": str}),
    }
    first_class = [each.group for each in found.assessments[:1]]
    several_classes = len(found.survey.active) > 1
    return {
        "kind": "Diagnosis",
        "headline": verdicts.headline(found),
        "tone": "good" if diagnosis.feasible else "bad",
        "setup": _setup(found.survey, diagnosis.seed),
        "classes": bool(named_classes(found.survey, first_class)),
        "warnings": list(verdicts.details(found)),
        "brief": verdicts.is_complex(found),
        "no_remedy": verdicts.no_remedy(found),
        "costs": [cost_text(each.cost, several_classes) for each in diagnosis.remedies],
        "findings": list(verdicts.class_verdicts(found)),
        "remedies": diagnosis.remedies,
        "lines": list(verdicts.remarks(found)),
        "tables": _tables(tables),
    }


def _of_imputation(result: Imputation) -> dict[str, Any]:
    survey = record_of(result).survey
    tables = {
        "Balance, largest gaps first": result.balance.sort_values("std_gap", ascending=False),
        "Imputation variance of the total": result.variance.reset_index(),
        "Classes": result.plan.classes,
        "Selection": result.classes,
        "Checks of plausibility": result.checks.drop(columns="message"),
    }
    status = result.plan.classes["status"]
    unbalanced = int(status.isin(["relaxed", "knn"]).sum())
    if unbalanced:
        verdict = f"Balance is infeasible in {counted(unbalanced, 'class', 'classes')}"
    elif record_of(result).whole:
        tables = {"Balance over all classes": result.overall_balance} | tables
        gap = result.overall_balance["std_gap"].max()
        verdict = f"Over all classes, this draw's largest gap is {gap:.2g}"
    else:
        gap = result.balance["std_gap"].max()
        verdict = f"The largest standardised gap of this draw is {gap:.2g}"
    headline = f"Imputed {counted(len(result.donors), 'row')} of {survey.roles.scope.sum():,}."
    if len(result.balance):
        headline += f" {verdict}."
    return {
        "kind": "Imputation",
        "headline": headline + _checked(result.checks),
        "tone": "weak" if result.warnings else "good",
        "setup": _setup(survey, result.seed),
        "lines": list(summaries.describe_run(record_of(result))),
        "warnings": result.warnings,
        "tables": _tables(tables),
    }


def _of_completion(done: Completion) -> dict[str, Any]:
    columns = done.columns.assign(guessed=done.columns["guessed"].map({True: "yes"}))
    checks = done.checks.drop(columns="message")
    tables = {"Checks of plausibility, failures first": checks.sort_values("passed", kind="stable")}
    return {
        "kind": "Completion",
        "headline": f"{done.summary().splitlines()[0]}.{_checked(checks)}",
        "tone": "weak" if done.warnings else "good",
        "setup": [("Seed", str(done.seed))],
        "warnings": done.warnings,
        "overview": _tables({"Columns": columns}, len(columns)),
        "tables": _tables(tables),
    }


def _checked(checks: pd.DataFrame) -> str:
    if failed := int((~checks["passed"]).sum()):
        return f" {counted(failed, 'check')} of plausibility failed."
    return " The checks of plausibility passed." if len(checks) else ""


def _setup(survey: Survey, seed: int) -> list[tuple[str, str]]:
    step = survey.step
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
        "Distance": predicts(step) and "predictive",
        "k": str(step.k),
        "Seed": str(seed),
    }
    return [(name, text) for name, text in parts.items() if text]


def _tables(tables: dict[str, pd.DataFrame], most: int = _ROWS) -> list[dict[str, Any]]:
    found = []
    for heading, table in tables.items():
        if len(table):
            table = table.dropna(axis=1, how="all")
            rows = [
                [_cell(name, value) for name, value in zip(table.columns, row, strict=True)]
                for row in table.head(most).itertuples(index=False)
            ]
            more = max(len(table) - most, 0)
            found.append({"heading": heading, "columns": table.columns, "rows": rows, "more": more})
    return found


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, tuple) and pd.isna(value):
        return ""
    name = column in ("class", "recipient", "target", "variable", "column", "subject")
    return number(value) if isinstance(value, float) and not name else label_text(value)
