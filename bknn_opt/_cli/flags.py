"""Flags that several commands take. List flags add up, and an empty value clears the list."""

from __future__ import annotations

import csv
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from bknn_opt._checks import MOST_SWEEPS, OptionError, workers
from bknn_opt._step import Step
from bknn_opt.errors import InputError

Many = list[str] | None


def panel(name: str) -> Callable[..., Any]:
    """A maker of flags that --help shows under one heading."""

    def flag(metavar: str | None, text: str, *names: str, **checks: Any) -> Any:
        return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=name, **checks)

    return flag


def within_cores(jobs: int | None) -> int | None:
    """More workers than cores give the same result, and can exhaust the memory."""
    return jobs and min(jobs, os.cpu_count() or 1)


def _workers(jobs: int | None) -> int | None:
    try:
        return None if jobs is None else within_cores(workers("--jobs", jobs))
    except OptionError as error:
        raise typer.BadParameter(str(error)) from None


survey = panel("The survey")
_reading = panel("Reading the file (each overrides a guess)")
method = panel("The method")
output = panel("Output")

Seed = Annotated[int | None, method("N", "Without it, one is drawn and printed.")]
Jobs = Annotated[
    int | None, method("N", "Worker processes; -1 for one on each core.", callback=_workers)
]
Report = Annotated[Path | None, output("FILE.html", "Write a report with plots.")]
Json = Annotated[bool, output(None, "Print JSON instead of text.", "--json")]
OverwriteInput = Annotated[
    bool, output(None, "Let the output replace the input.", "--overwrite-input")
]
EscapeFormulas = Annotated[
    bool, output(None, "In a CSV, put ' before text such as =1+1.", "--escape-formulas")
]


File = Annotated[
    Path, typer.Argument(metavar="FILE", help="CSV, TSV, xlsx, Parquet, SPSS, Stata or SAS.")
]


@dataclass(kw_only=True)
class Scope:
    """The flags that describe the survey, whatever is imputed."""

    weights: Annotated[str | None, survey("W", "Column of design weights.")] = None
    classes: Annotated[Many, survey("C,D", "Columns of imputation classes.")] = None
    merge: Annotated[Many, survey("a,b", "Treat these classes as one. Repeat for more.")] = None
    id: Annotated[
        str | None,
        survey("COLUMN", "Names the rows; otherwise they count from 1."),
    ] = None
    where: Annotated[str | None, survey("TEXT", "Only these rows give or receive.")] = None
    exclude: Annotated[Many, survey("r,s", "Rows that neither give nor receive.")] = None
    rule: Annotated[Many, survey("TEXT", "An edit rule: 'wages <= turnover'. Repeat.")] = None


@dataclass(kw_only=True)
class Setup(Scope):
    file: File
    target: Annotated[list[str], survey("A,B", "Columns to fill, from one donor a row.")]
    aux: Annotated[list[str], survey("X,Y", "Auxiliaries: they define distance and are balanced.")]
    balance_on: Annotated[Many, survey("X,Y", "Balance these, not the auxiliaries.")] = None
    distance: Annotated[str, method("NAME", "mahalanobis or predictive.")] = Step.distance
    overall: Annotated[
        bool,
        method(None, "Balance over all classes together.", "--overall"),
    ] = Step.overall
    min_donors: Annotated[
        int | None, method("N", "A class with fewer borrows from a wider one.")
    ] = Step.min_donors
    scale_by: Annotated[str | None, survey("COLUMN", "Impute the donor's ratio to it.")] = None
    parts_of: Annotated[str | None, survey("COLUMN", "The targets add up to it.")] = None
    unit: Annotated[str | None, survey("COLUMN", "Rows that share it share one value.")] = None
    max_uses: Annotated[int | None, method("N", "No donor gives to more recipients.")] = None
    max_k: Annotated[int, method("N", "Where the search for k stops.")] = Step.max_k
    seed: Seed = None
    jobs: Jobs = None


@dataclass
class Solving:
    k: Annotated[
        str,
        method("K", "Neighbours; auto takes the smallest that balances.", "--k"),
    ] = Step.k
    solver: Annotated[str, method("NAME", "newton, raking or cvxpy.")] = Step.solver
    on_infeasible: Annotated[str, method("WHAT", "raise, relax or knn.")] = Step.on_infeasible


