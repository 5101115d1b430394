"""`bknn complete`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bknn_opt._cli import flags
from bknn_opt._cli.command import handling, note_lines, outputs, print_json, warnings_as_json
from bknn_opt._cli.estimates import Estimates, as_lines
from bknn_opt._cli.flags import (
    File,
    Json,
    Many,
    Reading,
    Report,
    Scope,
    Tuning,
    items,
    since_cleared,
    survey,
)
from bknn_opt._step import Step, changed_options
from bknn_opt._wording import flag_for
from bknn_opt.errors import InputError

if TYPE_CHECKING:
    from bknn_opt import Completion
    from bknn_opt._cli.loading import Loaded
    from bknn_opt._job import Job


@dataclass
class Choice:
    columns: Annotated[Many, survey("A,B", "Fill only these. The others still predict.")] = None
    ignore: Annotated[Many, survey("A,B", "Columns that neither predict nor are filled.")] = None
    applies: Annotated[
        Many, survey("TEXT", "A skip pattern: 'age_at_move: moved == 1'. Repeat.")
    ] = None
    no_guess: Annotated[
        bool, survey(None, "Guess no group, skip pattern or relation of columns.", "--no-guess")
    ] = False
    groups: Annotated[
        Many, survey("A,B", "Labels of the person, school or household; outermost first.")
    ] = None
    time: Annotated[str | None, survey("COLUMN", "Orders the waves of each group.")] = None
    job: Annotated[Path | None, survey("JOB.toml", "Repeat the steps of this job file.")] = None


@dataclass
class Files:
    output: Annotated[
        Path | None,
        flags.output("FILE", "Default: the input's name with _completed.", "--output", "-o"),
    ] = None
    overwrite_input: flags.OverwriteInput = False
    write_job: Annotated[
        Path | None, flags.output("JOB.toml", "Save what was chosen, to edit or repeat.")
    ] = None
    ledger: Annotated[
        Path | None, flags.output("FILE", "Write each filled cell's step and donor.")
    ] = None
    report: Report = None
    escape_formulas: flags.EscapeFormulas = False


def complete(
    file: File,
    scope: Scope,
    choice: Choice,
    tuning: Tuning,
    files: Files,
    wanted: Estimates,
    reading: Reading,
    json: Json = False,
) -> None:
    """Fill every column that has missing values. The output adds <column>_imputed for each."""
    import bknn_opt as bk
    from bknn_opt._cli.saving import Saver
    from bknn_opt._files import check_output
    from bknn_opt._job import Job
    from bknn_opt._results.base import record_of

    wanted.check()
    output = files.output or _beside(file)
    check_output(output, file, overwrite_input=files.overwrite_input)
    tables = {"--output": output, "--ledger": files.ledger, **wanted.files}
    others = {"--report": files.report, "--write-job": files.write_job}
    replaces = files.overwrite_input and output.resolve() == file.resolve()
    with outputs(None if replaces else file, tables, others) as paths:
        job = Job.load(choice.job) if choice.job else None
        loaded, read, arguments, unread = _load(file, job, scope, choice, tuning, wanted, reading)
        if replaces:
            loaded.table.refuse_replacement()
        done = bk.complete(loaded.data, **arguments)
        estimates, notes = wanted.table(done, loaded)
        with handling("writing", output):
            save = Saver(loaded.table, paths, files.escape_formulas)
            record = record_of(done)
            entries = [entry for _, entry in record.chain.ledger if len(entry.rows)]
            entries.sort(key=lambda entry: loaded.table.columns.index(str(entry.column)))
            save.completed(entries, {})
            if files.ledger:
                save.frame("--ledger", done.ledger.drop(columns=["recipient_row", "donor_row"]))
            if wanted.estimates and estimates is not None:
                save.frame("--estimates", estimates)
            if wanted.linearised:
                save.frame("--linearised", wanted.values(done, loaded), numbered=True)
            if files.write_job:
                scope_known = job is None or job.scope is not None
                record = replace(record, scope_known=scope_known)
                record.write_job(paths["--write-job"], read=read, first_row=1)
            if files.report:
                guesses = loaded.table.guesses
                bk.report.write(done, paths["--report"], notes=guesses, warnings=unread)
    notes += save.notes
    if json:
        content = _as_json(done) | {
            "estimates": estimates,
            "guesses": loaded.table.guesses,
            "doubts": unread,
            "notes": notes,
        }
        print_json(content)
        return
    lines = [*loaded.describe(), done.summary(), *(f"Warning: {each}" for each in unread)]
    written = ", ".join(str(path) for path in (tables | others).values() if path)
    typer.echo("\n".join([*lines, *as_lines(estimates), f"Wrote {written}", *note_lines(notes)]))


def _beside(file: Path) -> Path:
    """The default output: a.csv.gz gives a_completed.csv.gz."""
    stem, _, ending = file.name.rpartition(".")
    if stem.lower().endswith((".csv", ".tsv", ".txt")):
        stem, _, inner = stem.rpartition(".")
        ending = f"{inner}.{ending}"
    name = f"{stem}_completed.{ending}" if stem else f"{ending}_completed.csv"
    path = file.with_name(name)
    if path.exists():
        raise InputError(f"{path} exists. Name the output with -o, which replaces a file.")
    return path


def _load(
    file: Path,
    job: Job | None,
    scope: Scope,
    choice: Choice,
    tuning: Tuning,
    wanted: Estimates,
    reading: Reading,
) -> tuple[Loaded, dict[str, Any], dict[str, Any], list[str]]:
    """The table, how it was read, the arguments of `complete`, and warnings of unread columns."""
    from bknn_opt._cli import loading
    from bknn_opt._files import ReadOptions, open_table
    from bknn_opt._table.grouping import Groups

    shared = loading.step_from(scope, tuning)
    read = (job.read if job else {}) | loading.read_options(reading)
    # A flag counts even where it repeats the default of impute, which is not that of complete.
    flagged = [name for name, value in vars(tuning).items() if value is not None]
    given = [name for name in flagged if hasattr(Step, name)]
    given += [name for name in changed_options(shared) if name not in ("target", "auxiliaries")]
    shaping = [name for name in given if name not in ("rng", "n_jobs")]
    shaping += [name for name, value in vars(choice).items() if value and name != "job"]
    if job and shaping:
        raise InputError(f"{flag_for(shaping[0])} cannot be given with --job. Edit the job file.")
    unreadable: dict[str, InputError] = {}
    with handling("reading", file):
        table = open_table(file, ReadOptions(**read))
        if job:
            job.check(lambda name: table.resolve(str(name)), table.columns)
            job = job.renumbered(range(1, len(table) + 1))
        # The last holds the options of the whole run.
        steps = [*job.steps, job.scope or shared] if job else [shared]
        steps = [loading.resolved(table, step) for step in steps]
        chosen = [] if job else [table.resolve(name) for name in items(choice.columns)]
        also = [*wanted.sizes, *chosen]
        guesses = [steps[-1].but(rules=job.guesses)] if job else []
        names = tuple(items(choice.groups))
        groups = Groups(names, choice.time, refused=bool(choice.groups) and not names)
        groups = job.groups if job else groups
        groups = groups.renamed(lambda name: table.resolve(str(name)))
        also += [] if groups.time is None else [str(groups.time)]
        also += [str(each.column) for each in groups.fixed or ()]
        labels = [*wanted.groups, *map(str, groups.labels)]
        data = loading.typed(table, [*steps, *guesses], also, labels, None if job else unreadable)
    if job:  # estimates come in the order of the columns, as in the run that wrote the job
        data = data[[name for name in (*table.columns, *table.markers) if name in data]]
    steps = [loading.with_row_names(data, step) for step in steps]
    arguments: dict[str, Any] = {"sweeps": tuning.sweeps}
    if job:
        *own, whole = steps
        arguments = changed_options(whole) | {
            "steps": [_within_cores(step) for step in own],
            "sweeps": job.sweeps if tuning.sweeps is None else tuning.sweeps,
            "rng": job.seed,
            "guess": job.guesses,
        }
        del arguments["target"], arguments["auxiliaries"]
        arguments |= {name: getattr(shared, name) for name in given}
    else:
        ignored = [table.resolve(name) for name in items(choice.ignore)]
        ignored += loading.columns_like(table, items(wanted.replicates))
        unreadable = {name: error for name, error in unreadable.items() if name not in ignored}
        arguments |= {name: getattr(steps[0], name) for name in given} | {
            "columns": chosen or None,
            "guess": not choice.no_guess,
            "ignore": [name for name in ignored if name in data],
            "applies": dict(_pattern(table, text) for text in since_cleared(choice.applies)),
        }
    arguments["groups"] = groups
    unread = [
        f"{name} is left as it is, and predicts nothing. {error}"
        for name, error in unreadable.items()
    ]
    return loading.Loaded(table, data, steps[0]), read, arguments, unread


def _within_cores(step: Step) -> Step:
    return step.but(n_jobs=flags.within_cores(step.n_jobs)) if step.n_jobs else step


def _pattern(table: Any, text: str) -> tuple[str, str | None]:
    """The column is spelled as in the file or as in a rule. Its name may hold a colon too."""
    from bknn_opt._rules.syntax import name_in

    colons = [place for place, character in enumerate(text) if character == ":"]
    if not colons:
        raise InputError(f"--applies takes 'COLUMN: CONDITION', not {text!r}.")
    exact = {place: text[:place] for place in colons if text[:place] in table.columns}
    spelled = {place: name_in(text[:place], table.columns) for place in colons}
    names = exact or {place: name for place, name in spelled.items() if name is not None}
    colon = max(names, default=colons[0])
    name = names.get(colon, text[:colon].strip().strip("`"))
    return table.resolve(name), text[colon + 1 :].strip() or None


def _as_json(done: Completion) -> dict[str, Any]:
    return {
        "seed": done.seed,
        "sweeps": done.sweeps,
        "columns": done.columns,
        "structure": done.structure,
        "checks": done.checks,
        "strain": done.strain.drop(columns="row"),
        "influential": done.influential.drop(columns=["recipient_row", "donor_row"]),
        "warnings": warnings_as_json(done.warnings),
    }
