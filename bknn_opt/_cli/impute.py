"""`bknn impute`."""

from __future__ import annotations

import dataclasses
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bknn_opt._cli import flags
from bknn_opt._cli.command import handling, note_lines, outputs, print_json
from bknn_opt._cli.diagnose import as_json
from bknn_opt._cli.flags import Json, K, Many, Reading, Report, Setup, items, method, parsed
from bknn_opt._wording import free_name, number
from bknn_opt.errors import InfeasibleError, InputError

if TYPE_CHECKING:
    import pandas as pd

    from bknn_opt import Imputation
    from bknn_opt._cli.loading import Loaded

_estimating = flags.panel("Estimates")


@dataclass
class Method:
    solver: flags.Solver = "newton"
    on_infeasible: flags.OnInfeasible = "raise"
    selection: Annotated[str, method("NAME", "auto, cube, exact or independent.")] = "auto"
    tolerance: Annotated[float, method("GAP", "Standardised gap for exact selection.")] = 1e-3
    landing: Annotated[str, method("NAME", "How the cube ends: lp or drop.")] = "lp"
    exact_limit: Annotated[int, method("N", "Most recipients in a class that auto repairs.")] = 30
    work_limit: Annotated[float, method("WORK", "For the integer solver; about seconds.")] = 2.0


@dataclass
class Files:
    output: Annotated[Path, flags.output("FILE", "The completed file.", "--output", "-o")]
    overwrite_input: Annotated[
        bool, flags.output(None, "Let the output replace the input.", "--overwrite-input")
    ] = False
    donors: Annotated[Path | None, flags.output("FILE", "Write who gave to whom.")] = None
    fractional: Annotated[
        Path | None, flags.output("FILE", "Write the columns in use with a row for each donor.")
    ] = None
    report: Report = None
    escape_formulas: flags.EscapeFormulas = False


@dataclass
class Estimates:
    estimate: Annotated[
        Many, _estimating("WHAT", "Print each target's total, mean or both, with errors.")
    ] = None
    strata: Annotated[Many, _estimating("A,B", "Columns of sampling strata.")] = None
    clusters: Annotated[Many, _estimating("A,B", "Columns of first-stage clusters.")] = None
    fpc: Annotated[str | None, _estimating("COLUMN", "Population size of the stratum.")] = None
    by: Annotated[Many, _estimating("A,B", "Columns of domains.")] = None
    level: Annotated[float, _estimating("P", "Coverage of the intervals.")] = 0.95
    linearised: Annotated[
        Path | None, _estimating("FILE", "Write the values z, for other survey software.")
    ] = None

    @property
    def statistics(self) -> list[str]:
        return list(dict.fromkeys(items(self.estimate)))

    @property
    def groups(self) -> list[str]:
        return [*items(self.strata), *items(self.clusters), *items(self.by)]

    @property
    def sizes(self) -> list[str]:
        return [self.fpc] if self.fpc else []

    @property
    def columns(self) -> list[str]:
        return [*self.groups, *self.sizes]


def impute(
    setup: Setup,
    how: Method,
    files: Files,
    wanted: Estimates,
    reading: Reading,
    k: K = "auto",
    json: Json = False,
) -> None:
    """Fill the gaps. The output has every input column, then <target>_imputed and donor."""
    import bknn_opt as bk
    from bknn_opt._cli.loading import load
    from bknn_opt._files import check_output

    if not wanted.statistics and (wanted.columns or wanted.linearised):
        raise InputError("The design flags and --linearised need --estimate total or mean.")
    check_output(files.output, setup.file, overwrite_input=files.overwrite_input)
    tables = {
        "--output": files.output,
        "--donors": files.donors,
        "--fractional": files.fractional,
        "--linearised": wanted.linearised,
    }
    # Only --output may replace the input, and then no other flag can name the same file.
    replaces = files.overwrite_input and files.output.resolve() == setup.file.resolve()
    try:
        with outputs(None if replaces else setup.file, tables, {"--report": files.report}) as paths:
            with handling("reading", setup.file):
                loaded = load(setup, reading, wanted.sizes, groups=wanted.groups)
            if replaces:
                loaded.table.refuse_replacement()
            options = dataclasses.asdict(how) | {"k": parsed("--k", k, int, "auto")}
            result = bk.impute(**loaded.arguments, **options)
            with warnings.catch_warnings(record=True) as caveats:
                warnings.simplefilter("always", bk.BknnWarning)
                estimates = _estimate(result, loaded, wanted)
            notes = list(dict.fromkeys(str(each.message) for each in caveats))
            with handling("writing", files.output):
                notes += _write(result, loaded, wanted, paths, files.escape_formulas)
    except InfeasibleError as error:
        typer.echo("\n".join(loaded.describe()), err=True)  # a misread code may be the cause
        if files.report:
            bk.report.write(error.diagnosis, files.report, notes=loaded.table.guesses)
            typer.echo(f"Wrote the diagnosis to {files.report}", err=True)
        if json:
            print_json(as_json(error.diagnosis, loaded.table.guesses))
        raise
    if json:
        print_json(_as_json(result, estimates) | {"guesses": loaded.table.guesses, "notes": notes})
        return
    lines = [*loaded.describe(), result.summary()]
    if estimates is not None:
        table = estimates.fillna({"level": ""})
        table = table.drop(columns="level") if estimates["level"].isna().all() else table
        lines += ["", table.to_string(index=False, float_format=number), ""]
    written = ", ".join(str(path) for path in (*tables.values(), files.report) if path)
    typer.echo("\n".join([*lines, f"Wrote {written}", *note_lines(notes)]))