@dataclass
class Selecting:
    selection: Annotated[
        str,
        method("NAME", "auto, cube, lottery, exact or independent."),
    ] = Step.selection
    tolerance: Annotated[
        float,
        method("GAP", "Standardised gap for exact selection."),
    ] = Step.tolerance
    landing: Annotated[str, method("NAME", "How the cube ends: lp or drop.")] = Step.landing
    exact_limit: Annotated[
        int,
        method("N", "Most recipients in a class that auto repairs."),
    ] = Step.exact_limit
    work_limit: Annotated[
        float,
        method("WORK", "For the integer solver; about seconds."),
    ] = Step.work_limit


@dataclass
class Tuning:
    """For `bknn complete`. Without a flag, each step keeps what was chosen or its job says."""

    sweeps: Annotated[
        int | None, method("N", "Times that each column is filled. Default: 3.", max=MOST_SWEEPS)
    ] = None
    k: Annotated[str | None, method("K", "Neighbours for every step.", "--k")] = None
    max_k: Annotated[int | None, method("N", "Where the search for k stops. Default: 50.")] = None
    min_donors: Annotated[
        int | None, method("N", "A class with fewer borrows from a wider one. Default: 1.")
    ] = None
    max_uses: Annotated[int | None, method("N", "No donor gives more often in a step.")] = None
    on_infeasible: Annotated[str | None, method("WHAT", "Default: relax.")] = None
    selection: Annotated[str | None, method("NAME", "Default: cube.")] = None
    seed: Seed = None
    jobs: Jobs = None


@dataclass
class Reading:
    format: Annotated[str | None, _reading("NAME", "If the file's ending does not say.")] = None
    sheet: Annotated[str | None, _reading("NAME", "Sheet of a workbook, or its number.")] = None
    encoding: Annotated[str | None, _reading("NAME", "Such as utf-8 or cp1250.")] = None
    sep: Annotated[str | None, _reading("MARK", "Between cells, such as ';' or tab.")] = None
    decimal: Annotated[str | None, _reading("MARK", "Decimal mark.")] = None
    thousands: Annotated[str | None, _reading("MARK", "Thousands separator, or none.")] = None
    skip_rows: Annotated[int | None, _reading("N", "Rows above the header.")] = None
    na: Annotated[Many, _reading("CODE", "Also missing: -99 or COLUMN=-99. Repeat.")] = None
    keep: Annotated[Many, _reading("WORD", "A real value: NA or COLUMN=NA. Repeat.")] = None
    categorical: Annotated[Many, _reading("A,B", "Columns whose numbers are codes.")] = None
    numeric: Annotated[Many, _reading("A,B", "Columns whose codes are amounts.")] = None
    skip_code: Annotated[
        Many, _reading("CODE", "The question did not apply: -8 or COLUMN=.a. Repeat.")
    ] = None
    label_rows: Annotated[int | None, _reading("N", "Rows of labels under the header.")] = None


def since_cleared(values: Many) -> list[str]:
    """The values of a repeated flag that come after its last empty one."""
    found: list[str] = []
    for value in values or ():
        if value.strip():
            found.append(value)
        else:
            found.clear()
    return found


def items(values: Many) -> list[str]:
    """The entries of comma-separated flags. One that holds a comma is quoted as in CSV."""
    rows = csv.reader(since_cleared(values), skipinitialspace=True)
    try:
        return [item.strip() for row in rows for item in row if item.strip()]
    except csv.Error:
        text = since_cleared(values)[rows.line_num - 1][:80]
        raise InputError(
            f"{text!r} cannot be read as a list. Put commas, not line breaks, between entries, "
            "and double quotes around one that holds a line break."
        ) from None


def parsed(flag: str, text: str, kind: Callable[[str], Any], word: str = "") -> Any:
    """A number, or the one `word` that may stand for it."""
    try:
        return word if word and text.lower() == word else kind(text)
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        if word:
            wanted += f" or {word}"
        raise InputError(f"{flag} takes {wanted}, not {text!r}.") from None
