"""`bknn impute`."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bknn_opt._cli import flags
from bknn_opt._cli.command import handling, note_lines, outputs, print_json, warnings_as_json
from bknn_opt._cli.diagnose import as_json
from bknn_opt._cli.estimates import Estimates, as_lines
from bknn_opt._cli.flags import Json, Reading, Report, Selecting, Setup, Solving
from bknn_opt.errors import BknnWarning, InfeasibleError

if TYPE_CHECKING:
    import pandas as pd

    from bknn_opt import Imputation
    from bknn_opt._cli.loading import Loaded


@dataclass
class Files:
    output: Annotated[Path, flags.output("FILE", "The completed file.", "--output", "-o")]
    overwrite_input: flags.OverwriteInput = False
    donors: Annotated[Path | None, flags.output("FILE", "Write who gave to whom.")] = None
    fractional: Annotated[
        Path | None, flags.output("FILE", "Write the columns in use with a row for each donor.")
    ] = None
    report: Report = None
    escape_formulas: flags.EscapeFormulas = False


def impute(
    setup: Setup,
    solving: Solving,
    selecting: Selecting,
    files: Files,
    wanted: Estimates,
    reading: Reading,
    json: Json = False,
) -> None:
    """Fill missing values. The output has every input column, then <target>_imputed and donor."""
    import bknn_opt as bk
    from bknn_opt._cli.loading import load, step_from
    from bknn_opt._files import check_output

    wanted.check()
    check_output(files.output, setup.file, overwrite_input=files.overwrite_input)
    tables = {
        "--output": files.output,
        "--donors": files.donors,
        "--fractional": files.fractional,
        **wanted.files,
    }
    # Only --output may replace the input, and then no other flag can name the same file.
    replaces = files.overwrite_input and files.output.resolve() == setup.file.resolve()
    try:
        with outputs(None if replaces else setup.file, tables, {"--report": files.report}) as paths:
            step = step_from(setup, solving, selecting)
            loaded = load(setup.file, reading, step, wanted.sizes, wanted.groups)
            if replaces:
                loaded.table.refuse_replacement()
            result = bk.impute(loaded.data, **loaded.step.keywords())
            estimates, notes = wanted.table(result, loaded)
            with handling("writing", files.output):
                notes += _write(result, loaded, wanted, estimates, paths, files.escape_formulas)
    except InfeasibleError as error:
        typer.echo("\n".join(loaded.describe()), err=True)  # a misread code may be the cause
        if files.report:
            bk.report.write(error.diagnosis, files.report, notes=loaded.table.guesses)
            typer.echo(f"Wrote the diagnosis to {files.report}", err=True)
        if json:
            print_json(as_json(error.diagnosis, loaded.table.guesses))
        raise
    unweighted = _of_unread_weights(loaded)
    if json:
        content = _as_json(result, estimates, [*result.warnings, *unweighted])
        print_json(content | {"guesses": loaded.table.guesses, "notes": notes})
        return
    lines = [*loaded.describe(), result.summary(), *(f"Warning: {each}" for each in unweighted)]
    lines += _remedy_lines(result)
    lines += as_lines(estimates)
    written = ", ".join(str(path) for path in (*tables.values(), files.report) if path)
    typer.echo("\n".join([*lines, f"Wrote {written}", *note_lines(notes)]))


def _remedy_lines(result: Imputation) -> list[str]:
    from bknn_opt._messages.remedies import is_quick, remedy_lines
    from bknn_opt._results.base import record_of
    from bknn_opt._results.imputation import remedies_of

    survey = record_of(result).survey
    if not is_quick(survey):
        return []
    remedies = remedies_of(result)
    return list(remedy_lines(survey, remedies, flags=True, with_cost=len(remedies)))


def _of_unread_weights(loaded: Loaded) -> list[BknnWarning]:
    """`impute` sees only the columns that the flags name, so it cannot warn of the others."""
    from bknn_opt._messages.notices import of_weights
    from bknn_opt._survey.weights import named_like_weights
    from bknn_opt._table.columns import Columns

    names = [str(n) for n in named_like_weights(loaded.table.columns) if n not in loaded.data]
    if not names or loaded.step.weights is not None:
        return []
    return list(of_weights(Columns(loaded.table.frame(names, doubts={}), None), [loaded.step]))


def _write(
    result: Imputation,
    loaded: Loaded,
    wanted: Estimates,
    estimates: pd.DataFrame | None,
    paths: dict[str, Path],
    escape: bool,
) -> list[str]:
    """Write each file that was asked for, and return the writers' notes."""
    import numpy as np

    import bknn_opt as bk
    from bknn_opt._cli.saving import Saver
    from bknn_opt._results.base import record_of

    save = Saver(loaded.table, paths, escape)
    run = record_of(result)
    source = np.full(len(loaded.data), -1)
    for entry in run.ledger:
        if entry.how != "deduced":
            source[entry.rows] = entry.donors
    rows = np.flatnonzero(source >= 0)
    donor = run.survey.names(source[rows]).to_series(index=rows).convert_dtypes()
    save.completed(run.ledger, {"donor": donor})
    if "--donors" in paths:
        save.frame("--donors", result.donors.drop(columns=["recipient_row", "donor_row"]))
    if "--fractional" in paths:
        save.frame("--fractional", result.plan.fractional(), numbered=True)
        save.notes.append("--fractional: only the columns in use, as read, so labels replace codes")
    if "--estimates" in paths and estimates is not None:
        save.frame("--estimates", estimates)
    if "--linearised" in paths:
        save.frame("--linearised", wanted.values(result, loaded), numbered=True)
    if path := paths.get("--report"):
        unweighted = list(map(str, _of_unread_weights(loaded)))
        bk.report.write(result, path, notes=loaded.table.guesses, warnings=unweighted)
    return save.notes


def _as_json(
    result: Imputation, estimates: pd.DataFrame | None, warnings: list[BknnWarning]
) -> dict[str, Any]:
    status = result.plan.classes["status"]
    return {
        "feasible": bool(status.isin(["feasible", "complete", "overall"]).all()),
        "imputed": result.imputed.sum().to_dict(),
        "k": result.plan.k,
        "seed": result.seed,
        "classes": result.plan.classes,
        "selection": result.classes,
        "balance": result.balance,
        "overall_balance": result.overall_balance,
        "lottery": result.lottery,
        "variance": result.variance.reset_index(),
        "checks": result.checks,
        "strain": result.strain.drop(columns="row"),
        "influential": result.influential.drop(columns=["recipient_row", "donor_row"]),
        "remedies": [asdict(remedy) for remedy in result.remedies],
        "estimates": estimates,
        "left_out": result.plan.left_out.tolist(),
        "warnings": warnings_as_json(warnings),
    }