def _estimate(result: Imputation, loaded: Loaded, wanted: Estimates) -> pd.DataFrame | None:
    import pandas as pd

    if not wanted.statistics:
        return None
    strata, clusters, by = (loaded.columns(f) for f in (wanted.strata, wanted.clusters, wanted.by))
    fpc = loaded.table.resolve(wanted.fpc) if wanted.fpc else None
    design = strata, clusters, fpc, by, wanted.level
    tables = {each: result.estimate(each, *design) for each in wanted.statistics}
    if len(tables) == 1:
        return tables.popitem()[1]
    return pd.concat(tables, names=["statistic"]).reset_index("statistic").reset_index(drop=True)


def _linearised(result: Imputation, loaded: Loaded, wanted: Estimates) -> pd.DataFrame:
    import pandas as pd

    by = loaded.columns(wanted.by)
    tables = {each: result.linearised(each, by) for each in wanted.statistics}
    if len(tables) == 1:
        return tables.popitem()[1]
    return pd.concat([z.add_suffix(f"_{each}") for each, z in tables.items()], axis=1)


def _write(
    result: Imputation, loaded: Loaded, wanted: Estimates, paths: dict[str, Path], escape: bool
) -> list[str]:
    """Write each file that was asked for, and return the writers' notes."""
    import pandas as pd

    import bknn_opt as bk
    from bknn_opt._files import write_frame, write_table

    table, donors, data = loaded.table, result.donors, loaded.arguments["data"]
    recipient, donor = donors["recipient_row"].to_numpy(), donors["donor_row"].to_numpy()
    lacking = {name: result.imputed[name].to_numpy() for name in result.imputed}
    copies = {
        n: (recipient[gaps[recipient]], donor[gaps[recipient]]) for n, gaps in lacking.items()
    }
    columns = {f"{name}_imputed": gaps.astype(int) for name, gaps in lacking.items()}
    columns["donor"] = (
        donors["donor"].convert_dtypes().set_axis(recipient).reindex(range(len(table)))
    )
    added, notes = pd.DataFrame(index=range(len(table))), []
    for name, values in columns.items():
        added[free := free_name(name, [*table.columns, *added.columns])] = values
        if free != name:
            notes.append(f"the input has a column {name}, so the new one is {free}")
    notes += write_table(table, paths["--output"], copies, added, escape_formulas=escape)

    def with_row(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.reset_index(names=free_name("row", frame.columns))

    def save(flag: str, frame: pd.DataFrame) -> None:
        written = write_frame(frame, paths[flag], escape_formulas=escape)
        notes.extend(f"{flag}: {note}" for note in written)

    if "--donors" in paths:
        save("--donors", donors.drop(columns=["recipient_row", "donor_row"]))
    if "--fractional" in paths:
        save("--fractional", with_row(result.plan.fractional()))
        notes.append("--fractional: only the columns in use, as read, so labels replace codes")
    if "--linearised" in paths:
        z = _linearised(result, loaded, wanted)
        names = [loaded.arguments["id"], loaded.arguments["weights"], *wanted.columns]
        design = data[list(dict.fromkeys(table.resolve(name) for name in names if name))]
        z.columns = [free_name(name, design.columns) for name in z.columns]
        save("--linearised", with_row(design.join(z)))
    if path := paths.get("--report"):
        bk.report.write(result, path, notes=table.guesses)
    return notes


def _as_json(result: Imputation, estimates: pd.DataFrame | None) -> dict[str, Any]:
    return {
        "feasible": bool(result.plan.classes["status"].isin(["feasible", "complete"]).all()),
        "imputed": result.imputed.sum().to_dict(),
        "k": result.plan.k,
        "seed": result.seed,
        "classes": result.plan.classes,
        "selection": result.classes,
        "balance": result.balance,
        "variance": result.variance.reset_index(),
        "estimates": estimates,
        "left_out": result.plan.left_out.tolist(),
        "warnings": [{"kind": type(w).__name__, "message": str(w)} for w in result.warnings],
    }
